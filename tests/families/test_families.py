import mpmath as mp
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from examples import PUBLISHED, VALUES, gumbel, mp_t, mp_t_cdf, shaped
from helpers import generator, seed
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit, logit

import bayesjoint as bj
from bayesjoint.families import FAMILIES, Family, special
from bayesjoint.families.supports import UNIT
from bayesjoint.families.zeros import WithZeros

EVERY = FAMILIES | {"inflated": WithZeros(FAMILIES["negative_binomial"])}
every_family = pytest.mark.parametrize("family", EVERY.values(), ids=EVERY)


def values(family):
    return [*shaped(family, VALUES["skew"], VALUES["nu"]).values()]


@pytest.mark.parametrize(("a", "b"), [(2, 0.1), (0.1, 0.1), (0.1, 2), (30, 5)])
def test_mass_that_rounds_to_one_still_counts(a, b):
    def beta(y, location, scale):
        a, b = (pt.sigmoid(s * location) * pt.exp(-scale) for s in (1, -1))
        log_constant = pt.gammaln(a + b) - pt.gammaln(a) - pt.gammaln(b)
        return (a - 1) * pt.log(y) + (b - 1) * pt.log1p(-y) + log_constant

    family, exact = Family(beta, support=UNIT), stats.beta(a, b)
    at = np.log(a / b), -np.log(a + b)
    assert_allclose([family.mean(*at), family.sd(*at)], [exact.mean(), exact.std()], rtol=1e-5)
    assert_allclose(family.cdf([0.3, 0.99], *at), exact.cdf([0.3, 0.99]), atol=1e-5)


def mp_logp(name, y, location, scale, *rest):
    """The densities from the papers' formulas; the last argument is log ν."""
    if name == "lognormal":
        v = mp.log(1 + mp.exp(scale))
        return mp.log(mp.npdf(mp.log(y), location - v / 2, mp.sqrt(v)) / y)
    z = (y - location) / mp.exp(scale / 2)
    nu = mp.exp(rest[-1]) if rest else None
    density = mp.npdf(z) if name in ("normal", "skew_normal") else mp_t(z, nu)
    if name == "skew_t":
        density *= 2 * mp_t_cdf(rest[0] * z * mp.sqrt((nu + 1) / (nu + z * z)), nu + 1)
    elif name.startswith("skew"):
        density *= 2 * mp.ncdf(rest[0] * z)
    return mp.log(density) - scale / 2


@pytest.mark.parametrize("name", ["skew_normal", "skew_t", "skew_t_normal"])
def test_values_agree_with_r(densities, name):
    family, table = FAMILIES[name], densities[name]
    for case in table["cases"]:
        given = [0.5, np.log(4), case["lambda"], *([case["nu"]] if "nu" in case else [])]
        for method in ("logpdf", "logcdf", "logsf", "cdf"):
            ours = getattr(family, method)(table["y"], *given)
            assert_allclose(ours, case[method], rtol=1e-8, atol=1e-300, err_msg=method)
        assert_allclose(family.quantile(table["p"], *given), case["quantile"], rtol=1e-8)


@pytest.mark.parametrize("family", [FAMILIES[name] for name in PUBLISHED], ids=PUBLISHED)
@pytest.mark.parametrize(
    ("y", "skew", "nu"),
    [(1.3, 0, 4), (0.4, 2, 1), (-79.5, 3, 4), (2000.5, -3, 1), (9, 0, 30), (-4, 2, 200), (3, 9, 7)],
)
def test_scores_and_curvatures_agree_with_mpmath(family, y, skew, nu):
    y = abs(y) if family.positive else y
    named = {"location": 0.4, "scale": 1.2, "skew": skew, "nu": np.log(nu)}
    point = [named[name] for name in family.parameters]
    size = len(point)
    loop = family.row_loop(size)
    ours = loop.broadcast(y, *point)

    def derivative(*by):
        with mp.workdps(40):
            orders = [by.count(i) for i in range(size)]
            at = [mp.mpf(value) for value in point]
            return float(mp.diff(lambda *p: mp_logp(family.name, mp.mpf(y), *p), at, orders))

    assert_allclose(ours[0], derivative(), rtol=1e-12)
    for i in range(size):
        assert_allclose(ours[1 + i], derivative(i), rtol=1e-8, atol=1e-11)
        for j in range(i + 1):
            assert_allclose(ours[loop.curvature[i, j]], derivative(i, j), rtol=1e-8, atol=1e-10)


def test_far_tails():
    y, skew = pt.dscalars("y", "skew")
    logp = FAMILIES["skew_normal"].logp(y, 0.0, 0.0, skew)
    found = pytensor.function([y, skew], [logp, *pytensor.grad(logp, [y, skew])])(-5, 10)
    assert_allclose(found, [-1267.55715249, 505.19984032, -250.09992016], rtol=1e-10)
    assert_allclose(FAMILIES["student_t"].logcdf(-1e9, 0, 0, 5), -101.366073, rtol=1e-8)
    assert_allclose(special.log_t_cdf(-1e9, 5).eval(), -101.366073, rtol=1e-8)
    assert_allclose(FAMILIES["skew_normal"].quantile(0.01, 0, 0, 500), 0.0125334695, rtol=1e-8)


@given(k=st.floats(-30, 30), log_nu=st.floats(-0.7, 13.8))
def test_student_cdf_agrees_with_scipy(k, log_nu):
    nu = np.exp(log_nu)
    assert_allclose(FAMILIES["student_t"].cdf(k, 0, 0, nu), stats.t.cdf(k, nu), rtol=1e-9)


@every_family
@given(q=st.floats(1e-9, 1 - 1e-9), skew=st.floats(-50, 50), nu=st.floats(0.8, 100))
def test_cdf_inverts_quantile(family, q, skew, nu):
    y = family.quantile(q, **(given := shaped(family, skew, nu)))
    if family.support.has_steps:
        assert y % 1 == 0
        assert family.cdf(y - 1, **given) < q <= family.cdf(y, **given) * (1 + 1e-11)
    else:  # near a finite end, y itself has too few digits
        ends = family.cdf(y + np.array([-2, 2]) * np.spacing(abs(y)), **given)
        assert ends[0] * (1 - 1e-8) <= q <= ends[1] * (1 + 1e-8)


@every_family
def test_moments_and_draws_follow_the_density(family):
    def expect(f):
        def integrand(y):
            return f(y) * np.exp(family.logpdf(y, *values(family)))

        if family.support.has_steps:
            return integrand(np.arange(300)).sum()
        low, centre, high = family.quantile([0, 0.5, 1], *values(family))
        return sum(integrate.quad(integrand, *ends)[0] for ends in [(low, centre), (centre, high)])

    mean = expect(lambda y: y)
    assert_allclose(expect(lambda y: 1), 1, rtol=1e-8)
    assert_allclose(family.mean(*values(family)), mean, rtol=1e-7)
    assert_allclose(family.sd(*values(family)) ** 2, expect(lambda y: (y - mean) ** 2), rtol=1e-7)
    draws = family.random(*values(family), size=5000, seed=seed(1))
    low, high = (family.cdf(y, *values(family)) for y in (family.support.previous(draws), draws))
    assert stats.kstest(generator(2).uniform(low, high), "uniform").pvalue > 1e-4


def test_moments_that_do_not_exist():
    custom = Family(FAMILIES["student_t"].logp)
    for family in (FAMILIES["student_t"], custom):
        assert np.isnan(family.mean(0, 0, 1))
        assert family.sd(0, 0, 2) == np.inf


def gamma(y, location, scale):
    shape, ratio = pt.exp(-scale), y * pt.exp(-location)
    return shape * (pt.log(shape * ratio) - ratio) - pt.log(y) - pt.gammaln(shape)


@pytest.mark.parametrize(
    ("family", "known"),
    [
        (Family(gumbel), stats.gumbel_r(1, np.exp(-0.5))),
        (Family(gamma, positive=True), stats.gamma(np.e, scale=1)),
    ],
)
def test_a_new_family_needs_only_its_log_density(family, known):
    y = np.array([0.2, 1.0, 4.0, 12.0])
    assert_allclose(family.logpdf(y, 1, -1), known.logpdf(y), rtol=1e-10)
    assert_allclose(family.cdf(y, 1, -1), known.cdf(y), rtol=1e-9)
    assert_allclose(family.quantile([0.01, 0.7], 1, -1), known.ppf([0.01, 0.7]), rtol=1e-9)
    assert_allclose([family.mean(1, -1), family.sd(1, -1)], [known.mean(), known.std()], rtol=1e-9)
    assert stats.kstest(family.random(1, -1, size=300, seed=seed()), known.cdf).pvalue > 1e-3


@every_family
def test_use_in_a_pymc_model(family):
    import pymc as pm

    y = np.array([0, 1, 5] if family.support.has_steps else [0.2, 0.5, 0.9])
    with pm.Model() as model:
        rest = dict(zip(family.parameters[1:], values(family)[1:], strict=True))
        observed = family.pymc("y", location=pm.Normal("mu"), observed=y, **rest)
    logp = model.compile_logp([observed], sum=False)({"mu": VALUES["location"]})[0]
    assert_allclose(logp, family.logpdf(y, *values(family)), rtol=1e-12)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="'mu', 'sigma'"):
        Family(lambda y, mu, sigma: y)
    with pytest.raises(TypeError, match="'location', 'scale', 'nu'"):
        FAMILIES["student_t"].logpdf(0, 0, 0)
    with pytest.raises(ValueError, match="nu must be positive"):
        FAMILIES["student_t"].logpdf(0, 0, 0, -1)


@pytest.mark.parametrize(
    "constant", [lambda scale: 0, lambda scale: pt.stack([scale, scale]).sum()]
)
def test_a_branch_that_is_not_taken_leaves_derivatives_alone(constant):
    """With a vector, the graph takes the route through pytensor.function."""

    def with_power(power):
        def logp(y, location, scale):
            return -power((y - location) * pt.exp(-scale / 2)) * scale - constant(scale)

        return Family(logp).row_loop(2).broadcast([-2.0, 3.0], 0.5, 0.3)

    branched = with_power(lambda z: pt.switch(z > 0, z**2.5, pt.sqrt(-z) ** 5))
    assert_allclose(branched, with_power(lambda z: pt.abs(z) ** 2.5), rtol=1e-12, equal_nan=False)


def test_a_family_on_another_support(data):
    def logit_normal(y, location, scale):
        return FAMILIES["normal"].logp(pt.log(y / (1 - y)), location, scale) - pt.log(y * (1 - y))

    family, y = Family(logit_normal, support=UNIT), np.array([0.01, 0.6, 0.999])
    assert_allclose(family.cdf(y, 1, -1), stats.norm.cdf(logit(y), 1, np.exp(-0.5)), rtol=1e-8)
    assert_allclose(family.quantile([0, 0.5, 1], 1, -1), [0, expit(1), 1])
    assert_allclose(family.mean(1, -1), stats.norm(1, np.exp(-0.5)).expect(expit), rtol=1e-8)
    data["share"] = expit(data.other / 3)
    fit = bj.Model("share ~ b", data, family).fit(None)
    assert_allclose(fit.params["location"], np.polyfit(data.b, data.other / 3, 1)[::-1], rtol=1e-6)
    with pytest.raises(
        ValueError, match="needs a response between 0 and 1, but 'y' is at or beyond"
    ):
        bj.Model("y ~ b", data, family)


@pytest.mark.parametrize("name", ["skew_normal", "skew_t", "skew_t_normal"])
@pytest.mark.parametrize("varies", [0, 1])
def test_many_rows_get_the_integrals_that_each_would_alone(name, varies):
    rng, family = generator(), FAMILIES[name]
    skew, nu = 3 + varies * rng.uniform(-5, 5, 5000), [2.5][: "nu" in family.parameters]
    y = family.random(1, 2, skew, *nu, seed=rng)
    y[:4] = [np.nan, np.inf, -50, 900]
    tails, quantiles = family.tails(y, 1, 2, skew, *nu), family.quantile(0.01, 1, 2, skew, *nu)
    for rows in (slice(40), slice(-40, None)):
        alone = family.tails(y[rows], 1, 2, skew[rows], *nu)
        assert_allclose(np.min(tails, axis=0)[rows], np.min(alone, axis=0), rtol=1e-8)
        assert_allclose(quantiles[rows], family.quantile(0.01, 1, 2, skew[rows], *nu), atol=1e-8)
