"""The residuals, checks and curves of models with group effects."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import generator, quiet, seed, short_sample
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayesjoint as bj
from bayesjoint.results.residuals import draw_group_effects, fitted_rows

LEVELS = 400


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def effects():
    return generator(1).normal(size=LEVELS)


def rows_of(effects, stream, each=2):
    rng = generator(stream)
    g = np.repeat(np.arange(len(effects)), each)
    x = rng.normal(size=len(g))
    y = x + 1.5 * effects[g] + rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x, "y": y, "count": rng.poisson(np.exp(effects[g]))})


@pytest.fixture(scope="module")
def rows(effects):
    return rows_of(effects, 2)


@pytest.fixture(scope="module")
def fit(rows):
    return bj.Model("y ~ x + (1 | g)", rows).fit(None)


@pytest.fixture(scope="module")
def counts(rows):
    with quiet(bj.FitWarning):  # of few counts in each level
        return bj.Model("count ~ x + (1 | g)", rows, "poisson").fit(None)


def estimates(fit):
    """Return the fixed coefficients, and the sd of the effects."""
    return fit.params["location"].to_numpy(), fit.params["location_sd"].item()


def drawn_effects(fit, times):
    theta, rng = fit.objective_terms["theta"], generator(3)
    draws = [draw_group_effects(fit.objective, theta, rng) for _ in range(times)]
    return np.vstack([draw["location_effect"] for draw in draws])


def test_normal_effects_are_drawn_from_their_closed_form():
    """With correlated slopes, a column far from zero, and case weights."""
    rng = generator(4)
    g = np.repeat(np.arange(150), 5)
    x = 20 + rng.normal(size=750)
    w = rng.integers(1, 3, 750)
    y = rng.normal(size=150)[g] + rng.normal(size=150)[g] * (x - 20) + rng.normal(size=750)
    fit = bj.Model("y ~ x + (1 + x | g)", {"g": g, "x": x, "y": y}, weights=w).fit(None)
    sds, correlation = fit.params["location_sd"].to_numpy(), fit.params["location_cor"].item()
    prior = np.outer(sds, sds) * np.array([[1, correlation], [correlation, 1]])
    z = np.column_stack([np.ones(750), x]).reshape(150, 5, 2)
    weighted = z * w.reshape(150, 5, 1) / np.exp(fit.params["scale"].item())
    precision = np.linalg.inv(prior) + weighted.mT @ z
    errors = y.reshape(150, 5) - z @ fit.params["location"].to_numpy()
    mean = np.linalg.solve(precision, weighted.mT @ errors[..., None])[..., 0]
    misses = drawn_effects(fit, 20).reshape(20, 150, 2) - mean
    squares = np.einsum("dli,lij,dlj->dl", misses, precision, misses)
    assert stats.kstest(squares.ravel(), "chi2", [2]).pvalue > 1e-4


def test_effects_on_few_counts_are_drawn_exactly_and_not_from_a_normal(counts, rows):
    (intercept, slope), sd = estimates(counts)
    grid = np.linspace(-7 * sd, 7 * sd, 1401)
    rates = np.exp(intercept + slope * rows.x.to_numpy()[:, None] + grid)
    logs = stats.poisson.logpmf(rows["count"].to_numpy()[:, None], rates)
    density = np.exp(logs.reshape(LEVELS, 2, -1).sum(axis=1)) * stats.norm.pdf(grid, scale=sd)
    cdfs = (density.cumsum(axis=1) - density / 2) / density.sum(axis=1, keepdims=True)
    draws = drawn_effects(counts, 25).T
    uniform = [np.interp(own, grid, cdf) for own, cdf in zip(draws, cdfs, strict=True)]
    assert stats.kstest(np.ravel(uniform), "uniform").pvalue > 1e-4


def test_the_fitted_rows_of_a_true_model_have_independent_normal_residuals(fit, counts, rows):
    post = short_sample(bj.Model("y ~ x + (1 | g)", rows))
    for result in (fit, counts, post):
        z = result.residuals(seed=seed())
        assert abs(z.std() - 1) < 0.1  # about the estimated effects it is 0.77
        assert abs(np.corrcoef(z[::2], z[1::2])[0, 1]) < 0.2  # and this is -0.7
        points = bj.plots.residuals(result, seed=seed()).collections[0].get_offsets()
        assert abs(stats.spearmanr(points[:, 0], points[:, 1]).statistic) < 0.14


def test_the_checks_still_reject_a_wrong_model(effects):
    rows, rng = rows_of(effects[:100], 5, each=8), generator(6)
    rows["count"] = rng.poisson(5 * np.exp(effects[rows.g]) * rng.exponential(size=800))
    counts = bj.Model("count ~ x + (1 | g)", rows, "poisson").fit(None)
    assert bj.coverage(counts, [0.1, 0.9])["outside"].all()
    rows["y"] += np.where(rows.x > 0, 3 * rng.normal(size=800), 0)
    fit = bj.Model("y ~ x + (1 | g)", rows).fit(None)
    assert bj.coverage(fit, [0.1, 0.9], by="x", bands=2)["outside"].sum() >= 3


def test_fitted_rows_are_known_by_their_values(fit, rows, effects, tmp_path):
    z, order = fit.residuals(), generator(7).permutation(len(rows))
    assert_allclose(fit.residuals(rows.iloc[order].reset_index(drop=True)), z[order])
    rows[:50].to_csv(tmp_path / "some.csv")
    assert_allclose(fit.residuals(pd.read_csv(tmp_path / "some.csv")), z[:50])
    both = pd.concat([rows_of(effects, 8), rows[:50]], ignore_index=True)
    assert_allclose(fit.residuals(both)[-50:], z[:50])
    fit.save(tmp_path / "fit.nc")
    assert_allclose(bj.load(tmp_path / "fit.nc").residuals(), z)
    fit.save(tmp_path / "bare.nc", data=False)
    with pytest.warns(bj.DataWarning, match="takes these rows for new ones"):
        bj.load(tmp_path / "bare.nc").residuals(rows)


def test_new_counts_that_tie_with_fitted_ones_are_new(counts, rows):
    again = rows.assign(count=generator(9).poisson(1, len(rows)))
    assert (again["count"] == rows["count"]).any()
    assert not fitted_rows(counts.spec, counts.spec.rows(again, True)[0]).any()


def test_new_rows_of_fitted_levels_allow_for_the_error_of_the_effects(fit, effects):
    new, sd = rows_of(effects, 10), estimates(fit)[1]
    variance = np.exp(fit.params["scale"].item())
    expected = (new.y - fit.predict(new)) / np.sqrt(variance + 1 / (sd**-2 + 2 / variance))
    near = expected.abs() < 2
    assert_allclose(fit.residuals(new)[near], expected[near], atol=0.06)


def test_the_range_is_wider_for_new_rows_that_share_effects(fit):
    """The share of 20 levels of 40 rows varies about 4.5 times as much as that of 800 rows."""
    tables = []
    for stream in range(30):
        new = rows_of(generator(100 + stream).normal(size=20), 200 + stream, each=40)
        new = new.assign(g=new.g + LEVELS, x=new.x.clip(-2, 2), y=new.y - new.x + new.x.clip(-2, 2))
        tables.append(bj.coverage(fit, [0.5], data=new))
    assert pd.concat(tables)["outside"].sum() <= 5  # a binomial range misses two in three
    assert bj.coverage(fit, [0.5], data=new.assign(y=new.y + 4))["outside"].all()


def test_a_rootogram_is_of_the_drawn_effects(counts, rows):
    """About the modes, which are shrunk, too few zeros are expected."""
    zeros = np.mean(
        [bj.plots.rootogram(counts, seed=k).lines[0].get_ydata()[0] ** 2 for k in range(8)]
    )
    at_modes = np.exp(-counts.predict()).sum()
    (intercept, slope), sd = estimates(counts)
    grid = np.linspace(-7 * sd, 7 * sd, 281)
    rates = np.exp(intercept + slope * rows.x.to_numpy()[:, None] + grid).reshape(LEVELS, 2, -1)
    likelihood = stats.poisson.pmf(rows["count"].to_numpy().reshape(LEVELS, 2, 1), rates)
    density = likelihood.prod(axis=1) * stats.norm.pdf(grid, scale=sd)
    exact = ((np.exp(-rates).sum(axis=1) * density).sum(axis=1) / density.sum(axis=1)).sum()
    assert abs(zeros - exact) < 8 < exact - at_modes


def test_curves_are_the_populations(fit, counts):
    (intercept, slope), sd = estimates(fit)
    ax = bj.plots.effects(fit, "x")
    x, mean = ax.lines[0].get_data()
    assert_allclose(mean, intercept + slope * x)
    assert "population" in ax.get_title() and "median or mode" not in ax.get_title()
    total_sd = np.sqrt(sd**2 + np.exp(fit.params["scale"].item()))
    x, centile = bj.plots.quantiles(fit, "x", 0.9).lines[0].get_data()
    assert_allclose(centile, stats.norm.ppf(0.9, intercept + slope * x, total_sd))
    (intercept, slope), sd = estimates(counts)
    x, mean = bj.plots.effects(counts, "x").lines[0].get_data()
    assert_allclose(mean, np.exp(intercept + slope * x + sd**2 / 2), rtol=1e-4)


def test_a_named_level_has_its_own_curve_with_its_own_school_and_sex():
    rng = generator(11)
    pupil = np.repeat(np.arange(24), 6)
    rows = pd.DataFrame({"pupil": pupil, "school": pupil // 4, "x": rng.normal(size=144)})
    rows["sex"] = np.where(pupil % 2, "f", "m")
    rows["y"] = 3 * (pupil // 4) + 2 * rng.normal(size=24)[pupil] + rng.normal(size=144)
    with quiet(bj.FitWarning):
        fit = bj.Model("y ~ x + sex + (1 | school/pupil)", rows).fit(None)
    ax = bj.plots.effects(fit, "x", by="pupil", interval=None)
    assert "population" not in ax.get_title()
    assert len({line.get_color() for line in ax.lines}) == 24
    for line in ax.lines:
        own = rows[rows.pupil == int(line.get_label().split(" = ")[1])]
        assert_allclose(np.interp(own.x, *line.get_data()), fit.predict(own))
    assert "school:pupil" in bj.plots.effects(fit, "x", by="school").get_title()


def test_a_grouping_that_is_a_covariate_too_shows_its_trend(rows):
    fit = bj.Model("y ~ g + (1 | g)", rows).fit(None)
    intercept, slope = estimates(fit)[0]
    x, mean = bj.plots.effects(fit, "g", interval=None).lines[0].get_data()
    assert_allclose(mean, intercept + slope * x)


def test_a_table_of_frequencies_is_checked_as_its_rows():
    values, frequencies = np.unique(generator(12).poisson(2, 3000), return_counts=True)
    fit = bj.Model("y ~ 1", {"y": values}, "poisson", weights=frequencies).fit(None)
    table = bj.coverage(fit, seed=seed())
    assert_array_equal(table["rows"], 3000)
    assert_allclose(table["observed"], table["nominal"], atol=0.035)
    assert len(bj.plots.worm(fit).collections[-1].get_offsets()) == 3000
