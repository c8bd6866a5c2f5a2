"""What goes into a row's log-density, and what comes out of it.

The compiled loops read one C-ordered array and write another. Only this file knows the order of
those arrays' rows, and everything else asks for a quantity by name.

To give a density something new to read, such as a binomial's trials, add it to `RowData`, write it
in `RowInputs.allocate`, and name it there. A family's loop reads y and then `RowInputs.parameters`,
so what the family itself needs belongs among the constants. The graph and the predictions must be
given it too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from bayesjoint.arrays import Array, symmetric
from bayesjoint.data.table import Table
from bayesjoint.spec import Spec


@dataclass(frozen=True)
class RowData:
    """What each row's density reads from the data, beside y.

    Attributes
    ----------
    limits : ndarray
        The lower and upper limits of a censored or truncated response, as (2, rows). An open end is
        infinite. Any other response has the shape (0, rows).
    """

    limits: Array

    @classmethod
    def read(cls, spec: Spec, table: Table) -> Self:
        """Read it from some rows."""
        if not spec.limited:
            return cls(np.zeros((0, len(table))))
        limits = spec.limited.limits(table)
        return cls(np.array(spec.distribution.support.opened(limits.low, limits.high)))

    def take(self, rows: Array) -> Self:
        """Return that of some of the rows."""
        return type(self)(self.limits[:, rows])


class RowInputs:
    """The arguments of some rows' log-densities. Each property is a view, with the rows last.

    Attributes
    ----------
    packed : ndarray
        y, the predictors, the constants and the limits, in that order along the first axis.
    """

    __slots__ = ("_first_constant", "_first_limit", "packed")

    def __init__(self, packed: Array, first_constant: int, first_limit: int) -> None:
        self.packed = packed
        self._first_constant = first_constant
        self._first_limit = first_limit

    @classmethod
    def allocate(
        cls,
        y: Array,
        data: RowData,
        rows: slice,
        predictors: int,
        constants: Sequence[float],
        draws: tuple[int, ...] = (),
    ) -> Self:
        """Return the inputs of some rows, with room for this many `predictors` yet to be written.

        With a shape of `draws`, every quantity has those axes before its rows.
        """
        y = y[rows]
        first_constant = 1 + predictors
        first_limit = first_constant + len(constants)
        packed = np.empty((first_limit + len(data.limits), *draws, len(y)))
        packed[0] = y
        for place, constant in enumerate(constants, first_constant):
            packed[place] = constant
        if len(data.limits):
            packed[first_limit] = data.limits[0, rows]
            packed[first_limit + 1] = data.limits[1, rows]
        return cls(packed, first_constant, first_limit)

    @property
    def y(self) -> Array:
        """The response."""
        return self.packed[0]

    @property
    def predictors(self) -> Array:
        """The linear predictors that depend on θ, one for each block."""
        return self.packed[1 : self._first_constant]

    @property
    def parameters(self) -> Array:
        """The `predictors` and then the constants: the linear predictors of fixed parameters."""
        return self.packed[1 : self._first_limit]

    @property
    def low(self) -> Array:
        """The lower limit of a censored or truncated response."""
        return self.packed[self._first_limit]

    @property
    def high(self) -> Array:
        """The upper limit of a censored or truncated response."""
        return self.packed[self._first_limit + 1]

    def _like(self, packed: Array) -> Self:
        return type(self)(packed, self._first_constant, self._first_limit)

    def copy(self) -> Self:
        """Return a copy, whose predictors may be changed."""
        return self._like(self.packed.copy())

    def where(self, marked: Array) -> Self:
        """Return the inputs of the marked rows."""
        return self._like(self.packed.compress(marked, axis=1))

    def flattened(self) -> Self:
        """Return each draw of each row as a row of its own, which is what a loop takes."""
        return self._like(self.packed.reshape(len(self.packed), -1))

    def with_only(self, predictors: slice) -> Self:
        """Return a copy that has only some of the predictors, as for one component of a mixture."""
        kept = self.predictors[predictors]
        packed = np.concatenate([self.packed[:1], kept, self.packed[self._first_constant :]])
        dropped = len(self.packed) - len(packed)
        return type(self)(packed, self._first_constant - dropped, self._first_limit - dropped)


@cache
def curvature_places(predictors: int) -> Array:
    """Return where `RowDerivatives.packed` has the second derivative in each pair of predictors."""
    return 1 + predictors + symmetric(predictors)


class RowDerivatives:
    """Some rows' log-densities, with their derivatives in the linear predictors.

    Attributes
    ----------
    packed : ndarray
        The value, the scores and the upper triangle of the curvatures, along the first axis. It may
        end before any derivatives that were not asked for.
    predictors : int
        How many predictors it is differentiated by.
    """

    __slots__ = ("packed", "predictors")

    def __init__(self, packed: Array, predictors: int) -> None:
        self.packed = packed
        self.predictors = predictors

    @classmethod
    def of_first_order(cls, value: Array, predictors: int) -> Self:
        """Return a value, with scores that are zero until they are written."""
        packed = np.zeros((1 + predictors, len(value)))
        packed[0] = value
        return cls(packed, predictors)

    @property
    def value(self) -> Array:
        """Each row's log-density."""
        return self.packed[0]

    @property
    def scores(self) -> Array:
        """Its first derivatives, as (predictors, rows)."""
        return self.packed[1 : 1 + self.predictors]

    @property
    def curvatures(self) -> Array:
        """A copy of its second derivatives, as (predictors, predictors, rows)."""
        return self.packed[curvature_places(self.predictors)]

    def curvature(self, k: int, m: int) -> Array:
        """Return its second derivative in two predictors."""
        return self.packed[curvature_places(self.predictors)[k, m]]
