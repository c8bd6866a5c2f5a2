"""Coordinates for NUTS in which θ is about standard normal, whatever the prior's scales are.

Under a prior N(0, S²) and a log-likelihood b'θ - θ'Hθ/2, θ = S L⁻ᵀ(L⁻¹Sb + u) with LL' = I + SHS
and u standard normal. A coefficient is thus centred as far as the data determine it, anew at each
value of the scales, and no funnel is left. The posterior is exact however poor the quadratic is.
With correlated group effects, S is block triangular, and SHS is S'HS.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.bayes.priors import random_terms
from bayesjoint.bayes.priors.blocks import Built, Place
from bayesjoint.bayes.priors.coefficients import Start

_WIDE = 10.0  # the scale of a scalar, whose own prior takes the place of the normal one
#: The work of a step without whitening, in units of the size cubed: to begin with, and by row.
_STEP, _BY_ROW = 5e5, 1500
_CURVES = 8  # times as many steps are saved in a model with curves, whose columns are collinear
#: NUTS's settings in these coordinates, which leave its warm-up little to learn.
SETTINGS = {"tune": 300, "target_accept": 0.9, "adaptation": "diag"}


class Guide(NamedTuple):
    """A quadratic that is near the log-likelihood, and a typical θ."""

    h: Array
    b: Array
    theta: Array


def pays(objective: Any) -> bool:
    """Tell whether the steps that whitening saves outweigh a factorisation in each of the rest."""
    saved = _CURVES if any(term.is_curve for term in objective.layout.terms) else 1
    return bool(objective.layout.coefficients**3 <= saved * _STEP + _BY_ROW * len(objective.w))


def _scales(prior: Any, place: Place) -> tuple[Tensor, Start]:
    """Add a block's hyperparameters, and return its scales."""
    part = place.block.parameter
    free = pt.as_tensor(np.full(place.block.size, _WIDE if part.scalar else part.prior_sd, float))
    if not place.block.penalised(prior.keep).any():
        return free, lambda _: {}
    (shrunk, asked), own = prior.shrunk(place), prior.priors[part.name]
    scales = free[np.flatnonzero(shrunk)].set(own.scales(asked))
    return scales, lambda theta: own.start(asked, theta[shrunk])


def _with_random_terms(scales: Tensor, layout: Any, phis: list[Tensor]) -> Tensor:
    """Return S for all the coefficients: its diagonal, if that is all of it."""
    own = map(random_terms.factor_entries, layout.terms, phis)
    first = np.arange(layout.fixed.size)
    rows, columns, values = zip((first, first, scales), *own, strict=True)
    row, column, size = np.concatenate(rows), np.concatenate(columns), layout.coefficients
    if len(row) == size:
        return pt.concatenate(values)[np.argsort(row)]
    return pt.zeros(size**2)[row * size + column].set(pt.concatenate(values)).reshape((size, size))


def whitened(prior: Any, places: list[Place], guide: Guide, layout: Any) -> list[Built]:
    """Add u and the hyperparameters of the built-in priors to the current PyMC model."""
    import pymc as pm

    fixed, size = places[: len(places) - bool(layout.terms)], len(guide.b)
    pieces, starts = map(list, zip(*(_scales(prior, place) for place in fixed), strict=True))
    s, phis = pt.concatenate(pieces), list[Tensor]()
    if layout.terms:
        phis, own = map(
            list, zip(*(random_terms.roots(layout, t) for t in layout.terms), strict=True)
        )
        s, first = _with_random_terms(s, layout, phis), layout.fixed.size
        starts.append(lambda x: {k: v for f in own for k, v in f(np.pad(x, (first, 0))).items()})
    h, b = pm.Data("guide_h", guide.h), pm.Data("guide_b", guide.b)
    scaled, pull = (s[:, None] * h * s, s * b) if s.ndim == 1 else (s.T @ h @ s, b @ s)
    root = pt.linalg.cholesky(np.eye(size) + scaled)
    u = pm.Flat("whitened", shape=size) + pt.linalg.solve_triangular(root, pull, lower=True)
    z = pt.linalg.solve_triangular(root.T, u, lower=False)
    pm.Potential("normal", -(z**2).sum() / 2 - pt.log(pt.diagonal(root)).sum())
    theta = pt.concatenate([s * z if s.ndim == 1 else s @ z, *phis])
    for block, name, at, *_ in places:
        if block.parameter.scalar:
            (shape, rate), log = block.parameter.prior_gamma, theta[at.start]
            pm.Potential(f"{name}_gamma", shape * log - rate * pt.exp(log) + z[at.start] ** 2 / 2)
    return [Built(theta[place.at], start) for place, start in zip(places, starts, strict=True)]
