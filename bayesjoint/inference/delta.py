"""The delta method for predictions, by the chain rule through the linear predictors.

A row's distribution depends on the coefficients only through a few linear predictors η = x'β. So a
quantity g is differentiated by those alone, and ∂g/∂β = x ∂g/∂η. The number of times that g is
evaluated then does not grow with the number of coefficients.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesjoint.arrays import Array, Params, repeated
from bayesjoint.data.table import Table
from bayesjoint.families.supports import REAL
from bayesjoint.inference.covariance import flatten, unflatten
from bayesjoint.predict.predictive import Predictive
from bayesjoint.predict.predictor import Predictor, shift_of

#: A central difference over this share of a function's own scale is right to about seven digits.
STEP = 1e-3
#: A step under this share of a linear predictor is lost in rounding.
_LEAST_STEP = 1e-11


def steps(predictor: Predictor, estimate: Params, table: Table, sharp: bool) -> dict[str, Array]:
    """Return a small change in each linear predictor, as (components or responses, rows).

    A `sharp` quantity, such as a probability, changes as the location moves by the distribution's
    own spread. The moments of a positive response change only as its log moves by about 1.
    """
    found = {}
    for part in predictor.spec.designs:
        value = predictor.part(part, estimate, table)[0]
        unit = np.ones(())
        if part == "location" and predictor.family.support == REAL:
            unit = predictor.spread(estimate, table)[0]
        elif part == "location" and sharp:
            unit = np.minimum(predictor.spread(estimate, table)[0], 1.0)
        found[part] = np.maximum(STEP * unit, _LEAST_STEP * np.abs(value))
    return found


@dataclass(frozen=True)
class Slopes:
    """A quantity at the estimate, as (rows, ...), with its derivatives.

    Attributes
    ----------
    by_part : dict
        Those by each linear predictor, as (components or responses, rows, ...).
    by_direction : ndarray
        Those along each direction in which the other parameters vary, as (directions, rows, ...).
    """

    value: Array
    by_part: dict[str, Array]
    by_direction: Array


@dataclass(frozen=True)
class Probes:
    """The distributions in some rows at the estimate, and at small changes from it.

    The first draw is the estimate. Then come the changes upwards, and then the same downwards:
    those of each part by its `steps`, and those along each direction of the other parameters.
    """

    predictive: Predictive
    steps: dict[str, Array]

    def slopes(self, values: Array) -> Slopes:
        """Differentiate a quantity, from its (draws, rows, ...) values."""
        above, below = np.split(values[1:], 2)
        with np.errstate(invalid="ignore"):
            changes = (above - below) / 2
        by_part = {}
        first = 0
        for part, step in self.steps.items():
            step = step.reshape(*step.shape, *[1] * (values.ndim - 2))
            by_part[part] = changes[first : first + len(step)] / step
            first += len(step)
        return Slopes(values[0], by_part, changes[first:] / STEP)


class Delta:
    """Carries the parameters' errors to predictions in the rows of a table, a batch at a time.

    Parameters
    ----------
    estimate : dict
        The prepared parameters, as one draw.
    root : dict
        R, the `Covariance.packed_root`. Its rows are the leading axis of each parameter.
    constants : mapping
        What `Predictor.prepare` takes.
    sharp : bool
        As for `steps`.

    Attributes
    ----------
    loadings : ndarray
        How far each row of R goes along each direction of the parameters that are in no linear
        predictor, such as a constant ν.
    """

    def __init__(
        self,
        predictor: Predictor,
        estimate: Params,
        root: Params,
        constants: Mapping[str, float],
        table: Table,
        sharp: bool,
    ) -> None:
        self.predictor = predictor
        self.estimate = estimate
        self.root = root
        self.sharp = sharp

        others = {name: root[name] for name in predictor.other_parameters(table) if name in root}
        self.loadings, directions = _directions(others, len(root["location"]))
        shifts = sum(predictor.coefficients(p, estimate).shape[1] for p in predictor.spec.designs)
        self._changes = shifts + self.loadings.shape[1]

        varied = repeated(estimate, 1 + 2 * self._changes)
        for name, direction in directions.items():
            still = np.zeros((shifts, *direction.shape[1:]))
            varied[name] = estimate[name] + _both_ways(np.concatenate([still, STEP * direction]))
        self._varied = predictor.prepare(varied, constants)

    def breadth(self, table: Table) -> int:
        """Count the values that `probes` holds for one row."""
        return self.predictor.breadth(self._varied, table)

    def probes(self, table: Table, predictor: Predictor | None = None) -> Probes:
        """Return the distributions from which a quantity is differentiated in these rows.

        Another `predictor` of the same model may read them.
        """
        predictor = predictor or self.predictor
        own_steps = steps(predictor, self.estimate, table, self.sharp)
        shifts = {}
        first = 0
        for part, step in own_steps.items():
            upwards = np.zeros((self._changes, *step.shape))
            components = np.arange(len(step))
            upwards[first + components, components] = step
            shifts[shift_of(part)] = _both_ways(upwards)
            first += len(step)
        return Probes(predictor.predictive(self._varied | shifts, table), own_steps)

    def part_errors(self, table: Table) -> dict[str, Array]:
        """Return what each row of R adds to each linear predictor: (R's rows, components, rows)."""
        errors = {}
        for part in self.predictor.spec.designs:
            of_parameters = (
                columns.matvec(self.predictor.coefficients(name, self.root))
                for name, columns in self.predictor.columns(part, table).items()
            )
            errors[part] = np.asarray(sum(of_parameters))
        return errors

    def standard_errors(self, slopes: Slopes, part_errors: dict[str, Array]) -> Array:
        """Return a quantity's standard error in each row."""
        with np.errstate(invalid="ignore", over="ignore"):
            errors = np.tensordot(self.loadings, slopes.by_direction, 1)
            for part, slope in slopes.by_part.items():
                errors += np.einsum("rci,ci...->ri...", part_errors[part], slope)
            return np.linalg.norm(errors, axis=0)


def _both_ways(changes: Array) -> Array:
    """Return no change, then these changes, and then their opposites, along the first axis."""
    return np.concatenate([np.zeros((1, *changes.shape[1:])), changes, -changes])


def _directions(root: Params, count: int) -> tuple[Array, Params]:
    """Factor the `count` rows of a root as loadings times as few directions as will do."""
    if not root:
        return np.zeros((count, 0)), {}
    flat = flatten(root)
    varies = flat.any(axis=0)
    loadings, triangle = np.linalg.qr(flat[:, varies])
    directions = np.zeros((len(triangle), flat.shape[1]))
    directions[:, varies] = triangle
    return loadings, unflatten(directions, root)
