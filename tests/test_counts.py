"""Counts that arithmetic has left a little off a whole number."""

import numpy as np
import pytest
from helpers import generator
from numpy.testing import assert_allclose
from scipy import stats

import bayesjoint as bj


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_counts_that_are_whole_but_for_rounding_are_counts(dtype):
    rng = generator()
    years = rng.uniform(1, 9, 400).astype(dtype)
    counts = rng.poisson(years)
    y = counts.astype(dtype) / years * years
    y[counts == 0] = 0.3 - 0.2 - 0.1
    assert (y != counts).any()
    rows = {"y": y, "years": years}
    fit = bj.Model("y ~ offset(log(years))", rows, "poisson").fit(None)
    means = years.astype(float) * counts.sum() / years.sum(dtype=float)
    assert_allclose(fit.logpdf(rows), stats.poisson.logpmf(counts, means), atol=1e-6)


def test_counts_that_are_further_off_are_refused():
    with pytest.raises(ValueError, match="round them"):
        bj.Model("y ~ 1", {"y": [1.0, 2.999, 4.001]}, "poisson")
    with pytest.raises(ValueError, match="a fraction in row 1"):
        bj.Model("y ~ 1", {"y": [1.0, 3e6 + 0.5, 4.0]}, "poisson")
