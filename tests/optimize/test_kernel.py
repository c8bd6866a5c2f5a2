import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from helpers import assert_optimal, generator, numeric_gradient, seed, slope
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesjoint as bj
from bayesjoint.compile.kernel_sums import gaussian_sums, on_grid
from bayesjoint.data import scaling
from bayesjoint.families.kernel import plug_in_bandwidth


def kde(at, residuals, h):
    return special.logsumexp(stats.norm.logpdf(at[:, None], residuals, h), axis=1) - np.log(
        len(residuals)
    )


def loglik(data, beta, h):
    residuals = data.y.values - data[list("abcd")].values @ beta
    return kde(residuals, residuals, h).sum()


@given(stream=st.integers(0, 999), spread=st.floats(0.01, 1000), order=st.integers(0, 2))
def test_fast_sums_agree_with_the_exact_ones(stream, spread, order):
    rng = generator(stream)
    points, w = np.append(spread * rng.standard_cauchy(200), 1e12), rng.uniform(0.5, 2, 201)
    gaps = points[:, None] - points
    bell = np.exp(-(gaps**2) / 2)
    exact = [bell, -gaps * bell, (gaps**2 - 1) * bell][order] @ w
    assert (
        np.abs(gaussian_sums(points, w, order) - exact)
        < (1e-9 if order == 0 else 1e-7) * (bell @ w)
    ).all()


def test_long_sums_are_split_over_threads():
    rng = generator()
    points, w = rng.standard_t(3, 10_000), rng.uniform(0.5, 2, (2, 10_000))
    exact = w @ np.exp(-((points[:, None] - points[::500]) ** 2) / 2)
    assert_allclose(gaussian_sums(points, w, 0)[:, ::500], exact, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "formula"), [("coleman", "Y ~ ."), ("airmay", "Y ~ ."), ("ais", "BMI ~ LBM + Bfat")]
)
def test_bandwidth_agrees_with_dpik(reference, r_data, name, formula):
    fit = bj.Model(formula, r_data(name).dropna(), bj.Kernel(adjust=1, start="mean")).fit(None)
    assert_allclose(fit.bandwidth, reference["dpik"][name]["bandwidth_fine_grid"], rtol=1e-5)


def test_weights_in_the_bandwidth_are_repeats():
    rng = generator()
    values, w = rng.normal(size=50), rng.integers(1, 4, 50)
    assert_allclose(plug_in_bandwidth(values, w.astype(float)), plug_in_bandwidth(values.repeat(w)))


def test_coleman(r_data):
    fit = bj.Model("Y ~ .", r_data("coleman"), bj.Kernel(0.6674168, start="mean")).fit(None)
    assert_allclose(fit.params["location"][1:], [-1.688, 0.085, 0.666, 1.182, -4.076], atol=1e-3)
    assert_allclose(fit.loglik, -28.44, atol=0.005)


@pytest.mark.parametrize("solver", ["newton", "lqa"])
@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp", "hard"])
def test_fits_are_optimal(data, penalty, solver):
    fit = bj.Model("y ~ a + b + c + d", data, "kernel").fit(
        penalty, standardize=False, solver=solver, select="gic"
    )
    beta, initial = fit.params["location"].values[1:], fit.initial["location"].values[1:]
    score = numeric_gradient(lambda b: loglik(data, b, fit.bandwidth) / 200, beta)
    assert_optimal(score, beta, slope(penalty, np.abs(beta), fit.tau / np.abs(initial)))
    assert_allclose(fit.loglik, loglik(data, beta, fit.bandwidth))
    assert beta[:2].all()
    assert beta[3] == 0


def test_gic_is_that_of_chen_ma_and_zhou(data):
    fit = bj.Model("y ~ a + b + c + d", data, "kernel").fit(select="gic", ridge=0)
    beta = fit.path_params["location"].values
    variance = (data.y.values - beta[:, 1:] @ data[list("abcd")].values.T).var(axis=1)
    price = np.log(np.log(200)) * np.log(200) * np.count_nonzero(beta, axis=1)
    assert_allclose(fit.path["criterion"], 200 * np.log(variance) + price)


@given(rows=st.lists(st.tuples(st.integers(-9, 9), st.integers(1, 3)), min_size=1, max_size=6))
@example(rows=[(1, 1), (2, 1), (10, 2)])
def test_both_weighted_medians_are_that_of_repeated_rows(rows):
    values, w = np.array(rows, float).T
    in_graph = scaling.graph_quantile(pt.constant(values), w / 7, 0.5).eval(mode="FAST_COMPILE")
    assert (
        in_graph == scaling.quantile(values, w / 7, 0.5) == np.median(values.repeat(w.astype(int)))
    )


@pytest.mark.parametrize(("intercept", "centre"), [("mean", np.mean), ("median", np.median)])
def test_the_intercept_centres_the_residuals(data, intercept, centre):
    fit = bj.Model("y ~ a + b", data, bj.Kernel(intercept=intercept, adjust=2)).fit()
    assert_allclose(centre(data.y - fit.predict(kind="location")), 0, atol=1e-10)
    assert_allclose(fit.predict().mean(), data.y.mean())


@pytest.mark.parametrize("n", [300, 1500])
def test_predictions_use_the_error_density_under_cauchy_errors(n):
    rng = generator()
    frame = pd.DataFrame(rng.normal(size=(n, 6))).add_prefix("x")
    frame["y"] = 3 * frame.x0 + 2 * frame.x1 + rng.standard_cauchy(n)
    fit = bj.Model("y ~ .", frame, "kernel").fit()
    assert_allclose(fit.params["location"][1:], [3, 2, 0, 0, 0, 0], atol=0.3)
    residuals = frame.y.values - fit.predict(kind="location")
    middle = np.abs(residuals - np.median(residuals)) < 1
    fixed = kde(residuals, residuals, fit.bandwidth)
    assert_allclose(fit.logpdf()[middle], fixed[middle], atol=0.02)
    q = fit.predict(frame[:1], "quantile", 0.75) - fit.predict(frame[:1], "location")
    assert_allclose(stats.norm.cdf(q, residuals, fit.bandwidth).mean(), 0.75, atol=0.005)
    assert np.isfinite(fit.logpdf(frame[:1].assign(y=1e9))).all()
    assert (
        stats.ks_2samp(
            fit.simulate(seed=seed())[0] - fit.predict(kind="location"), residuals
        ).pvalue
        > 0.01
    )


def test_a_shift_in_y_does_not_matter_without_an_intercept(data):
    fits = [
        bj.Model("y ~ 0 + a + b", data.assign(y=data.y + shift), "kernel").fit()
        for shift in (0, 500)
    ]
    assert_allclose(fits[0].params["location"], fits[1].params["location"], rtol=1e-6)


def test_a_residual_too_large_for_the_grid_is_refused():
    with pytest.raises(ValueError, match="outlier"):
        on_grid(np.array([0.0, 1e16]), np.ones(2))
