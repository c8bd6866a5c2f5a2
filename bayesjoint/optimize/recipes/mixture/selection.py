"""Choose a mixture's terms: a τ for each component, and then one for the gate.

Each component is tuned alone, on the rows weighted by their responsibilities under the pilot (Wu,
Yang and Tao, 2021). The components are then solved for together, each under its own τ.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.likelihood.rows import JointObjective, MixtureObjective
from bayesjoint.optimize import leverage
from bayesjoint.optimize.margins import Margins
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes import joint
from bayesjoint.optimize.recipes.mixture import em
from bayesjoint.optimize.report import Estimate, describe
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.size import is_wide
from bayesjoint.optimize.solvers.newton import LOOSE, Solution
from bayesjoint.optimize.tuning.path_grid import InitialFits, NoFitError, PathGrid, choose
from bayesjoint.optimize.tuning.tuner import Choice

_NO_SHARE = 1e-12  # the weight that a component keeps for a row that is not its own


class _Tuned(NamedTuple):
    """The choice for a component or for the gate.

    Attributes
    ----------
    shrinkage : Shrinkage
        The chosen penalty, on the θ that was tuned.
    entries, own_entries : slice
        What the choice decides, in the mixture's θ and in the θ that was tuned.
    """

    name: str
    choice: Choice[PathGrid]
    shrinkage: Shrinkage
    entries: slice
    own_entries: slice


def fit(mixture: MixtureObjective, base: Shrinkage, pilot: Array, options: Options) -> Estimate:
    """Tune the penalty from a pilot, and maximise the penalised likelihood."""
    layout = mixture.layout
    if options.estimator.has_ridge:  # the whole mixture's size decides between BIC and EBIC
        options = replace(options, select=options.criterion(mixture))
    tunes_components = base.tau[base.groups(layout.of_component(0))].any()
    tunes_gate = bool(base.tau[base.groups(layout.gates)].any())
    taus = _taus(options, layout.m, tunes_gate)

    theta = pilot.copy()
    initial = pilot.copy()
    shrinkage = base
    tuned: list[_Tuned] = []

    def adopt(part: _Tuned) -> None:
        nonlocal shrinkage
        tuned.append(part)
        theta[part.entries] = part.choice.step.theta[part.own_entries]
        initial[part.entries] = part.choice.grid.path.initial[part.own_entries]
        shrinkage = shrinkage.with_part(part.entries, part.shrinkage, part.own_entries)

    if tunes_components:
        for j in range(layout.m):
            adopt(_tune_component(mixture, base, pilot, j, replace(options, tau=taus[j])))
    if tunes_gate:
        with_ridge = replace(base, ridge=shrinkage.ridge, linear=shrinkage.linear)
        adopt(_tune_gate(mixture, with_ridge, theta, replace(options, tau=taus[-1])))
    solution, shrinkage = _solve_together(mixture, shrinkage, theta, options)

    estimate = describe(mixture, shrinkage, solution)
    untuned = [] if tunes_components else [0.0] * layout.m
    estimate.tau = untuned + [part.choice.step.tau for part in tuned]
    estimate.initial = mixture.params(initial[None])
    tables = [part.choice.table.assign(component=part.name) for part in tuned]
    estimate.path = pd.concat(tables, ignore_index=True)
    estimate.path_params = mixture.params(np.vstack([_path(p, estimate.theta) for p in tuned]))
    estimate.notes += [note for part in tuned for note in part.choice.notes]
    return estimate


def _path(part: _Tuned, estimate: Array) -> Array:
    """Return the mixture's θ at each step of one path, with the other components as estimated."""
    if part.name == "gate":  # it was tuned on the whole mixture
        return part.choice.thetas
    thetas = np.tile(estimate, (len(part.choice.steps), 1))
    thetas[:, part.entries] = part.choice.thetas
    return thetas


def _taus(options: Options, components: int, tunes_gate: bool) -> list[float | None]:
    """Return the τ asked for in each component and then the gate."""
    count = components + 1 if tunes_gate else components
    if not isinstance(options.tau, list):
        return [options.tau] * count
    if len(options.tau) != count:
        and_gate = " and one for the gate" if tunes_gate else ""
        raise ValueError(
            f"For a mixture, tau is one number, or one for each of the {components} components"
            f"{and_gate}."
        )
    return list(options.tau)


def _component_alone(mixture: MixtureObjective, pilot: Array, j: int) -> JointObjective:
    """Return one component's objective, with the rows weighted by their responsibilities."""
    shares = mixture.responsibilities(pilot)[j] + _NO_SHARE
    own = em.component(mixture).reweighted(mixture.w * shares)
    support = own.family.support
    if not support.has_steps:
        # The other components' rows may have no density at all in this one, and 0·∞ is NaN.
        is_others = shares < 2 * _NO_SHARE
        location = own.linear(pilot[mixture.layout.of_component(j)], "location")
        centres = support.link.inverse(location)
        own.y = np.where(is_others, centres, own.y)
        limits = np.where(is_others, centres, own.row_data.limits)
        own.row_data = replace(own.row_data, limits=limits)
    return own


def _tune_component(
    mixture: MixtureObjective, base: Shrinkage, pilot: Array, j: int, options: Options
) -> _Tuned:
    """Tune one component, with its rows' responsibilities held at those of the pilot."""
    own = _component_alone(mixture, pilot, j)
    entries = mixture.layout.of_component(j)
    own_entries = slice(0, own.size)
    shrinkage = Shrinkage.over(own, options.penalty, options.keep, base.floors)
    shrinkage = shrinkage.with_part(own_entries, base, entries).per_weight(mixture.n / own.n)

    point = own.evaluate(pilot[entries])
    fits = InitialFits(own, shrinkage, [Solution(point, point.loss, "converged")], null=None)
    restart = partial(joint.initial_fits, options=options)
    try:
        choice = choose(fits, options, restart)
    except NoFitError:  # the other components are still worth having, and this one will warn
        fits = replace(fits, shrinkage=replace(shrinkage, floors=False))
        choice = choose(fits, replace(options, ridge=0), restart)
    chosen = choice.grid.path.at(choice.step).per_weight(own.n / mixture.n)
    return _Tuned(str(j), choice, chosen, entries, own_entries)


def _tune_gate(
    mixture: MixtureObjective, base: Shrinkage, theta: Array, options: Options
) -> _Tuned:
    """Tune the gate on the observed likelihood, with the components' terms as selected."""
    in_gate = mixture.layout.part("gate")
    in_pilot = base.active(theta)
    if not is_wide(mixture):
        in_pilot = in_pilot | in_gate
    free = base.only(in_pilot)
    pilot = em.climb(mixture, free, theta, LOOSE)

    gate_alone = replace(base, tau=np.where(base.by_group(in_gate), base.tau, free.tau))
    fits = InitialFits(mixture, gate_alone, [pilot], null=None)
    # Each fold would need a search of its own for the components.
    select = "bic" if options.select == "cv" else options.select
    choice = choose(fits, replace(options, select=select), restart=lambda _: fits)
    chosen = replace(choice.grid.path.at(choice.step), ridge=base.ridge)
    return _Tuned("gate", choice, chosen, mixture.layout.gates, mixture.layout.gates)


def _solve_together(
    mixture: MixtureObjective, shrinkage: Shrinkage, theta: Array, options: Options
) -> tuple[Solution, Shrinkage]:
    """Solve for all the components, each under the penalty that was chosen for it."""
    shares = leverage.SHARES if shrinkage.linear.any() else [1.0]
    reml_term = shrinkage.linear
    chosen = shrinkage
    for share in shares:
        trial = replace(chosen, linear=share * reml_term)
        solution, shrinkage = em.solve_weighted(mixture, trial, theta, options.solver)
        if solution.converged:
            break

    if options.estimator.ignores_coding:
        margins = Margins(mixture.layout, shrinkage)
        while (lacking := margins.lacking(shrinkage, solution.point.theta)).any():
            freed = shrinkage.freeing(lacking)
            solution, shrinkage = em.solve_weighted(mixture, freed, solution.point.theta, "newton")
    return solution, shrinkage
