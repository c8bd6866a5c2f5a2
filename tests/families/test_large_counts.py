"""Counts that are a little off a whole number, and counts that are very large."""

import numpy as np
import pytest
from helpers import generator
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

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


@pytest.mark.parametrize("mean", [2e4, 1e6, 1e9])
@pytest.mark.parametrize("sds", [-40, -5, -3, 3, 5, 40])
def test_a_far_poisson_tail_is_the_sum_of_its_probabilities(mean, sds):
    family, sd = bj.FAMILIES["poisson"], np.sqrt(mean)
    y = np.round(mean + sds * sd)
    counts = y + 1 + np.arange(10 * sd) if sds > 0 else y - np.arange(10 * sd)
    known = special.logsumexp(family.logpdf(counts, np.log(mean)))
    assert family.tails(y, np.log(mean))[int(sds > 0)] == pytest.approx(known, rel=1e-8)


def test_the_far_lower_tail_of_a_narrow_gamma_is_the_integral_of_its_density():
    family, values = bj.FAMILIES["gamma"], (0.0, np.log(1e-8))
    y = 1 - 5e-4
    grid = np.linspace(y - 6e-4, y, 2001)
    known = integrate.simpson(np.exp(family.logpdf(grid, *values)), x=grid)
    assert family.cdf(y, *values) == pytest.approx(known, rel=1e-7)
    assert family.quantile(known, *values) == pytest.approx(y, abs=1e-10)
