"""Predict from the kernel density of the training residuals."""

from collections.abc import Mapping

import numpy as np

from bayesjoint.arrays import Array, Params
from bayesjoint.data.table import Table
from bayesjoint.families import FAMILIES
from bayesjoint.families.protocols import Function
from bayesjoint.predict import kernel_density
from bayesjoint.predict.predictive import Predictive
from bayesjoint.predict.predictor import Needs, Predictor

#: Up to this many training rows, predictions keep every residual as a component.
_EXACT_ROWS = 1000
#: The most draws that a prediction uses, since each has a whole kernel density.
_MOST_DRAWS = 100
#: The same for a CRPS, which evaluates each density at hundreds of points.
_MOST_SCORED_DRAWS = 10


class KernelPredictor(Predictor):
    """Predicts by adding the kernel density of the residuals to the linear predictor.

    That density is a mixture of normals. `prepare` adds its centres as ``errors``, its
    log-variances as ``scale`` and its log-weights as ``log_mass``, each as (draws, components).
    """

    def prepare(self, params: Params, constants: Mapping[str, float]) -> Params:
        """Add the error density, unless it was saved."""
        if "errors" in params:
            return params
        _, w = self.training()
        return self._with_density(params, constants, grid=len(w) > _EXACT_ROWS)

    def without_rows(self, params: Params, constants: Mapping[str, float]) -> Params:
        """Return the density on a grid, which shows the outlying residuals but not their rows."""
        if "errors" in params:
            return params
        return self._with_density(params, constants, grid=True)

    def _with_density(self, params: Params, constants: Mapping[str, float], grid: bool) -> Params:
        """Add the density of the training residuals under each draw."""
        widen = "density_bandwidth" in constants  # older files predict with the likelihood's kernel
        h = constants["density_bandwidth" if widen else "bandwidth"]
        table, w = self.training()
        y = self.spec.observed(table)

        # One draw at a time, since each has a residual for every training row.
        densities = []
        for coefficients in params["location"]:
            residuals = y - self.linear("location", coefficients, table)
            densities.append(kernel_density.components(residuals, w, h, widen, grid))

        # A density with fewer components than another is padded with ones that have no mass.
        shape = (len(densities), max(len(density.centres) for density in densities))
        centres = np.zeros(shape)
        sds = np.full(shape, h, float)
        masses = np.zeros(shape)
        for draw, density in enumerate(densities):
            count = len(density.centres)
            centres[draw, :count] = density.centres
            sds[draw, :count] = density.sds
            masses[draw, :count] = density.masses
        with np.errstate(divide="ignore"):
            density_params = {
                "errors": centres,
                "log_mass": np.log(masses),
                "scale": 2 * np.log(sds),
            }
        return params | density_params

    def most_draws(self, needs: Needs) -> float:
        """Return how many draws a prediction may use, which is few: each is a large mixture."""
        return _MOST_SCORED_DRAWS if needs == "scores" else _MOST_DRAWS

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
    """One density of the `errors` for each draw, added to a (draws, rows) `linear` predictor."""

    def __init__(self, errors: Predictive, linear: Array) -> None:
        values = errors.values | {"location": errors.values["location"] + linear[:, None]}
        super().__init__(errors.family, values, errors.log_weights)
        self.errors = errors
        self.linear = linear

    def part(self, name: str) -> Array:
        """Return the linear predictor."""
        return self.linear

    def moments(self, of: Function | None = None) -> tuple[Array, Array]:
        """Return the mean and sd under each draw, from those of the errors where possible."""
        if of:
            return super().moments(of)
        mean, sd = self.errors.moments()
        return self.linear + mean, np.where(np.isfinite(self.linear), sd, np.nan)

    def quantile(self, q: float | Array) -> Array:
        """Return each row's quantile, from that of the errors, which is found once for all."""
        return self.linear + self.errors.quantile(q)
