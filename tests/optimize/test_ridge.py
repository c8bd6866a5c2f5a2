"""The default fit's prior, its REML term, and its indifference to codings."""

import numpy as np
import pandas as pd
import pytest
from helpers import KINDS, generator, model_of, numeric_gradient, quiet, seed
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayesjoint as bj
from bayesjoint.optimize import leverage
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes import joint


def test_a_fixed_ridge_is_ridge_regression_with_the_reml_scale(data):
    fit = bj.Model("y ~ a + b", data[:30]).fit(tau=0, ridge=3)
    x, y = np.column_stack([np.ones(30), data.a[:30], data.b[:30]]), data.y[:30]
    units = x.std(axis=0) / fit.objective.layout.block("location").stretch
    variance = np.exp(fit.params["scale"].item())
    inverse = np.linalg.inv(x.T @ x + variance * np.diag(3 * units**2))
    assert_allclose(fit.params["location"], inverse @ x.T @ y, rtol=1e-7)
    residuals = y - x @ fit.params["location"].values
    assert_allclose(variance, residuals @ residuals / (30 - np.trace(inverse @ x.T @ x)), rtol=1e-3)


def test_the_reml_term_is_the_gradient_of_the_log_determinant(data):
    objective = bj.Model("y ~ a + b + g", data, scale="c + g")._objective("canonical")
    theta, ridge = generator().normal(size=objective.size) / 3, np.full(objective.size, 0.05)

    def half_log_det(t):
        x, precisions = objective.design("location"), np.exp(-objective.linear(t, "scale"))
        return np.linalg.slogdet((x * precisions) @ x.T + 10 * np.eye(len(x)))[1] / 2

    found = leverage.at(objective, objective.evaluate(theta), ridge, np.ones(objective.size, bool))
    assert_allclose(200 * found, numeric_gradient(half_log_det, theta), atol=1e-6)


def test_the_variance_maximises_the_marginal_likelihood_times_its_hyperprior():
    rng = generator()
    x = stats.zscore(rng.normal(size=(150, 20)))
    y = x @ rng.normal(size=20) / 5 + rng.normal(size=150)
    objective = bj.Model("y ~ .", pd.DataFrame(x).assign(y=y))._objective("canonical")
    fits = joint.initial_fits(objective, Options(bj.SCAD()))
    point, unit = fits.pilots[0].point, objective.layout.block("location").stretch
    variance, centre = np.exp(objective.linear(point.theta, "scale")[0]), 0.5 / point.score_sd[1]

    def cost(log_v):
        covariance = variance * np.eye(150) + np.exp(log_v) * unit**2 * x @ x.T
        hyperprior = -log_v - centre**2 / np.exp(log_v)  # scaled inverse χ²₂, as a density of log v
        return -stats.multivariate_normal.logpdf(y - y.mean(), cov=covariance) - hyperprior

    least = 1 / (150 * fits.shrinkage.ridge.max())
    assert_allclose(least, np.exp(optimize.minimize_scalar(cost, (-5, -2)).x), rtol=0.03)


@pytest.mark.parametrize("kind", ["joint", "lognormal", "mixture", "kernel"])
def test_the_default_lasso_is_the_mode_under_its_own_prior(data, kind):
    model = model_of(kind, data)
    with quiet():
        prior = model.fit("lasso").prior
    graph = model._graph(prior)
    gradient = graph.model.compile_dlogp(jacobian=False, mode="FAST_COMPILE")(
        graph.point(prior.theta)
    )
    assert prior.ridge.any()
    assert_allclose(gradient[prior.theta != 0], 0, atol=1e-3)


def test_the_criterion_charges_for_the_effective_degrees_of_freedom(data):
    fit = bj.Model("y ~ a + b + c + d", data).fit(ridge=100)
    path = fit.path
    assert_allclose(path["criterion"], -2 * path["loglik"] + np.log(200) * path["edf"])
    assert (path["edf"] <= path["df"]).all()
    assert path["edf"].iloc[0] < path["df"].iloc[0] - 0.1
    chosen = path.loc[path["criterion"].idxmin()]
    assert_allclose([chosen["tau"], chosen["loglik"]], [fit.tau, fit.loglik], rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{"penalty": None}, {"adaptive": False}, {"standardize": False}, {"solver": "lqa"}]
)
def test_the_ridge_acts_in_no_other_call(data, options):
    model = bj.Model("y ~ a*g", data, scale="c")
    assert model.fit(**options).params.equals(model.fit(ridge=0, **options).params)
    with pytest.raises(ValueError, match="ridge has a meaning only"):
        model.fit(ridge=1, **options)


@pytest.mark.parametrize("ridge", [-1, np.inf, np.nan, "yes", True, None, [1]])
def test_a_bad_ridge_is_refused(data, ridge):
    with pytest.raises(ValueError, match="ridge must be"):
        bj.Model("y ~ a", data).fit(ridge=ridge)


def test_short_samples_beat_estimating_nothing():
    truth, errors = np.array([1, 1, 0, 0, 1, 0, 0, 0.0]), []
    for k in range(25):
        x = generator(k).uniform(-1, 1, (3, 50, 8))
        y = bj.FAMILIES["skew_t_normal"].random(*x @ truth, 3, seed=seed(100 + k))
        frame = pd.concat(
            [pd.DataFrame(v).add_prefix(p) for v, p in zip(x, "xzw", strict=True)], axis=1
        )
        parts = {"scale": "0 + starts_with('z')", "skew": "0 + starts_with('w')", "nu": 3}
        with quiet(bj.FitWarning):
            fit = bj.Model(
                "y ~ 0 + starts_with('x')", frame.assign(y=y), "skew_t_normal", **parts
            ).fit()
        errors.append(((fit.summary()["estimate"] - np.tile(truth, 3)) ** 2).sum())
    assert np.mean(errors) < 3 * truth @ truth


@pytest.mark.parametrize("family", ["normal", "student_t", "skew_normal", "lognormal"])
def test_a_level_of_one_row_does_not_cost_the_factor(family):
    rng = generator()
    g = np.array(["r", *rng.choice(list("abc"), 199)])
    frame = {"g": g, "y": 20 + 2 * (g == "b") + rng.normal(size=200)}
    with quiet(bj.FitWarning):
        fit = bj.Model("y ~ g", frame, family, scale="g").fit()
    means = fit.predict({"g": ["a", "b"]})
    assert_allclose(means[1] - means[0], 2, atol=0.7)
    assert fit.predict({"g": ["r"]}, "sd") > 0.2


@pytest.mark.parametrize("kind", KINDS)
def test_equivalent_codings_give_the_same_model(data, kind):
    data["y"] += 2 * (data.g == "v") * data.a
    changed = data.assign(
        g=pd.Categorical(data.g, ["w", "u", "v"]), a=1000 * data.a + 7, c=data.c / 9 - 3
    )
    scale = [{"scale": s} if "scale" in KINDS[kind] else {} for s in ("g + c", "0 + g + c")]
    with quiet():
        first = model_of(kind, data, "g * a + b * d", **scale[0]).fit()
        second = model_of(kind, changed, "0 + g * a + d * b", **scale[1]).fit()
    if not any("rival" in note for note in first.notes + second.notes):
        assert_allclose(second.logpdf(), first.logpdf(), atol=2e-3)


@pytest.mark.parametrize("family", ["normal", "lognormal", "skew_t_normal"])
def test_the_responses_units_do_not_matter_without_an_intercept(data, family):
    def sd(unit):
        model = bj.Model("y ~ 0 + g + a", data.assign(y=data.y / unit), family, scale="0 + g + c")
        with quiet(bj.FitWarning):
            return unit * model.fit().predict(kind="quantile", q=0.9)

    assert_allclose(sd(1e-4), sd(1), rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_an_interaction_keeps_its_main_effects(data, kind):
    for name in ("y", "mixed"):
        data[name] += 3 * data.d * data.c + 10
    with quiet():
        fit = model_of(kind, data, "a + b + c*d").fit()
    selected = (
        fit.terms().xs("location", level="part")["selected"].unstack()
        if kind == "mixture"
        else None
    )
    if selected is None:
        selected = fit.terms().loc["location", "selected"].to_frame().T
    assert selected["c:d"].all()
    assert selected[["c", "d"]].all(axis=None)
    # They are estimated, and not merely left over from centring.
    assert fit.df == fit.summary().drop("weights", level="part", errors="ignore")[
        "selected"
    ].sum() + (kind == "mixture")
