"""θ for several responses: B response by response, Ω's upper triangle, the free η, and log ν."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array, Tensor, namespace, symmetric
from bayesjoint.families.parameters import LOCATION, NU, PRECISION, SKEW
from bayesjoint.likelihood.layout import Block, Layout

#: The `Block.term_of` of a coefficient that is never penalised.
_UNPENALISED = -1


class Matrices(NamedTuple):
    """The standardised B' (responses, columns), Ω and η, with any leading axes of θ.

    η is zero for a response that is not skewed.
    """

    coefficients: Tensor
    precision: Tensor
    skew: Tensor


class MultivariateLayout(Layout):
    """Where B, Ω, η and ν lie in θ, which describes standardised responses.

    Parameters
    ----------
    design : Block
        The columns, which all responses share.
    centre, response_sd : ndarray
        What was subtracted from each response, and what it was then divided by.
    skewed : ndarray
        The index of the responses whose η is estimated.
    free_nu : bool
        Whether θ ends with log ν.

    Attributes
    ----------
    q : int
        The number of responses.
    triangle : tuple of ndarray
        The row and the column in Ω of each of its entries in θ.
    """

    def __init__(
        self, design: Block, centre: Array, response_sd: Array, skewed: Array, free_nu: bool
    ) -> None:
        self.design = design
        self.centre = centre
        self.response_sd = response_sd
        self.skewed = skewed
        self.free_nu = free_nu
        self.q = len(centre)
        self.triangle = np.triu_indices(self.q)
        self._flat_triangle = np.ravel_multi_index(self.triangle, (self.q, self.q))
        # A product with this spreads the free η over all responses, in an array or a graph.
        self._spread_skew = np.eye(self.q)[skewed]

        blocks = [self._location_block(), self._precision_block()]
        if len(skewed):
            blocks.append(Block.plain(SKEW, response_sd[skewed]))
        if free_nu:
            blocks.append(Block.plain(NU))
        super().__init__(blocks)

    def _location_block(self) -> Block:
        """Return the block of B, in which each response has its own copy of every term."""
        design = self.design
        first_terms = len(design.terms) * np.arange(self.q)
        term_of = np.where(design.term_of < 0, _UNPENALISED, design.term_of + first_terms[:, None])
        margins = {
            first + term: [first + margin for margin in own_margins]
            for first in first_terms.tolist()
            for term, own_margins in design.margins.items()
        }
        unit = np.outer(1 / self.response_sd, design.scaling.sd)
        return replace(
            Block.plain(LOCATION, unit.ravel()),
            terms=design.terms * self.q,
            term_of=term_of.ravel(),
            margins=margins,
        )

    def _precision_block(self) -> Block:
        """Return the block of Ω, in which each entry off the diagonal is penalised by itself."""
        rows, columns = self.triangle
        unit = self.response_sd[rows] * self.response_sd[columns]
        term_of = np.where(rows == columns, _UNPENALISED, np.arange(len(rows)))
        return replace(Block.plain(PRECISION, unit), term_of=term_of)

    def split(self, theta: Tensor) -> Matrices:
        """Return B', Ω and η from the last axis of an array or a graph."""
        leading = tuple(theta.shape[:-1]) if theta.ndim > 1 else ()
        coefficients = theta[..., self.at("location")].reshape((*leading, self.q, self.design.size))
        triangle = theta[..., self.at("precision")]
        precision = namespace(theta).take(triangle, symmetric(self.q), axis=-1)
        skew = theta[..., self.at("skew")] @ self._spread_skew
        return Matrices(coefficients, precision, skew)

    def join(self, coefficients: Array, precision: Array, skew: Array, log_nu: float) -> Array:
        """Return θ from B', Ω, η and log ν. Whatever is not estimated is left out."""
        pieces = [coefficients.ravel(), precision.take(self._flat_triangle), skew[self.skewed]]
        if self.free_nu:
            pieces.append(np.array([log_nu]))
        return np.concatenate(pieces)

    def log_nu(self, theta: Array) -> float:
        """Return log ν, or 0 if θ has none."""
        return theta[self.at("nu")].item() if self.free_nu else 0.0

    def with_log_nu(self, theta: Array, log_nu: float) -> Array:
        """Return a copy of θ with another log ν, if it has one."""
        return np.where(self.part("nu"), log_nu, theta)

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        """Return B, Ω, and any η and ν, in the user's units."""
        coefficients, precision, skew = self.split(theta)
        sd = self.response_sd
        intercepts = np.outer(self.design.scaling.constant, self.centre)
        params = {
            "location": self.design.to_user(coefficients).mT * sd + intercepts,
            "precision": precision / np.outer(sd, sd),
        }
        if len(self.skewed):
            params["skew"] = skew / sd
        if self.free_nu:
            params["nu"] = self.block("nu").to_user(theta[..., self.at("nu")])
        return params
