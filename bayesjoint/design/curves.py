"""Penalised regression splines, and their tensor products (Wood, 2017, chapter 5).

A smooth is its straight terms, which are ordinary ones, plus a *curve*: the rest of its basis,
turned so that the penalty is diagonal, and made orthogonal to those terms over the training rows.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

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

#: The share of a basis's variance that rounding leaves, once all of it has been projected out.
_NOTHING = 1e-16


class _Basis(NamedTuple):
    """A smooth's basis in some rows, split by whether any penalty acts on a function.

    Attributes
    ----------
    free, rough : ndarray
        The (columns, rows) functions on which none does, and the others.
    weights : ndarray
        Each penalty's diagonal on the rough functions, as (penalties, columns).
    """

    free: Array
    rough: Array
    weights: Array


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
        name = self.smooth.name
        if self.smooth.by is not None:
            name += f":{self.smooth.by}"
        if self.memory["level"] is not None:
            name += f"[{self.memory['level']}]"
        return name

    @cached_property
    def regulariser(self) -> Roughness:
        """The normal prior of its coefficients."""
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

    def _basis(self, table: Table) -> _Basis:
        """Return the tensor product of the directions' bases."""
        bases = [
            splines(_numbers(self.codings[factor], table))
            for splines, factor in zip(self.splines, self.smooth.arguments, strict=True)
        ]
        basis = reduce(_all_products, bases)
        # A product of two functions has one roughness in each direction.
        grids = np.meshgrid(*(splines.penalty for splines in self.splines), indexing="ij")
        weights = np.array([grid.ravel() for grid in grids])
        is_rough = weights.any(axis=0)
        has_penalty = weights.any(axis=1)  # a direction with only a line has none
        return _Basis(basis[~is_rough], basis[is_rough], weights[has_penalty][:, is_rough])

    def _projected(self, table: Table) -> _Basis:
        """Return the basis, with the rough columns less their projection on the free ones."""
        basis = self._basis(table)
        return basis._replace(rough=basis.rough - self.memory["projection"] @ basis.free)

    def columns(self, table: Table) -> Array:
        """Return the (columns, rows) basis in some rows."""
        if not self.width:
            return np.zeros((0, len(table)))
        return self._projected(table).rough * self.multiplier(table)

    def covers(self, table: Table) -> Array:
        """Mark the rows in which its `multiplier` is not zero."""
        return self.multiplier(table) != 0

    @property
    def is_centred(self) -> bool:
        """Whether reports centre it. A number as `by` multiplies one that is already centred."""
        return self.smooth.by is None or self.memory["level"] is not None

    def with_free_columns(self, table: Table) -> Array:
        """Return the columns that the penalties leave free, above its own."""
        basis = self._projected(table)
        return np.vstack([basis.free, basis.rough]) * self.multiplier(table)

    def variance_sums(self, table: Table, w: Array) -> Array:
        """Return the weight of its rows, and the sums of the prior's variance and of its square."""
        squares = self._projected(table).rough ** 2
        variances = 1 / self.memory["weights"].sum(axis=0) @ squares
        share = w * self.multiplier(table) ** 2
        return np.array([w @ (share > 0), variances @ share, variances**2 @ share])

    def learn_kurtosis(self, sums: Array) -> None:
        """Learn E[v²]/E[v]² from `variance_sums`, where v is the prior's variance in a row."""
        weight, of_variances, of_squares = sums
        self.memory["kurtosis"] = float(weight * of_squares / of_variances**2)

    def reproject(self, moments: Array) -> None:
        """Learn again, from the mean products of `with_free_columns` over more rows."""
        free = slice(0, len(moments) - self.width)
        rough = slice(free.stop, None)
        correction = _least_squares(moments[free, free], moments[free, rough])
        mean_squares = (moments[rough, rough] - correction @ moments[free, rough]).diagonal()
        self.memory["projection"] = self.memory["projection"] + correction
        self.memory["weights"] *= _prior_variance(mean_squares, self.memory["weights"])


def _all_products(one: Array, other: Array) -> Array:
    """Multiply every column of one basis by every column of another."""
    return (one[:, None] * other).reshape(len(one) * len(other), -1)


def _least_squares(gram: Array, products: Array) -> Array:
    """Solve normal equations that may be singular. Each target's coefficients are a row."""
    solution, *_ = np.linalg.lstsq(gram, products)
    return solution.T


def _prior_variance(mean_squares: Array, weights: Array) -> float:
    """Return a curve's prior variance at φ = 1, averaged over the rows."""
    return mean_squares @ (1 / weights.sum(axis=0))


def _numbers(coding: Linear, table: Table) -> Array:
    """Return the values of a factor that is one column of numbers."""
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
        return _numbers(coding, table).astype(float)
    return (coding.known_codes(table) == coding.keys.index(level)).astype(float)


def ends(
    smooth: Smooth, codings: Mapping[Factor, Linear], table: Table
) -> list[tuple[float, float]]:
    """Return the least and the greatest value of each argument, and refuse one with no range."""
    found = []
    for factor in smooth.arguments:
        x = _numbers(codings[factor], table)
        if not np.isfinite(x).all():
            where = table.where(~np.isfinite(x))
            raise ValueError(f"{factor.typed!r} is infinite or undefined in {where}.")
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
    # A direction has no more functions than distinct values.
    sizes = [min(k, len(np.unique(x))) for k, x in zip(smooth.k, columns, strict=True)]
    most_columns = len(levels) * math.prod(sizes)
    limits.check(f"basis columns in {smooth.name}", most_columns, 2 * limits.BASIS_COLUMNS)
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
    held_at_once = sum(widths) + 3 * max(widths)  # projecting a curve makes copies of its basis
    limits.check_memory(f"the basis of {smooth.name}", held_at_once * len(table))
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
    weighted = free * share
    projection = _least_squares(weighted @ free.T, weighted @ rough.T)
    mean_squares = (rough - projection @ free) ** 2 @ share
    can_bend = mean_squares.sum() > _NOTHING * (rough**2 @ share).sum()
    if not can_bend:
        curve.memory.update(projection=projection, weights=np.zeros((1, 0)))
        return
    scaled_weights = weights * _prior_variance(mean_squares, weights)
    curve.memory.update(projection=projection, weights=scaled_weights)
    curve.learn_kurtosis(curve.variance_sums(rows, w[own]))
