"""The standardised designs of one response, on which the rows' linear predictors are built."""

import copy
from dataclasses import replace
from functools import partial
from typing import Self, cast

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.data.scaling import Coordinates, gram
from bayesjoint.data.table import Table
from bayesjoint.data.ties import Ties
from bayesjoint.design import indexed
from bayesjoint.design.indexed import Indexed
from bayesjoint.design.operator import Dense, DesignOperator
from bayesjoint.families.parameters import ZERO, Parameter
from bayesjoint.likelihood.base import Objective
from bayesjoint.likelihood.layout import Block, Layout, consecutive
from bayesjoint.likelihood.predictors import DensePredictors, LinearPredictors, OperatorPredictors
from bayesjoint.likelihood.row_values import RowData
from bayesjoint.spec import Spec

#: The least σ in any row of a mixture's component, as a share of the response's.
SCALE_FLOOR = 1e-3
#: A σ under both that and this share of a tied response's resolution describes the ties alone.
_TIED_FLOOR = 0.1
#: The share of its largest diagonal entry that is added to a Gram matrix, in case it is singular.
_JITTER = 1e-12


class Regression(Objective):
    """An objective whose rows depend on θ through a few linear predictors.

    A subclass calls `_build` to standardise its parts, and then `_arrange` to lay them out in θ.

    Attributes
    ----------
    x : ndarray
        The standardised columns that are held in full, as (columns, rows), part after part. That is
        all of them, except in a part whose factor of many levels is looked up.
    source : ndarray
        For each entry of θ, the place of its column among those of all the parts.
    offsets : dict
        Each part's offset, with its block's shift: one value for each row, or one for all.
    has_density : ndarray
        Marks the rows whose likelihood is a density. The others' is a probability.
    """

    x: Array
    source: Array
    offsets: dict[str, Array]
    linear_predictors: LinearPredictors

    def __init__(self, spec: Spec, table: Table, w: Array, coordinates: Coordinates) -> None:
        super().__init__(spec, table, w, coordinates)
        support = self.family.support
        label = spec.response.labels[0]
        if support.has_zero and not self.y.any():
            raise ValueError(f"The response {label!r} is zero in every row.")
        self.row_data = RowData.read(spec, table)
        self.has_density = ~support.has_mass(self.y)
        if spec.limited:
            self.has_density = ~spec.limited.limits(table).censored
            if not self.has_density.any():
                _check_all_censored(self.row_data.limits, label)

    @property
    def in_family(self) -> Array:
        """Marks the rows that bear on the family's own parts: all but a hurdle's zeros."""
        return self.family.support.from_family(self.y)

    @property
    def linked_y(self) -> Array:
        """The response on the scale of the location, with a stand-in for any zeros."""
        return self.family.support.linked(self.y, self.w)

    def _weights(self, part: Parameter) -> Array:
        return self.w if part == ZERO else self.w * self.in_family

    # Building the designs

    def _build(self, parts: list[Parameter], shift_free: bool = False) -> dict[str, Block]:
        """Standardise the parts' designs, and return their blocks.

        The location is measured from the response's centre in its standard deviations, and the
        scale from its log-variance. With `shift_free`, that sd is about the centre in any case.
        """
        blocks = self._standardise_all(parts)
        designs = self.spec.designs
        self.offsets = {
            name: designs[name].offset(self.table) if name in designs else np.zeros(1)
            for name in blocks
        }
        self.ties = Ties.find(self.y[self.has_density], self.w[self.has_density])

        for name, block in blocks.items():
            if block.scaling.intercept:
                blocks[name] = replace(block, shift=block.parameter.centre)
        centre, sd = self._centre_and_spread(blocks["location"].scaling.intercept, shift_free)
        self._stretch_location(sd)
        blocks["location"] = self._location_block(blocks["location"], centre, sd)
        if "scale" in blocks:
            blocks["scale"] = self._scale_block(blocks["scale"], sd)
        self.offsets = {name: self.offsets[name] + block.shift for name, block in blocks.items()}
        return blocks

    def _standardise_all(self, parts: list[Parameter]) -> dict[str, Block]:
        """Standardise each part's design, in `x` unless it has a factor that is looked up."""
        in_full = [part for part in parts if not self._is_looked_up(part)]
        x = np.empty((sum(map(self._width, in_full)), len(self.w)))
        #: Where each part's columns are in `x`, or else its design.
        self._columns: dict[str, slice] = {}
        self._indexed: dict[str, Indexed] = {}

        blocks = {}
        filled = 0
        for part in parts:
            if part not in in_full:
                blocks[part.name], self._indexed[part.name] = self._standardise_indexed(part)
                continue
            if part.scalar:
                block = Block.plain(part)
                x[filled] = 1.0
            else:
                block, _ = self._standardise(part, x[filled : filled + self._width(part)])
            blocks[part.name] = block
            # A dropped column leaves its room to the next part.
            self._columns[part.name] = slice(filled, filled + block.size)
            filled += block.size
        self.x = x[:filled]
        return blocks

    def _width(self, part: Parameter) -> int:
        """Count a part's columns, before any is dropped."""
        return 1 if part.scalar else len(self.spec.designs[part.name].labels)

    def _is_looked_up(self, part: Parameter) -> bool:
        if part.scalar or not self.spec.has_many_levels:
            return False
        return self.spec.designs[part.name].many_levels is not None

    def _standardise_indexed(self, part: Parameter) -> tuple[Block, Indexed]:
        design = self.spec.designs[part.name].indexed(self.table)
        in_place = partial(self._scaling, part)
        scaling, standardised = indexed.standardise(design, self._weights(part), in_place)
        return self._block_of(part, scaling), standardised

    def _centre_and_spread(self, intercept: bool, shift_free: bool) -> tuple[float, float]:
        """Return the origin and the unit of the location."""
        centre = self.family.support.null_location(self.y, self.w, self.offsets["location"])
        if centre is not None:  # such as a log rate, which has a unit of its own
            return centre if intercept else 0.0, 1.0
        y = self.linked_y - self.offsets["location"]
        rows = self.in_family
        label = self.spec.response.labels[0]
        return self._centre_and_sd(y[rows], label, intercept, shift_free, self.w[rows])

    def _stretch_location(self, sd: float) -> None:
        if "location" in self._indexed:
            self._indexed["location"] = self._indexed["location"].scaled(sd)
        else:
            self.x[self._columns["location"]] *= sd

    def _location_block(self, block: Block, centre: float, sd: float) -> Block:
        parameter = self.family.support.adapted(block.parameter, self.y)
        return replace(block, parameter=parameter, stretch=sd, shift=centre)

    def _scale_block(self, block: Block, sd: float) -> Block:
        """Measure log σ² from the response's own, and give it a floor if responses are tied."""
        support = self.family.support
        block = replace(block, parameter=support.adapted(block.parameter, self.y))
        if not (support.scale_is_variance and block.scaling.intercept):
            return block
        offsets = np.broadcast_to(self.offsets["scale"], self.w.shape)
        block = replace(block, shift=2 * np.log(sd) - np.average(offsets, weights=self.w))
        if not self.ties:
            return block
        resolution = np.median(np.diff(np.unique(self.linked_y)))
        least_sd = min(_TIED_FLOOR * resolution / sd, SCALE_FLOOR)
        return replace(block, floor=2 * np.log(least_sd))

    def _arrange(self, layout: Layout) -> None:
        """Take θ to be laid out so. Call it again after a change of the columns or the offsets."""
        self.layout = layout
        names = [block.name for block in layout.blocks]
        widths = {block.name: block.size for block in layout.blocks}
        spans = dict(zip(widths, consecutive(widths.values()), strict=True))
        self.source = np.concatenate([np.arange(spans[k].start, spans[k].stop) for k in names])

        offsets = [self.offsets[name] for name in names]
        if self._indexed:
            designs = [self.operator(name) for name in names]
            self.linear_predictors = OperatorPredictors(
                designs, layout.slices, offsets, layout.size, len(self.w)
            )
        else:
            columns = [self._columns[name] for name in names]
            self.linear_predictors = DensePredictors(self.x, columns, layout, offsets)

    # Reading the designs

    def operator(self, part: str) -> DesignOperator:
        """Return one part's standardised columns."""
        if part in self._indexed:
            return self._indexed[part]
        return Dense(self.x[self._columns[part]])

    def design(self, part: str) -> Array:
        """Return the same as a (columns, rows) array, or as an `Indexed` that stands for one."""
        if part in self._indexed:
            return cast(Array, self._indexed[part])
        return self.x[self._columns[part]]

    def term_columns(self, entries: slice) -> tuple[Array, Array]:
        """Return the columns of one term's entries of θ, and the weights of their rows."""
        k = self.layout.owner[entries.start]
        columns = np.arange(entries.start, entries.stop) - self.layout.slices[k].start
        return self.operator(self.layout.blocks[k].name).select(columns).distinct_rows(self.w)

    def predictors(self, theta: Array) -> Array:
        """Return the (blocks, rows) linear predictors."""
        return self.linear_predictors.at(theta)

    def linear(self, theta: Array, part: str) -> Array:
        """Return one part's linear predictor."""
        return self.predictors(theta)[self.layout.index(part)]

    def clearance(self, theta: Array) -> Array:
        """Return how far each block's predictor stays above its floor, over all rows."""
        clearances = super().clearance(theta)
        for k, block in enumerate(self.layout.blocks):
            if block.floor > -np.inf:
                linear = self.operator(block.name).matvec(theta[self.layout.slices[k]])
                clearances[k] = linear.min() - block.floor
        return clearances

    def squares(self, theta: Array) -> float:
        """Return the weighted sum of squared residuals about the location."""
        return float(self.w @ (self.y - self.linear(theta, "location")) ** 2)

    def gic_deviance(self, theta: Array, loss: float) -> float:
        """Return the measure of fit to which the GIC adds its price: -2 log-likelihood."""
        return 2 * self.n * loss

    def project(self, part: str, target: Array | float, w: Array, allowed: Array) -> Array:
        """Return a part's coefficients by weighted least squares on a target for its predictor.

        `allowed` marks the entries of the whole θ that may differ from zero.
        """
        chosen = allowed[self.layout.at(part)]
        coefficients = np.zeros(len(chosen))
        if chosen.any():
            x = self.design(part) if chosen.all() else self.design(part)[chosen]
            matrix = gram(x, w)
            matrix[np.diag_indices(len(x))] += _JITTER * matrix.diagonal().max()
            coefficients[chosen] = np.linalg.solve(matrix, x @ (w * (target - self.offsets[part])))
        return coefficients

    def row_order(self) -> Array:
        """Sort the rows by their values, so that random starts ignore the order they came in.

        They are sorted by y, then by an arbitrary combination of their columns, then by weight.
        Single precision keeps rounding from deciding.
        """
        combinations = []
        for name in dict.fromkeys(block.name for block in self.layout.blocks):
            coefficients = np.cos(self.source[self.layout.at(name)])
            combinations.append(self.operator(name).matvec(coefficients))
        combined = np.sum(combinations, axis=0)
        return np.lexsort((self.w, combined.astype(np.float32), self.y.astype(np.float32)))

    # The same θ on other rows, weights or offsets

    def reweighted(self, w: Array) -> Self:
        """Return the objective under other case weights, in the same θ."""
        other = copy.copy(self)
        other.w = w
        other.n = float(w.sum())
        return other

    def thinned(self, rows: Array) -> Self:
        """Return the objective of a few rows, in the same θ."""
        other = self.reweighted(self.w[rows])
        other.y = self.y[rows]
        other.row_data = self.row_data.take(rows)
        other.has_density = self.has_density[rows]
        other.x = np.ascontiguousarray(self.x[:, rows])
        other._indexed = {name: design.take(rows) for name, design in self._indexed.items()}
        other.offsets = {
            name: offset if len(offset) == 1 else offset[rows]
            for name, offset in self.offsets.items()
        }
        other._arrange(self.layout)
        return other

    def with_added_offsets(self, added: dict[str, Array]) -> Self:
        """Return the objective with these values added to some parts' predictors, in the same θ."""
        other = copy.copy(self)
        other.offsets = self.offsets | {name: self.offsets[name] + added[name] for name in added}
        other._arrange(self.layout)
        return other

    # The graph

    @staticmethod
    def _is_one_number(block: Block) -> bool:
        """Tell whether a block's predictor is its only coefficient, in every row."""
        # A constant gate then needs no softmax in each row.
        return block.parameter.scalar or (block.name == "gate" and block.size <= 1)

    def graph_data(self) -> dict[str, Array]:
        """Return the response, and the design and offset of each part that has them."""
        data = {"y": self.y}
        for block in self.layout.blocks:
            if not self._is_one_number(block):
                name = block.name
                data |= self.operator(name).graph_data(name)
                data[f"offset_{name}"] = np.broadcast_to(self.offsets[name], self.y.shape).copy()
        return data

    def graph_predictors(self, data: dict[str, Tensor], blocks: list[Tensor]) -> list[Tensor]:
        """Return each block's linear predictor, which is one number if it has no design."""
        predictors = []
        for block, theta in zip(self.layout.blocks, blocks, strict=True):
            if self._is_one_number(block):
                predictors.append(theta[0])
            else:
                linear = self.operator(block.name).graph(data, block.name, theta)
                predictors.append(data[f"offset_{block.name}"] + linear)
        return predictors


def _check_all_censored(limits: Array, label: str) -> None:
    """Refuse rows that are all censored, unless their limits can still place a distribution.

    A row with two finite limits can. So can current-status data, which bound y from below in some
    rows and from above in others, at three or more distinct values.
    """
    is_finite = np.isfinite(limits)
    has_interval = is_finite.all(axis=0).any()
    bounds_both_ways = is_finite.any(axis=1).all()
    if has_interval or (bounds_both_ways and len(np.unique(limits[is_finite])) >= 3):
        return
    raise ValueError(f"In {label}, all the rows are censored, so the model has no estimate.")
