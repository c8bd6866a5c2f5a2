"""Solve for a mixture by the penalised EM of Wu, Yang and Tao (2021), then by Newton's method."""

from dataclasses import replace

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.likelihood.mixture import Mixture
from bayesjoint.likelihood.rows import JointObjective, MixtureObjective
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import TIGHT, Solution
from bayesjoint.optimize.tuning.path import SOLVERS

# EM is safe far from an optimum and slow near one. Newton takes over at this violation or step.
_HAND_OVER = 0.02
_MOST_STEPS = 30
_MOST_ROUNDS = 50  # of solving again with the penalty weighted by the new π


def component(mixture: MixtureObjective) -> JointObjective:
    """Return the objective that every component follows."""
    return mixture.under(mixture.model.component, mixture.layout.component)


def shares(mixture: MixtureObjective, theta: Array) -> Array:
    """Return the mixing weights π, averaged over the rows."""
    return mixture.averages(theta[None])["weights"][0]


def run(
    mixture: MixtureObjective,
    shrinkage: Shrinkage,
    theta: Array,
    steps: int,
    solver: str = "newton",
) -> Solution:
    """Take EM steps: each is a Newton step on the expected complete-data likelihood."""
    model = Mixture(mixture.model.component, mixture.model.m, complete=True)
    complete = mixture.under(model, mixture.layout)
    return SOLVERS[solver](complete).minimize(
        shrinkage, complete.evaluate(theta), _HAND_OVER, steps
    )


def climb(
    mixture: MixtureObjective,
    shrinkage: Shrinkage,
    theta: Array,
    tolerance: float,
    solver: str = "newton",
) -> Solution:
    """Run EM until it slows down near an optimum, then Newton on the observed likelihood."""
    near = run(mixture, shrinkage, theta, _MOST_STEPS, solver).point.theta
    return SOLVERS[solver](mixture).minimize(shrinkage, mixture.evaluate(near), tolerance)


def solve_weighted(
    mixture: MixtureObjective, shrinkage: Shrinkage, theta: Array, solver: str
) -> tuple[Solution, Shrinkage]:
    """Solve with the penalty weighted by π, until π is that of the solution, as in the paper."""
    for _ in range(_MOST_ROUNDS):
        before = shares(mixture, theta)
        weight = shrinkage.weight.copy()
        for j, share in enumerate(before):
            weight[shrinkage.groups(mixture.layout.of_component(j))] = share
        shrinkage = replace(shrinkage, weight=weight)
        solution = climb(mixture, shrinkage, theta, TIGHT, solver)
        theta = solution.point.theta
        if not solution.converged or np.abs(shares(mixture, theta) - before).max() < TIGHT:
            return solution, shrinkage
    return replace(solution, status="stalled"), shrinkage
