"""Effects, probabilities, scores and checks, against closed forms and simulation."""

import csv
import io
import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import KINDS, SAVED, generator, quiet, seed
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import bayesjoint as bj
from bayesjoint.cli import main, output
from bayesjoint.inference.comparison import _stacking

N = 1500


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def rows():
    rng = generator()
    frame = pd.DataFrame({"x": rng.normal(size=N), "g": rng.choice(list("uvw"), N)})
    frame["y"] = 1 + frame.x / 2 + (frame.g == "v") + np.exp(frame.x / 3) * rng.normal(size=N) / 2
    frame["cost"] = rng.gamma(2, np.exp(frame.x / 3)) * (rng.random(N) < special.expit(1 + frame.x))
    frame["count"] = rng.poisson(rng.gamma(2, np.exp(frame.x / 3)))
    return frame.assign(size=np.exp(frame.y), other=frame.y + rng.standard_t(5, N))


@pytest.fixture(scope="module")
def fit(rows):
    return bj.Model("y ~ x + g", rows, scale="x").fit(None)


def slopes(result):
    return result.params["location"].values[1], result.params["scale"].values[1]


def test_effects_on_a_normal_have_closed_forms(fit):
    (beta, gamma), mean, sd = slopes(fit), fit.predict(), fit.predict(kind="sd")
    table, known = bj.effects(fit), fit.summary().loc["location"][1:]
    assert table["contrast"].tolist() == ["dY/dX", "v - u", "w - u"]
    assert_allclose(table[["estimate", "se"]], known[["estimate", "se"]], rtol=1e-4)
    assert_allclose(table["upper"] - table["estimate"], 1.959964 * known["se"], rtol=1e-4)
    on_sd, z = gamma / 2 * sd.mean(), (mean - 2) / sd
    for arguments, value in (
        ({"kind": "sd"}, on_sd),
        ({"kind": "quantile", "q": 0.9}, beta + special.ndtri(0.9) * on_sd),
        ({"kind": "exceedance", "y": 2}, np.mean(stats.norm.pdf(z) * (beta / sd - z * gamma / 2))),
    ):
        assert bj.effects(fit, "x", **arguments)["estimate"][0] == pytest.approx(value, rel=1e-5)
    assert fit.sd_ratios()["estimate"]["x"] == pytest.approx(np.exp(gamma / 2))


def test_an_effect_on_the_original_scale_counts_both_parts_within_groups(rows):
    fit = bj.Model("log(size) ~ x + g", rows.assign(w=1 + (rows.x > 0)), scale="x", weights="w")
    (beta, gamma), w = slopes(fit := fit.fit(None)), 1 + (rows.x > 0)
    variance = fit.predict(kind="sd") ** 2
    each = np.exp(fit.predict() + variance / 2) * (beta + gamma * variance / 2)
    known = (w * each).groupby(rows.g).sum() / w.groupby(rows.g).sum()
    table = bj.effects(fit, "x", by="g", original=True)
    assert table["g"].tolist() == list("uvw")
    assert_allclose(table["estimate"], known, rtol=1e-4)
    with pytest.warns(bj.BayesjointWarning, match="original=True"):
        bj.effects(fit, "x", "exceedance", y=np.log(rows["size"].max()) + 0.1)


def test_the_error_of_a_curved_effect_is_the_delta_methods(rows):
    fit = bj.Model("log(size) ~ x", rows, scale="x").fit(None)

    def effect(a, b, c, d):
        variance = np.exp(c + d * rows.x)
        return np.mean(np.exp(a + b * rows.x + variance / 2) * (b + d * variance / 2))

    theta = fit.summary()["estimate"].to_numpy()
    slope = np.array([effect(*theta + h) - effect(*theta - h) for h in 1e-5 * np.eye(4)]) / 2e-5
    known = np.sqrt(slope @ np.asarray(fit.cov) @ slope)
    assert bj.effects(fit, original=True)["se"][0] == pytest.approx(known, rel=1e-3)


def test_an_effect_on_a_hurdle_counts_the_zeros(rows):
    fit = bj.Model("cost ~ x", rows, "gamma", zero="x").fit(None)
    zero = special.expit(fit.predict(kind="zero"))
    known = fit.predict() * (fit.params["location"].values[1] - zero * fit.params["zero"].values[1])
    assert bj.effects(fit)["estimate"][0] == pytest.approx(known.mean(), rel=1e-5)
    assert_allclose(fit.predict(kind="cdf", y=0), zero)


def test_the_mean_slope_of_balanced_groups_has_the_error_of_least_squares():
    rng, x, g = generator(), np.tile(np.arange(10) - 4.5, 30), np.arange(300) // 10
    y = rng.normal(size=30)[g] + rng.normal(1, 1, 30)[g] * x + rng.normal(size=300)
    fit = bj.Model("y ~ x + (1 + x | g)", {"x": x, "y": y, "g": g}).fit(None)
    known = [x @ y / (x @ x), fit.predict(kind="sd")[0] / np.sqrt(x @ x)]
    assert_allclose(bj.effects(fit).loc[0, ["estimate", "se"]].astype(float), known, rtol=1e-3)
    with pytest.raises(ValueError, match="group_effects"):
        bj.effects(fit, "g")


def test_a_posteriors_effect_is_that_of_its_draws():
    post = bj.load(SAVED / "joint-posterior.nc")
    draws = post.idata["posterior"]["location"].sel(location_term="a").values
    found = bj.effects(post, "a", "location").loc[0, ["estimate", "se", "lower", "upper"]]
    known = [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])]
    assert_allclose(found.astype(float), known, rtol=1e-5)


@pytest.mark.parametrize("engine", ["fit", "posterior"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_result_is_read(kind, engine):
    result = bj.load(SAVED / f"{kind}-{engine}.nc")
    some = result.spec.table.take(np.arange(4))
    quantiles, y = result.predict(some, "quantile", 0.8), result.spec.observed(some)
    first = (0, 0) if kind == "multivariate" else 0
    assert result.predict(some, "cdf", y=quantiles[first])[first] == pytest.approx(0.8, abs=2e-3)
    table = bj.effects(result, "a", "quantile", 0.5, data=some)
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
    draws = result.simulate(some, 40_000, seed())
    each = np.abs(draws - y) - np.abs(draws - np.roll(draws, 1, axis=0)) / 2
    # The CRPS is E|X - y| - E|X - X'|/2. A posterior is scored on thinned draws.
    slack = 5 * each.std(axis=0) / 200 + 0.05 * draws.std(axis=0) * (engine == "posterior")
    assert (np.abs(result.crps(some) - each.mean(axis=0)) < slack).all()
    bj.plots.effects(result, "a", by="b")


def test_probabilities_take_one_threshold_several_or_each_rows_own(fit, rows):
    known = stats.norm(fit.predict(), fit.predict(kind="sd"))
    assert_allclose(fit.predict(kind="cdf", y=rows.y), known.cdf(rows.y))
    assert_allclose(fit.predict(kind="exceedance", y=[1, 9]).T, known.sf([[1], [9]]), atol=1e-290)
    estimate, lower, upper = fit.predict(kind="cdf", y=1, interval=0.9)
    assert ((lower >= 0) & (lower <= upper) & (upper <= 1)).all()
    assert_allclose(estimate.clip(lower, upper), estimate, atol=1e-15)


def test_the_crps_of_a_normal_and_a_lognormal(fit, rows):
    mean, sd = fit.predict(), fit.predict(kind="sd")
    z = (rows.y.to_numpy() - mean) / sd
    known = sd * (z * (2 * special.ndtr(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert_allclose(fit.crps(), known, rtol=1e-5)
    logged = bj.Model("log(size) ~ x + g", rows, scale="x").fit(None)
    tails = special.ndtr(z - sd) + special.ndtr(sd / 2**0.5) - 1
    known = rows["size"] * (2 * special.ndtr(z) - 1) - 2 * np.exp(mean + sd**2 / 2) * tails
    assert_allclose(logged.crps(original=True), known, rtol=1e-4)


def test_the_crps_of_counts_and_of_a_hurdle(rows):
    some, k = rows[:5], np.arange(200)
    counts = bj.Model("count ~ x", rows, "negative_binomial").fit(None)
    steps = counts.predict(some, "cdf", y=k.tolist()) - (some[["count"]].to_numpy() <= k)
    assert_allclose(counts.crps(some), (steps**2).sum(axis=1), rtol=1e-6)
    costs = bj.Model("cost ~ x", rows, "gamma", zero="x").fit(None)
    for y in (0.0, 3.0):
        one = {"x": [0.3], "cost": [y]}
        below, above = np.linspace(0, y, 201), np.linspace(y, 60, 1001)
        known = integrate.simpson(costs.predict(one, "cdf", y=[*below])[0] ** 2, x=below)
        known += integrate.simpson(costs.predict(one, "exceedance", y=[*above])[0] ** 2, x=above)
        assert costs.crps(one)[0] == pytest.approx(known, rel=1e-3)


def test_compare_by_crps_is_the_mean_over_refits(rows):
    some, formulas = rows[:25], {"flat": "y ~ 1", "line": "y ~ x"}
    table = bj.compare({k: bj.Model(f, some).fit(None) for k, f in formulas.items()}, score="crps")
    for name, formula in formulas.items():
        with quiet(bj.DataWarning):
            each = [
                bj.Model(formula, some.drop(k)).fit(None).crps(some[k : k + 1]) for k in range(25)
            ]
        assert table["crps"][name] == pytest.approx(np.mean(each), rel=1e-5)
    assert table["crps"].is_monotonic_increasing and table["weight"].sum() == pytest.approx(1)
    points = bj.plots.compare(table).containers[0].lines[0]
    assert_allclose(points.get_xdata().astype(float), table["crps_diff"])


@given(st.integers(1, 6), st.integers(0, 999))
def test_stacking_meets_its_optimality_conditions(models, stream):
    rng = generator(stream)
    logs, w = rng.normal(size=(models, 50)) + rng.normal(size=(models, 1)), rng.random(50)
    shares = _stacking(logs, w)
    gradient = np.exp(logs) @ (w / (shares @ np.exp(logs))) / w.sum()
    assert gradient.max() < 1 + 1e-4
    assert_allclose(gradient[shares > 1e-3], 1, atol=1e-4)


@pytest.mark.parametrize("family", ["normal", "student_t", "skew_normal", "skew_t"])
def test_one_response_given_another_follows_the_joint_density(rows, family):
    nu = {"nu": 6} if family.endswith("t") else {}
    with quiet():
        fit = bj.Model("y + other ~ x", rows[:400], family, **nu).fit(None)
        grid = np.linspace(-40, 40, 8001)
        density = np.exp(fit.logpdf({"x": 0 * grid, "y": 0 * grid + 2, "other": grid}))
    density, one = density / np.trapezoid(density, grid), {"x": [0.0], "y": [2.0]}
    assert fit.predict(one, given="y").item() == pytest.approx(grid @ density / 100, abs=1e-4)
    below = np.trapezoid(density[:4101], grid[:4101])
    assert fit.predict(one, "cdf", y=1, given="y").item() == pytest.approx(below, abs=1e-4)
    draws = fit.simulate({"x": [0.0]}, 200_000, seed())[:, 0]
    assert fit.correlations()["estimate"].item() == pytest.approx(
        np.corrcoef(draws.T)[0, 1], abs=0.02
    )


def test_the_checks_see_a_missing_scale(fit, rows):
    flat = bj.Model("y ~ x + g", rows).fit(None)
    table = bj.coverage(flat, [0.1], by="x")
    under = rows.y < flat.predict(kind="quantile", q=0.1)
    assert_allclose(table["observed"], under.groupby(pd.qcut(rows.x, 4), observed=True).mean())
    assert table["observed"][0] < table["lower"][0] and table["observed"][3] > table["upper"][3]
    low, high = (line.get_ydata() for line in bj.plots.residuals(flat, "x").lines[1::4])
    assert (high - low)[-1] > 1.5 * (high - low)[0]
    assert len(bj.plots.worm(fit, by="g").axes) == 3
    assert "x" in [ax.get_xlabel() for ax in bj.plots.overview(flat).get_axes()]


def test_a_rootogram_hangs_the_counts_from_the_fit(rows):
    fit = bj.Model("count ~ x", rows, "poisson").fit(None)
    k, roots = (ax := bj.plots.rootogram(fit)).lines[0].get_data()
    assert_allclose(roots**2, stats.poisson.pmf(k[:, None], fit.predict()).sum(axis=1), atol=1e-8)
    seen = [(rows["count"] == own).sum() for own in k]
    assert_allclose([bar.get_height() ** 2 for bar in ax.patches], seen, atol=1e-8)


def test_curves_by_a_factor_are_the_predictions(fit):
    for level, line in zip("uvw", bj.plots.effects(fit, "x", by="g").lines, strict=True):
        x, y = line.get_data()
        assert_allclose(y, fit.predict({"x": x, "g": [level] * len(x)}))
    assert [ax.get_ylabel() for ax in bj.plots.effects(fit, "g", parts=True).axes] == [
        f"linear predictor of the {part}" for part in ("location", "scale")
    ]
    chart = bj.plots.quantiles(fit, "x", [0.03, 0.97], by="g", interval=0.9)
    assert [[t.get_text() for t in ax.texts] for ax in chart.axes] == [["3%", "97%"]] * 3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: bj.effects(fit, "y"), "x"),
        (lambda fit: bj.effects(fit, kind="quantile"), "needs q"),
        (lambda fit: bj.effects(fit, by="cost"), "Pass the data"),
        (lambda fit: fit.predict(kind="cdf"), "need y"),
        (lambda fit: fit.predict(given="y"), "given"),
        (lambda fit: bj.coverage(fit, [50]), "between 0 and 1"),
        (lambda fit: bj.plots.rootogram(fit), "counts"),
        (lambda fit: bj.compare({"a": fit}, score="mse"), "crps"),
    ],
)
def test_bad_requests_are_named(fit, call, words):
    with pytest.raises(ValueError, match=words):
        call(fit)


def test_the_command_line(fit, rows, tmp_path, capsys):
    def run(*words):
        assert main([*map(str, words)]) == 0
        return capsys.readouterr().out

    fit.save(saved := tmp_path / "fit.nc")
    some = rows[:3].assign(name=["=1+1", "007", 'a,"b"'])
    some.to_csv(path := tmp_path / "rows.csv", index=False)
    assert run("show", saved).strip() == fit.text(notes=False).strip()
    table = pd.DataFrame(json.loads(run("effects", saved, "--kind", "sd", "--json")))
    assert_allclose(table["estimate"], bj.effects(fit, kind="sd")["estimate"])
    text = run("predict", saved, path, "--interval", 0.9, "--z-scores", "--id", "name")
    table = pd.read_csv(io.StringIO(text))
    assert table["name"].tolist() == ["'=1+1", "007", 'a,"b"']
    assert_allclose(table["mean_lower"], fit.predict(some, interval=0.9).lower)
    assert_allclose(table["z"], fit.residuals(some))


@given(st.text('=+-@;,"\n a1', min_size=1, max_size=6))
def test_no_label_starts_a_formula(text):
    ((cell, _),) = csv.reader(io.StringIO(output.cell(text) + ",0"))
    assert not cell.startswith(("=", "+", "-", "@")) or cell[1:].isdigit()
