"""Predict several responses: jointly for densities and draws, and else one at a time."""

from collections.abc import Mapping

import numpy as np

from bayesjoint.arrays import Array, Params
from bayesjoint.data.table import Table
from bayesjoint.families.elliptical import Elliptical, reflect
from bayesjoint.predict.conditional import conditional
from bayesjoint.predict.predictive import Predictive
from bayesjoint.predict.predictor import Predictor


class MultivariatePredictor(Predictor):
    """Each response's marginal distribution is of the same family."""

    family: Elliptical

    def prepare(self, params: Params, constants: Mapping[str, float]) -> Params:
        """Add each response's marginal log σ² and skewness, by Chen (2011), equation 3.10."""
        params = {"skew": 0 * params["precision"][..., 0]} | super().prepare(params, constants)
        covariance, skew = np.linalg.inv(params["precision"]), params["skew"]
        variance = covariance.diagonal(axis1=1, axis2=2)
        shift = np.einsum("sjk,sk->sj", covariance, skew)
        rest = 1 + (skew * shift).sum(axis=1, keepdims=True) - shift**2 / variance
        return params | {
            "root": np.linalg.cholesky(params["precision"]),
            "marginal_scale": np.log(variance),
            "marginal_skew": shift / np.sqrt(variance * np.maximum(rest, 1.0)),
        }

    def predictive(self, prepared: Params, table: Table | None) -> Predictive:
        """Return the joint distribution, whose quantiles and moments are the marginal ones."""
        values = {
            "location": self.part("location", prepared, table).mT[:, None],
            "scale": prepared["marginal_scale"][:, None, None],
            "skew": prepared["marginal_skew"][:, None, None],
            "nu": prepared.get("nu", np.ones(1))[:, None, None, None],
        }
        return Correlated(self.family, {k: values[k] for k in self.family.parameters}, prepared)

    def coefficients(self, name: str, params: Params) -> Array:
        """Put the responses before the columns."""
        return params[name].mT

    def other_parameters(self, table: Table) -> list[str]:
        """Add the parameters of the errors' joint distribution."""
        return [*super().other_parameters(table), "precision", "skew"]

    def spread(self, prepared: Params, table: Table) -> Array:
        """Return each response's σ, which is the same in every row."""
        return np.exp(prepared["marginal_scale"] / 2)[..., None].repeat(len(table), axis=2)


class Correlated(Predictive):
    """Several responses: their marginal distributions, with the joint density and joint draws."""

    family: Elliptical

    def __init__(
        self, family: Elliptical, values: dict[str, Array], params: dict[str, Array]
    ) -> None:
        super().__init__(family, values)
        self._params = params
        self.root, self.skew = params["root"], params["skew"][..., None]
        self.nu = params.get("nu", np.ones(1))[:, None]

    def logpdf(self, y: Array) -> Array:
        """Return the (draws, rows) joint log-densities."""
        r = y - self.values["location"][:, 0]
        arguments = ((r @ self.root) ** 2).sum(axis=-1), (r @ self.skew)[..., 0], np.log(self.nu)
        radial = self.family.radial_loop(False).broadcast(*arguments, y.shape[-1])[0]
        return radial + np.log(self.root.diagonal(axis1=1, axis2=2)).sum(axis=1, keepdims=True)

    def given(self, known: Array, y: Array) -> Predictive:
        """Return the distribution of each of the other responses, given those that are `known`."""
        return conditional(self.family, self.values["location"][:, 0], self._params, known, y)

    def random(self, rng: np.random.Generator) -> Array:
        """Draw all the responses together, for each draw and row."""
        location = self.values["location"][:, 0]
        errors = rng.standard_normal(location.shape) @ np.linalg.inv(self.root)
        errors *= reflect(rng, np.ones((*location.shape[:2], 1)), errors @ self.skew)
        if "nu" in self.family.parameters:
            errors /= np.sqrt(rng.chisquare(self.nu, location.shape[:2]) / self.nu)[..., None]
        return location + errors
