"""A design matrix as the few products that a fit needs of it, as in glum's tabmat.

Throughout the package a design X is held as (columns, rows), so that each column is contiguous.
Coefficients and values by row both lie along the *last* axis, after any axes of draws.

`Dense` holds every number. `Sparse` holds a few numbers for each row, as for group effects.
`Stacked` sets such blocks side by side. `design.indexed.Indexed` is a fourth kind, for a
standardised factor with many levels.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from bayesjoint.arrays import Array, Tensor
from bayesjoint.parallel import sum_over_rows

#: How many numbers of a design a processor's cache holds.
_CACHED_CELLS = 100_000
#: With fewer rows than this in a chunk, the calls to BLAS cost more than the cache saves.
_LEAST_CHUNK = 512


class DesignOperator(ABC):
    """The columns of a linear predictor. Its length is their number.

    A subclass gives `matvec`, `rmatvec` and `take`. The other methods then work by forming the
    matrix, and a subclass overrides those that it can do at less cost.
    """

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def matvec(self, coefficients: Array) -> Array:
        """Return the linear predictor: map (..., columns) coefficients to (..., rows)."""

    @abstractmethod
    def rmatvec(self, by_row: Array) -> Array:
        """Return each column's products with some values: map (..., rows) to (..., columns)."""

    @abstractmethod
    def take(self, rows: Array | slice) -> "DesignOperator":
        """Return the same columns in some of the rows."""

    def sandwich(self, w: Array, other: "DesignOperator") -> Array:
        """Return X diag(w) Y', where Y is another design in the same rows, or this one."""
        return self.rmatvec(other.to_array() * w).T

    def select(self, columns: Array) -> "DesignOperator":
        """Return the columns that a mask or an increasing index picks."""
        return Dense(self.to_array()[columns])

    def to_array(self) -> Array:
        """Return the whole (columns, rows) matrix."""
        return self.matvec(np.eye(len(self)))

    def distinct_rows(self, w: Array) -> tuple[Array, Array]:
        """Return the matrix and its rows' weights, with any rows that are known to agree merged."""
        return self.to_array(), w

    def graph_data(self, name: str) -> dict[str, Array]:
        """Return the arrays that `graph` reads. Their keys contain `name`.

        Those whose keys begin with "entries" hold integers.
        """
        return {f"x_{name}": self.to_array()}

    def graph(self, data: Mapping[str, Tensor], name: str, coefficients: Tensor) -> Tensor:
        """Return `matvec` of one vector as a PyTensor graph, which reads the `graph_data`."""
        return coefficients @ data[f"x_{name}"]


class Dense(DesignOperator):
    """Columns that are held in full, in the (columns, rows) array `x`."""

    def __init__(self, x: Array) -> None:
        self.x = x

    def __len__(self) -> int:
        return len(self.x)

    @property
    def rows_per_chunk(self) -> int:
        """How many of its rows stay in the processor's cache."""
        return max(_CACHED_CELLS // max(len(self.x), 1), _LEAST_CHUNK)

    def matvec(self, coefficients: Array) -> Array:
        """Return the linear predictor."""
        return coefficients @ self.x

    def rmatvec(self, by_row: Array) -> Array:
        """Return each column's products with some values."""
        return by_row @ self.x.T

    def take(self, rows: Array | slice) -> Self:
        """Return some rows, without a copy if they are a slice."""
        return type(self)(self.x[:, rows])

    def sandwich(self, w: Array, other: DesignOperator) -> Array:
        """Return X diag(w) Y', summed over chunks of rows."""
        if not isinstance(other, Dense):
            return other.sandwich(w, self).T

        def of_chunk(rows: slice) -> Array:
            if other is self and w[rows].min() >= 0:
                # BLAS halves the work of a matrix times its own transpose.
                half = self.x[:, rows] * np.sqrt(w[rows])
                return half @ half.T
            return (self.x[:, rows] * w[rows]) @ other.x[:, rows].T

        return sum_over_rows(of_chunk, len(w), self.rows_per_chunk)

    def select(self, columns: Array) -> Self:
        """Return some columns, without a copy if a mask marks them all."""
        if columns.dtype == bool and columns.all():
            return self
        return type(self)(self.x[columns])

    def to_array(self) -> Array:
        """Return `x` itself."""
        return self.x


class Sparse(DesignOperator):
    """Columns of which each row uses only a few, such as those of its own level.

    Parameters
    ----------
    width : int
        The number of columns.
    places, values : ndarray
        Both are (slots, rows). In each slot, a row has the place of one column and its value there.
    """

    def __init__(self, width: int, places: Array, values: Array) -> None:
        self._width = width
        self.places = places
        self.values = values

    def __len__(self) -> int:
        return self._width

    @classmethod
    def joined(cls, designs: Sequence[Self]) -> Self:
        """Return the columns of several designs, one after another."""
        places = []
        width = 0
        for design in designs:
            places.append(width + design.places)
            width += len(design)
        return cls(width, np.vstack(places), np.vstack([design.values for design in designs]))

    @cached_property
    def matrix(self) -> sparse.csc_array:
        """The same as a SciPy matrix, of (columns, rows)."""
        slots, rows = self.places.shape
        row_starts = slots * np.arange(rows + 1)
        arrays = self.values.T.ravel(), self.places.T.ravel(), row_starts
        return sparse.csc_array(arrays, (self._width, rows))

    def weighted(self, w: Array) -> sparse.csc_array:
        """Return X diag(w), as a SciPy matrix."""
        matrix = self.matrix
        values = matrix.data * w.repeat(len(self.places))
        return sparse.csc_array((values, matrix.indices, matrix.indptr), matrix.shape)

    def matvec(self, coefficients: Array) -> Array:
        """Look up the coefficients that each row uses."""
        predictor = coefficients[..., self.places[0]] * self.values[0]
        for slot in range(1, len(self.places)):
            predictor += coefficients[..., self.places[slot]] * self.values[slot]
        return predictor

    def rmatvec(self, by_row: Array) -> Array:
        """Add each row's value to the columns that it uses."""
        *leading, rows = by_row.shape
        sums = self.matrix @ by_row.reshape(-1, rows).T
        return sums.T.reshape(*leading, self._width)

    def take(self, rows: Array | slice) -> Self:
        """Return some rows."""
        return type(self)(self._width, self.places[:, rows], self.values[:, rows])

    def graph_data(self, name: str) -> dict[str, Array]:
        """Return the places and the values of each slot."""
        data: dict[str, Array] = {}
        for slot in range(len(self.places)):
            data[f"entries_{name}_{slot}"] = self.places[slot]
            data[f"values_{name}_{slot}"] = self.values[slot]
        return data

    def graph(self, data: Mapping[str, Tensor], name: str, coefficients: Tensor) -> Tensor:
        """Look up the coefficients that each row uses."""
        first, *others = (
            coefficients[data[f"entries_{name}_{slot}"]] * data[f"values_{name}_{slot}"]
            for slot in range(len(self.places))
        )
        return sum(others, first)


class Piece(NamedTuple):
    """Some columns of a `Stacked` design, and their places among its coefficients."""

    places: Array | slice
    design: DesignOperator


class Stacked(DesignOperator):
    """The sum of one or more pieces. Of its `width` columns, those that no piece has are zero."""

    def __init__(self, width: int, pieces: Sequence[Piece]) -> None:
        self._width = width
        self.pieces = pieces

    def __len__(self) -> int:
        return self._width

    def matvec(self, coefficients: Array) -> Array:
        """Add up the pieces' linear predictors."""
        (places, design), *others = self.pieces
        predictor = design.matvec(coefficients[..., places])
        for places, design in others:
            predictor += design.matvec(coefficients[..., places])
        return predictor

    def rmatvec(self, by_row: Array) -> Array:
        """Put each piece's products in its places."""
        products = np.zeros((*by_row.shape[:-1], self._width))
        for places, design in self.pieces:
            products[..., places] += design.rmatvec(by_row)
        return products

    def take(self, rows: Array | slice) -> "Stacked":
        """Return some rows of each piece."""
        pieces = [Piece(places, design.take(rows)) for places, design in self.pieces]
        return Stacked(self._width, pieces)

    def graph_data(self, name: str) -> dict[str, Array]:
        """Return the arrays of each piece."""
        data: dict[str, Array] = {}
        for k, piece in enumerate(self.pieces):
            data |= piece.design.graph_data(f"{name}_{k}")
        return data

    def graph(self, data: Mapping[str, Tensor], name: str, coefficients: Tensor) -> Tensor:
        """Add up the pieces' graphs."""
        first, *others = (
            design.graph(data, f"{name}_{k}", coefficients[places])
            for k, (places, design) in enumerate(self.pieces)
        )
        return sum(others, first)
