"""Predict from the kernel density of the training residuals."""

from collections.abc import Mapping

import numpy as np

from bayesjoint.arrays import Array, Params
from bayesjoint.data.table import Table
from bayesjoint.families import FAMILIES
from bayesjoint.families.integration import Function
from bayesjoint.predict import kernel_density
from bayesjoint.predict.predictive import Predictive
from bayesjoint.predict.predictor import Needs, Predictor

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
        """Return the density on a grid, which shows the outlying residuals but not their rows."""
        return params if "errors" in params else self._with_density(params, constants, True)

    def _with_density(self, params: Params, constants: Mapping[str, float], grid: bool) -> Params:
        widen = "density_bandwidth" in constants  # older files predict with the likelihood's kernel
        (table, w), h = self.training(), constants["density_bandwidth" if widen else "bandwidth"]
        y = self.spec.observed(table)
        # One draw at a time, since each has a residual for every training row.
        errors = (y - self.linear("location", draw, table) for draw in params["location"])
        found = [kernel_density.components(own, w, h, widen, grid) for own in errors]
        padded = np.zeros((3, len(found), max(own.shape[1] for own in found)))
        padded[1] = h
        for k, own in enumerate(found):
            padded[:, k, : own.shape[1]] = own
        with np.errstate(divide="ignore"):
            sds, mass = np.log(padded[1:])
        return params | {"errors": padded[0], "log_mass": mass, "scale": 2 * sds}

    def most_draws(self, needs: Needs) -> float:
        """Use few."""
        return _MOST_DRAWS // (10 if needs == "scores" else 1)

    def breadth(self, prepared: Params, table: Table) -> int:
        """Count the normal components that predictions hold for one row."""
        return int(prepared["errors"].size) + self._design_breadth()

    def predictive(self, prepared: Params, table: Table | None) -> Predictive:
        """Return the error density, shifted to each row's predictor."""
        values = {"location": prepared["errors"][..., None], "scale": prepared["scale"][..., None]}
        errors = Predictive(FAMILIES["normal"], values, prepared["log_mass"][..., None])
        return Shifted(errors, self.part("location", prepared, table)[:, 0])

    def spread(self, prepared: Params, table: Table) -> Array:
        """Return the sd of the narrowest normal component, which is the same in every row."""
        narrowest = np.exp(prepared["scale"].min(axis=1) / 2)
        return narrowest[:, None, None].repeat(len(table), axis=2)


class Shifted(Predictive):
    """One error density per draw, added to each row's predictor."""

    def __init__(self, errors: Predictive, linear: Array) -> None:
        values = errors.values | {"location": errors.values["location"] + linear[:, None]}
        super().__init__(errors.family, values, errors.log_weights)
        self.errors, self.linear = errors, linear

    def part(self, name: str) -> Array:
        """Return the linear predictor."""
        return self.linear

    def moments(self, of: Function | None = None) -> tuple[Array, Array]:
        """Shift the errors' mean. All rows share their standard deviation."""
        if of:
            return super().moments(of)
        mean, sd = self.errors.moments()
        return self.linear + mean, 0 * self.linear + sd

    def quantile(self, q: float | Array) -> Array:
        """Return the errors' quantile, found once for all rows."""
        return self.linear + self.errors.quantile(q)
