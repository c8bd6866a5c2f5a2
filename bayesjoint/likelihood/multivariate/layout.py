"""θ for several responses: B response by response, Ω's upper triangle, the free η, and log ν."""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array, Tensor, namespace, symmetric
from bayesjoint.families.parameters import LOCATION, NU, PRECISION, SKEW
from bayesjoint.likelihood.layout import Block, Layout


class MultivariateLayout(Layout):
    """All is for responses that were centred at `centre` and divided by `response_sd`.

    Attributes
    ----------
    design : Block
        The columns, which all responses share.
    skewed : ndarray
        The responses whose η is estimated.
    """

    def __init__(
        self, design: Block, centre: Array, response_sd: Array, skewed: Array, free_nu: bool
    ) -> None:
        self.design, self.centre, self.response_sd = design, centre, response_sd
        self.q, self.skewed, self.free_nu = len(centre), skewed, free_nu
        self.triangle = np.triu_indices(self.q)
        self._packed = np.ravel_multi_index(self.triangle, (self.q, self.q))
        own_terms = design.term_of + len(design.terms) * np.arange(self.q)[:, None]
        pairs = np.outer(response_sd, response_sd)[self.triangle]
        location = replace(
            Block.plain(LOCATION, np.outer(1 / response_sd, design.scaling.sd).ravel()),
            terms=design.terms * self.q,
            term_of=np.where(design.term_of < 0, -1, own_terms).ravel(),
            margins={
                term + first: [k + first for k in margins]
                for first in range(0, self.q * len(design.terms), len(design.terms) or 1)
                for term, margins in design.margins.items()
            },
        )
        off_diagonal = np.where(np.equal(*self.triangle), -1, np.arange(len(pairs)))
        blocks = [location, replace(Block.plain(PRECISION, pairs), term_of=off_diagonal)]
        blocks += [Block.plain(SKEW, response_sd[skewed])] * bool(len(skewed))
        super().__init__(blocks + [Block.plain(NU)] * free_nu)
        self._place_skew = np.eye(self.q)[skewed]

    def split(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return B', Ω and η, keeping any leading axes of θ."""
        leading = tuple(theta.shape[:-1]) if theta.ndim > 1 else ()
        coefficients = theta[..., self.at("location")].reshape((*leading, self.q, self.design.size))
        precision = namespace(theta).take(theta[..., self.at("precision")], symmetric(self.q), -1)
        return coefficients, precision, theta[..., self.at("skew")] @ self._place_skew

    def join(self, coefficients: Array, precision: Array, skew: Array, log_nu: float) -> Array:
        """Return θ from its parts."""
        parts = coefficients.ravel(), precision.take(self._packed), skew[self.skewed]
        return np.concatenate([*parts, [log_nu] * self.free_nu])

    def log_nu(self, theta: Array) -> float:
        """Return log ν, or 0 if θ has none."""
        return float(theta[self.at("nu")].sum())

    def with_log_nu(self, theta: Array, log_nu: float) -> Array:
        """Return θ with another log ν, if it has one."""
        return np.where(self.part("nu"), log_nu, theta)

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        """Return B, Ω, η and ν."""
        (coefficients, precision, skew), sd = self.split(theta), self.response_sd
        intercepts = np.outer(self.design.scaling.constant, self.centre)
        found = {
            "location": self.design.to_user(coefficients).mT * sd + intercepts,
            "precision": precision / np.outer(sd, sd),
        }
        if len(self.skewed):
            found["skew"] = skew / sd
        if self.free_nu:
            found["nu"] = self.block("nu").to_user(theta[..., self.at("nu")])
        return found
