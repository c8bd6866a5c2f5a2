"""Smooths of uneven, clumped and long-tailed covariates."""

import numpy as np
import pandas as pd
import pytest
from helpers import generator, quiet
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, interpolate

import bayesjoint as bj
from bayesjoint.design.knots import DistinctValues
from bayesjoint.design.splines import Splines

NOISE = 0.3


def concentration(hour):
    return 8 * (np.exp(-0.15 * hour) - np.exp(-2 * hour))


def distinct(x, period=None):
    return DistinctValues.of(x, (x.min(), x.max()), period)


#: How x is drawn, and the true curve.
DESIGNS = {
    "long tail": (lambda rng: rng.lognormal(0, 1.5, 400), np.log),
    "waves in the tail": (lambda rng: rng.exponential(2, 400), np.sin),
    "clump": (lambda rng: np.append(rng.uniform(0, 0.1, 340), rng.uniform(0, 10, 60)), np.sin),
    "outlier": (lambda rng: np.append(rng.random(399), 500), lambda x: np.sin(6 * x.clip(0, 1))),
    "schedule": (lambda rng: np.resize([0, 0.25, 0.5, 1, 2, 6, 12, 36], 400), concentration),
}


@pytest.mark.parametrize("penalty", [None, "scad"])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_smooth_follows_its_curve(design, penalty):
    draw, curve = DESIGNS[design]
    rng = generator()
    x = draw(rng)
    with quiet(bj.FitWarning):  # the long tail may ask for a larger k
        fit = bj.Model("y ~ s(x)", {"x": x, "y": rng.normal(curve(x), NOISE)}).fit(penalty)
    assert np.sqrt(np.mean((fit.predict() - curve(x)) ** 2)) < NOISE / 2


def test_with_few_values_it_is_a_natural_spline_through_its_own_fitted_values():
    hours = np.array([0, 0.5, 1, 3, 6, 24, 72])
    x = np.tile(hours, 10)
    fit = bj.Model("y ~ s(x)", {"x": x, "y": generator().normal(concentration(x), NOISE)}).fit()
    spline = interpolate.CubicSpline(hours, fit.predict({"x": hours}), bc_type="natural")
    grid = np.linspace(0, 72, 50)
    assert_allclose(fit.predict({"x": grid}), spline(grid), atol=1e-5)


@pytest.mark.parametrize("penalty", [None, "scad"])
def test_each_level_has_knots_in_its_own_range(penalty):
    rng = generator()
    u = rng.random(450)
    site = np.repeat(["narrow", "wide", "far"], 150)
    x = np.repeat([0, 0, 900], 150) + u * np.repeat([1, 1000, 10], 150)
    rows = pd.DataFrame({"x": x, "site": site, "y": rng.normal(2 * np.sin(7 * u), NOISE)})
    fit = bj.Model("y ~ s(x, by=site)", rows).fit(penalty)
    errors = pd.Series(fit.predict() - 2 * np.sin(7 * u))
    assert ((errors**2).groupby(site).mean() ** 0.5 < NOISE / 2).all()


@pytest.mark.parametrize("cyclic", [False, True])
def test_the_penalty_is_the_integral_of_the_squared_second_derivative(cyclic):
    knots = np.array([0, 0.01, 0.05, 0.3, 0.35, 1])
    splines = Splines.through(knots, cyclic)
    coefficients = generator().normal(size=len(splines.penalty))
    values = coefficients @ splines(knots)
    spline = interpolate.CubicSpline(knots, values, bc_type="periodic" if cyclic else "natural")
    expected = integrate.quad(lambda u: spline(u, 2) ** 2, 0, 1, points=knots)[0]
    assert splines.penalty @ coefficients**2 == pytest.approx(expected)


@given(
    st.lists(st.floats(-6, 6), min_size=2, max_size=60).map(lambda powers: 10 ** np.array(powers)),
    st.integers(3, 20),
)
def test_knots_rise_from_the_least_value_to_the_greatest(x, k):
    x = np.append(x, 1e7)
    values = distinct(x)
    knots = values.knots(k)
    assert len(knots) == min(k, len(values.steps))
    assert (np.diff(knots) > 0).all()
    assert_allclose(knots[[0, -1]], [x.min(), x.max()])
    assert np.isfinite(values.splines(k)(x)).all()


def test_many_values_give_the_same_knots_in_any_partitions():
    x = generator().lognormal(0, 2, 30_000)
    ends = x.min(), x.max()
    first, *others = (DistinctValues.of(some, ends, None) for some in np.array_split(x, 4))
    assert_array_equal(sum(others, first).knots(20), distinct(x[::-1]).knots(20))


def test_values_that_differ_by_rounding_are_one():
    assert len(distinct(np.array([0, 0.1 + 0.2, 0.3, 1])).knots(20)) == 3


def test_a_level_with_one_value_has_no_curve_and_is_saved_so(tmp_path):
    day = np.append(np.arange(60) % 12, [5] * 6)
    site = np.repeat(["all year", "once"], [60, 6])
    rows = {"day": day, "site": site, "y": generator().normal(np.sin(day / 2), NOISE)}
    fit = bj.Model("y ~ s(day, period=12, by=site)", rows).fit(None)
    assert fit.smooths()["shape"].tolist() == ["curved", "absent"]
    fit.save(tmp_path / "fit.nc")
    assert str(bj.load(tmp_path / "fit.nc")) == str(fit)
