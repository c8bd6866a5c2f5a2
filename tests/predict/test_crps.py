"""The CRPS against its definition, where the distribution has cliffs, jumps or a wide range."""

import tracemalloc

import numpy as np
import pytest
from helpers import generator
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesjoint as bj
from bayesjoint.design.transforms import Transform
from bayesjoint.families.zeros import WithZeros
from bayesjoint.predict.crps import counts, crps
from bayesjoint.predict.predictive import Predictive


def score(family, y, **values):
    y = np.array(y, float)
    values = {name: np.full((1, 1, len(y)), value, float) for name, value in values.items()}
    return crps(Predictive(family, values), y, Transform([], []))


def by_definition(law, y):
    low, high = law.support()
    inside = np.clip(y, low, high)
    below = integrate.quad(lambda x: law.cdf(x) ** 2, max(low, law.ppf(1e-12)), inside)[0]
    above = integrate.quad(lambda x: law.sf(x) ** 2, inside, high)[0]
    return below + above + abs(y - inside)


@pytest.mark.parametrize("shape", [-1.3, -1.0, -0.8, -0.4, 0.0, 0.4])
def test_a_gev_with_a_sharp_end(shape):
    y = [-1.0, 0.0, 0.7, 4.0]
    known = [by_definition(stats.genextreme(-shape), value) for value in y]
    found = score(bj.FAMILIES["gev"], y, location=0, scale=0, skew=shape)
    assert_allclose(found, known, rtol=2e-4)


@pytest.mark.parametrize("mean", [0.01, 3, 400, 1e5])
@pytest.mark.parametrize("extra_zeros", [1e-12, 0.3])
def test_counts_of_any_size_with_extra_zeros(mean, extra_zeros):
    y = np.round([0, 1, mean / 2, 1.01 * mean, 1.5 * mean])
    k = np.arange(2 * mean + 60)
    cdf = extra_zeros + (1 - extra_zeros) * stats.poisson.cdf(k, mean)
    known = ((cdf - (k >= y[:, None])) ** 2).sum(axis=1)
    zero = np.log(extra_zeros / (1 - extra_zeros))
    found = score(WithZeros(bj.FAMILIES["poisson"]), y, location=np.log(mean), zero=zero)
    assert_allclose(found, known, rtol=1e-5)


def test_a_long_tailed_count_and_values_that_are_no_counts():
    y = np.array([-2.5, 0, 0.5, 7.25, 3000])
    k = np.arange(-3, 60_000, 0.25)
    cdf = stats.nbinom.cdf(k, 0.2, 0.2 / 300.2)
    known = ((cdf - (k >= y[:, None])) ** 2).sum(axis=1) / 4
    found = score(bj.FAMILIES["negative_binomial"], y, location=np.log(300), scale=np.log(5))
    assert_allclose(found, known, rtol=1e-5)


def test_a_series_takes_few_terms_and_one_that_diverges_is_infinite():
    asked = []

    def geometric(distance, rows):
        asked.append(len(rows))
        return np.exp(-distance / 1e9)

    assert counts.sum_series(geometric, 1)[0] == pytest.approx(1e9, rel=1e-6)
    assert sum(asked) < 400
    assert counts.sum_series(lambda distance, rows: 1 / (1 + distance), 1)[0] == np.inf


def test_memory_does_not_grow_with_the_rows():
    rows = {"y": generator().normal(size=12_000)}
    fit = bj.Model("y ~ 1", rows).fit(None)
    peaks = []
    for size in (2000, 12_000):
        tracemalloc.start()
        fit.crps({"y": rows["y"][:size]})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
