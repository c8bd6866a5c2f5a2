"""Predict several responses: jointly for densities and draws, and else one at a time."""

from collections.abc import Mapping

import numpy as np

from bayesjoint.arrays import Array, Params
from bayesjoint.data.censoring import Limits
from bayesjoint.data.table import Table
from bayesjoint.families.elliptical import Elliptical, reflect
from bayesjoint.predict.conditional import conditional
from bayesjoint.predict.predictive import Predictive
from bayesjoint.predict.predictor import Predictor


class MultivariatePredictor(Predictor):
    """Predicts several responses, each of whose marginal distributions is of the same family."""

    family: Elliptical

    def prepare(self, params: Params, constants: Mapping[str, float]) -> Params:
        """Add each response's marginal log σ² and skewness, by Chen (2011), equation 3.10."""
        params = super().prepare(params, constants)
        precision = params["precision"]
        skew = params.get("skew", np.zeros(precision.shape[:-1]))
        covariance = np.linalg.inv(precision)
        variance = covariance.diagonal(axis1=1, axis2=2)

        # Integrating the others out of the skewing factor Φ(η'r) divides its argument by
        # √(1 + Var[η'r | r_j]). Only rounding could bring that below 1.
        with_slant = np.einsum("sjk,sk->sj", covariance, skew)  # each one's covariance with η'r
        slant_variance = (skew * with_slant).sum(axis=1, keepdims=True)
        squared_divisor = np.maximum(1 + slant_variance - with_slant**2 / variance, 1.0)
        return params | {
            "skew": skew,
            "root": np.linalg.cholesky(precision),
            "marginal_scale": np.log(variance),
            "marginal_skew": with_slant / np.sqrt(variance * squared_divisor),
        }

    def predictive(self, prepared: Params, table: Table | None) -> Predictive:
        """Return the joint distribution, whose quantiles and moments are the marginal ones."""
        values = {
            "location": self.part("location", prepared, table).mT[:, None],
            "scale": prepared["marginal_scale"][:, None, None],
            "skew": prepared["marginal_skew"][:, None, None],
            "nu": prepared.get("nu", np.ones(1))[:, None, None, None],
        }
        of_family = {name: values[name] for name in self.family.parameters}
        return Correlated(self.family, of_family, prepared)

    def coefficients(self, name: str, params: Params) -> Array:
        """Return some coefficients, as (draws, responses, columns)."""
        return params[name].mT

    def other_parameters(self, table: Table) -> list[str]:
        """Name the parameters outside the linear predictors, with those of the joint errors."""
        return [*super().other_parameters(table), "precision", "skew"]

    def spread(self, prepared: Params, table: Table) -> Array:
        """Return each response's σ, which is the same in every row."""
        return np.exp(prepared["marginal_scale"] / 2)[..., None].repeat(len(table), axis=2)


class Correlated(Predictive):
    """Several responses: their marginal distributions, with the joint density and joint draws.

    Parameters
    ----------
    family : Elliptical
        The family of the joint distribution, and of each marginal one.
    values : dict
        The marginal parameters, each broadcasting to (draws, 1, rows, responses).
    params : dict
        The joint parameters, from `MultivariatePredictor.prepare`.
    """

    family: Elliptical

    def __init__(self, family: Elliptical, values: dict[str, Array], params: Params) -> None:
        super().__init__(family, values)
        self._params = params
        #: L, where the precision is Ω = LL'.
        self.root = params["root"]
        #: η, as a column for each draw.
        self.skew = params["skew"][..., None]
        #: ν, or a stand-in that a family without one ignores.
        self.nu = params.get("nu", np.ones(1))[:, None]

    @property
    def _location(self) -> Array:
        """μ, as (draws, rows, responses)."""
        return self.values["location"][:, 0]

    def logpdf(self, y: Array | Limits) -> Array:
        """Return the (draws, rows) joint log-densities."""
        assert not isinstance(y, Limits)  # several responses cannot be censored or truncated
        residuals = y - self._location
        distance = ((residuals @ self.root) ** 2).sum(axis=-1)
        slant = (residuals @ self.skew)[..., 0]
        loop = self.family.radial_loop(free_nu=False)
        radial, *_ = loop.broadcast(distance, slant, np.log(self.nu), y.shape[-1])
        half_log_det = np.log(self.root.diagonal(axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        return radial + half_log_det

    def given(self, known: Array, y: Array) -> Predictive:
        """Return the distribution of each of the other responses, given those that are `known`."""
        return conditional(self.family, self._location, self._params, known, y)

    def random(self, rng: np.random.Generator) -> Array:
        """Draw all the responses together, for each draw and row."""
        location = self._location
        draws, rows, _ = location.shape
        errors = rng.standard_normal(location.shape) @ np.linalg.inv(self.root)
        # A row's errors keep their sign with the probability Φ(η'r), and else all change it.
        errors *= reflect(rng, np.ones((draws, rows, 1)), errors @ self.skew)
        if "nu" in self.family.parameters:
            errors /= np.sqrt(rng.chisquare(self.nu, (draws, rows)) / self.nu)[..., None]
        return location + errors
