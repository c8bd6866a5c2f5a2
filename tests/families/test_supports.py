"""What a support says of a response, and what it refuses."""

import pickle
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayesjoint as bj
from bayesjoint.families import Family
from bayesjoint.families.parameters import DISPERSION, LOCATION, SCALE
from bayesjoint.families.supports import COUNTS, POSITIVE, REAL, SUPPORTS


def geometric(y, location):
    return y * location - (y + 1) * pt.softplus(location)


def test_bad_supports_are_named():
    with pytest.raises(ValueError, match="support='whole' is unknown"):
        Family(geometric, support="whole")
    with pytest.raises(ValueError, match="takes y, location and scale"):
        Family(geometric)


@pytest.mark.parametrize(
    ("family", "y", "words"),
    [
        ("gamma", [0, 1.5, 2, 4], r"zero or negative in row 0\. .* zero='1'"),
        ("weibull", [0, 1, 0, 4], r"rows 0, 2\. .*zero='1'.*'poisson'"),
        ("lognormal", [1, -1, 2, 4], r"row 1\. .*'normal'"),
        ("poisson", [0, 1.5, 2, 4], r"needs counts.* row 1\. .*'gamma' .* with zero='1'"),
        ("beta", [0.2, 0.5, 1, 0.4], r"row 2\. Write censored"),
        ("beta", [0.2, 0.5, 7, 0.4], r"row 2\. .*'gamma'"),
        ("negative_binomial", [0, 0, 0, 0], "zero in every row"),
    ],
)
def test_a_response_outside_the_support_is_told_what_would_fit(family, y, words):
    with pytest.raises(ValueError, match=words):
        bj.Model("y ~ 1", {"y": y}, family)


HURDLE = POSITIVE.with_zero()


@pytest.mark.parametrize("support", [*SUPPORTS.values(), HURDLE])
def test_a_support_equals_its_copy(support):
    assert pickle.loads(pickle.dumps(support)) == support
    assert replace(support, needs="other") != support


def test_only_a_hurdles_zeros_are_not_from_the_family():
    y = np.array([0.0, 2.0])
    assert HURDLE.from_family(y).tolist() == [False, True]
    assert HURDLE.has_mass(y).tolist() == [True, False]
    assert COUNTS.from_family(y).all() and COUNTS.has_mass(y).all()
    assert REAL.from_family(y).all() and not REAL.has_mass(y).any()


def test_only_counts_are_rounded():
    y = np.array([-1.5, -0.2, 1.0, 1.2, 2.6])
    assert_array_equal(COUNTS.round_down(y), [-2, -1, 1, 1, 2])
    assert_array_equal(COUNTS.round_up(y), [0, 0, 1, 2, 3])
    assert not np.signbit(COUNTS.round_up(y)).any()
    assert_array_equal(COUNTS.snap(y[2:]), [1, 3])
    for method in (REAL.round_down, REAL.round_up, REAL.snap, REAL.rounded):
        assert_array_equal(method(y), y)


def test_an_interval_may_reach_towards_the_next_count():
    ends = np.array([0.0, 0.5, 1.0])
    assert COUNTS.precedes_next(ends, 0.0).tolist() == [True, True, False]
    assert HURDLE.precedes_next(ends, 0.0).tolist() == [True, False, False]


def test_zeros_get_a_finite_link():
    y = np.array([0.0, 1.0, 3.0])
    assert_allclose(np.exp(HURDLE.linked(y, np.ones(3))), [2, 1, 3])
    assert_allclose(np.exp(COUNTS.linked(y, np.ones(3))), y + 0.5)
    assert_allclose(np.exp(COUNTS.linked(y, np.array([38.0, 1, 1]))), y + 0.1)


def test_the_null_location_of_counts_is_the_fitted_intercept():
    y = np.array([0.0, 4.0, 1.0, 7.0])
    offset = np.log([1.0, 2.0, 3.0, 4.0])
    fit = bj.Model("y ~ 1 + offset(t)", {"y": y, "t": offset}, "poisson").fit(None)
    assert_allclose(COUNTS.null_location(y, np.ones(4), offset), fit.params["location"], atol=1e-6)
    assert REAL.null_location(y, np.ones(4), offset) is None


def test_the_least_dispersion_is_negligible_even_for_large_counts():
    y = np.array([3.0, 1e12])
    assert np.exp(COUNTS.adapted(DISPERSION, y).least) * y.max() < 1e-6
    assert COUNTS.adapted(DISPERSION, y[:1]) == DISPERSION
    assert COUNTS.adapted(LOCATION, y).least_score_sd > LOCATION.least_score_sd
    assert REAL.adapted(SCALE, y) == SCALE


def test_the_sizes_of_a_level_and_of_a_response():
    codes = np.array([0, 0, 1, 1, 2])
    y = np.array([1.0, 2.0, 3.0, 4.0, 5.0])
    assert REAL.level_size(codes, y, np.ones(5)) == (2, "rows")
    assert COUNTS.level_size(codes, y, np.ones(5)) == (5, "counts")
    assert REAL.extent(y) == 4
    assert COUNTS.extent(y) == 5
