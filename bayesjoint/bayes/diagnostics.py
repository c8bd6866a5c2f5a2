"""What to do, and what to say, when draws mix poorly."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesjoint.arrays import Array
from bayesjoint.bayes.draws import Draws, Settings
from bayesjoint.diagnostics.notes import Note

#: The largest R-hat that passes (Vehtari and others, 2021).
MOST_RHAT = 1.01
#: The least bulk ESS that passes, from the same source.
LEAST_ESS = 400
#: The largest share of divergent transitions that passes.
MOST_DIVERGENT = 0.0025
#: Importance weights are reliable while their Pareto k is below this (Vehtari and others, 2024).
MOST_PARETO_K = 0.7

#: The ESS that a second run aims at. With it, every coefficient's R-hat usually passes.
_AIMED_ESS = 1200
#: The most that a second run is thinned, and so lengthened.
_MOST_THINNING = 12
#: A first run with fewer draws in all is too short to judge, and gets no second.
_FEWEST_TO_JUDGE = 2000
#: A chain keeps to one sign of a coefficient if more than this share of its draws have it.
_ONE_SIGN = 0.8


class _Extreme(NamedTuple):
    """The worst value of a diagnostic, and the name of the coefficient that has it."""

    value: float
    where: str


def _largest(values: xr.Dataset) -> _Extreme:
    """Return the largest value that is not NaN."""
    largest = _Extreme(-np.inf, "")
    for name, array in values.items():
        numbers = np.nan_to_num(array.to_numpy(), nan=-np.inf)
        if numbers.size and numbers.max() > largest.value:
            element = array[np.unravel_index(numbers.argmax(), numbers.shape)]
            labels = ", ".join(str(element[dim].item()) for dim in array.dims)
            largest = _Extreme(numbers.max(), f"{name}[{labels}]" if labels else str(name))
    return largest


def _worst_rhat(draws: Draws) -> _Extreme:
    return _largest(draws.mixing["r_hat"])


def _worst_ess(draws: Draws) -> _Extreme:
    negated = _largest(-draws.mixing["ess_bulk"])
    return _Extreme(-negated.value, negated.where)


def least_ess(draws: Draws) -> float:
    """Return the smallest bulk ESS."""
    return _worst_ess(draws).value


def mixed(draws: Draws) -> bool:
    """Tell whether every R-hat and ESS passes."""
    return _worst_rhat(draws).value <= MOST_RHAT and least_ess(draws) >= LEAST_ESS


def _divergent(draws: Draws) -> bool:
    return bool(draws.stats["diverging"].mean() > MOST_DIVERGENT)


def _by_nuts(draws: Draws) -> bool:
    return "pareto_k" not in draws.stats.attrs


def retry(draws: Draws) -> Settings | None:
    """Return settings for a second run of NUTS, if the first was long enough and fell short."""
    slow = not mixed(draws)
    divergent = _divergent(draws)
    if draws.stats["diverging"].size < _FEWEST_TO_JUDGE or not (slow or divergent):
        return None
    thin = 1
    if slow:
        thin = int(np.clip(np.ceil(_AIMED_ESS / least_ess(draws)), 2, _MOST_THINNING))
    rejection = 1 - draws.settings["target_accept"]
    if divergent:
        rejection /= 5
    return {"thin": thin, "target_accept": 1 - rejection}


def notes_on(draws: Draws, horseshoe: bool = False) -> list[str]:
    """Return a `Note` for each check that these draws fail. They may be under a `horseshoe`."""
    notes = [
        _pareto_k_note(draws),
        _collapse_note(draws),
        _divergence_note(draws, horseshoe),
        _rhat_note(draws),
        _ess_note(draws),
    ]
    return [note for note in notes if note is not None]


def _pareto_k_note(draws: Draws) -> Note | None:
    if _by_nuts(draws):
        return None
    pareto_k = draws.stats.attrs["pareto_k"]
    if pareto_k < MOST_PARETO_K:
        return None
    return Note(
        "pareto_k",
        f"The approximation failed its check: Pareto k is {pareto_k:.2f}, not below "
        f"{MOST_PARETO_K}, and tempering did not close the gap.",
        "Do not rely on it: use sample, or a simpler model.",
    )


def _collapse_note(draws: Draws) -> Note | None:
    objective = draws.objective
    # For counts, a scale at its bound is only the Poisson limit.
    if not objective.family.support.scale_is_variance:
        return None
    near_bound = draws.theta.mean(axis=(0, 1)) < objective.layout.lower + 1
    if not near_bound[objective.layout.part("scale")].any():
        return None
    return Note(
        "collapsed_component",
        "A component has collapsed onto rows that it fits exactly, and its scale is held at "
        "the floor.",
        "Look for tied responses.",
    )


def _divergence_note(draws: Draws, horseshoe: bool) -> Note | None:
    if not (_by_nuts(draws) and _divergent(draws)):
        return None
    diverging = draws.stats["diverging"]
    higher = max(0.999, 1 - (1 - draws.settings["target_accept"]) / 10)
    alternative = "prior='laplace'" if horseshoe else "a simpler model"
    return Note(
        "divergences",
        f"{int(diverging.sum())} of {diverging.size} draws diverged, so the sampler may have "
        "missed part of the posterior.",
        f"Try target_accept={higher:.10g}, or {alternative}.",
    )


def _rhat_note(draws: Draws) -> Note | None:
    rhat, where = _worst_rhat(draws)
    if rhat <= MOST_RHAT:
        return None
    if _split_by_sign(draws.theta[..., draws.objective.layout.part("skew")]):
        return Note(
            "skew_modes",
            f"The chains are caught in different modes of skewness (R-hat {rhat:.2f} for {where}): "
            "some find it positive and some negative, so pooled summaries weigh the modes "
            "arbitrarily.",
            "Look at each chain, simplify the skew formula, or compare with a symmetric family.",
        )
    alternative = "thinning (draws=, thin=)" if _by_nuts(draws) else "sample"
    return Note(
        "r_hat",
        f"The chains disagree: R-hat is {rhat:.3f} for {where}, above {MOST_RHAT}.",
        f"Try more draws or {alternative}, or a simpler model.",
    )


def _ess_note(draws: Draws) -> Note | None:
    ess, where = _worst_ess(draws)
    if ess >= LEAST_ESS:
        return None
    return Note(
        "low_ess",
        f"The effective sample size is {ess:.0f} for {where}, below {LEAST_ESS}, so means and "
        "intervals are imprecise.",
        "Try more draws." if _by_nuts(draws) else "Try more draws, or sample.",
    )


def _split_by_sign(skew: Array) -> bool:
    """Tell whether one chain is mostly above zero in some coefficient, and another mostly below."""
    share_positive = (skew > 0).mean(axis=1)  # by chain and coefficient
    some_positive = share_positive.max(axis=0) > _ONE_SIGN
    some_negative = share_positive.min(axis=0) < 1 - _ONE_SIGN
    return bool((some_positive & some_negative).any())
