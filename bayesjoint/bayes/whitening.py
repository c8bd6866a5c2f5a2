"""Coordinates for NUTS in which θ is about standard normal, whatever the prior's scales are.

Under a prior N(0, S²) and a log-likelihood b'θ - θ'Hθ/2, θ = S L⁻ᵀ(L⁻¹Sb + u) with LL' = I + SHS
and u standard normal. A coefficient is thus centred as far as the data determine it, anew at each
value of the scales, and no funnel is left. The posterior is exact however poor the quadratic is.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.bayes.blocks import Built, Place, Start

_WIDE = 10.0  # the scale of a scalar, whose own prior takes the place of the normal one
#: The work of a step without whitening, in units of the size cubed: to begin with, and by row.
_STEP, _BY_ROW = 5e5, 1500
#: NUTS's settings in these coordinates, which leave its warm-up little to learn.
SETTINGS = {"tune": 300, "target_accept": 0.9, "adaptation": "diag"}


class Guide(NamedTuple):
    """A quadratic that is near the log-likelihood, and a typical θ."""

    h: Array
    b: Array
    theta: Array


def pays(size: int, rows: int) -> bool:
    """Tell whether the steps that whitening saves outweigh a factorisation in each of the rest."""
    return size**3 <= _STEP + _BY_ROW * rows


def _scales(prior: Any, place: Place) -> tuple[Tensor, Start]:
    """Add a block's hyperparameters, and return its scales."""
    part = place.block.parameter
    free = pt.as_tensor(np.full(place.block.size, _WIDE if part.scalar else part.prior_sd, float))
    if not place.block.penalised(prior.keep).any():
        return free, lambda _: {}
    (shrunk, asked), own = prior.shrunk(place), prior.priors[part.name]
    scales = free[np.flatnonzero(shrunk)].set(own.scales(asked))
    return scales, lambda theta: own.start(asked, theta[shrunk])


def whitened(prior: Any, places: list[Place], guide: Guide) -> list[Built]:
    """Add u and the hyperparameters of the built-in priors to the current PyMC model."""
    import pymc as pm

    pieces, starts = zip(*(_scales(prior, place) for place in places), strict=True)
    s, size = pt.concatenate(pieces), len(guide.b)
    h, b = pm.Data("guide_h", guide.h), pm.Data("guide_b", guide.b)
    root = pt.linalg.cholesky(np.eye(size) + s[:, None] * h * s)
    u = pm.Flat("whitened", shape=size) + pt.linalg.solve_triangular(root, s * b, lower=True)
    z = pt.linalg.solve_triangular(root.T, u, lower=False)
    pm.Potential("normal", -(z**2).sum() / 2 - pt.log(pt.diagonal(root)).sum())
    theta = s * z
    for block, name, at, *_ in places:
        if block.parameter.scalar:
            (shape, rate), log = block.parameter.prior_gamma, theta[at.start]
            pm.Potential(f"{name}_gamma", shape * log - rate * pt.exp(log) + z[at.start] ** 2 / 2)
    return [Built(theta[place.at], start) for place, start in zip(places, starts, strict=True)]
