"""Fit a mixture: tune each component and then the gate, and solve for all together."""

from dataclasses import replace
from functools import partial

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.diagnostics.notes import Note
from bayesjoint.likelihood.regression import SCALE_FLOOR
from bayesjoint.likelihood.rows import MixtureObjective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.mixture import em, selection
from bayesjoint.optimize.recipes.mixture.relabel import heaviest_first, relabel
from bayesjoint.optimize.recipes.mixture.starts import floored, maxima, restarted, too_light
from bayesjoint.optimize.recipes.starts import initial_estimates, ridge_modes
from bayesjoint.optimize.report import Estimate, describe
from bayesjoint.optimize.safeguards import ON_COLLAPSE, guarded
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import TIGHT, Newton


def fit(mixture: MixtureObjective, options: Options) -> Estimate:
    """Maximise loglik - n Σ_j π_j Σ p(|θ_jk|; τ_jk), less any penalty on the gate."""
    floors = options.estimator.bounds_components
    base = Shrinkage.over(mixture, options.penalty, options.keep, floors)
    is_penalised = bool(base.tau.any())
    pilot, base, notes = _pilot(mixture, base, options)
    pilot, base = _in_order_of_weight(mixture, pilot, base)

    def attempt(strength: float) -> Estimate:
        shrinkage = base.with_weak_penalty(mixture, strength)
        if is_penalised:
            return selection.fit(mixture, shrinkage, pilot, options)
        solution = Newton(mixture).minimize(shrinkage, mixture.evaluate(pilot), TIGHT)
        return describe(mixture, shrinkage, solution)

    estimate = guarded(attempt, lambda found: found.status, ON_COLLAPSE, base.weak)
    estimate.notes += [*_collapse_notes(mixture, estimate.theta), *notes]
    return estimate


def modes(mixture: MixtureObjective, options: Options) -> Array:
    """Return the local maxima under the ridge, all labelled as the best, heaviest first."""
    found = np.array([mode.point.theta for mode in ridge_modes(mixture, maxima, options).found])
    best = mixture.layout.permuted(found[:1], heaviest_first(mixture, found[0])[None])[0]
    return np.array([relabel(mixture, theta, best) for theta in found])


def _pilot(
    mixture: MixtureObjective, base: Shrinkage, options: Options
) -> tuple[Array, Shrinkage, list[str]]:
    """Return `initial_estimates`, with a constant scale in any component that has to collapse."""
    search = partial(maxima, mixture, options=options)
    found, shrinkage, notes = initial_estimates(mixture, base, search, options)
    theta = found[0].point.theta
    if found[0].status != "collapsed":
        return theta, shrinkage, notes

    layout = mixture.layout
    in_collapsed = np.zeros(mixture.size, bool)
    for component in np.flatnonzero(floored(mixture, theta)).tolist():
        in_collapsed[layout.of_component(component)] = True
    # The scale's intercept has the floor as its lower bound, and its slopes have none.
    scale_slopes = in_collapsed & layout.part("scale") & np.isinf(layout.lower)
    base = base.holding(base.by_group(scale_slopes))
    search = partial(restarted, mixture, theta)
    found, shrinkage, _ = initial_estimates(mixture, base, search, options)
    return found[0].point.theta, shrinkage, notes


def _in_order_of_weight(
    mixture: MixtureObjective, theta: Array, shrinkage: Shrinkage
) -> tuple[Array, Shrinkage]:
    """Put the heaviest component first, in θ and in the shrinkage that goes with it."""
    layout = mixture.layout
    by_weight = heaviest_first(mixture, theta)
    entries = np.arange(mixture.size)
    of_components, _ = layout.split(entries)
    entries[: layout.gates.start] = of_components[by_weight].ravel()
    reordered = replace(
        shrinkage,
        tau=shrinkage.by_group(shrinkage.each(shrinkage.tau)[entries]),
        ridge=shrinkage.ridge[entries],
        linear=shrinkage.linear[entries],
    )
    return layout.permuted(theta[None], by_weight[None])[0], reordered


def _collapse_notes(mixture: MixtureObjective, theta: Array) -> list[Note]:
    """Say which components are at the scale's floor or under the least weight."""
    rows = em.shares(mixture, theta) * mixture.n
    is_floored = floored(mixture, theta)
    is_light = too_light(mixture, theta)
    notes = []
    for j in range(mixture.layout.m):
        if is_floored[j]:
            cause = (
                f"Component {j} has collapsed onto about {rows[j]:.0f} rows that it fits exactly. "
                f"Its scale is held at the floor, {SCALE_FLOOR:g} times the response's spread, so "
                "the likelihood and BIC flatter it."
            )
            notes.append(Note("collapsed_component", cause, "Look for tied responses."))
        elif is_light[j]:
            cause = (
                f"Component {j} holds only {rows[j]:.1f} rows, below the minimum weight for its "
                "coefficients, and no start found a better-supported fit."
            )
            notes.append(Note("light_component", cause, "Try fewer components."))
    return notes
