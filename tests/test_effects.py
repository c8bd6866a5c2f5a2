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
