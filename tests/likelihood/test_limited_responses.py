"""Censored, truncated and transformed responses."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from examples import shaped
from helpers import generator, quiet, seed
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import bayesjoint as bj

CONTINUOUS = [name for name, family in bj.FAMILIES.items() if not family.support.has_steps]


def logistic(y, location, scale):
    z = (y - location) * pt.exp(-scale / 2)
    return -z - 2 * pt.softplus(-z) - scale / 2


@pytest.fixture(scope="module")
def rows():
    rng = generator()
    frame = pd.DataFrame({"x": rng.normal(size=400), "limit": rng.uniform(-1, 1.5, 400)})
    frame["y"] = 1 + frame.x + 0.6 * rng.logistic(size=400)
    return frame.assign(time=np.exp(frame.y / 2), event=rng.random(400) < 0.7)


@pytest.mark.parametrize("name", CONTINUOUS)
@given(low=st.floats(0, 0.98), share=st.floats(0.01, 1), skew=st.floats(-8, 8), nu=st.floats(1, 50))
def test_the_probability_between_two_quantiles(name, low, share, skew, nu):
    family, low = bj.FAMILIES[name], round(low, 3)
    given, high = shaped(family, skew, nu), min(low + share, 1)
    ends = family.quantile([low, round(high, 3)], **given)
    assert_allclose(np.exp(family.log_mass(*ends, **given)), round(high, 3) - low, atol=2e-6)


@pytest.mark.parametrize("call", ["censored", "truncated"])
def test_a_users_family_agrees_with_scipy(rows, call):
    inside = (rows.y > rows.limit) & (rows.y < 3)
    rows = rows if call == "censored" else rows[inside]

    def logliks(theta):
        law = stats.logistic(theta[0] + theta[1] * rows.x, np.exp(theta[2] / 2))
        if call == "truncated":
            return law.logpdf(rows.y) - np.log(law.cdf(3) - law.cdf(rows.limit))
        outside = np.where(rows.y >= 3, law.logsf(3), law.logcdf(rows.limit))
        return np.where(inside, law.logpdf(rows.y), outside)

    model = bj.Model(f"{call}(y, lower=limit, upper=3) ~ x", rows, bj.Family(logistic))
    fit, best = model.fit(None), optimize.minimize(lambda t: -logliks(t).sum(), [1, 1, -1])
    theta = fit.summary()["estimate"].to_numpy()
    assert_allclose(theta, best.x, atol=1e-3)
    assert_allclose(fit.logpdf(), logliks(theta), atol=1e-8)
    assert_allclose(fit.predict(rows[["x"]]), theta[0] + theta[1] * rows.x, atol=1e-7)
    assert stats.kstest(fit.residuals(seed=seed()), "norm").pvalue > 1e-3


def test_the_three_engines_agree_under_quadrature(rows):
    model = bj.Model("censored(y, lower=limit) ~ x", rows, bj.Family(logistic))
    fit = model.fit(None).summary()
    with quiet(bj.SamplingWarning):
        sampled = model.sample("normal", draws=400, chains=2, seed=seed(), log_likelihood=False)
    for post in (sampled, model.approximate("normal", seed=seed(), log_likelihood=False)):
        table = post.summary()
        assert (np.abs(table["mean"] - fit["estimate"]) < 0.5 * fit["se"]).all()
        assert_allclose(table["sd"], fit["se"], rtol=0.2)


def test_the_four_calls_say_the_same_thing(rows):
    rows = rows.assign(end=rows.time.where(rows.event), stop=rows.time.where(~rows.event))
    rows["status"], rows["word"] = 1 + rows.event, np.where(rows.event, "dead", "alive")
    responses = [
        "surv(time, event)",
        "surv(time, status)",
        "surv(time, word == 'dead')",
        "interval(time, end)",
        "censored(time, lower=-np.inf, upper=stop)",
    ]
    fits = [bj.Model(f"{response} ~ x", rows, "weibull").fit(None) for response in responses]
    assert_allclose([fit.loglik for fit in fits], fits[0].loglik)
    assert {fit.n for fit in fits} == {400}
    # Rows that are all 1 are censored here, as they were in training.
    assert_allclose(fits[1].logpdf(rows[~rows.event]), fits[0].logpdf()[~rows.event])


def test_a_row_with_neither_end_is_missing(rows):
    rows = rows.assign(
        low=rows.y.round().mask(rows.index < 3), high=(rows.y + 1).mask(rows.index < 9)
    )
    with pytest.warns(bj.DataWarning, match="Dropped 3 of 400"):
        fit = bj.Model("interval(low, high) ~ x", rows).fit(None)
    assert_array_equal(np.isnan(fit.logpdf()), rows.index < 3)
    assert_array_equal(np.isnan(fit.residuals(rows)), rows.index < 3)


def test_a_limit_that_has_been_in_single_precision_still_censors(rows):
    rows = rows.assign(single=rows.y.clip(0.1).astype("f4"))
    fits = [bj.Model(f"censored({y}, lower=0.1) ~ x", rows).fit(None) for y in ("y", "single")]
    assert_allclose(fits[0].loglik, fits[1].loglik, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "arguments", "words"),
    [
        ("censored(y, lower=2, upper=1) ~ x", {}, "wrong order in rows 0, 1"),
        ("interval(y, y - 1) ~ x", {}, "wrong order"),
        ("truncated(y, lower=0) ~ x", {}, "outside its limits in rows"),
        ("censored(y) ~ x", {}, "needs lower=, upper= or both"),
        ("censored(y, left=0) ~ x", {}, r"write censored\(y, lower=, upper=\)"),
        ("surv(time, x) ~ 1", {}, "event must be two-valued"),
        ("surv(time, 3 * event) ~ x", {}, "event must be two-valued"),
        ("surv(time, 0 * event) ~ x", {}, "all the rows are censored"),
        ("censored(y, lower=99) ~ x", {}, "all the rows are censored"),
        ("censored(y, lower=1, upper=1.0000001) ~ x", {}, "all the rows are censored"),
        ("log(censored(time, lower=1)) ~ x", {}, "whole left"),
        ("y ~ censored(x, lower=0)", {}, "whole left"),
        ("censored(y, lower=0) + time ~ x", {}, "not available for several responses"),
        ("censored(y, lower=0) ~ x", {"family": "kernel"}, "not available for family 'kernel'"),
        ("censored(y, lower=0) ~ x", {"family": "gamma"}, "zero='1'"),
        ("censored(y, lower=0) ~ x", {"family": "poisson"}, "not available for the counts"),
        ("truncated(time, lower=0) ~ x", {"components": 2}, "not available for a mixture"),
    ],
)
def test_faults_are_refused_by_name(rows, formula, arguments, words):
    with pytest.raises(ValueError, match=words):
        bj.Model(formula, rows, **arguments)


@pytest.mark.parametrize("data", [True, False])
@pytest.mark.parametrize(
    "arguments",
    [
        {"formula": "surv(log(time), 1 + event) ~ x", "family": "student_t", "nu": "x"},
        {"formula": "I(time * event) ~ s(x)", "family": "gamma", "zero": "limit"},
    ],
    ids=["censored", "hurdle"],
)
def test_saving(rows, tmp_path, arguments, data):
    with quiet(bj.FitWarning):
        fit = bj.Model(data=rows, **arguments).fit()
    fit.save(tmp_path / "fit.nc", data=data)
    loaded, some = bj.load(tmp_path / "fit.nc"), rows[~rows.event]
    assert_array_equal(loaded.logpdf(some), fit.logpdf(some))
    assert_array_equal(loaded.residuals(rows), fit.residuals())


#: Responses, with their inverses and the sizes of their slopes.
TRANSFORMS = {
    "log(time)": (np.exp, lambda y: 1 / y),
    "log10(2 * time + 1)": (lambda u: (10**u - 1) / 2, lambda y: 2 / (2 * y + 1) / np.log(10)),
    "I(3 - log1p(time))": (lambda u: np.expm1(3 - u), lambda y: 1 / (1 + y)),
    "I((time + 9) ** 0.25)": (lambda u: u**4 - 9, lambda y: (y + 9) ** -0.75 / 4),
    "I(5 / (time + 50))": (lambda u: 5 / u - 50, lambda y: 5 / (y + 50) ** 2),
    "scale(time)": (None, lambda y: 1 / y.std() + 0 * y),
}


@pytest.mark.parametrize("response", TRANSFORMS)
def test_a_transformed_response_is_undone(rows, response):
    (inverse, slope), fit = TRANSFORMS[response], bj.Model(f"{response} ~ x", rows).fit(None)
    inverse = inverse or (lambda u: rows.time.mean() + rows.time.std() * u)
    law = stats.norm(fit.predict(rows[:1])[0], fit.predict(rows[:1], "sd")[0])
    quantiles = fit.predict(rows[:1], "quantile", [0.1, 0.9], original=True, interval=0.9)
    assert_allclose(quantiles.estimate[0], np.sort(inverse(law.ppf([0.1, 0.9]))))
    assert (np.diff([quantiles.lower, quantiles.estimate, quantiles.upper], axis=0) > 0).all()
    mean = law.expect(inverse, lb=law.ppf(1e-14), ub=law.isf(1e-14))
    assert_allclose(fit.predict(rows[:1], original=True), mean, rtol=1e-6)

    plain = bj.Model("time ~ x", rows).fit(None)
    alone, beside = (
        bj.compare({"it": fit} | more, folds=2)["elpd"]["it"] for more in ({}, {"plain": plain})
    )
    assert_allclose(beside - alone, np.log(slope(rows.time)).sum())


@pytest.mark.parametrize(
    "left",
    [
        "{}(time)",
        "surv({}(time), event)",
        "censored({0}(time), lower={0}(2))",
        "interval({0}(low), {0}(high))",
    ],
)
def test_logs_beside_the_lognormal(rows, left):
    rows = rows.assign(low=rows.time // 1, high=(rows.time // 1 + 1).where(rows.time < 4))
    fits = {
        "logs": bj.Model(left.format("log") + " ~ x", rows).fit(None),
        "lognormal": bj.Model(left.format("I") + " ~ x", rows, "lognormal").fit(None),
    }
    assert_allclose(bj.compare(fits, folds=2)["elpd_diff"], 0, atol=1e-5)
    for kind in ("mean", "sd"):
        ours, theirs = (fit.predict(rows, kind, original=True) for fit in fits.values())
        assert_allclose(ours, theirs, rtol=1e-6)


def test_what_cannot_be_undone(rows):
    for response, words in [("I(y * x)", "cannot be undone"), ("I(y**2)", "negative number")]:
        with pytest.raises(ValueError, match=words):
            bj.Model(f"{response} ~ limit", rows).fit(None).predict(original=True)
    heavy = bj.Model("log(time) ~ x", rows, "student_t", nu=5).fit(None)
    with pytest.warns(bj.FitWarning, match="mean does not exist in the original units"):
        assert np.isnan(heavy.predict(original=True)).all()


def test_a_density_is_not_ranked_against_a_probability(rows):
    rows = rows.assign(count=rows.time.round(), cost=rows.y.clip(0))

    def compare(*models):
        fits = [bj.Model(f"{y} ~ x", rows, family, **rest).fit(None) for y, family, rest in models]
        return bj.compare(dict(zip("ab", fits, strict=True)), folds=2)

    tobit, hurdle = ("censored(cost, lower=0)", "normal", {}), ("cost", "gamma", {"zero": "x"})
    for pair in [
        (("count", "poisson", {}), ("count", "normal", {})),
        (tobit, ("cost", "normal", {})),
        (hurdle, ("sqrt(cost)", "normal", {})),
    ]:
        with pytest.raises(ValueError, match="one gives a probability and the other a density"):
            compare(*pair)
    assert np.isfinite(compare(tobit, hurdle)["elpd"]).all()
    for left in ("interval(count - 2, count + 2)", "censored(count, upper=3)"):
        with pytest.raises(ValueError, match=r"different responses|one gives a probability"):
            compare((left, "normal", {}), ("count", "poisson", {}))
    rounded = ("interval(count - 0.5, count + 0.5)", "normal", {})
    assert np.isfinite(compare(rounded, ("count", "poisson", {}))["elpd"]).all()


@given(a=st.floats(0.02, 5), b=st.floats(0.02, 5), y=st.floats(0.001, 0.999))
def test_mass_at_which_y_rounds_to_an_end_still_counts(a, b, y):
    beta = bj.FAMILIES["beta"].log_mass([0, y], [y, 1], np.log(a / b), -np.log(a + b))
    assert_allclose(beta, [stats.beta.logcdf(y, a, b), stats.beta.logsf(y, a, b)], atol=1e-5)
    gamma = bj.FAMILIES["gamma"].log_mass([0, y], [y, np.inf], np.log(a), -np.log(a))
    assert_allclose(gamma, [stats.gamma.logcdf(y, a), stats.gamma.logsf(y, a)], atol=1e-5)


def test_a_row_censored_at_time_zero_adds_nothing(rows):
    more = pd.concat([rows, rows[:5].assign(time=0.0, event=False)], ignore_index=True)
    more["event"] = pd.Categorical(1 * more.event)
    fits = [bj.Model("surv(time, event) ~ x", own, "weibull").fit(None) for own in (rows, more)]
    assert_allclose(fits[0].params["location"], fits[1].params["location"], rtol=1e-7)


def test_a_level_that_is_all_censored_warns(rows):
    rows = rows.assign(g=np.where(rows.y < -1, "b", "a"))
    with pytest.warns(bj.FitWarning, match="no finite estimate"):
        bj.Model("censored(1000 * y, lower=0) ~ g", rows).fit(None)


def test_a_mean_far_beyond_heavily_censored_times_is_not_absurd():
    times = generator().exponential(100, 3000)
    fit = bj.Model("censored(time, upper=2) ~ 1", {"time": times}, "weibull").fit(None)
    assert not fit.notes
