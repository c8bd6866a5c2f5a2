"""Average effects where a difference quotient fails: steps, singular points and wide ranges."""

import numpy as np
import pandas as pd
import pytest
from helpers import generator
from numpy.testing import assert_allclose

import bayesjoint as bj


@pytest.fixture(scope="module")
def rows():
    rng = generator()
    rows = pd.DataFrame({"age": rng.integers(50, 80, 400), "cyl": rng.choice([4, 6, 8], 400)})
    rows["size"] = 10 ** rng.uniform(-3, 7, 400)
    rows["dose"] = rng.choice([0, 1, 4, 9, 16.0], 400)
    rows["y"] = 0.1 * rows.age + 2 * (rows.age >= 65) + rng.normal(size=400)
    return rows


def fitted(terms, rows):
    fit = bj.Model(f"y ~ {terms}", rows).fit(None)
    return fit, fit.params["location"].to_numpy()[1:], fit.se["location"].to_numpy()[1:]


def test_a_step_has_a_contrast_beside_the_slope(rows):
    fit, estimates, errors = fitted("age + I(age >= 65)", rows)
    table = bj.effects(fit)
    assert table["contrast"][0] == "dY/dX"
    assert_allclose(table[["estimate", "se"]].T, [estimates, errors], rtol=1e-6)


def test_an_indicator_of_one_value_has_a_contrast(rows):
    fit, estimates, errors = fitted("I(cyl == 4)", rows)
    assert_allclose(bj.effects(fit)[["estimate", "se"]].T, [estimates, errors], rtol=1e-6)


def test_the_slope_of_a_log_over_ten_powers_of_ten(rows):
    fit, estimates, errors = fitted("log(size)", rows)
    known = np.array([estimates, errors]) * np.mean(1 / rows["size"])
    assert_allclose(bj.effects(fit)[["estimate", "se"]].T, known, rtol=1e-6)


def test_an_infinite_slope_gives_way_to_the_contrast_between_quartiles(rows):
    fit, estimates, _ = fitted("sqrt(dose)", rows)
    low, high = np.sqrt(rows.dose.quantile([0.25, 0.75]))
    with pytest.warns(bj.DataWarning, match="'dose' has no average slope"):
        table = bj.effects(fit)
    assert table["estimate"].item() == pytest.approx(estimates[0] * (high - low))


def test_a_factor_with_many_levels_has_each_levels_contrast():
    rng = generator(1)
    firm = np.arange(1500) % 150
    rows = pd.DataFrame({"firm": firm, "y": rng.poisson(20 * np.exp(np.sin(firm)))})
    table = bj.effects(bj.Model("y ~ C(firm)", rows, "poisson").fit(None))
    means = rows.groupby("firm").y.mean().to_numpy()
    assert_allclose(table["estimate"], means[1:] - means[0], atol=1e-3)
    assert_allclose(table["se"], np.sqrt((means[1:] + means[0]) / 10), rtol=1e-4)


def test_a_computed_response_has_the_effects_of_its_column(rows):
    computed = bj.Model("I(y - dose) ~ age", rows).fit(None)
    column = bj.Model("gap ~ age", rows.assign(gap=rows.y - rows.dose)).fit(None)
    tables = [bj.effects(fit, "age", "exceedance", y=1) for fit in (computed, column)]
    pd.testing.assert_frame_equal(*tables)


def test_a_result_without_rows_keeps_its_levels_and_names_an_unseen_step(rows, tmp_path):
    fit = bj.Model("y ~ C(cyl) + I(age >= 65)", rows).fit(None)
    fit.save(tmp_path / "fit.nc", data=False)
    some = rows[(rows.cyl > 4) & (rows.age >= 65)]
    with pytest.warns(bj.DataWarning, match="no contrast for 'age >= 65'"):
        table = bj.effects(bj.load(tmp_path / "fit.nc"), data=some)
    pd.testing.assert_frame_equal(table, bj.effects(fit, "cyl", data=some))


def test_a_log_with_a_dummy_for_zero_has_no_average_slope(rows):
    fit = fitted("I(dose == 0) + log(dose + (dose == 0))", rows)[0]
    with pytest.warns(bj.DataWarning, match="'dose' has no average slope"):
        found = bj.effects(fit)["estimate"].item()
    ends = fit.predict({"dose": rows.dose.quantile([0.25, 0.75], "lower").to_numpy()})
    assert found == pytest.approx(ends[1] - ends[0])


def test_a_remainder_has_its_slope_at_the_end_of_its_range(rows):
    fit, estimates, _ = fitted("I(hour %% 24)", rows.assign(hour=np.arange(400) % 49))
    assert bj.effects(fit)["estimate"].item() == pytest.approx(estimates[0], rel=1e-6)


def test_many_subgroups_each_have_their_own_effect():
    rng = generator(2)
    rows = pd.DataFrame({"g": np.arange(1000) % 250, "x": rng.normal(size=1000)})
    rows["y"] = rng.poisson(np.exp(1 + rows.x / 2))
    fit = bj.Model("y ~ x", rows, "poisson").fit(None)
    table = bj.effects(fit, "x", by="g", data=rows.astype({"g": "category"}))
    known = pd.Series(fit.predict() * fit.params["location"][1].item()).groupby(rows.g).mean()
    assert_allclose(table["estimate"], known[table["g"].astype(int)], rtol=1e-6)


def test_a_plot_follows_a_long_tail_and_draws_codes_as_levels(rows):
    fit = fitted("log(size) + C(cyl)", rows)[0]
    x = bj.plots.effects(fit, "size").lines[0].get_xdata()
    assert np.histogram(rows["size"], x)[0].max() < 20
    labels = bj.plots.effects(fit, "cyl").get_xticklabels()
    assert [label.get_text() for label in labels] == ["4", "6", "8"]
