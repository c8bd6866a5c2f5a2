"""P-splines (Eilers and Marx, 1996): cubic B-splines on even knots, under second differences.

A smooth is its straight terms, which are ordinary ones, plus a *curve*: the rest of its basis,
turned so that the penalty is diagonal, and made orthogonal to those terms over the training rows.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from bayesjoint.arrays import Array
from bayesjoint.data import limits
from bayesjoint.data.expressions import Factor
from bayesjoint.data.smooths import Smooth
from bayesjoint.data.table import Table
from bayesjoint.terms.factors import Levels, Linear
from bayesjoint.terms.regularisers import Roughness

_MARGIN = 1e-3  # of the range, by which the knots reach past the data, as in mgcv
_NOTHING = 1e-16  # the share of a basis's variance that rounding leaves of it


def _margin(x: Array, low: float, high: float, k: int, cyclic: bool) -> tuple[Array, Array]:
    """Return one direction's basis as (k, rows), and its diagonal penalty, zeros first."""
    degree, u = min(3, k - 1), (x - low) / (high - low)
    if cyclic:
        # The penalty is circulant, so sines and cosines make it diagonal.
        angles = 2 * np.pi * ((np.arange(k) + 1) // 2) / k
        waves = np.cos(np.outer(np.arange(k + degree), angles) - np.pi / 2 * (np.arange(k) % 2))
        if k % 2 == 0:
            waves[:, -1] = (-1.0) ** np.arange(k + degree)
        waves /= np.sqrt((waves[:k] ** 2).mean(axis=0))
        spline = BSpline(np.arange(-degree, k + degree + 1) / k, waves, degree)
        return spline(u % 1).T, (2 - 2 * np.cos(angles)) ** 2
    # The null space and the signs are fixed, since a file may be loaded under another LAPACK.
    second = np.diff(np.eye(k), 2, axis=0)
    penalty, vectors = np.linalg.eigh(second.T @ second)
    line = np.arange(k) - (k - 1) / 2
    vectors[:, 0], vectors[:, 1], penalty[:2] = k**-0.5, line / np.linalg.norm(line), 0.0
    knots = np.arange(-degree, k + 1) / (k - degree)
    spline = BSpline(knots, vectors * np.sign(vectors[-1]) * k**0.5, degree)
    inside = np.clip(u, 0, 1)
    found, outside = spline(inside), u != inside
    found[outside] += spline(inside[outside], 1) * (u - inside)[outside, None]
    return found.T, penalty


@dataclass(frozen=True)
class Curve:
    """The penalised part of a smooth, or of one level's smooth if it has a factor as `by`.

    Attributes
    ----------
    memory : dict
        What it learnt: the ``level``, each direction's ``ends`` and ``k``, the ``projection`` on
        the straight terms, the penalty's ``weights``, and a ``kurtosis`` that is 1 if the prior's
        variance is the same in every row. The design adds ``centre`` and ``size``.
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
        if self.smooth.by is None:
            return np.ones(len(table))
        coding, level = self.codings[self.smooth.by], self.memory["level"]
        return 1.0 * coding.columns(table)[0 if level is None else coding.keys.index(level)]

    def _basis(self, table: Table) -> tuple[Array, Array, Array]:
        """Return the columns that the penalties leave free, the others, and their weights."""
        memory, cyclic = self.memory, self.smooth.period is not None
        bases, penalties = zip(
            *(
                _margin(np.asarray(self.codings[f].columns(table)[0]), low, high, k, cyclic)
                for f, (low, high), k in zip(
                    self.smooth.arguments, memory["ends"], memory["k"], strict=True
                )
            ),
            strict=True,
        )
        basis = reduce(lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), -1), bases)
        weights = np.array([grid.ravel() for grid in np.meshgrid(*penalties, indexing="ij")])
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


def knots(
    smooth: Smooth, codings: Mapping[Factor, Linear], table: Table
) -> tuple[list[list[float]], list[int]]:
    """Return each direction's ends, and the size of its basis."""
    ends, sizes = [], []
    for factor, k in zip(smooth.arguments, smooth.k, strict=True):
        x = np.asarray(codings[factor].columns(table)[0])
        if not np.isfinite(x).all():
            where = table.where(~np.isfinite(x))
            raise ValueError(f"{factor.label!r} is infinite or undefined in {where}.")
        low, high, period = float(x.min()), float(x.max()), smooth.period
        if (distinct := len(np.unique(x % period if period else x))) < 2:
            raise ValueError(f"{smooth.name} has no meaning: {factor.label!r} has only one value.")
        reach = (period - (high - low)) / 2 if period else _MARGIN * (high - low)
        ends.append([low - reach, high + reach])
        sizes.append(min(k, distinct))
    return ends, sizes


def learn(smooth: Smooth, codings: Mapping[Factor, Linear], table: Table, w: Array) -> list[Curve]:
    """Fix a smooth's knots on the training rows, and return its curves."""
    ends, sizes = knots(smooth, codings, table)
    by = codings[smooth.by] if smooth.by else None
    if by and by.keys and not isinstance(by, Levels):
        raise ValueError(f"In {smooth.name}, by must be a factor or one column of numbers.")
    levels: list[Any] = by.keys if by and by.keys else [None]
    limits.check("basis columns", len(levels) * math.prod(sizes), 2 * limits.BASIS_COLUMNS)
    limits.check_memory("the basis", (len(levels) + 3) * math.prod(sizes) * len(table))
    curves = [Curve(smooth, codings, {"level": x, "ends": ends, "k": sizes}) for x in levels]
    free, rough, weights = curves[0]._basis(table)
    for curve in curves:
        share = w * curve.multiplier(table) ** 2
        share /= (w @ (share > 0)) or 1.0
        projection = np.linalg.lstsq((free * share) @ free.T, (free * share) @ rough.T)[0].T
        squares = (rough - projection @ free) ** 2 @ share
        own = weights * (squares @ (1 / weights.sum(axis=0)))
        bends = squares.sum() > _NOTHING * (rough**2 @ share).sum()
        curve.memory.update(projection=projection, weights=own if bends else np.zeros((1, 0)))
        if bends:
            curve.learn_kurtosis(curve.variance_sums(table, w))
    return curves
