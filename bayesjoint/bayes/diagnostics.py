"""What to do, and what to say, when draws mix poorly."""

from typing import Any

import numpy as np
import xarray as xr

from bayesjoint.arrays import Array
from bayesjoint.bayes.draws import Draws

MOST_RHAT, LEAST_ESS, MOST_DIVERGENT, MOST_K = 1.01, 400, 0.0025, 0.7
_AIMED_ESS = 1200  # at which R-hat settles below 1.01 for every coefficient
_MOST_THINNING, _FEWEST_TO_JUDGE, _MOSTLY = 12, 2000, 0.8


def _extreme(values: xr.Dataset, sign: int) -> tuple[float, str]:
    """Return the largest (sign 1) or smallest (sign -1) value, and the name of its coefficient."""
    best, where = -np.inf, ""
    for name, array in values.items():
        signed = np.nan_to_num(sign * array.to_numpy(), nan=-np.inf)
        if signed.size and signed.max() > best:
            at = array[np.unravel_index(signed.argmax(), signed.shape)]
            labels = ", ".join(str(at[dim].item()) for dim in array.dims)
            best, where = signed.max(), f"{name}[{labels}]" if labels else str(name)
    return sign * best, where


def least_ess(draws: Draws) -> float:
    """Return the smallest bulk ESS."""
    return _extreme(draws.mixing["ess_bulk"], -1)[0]


def mixed(draws: Draws) -> bool:
    """Tell whether every R-hat and ESS passes."""
    return _extreme(draws.mixing["r_hat"], 1)[0] <= MOST_RHAT and least_ess(draws) >= LEAST_ESS


def _divergent(draws: Draws) -> bool:
    return bool(draws.stats["diverging"].mean() > MOST_DIVERGENT)


def retry(draws: Draws) -> dict[str, Any] | None:
    """Return settings for a second run, if the first was long enough to judge and fell short."""
    accept, ess = draws.settings["target_accept"], least_ess(draws)
    slow, divergent = not mixed(draws), _divergent(draws)
    if draws.stats["diverging"].size < _FEWEST_TO_JUDGE or not (slow or divergent):
        return None
    thin = int(np.clip(np.ceil(_AIMED_ESS / ess), 2, _MOST_THINNING)) if slow else 1
    return {"thin": thin, "target_accept": 1 - (1 - accept) / (5 if divergent else 1)}


def doubts(draws: Draws, horseshoe: bool = False) -> list[str]:
    """Word the warnings about these draws, which may be under a `horseshoe` prior."""
    objective, theta, found, stats = draws.objective, draws.theta, draws.mixing, draws.stats
    notes, k = [], stats.attrs.get("pareto_k")
    if k is not None and not k < MOST_K:
        notes.append(
            f"The approximation failed its check: Pareto k is {k:.2f}, not below {MOST_K}, and "
            "tempering did not close the gap. Do not rely on it: use sample, or a simpler model."
        )
    floored = objective.layout.part("scale") & (not objective.family.support.discrete)
    if (theta.mean(axis=(0, 1)) < objective.layout.lower + 1)[floored].any():
        notes.append(
            "A component has collapsed onto rows that it fits exactly, and its scale is held at "
            "the floor. Look for tied responses."
        )
    if k is None and _divergent(draws):
        diverging = stats["diverging"]
        higher = max(0.999, 1 - (1 - draws.settings["target_accept"]) / 10)
        other = "prior='laplace'" if horseshoe else "a simpler model"
        notes.append(
            f"{int(diverging.sum())} of {diverging.size} draws diverged, so the sampler may have "
            f"missed part of the posterior. Try target_accept={higher:.10g}, or {other}."
        )
    rhat, where = _extreme(found["r_hat"], 1)
    if rhat > MOST_RHAT and _split_by_sign(theta[..., objective.layout.part("skew")]):
        notes.append(
            f"The chains are caught in different modes of skewness (R-hat {rhat:.2f} for {where}): "
            "some find it positive and some negative, so pooled summaries weigh the modes "
            "arbitrarily. Look at each chain, simplify the skew formula, or compare with a "
            "symmetric family."
        )
    elif rhat > MOST_RHAT:
        cure = "thinning (draws=, thin=)" if k is None else "sample"
        notes.append(
            f"The chains disagree: R-hat is {rhat:.3f} for {where}, above {MOST_RHAT}. "
            f"Try more draws or {cure}, or a simpler model."
        )
    ess, where = _extreme(found["ess_bulk"], -1)
    if ess < LEAST_ESS:
        notes.append(
            f"The effective sample size is {ess:.0f} for {where}, below {LEAST_ESS}, so means and "
            f"intervals are imprecise. Try more draws{'' if k is None else ', or sample'}."
        )
    return notes


def _split_by_sign(skew: Array) -> bool:
    """Tell whether one chain is mostly above zero in some coefficient, and another mostly below."""
    positive = (skew > 0).mean(axis=1)
    return bool(((positive.max(axis=0) > _MOSTLY) & (positive.min(axis=0) < 1 - _MOSTLY)).any())
