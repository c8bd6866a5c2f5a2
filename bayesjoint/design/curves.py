"""Penalised regression splines, and their tensor products (Wood, 2017, chapter 5).

A smooth is its straight terms, which are ordinary ones, plus a *curve*: the rest of its basis,
turned so that the penalty is diagonal, and made orthogonal to those terms over the training rows.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data import limits
from bayesjoint.data.expressions import Factor
from bayesjoint.data.smooths import Smooth
from bayesjoint.data.table import Table
from bayesjoint.design.factors import Levels, Linear
from bayesjoint.design.knots import DistinctValues
from bayesjoint.design.regularisers import Roughness
from bayesjoint.design.splines import Splines

#: The values of each argument of a smooth, by the argument and the level of any `by`.
type Values = dict[tuple[Factor, str | None], DistinctValues]

_NOTHING = 1e-16  # the share of a basis's variance that rounding leaves of it


@dataclass(frozen=True)
class Curve:
    """The penalised part of a smooth, or of one level's smooth if it has a factor as `by`.

    Attributes
    ----------
    memory : dict
        What it learnt: the ``level``, each direction's ``splines`` and their number ``k``, the
        ``projection`` on the straight terms, the penalty's ``weights``, and a ``kurtosis`` that is
        1 if the prior's variance is the same in every row. The design adds ``centre`` and ``size``.
    """

    smooth: Smooth
    codings: Mapping[Factor, Linear]
    memory: dict[str, Any]

    @property
    def name(self) -> str:
        """What reports call it."""
        smooth, level = self.smooth, self.memory["level"]
        by = f":{smooth.by}" * (smooth.by is not None) + f"[{level}]" * (level is not None)
        return smooth.name + by

    @cached_property
    def regulariser(self) -> Roughness:
        """Its prior."""
        return Roughness(self.memory["weights"])

    @property
    def width(self) -> int:
        """The number of columns, which is 0 if the data allow no more than a line."""
        return int(self.memory["weights"].shape[1])

    def multiplier(self, table: Table) -> Array:
        """Return `by` in some rows, or whether they have this level, or else ones."""
        return _multiplier(self.smooth, self.codings, self.memory["level"], table)

    @cached_property
    def splines(self) -> list[Splines]:
        """The basis in each direction."""
        return [Splines(**fields) for fields in self.memory["splines"]]

    def _basis(self, table: Table) -> tuple[Array, Array, Array]:
        """Return the columns that the penalties leave free, the others, and their weights."""
        bases = [
            splines(_numbers(self.codings[factor], table))
            for splines, factor in zip(self.splines, self.smooth.arguments, strict=True)
        ]
        basis = reduce(lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), -1), bases)
        # A product of two functions has one roughness in each direction.
        grids = np.meshgrid(*(splines.penalty for splines in self.splines), indexing="ij")
        weights = np.array([grid.ravel() for grid in grids])
        rough = weights.any(axis=0)
        return basis[~rough], basis[rough], weights[weights.any(axis=1)][:, rough]

    def _projected(self, table: Table) -> tuple[Array, Array]:
        """Return the free columns, and the others less their projection on those."""
        free, rough, _ = self._basis(table)
        return free, rough - self.memory["projection"] @ free

    def columns(self, table: Table) -> Array:
        """Return the (columns, rows) basis in some rows."""
        if not self.width:
            return np.zeros((0, len(table)))
        return self._projected(table)[1] * self.multiplier(table)

    def covers(self, table: Table) -> Array:
        """Mark the rows in which its `multiplier` is not zero."""
        return self.multiplier(table) != 0

    @property
    def is_centred(self) -> bool:
        """Whether reports centre it. A number as `by` multiplies one that is already centred."""
        return self.smooth.by is None or self.memory["level"] is not None

    def with_free_columns(self, table: Table) -> Array:
        """Return the columns that the penalties leave free, above its own."""
        return np.vstack(self._projected(table)) * self.multiplier(table)

    def variance_sums(self, table: Table, w: Array) -> Array:
        """Return the weight of its rows, and the sums of the prior's variance and of its square."""
        squares = self._projected(table)[1] ** 2
        variances = 1 / self.memory["weights"].sum(axis=0) @ squares
        share = w * self.multiplier(table) ** 2
        return np.array([w @ (share > 0), variances @ share, variances**2 @ share])

    def learn_kurtosis(self, sums: Array) -> None:
        """Learn it from `variance_sums`."""
        count, first, second = sums
        self.memory["kurtosis"] = float(count * second / first**2)

    def reproject(self, moments: Array) -> None:
        """Learn again, from the mean products of `with_free_columns` over more rows."""
        memory, k = self.memory, len(moments) - self.width
        more = np.linalg.lstsq(moments[:k, :k], moments[:k, k:])[0].T
        squares = (moments[k:, k:] - more @ moments[:k, k:]).diagonal()
        memory["projection"] = memory["projection"] + more
        memory["weights"] *= squares @ (1 / memory["weights"].sum(axis=0))


def _numbers(coding: Linear, table: Table) -> Array:
    return np.asarray(coding.columns(table)[0])


def _levels(smooth: Smooth, codings: Mapping[Factor, Linear]) -> Sequence[str | None]:
    """Return the levels of `by`, or None alone if the smooth has a single curve."""
    if smooth.by is None or not codings[smooth.by].keys:
        return [None]
    if not isinstance(codings[smooth.by], Levels):
        raise ValueError(f"In {smooth.name}, by must be a factor or one column of numbers.")
    return codings[smooth.by].keys


def _multiplier(
    smooth: Smooth, codings: Mapping[Factor, Linear], level: str | None, table: Table
) -> Array:
    if smooth.by is None:
        return np.ones(len(table))
    coding = codings[smooth.by]
    if level is None or not isinstance(coding, Levels):
        return 1.0 * _numbers(coding, table)
    return 1.0 * (coding.known_codes(table) == coding.keys.index(level))


def ends(
    smooth: Smooth, codings: Mapping[Factor, Linear], table: Table
) -> list[tuple[float, float]]:
    """Return the least and the greatest value of each argument, and refuse one with no range."""
    found = []
    for factor in smooth.arguments:
        x = _numbers(codings[factor], table)
        if not np.isfinite(x).all():
            where = table.where(~np.isfinite(x))
            raise ValueError(f"{factor.label!r} is infinite or undefined in {where}.")
        if np.ptp(x % smooth.period if smooth.period else x) == 0:
            raise ValueError(f"{smooth.name} has no meaning: {factor.label!r} has only one value.")
        found.append((float(x.min()), float(x.max())))
    return found


def distinct_values(
    smooth: Smooth,
    codings: Mapping[Factor, Linear],
    table: Table,
    all_ends: list[tuple[float, float]],
) -> Values:
    """Collect the values in each curve's own rows. `all_ends` are the `ends` of all the rows."""
    found = {}
    columns = [_numbers(codings[factor], table) for factor in smooth.arguments]
    levels = _levels(smooth, codings)
    what = f"basis columns in {smooth.name}"
    most = math.prod(min(k, len(np.unique(x))) for k, x in zip(smooth.k, columns, strict=True))
    limits.check(what, len(levels) * most, 2 * limits.BASIS_COLUMNS)
    for level in levels:
        rows = _multiplier(smooth, codings, level, table) != 0
        for factor, x, own_ends in zip(smooth.arguments, columns, all_ends, strict=True):
            found[factor, level] = DistinctValues.of(x[rows], own_ends, smooth.period)
    return found


def learn(
    smooth: Smooth, codings: Mapping[Factor, Linear], table: Table, w: Array, values: Values
) -> list[Curve]:
    """Return a smooth's curves, each with knots among its own `values`."""
    curves = []
    for level in _levels(smooth, codings):
        splines = [
            values[factor, level].splines(k)
            for factor, k in zip(smooth.arguments, smooth.k, strict=True)
        ]
        memory = {
            "level": level,
            "splines": [asdict(own) for own in splines],
            "k": [len(own.penalty) for own in splines],
        }
        curves.append(Curve(smooth, codings, memory))
    widths = [math.prod(curve.memory["k"]) for curve in curves]
    limits.check_memory(f"the basis of {smooth.name}", (sum(widths) + 3 * max(widths)) * len(table))
    for curve in curves:
        _project(curve, table, w)
    return curves


def _project(curve: Curve, table: Table, w: Array) -> None:
    """Learn a curve's projection on its straight terms, and scale its prior to a variance of 1."""
    own = curve.covers(table)
    rows = table if own.all() else table.take(own)
    if not len(rows):
        curve.memory.update(projection=np.zeros((0, 0)), weights=np.zeros((1, 0)))
        return
    share = w[own] * curve.multiplier(rows) ** 2 / w[own].sum()
    free, rough, weights = curve._basis(rows)
    projection = np.linalg.lstsq((free * share) @ free.T, (free * share) @ rough.T)[0].T
    squares = (rough - projection @ free) ** 2 @ share
    bends = squares.sum() > _NOTHING * (rough**2 @ share).sum()
    if not bends:
        curve.memory.update(projection=projection, weights=np.zeros((1, 0)))
        return
    prior_variance = squares @ (1 / weights.sum(axis=0))
    curve.memory.update(projection=projection, weights=weights * prior_variance)
    curve.learn_kurtosis(curve.variance_sums(rows, w[own]))
