"""Families of counts, built in or a user's own: their distributions and their fits."""

import mpmath as mp
import numpy as np
import pytensor.tensor as pt
import pytest
from helpers import generator, seed
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import bayesjoint as bj
from bayesjoint.families import FAMILIES, Family


def geometric(y, location):
    return y * location - (y + 1) * pt.softplus(location)


def own_negative_binomial(y, location, scale):
    size = pt.exp(-scale)
    ways = pt.gammaln(y + size) - pt.gammaln(size) - pt.gammaln(y + 1)
    return ways + y * (location + scale) - (y + size) * pt.logaddexp(0, location + scale)


@given(location=st.floats(-4, 6), scale=st.floats(-6, 1.5), q=st.floats(1e-6, 1 - 1e-6))
def test_a_family_of_counts_needs_only_its_log_probability(location, scale, q):
    family, size = Family(own_negative_binomial, support="counts"), np.exp(-scale)
    known = stats.nbinom(size, special.expit(-location - scale))
    y = np.array([-1, 0, 0.5, known.median(), known.isf(1e-12)])
    for ours in (family, FAMILIES["negative_binomial"]):
        assert_allclose(ours.logpdf(y, location, scale), known.logpmf(y), rtol=1e-8, atol=1e-10)
        tails = np.exp(ours.tails(y, location, scale))
        assert_allclose(tails, [known.cdf(y), known.sf(y)], rtol=1e-7)
        assert ours.quantile(q, location, scale) == known.ppf(q)
        assert_allclose(ours.moments(None, location, scale), [known.mean(), known.std()], rtol=1e-6)


def test_quantiles_of_counts_are_exact_at_the_steps():
    k, poisson = np.arange(25.0), FAMILIES["poisson"]
    assert_array_equal(poisson.quantile(poisson.cdf(k, 2), 2), k)
    assert_array_equal(poisson.quantile([0, 1], 2), [0, np.inf])
    assert_allclose(poisson.logsf(500, 0), float(mp.log(mp.gammainc(501, 0, 1, regularized=True))))


def test_a_users_count_family_fits_predicts_and_has_normal_residuals():
    rng = generator()
    x = rng.normal(size=1500)
    y = rng.geometric(special.expit(-1 - x / 2)) - 1
    fit = bj.Model("y ~ x", {"x": x, "y": y}, Family(geometric, support="counts")).fit(None)
    assert_allclose(fit.predict(), np.exp(fit.predict(kind="location")), rtol=1e-8)
    assert (np.abs(fit.params["location"] - [1, 0.5]) < 4.5 * fit.se["location"]).all()
    assert stats.kstest(fit.residuals(seed=seed()), "norm").pvalue > 1e-3
    assert_array_equal(fit.residuals(), fit.residuals())
    assert not np.array_equal(fit.residuals(), fit.residuals(seed=1))


def test_quantiles_and_far_tails_of_large_counts():
    for mean in (3e7, 1e9):
        for family, rest in ((FAMILIES["poisson"], ()), (FAMILIES["negative_binomial"], (-40,))):
            found = family.quantile([0.1, 0.9], np.log(mean), *rest)
            assert_allclose(found, stats.poisson.ppf([0.1, 0.9], mean), atol=1, rtol=0)
    known = float(mp.log(mp.gammainc(501, 3000, regularized=True)))
    assert_allclose(FAMILIES["poisson"].logcdf(500, np.log(3000)), known)


def test_counts_without_overdispersion_or_extra_zeros_are_poisson():
    rng = generator()
    x = rng.normal(size=400)
    rows = {"x": x, "y": rng.binomial(6, special.expit(x / 3))}
    plain = bj.Model("y ~ x", rows, "poisson").fit(None)
    fit = bj.Model("y ~ x", rows, "negative_binomial", zero="1").fit(None)
    assert fit.converged and "not overdispersed" in str(fit) and "no extra zeros" in str(fit)
    assert_allclose(fit.loglik, plain.loglik, atol=1e-4)
    assert_allclose(fit.se["location"], plain.se["location"], rtol=1e-4)


def test_a_level_of_zeros_alone_warns():
    rows = {"g": list("aabbcc") * 5, "y": [1, 3, 2, 5, 0, 0] * 5}
    with pytest.warns(bj.FitWarning, match=r"'g\[T.c\]' has no finite estimate"):
        bj.Model("y ~ g", rows, "poisson").fit(None)
    assert np.abs(bj.Model("y ~ g", rows, "poisson").fit().params["location"]).max() < 8


def test_intervals_for_the_quantile_of_a_count_are_counts():
    rows = {"y": np.repeat(np.arange(14, 27), 2)}
    fit = bj.Model("y ~ 1", rows, "poisson").fit(None)
    found = fit.predict({"y": [0]}, "quantile", 0.9, interval=0.95)
    means = 20 * np.exp(np.array([0, -1.96, 1.96]) / np.sqrt(20 * 26))
    assert_array_equal(np.ravel(found), stats.poisson.ppf(0.9, means))
