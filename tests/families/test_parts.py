"""Which parts a family has, and which of them may have a formula."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesjoint as bj


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"zero": "a"}, "zero has no meaning for family 'normal'"),
        ({"family": "gamma", "zero": "1", "components": 2}, "zero is not available for a mixture"),
        ({"family": "gamma", "nu": "a"}, "nu has no meaning"),
        ({"family": "poisson", "scale": "a"}, "scale formula has no meaning for family 'poisson'"),
        ({"formula": "y + other ~ a", "family": "student_t", "nu": "a"}, "several responses"),
    ],
)
def test_parts_without_a_meaning_are_refused(data, arguments, words):
    with pytest.raises(ValueError, match=words):
        bj.Model(data=data, **{"formula": "y ~ a"} | arguments)


def test_a_constant_nu_stays_a_scalar(data):
    fits = [
        bj.Model("y ~ a + b", data, "student_t", nu=nu).fit(None) for nu in (None, "1", "0 + g")
    ]
    assert fits[0].params.equals(fits[1].params) and not fits[1].params["nu"].dims
    assert fits[2].params["nu"].dims == ("nu_term",)
    assert_allclose(np.unique(fits[2].predict(kind="nu")), np.sort(fits[2].params["nu"]))
