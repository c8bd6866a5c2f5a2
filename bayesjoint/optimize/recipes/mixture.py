"""Fit a mixture by the penalised EM of Wu, Yang and Tao (2021), finished by Newton's method."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bayesjoint import parallel
from bayesjoint.arrays import Array
from bayesjoint.data.scaling import quantile
from bayesjoint.errors import ExactFitError
from bayesjoint.objectives.mixture import SCALE_FLOOR, Mixture
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes import joint as single
from bayesjoint.optimize.recipes import starts
from bayesjoint.optimize.report import Estimate, describe
from bayesjoint.optimize.shrinkage import NEVER, Shrinkage
from bayesjoint.optimize.solvers.newton import LOOSE, TIGHT, Newton, Solution
from bayesjoint.optimize.tuning.path import SOLVERS
from bayesjoint.optimize.tuning.path_grid import Beginning, Choice

_RANDOM_STARTS = 10  # of each of two kinds, for every component after the first
_SHORT_RUN, _FINISHED = 12, 6  # EM steps for every start, and how many starts then go on
_HAND_OVER = 0.02


def _em(
    mixture: Mixture, shrinkage: Shrinkage, theta: Array, steps: int, solver: str = "newton"
) -> Solution:
    complete = mixture.with_em_curvature()
    return SOLVERS[solver](complete).minimize(
        shrinkage, complete.evaluate(theta), _HAND_OVER, steps
    )


def climb(
    mixture: Mixture, shrinkage: Shrinkage, theta: Array, tolerance: float, solver: str = "newton"
) -> Solution:
    """Run EM until it slows down near an optimum, then Newton on the observed likelihood."""
    near = _em(mixture, shrinkage, theta, 30, solver).point.theta
    return SOLVERS[solver](mixture).minimize(shrinkage, mixture.evaluate(near), tolerance)


def _partitions(
    mixture: Mixture, allowed: Array, order: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield assignments of the rows to components, drawing the rows in this order."""
    one, m, w = mixture.component, mixture.m, mixture.w
    y, x = one.linked_y - one.offsets[0], one.design(0)[allowed[one.slices[0]]]
    residuals = one.linked_y - one.predictors(starts.least_squares(one, w, allowed))[0]
    if np.abs(residuals).max() < 1e-10 * one.blocks[0].stretch:
        raise ExactFitError(
            "One component fits the response exactly, so the scale has no estimate."
        )
    for values in (residuals, y, np.abs(residuals)):
        yield np.searchsorted([quantile(values, w, j / m) for j in range(1, m)], values)
    for _ in range(_RANDOM_STARTS * min(m - 1, 3)):
        yield rng.integers(m, size=len(w))[np.argsort(order)]
        # Planes through a few rows each, with the rows near them, find narrow components.
        labels = np.full(len(w), m - 1)
        for j in range(m - 1):
            rest = order[labels[order] == m - 1]
            rows = rng.choice(rest, (20, max(len(x), 1)))
            planes = np.linalg.pinv(x.T[rows]) @ y[rows][..., None]
            distances = np.abs(y[rest] - planes[..., 0] @ x[:, rest])
            count = int(len(w) / m * rng.uniform(0.4, 1))
            best = np.partition(distances, count, axis=1)[:, count].argmin()
            labels[rest[np.argsort(distances[best])[:count]]] = j
        yield labels


def _from_partition(mixture: Mixture, labels: Array, allowed: Array) -> Array:
    """Return θ from least squares within each group of rows."""
    theta = np.zeros(mixture.size)
    member = (labels == np.arange(mixture.m)[:, None]) * mixture.w + 1e-9 * mixture.w
    for j, w in enumerate(member):
        at = mixture.of_component(j)
        theta[at] = starts.least_squares(mixture.component, w, allowed[at], rounds=1)
    totals = member.sum(axis=1)
    theta[[at.start for at in mixture.slices[1 - mixture.m :]]] = np.log(totals[1:] / totals[0])
    return theta


def _least_rows(mixture: Mixture, theta: Array) -> Array:
    """Return the rows that each component needs: twice its location and scale coefficients."""
    used = (theta != 0) & (mixture.part("location") | mixture.part("scale"))
    return np.array([max(2 * used[mixture.of_component(j)].sum(), 4) for j in range(mixture.m)])


def _too_light(mixture: Mixture, theta: Array) -> Array:
    return mixture.weights(theta[None])[0] * mixture.n < _least_rows(mixture, theta)


def _ranked(mixture: Mixture, found: list[Solution]) -> list[Solution]:
    """Sort solutions, with those that have too light a component last."""
    return sorted(starts.distinct(found), key=lambda s: _too_light(mixture, s.point.theta).any())


def maxima(mixture: Mixture, free: Shrinkage, options: Options) -> list[Solution]:
    """Find local maxima from many partitions of the rows, best first."""
    rng, enough = np.random.default_rng(options.seed), max(2000, 40 * mixture.size)
    # The papers' solver keeps its answers, which go with the rows' given order.
    order = np.arange(len(mixture.w)) if options.solver == "lqa" else mixture.row_order()
    if len(mixture.w) > 2 * enough:
        sample = mixture.thinned(np.sort(rng.choice(order, enough, replace=False)))
        best = maxima(sample, free, options)[:2]
        return _ranked(mixture, [climb(mixture, free, s.point.theta, LOOSE) for s in best])
    allowed, is_skew = free.each(free.tau == 0), mixture.part("skew")
    # A free intercept makes λ = 0 stationary, and a drifting λ spoils early steps in any case.
    symmetric = free.only(allowed & ~is_skew)
    partitions = list(_partitions(mixture, allowed[mixture.of_component(0)], order, rng))

    def short(labels: Array) -> Solution:
        return _em(mixture, symmetric, _from_partition(mixture, labels, allowed), _SHORT_RUN)

    leading = _ranked(mixture, parallel.run(short, partitions, options.n_jobs, "Trying starts"))
    found = _ranked(
        mixture, [climb(mixture, symmetric, s.point.theta, LOOSE) for s in leading[:_FINISHED]]
    )
    if (allowed & is_skew).any():
        found = _ranked(mixture, [_skewed(mixture, free, s.point.theta) for s in found[:2]])
    return found


def _skewed(mixture: Mixture, free: Shrinkage, symmetric: Array) -> Solution:
    """Skew each component of a symmetric fit both ways, keeping the better sign."""
    one, allowed = mixture.component, free.each(free.tau == 0)
    weights = mixture.responsibilities(symmetric) * mixture.w + 1e-9

    def attempt(signs: Array) -> Solution:
        theta = symmetric.copy()
        for j, sign in enumerate(signs):
            at = mixture.of_component(j)
            theta[at] = starts.skewed(one, symmetric[at], 1.5 * sign, weights[j], allowed[at])
        return climb(mixture, free, theta, LOOSE)

    signs = np.ones(mixture.m)
    best = attempt(signs)
    for j in range(mixture.m):
        flipped = np.where(np.arange(mixture.m) == j, -signs, signs)
        if _ranked(mixture, [best, other := attempt(flipped)])[:1] == [other]:
            best, signs = other, flipped
    return best


def _taus(mixture: Mixture, options: Options, gated: bool) -> list[float | None]:
    """Return the τ asked for in each component and then the gate."""
    if np.ndim(options.tau) == 0:
        return [options.tau] * (mixture.m + gated)
    if len(options.tau) != mixture.m + gated:
        raise ValueError(
            f"For a mixture, tau is one number, or one for each of the {mixture.m} components"
            f"{' and one for the gate' * gated}."
        )
    return list(options.tau)


def _tune_component(
    mixture: Mixture, base: Shrinkage, pilot: Array, j: int, options: Options
) -> Choice:
    """Tune one component on its rows' responsibilities, held at those of the initial fit."""
    at = mixture.of_component(j)
    own = mixture.component.reweighted(mixture.w * (mixture.responsibilities(pilot)[j] + 1e-12))
    shrinkage = Shrinkage.over(own, options.penalty, options.keep)
    shrinkage = replace(shrinkage, ridge=base.ridge[at] * mixture.n / own.n)
    point = own.evaluate(pilot[at])
    beginning = Beginning(own, shrinkage, [Solution(point, point.loss, "converged")], None)
    return single.choose(beginning, options, partial(single.begin_joint, options=options))


def _tune_gate(mixture: Mixture, base: Shrinkage, theta: Array, options: Options) -> Choice:
    """Tune the gate on the observed likelihood, with the components' terms as selected."""
    in_gate = mixture.part("gate")
    free = base.only(base.active(theta) | (in_gate & (not starts.is_wide(mixture))))
    pilot = climb(mixture, free, theta, LOOSE)
    tau = np.where(in_gate[base.edges[:-1]], base.tau, free.tau)
    beginning = Beginning(mixture, replace(base, tau=tau), [pilot], None)
    select = "bic" if options.select == "cv" else options.select
    return single.choose(beginning, replace(options, select=select), lambda _: beginning)


def fit(mixture: Mixture, options: Options) -> Estimate:
    """Maximise loglik - n Σ_j π_j Σ p(|θ_jk|; τ_jk), less any penalty on the gate."""
    base = Shrinkage.over(mixture, options.penalty, options.keep)
    pilots, base = starts.initial_estimates(
        mixture, base, partial(maxima, mixture, options=options)
    )
    theta = pilots[0].point.theta[None]
    theta = mixture.permuted(theta, np.argsort(-mixture.weights(theta).round(6), kind="stable"))[0]
    if base.tau.any():
        estimate = _penalised(mixture, base, theta, options)
    else:
        estimate = describe(
            mixture, base, Newton(mixture).minimize(base, mixture.evaluate(theta), TIGHT)
        )
    estimate.notes += collapse_notes(mixture, estimate.theta)
    return estimate


def _penalised(mixture: Mixture, base: Shrinkage, pilot: Array, options: Options) -> Estimate:
    theta, initial, m = pilot.copy(), pilot.copy(), mixture.m
    tau, unit, ridge = base.tau.copy(), base.unit.copy(), base.ridge.copy()
    in_gate = slice(m * mixture.component.size, mixture.size)
    groups = [base.groups(at) for at in (*map(mixture.of_component, range(m)), in_gate)]
    taus = _taus(mixture, options, bool(tau[groups[m]].any()))
    choices: dict[int | str, tuple[Choice, slice]] = {}
    for j in range(m if tau[groups[0]].any() else 0):
        choice = _tune_component(mixture, base, pilot, j, replace(options, tau=taus[j]))
        at, own = mixture.of_component(j), choice.shrinkage
        choices[j] = choice, at
        theta[at], initial[at] = choice.step.theta, choice.path.initial
        tau[groups[j]], unit[groups[j]] = own.tau, own.unit
        ridge[at] = own.ridge * choice.path.likelihood.n / mixture.n
    if len(taus) > m:
        choice = _tune_gate(
            mixture, replace(base, ridge=ridge), theta, replace(options, tau=taus[m])
        )
        choices["gate"] = choice, slice(None)
        theta[in_gate], initial[in_gate] = choice.step.theta[in_gate], choice.path.initial[in_gate]
        tau[groups[m]] = np.minimum(choice.shrinkage.tau[groups[m]], NEVER)
    shrinkage = replace(base, tau=tau, unit=unit, ridge=ridge)
    solution, shrinkage = _settle(mixture, shrinkage, theta, groups[:m], options.solver)
    estimate = describe(mixture, shrinkage, solution)
    estimate.tau = [
        choices[k][0].step.tau if k in choices else 0.0 for k in [*range(m), "gate"][: len(taus)]
    ]
    estimate.initial = mixture.unpack(initial[None])
    tables, thetas = [], []
    for name, (choice, at) in choices.items():
        tables.append(choice.table.assign(component=str(name)))
        thetas.append(np.tile(estimate.theta, (len(choice.steps), 1)))
        thetas[-1][:, at] = [step.theta for step in choice.steps]
        estimate.notes += choice.notes
    estimate.path = pd.concat(tables, ignore_index=True)
    estimate.path_params = mixture.unpack(np.vstack(thetas))
    return estimate


def _settle(
    mixture: Mixture, shrinkage: Shrinkage, theta: Array, groups: list[slice], solver: str
) -> tuple[Solution, Shrinkage]:
    """Solve with the penalty weighted by π, until π is that of the solution, as in the paper."""
    for _ in range(50):
        shares, weight = mixture.weights(theta[None])[0], shrinkage.weight.copy()
        for share, at in zip(shares, groups, strict=True):
            weight[at] = share
        shrinkage = replace(shrinkage, weight=weight)
        solution = climb(mixture, shrinkage, theta, TIGHT, solver)
        theta = solution.point.theta
        if not solution.converged or np.abs(mixture.weights(theta[None])[0] - shares).max() < 1e-9:
            return solution, shrinkage
    return replace(solution, status="stalled"), shrinkage


def collapse_notes(mixture: Mixture, theta: Array) -> list[str]:
    """Say which components are at the scale floor or under the least weight."""
    notes, floored = [], (theta <= mixture.lower) & mixture.part("scale")
    rows = mixture.weights(theta[None])[0] * mixture.n
    for j, light in enumerate(_too_light(mixture, theta)):
        if floored[mixture.of_component(j)].any():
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
