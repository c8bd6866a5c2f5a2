from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import (
    CRITERIA,
    assert_optimal,
    generator,
    numeric_gradient,
    numeric_hessian,
    quiet,
    seed,
    slope,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesjoint as bj
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.multivariate.problem import Problem
from bayesjoint.optimize.solvers.ecm import ECM
from bayesjoint.optimize.solvers.glasso import graphical_lasso

FAMILIES = ["normal", "student_t", "skew_normal", "skew_t"]
PLAIN = {"adaptive": False, "standardize": False}
FORMULA = "starts_with('y') ~ ."


def simulate(n=150, p=3, q=3, nu=6, stream=0):
    rng = generator(stream)
    x = rng.normal(size=(n, p))
    errors = rng.multivariate_normal(
        np.zeros(q), 0.6 ** np.abs(np.subtract.outer(range(q), range(q))), n
    )
    errors *= np.sign(errors[:, :1] * 2 + rng.normal(size=(n, 1))) / np.sqrt(
        rng.chisquare(nu, (n, 1)) / nu
    )
    return pd.concat(
        [
            pd.DataFrame(x).add_prefix("x"),
            pd.DataFrame(1 + 2 * x @ np.eye(p, q) + errors).add_prefix("y"),
        ],
        axis=1,
    )


def logpdf(r, precision, skew=None, nu=None):
    """The densities of the thesis, from SciPy."""
    sigma, q = np.linalg.inv(precision), r.shape[1]
    if nu is None:
        found = stats.multivariate_normal(cov=sigma).logpdf(r)
        return found if skew is None else found + np.log(2) + stats.norm.logcdf(r @ skew)
    found = stats.multivariate_t(shape=sigma, df=nu).logpdf(r)
    stretch = np.sqrt((nu + q) / (nu + (r @ precision * r).sum(axis=1)))
    return found if skew is None else found + np.log(2) + stats.t.logcdf(r @ skew * stretch, nu + q)


def vector(params):
    upper = params["precision"].values[np.triu_indices(3)]
    return np.concatenate(
        [
            params["location"].values.ravel(),
            upper,
            params.get("skew", []),
            np.ravel(params.get("nu", [])),
        ]
    )


def loglik(frame, theta, family, nu=None):
    return row_logliks(frame, theta, family, nu).sum()


def row_logliks(frame, theta, family, nu=None):
    precision = np.zeros((3, 3))
    precision[np.triu_indices(3)] = theta[12:18]
    r = frame.filter(like="y").values - np.column_stack(
        [np.ones(len(frame)), frame.filter(like="x")]
    ) @ theta[:12].reshape(4, 3)
    skew = theta[18:21] if "skew" in family else None
    return logpdf(
        r,
        precision + np.triu(precision, 1).T,
        skew,
        (nu or theta[-1]) if family.endswith("_t") else None,
    )


def test_densities_agree_with_r(densities):
    known = densities["multivariate"]
    r, precision = np.array(known["y"]) - known["mu"], np.linalg.inv(known["Sigma"])
    cases = [("skew_normal", known["skew_normal"] | {"nu": 1})]
    cases += [
        (ours, case)
        for ours, name in (("student_t", "t"), ("skew_t", "skew_t"))
        for case in known[name]["cases"]
    ]
    for family, case in cases:
        arguments = (r @ precision * r).sum(axis=1), r @ known["eta"], np.log(case["nu"]), 3
        ours = bj.FAMILIES[family].radial_loop(False).broadcast(*arguments)[0]
        assert_allclose(ours + np.linalg.slogdet(precision)[1] / 2, case["logpdf"], rtol=1e-10)


def test_graphical_lasso_agrees_with_r(reference):
    for case in reference["glasso"]["cases"]:
        ours = graphical_lasso(np.array(reference["glasso"]["S"]), np.full((9, 9), case["rho"]))
        assert_allclose(ours, case["Omega"], rtol=1e-5)


@given(stream=st.integers(0, 999), n=st.integers(4, 30), rho=st.floats(0.01, 0.5))
def test_graphical_lasso_is_optimal(stream, n, rho):
    scatter = np.corrcoef(generator(stream).normal(size=(8, n)))
    precision = graphical_lasso(scatter, np.full((8, 8), rho), 1e-10)
    penalty = rho * (1 - np.eye(8))
    assert_optimal(np.linalg.inv(precision) - scatter, precision, penalty)


def test_mrce_agrees_with_r(reference, r_data):
    stocks = r_data("stock04")
    frame = pd.concat(
        [stocks[:-1].add_prefix("x"), stocks[1:].reset_index(drop=True).add_prefix("y")], axis=1
    )
    for case in reference["mrce"]["cases"]:
        fit = bj.Model(FORMULA, frame).fit(
            "lasso", tau=case["lam2_mrce"], tau_precision=case["lam1"], **PLAIN
        )
        assert_allclose(fit.params["location"][1:], case["B"], rtol=1e-4)
        assert_allclose(fit.params["precision"], case["Omega"], rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_maximum_likelihood_and_its_errors(family):
    frame = simulate(600)  # in a short sample the skewness may have no finite estimate
    fit = bj.Model(FORMULA, frame, family).fit(None)
    theta = vector(fit.params)

    def total(t):
        return loglik(frame, t, family)

    assert_allclose([fit.loglik, fit.logpdf().sum()], total(theta))
    assert_allclose(numeric_gradient(total, theta), 0, atol=1e-4)
    hessian = numeric_hessian(total, theta)
    assert_allclose(vector(fit.se), np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=2e-3)


def test_sandwich_errors_of_long_weighted_data():
    frame = simulate(4500)  # more rows than one thread takes
    w = 1 + np.arange(4500) % 3
    model = bj.Model(FORMULA, frame, "skew_normal", weights=w)
    fit = model.fit("lasso", tau=0.02, tau_precision=0.02, **PLAIN)
    theta, n = vector(fit.params), w.sum()
    on = theta != 0
    assert not on.all()

    def rows(t):
        return row_logliks(frame, t, "skew_normal")

    assert_allclose(fit.loglik, w @ rows(theta))
    hessian = numeric_hessian(lambda t: w @ rows(t), theta)[np.ix_(on, on)]
    bread = np.linalg.inv(-hessian)
    meat = n * np.cov(numeric_gradient(rows, theta)[on], ddof=0, fweights=w)
    assert_allclose(vector(fit.se)[on], np.sqrt(np.diag(bread)), rtol=2e-3)
    sandwich = vector(fit.with_errors("sandwich").se)[on]
    assert_allclose(sandwich, np.sqrt(np.diag(bread @ meat @ bread)), rtol=2e-3)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp"])
def test_penalised_fits_are_optimal(family, penalty):
    frame, nu = simulate(), 6 if family.endswith("_t") else None
    fit = bj.Model(FORMULA, frame, family, nu=nu).fit(
        penalty, tau=0.02, tau_precision=0.01, standardize=False
    )
    theta = vector(fit.params)[:18]
    tau = np.concatenate([[0] * 3, [0.02] * 9, 0.01 * np.array([0, 1, 1, 0, 1, 0])]) / np.abs(
        vector(fit.initial)[:18]
    )
    score = numeric_gradient(lambda t: loglik(frame, t, family, nu) / 150, vector(fit.params))
    assert_optimal(score[:18], theta, slope(penalty, np.abs(theta), tau))
    assert (theta == 0).sum() >= 4


@pytest.mark.parametrize("family", FAMILIES)
def test_each_plain_cycle_raises_the_penalised_likelihood(family):
    """No extrapolation, no line search, and the objective from SciPy."""
    frame, nu = simulate(60), 6 if family.endswith("_t") else None
    objective = bj.Model(FORMULA, frame, family, nu=nu)._objective("raw")
    problem = Problem.of(objective, Options(bj.Lasso(), **PLAIN))
    shrinkage = replace(problem.shrinkage(0.1, 0.05), ridge=np.zeros(objective.size))
    rates = np.concatenate([[0] * 3, [0.1] * 9, 0.05 * np.array([0, 1, 1, 0, 1, 0])])
    theta, values = problem.pilot.start, []
    for _ in range(8):
        user = vector(objective.spec.labelled(objective.params(theta), {}))
        values.append(loglik(frame, user, family, nu) / 60 - rates @ np.abs(user[:18]))
        point = objective.evaluate(theta)
        theta = ECM(objective)._cycle(shrinkage, point, shrinkage.slopes(theta), 1e-9)
    assert np.diff(values).min() > -1e-12
    assert values[-1] > values[0] + 0.01


def test_one_pass_says_that_it_is_no_optimum():
    model, fixed = bj.Model(FORMULA, simulate()), {"tau": 0.05, "tau_precision": 0.05} | PLAIN
    rough, exact = (model.fit("lasso", solver=s, **fixed) for s in ("approximate", "newton"))
    assert (rough.converged, exact.converged, rough.notes) == (False, True, [])
    assert "not an optimum" in repr(rough)
    assert np.isfinite(bj.compare({"rough": rough}, folds=2)["elpd"]).all()  # and it does not warn


@pytest.mark.parametrize("select", CRITERIA)
def test_information_criteria(select):
    with quiet(bj.FitWarning):
        path = bj.Model(FORMULA, simulate()).fit("lasso", select=select).path
    assert_allclose(path["criterion"], -2 * path["loglik"] + CRITERIA[select](150, 4) * path["df"])


def test_the_one_pass_approximation_solves_its_graphical_lasso():
    frame = simulate(100, 3, 12)
    fit = bj.Model(FORMULA, frame).fit(
        "lasso", tau=0.05, tau_precision=0.1, solver="approximate", **PLAIN
    )
    covariance = np.linalg.inv(fit.params["precision"].values)
    problem = Problem.of(fit.objective, fit.options)
    r = (fit.objective.z - problem.separate @ fit.objective.x) * fit.objective.layout.response_sd[
        :, None
    ]
    assert_optimal(
        covariance - r @ r.T / 100, fit.params["precision"].values, 0.1 * (1 - np.eye(12))
    )


def test_a_choice_spoilt_by_near_copies_warns():
    frame = simulate(200, 3, 2)
    with quiet(bj.FitWarning):
        fit = bj.Model(FORMULA, frame.assign(y1=frame.y0 + 1e-5 * frame.y1)).fit("lasso")
    (note,) = [note for note in fit.notes if note.code == "rough_choice"]
    assert "nearly copies" in note.remedy


def test_the_e_step_is_the_conditional_expectation():
    objective = bj.Model(FORMULA, simulate(), "skew_t", nu=5)._objective("standardised")
    theta = Problem.of(objective, Options(None)).pilot.start
    e_step = objective.evaluate(theta).saved
    _, precision, skew = objective.layout.split(theta)
    r = e_step.residuals[:, 0]

    def moment(f):
        def integrand(z, w):
            density = w ** (1.5 + 1.5) * np.exp(
                -w * (5 + r @ precision @ r) / 2 - (z - w**0.5 * skew @ r) ** 2 / 2
            )
            return f(z, w) * density

        return integrate.dblquad(integrand, 0, 30, 0, 40)[0]

    expected = np.array([moment(lambda z, w: w), moment(lambda z, w: z * w**0.5)]) / moment(
        lambda z, w: 1
    )
    assert_allclose([e_step.mixing[0], e_step.latent[0]], expected, rtol=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"select": "cv", "folds": 3},
        {"select": "cp", "folds": 3},
        {"validation": simulate(stream=1)},
        {"solver": "approximate"},
    ],
)
def test_each_way_of_tuning_finds_the_real_coefficients(arguments):
    with quiet(bj.FitWarning):
        fit = bj.Model(FORMULA, simulate()).fit("lasso", **arguments)
    assert_allclose(fit.params["location"][1:], 2 * np.eye(3), atol=0.3)
    best = fit.path.loc[fit.path["criterion"].idxmin()]
    assert_allclose(fit.loglik, best["loglik"], atol=0.5)


def test_predictions_follow_the_joint_draws():
    frame = simulate()
    fit = bj.Model(FORMULA, frame, "skew_t", nu=8, skew="y0 + y2").fit(None)
    assert fit.params["skew"].sel(response="y1") == 0
    draws = fit.simulate(frame.iloc[[0] * 1000], draws=200, seed=seed()).reshape(-1, 3)
    mean = fit.predict(frame[:1])[0]
    for values, expected in [
        (draws, mean),
        ((draws - mean) ** 2, fit.predict(frame[:1], "sd")[0] ** 2),
        (draws < fit.predict(frame[:1], "quantile", 0.1), 0.1),
    ]:
        assert (np.abs(values.mean(axis=0) - expected) < 5 * stats.sem(values)).all()
    assert (fit.predict() - fit.predict(kind="location"))[:, 0].min() > 0.1  # y0 is skewed


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("shape", [(10, 1, 15), (15, 20, 3)])
def test_short_samples_stay_positive_definite(family, shape):
    with quiet(bj.FitWarning):
        fit = bj.Model(FORMULA, simulate(*shape), family).fit()
    assert np.linalg.eigvalsh(fit.params["precision"]).min() > 0
    assert fit.converged
    assert fit.params.get("nu", 99) > 2
    with pytest.raises(ValueError, match=r"too few rows|exactly"):
        bj.Model(FORMULA, simulate(*shape), family).fit(None)


def test_identical_responses():
    model = bj.Model(FORMULA, simulate().assign(y2=lambda d: d.y1))
    with pytest.raises(ValueError, match="identical responses"):
        model.fit(None)
    with pytest.warns(bj.FitWarning):
        assert np.linalg.eigvalsh(model.fit().params["precision"]).min() > 0


def test_nu_does_not_collapse_under_a_heavy_penalty():
    fit = bj.Model(FORMULA, simulate(300, 3, 8), "student_t").fit(
        "lasso", tau=0.05, tau_precision=5, **PLAIN
    )
    assert 4 < fit.params["nu"] < 10


@pytest.mark.parametrize("stream", range(3))
def test_a_short_sample_whose_precision_runs_away_ends_at_a_finite_optimum(stream):
    rows = pd.DataFrame(generator(stream).normal(size=(24, 14)))
    rows.columns = [f"x{j}" for j in range(6)] + [f"y{j}" for j in range(8)]
    rows.loc[1:, "y7"] = rows.y0 + rows.y1 + rows.x0  # exact, but for a row that the t discounts
    with quiet():
        fit = bj.Model("starts_with('y') ~ starts_with('x')", rows, "student_t", nu=10).fit()
    assert fit.converged and fit.params["precision"].max() < 1e6
