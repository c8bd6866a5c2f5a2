"""Coordinates for NUTS in which θ is about standard normal, whatever the prior's scales are.

Under a prior N(0, SS') and a log-likelihood b'θ - θ'Hθ/2, θ = S L⁻ᵀ(L⁻¹S'b + u) with
LL' = I + S'HS and u standard normal. A coefficient is thus centred as far as the data determine it,
anew at each value of the scales, and no funnel is left. The posterior is exact however poor the
quadratic is. S is diagonal, but for a triangular block for each level of correlated group effects.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.bayes.priors import random_terms
from bayesjoint.bayes.priors.base import Built, Place, no_start
from bayesjoint.bayes.priors.by_part import ByPart
from bayesjoint.bayes.priors.coefficients import Start
from bayesjoint.likelihood.base import Objective
from bayesjoint.likelihood.layout import Layout
from bayesjoint.likelihood.mixed.layout import RANDOM, MixedLayout
from bayesjoint.likelihood.random_terms import CurveTerm

#: The entry of S for a scalar, whose own prior then takes the place of the normal one.
_SCALAR_SD = 10.0
#: Whitening saves steps, but each of the rest needs a factorisation. It pays while the cube of the
#: number of coefficients is within this, plus the next for each row.
_BREAK_EVEN = 5e5
_BREAK_EVEN_PER_ROW = 1500
#: It saves this many times as many steps in a model with curves, whose columns are collinear.
_CURVE_FACTOR = 8
#: NUTS's settings in these coordinates, which leave its warm-up little to learn.
SETTINGS = {"tune": 300, "target_accept": 0.9, "adaptation": "diag"}


class Guide(NamedTuple):
    """A quadratic b'θ - θ'Hθ/2 that is near the log-likelihood, and a typical θ."""

    h: Array
    b: Array
    theta: Array


def pays(objective: Objective) -> bool:
    """Tell whether the steps that whitening saves outweigh a factorisation in each of the rest."""
    limit = _BREAK_EVEN
    if any(isinstance(term, CurveTerm) for term in objective.layout.terms):
        limit *= _CURVE_FACTOR
    limit += _BREAK_EVEN_PER_ROW * len(objective.w)
    return bool(objective.layout.coefficients**3 <= limit)


def whitened(prior: ByPart, places: list[Place], guide: Guide, layout: Layout) -> list[Built]:
    """Add u and the variables behind S to the current PyMC model, and return the blocks of θ."""
    fixed = [_block_sds(prior, place) for place in places if place.block.parameter != RANDOM]
    factor = pt.concatenate([sds for sds, _ in fixed])
    starts = [start for _, start in fixed]
    phis: list[Tensor] = []
    if isinstance(layout, MixedLayout) and layout.terms:
        phis, start = _variance_parameters(layout)
        factor = _with_random_terms(factor, layout, phis)
        starts.append(start)

    z = _standardised(factor, guide)
    coefficients = factor * z if factor.ndim == 1 else factor @ z
    theta = pt.concatenate([coefficients, *phis])
    for place in places:
        if place.block.parameter.scalar:
            _replace_normal_by_gamma(place, theta[place.at.start], z[place.at.start])
    return [Built(theta[place.at], start) for place, start in zip(places, starts, strict=True)]


def _block_sds(prior: ByPart, place: Place) -> tuple[Tensor, Start]:
    """Add the variables of a block's shrinkage prior, and return its diagonal of S."""
    part = place.block.parameter
    weak_sd = _SCALAR_SD if part.scalar else part.prior_sd
    sds = pt.as_tensor(np.full(place.block.size, weak_sd, float))
    if not place.block.penalised(prior.keep).any():
        return sds, no_start
    is_shrunk, shrunk = prior.shrunk(place)
    mixture = prior.scale_mixture(part.name)
    sds = sds[np.flatnonzero(is_shrunk)].set(mixture.scales(shrunk))
    return sds, lambda values: mixture.start(shrunk, values[is_shrunk])


def _variance_parameters(layout: MixedLayout) -> tuple[list[Tensor], Start]:
    """Add each random term's φ, and return them with their start from the last block of θ."""
    added = [random_terms.variance_parameters(layout, term) for term in layout.terms]

    def start(values: Array) -> dict[str, Array]:
        # A term's start reads its φ at its place in the whole θ.
        theta = np.pad(values, (layout.fixed.size, 0))
        point: dict[str, Array] = {}
        for _, term_start in added:
            point |= term_start(theta)
        return point

    return [phi for phi, _ in added], start


def _with_random_terms(fixed_sds: Tensor, layout: MixedLayout, phis: list[Tensor]) -> Tensor:
    """Return S for all the coefficients: as a vector if it is diagonal, and else as a matrix."""
    diagonal = np.arange(layout.fixed.size)
    pieces = [(diagonal, diagonal, fixed_sds)]
    pieces += map(random_terms.factor_entries, layout.terms, phis)
    row_pieces, column_pieces, value_pieces = zip(*pieces, strict=True)
    rows = np.concatenate(row_pieces)
    columns = np.concatenate(column_pieces)
    values = pt.concatenate(value_pieces)

    size = layout.coefficients
    if len(rows) == size:
        return values[np.argsort(rows)]
    flat = pt.zeros(size**2)[rows * size + columns].set(values)
    return flat.reshape((size, size))


def _standardised(factor: Tensor, guide: Guide) -> Tensor:
    """Add u, with the density that makes z = S⁻¹θ standard normal a priori, and return z."""
    import pymc as pm

    size = len(guide.b)
    h = pm.Data("guide_h", guide.h)
    b = pm.Data("guide_b", guide.b)
    if factor.ndim == 1:
        scaled_h = factor[:, None] * h * factor
        scaled_b = factor * b
    else:
        scaled_h = factor.T @ h @ factor
        scaled_b = b @ factor
    cholesky = pt.linalg.cholesky(np.eye(size) + scaled_h)
    u = pm.Flat("whitened", shape=size)
    shifted = u + pt.linalg.solve_triangular(cholesky, scaled_b, lower=True)
    z = pt.linalg.solve_triangular(cholesky.T, shifted, lower=False)
    # The second term is the log of the Jacobian of u → z.
    pm.Potential("normal", -(z**2).sum() / 2 - pt.log(pt.diagonal(cholesky)).sum())
    return z


def _replace_normal_by_gamma(place: Place, log_value: Tensor, z: Tensor) -> None:
    """Give a scalar its gamma prior, and cancel the normal one that its z was given."""
    import pymc as pm

    shape, rate = place.block.parameter.prior_gamma
    log_prior = shape * log_value - rate * pt.exp(log_value)
    pm.Potential(f"{place.name}_gamma", log_prior + z**2 / 2)
