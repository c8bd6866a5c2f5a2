"""Objectives whose rows depend on θ through a few linear predictors."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.jit import jit
from bayesjoint.data.scaling import Coordinates, gram
from bayesjoint.data.table import Table
from bayesjoint.data.ties import Ties
from bayesjoint.families.parameters import ZERO, Parameter
from bayesjoint.likelihood.base import Objective
from bayesjoint.likelihood.layout import Block, Layout
from bayesjoint.spec import Spec

#: The least σ in any row of a mixture's component, as a share of the response's.
SCALE_FLOOR = 1e-3
#: A σ under both that and this share of a tied response's resolution describes the ties alone.
_TIED_FLOOR = 0.1
#: The log of the largest count for which a dispersion's usual bound leaves αμ under 10⁻⁶.
_USUAL_LOG_COUNT = 6.0
#: Counts that are fitted exactly, as in a saturated table, have no scores to measure optimality by.
_LEAST_COUNT_SCORE_SD = 1e-3


class Regression(Objective):
    """The standardised designs of one response, and their linear predictors.

    Attributes
    ----------
    x : ndarray
        Every standardised column, as (columns, rows).
    source : ndarray
        The row of `x` that each entry of θ multiplies.
    offsets : dict
        Each part's offset: one value per row, or one for all.
    ends : ndarray
        The lower and upper limits of a censored or truncated response, or else no rows.
    has_density : ndarray
        Marks the rows whose likelihood is a density. The others' is a probability.
    """

    x: Array
    source: Array
    offsets: dict[str, Array]

    def __init__(self, spec: Spec, table: Table, w: Array, coordinates: Coordinates) -> None:
        super().__init__(spec, table, w, coordinates)
        support, label = self.family.support, spec.response.labels[0]
        self.ends, self.has_density = np.zeros((0, len(w))), ~support.has_mass(self.y)
        if support.has_zero and not self.y.any():
            raise ValueError(f"The response {label!r} is zero in every row.")
        if spec.limited:
            limits = spec.limited.limits(table)
            self.ends = np.array(support.opened(limits.low, limits.high))
            self.has_density = ~limits.censored
            if not self.has_density.any() and not np.isfinite(self.ends).all(axis=0).any():
                _check_current_status(self.ends, label)

    @property
    def in_family(self) -> Array:
        """Marks the rows that bear on the family's own parts: all but a hurdle's zeros."""
        return (self.y != 0) | self.family.support.discrete | (not self.family.support.has_zero)

    def _weights(self, part: Parameter) -> Array:
        return self.w if part == ZERO else self.w * self.in_family

    def _build(self, parts: list[Parameter], shift_free: bool = False) -> dict[str, Block]:
        """Standardise the parts' designs into one array, and return their blocks.

        The location is measured from the response's centre in its standard deviations, and the
        scale from its log-variance. With `shift_free`, that sd is about the centre in any case.
        """
        designs, blocks = self.spec.designs, self._standardise_all(parts)
        edges = np.cumsum([0, *(block.size for block in blocks.values())]).tolist()
        self._columns = {name: slice(*edges[k : k + 2]) for k, name in enumerate(blocks)}
        self.offsets = {
            name: designs[name].offset(self.table) if name in designs else np.zeros(1)
            for name in blocks
        }
        self.ties = Ties.find(self.y[self.has_density], self.w[self.has_density])
        centre, sd = self._centre_and_spread(blocks["location"].scaling.intercept, shift_free)
        self._stretch_location(sd)
        for name, block in blocks.items():
            blocks[name] = replace(block, shift=block.parameter.centre * block.scaling.intercept)
        blocks["location"] = replace(blocks["location"], stretch=sd, shift=centre)
        if self.family.support.discrete:
            part = replace(blocks["location"].parameter, least_score_sd=_LEAST_COUNT_SCORE_SD)
            blocks["location"] = replace(blocks["location"], parameter=part)
        scale = blocks.get("scale")
        if scale and self.family.support.discrete:
            blocks["scale"] = replace(scale, parameter=_for_counts(scale.parameter, self.y.max()))
        if scale and scale.scaling.intercept and not self.family.support.discrete:
            mean_offset = np.average(self.offsets["scale"] + 0 * self.w, weights=self.w)
            blocks["scale"] = replace(scale, shift=2 * np.log(sd) - mean_offset)
            if self.ties:
                resolution = np.median(np.diff(np.unique(self.linked_y)))
                least = min(_TIED_FLOOR * resolution / sd, SCALE_FLOOR)
                blocks["scale"] = replace(blocks["scale"], floor=2 * np.log(least))
        self.offsets = {name: self.offsets[name] + block.shift for name, block in blocks.items()}
        return blocks

    def _centre_and_spread(self, intercept: bool, shift_free: bool) -> tuple[float, float]:
        if self.family.support.discrete:  # a log rate has a unit of its own
            return intercept * float(np.log(self._rate)), 1.0
        y, rows = self.linked_y - self.offsets["location"], self.in_family
        label = self.spec.response.labels[0]
        return self._centre_and_sd(y[rows], label, intercept, shift_free, self.w[rows])

    @property
    def _rate(self) -> float:
        return float(self.w @ self.y / (self.w * np.exp(self.offsets["location"])).sum())

    def _standardise_all(self, parts: list[Parameter]) -> dict[str, Block]:
        widths = [1 if p.scalar else len(self.spec.designs[p.name].labels) for p in parts]
        x, blocks, at = np.empty((sum(widths), len(self.w))), {}, 0
        for part, width in zip(parts, widths, strict=True):
            if part.scalar:
                blocks[part.name], x[at] = Block.plain(part), 1.0
            else:
                blocks[part.name] = self._standardise(part, x[at : at + width])[0]
            at += blocks[part.name].size
        self.x = x[:at]
        return blocks

    def _stretch_location(self, sd: float) -> None:
        self.x[self._columns["location"]] *= sd

    def _arrange(self, layout: Layout) -> None:
        """Take θ to be laid out so."""
        self.layout, rows = layout, np.arange(max(at.stop for at in self._columns.values()))
        self.source = np.concatenate([rows[self._columns[block.name]] for block in layout.blocks])

    @property
    def linked_y(self) -> Array:
        """The response on the scale of the location, with a stand-in for any zeros."""
        support, y = self.family.support, self.y
        if support.discrete:
            y = y + min(0.5, self.w @ y / self.n)
        elif support.has_zero:
            y = np.where(y > 0, y, np.median(y[y > 0]))
        return support.link.forward(y)

    def design(self, part: str) -> Array:
        """Return one part's standardised columns."""
        return self.x[self._columns[part]]

    def term_columns(self, entries: slice) -> tuple[Array, Array]:
        """Return the columns of one term's entries of θ, and the weights of their rows."""
        return self.x[self.source[entries]], self.w

    def fill_predictors(self, theta: Array, rows: slice, out: Array) -> None:
        """Write each block's linear predictor in some rows into a row of `out`."""
        for k, block in enumerate(self.layout.blocks):
            offset = self.offsets[block.name]
            out[k] = offset[0] if len(offset) == 1 else offset[rows]
        _add_predictors(self.x, self.source, self.layout.owner, theta, rows.start, out)

    def predictors(self, theta: Array) -> Array:
        """Return the (blocks, rows) linear predictors."""
        out = np.empty((len(self.layout.blocks), len(self.w)))
        self.fill_predictors(theta, slice(0, len(self.w)), out)
        return out

    def linear(self, theta: Array, part: str) -> Array:
        """Return one part's linear predictor."""
        return self.predictors(theta)[self.layout.index(part)]

    def clearance(self, theta: Array) -> Array:
        """Return how far each block's predictor stays above its floor, over all rows."""
        found = super().clearance(theta)
        for k, (block, at) in enumerate(zip(self.layout.blocks, self.layout.slices, strict=True)):
            if block.floor > -np.inf:
                found[k] = (theta[at] @ self.design(block.name)).min() - block.floor
        return found

    def squares(self, theta: Array) -> float:
        """Return the weighted sum of squared residuals about the location."""
        return float(self.w @ (self.y - self.linear(theta, "location")) ** 2)

    def gic_deviance(self, theta: Array, loss: float) -> float:
        """Return the measure of fit to which the GIC adds its price."""
        return 2 * self.n * loss

    def project(self, part: str, target: Array | float, w: Array, allowed: Array) -> Array:
        """Return a part's allowed coefficients whose predictor is nearest a target."""
        chosen = allowed[self.layout.at(part)]
        theta = np.zeros(len(chosen))
        if chosen.any():
            x = self.design(part) if chosen.all() else self.design(part)[chosen]
            matrix = gram(x, w)
            matrix[np.diag_indices(len(x))] += 1e-12 * matrix.diagonal().max()
            theta[chosen] = np.linalg.solve(matrix, x @ (w * (target - self.offsets[part])))
        return theta

    def row_order(self) -> Array:
        """Sort the rows by their values, so that random starts ignore the order they came in."""
        names = dict.fromkeys(block.name for block in self.layout.blocks)
        angles = np.arange(self.source.max() + 1)
        ties = np.sum([np.cos(angles[self._columns[k]]) @ self.design(k) for k in names], axis=0)
        return np.lexsort((self.w, ties.astype(np.float32), self.y.astype(np.float32)))

    def thinned(self, rows: Array) -> Self:
        """Return the objective of a few rows, in the same θ."""
        other = self._with_rows(rows)
        other.x = np.ascontiguousarray(self.x[:, rows])
        return other

    def _with_rows(self, rows: Array) -> Self:
        other = self.reweighted(self.w[rows])
        other.y, other.ends = self.y[rows], self.ends[:, rows]
        other.has_density = self.has_density[rows]
        other.offsets = {k: v if len(v) == 1 else v[rows] for k, v in self.offsets.items()}
        return other

    def reweighted(self, w: Array) -> Self:
        """Return the objective under other case weights, in the same θ."""
        other = copy.copy(self)
        other.w, other.n = w, float(w.sum())
        return other

    def graph_data(self) -> dict[str, Array]:
        """Return the response, and the design and offset of each part that has them."""
        data = {"y": self.y}
        for block in self.layout.blocks:
            # A constant gate is one number, and so needs no softmax in every row.
            if not block.parameter.scalar and (block.name != "gate" or block.size > 1):
                offset = np.broadcast_to(self.offsets[block.name], self.y.shape).copy()
                x = np.asarray(self.design(block.name))
                data |= {f"x_{block.name}": x, f"offset_{block.name}": offset}
        return data

    def graph_predictors(self, data: dict[str, Tensor], blocks: list[Tensor]) -> list[Tensor]:
        """Return each block's linear predictor, which is one number if it has no design."""
        return [
            data[f"offset_{name}"] + theta @ data[f"x_{name}"] if f"x_{name}" in data else theta[0]
            for name, theta in zip(
                (block.name for block in self.layout.blocks), blocks, strict=True
            )
        ]


def _for_counts(dispersion: Parameter, largest: float) -> Parameter:
    """Lower a dispersion's bound until it is Poisson's limit, even for the largest count.

    The variance is μ(1 + αμ), so what must vanish is αμ and not α.
    """
    extra = max(np.log(largest) - _USUAL_LOG_COUNT, 0.0)
    return replace(dispersion, least=dispersion.least - extra, runaway=dispersion.runaway + extra)


def _check_current_status(ends: Array, label: str) -> None:
    """Refuse rows that all have an open end, unless they bound y both ways at several places."""
    bounds = ends[np.isfinite(ends)]
    if not np.isfinite(ends).any(axis=1).all() or len(np.unique(bounds)) < 3:
        raise ValueError(f"In {label}, all the rows are censored, so the model has no estimate.")


@jit
def _add_predictors(
    x: Array, source: Array, owner: Array, theta: Array, start: int, out: Array
) -> None:
    for j in range(len(theta)):
        if theta[j] != 0:
            column, predictor, coefficient = x[source[j], start:], out[owner[j]], theta[j]
            for i in range(len(predictor)):
                predictor[i] += coefficient * column[i]
