"""Fit a mixture: tune each component and then the gate, and solve for all together."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.likelihood.regression import SCALE_FLOOR
from bayesjoint.likelihood.rows import MixtureObjective
from bayesjoint.optimize import leverage
from bayesjoint.optimize.margins import Margins
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes import joint
from bayesjoint.optimize.recipes.mixture import em
from bayesjoint.optimize.recipes.mixture.relabel import heaviest_first, relabel
from bayesjoint.optimize.recipes.mixture.starts import floored, maxima, restarted, too_light
from bayesjoint.optimize.recipes.starts import initial_estimates, ridge_modes
from bayesjoint.optimize.report import Estimate, describe
from bayesjoint.optimize.safeguards import ON_COLLAPSE, guarded
from bayesjoint.optimize.shrinkage import NEVER, Shrinkage
from bayesjoint.optimize.size import is_wide
from bayesjoint.optimize.solvers.newton import LOOSE, TIGHT, Newton, Solution
from bayesjoint.optimize.tuning.path_grid import InitialFits, NoFitError, PathGrid, choose
from bayesjoint.optimize.tuning.tuner import Choice

_NO_SHARE = 1e-12  # the weight that a component keeps for a row that is not its own


class _Tuned(NamedTuple):
    """The choice for a component or the gate.

    It decides the entries `at` of the mixture's θ, which are the entries `own` of its own θ.
    """

    name: str
    choice: Choice[PathGrid]
    at: slice
    own: slice


def fit(mixture: MixtureObjective, options: Options) -> Estimate:
    """Maximise loglik - n Σ_j π_j Σ p(|θ_jk|; τ_jk), less any penalty on the gate."""
    floors = options.estimator.bounds_components
    base = Shrinkage.over(mixture, options.penalty, options.keep, floors)
    penalised = bool(base.tau.any())
    pilot, base, notes = _pilot(mixture, base, options)
    by_weight = heaviest_first(mixture, pilot)
    pilot = mixture.layout.permuted(pilot[None], by_weight[None])[0]
    order = np.arange(mixture.size)
    order[: mixture.layout.gates.start] = mixture.layout.split(order)[0][by_weight].ravel()
    tau = base.each(base.tau)[order][base.edges[:-1]]
    base = replace(base, tau=tau, ridge=base.ridge[order], linear=base.linear[order])

    def attempt(strength: float) -> Estimate:
        shrinkage = base.with_weak_penalty(mixture, strength)
        if penalised:
            return _penalised(mixture, shrinkage, pilot, options)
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
    (best, *_), shrinkage, notes = initial_estimates(mixture, base, search, options)
    if best.status == "collapsed":
        layout, theta = mixture.layout, best.point.theta
        held = np.zeros(mixture.size, bool)
        for j in np.flatnonzero(floored(mixture, theta)).tolist():
            held[layout.of_component(j)] = True
        held &= layout.part("scale") & np.isinf(layout.lower)
        base = replace(base, tau=np.where(held[base.edges[:-1]], NEVER, base.tau))
        search = partial(restarted, mixture, theta)
        (best, *_), shrinkage, _ = initial_estimates(mixture, base, search, options)
    return best.point.theta, shrinkage, notes


def _penalised(
    mixture: MixtureObjective, base: Shrinkage, pilot: Array, options: Options
) -> Estimate:
    layout = mixture.layout
    if options.estimator.has_ridge:
        options = replace(options, select=options.criterion(mixture))
    in_components, in_gate = (
        base.tau[base.groups(at)].any() for at in (layout.of_component(0), layout.gates)
    )
    taus = _taus(options, layout.m, bool(in_gate))
    theta, initial, shrinkage, tuned = pilot.copy(), pilot.copy(), base, list[_Tuned]()

    def adopt(part: _Tuned, found: Shrinkage) -> Shrinkage:
        tuned.append(part)
        theta[part.at] = part.choice.step.theta[part.own]
        initial[part.at] = part.choice.grid.path.initial[part.own]
        return shrinkage.with_part(part.at, found, part.own)

    for j in range(layout.m if in_components else 0):
        shrinkage = adopt(*_tune_component(mixture, base, pilot, j, replace(options, tau=taus[j])))
    if in_gate:
        ridged = replace(base, ridge=shrinkage.ridge, linear=shrinkage.linear)
        shrinkage = adopt(*_tune_gate(mixture, ridged, theta, replace(options, tau=taus[-1])))
    solution, shrinkage = _together(mixture, shrinkage, theta, options)

    estimate, paths = describe(mixture, shrinkage, solution), []
    estimate.tau = [0.0] * layout.m * (not in_components) + [t.choice.step.tau for t in tuned]
    estimate.initial = mixture.params(initial[None])
    for part in tuned:
        paths.append(np.tile(estimate.theta, (len(part.choice.steps), 1)))
        paths[-1][:, part.at if part.name != "gate" else slice(None)] = part.choice.thetas
        estimate.notes += part.choice.notes
    tables = [part.choice.table.assign(component=part.name) for part in tuned]
    estimate.path = pd.concat(tables, ignore_index=True)
    estimate.path_params = mixture.params(np.vstack(paths))
    return estimate


def _together(
    mixture: MixtureObjective, shrinkage: Shrinkage, theta: Array, options: Options
) -> tuple[Solution, Shrinkage]:
    """Solve for all the components, each under the penalty that was chosen for it."""
    for share in leverage.SHARES if shrinkage.linear.any() else [1]:
        trial = replace(shrinkage, linear=share * shrinkage.linear)
        solution, trial = em.settle(mixture, trial, theta, options.solver)
        if solution.converged:
            break
    margins = Margins(mixture.layout, trial)
    while (
        options.estimator.ignores_coding
        and (lacking := margins.lacking(trial, solution.point.theta)).any()
    ):
        solution, trial = em.settle(mixture, trial.freeing(lacking), solution.point.theta, "newton")
    return solution, trial


def _taus(options: Options, m: int, gated: bool) -> list[float | None]:
    """Return the τ asked for in each component and then the gate."""
    if not isinstance(options.tau, list):
        return [options.tau] * (m + gated)
    if len(options.tau) != m + gated:
        raise ValueError(
            f"For a mixture, tau is one number, or one for each of the {m} components"
            f"{' and one for the gate' * gated}."
        )
    return list(options.tau)


def _tune_component(
    mixture: MixtureObjective, base: Shrinkage, pilot: Array, j: int, options: Options
) -> tuple[_Tuned, Shrinkage]:
    """Tune one component on its rows' responsibilities, held at those of the pilot."""
    at, w = mixture.layout.of_component(j), em.responsibilities(mixture, pilot)[j] + _NO_SHARE
    own = em.component(mixture).reweighted(mixture.w * w)
    if not own.family.support.discrete:  # the others' rows may have no density at all in this one
        centres = own.family.support.link.inverse(own.linear(pilot[at], "location"))
        own.y = np.where(theirs := w < 2 * _NO_SHARE, centres, own.y)
        own.ends = np.where(theirs, centres, own.ends)
    shrinkage = Shrinkage.over(own, options.penalty, options.keep, base.floors)
    shrinkage = shrinkage.with_part(slice(0, own.size), base, at).per_weight(mixture.n / own.n)
    point = own.evaluate(pilot[at])
    fits = InitialFits(own, shrinkage, [Solution(point, point.loss, "converged")], None)
    restart = partial(joint.initial_fits, options=options)
    try:
        choice = choose(fits, options, restart)
    except NoFitError:  # the other components are still worth having, and this one will warn
        fits = replace(fits, shrinkage=replace(shrinkage, floors=False))
        choice = choose(fits, replace(options, ridge=0), restart)
    found = choice.grid.path.at(choice.step).per_weight(own.n / mixture.n)
    return _Tuned(str(j), choice, at, slice(0, own.size)), found


def _tune_gate(
    mixture: MixtureObjective, base: Shrinkage, theta: Array, options: Options
) -> tuple[_Tuned, Shrinkage]:
    """Tune the gate on the observed likelihood, with the components' terms as selected."""
    in_gate, at = mixture.layout.part("gate"), mixture.layout.gates
    free = base.only(base.active(theta) | (in_gate & (not is_wide(mixture))))
    tau = np.where(in_gate[base.edges[:-1]], base.tau, free.tau)
    fits = InitialFits(
        mixture, replace(base, tau=tau), [em.climb(mixture, free, theta, LOOSE)], None
    )
    select = "bic" if options.select == "cv" else options.select
    choice = choose(fits, replace(options, select=select), lambda _: fits)
    found = choice.grid.path.at(choice.step)
    return _Tuned("gate", choice, at, at), replace(found, ridge=base.ridge)


def _collapse_notes(mixture: MixtureObjective, theta: Array) -> list[str]:
    """Say which components are at the scale floor or under the least weight."""
    rows, notes = em.shares(mixture, theta) * mixture.n, []
    for j, light in enumerate(too_light(mixture, theta)):
        if floored(mixture, theta)[j]:
            notes.append(
                f"Component {j} has collapsed onto about {rows[j]:.0f} rows that it fits exactly. "
                f"Its scale is held at the floor, {SCALE_FLOOR:g} times the response's spread, so "
                "the likelihood and BIC flatter it. Look for tied responses."
            )
        elif light:
            notes.append(
                f"Component {j} holds only {rows[j]:.1f} rows, below the minimum weight for its "
                "coefficients, and no start found a better-supported fit. Try fewer components."
            )
    return notes
