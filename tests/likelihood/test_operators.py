"""Every kind of design operator gives the products of its dense matrix."""

import numpy as np
import pytest
from helpers import generator
from numpy.testing import assert_allclose

from bayesjoint.design.indexed import Indexed
from bayesjoint.design.operator import Dense, Piece, Sparse, Stacked

ROWS = 30
KINDS = ("dense", "indexed", "sparse", "stacked")


def design_and_matrix(kind):
    rng = generator()
    x, by_level, values = (rng.normal(size=shape) for shape in [(2, ROWS), (3, 4), (2, ROWS)])
    codes = rng.integers(4, size=ROWS)
    indicators = np.eye(4)[:, codes]
    sparse = Sparse(8, np.array([codes, 4 + codes]), values)
    of_sparse = np.vstack([indicators * values[0], indicators * values[1]])
    looked_up = np.array([False, True, True, True, False])
    pieces = [Piece(np.array([0, 9]), Dense(x)), Piece(slice(1, 9), sparse)]
    return {
        "dense": (Dense(x), x),
        "indexed": (
            Indexed(looked_up, x, by_level, codes),
            np.vstack([x[0], by_level @ indicators, x[1]]),
        ),
        "sparse": (sparse, of_sparse),
        "stacked": (Stacked(10, pieces), np.vstack([x[0], of_sparse, x[1]])),
    }[kind]


@pytest.mark.parametrize("kind", KINDS)
def test_products_are_those_of_the_matrix(kind):
    design, matrix = design_and_matrix(kind)
    rng = generator(1)
    assert_allclose(design.to_array(), matrix)
    for leading in [(), (3,), (3, 2)]:
        coefficients = rng.normal(size=(*leading, len(design)))
        by_row = rng.normal(size=(*leading, ROWS))
        assert_allclose(design.matvec(coefficients), coefficients @ matrix)
        assert_allclose(design.rmatvec(by_row), by_row @ matrix.T)
    for rows in (slice(5, 20), np.array([7, 3, 3])):
        assert_allclose(design.take(rows).to_array(), matrix[:, rows])
    assert_allclose(design.select(np.array([1])).to_array(), matrix[[1]])

    theta = rng.normal(size=len(design))
    assert_allclose(design.graph(design.graph_data("part"), "part", theta), theta @ matrix)


@pytest.mark.parametrize("other_kind", KINDS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_sandwich_is_that_of_the_matrices(kind, other_kind):
    design, matrix = design_and_matrix(kind)
    other, other_matrix = (design, matrix) if kind == other_kind else design_and_matrix(other_kind)
    signed = generator(1).normal(size=ROWS)
    for w in (signed, np.abs(signed)):
        assert_allclose(design.sandwich(w, other), matrix * w @ other_matrix.T, atol=1e-12)
