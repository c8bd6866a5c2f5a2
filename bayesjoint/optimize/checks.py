"""What makes an estimate doubtful, in words for the user."""

import numpy as np
import scipy

from bayesjoint.arrays import Array, Params
from bayesjoint.design import ranges
from bayesjoint.diagnostics.notes import Note, Remark
from bayesjoint.errors import listing
from bayesjoint.families.supports import REAL
from bayesjoint.likelihood.base import Objective, Point
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.likelihood.rows import RowObjective
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import Solution
from bayesjoint.spec import Spec

#: Another seed misses a maximum that k starts found with a probability of about exp(-k).
ENOUGH_HITS = 3
#: Two maxima are close if their penalised log-likelihoods differ by less.
CLOSE = 3.0

_AT_BOUND = 1e-3  # an estimate within this share of a bound is at it
_VANISHED = -12.0  # a log dispersion or log-odds that no data tell from minus infinity
_UNFELT = -6.0  # the log of a share of the variance that no data tell from zero
_ABSURD = 10  # times the response's range
_DIFFERENT = 0.03  # a mean change in the rows' log-densities
_DECISIVE = 1e-5  # a p-value
_SPIKE = 3.0  # times the largest density that a rounded value can have
_SPIKED_SHARE = 0.1  # of the tied rows, which must have that density for a spike
_TIED_ROWS = 200  # are enough to judge by


def _rival_optima(fewer: str) -> Note:
    return Note(
        "rival_optima",
        "The likelihood has rival optima that predict differently, so another seed may give "
        "another fit.",
        f"Compare a few seeds, or use fewer {fewer}.",
    )


#: The note on rival optima, by whether the model is a mixture.
RIVALS: dict[bool, str] = {
    False: _rival_optima("terms in the skewness"),
    True: _rival_optima("components or terms"),
}


def not_converged(spec: Spec, is_penalised: bool) -> Note:
    """Word the note on a solver that stopped short, with the remedies that this model has."""
    words = {"scale": "scale", "skew": "skewness"}
    parts = [word for part, word in words.items() if _has_terms(spec, part)]
    remedy = f"Try fewer terms in the {' or '.join(parts)}" if parts else "Try a simpler model"
    if is_penalised:
        remedy += ", or a larger tau"
    return Note(
        "not_converged",
        "The optimiser stopped before the optimality conditions held, so the estimates are "
        "unreliable.",
        f"{remedy}.",
    )


def _has_terms(spec: Spec, part: str) -> bool:
    return part in spec.designs and bool(spec.designs[part].formula.columns)


def bounds(objective: Objective, params: Params) -> list[str]:
    """Say when a scalar such as ν is at a bound. The upper one is a limit, and no fault."""
    notes: list[str] = []
    for part in objective.spec.estimated:
        if not part.scalar:
            continue
        name = part.name
        low, high = part.bounds
        at_low, at_high = part.at_bounds
        if objective.ties:  # they may have raised the lower bound
            low = part.link.inverse(objective.layout.lower[objective.layout.at(name)][0])
            at_low = str(objective.ties)

        if (params[name] > (1 - _AT_BOUND) * high).any():
            cause = f"{name} is at its upper bound, {high:,.0f}: {at_high}."
            notes.append(Remark("upper_bound", cause))
        if (params[name] < (1 + _AT_BOUND) * low).any():
            notes.append(Note("lower_bound", f"{name} is at its lower bound, {low:.3g}: {at_low}."))
    return notes


def differ(objective: Objective, one: Array, other: Array) -> bool:
    """Tell whether two sets of the rows' log-densities amount to different predictions."""
    return bool(objective.w @ np.abs(one - other) > _DIFFERENT * objective.n)


def rivals(objective: Objective, found: list[Solution]) -> list[str]:
    """Say when random starts found maxima that predict differently, and may have missed more."""
    if not isinstance(objective, RowObjective):
        return []
    best, *others = found
    log_densities = objective.log_densities(best.point)
    gaps = [
        objective.n * (other.cost - best.cost)
        for other in others
        if differ(objective, log_densities, objective.log_densities(other.point))
    ]
    is_mixture = objective.spec.components > 1
    # A skewed fit's first two starts are the same under every seed.
    depends_on_seed = is_mixture or sum(solution.hits for solution in found) > 2
    if not gaps or not depends_on_seed:
        return []
    # Only a mixture's most promising starts are finished, so their agreement shows less.
    has_close_rival = is_mixture and any(0 <= gap < CLOSE for gap in gaps)
    return [RIVALS[is_mixture]] if has_close_rival or best.hits < ENOUGH_HITS else []


def lost_terms(objective: Objective, shrinkage: Shrinkage, point: Point) -> list[Note]:
    """Name the terms of several columns that were left out, though their score test is decisive."""
    layout = objective.layout
    statistics = objective.n * shrinkage.norms(point.gradient / point.score_sd) ** 2
    p_values = scipy.special.chdtrc(shrinkage.sizes, statistics)
    is_out = shrinkage.norms(point.theta) == 0

    notes = []
    for group in np.flatnonzero(is_out & (shrinkage.sizes > 1) & (p_values < _DECISIVE)):
        entry = shrinkage.edges[group]
        owner = layout.owner[entry]
        block = layout.blocks[owner]
        term = block.terms[block.term_of[entry - layout.slices[owner].start]]
        cause = (
            f"{term.name!r} was left out of the {block.name}, since all its "
            f"{shrinkage.sizes[group]} columns are charged for, yet it matters "
            f"(p = {p_values[group]:.0e})."
        )
        notes.append(Note("dropped_factor", cause, "Merge any rare levels, or keep it."))
    return notes


def fitted_distribution(objective: Objective, theta: Array, params: Params) -> list[str]:
    """Say when the distribution fitted to some training rows cannot be meant, or is a limit."""
    if not isinstance(objective, RowObjective | MixedObjective) or not np.isfinite(theta).all():
        return []
    predictors = objective.predictors(theta)
    return [
        *_absurd_moments(objective, predictors, params),
        *_spikes(objective, params),
        *_simpler_families(objective, predictors),
    ]


def _simpler_families(objective: RowObjective | MixedObjective, predictors: Array) -> list[Note]:
    """Remark on each part that has fallen, in every row, to where the family is a simpler one."""
    notes: list[Note] = []
    for block, values in zip(objective.layout.blocks, predictors, strict=False):
        vanished = _VANISHED
        if block.name == "scale":  # a dispersion α adds the share αμ to the variance
            vanished = min(vanished, _UNFELT - np.log(objective.y.max().clip(1)))
        if block.parameter.at_least and values.max() < vanished:
            cause = f"{block.name} is at its lower limit: {block.parameter.at_least}."
            notes.append(Remark("simpler_family", cause))
    return notes


def _absurd_moments(
    objective: RowObjective | MixedObjective, predictors: Array, params: Params
) -> list[Note]:
    """Say when a training row's mean or sd is far beyond the range of the response."""
    # Moments may each cost a quadrature, and are largest where some predictor is extreme.
    half = predictors.shape[1] // 2
    typical_row = np.argpartition(predictors[0], half)[half]
    rows = np.unique([*predictors.argmin(axis=1), *predictors.argmax(axis=1), typical_row])
    predictor = objective.predictor
    prepared = predictor.prepare(params, objective.constants)
    predictive = predictor.predictive(prepared, objective.table.take(rows))

    means, spreads = predictive.moments()
    spread_name = "sd"
    may_lack_moments = "nu" in predictive.values or "skew" in predictive.values
    if may_lack_moments and not np.isfinite(spreads).all() and objective.family.support == REAL:
        spreads = np.exp(predictive.values["scale"] / 2).max(axis=1)
        spread_name = "σ"

    y = objective.y
    for name, values, centre in [("mean", means, y.mean()), (spread_name, spreads, 0)]:
        sizes = np.broadcast_to(np.abs(values - centre), (1, len(rows)))[0]
        reach = objective.family.support.extent(y)
        if objective.spec.limited:  # its limits hide how far the response reaches
            reach = max(reach, sizes[rows == typical_row].item())
        is_absurd = sizes > _ABSURD * reach
        if may_lack_moments:
            is_absurd &= np.isfinite(sizes)
        if not is_absurd.any():
            continue
        remedy = _remedy_for_absurd_rows(objective, rows[is_absurd])
        if remedy is not None:
            cause = (
                f"The fitted {name} of training {objective.table.take(rows).where(is_absurd)} "
                f"reaches {sizes[is_absurd].max() + centre:.3g}, though the response lies between "
                f"{y.min():.3g} and {y.max():.3g}."
            )
            return [Note("absurd_moment", cause, remedy)]
    return []


def _remedy_for_absurd_rows(objective: Objective, rows: Array) -> str | None:
    """Say what to do about these rows, or return None if their moments may well be right."""
    terms = [term for design in objective.spec.designs.values() for term in design.terms]
    outlying = ranges.outlying(terms, objective.table, rows)
    if outlying:
        or_leave_out = ", or leave it out of the scale"
        return (
            f"The long tail of {listing(outlying, 3)} does this on a log scale: transform it, as "
            f"by log(x){or_leave_out if _has_terms(objective.spec, 'scale') else ''}."
        )
    if objective.spec.limited:  # a group may well outlive the follow-up
        return None
    return "Check those rows, and try a family with other tails."


def _spikes(objective: Objective, params: Params) -> list[Note]:
    """Say when the fitted density has a spike on a value that many responses share."""
    ties = objective.ties
    if not ties:
        return []
    tied = np.flatnonzero(objective.y == ties.value)
    some = objective.table.take(tied[:: 1 + len(tied) // _TIED_ROWS])
    is_spiked = objective.held_out(params, some) > np.log(_SPIKE / ties.resolution)
    if is_spiked.mean() < _SPIKED_SHARE:
        return []
    cause = (
        f"{ties}, and the fitted density has a spike there. The likelihood and BIC then reward "
        "the ties more than the fit to the other rows."
    )
    return [Note("spike", cause, "Model those rows apart.")]
