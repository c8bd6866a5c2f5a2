"""Fit the surrogate's quadratics: first to their own draws, and later to the posterior's."""

from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs.hierarchy import Hierarchy
from bayesjoint.bayes.gibbs.state import MODE, initial_state, log_scales
from bayesjoint.bayes.gibbs.surrogate import Surrogate
from bayesjoint.bayes.gibbs.target import Target

#: The most modes that get a quadratic.
_MOST_MODES = 6
#: How many times a quadratic is refitted to its own draws.
_ROUNDS = 6
#: The draws behind each of those fits, and in each stretch of burn-in.
_DRAWS = 48
#: The furthest that a quadratic may put its peak from its draws, in units of θ.
_FURTHEST_PEAK = 5.0
#: A draw whose gap is this many robust sds under the median is an outlier.
_OUTLIER_SDS = 10.0
#: Two modes are the same if their means are within this many sds in every coefficient.
_SAME_MODE_SDS = 1.0
#: A mode is dropped if its log-evidence is under the best one's by this plus the size of θ.
_NEGLIGIBLE_LOG_EVIDENCE = 30.0
#: The share of the draws that the lesser modes should get between them.
_LESSER_MODES_SHARE = 0.15
#: The most that is added to a mode's c, in steps of 1, to bring that about.
_MOST_BOOST = 7
#: About how many of the posterior's draws a refit uses.
_REFIT_DRAWS = 400
#: The fewest of them to which a mode's quadratic is refitted.
_FEWEST_REFIT_DRAWS = 30
#: The least share of its curvature that a direction keeps when the covariance is matched.
_LEAST_CURVATURE_SHARE = 0.05


class _Mode(NamedTuple):
    """One mode's quadratic, with states drawn under it and the `Target`'s values at them."""

    h: Array
    b: Array
    c: float
    states: Array
    values: Array

    @property
    def thetas(self) -> Array:
        """The coefficients of the states."""
        return self.states[:, : len(self.b)]

    @property
    def log_evidence(self) -> float:
        """Laplace's approximation under a standard normal prior. A narrow spike scores badly."""
        log_det = np.linalg.slogdet(np.eye(len(self.b)) + self.h).logabsdet
        return float(self.values.mean() - log_det / 2)

    def differs_from(self, other: "_Mode") -> bool:
        """Tell whether the two modes' draws lie apart in any coefficient."""
        difference = self.thetas.mean(axis=0) - other.thetas.mean(axis=0)
        variance = (self.thetas.var(axis=0) + other.thetas.var(axis=0)) / 2
        return bool((difference**2 > _SAME_MODE_SDS**2 * variance).any())


def fit(
    target: Target, prior: Hierarchy, maxima: Array, chains: int, rng: np.random.Generator
) -> tuple[Surrogate, Array]:
    """Return the surrogate for these local maxima, and the states of chains burnt in under it."""
    # The last two may be the fits with no terms and with no ridge, which the others cannot replace.
    maxima = np.delete(maxima, slice(_MOST_MODES - 2, -2), axis=0)
    modes = _distinct([_fit_mode(target, prior, maximum, rng) for maximum in maxima], target.size)
    for number, mode in enumerate(modes):
        mode.states[:, MODE] = number
    surrogate = Surrogate(
        prior,
        h=np.array([mode.h for mode in modes]),
        b=np.array([mode.b for mode in modes]),
        c=np.array([mode.c for mode in modes]),
        typical_log_scales=np.array([log_scales(prior, m.states).mean(axis=0) for m in modes]),
    )

    # The chains start at each mode in turn.
    states = np.array([rng.choice(modes[chain % len(modes)].states) for chain in range(chains)])
    surrogate.draw(states, _DRAWS, rng)
    if len(modes) > 1:
        _boost_rare_modes(surrogate, states, rng)
    surrogate.draw(states, _DRAWS, rng)
    return surrogate, states


def _distinct(modes: list[_Mode], size: int) -> list[_Mode]:
    """Return the modes from the highest down, without the repeats and the negligible ones."""
    cutoff = max(mode.log_evidence for mode in modes) - _NEGLIGIBLE_LOG_EVIDENCE - size
    kept: list[_Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.values.mean()):
        if all(map(mode.differs_from, kept)) and mode.log_evidence > cutoff:
            kept.append(mode)
    return kept


def _boost_rare_modes(surrogate: Surrogate, states: Array, rng: np.random.Generator) -> None:
    """Raise c, in place, for the modes that are seldom visited.

    A quadratic is apt to understate their mass. Visiting them too often costs little, since the
    weights undo it: this is the defensive mixture of Hesterberg (1995).
    """
    count = surrogate.mode_count
    for _ in range(_MOST_BOOST):
        visited = surrogate.draw(states, _DRAWS, rng)[..., MODE].astype(int).ravel()
        fewest_visits = _LESSER_MODES_SHARE * len(visited) / (count - 1)
        is_rare = np.bincount(visited, minlength=count) < fewest_visits
        surrogate.quadratics.c[is_rare] += 1


def _fit_mode(target: Target, prior: Hierarchy, maximum: Array, rng: np.random.Generator) -> _Mode:
    """Start from the Taylor expansion at a maximum, and refit it to its own draws in turn.

    Each refit goes halfway. If the draws leave the mode, the last quadratic whose draws did not is
    returned, or if there is none yet, the expansion is made narrower.
    """
    size = target.size
    chain = initial_state(prior, maximum)[None]
    peak = maximum[:size]
    at_peak = target(peak[None], gradient=True)
    least_plausible = target.least_plausible(at_peak.values[0])
    h, b = _match_curvature(target, peak[None], at_peak.gradients)
    c = at_peak.values[0] - (b - h @ peak / 2) @ peak
    best = _Mode(h, b, c, chain.copy(), at_peak.values)
    has_draws = False

    for refits in range(_ROUNDS + 1):
        surrogate = Surrogate(prior, h[None], b[None], np.zeros(1))
        states = surrogate.draw(chain, 2 * _DRAWS, rng)[0, 1::2]  # every other sweep
        thetas = states[:, :size]
        values, gradients = target(thetas, gradient=True)
        gaps = values - surrogate(thetas).values
        usable = _inliers(gaps, size)
        if usable.sum() < _DRAWS / 8 or values[usable].max() < least_plausible:
            if has_draws:
                break
            # Add a normal factor about the peak, and start the chain again.
            extra_precision = np.diag(h.diagonal() / 2)
            h = h + extra_precision
            b = b + extra_precision @ peak
            chain = best.states.copy()
            continue

        best = _Mode(h, b, np.median(gaps[usable]), states[usable], values[usable])
        has_draws = True
        if refits < _ROUNDS:
            new_h, new_b = _match_curvature(target, thetas[usable], gradients[usable])
            h = (h + new_h) / 2
            b = (b + new_b) / 2
    return best


def _inliers(gaps: Array, size: int) -> Array:
    """Mark the draws at which the quadratic does not grossly overstate the log-likelihood.

    At the others the curvature can be too large for any damping to undo.
    """
    # In a normal sample the 84% quantile is one sd above the median.
    upper, median = np.quantile(np.maximum(gaps, -1e300), [0.84, 0.5])
    robust_sd = max(upper - median, 1)
    by_median = median - _OUTLIER_SDS * robust_sd
    by_maximum = gaps.max() - 3 * _OUTLIER_SDS - size  # in case most of the draws are outliers
    return gaps > max(by_median, by_maximum)


def _match_curvature(target: Target, thetas: Array, gradients: Array) -> tuple[Array, Array]:
    """Return the H and b that match the target's mean curvature and gradient at these θ.

    Curvature that is negative or too slight is raised. That is done in units of the draws' sd,
    which spares the entries that the posterior depends on most.
    """
    h = target.curvature(thetas)
    mean = thetas.mean(axis=0)
    gradient = gradients.mean(axis=0)

    # A small variance is added for entries that do not vary, and less for those always at zero.
    conditional_variance = 1 / (np.abs(h.diagonal()) + 1)
    added_variance = conditional_variance / len(thetas) / np.where(mean == 0, len(mean), 1)
    unit = np.sqrt(thetas.var(axis=0) + added_variance)
    curvatures, directions = np.linalg.eigh(h * unit * unit[:, None])

    # Along a direction, the peak lies slope/curvature steps away, and each step has this length.
    slopes = np.abs(gradient * unit @ directions)
    lengths = np.sqrt(unit**2 @ directions**2)
    least = slopes * lengths / _FURTHEST_PEAK + 1e-12 * curvatures.max()
    increases = np.maximum(np.abs(curvatures), least) - curvatures
    is_raised = increases > 0
    root = directions[:, is_raised] / unit[:, None] * np.sqrt(increases[is_raised])
    h = h + root @ root.T
    return h, gradient + h @ mean


def _match_covariance(h: Array, thetas: Array, gradients: Array) -> tuple[Array, Array]:
    """Correct H by regressing the gradient on the posterior's draws, and return it with b.

    By Stein's identity the surrogate then has their covariance. The mean curvature gives less.
    """
    count, size = thetas.shape
    mean = thetas.mean(axis=0)
    centred = thetas - mean
    covariance = centred.T @ centred / count

    # The draws may be few for their dimension, so a ridge shrinks the correction towards zero.
    marginal_precision = np.diag(1 / (covariance.diagonal() + 0.1 / h.diagonal()))
    ridge = np.linalg.inv(h + marginal_precision) * size / count
    root = np.linalg.cholesky(covariance + ridge)
    inverse_root = np.linalg.inv(root)

    # In coordinates that whiten the draws, regress on them what H leaves of the gradient.
    white_h = root.T @ h @ root
    residuals = gradients + centred @ h
    slopes = inverse_root @ centred.T @ residuals @ root / count
    curvatures, directions = np.linalg.eigh(white_h - (slopes + slopes.T) / 2)
    old_curvatures = np.einsum("ij,ij->j", directions, white_h @ directions)
    curvatures = np.maximum(curvatures, _LEAST_CURVATURE_SHARE * np.abs(old_curvatures))

    factor = inverse_root.T @ directions * np.sqrt(curvatures)
    new_h = factor @ factor.T
    return new_h, gradients.mean(axis=0) + new_h @ mean


def refit(target: Target, old: Surrogate, thetas: Array, match_covariance: bool) -> Surrogate:
    """Refit each mode's quadratic to the posterior's draws at which it is the highest.

    It matches their covariance, or else their mean curvature. A mode with few draws is left alone.
    """
    h = old.quadratics.h.copy()
    b = old.quadratics.b.copy()
    c = old.quadratics.c.copy()
    thinning = max(len(thetas) // _REFIT_DRAWS, 1)
    thetas = thetas[::thinning]
    values, gradients = target(thetas, gradient=True)
    mode_of = old.by_mode(thetas).values.argmax(axis=0)

    for mode in np.flatnonzero(np.bincount(mode_of) >= _FEWEST_REFIT_DRAWS):
        is_own = mode_of == mode
        own = thetas[is_own]
        try:
            if match_covariance:
                h[mode], b[mode] = _match_covariance(h[mode], own, gradients[is_own])
            else:
                h[mode], b[mode] = _match_curvature(target, own, gradients[is_own])
        except np.linalg.LinAlgError:
            continue  # the old quadratic will serve, more slowly
        without_c = ((b[mode] - own @ h[mode] / 2) * own).sum(axis=1)
        c[mode] = np.mean(values[is_own] - without_c)
    return Surrogate(old.prior, h, b, c, old.quadratics.typical_log_scales)
