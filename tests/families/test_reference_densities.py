"""The densities of positive, count, bounded and extreme values, against R and mpmath."""

import json

import mpmath as mp
import numpy as np
import pytest
from conftest import REFERENCE
from examples import mp_t, mp_t_cdf
from numpy.testing import assert_allclose
from scipy import special

from bayesjoint.families import FAMILIES

R = json.loads((REFERENCE / "densities-gamlss-vgam.json").read_text())
log = np.log
#: Our name for each of R's families, and its parameters as ours.
FROM_R = {
    "gamma": ("gamma", lambda mu, sigma: (log(mu), 2 * log(sigma))),
    "weibull": ("weibull", lambda mu, sigma: (log(mu), -2 * log(sigma))),
    "NBI": ("negative_binomial", lambda mu, sigma: (log(mu), log(sigma))),
    "beta": ("beta", lambda mu, sigma: (special.logit(mu), -log(sigma**-2 - 1))),
    "BCT": ("box_cox_t", lambda mu, sigma, nu, tau: (log(mu), 2 * log(sigma), nu, tau)),
    "SHASHo": ("sinh_arcsinh", lambda mu, sigma, nu, tau: (mu, 2 * log(sigma), nu, tau)),
    "GEV": ("gev", lambda location, scale, shape: (location, 2 * log(scale), shape)),
}


@pytest.mark.parametrize("theirs", FROM_R)
def test_values_agree_with_r(theirs):
    name, convert = FROM_R[theirs]
    for point in map(dict, R[theirs]["points"] + R[theirs]["quantiles"]):
        at = point.pop("y") if "y" in point else point.pop("p")
        known = {k: point.pop(k) for k in ("logpdf", "logcdf", "logsf", "quantile") if k in point}
        for method, value in known.items():
            found = getattr(FAMILIES[name], method)(at, *convert(**point))
            assert_allclose(found, value, rtol=1e-8, err_msg=f"{method} {at} {point}")


def mp_logp(name, y, location, scale=0, skew=0, log_nu=0):
    mean, sigma, nu = mp.exp(location), mp.exp(scale / 2), mp.exp(log_nu)
    size, z = sigma**-2, (y - location) / sigma
    if name == "gamma":
        return size * mp.log(size * y / mean) - size * y / mean - mp.log(y) - mp.loggamma(size)
    if name == "weibull":
        return mp.log((y / mean) ** (1 / sigma) / sigma / y) - (y / mean) ** (1 / sigma)
    if name == "beta":
        a, b = size * mean / (1 + mean), size / (1 + mean)
        return (a - 1) * mp.log(y) + (b - 1) * mp.log(1 - y) - mp.log(mp.beta(a, b))
    if name == "poisson":
        return y * location - mean - mp.loggamma(y + 1)
    if name == "negative_binomial":
        ways = mp.loggamma(y + size) - mp.loggamma(size) - mp.loggamma(y + 1)
        return ways + y * mp.log(mean / size) - (y + size) * mp.log1p(mean / size)
    if name == "sinh_arcsinh":
        r = nu * mp.asinh(z) - skew
        return mp.log(nu * mp.cosh(r) * mp.npdf(mp.sinh(r)) / sigma / mp.sqrt(1 + z * z))
    if name == "gev":
        t = mp.log1p(skew * z) / skew if skew else z
        return -(1 + skew) * t - mp.exp(-t) - scale / 2
    u = mp.log(y / mean)
    z, bound = (
        (mp.expm1(skew * u) / skew / sigma, 1 / abs(skew * sigma)) if skew else (u / sigma, 0)
    )
    if name == "box_cox_normal":
        density = mp.npdf(z) / (mp.ncdf(bound) if 0 < bound < 99 else 1)
    else:
        density = mp_t(z, nu) / (mp_t_cdf(bound, nu) if bound else 1)
    return skew * u + mp.log(density / y / sigma)


#: y and the linear predictors, with the removable singularities and their neighbourhoods.
POINTS = {
    "gamma": [(1.3, 0.4, -1), (1e-30, 2, 3), (1.0001, 0, -20)],
    "weibull": [(1.3, 0.4, -1), (1e-9, 2, 3)],
    "beta": [(0.3, 0.4, -1), (1e-9, -3, 1), (0.5001, 0, -18)],
    "poisson": [(0, 1), (1, -30), (7, 1), (1e9, 20.7233)],
    "negative_binomial": [
        (0, 1, 0),
        (7, 1, 2),
        (3, 1, -12),
        (3, 1, -35),
        (0, 1, -35),
        (1e9, 20, -3),
    ],
    "sinh_arcsinh": [(1.3, 0.4, -1, 0, 0), (-30, 0.4, 1, 2, -1)],
    "gev": [(1.3, 0.4, -1, xi) for xi in (0, 1e-12, -1e-5, 0.02, 0.021, -0.6, 2)],
    "box_cox_normal": [(3.3, 0.4, -1, power) for power in (0, 1e-12, 0.037, 0.038, -1, 2.5)],
    "box_cox_t": [(3.3, 0.4, -1, power, 1.5) for power in (0, -1e-7, 0.04, -1, 2.5)],
}


@pytest.mark.parametrize(("name", "point"), [(k, p) for k, own in POINTS.items() for p in own])
def test_scores_and_curvatures_agree_with_mpmath(name, point):
    (y, *at), size = point, len(point) - 1
    loop = FAMILIES[name].row_loop(size)
    ours = loop.broadcast(*point)

    def derivative(*by):
        with mp.workdps(60):
            orders, start = [by.count(i) for i in range(size)], [*map(mp.mpf, at)]
            return float(mp.diff(lambda *p: mp_logp(name, mp.mpf(y), *p), start, orders))

    assert_allclose(ours[0], derivative(), rtol=1e-10)
    for i in range(size):
        assert_allclose(ours[1 + i], derivative(i), rtol=1e-8, atol=1e-11)
        for j in range(i + 1):
            assert_allclose(ours[loop.curvature[i, j]], derivative(i, j), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("shape", [0, 1e-9, -0.04, 0.06, 0.4, -1.5])
def test_gev_moments_agree_with_mpmath(shape):
    with mp.workdps(100):
        xi = mp.mpf(shape or 1e-30)
        first, second = mp.gamma(1 - xi), mp.gamma(1 - 2 * xi)
        known = [float((first - 1) / xi), float(mp.sqrt(second - first**2) / abs(xi))]
    assert_allclose(FAMILIES["gev"].moments(None, 0, 0, shape), known, rtol=1e-11)


def test_moments_that_heavy_tails_take_away():
    assert np.isnan(FAMILIES["gev"].mean(0, 0, 1)) and FAMILIES["gev"].sd(0, 0, 0.5) == np.inf
    assert np.isnan(FAMILIES["box_cox_t"].mean(0, -1, 0, 4))
    assert_allclose(FAMILIES["box_cox_normal"].mean(0, -1, 0), np.exp(np.exp(-1) / 2))
