"""Predict from the kernel density of the training residuals."""

import math
from collections.abc import Mapping

import numpy as np

from bayesjoint.arrays import Array, Params
from bayesjoint.compile import kernel_sums
from bayesjoint.data.table import Table
from bayesjoint.families import FAMILIES
from bayesjoint.objectives.predictive import Predictive
from bayesjoint.objectives.predictor import Predictor

_EXACT_ROWS = 1000  # up to here, predictions keep every residual as a component
_MOST_DRAWS = 100  # since each has a whole kernel density


class KernelPredictor(Predictor):
    """The error density under each draw is a mixture of normals: ``errors`` and ``log_mass``."""

    def prepare(self, params: Params, constants: Mapping[str, float]) -> Params:
        """Add the error density, unless it was saved."""
        if "errors" in params:
            return params
        return self._with_density(params, constants, len(self.training()[1]) > _EXACT_ROWS)

    def without_rows(self, params: Params, constants: Mapping[str, float]) -> Params:
        """Return the density on a grid, which holds no row's residual."""
        return params if "errors" in params else self._with_density(params, constants, True)

    def _with_density(self, params: Params, constants: Mapping[str, float], grid: bool) -> Params:
        (table, w), h = self.training(), constants["bandwidth"]
        errors = self.spec.observed(table) - self.linear("location", params["location"], table)
        mass = np.broadcast_to(w / w.sum(), errors.shape)
        if grid:
            grids = [kernel_sums.on_grid(row / h, w) for row in errors]
            longest = max(len(nodes) for nodes, _ in grids)
            errors = h * np.array([np.pad(g[0], (0, longest - len(g[0])), "edge") for g in grids])
            mass = np.array([np.pad(g[1], (0, longest - len(g[1]))) for g in grids])
            h = h / math.sqrt(2)
        with np.errstate(divide="ignore"):
            scale = np.full((len(errors), 1), 2 * np.log(h))
            return params | {"errors": errors, "log_mass": np.log(mass), "scale": scale}

    def most_draws(self, tails: bool) -> float:
        """Use few."""
        return _MOST_DRAWS

    def breadth(self, prepared: Params) -> int:
        """Count the normal components that predictions hold for one row."""
        return int(prepared["errors"].size)

    def predictive(self, prepared: Params, table: Table | None) -> Predictive:
        """Return the error density, shifted to each row's predictor."""
        values = {"location": prepared["errors"][..., None], "scale": prepared["scale"][..., None]}
        errors = Predictive(FAMILIES["normal"], values, prepared["log_mass"][..., None])
        return Shifted(errors, self.linear("location", prepared["location"], table))


class Shifted(Predictive):
    """One error density per draw, added to each row's predictor."""

    def __init__(self, errors: Predictive, linear: Array) -> None:
        values = errors.values | {"location": errors.values["location"] + linear[:, None]}
        super().__init__(errors.family, values, errors.log_weights)
        self.errors, self.linear = errors, linear

    def part(self, name: str) -> Array:
        """Return the linear predictor."""
        return self.linear

    def mean(self) -> Array:
        """Return the mean under each draw."""
        return self.linear + self.errors.mean()

    def sd(self) -> Array:
        """Return the standard deviation, which all rows share."""
        return 0 * self.linear + self.errors.sd()

    def quantile(self, q: float) -> Array:
        """Return the errors' quantile, found once for all rows."""
        return self.linear + self.errors.quantile(q)
