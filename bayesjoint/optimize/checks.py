"""What makes an estimate doubtful, in words for the user."""

import numpy as np
import scipy

from bayesjoint.arrays import Array, Params
from bayesjoint.design import ranges
from bayesjoint.diagnostics.notes import Remark
from bayesjoint.errors import listing
from bayesjoint.families.supports import REAL
from bayesjoint.likelihood.base import Objective, Point
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.likelihood.rows import RowObjective
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import Solution

_AT_BOUND = 1e-3  # an estimate within this share of a bound is at it
_VANISHED = -12.0  # a log dispersion or log-odds that no data tell from minus infinity
_UNFELT = -6.0  # the log of a share of the variance that no data can tell from zero
_ABSURD = 10  # times the response's range
# Tied rows are spiked on if this share of them get this many times the probability that exists.
_SPIKED_SHARE, _SPIKE, _TIED_ROWS = 0.1, 3.0, 200
#: Another seed misses a maximum that k starts found with a probability of about exp(-k).
ENOUGH_HITS = 3
_DIFFERENT = 0.03  # a mean change in the rows' log-densities
CLOSE = 3.0  # a difference in the penalised log-likelihood
_DECISIVE = 1e-5  # a p-value
#: The warning of rival optima, for one component and for a mixture.
RIVALS = [
    "The likelihood has rival optima that predict differently, so another seed may give another "
    f"fit. Compare a few seeds, or use fewer {what}."
    for what in ("terms in the skewness", "components or terms")
]


def bounds(objective: Objective, params: Params) -> list[str]:
    """Say when an estimate is at a bound. The upper one is a limit of the family, and no fault."""
    notes: list[str] = []
    for part in objective.spec.estimated:
        (low, high), (at_low, at_high) = part.bounds, part.at_bounds
        if part.scalar and (params[part.name] > (1 - _AT_BOUND) * high).any():
            notes.append(
                Remark("upper_bound", f"{part.name} is at its upper bound, {high:,.0f}: {at_high}.")
            )
        if objective.ties and part.scalar:
            low = part.link.inverse(objective.layout.lower[objective.layout.at(part.name)][0])
            at_low = str(objective.ties)
        if part.scalar and (params[part.name] < (1 + _AT_BOUND) * low).any():
            notes.append(f"{part.name} is at its lower bound, {low:.3g}: {at_low}.")
    return notes


def _limits(objective: RowObjective | MixedObjective, theta: Array) -> list[str]:
    """Remark on each part that has fallen, in every row, to where the family is a simpler one."""
    blocks, predictors = objective.layout.blocks, objective.predictors(theta)
    notes: list[str] = []
    for block, values in zip(blocks, predictors, strict=False):
        # A dispersion α adds the share αμ to the variance.
        log_size = np.log(objective.y.max().clip(1)) if block.name == "scale" else 0.0
        if block.parameter.at_least and values.max() < min(_VANISHED, _UNFELT - log_size):
            notes.append(
                Remark(
                    "simpler_family",
                    f"{block.name} is at its lower limit: {block.parameter.at_least}.",
                )
            )
    return notes


def differ(objective: Objective, one: Array, other: Array) -> bool:
    """Tell whether two sets of the rows' log-densities amount to different predictions."""
    return bool(objective.w @ np.abs(one - other) > _DIFFERENT * objective.n)


def rivals(objective: Objective, found: list[Solution]) -> list[str]:
    """Say when random starts found maxima that predict differently, and may have missed more."""
    if not isinstance(objective, RowObjective):
        return []
    best, own = found[0], objective.log_densities(found[0].point)
    gaps = [
        objective.n * (other.cost - best.cost)
        for other in found[1:]
        if differ(objective, own, objective.log_densities(other.point))
    ]
    # Only a mixture's most promising starts are finished, so their agreement shows less.
    mixture = objective.spec.components > 1
    close = mixture and any(0 <= gap < CLOSE for gap in gaps)
    random = mixture or sum(solution.hits for solution in found) > 2
    return [RIVALS[mixture]] * bool(gaps and random and (close or best.hits < ENOUGH_HITS))


def lost_terms(objective: Objective, shrinkage: Shrinkage, point: Point) -> list[str]:
    """Name the terms of several columns that were left out, though their score test is decisive."""
    scores = objective.n * shrinkage.norms(point.gradient / point.score_sd) ** 2
    p_values, notes = scipy.special.chdtrc(shrinkage.sizes, scores), []
    lost = (shrinkage.sizes > 1) & (shrinkage.norms(point.theta) == 0) & (p_values < _DECISIVE)
    for g in np.flatnonzero(lost):
        k = objective.layout.owner[first := shrinkage.edges[g]]
        block = objective.layout.blocks[k]
        name = block.terms[block.term_of[first - objective.layout.slices[k].start]].name
        notes.append(
            f"{name!r} was left out of the {block.name}, since all its {shrinkage.sizes[g]} "
            f"columns are charged for, yet it matters (p = {p_values[g]:.0e}). "
            "Merge any rare levels, or keep it."
        )
    return notes


def fitted_distribution(objective: Objective, theta: Array, params: Params) -> list[str]:
    """Say when the distribution fitted to some training rows cannot be meant."""
    if not isinstance(objective, RowObjective | MixedObjective) or not np.isfinite(theta).all():
        return []
    notes = [*_absurd_moments(objective, theta, params), *_spikes(objective, params)]
    return notes + _limits(objective, theta)


def _absurd_moments(
    objective: RowObjective | MixedObjective, theta: Array, params: Params
) -> list[str]:
    predictors = objective.predictors(theta)
    # Moments may each cost a quadrature, and are largest where some predictor is extreme.
    middle = np.argpartition(predictors[0], half := predictors.shape[1] // 2)[half]
    rows = np.unique([*predictors.argmin(axis=1), *predictors.argmax(axis=1), middle])
    table, predictor, y = objective.table.take(rows), objective.predictor, objective.y
    found = predictor.predictive(predictor.prepare(params, objective.constants), table)
    (means, sds), which = found.moments(), "sd"
    shaped = not {"nu", "skew"}.isdisjoint(found.values)  # and so may lack moments by right
    if shaped and not np.isfinite(sds).all() and objective.family.support == REAL:
        sds, which = np.exp(found.values["scale"] / 2).max(axis=1), "σ"
    for name, values, centre in (("mean", means, y.mean()), (which, sds, 0)):
        sizes = np.broadcast_to(np.abs(values - centre), (1, len(rows)))[0]
        counts = np.isfinite(sizes) | (not shaped)
        reach = y.max() if objective.family.support.discrete else np.ptp(y)
        if objective.spec.limited:  # its limits hide how far the response reaches
            reach = max(reach, sizes[rows == middle].item())
        absurd = counts & (sizes > _ABSURD * reach)
        if not absurd.any():
            continue
        terms = [term for design in objective.spec.designs.values() for term in design.terms]
        outlying = ranges.outlying(terms, objective.table, rows[absurd])
        if objective.spec.limited and not outlying:  # a group may well outlive the follow-up
            continue
        advice = "Check those rows, and try a family with other tails."
        if outlying:
            advice = (
                f"The long tail of {listing(outlying, 3)} does this on a log scale: transform it, "
                "as by log(x), or leave it out of the scale."
            )
        return [
            f"The fitted {name} of training {table.where(absurd)} reaches "
            f"{sizes[absurd].max() + centre:.3g}, though the response lies between "
            f"{y.min():.3g} and {y.max():.3g}. {advice}"
        ]
    return []


def _spikes(objective: Objective, params: Params) -> list[str]:
    if not (ties := objective.ties):
        return []
    rows = np.flatnonzero(objective.y == ties.value)
    some = objective.table.take(rows[:: 1 + len(rows) // _TIED_ROWS])
    spiked = objective.held_out(params, some) > np.log(_SPIKE / ties.resolution)
    if spiked.mean() < _SPIKED_SHARE:
        return []
    return [
        f"{ties}, and the fitted density has a spike there. The likelihood and BIC then reward "
        "the ties more than the fit to the other rows. Model those rows apart."
    ]
