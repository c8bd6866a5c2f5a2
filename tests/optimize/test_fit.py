import numpy as np
import pandas as pd
import pytest
from examples import gumbel
from helpers import (
    CRITERIA,
    assert_optimal,
    generator,
    numeric_gradient,
    quiet,
    seed,
    skew_t_normal_logpdf,
    slope,
)
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayesjoint as bj
from bayesjoint.optimize.penalties import PENALTIES
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers import quadratic
from bayesjoint.optimize.solvers.newton import Newton

PARTS = ("location", "scale", "skew")


def full(data, **changes):
    terms = "a + b + c + d"
    return bj.Model(f"y ~ {terms}", data, "skew_t_normal", scale=terms, skew=terms, nu=5, **changes)


def flat(params):
    return np.concatenate([params[part].values for part in PARTS])


def rows_of(data):
    x = np.column_stack([np.ones(len(data)), data[list("abcd")]])
    return lambda theta: skew_t_normal_logpdf(data.y.values, *theta.reshape(3, -1) @ x.T, 5)


@pytest.mark.parametrize(
    ("case", "formula", "arguments"),
    [
        ("ais_sn", "BMI ~ LBM + Bfat", {"family": "skew_normal"}),
        ("ais_st", "BMI ~ LBM + Bfat", {"family": "skew_t"}),
        ("abdom_normal", "y ~ x", {"scale": "x"}),
        ("abdom_t", "y ~ x", {"family": "student_t", "scale": "~ x"}),
        ("ais_sn_joint", "BMI ~ LBM", {"family": "skew_normal", "scale": "LBM", "skew": "LBM"}),
    ],
)
def test_maximum_likelihood_agrees_with_r(reference, r_data, case, formula, arguments):
    known = reference[case]
    fit = bj.Model(formula, r_data(known["data"][:-4]), **arguments).fit(None)
    assert fit.converged
    assert_allclose(fit.loglik, known["best_loglik"], atol=1e-6, rtol=0)
    for part, name in zip(PARTS, ("beta", "gamma", "alpha"), strict=True):
        if part in fit.params:
            assert_allclose(fit.params[part], known["best"][name], rtol=1e-4)
            assert_allclose(fit.se[part], known["best"]["se"][name], rtol=1e-4)
    if "nu" in fit.params:
        assert_allclose(fit.se["nu"] / fit.params["nu"], known["best"]["se"]["log_nu"], rtol=1e-3)


@pytest.mark.parametrize("solver", ["newton", "lqa"])
@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_every_fit_is_optimal_for_its_stated_objective(data, penalty, adaptive, solver):
    fit = full(data).fit(penalty, adaptive=adaptive, standardize=False, solver=solver)
    theta, rows = flat(fit.params), rows_of(data)
    tau = fit.tau / (np.abs(flat(fit.initial)) if adaptive else 1) * np.tile([0, 1, 1, 1, 1], 3)
    score = numeric_gradient(lambda t: rows(t).mean(), theta)
    assert_optimal(score, theta, slope(penalty, np.abs(theta), tau))
    assert 3 < fit.df == np.count_nonzero(theta) < 15
    assert_allclose(fit.bic, -2 * rows(theta).sum() + fit.df * np.log(200))


def test_lqa_and_newton_agree_on_the_lasso(data):
    fits = [
        full(data).fit("lasso", tau=0.01, solver=solver, ridge=0) for solver in ("newton", "lqa")
    ]
    assert_allclose(*(flat(fit.params) for fit in fits), atol=1e-5)


def test_the_papers_sandwich_errors(data):
    fit = full(data).fit("lasso", tau=0.03, adaptive=False, standardize=False, solver="lqa")
    theta, rows = flat(fit.params), rows_of(data)
    on = theta != 0
    hessian = numeric_gradient(
        lambda t: numeric_gradient(lambda s: rows(s).sum(), t, 1e-4), theta, 1e-4
    )
    ridge = 200 * 0.03 * np.tile([0, 1, 1, 1, 1], 3)[on] / np.abs(theta[on])
    bread = np.linalg.inv(np.diag(ridge) - hessian[np.ix_(on, on)])
    meat = 200 * np.cov(numeric_gradient(rows, theta)[on], ddof=0)
    assert_allclose(flat(fit.se)[on], np.sqrt(np.diag(bread @ meat @ bread)), rtol=1e-4)
    assert np.isnan(flat(fit.se)[~on]).all()
    assert "ignore the selection" in repr(fit)


@pytest.mark.parametrize("select", ["bic", "aic", "ebic", "gic", "cv"])
def test_each_criterion_finds_the_real_terms(data, select):
    fit = full(data).fit(select=select)
    assert fit.params["location"].sel(location_term=["a", "b"]).all()
    assert fit.params["scale"].sel(scale_term="c") != 0
    chosen = fit.path[fit.path["tau"] == fit.tau].iloc[0]
    assert_allclose(chosen["criterion"], fit.path["criterion"].min(), atol=1e-5)
    assert_allclose([chosen["loglik"], chosen["df"]], [fit.loglik, fit.df], atol=0.01)


@pytest.mark.parametrize("select", CRITERIA)
@pytest.mark.parametrize(("rows", "noise"), [(200, 4), (30, 50)])
def test_information_criteria(select, rows, noise):
    x = generator().normal(size=(rows, 1 + noise))
    y, w = 5 * x[:, 0] + generator(1).normal(size=rows), 1 + np.arange(rows) % 2
    with quiet(bj.FitWarning):
        fit = bj.Model("y ~ .", pd.DataFrame(x).assign(y=y), weights=w).fit(select=select, ridge=0)
    beta, scale = (fit.path_params[part].values for part in ("location", "scale"))
    loglik = stats.norm.logpdf(y, beta[:, :1] + beta[:, 1:] @ x.T, np.exp(scale / 2)) @ w
    df, price = np.count_nonzero(beta, axis=1) + 1, CRITERIA[select](w.sum(), noise + 3)
    assert_allclose(fit.path["criterion"], -2 * loglik + price * df)


def test_cp_is_mallowss(data):
    fit = bj.Model("y ~ a + b + c + d", data).fit("lasso", select="cp", ridge=0)
    x = np.column_stack([np.ones(200), data[list("abcd")]])
    squares = ((data.y.values - fit.path_params["location"].values @ x.T) ** 2).sum(axis=1)
    variance = np.linalg.lstsq(x, data.y)[1].item() / (200 - 6)  # the scale counts too
    assert_allclose(fit.path["criterion"], squares / variance - 200 + 2 * fit.path["df"], atol=1e-4)


def test_the_chosen_tau_gives_the_same_fit(data):
    fit = full(data).fit()
    assert_allclose(flat(full(data).fit(tau=fit.tau).params), flat(fit.params), atol=1e-7)


def test_tuning_on_a_validation_set(data):
    fit = full(data[:140]).fit("lasso", validation=data[140:])
    assert_allclose(fit.path["criterion"].min(), -2 * fit.logpdf(data[140:]).sum(), rtol=1e-4)


def test_results_do_not_depend_on_the_workers(data):
    one, two = (full(data).fit("lasso", select="cv", folds=3, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one.path, two.path, check_exact=True)


def test_ais_reaches_a_low_bic(ais):
    terms = "rcc + wcc + hc + hg + ferr + ssf + pcBfat + lbm"
    fit = bj.Model(f"bmi ~ {terms}", ais, "skew_t_normal", scale=terms, skew=terms, nu=3.86).fit()
    assert fit.converged
    assert fit.bic <= 735


@pytest.mark.parametrize("standardize", [True, False])
def test_a_factor_or_spline_enters_and_leaves_whole(data, standardize):
    data["y"] += 0.6 * (data.g == "w")
    fit = bj.Model("y ~ a + g + bs(b, df=4)", data).fit("lasso", standardize=standardize)
    for stem in ("g[", "bs("):
        steps = fit.path_params["location"]
        on = steps.sel(location_term=steps.location_term.str.startswith(stem)).values != 0
        assert (on.all(axis=1) == on.any(axis=1)).all()
        assert on[0].all()
        assert not on[-1].any()


def test_group_lasso_is_optimal(data):
    data["y"] += data.g == "w"
    fit = bj.Model("y ~ a + g", data).fit("lasso", tau=0.02, adaptive=False, standardize=False)
    dummies, beta = pd.get_dummies(data.g).values[:, 1:], fit.params["location"].values[2:]
    score = dummies.T @ (data.y - fit.predict()) / np.exp(fit.params["scale"].item()) / 200
    assert_allclose(score, 0.02 * np.sqrt(2) * beta / np.linalg.norm(beta), atol=1e-7)


def test_the_reference_level_does_not_matter(data):
    data["y"] += 0.7 * (data.g == "w")
    fits = [
        bj.Model(f"y ~ a + {g}", data).fit("lasso") for g in ("g", "C(g, levels=['w', 'v', 'u'])")
    ]
    assert_allclose(fits[0].predict(), fits[1].predict(), rtol=1e-8)


def test_keep(data):
    fit = full(data).fit(tau=1e4, keep=["d", "scale.a"])
    kept = fit.summary().query("selected and term != 'Intercept'").index.tolist()
    assert kept == [("location", "d"), ("scale", "a"), ("scale", "d"), ("skew", "d")]


def test_weights_are_repeated_rows(data):
    w = generator(1).integers(0, 4, 200)
    weighted, repeated = full(data, weights=w).fit(), full(data.loc[data.index.repeat(w)]).fit()
    assert_allclose(flat(weighted.params), flat(repeated.params), atol=1e-5)
    assert_allclose(flat(weighted.se), flat(repeated.se), atol=1e-5)
    assert_allclose(weighted.bic, repeated.bic, rtol=1e-7)


def test_offsets(data):
    fit = bj.Model("y ~ b + offset(2 * a)", data, scale="offset(0.8 * c)").fit(None)
    root = np.exp(-0.4 * data.c.values)
    x = np.column_stack([root, root * data.b])
    assert_allclose(fit.params["location"], np.linalg.lstsq(x, root * (data.y - 2 * data.a))[0])
    assert_allclose(fit.predict({"a": [1], "b": [0], "c": [0]}), fit.params["location"][0] + 2)


def test_long_data_take_the_sampled_and_threaded_route():
    rng = generator()
    x = rng.normal(size=12000)
    y = stats.skewnorm.rvs(3 + x, 1 + 2 * x, np.exp(0.2 * x), random_state=rng)
    fit = bj.Model("y ~ x", {"x": x, "y": y}, "skew_normal", scale="x", skew="x").fit(None)

    def loglik(t):
        return stats.skewnorm.logpdf(
            y, t[4] + t[5] * x, t[0] + t[1] * x, np.exp((t[2] + t[3] * x) / 2)
        )

    assert_allclose(numeric_gradient(lambda t: loglik(t).mean(), flat(fit.params)), 0, atol=1e-7)
    assert (np.abs(flat(fit.params) - [1, 2, 0, 0.4, 3, 1]) < 4 * flat(fit.se)).all()


@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_family_of_ones_own_gets_every_penalty(data, penalty):
    data["y"] = stats.gumbel_r.rvs(2 * data.a, np.exp(0.5 * data.c), random_state=seed())
    fit = bj.Model("y ~ a + b", data, bj.Family(gumbel), scale="c + d").fit(penalty)
    assert_allclose(fit.params["location"][1:], [2, 0], atol=0.3)
    assert_allclose(fit.params["scale"][1:], [1, 0], atol=0.45)


def test_a_penalty_of_ones_own(data):
    class Log(bj.Penalty):
        def value(self, t, tau):
            return tau * np.log1p(t)

        def derivative(self, t, tau):
            return tau / (1 + t)

    theta = flat(full(data).fit(Log(), tau=0.05, adaptive=False, standardize=False).params)
    score = numeric_gradient(lambda t: rows_of(data)(t).mean(), theta)
    assert_optimal(score, theta, 0.05 * np.tile([0, 1, 1, 1, 1], 3) / (1 + np.abs(theta)))


@pytest.mark.parametrize("name", PENALTIES)
@given(t=st.floats(0, 5), tau=st.floats(0.01, 2))
def test_a_penalty_is_the_integral_of_its_printed_derivative(name, t, tau):
    kinks = [k * tau for k in (1, 3, 3.7) if k * tau < t]
    area = integrate.quad(lambda s: slope(name, s, tau), 0, t, points=kinks or None)[0]
    assert_allclose(PENALTIES[name].value(np.array(t), tau), area, atol=1e-10)
    assert_allclose(PENALTIES[name].derivative(np.array(t), tau), slope(name, t, tau), atol=1e-14)


@given(stream=st.integers(0, 1000), correlation=st.floats(0, 0.9999))
@example(stream=521, correlation=0.999)
def test_the_quadratic_step_is_solved(stream, correlation):
    rng = generator(stream)
    hessian = correlation ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    start, first, slopes = rng.normal(size=8), rng.normal(size=8), rng.uniform(0, 1, 8)
    x, bound = start.copy(), np.full(8, np.inf)
    quadratic.solve(
        hessian, first.copy(), x, np.arange(9), slopes, -bound, bound, np.full(8, 1e-10)
    )
    assert_optimal(-first - hessian @ (x - start), x, slopes)


@pytest.mark.parametrize(
    ("model", "fit", "message"),
    [
        ({"skew": "a"}, {}, "skew formula has no meaning for family 'normal'"),
        ({"nu": 4}, {}, "nu has no meaning"),
        ({"gate": "a"}, {}, "gate formula has no meaning"),
        ({"family": "kernel", "scale": "a"}, {}, "scale formula has no meaning"),
        ({"family": "kernel", "components": 2}, {}, "components has no meaning"),
        ({"family": "student"}, {}, "student_t"),
        ({"family": "student_t", "nu": -1}, {}, "nu must be a positive"),
        ({"weights": [-1] * 200}, {}, "weights are negative"),
        ({}, {"penalty": "ridge"}, "'lasso'"),
        ({}, {"penalty": None, "tau": 1}, "tau has no meaning"),
        ({}, {"tau": -1}, "not negative"),
        ({}, {"tau_precision": 1}, "tau_precision has no meaning"),
        ({}, {"keep": "aa"}, "Did you mean 'a'"),
        ({"scale": "a"}, {"select": "cp"}, "constant scale"),
    ],
)
def test_what_has_no_meaning_is_refused(data, model, fit, message):
    with pytest.raises(ValueError, match=message), quiet():
        bj.Model("y ~ a", data, **model).fit(**fit)


def test_a_family_written_with_pymcs_own_density(data):
    import pymc as pm

    def logistic(y, location, scale):
        return pm.logp(pm.Logistic.dist(location, pm.math.exp(scale / 2)), y)

    params = bj.Model("y ~ 1", data, bj.Family(logistic)).fit().params
    found = params["location"].item(), np.exp(params["scale"].item() / 2)
    assert_allclose(found, stats.logistic.fit(data.y), rtol=1e-6)


def test_aggregated_rows_are_not_taken_for_a_wide_design(data):
    rows = data.assign(a=data.a > 0, y=(data.a > 0) + 1.0 * (data.g == "v") + (data.d > 2))[
        ["a", "g", "y"]
    ]
    cells = rows.value_counts().reset_index()[:7]
    whole = cells.loc[cells.index.repeat(cells["count"])]
    with quiet(bj.FitWarning):  # the responses are tied
        assert_allclose(
            bj.Model("y ~ . - count", cells, weights="count").fit().bic,
            bj.Model("y ~ a + g", whole).fit().bic,
        )


def test_residuals_of_one_size():
    fit = bj.Model("y ~ g", {"y": [1, 2, 5, 7, 3, 3.5], "g": list("aabbcc")}, scale="g").fit(None)
    assert_allclose(fit.loglik, 2 * stats.norm.logpdf([0.5, 1, 0.25], 0, [0.5, 1, 0.25]).sum())


def test_an_impossible_validation_row_is_named(data):
    with pytest.raises(ValueError, match="zero or negative in row 3"):
        bj.Model("y ~ a", data, "lognormal").fit(
            validation=data[:9].assign(y=lambda d: d.y * (d.index != 3))
        )


def test_a_descent_crosses_a_stretch_where_the_penalty_cancels_the_curvature():
    """The objective's slope is (1 - β)/10⁴ between 0 and 1, so its minimum is at 0."""
    x = np.sqrt(0.4999) * np.tile([1, -1], 200)
    joint = bj.Model("y ~ 0 + x", {"x": x, "y": x}, scale="0")._objective("raw")
    start = joint.evaluate(0.9 / joint.params(np.ones((1, 1)))["location"][0])
    found = Newton(joint).minimize(Shrinkage.over(joint, bj.MCP(2), ()).times(0.5), start, 1e-9)
    assert found.converged
    assert found.point.theta == 0
