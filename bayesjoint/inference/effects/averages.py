"""Average a contrast over the rows, with its standard error and interval."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from bayesjoint.arrays import Array, Params
from bayesjoint.data.table import Table
from bayesjoint.inference import intervals
from bayesjoint.inference.covariance import Covariance, unflatten
from bayesjoint.inference.delta import Delta, Slopes
from bayesjoint.inference.effects.contrasts import Contrast, Scenario
from bayesjoint.inference.effects.slopes import Sensitivity
from bayesjoint.predict.predictor import Predictor
from bayesjoint.results import batches
from bayesjoint.results.base import Result
from bayesjoint.results.fit import Fit
from bayesjoint.results.quantities import Quantity
from bayesjoint.results.subgroups import Subgroups

#: The normal probability within one standard error.
_ONE_SD = 0.682689
#: Names the gradient along the directions of `Delta.loadings`, and no parameter.
_OTHERS = "\0others"


@dataclass
class _Average:
    """A quantity's mean in each subgroup, as (draws, subgroups, ...), and maybe its gradient.

    Attributes
    ----------
    gradient : dict
        For each kind of coefficient, (components or responses, columns, subgroups, ...).
    """

    values: Array = field(default_factory=lambda: np.zeros(()))
    gradient: Params = field(default_factory=dict)

    def add_gradient(self, name: str, more: Array) -> None:
        self.gradient[name] = self.gradient.get(name, 0.0) + more

    def less(self, other: "_Average") -> "_Average":
        gradient = {name: own - other.gradient[name] for name, own in self.gradient.items()}
        return _Average(self.values - other.values, gradient)


class Averager(ABC):
    """Averages one quantity over the same rows, for any contrast."""

    def __init__(
        self, quantity: Quantity, rows: Subgroups, sensitivity: Sensitivity, interval: float
    ) -> None:
        self.quantity = quantity
        self.rows = rows
        self.sensitivity = sensitivity
        self.interval = interval
        self._shares = rows.shares()
        self._reference: tuple[Scenario, _Average] | None = None

    def summary(self, contrast: Contrast) -> Array:
        """Return the estimate, its standard error and its interval's ends, along a last axis."""
        with np.errstate(invalid="ignore"):
            average = self._average(contrast.high)
            if contrast.low is None:
                return np.stack(self._summary(average, np.inf), axis=-1)
            # A factor's contrasts come in a row, and share their reference.
            if self._reference is None or self._reference[0] != contrast.low:
                self._reference = contrast.low, self._average(contrast.low)
            low, high = self.quantity.bounds
            return np.stack(self._summary(average.less(self._reference[1]), high - low), axis=-1)

    def _copies(self, scenario: Scenario, cells: int) -> Iterator[tuple[Table, sparse.csr_array]]:
        """Yield each copy of each batch, with its rows' (subgroups, rows) weights."""
        table = self.rows.table
        for rows in batches.slices(table, cells + scenario.cells):
            shares = self._shares[rows]
            places = self.rows.codes[rows], np.arange(len(shares))
            shape = len(self.rows.labels), len(shares)
            for copy, multiplier in scenario.copies(table.take(rows)):
                yield copy, sparse.csr_array((shares * multiplier, places), shape)

    @abstractmethod
    def _average(self, scenario: Scenario) -> _Average:
        """Average over the rows."""

    @abstractmethod
    def _summary(self, average: _Average, most: float) -> list[Array]:
        """Summarise an effect whose size can be at `most` this."""


def _weighted(weights: sparse.csr_array, values: Array) -> Array:
    """Sum (draws, rows, ...) values into (draws, subgroups, ...)."""
    by_row = values.swapaxes(0, 1)
    sums = weights @ by_row.reshape(len(by_row), -1)
    return sums.reshape(-1, *by_row.shape[1:]).swapaxes(0, 1)


class _ByGradient(Averager):
    """Finds the average and its gradient, at a cost that does not grow with a factor's levels."""

    def _cells(self, predictor: Predictor) -> int:
        """Count the numbers that `_slopes` needs for one row."""
        return predictor.breadth(self.sensitivity.estimate, self.rows.table)

    def _slopes(self, predictor: Predictor, table: Table) -> Slopes:
        """Differentiate a quantity that is a linear predictor."""
        part = self.quantity.linear_part
        assert part is not None
        value = predictor.part(part, self.sensitivity.estimate, table)[0].T
        count = value.shape[1]
        slope = np.broadcast_to(np.eye(count)[:, None], (count, *value.shape))
        if count == 1:
            value = value[..., 0]
            slope = slope[..., 0]
        return Slopes(value, {part: slope}, np.zeros((0, *value.shape)))

    def _average(self, scenario: Scenario) -> _Average:
        predictor = scenario.predictor
        spec = self.quantity.spec
        outputs = int(np.prod([len(labels) for labels in self.quantity.axes.values()]))
        sums = len(self.rows.labels) * outputs * spec.components * len(spec.response.labels)
        batches.check_size("the gradient of an effect", sums * spec.width)

        found = _Average()
        for table, weights in self._copies(scenario, self._cells(predictor) + sums):
            slopes = self._slopes(predictor, table)
            found.values = found.values + _weighted(weights, slopes.value[None])
            if len(slopes.by_direction):
                found.add_gradient(_OTHERS, _weighted(weights, slopes.by_direction))
            dense_weights = weights.toarray()
            for part, slope in slopes.by_part.items():
                by_row = np.einsum("gi,ci...->cg...i", dense_weights, slope)
                *leading, rows = by_row.shape
                for name, columns in predictor.columns(part, table).items():
                    totals = columns.rmatvec(by_row.reshape(-1, rows)).reshape(
                        *leading, len(columns)
                    )
                    found.add_gradient(name, np.moveaxis(totals, -1, 1))
        return found


def _along(changes: Array, gradient: Array) -> Array:
    """Return what each change in coefficients, of (changes, components, columns), adds."""
    # A contrast between two levels involves only a few of a factor's coefficients.
    involved = gradient.any(axis=(0, *range(2, gradient.ndim)))
    return np.tensordot(changes[..., involved], gradient[:, involved], 2)


class _LevelErrors:
    """The rows of a root that each move one level's effects.

    `Delta` has them packed, which suits a single row. An average involves many levels, whose errors
    are independent, and so needs them apart.
    """

    def __init__(self, covariance: Covariance, like: Params) -> None:
        assert covariance.packing is not None
        self._is_packed = covariance.packing.rows
        self._rows = covariance.level_rows()
        self._entries = covariance.entries
        self._count = sum(value[0].size for value in like.values())
        #: Each parameter's places among the flattened ones.
        self._places = unflatten(np.arange(self._count)[None], like)

    def unpacked(self, errors: Array, gradient: Params) -> Array:
        """Turn a quantity's errors along the packed root into those along the true root."""
        shape = errors.shape[1:]
        flat = np.zeros((self._count, math.prod(shape)))
        for name, own in gradient.items():
            if name.endswith("_effect"):
                flat[self._places[name].ravel()] = own.reshape(-1, flat.shape[1])
        of_levels = self._rows @ flat[self._entries]
        return np.concatenate([errors[~self._is_packed], of_levels.reshape(-1, *shape)])


class _DeltaMethod(_ByGradient):
    """For a fit with a covariance matrix."""

    def __init__(
        self,
        quantity: Quantity,
        rows: Subgroups,
        sensitivity: Sensitivity,
        interval: float,
        delta: Delta,
        covariance: Covariance | None,
    ) -> None:
        super().__init__(quantity, rows, sensitivity, interval)
        self.delta = delta
        self._levels = None
        if covariance is not None and covariance.packing is not None:
            self._levels = _LevelErrors(covariance, delta.root)

    def _cells(self, predictor: Predictor) -> int:
        if self.sensitivity.is_linear:
            return super()._cells(predictor)
        return self.quantity.cells * self.delta.breadth(self.rows.table)

    def _slopes(self, predictor: Predictor, table: Table) -> Slopes:
        if self.sensitivity.is_linear:
            return super()._slopes(predictor, table)
        probes = self.delta.probes(table, predictor)
        return probes.slopes(self.quantity.each(probes.predictive, None))

    def _summary(self, average: _Average, most: float) -> list[Array]:
        delta = self.delta
        errors = np.zeros((len(delta.loadings), *average.values.shape[1:]))
        for name, gradient in average.gradient.items():
            if name == _OTHERS:
                errors += np.tensordot(delta.loadings, gradient, 1)
            else:
                errors += _along(delta.predictor.coefficients(name, delta.root), gradient)
        if self._levels is not None:
            errors = self._levels.unpacked(errors, average.gradient)

        estimate = average.values[0]
        se = np.linalg.norm(errors, axis=0)
        margins = np.multiply.outer(ndtri(intervals.ends(self.interval)), se)
        if np.isinf(most):
            return [estimate, se, *(estimate + margins)]
        # A difference of two probabilities lies between -1 and 1, like a correlation.
        share = np.clip(estimate / most, -1 + 1e-15, 1 - 1e-15)
        ends = most * np.tanh(np.arctanh(share) + margins / (most * (1 - share**2)))
        return [estimate, se, *ends]


@dataclass(frozen=True)
class _Draws:
    """A posterior's draws, or else a fit's estimate followed by its bootstrap replicates."""

    params: Params
    are_replicates: bool

    def summary(self, values: Array, interval: float) -> list[Array]:
        """Summarise an effect's (draws, ...) values."""
        if self.are_replicates:
            estimate = values[0]
            values = values[1:]
            se = np.ptp(intervals.percentiles(_ONE_SD)(values), axis=-1) / 2
        else:
            estimate = values.mean(axis=0)
            se = values.std(axis=0)
        return [estimate, se, *np.moveaxis(intervals.percentiles(interval)(values), -1, 0)]


class _EachDraw(Averager):
    """Works out the quantity in every row under every draw."""

    def __init__(
        self,
        quantity: Quantity,
        rows: Subgroups,
        sensitivity: Sensitivity,
        interval: float,
        draws: _Draws,
    ) -> None:
        super().__init__(quantity, rows, sensitivity, interval)
        self.draws = draws

    def _average(self, scenario: Scenario) -> _Average:
        predictor = scenario.predictor
        params = self.draws.params
        cells = self.quantity.cells * predictor.breadth(params, self.rows.table)
        batches.check_size("an effect under each draw", cells * len(self.rows.labels))
        found = _Average()
        for table, weights in self._copies(scenario, cells):
            values = self.quantity.each(predictor.predictive(params, table), None)
            found.values = found.values + _weighted(weights, values)
        return found

    def _summary(self, average: _Average, most: float) -> list[Array]:
        return self.draws.summary(average.values, self.interval)


class _LinearInDraws(_ByGradient):
    """For a quantity that is linear in the coefficients, whose gradient gives it in every draw."""

    def __init__(
        self,
        quantity: Quantity,
        rows: Subgroups,
        sensitivity: Sensitivity,
        interval: float,
        draws: _Draws,
        predictor: Predictor,
    ) -> None:
        super().__init__(quantity, rows, sensitivity, interval)
        self.draws = draws
        self.predictor = predictor

    def _slopes(self, predictor: Predictor, table: Table) -> Slopes:
        """Take the offset for the value, which is what is left with all coefficients at zero."""
        slopes = super()._slopes(predictor, table)
        offset = predictor.spec.designs[str(self.quantity.linear_part)].offset(table)
        value = np.broadcast_to(offset, slopes.value.T.shape).T
        return Slopes(value, slopes.by_part, slopes.by_direction)

    def _summary(self, average: _Average, most: float) -> list[Array]:
        values = average.values
        for name, gradient in average.gradient.items():
            values = values + _along(self.predictor.coefficients(name, self.draws.params), gradient)
        return self.draws.summary(values, self.interval)


def averager(
    result: Result,
    quantity: Quantity,
    predictor: Predictor,
    prepared: Params,
    rows: Subgroups,
    interval: float,
) -> Averager:
    """Return the quickest way to average a quantity under a result's `prepared` parameters."""
    intervals.ends(interval)  # refuses a bad one before any work
    has_mean = quantity.kind != "mean" or bool(np.all(prepared.get("nu", np.inf) > 1))
    is_linear = quantity.linear_part is not None and has_mean
    estimate = {name: value.mean(axis=0, keepdims=True) for name, value in prepared.items()}
    sensitivity = Sensitivity(estimate, quantity.is_sharp, is_linear)
    common = quantity, rows, sensitivity, interval

    root = result._delta_root
    if isinstance(result, Fit) and root is not None:
        constants = result.params.attrs
        delta = Delta(predictor, prepared, root, constants, rows.table, quantity.is_sharp)
        return _DeltaMethod(*common, delta, result.covariance)
    draws = _Draws(prepared, are_replicates=False)
    if isinstance(result, Fit):
        replicates, _ = result._interval(prepared, interval)
        both = {name: np.concatenate([own, replicates[name]]) for name, own in prepared.items()}
        draws = _Draws(both, are_replicates=True)
    return _LinearInDraws(*common, draws, predictor) if is_linear else _EachDraw(*common, draws)
