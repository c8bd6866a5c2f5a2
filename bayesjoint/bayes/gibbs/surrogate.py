"""The surrogate posterior: the prior times a sum of exponentiated quadratics, one for each mode."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs import sampler
from bayesjoint.bayes.gibbs.conditional import Quadratics
from bayesjoint.bayes.gibbs.hierarchy import Hierarchy
from bayesjoint.bayes.gibbs.sampler import JUMP
from bayesjoint.bayes.gibbs.target import Evaluation
from bayesjoint.bayes.priors.variables import Law
from bayesjoint.families.numerics import log_sum

#: The most moves between modes in each sweep.
_MOST_JUMPS = 2
#: A shrunk coefficient is active when its prior variance exceeds this share of 1/H_jj, which is
#: the variance that the data alone would leave it.
_ACTIVE_SHARE = 0.25


class Surrogate:
    """The prior times Σ_k exp(c_k + b_k'θ - θ'H_kθ/2), which can be sampled without the rows.

    Parameters
    ----------
    h, b, c : ndarray
        With the modes k along the first axis.
    typical_log_scales : ndarray, optional
        As in `Quadratics`. A single mode needs none.

    Attributes
    ----------
    moves : ndarray
        The updates of one sweep: the prior's, and then the jumps between modes.
    """

    def __init__(
        self,
        prior: Hierarchy,
        h: Array,
        b: Array,
        c: Array,
        typical_log_scales: Array | None = None,
    ) -> None:
        if typical_log_scales is None:
            typical_log_scales = np.zeros((1, 0))
        self.prior = prior
        self.quadratics = Quadratics(h, b, c, _thresholds(prior, h), typical_log_scales)
        self.mode_count = len(c)
        jumps = np.full(min(self.mode_count - 1, _MOST_JUMPS), JUMP)
        self.moves = np.append(prior.moves, jumps)

    def by_mode(self, thetas: Array) -> Evaluation:
        """Evaluate each quadratic at each row of `thetas`, with the modes along the first axis."""
        b = self.quadratics.b[:, None]
        gradients = b - thetas @ self.quadratics.h
        # b'θ - θ'Hθ/2 is θ' times the mean of the gradients at 0 and at θ.
        rises = np.einsum("kij,ij->ki", gradients + b, thetas) / 2
        return Evaluation(self.quadratics.c[:, None] + rises, gradients)

    def __call__(self, thetas: Array, gradient: bool = False) -> Evaluation:
        """Evaluate the stand-in for the log-likelihood, log Σ_k exp(quadratic k)."""
        each = self.by_mode(thetas)
        values = each.values[0] if self.mode_count == 1 else log_sum(each.values)
        if not gradient:
            return Evaluation(values, np.empty((len(thetas), 0)))
        shares = np.exp(each.values - values)
        return Evaluation(values, np.einsum("ki,kij->ij", shares, each.gradients))

    def draw(self, states: Array, draws: int, rng: np.random.Generator) -> Array:
        """Advance each chain by whole sweeps, in place, and return its (chains, draws) states."""
        chains, length = states.shape
        out = np.empty((chains, draws, length))
        sampler.run(self.prior, self.quadratics, states, self.moves, True, out, rng)
        return out

    def propose(self, states: Array, moves: Array, rng: np.random.Generator) -> Array:
        """Return new states, made from these by the given moves alone."""
        proposals = states.copy()
        sampler.run(self.prior, self.quadratics, proposals, moves, False, proposals[:, None], rng)
        return proposals


def _thresholds(prior: Hierarchy, h: Array) -> Array:
    """Return the prior variance above which each coefficient is active, at every mode alike.

    A group's coefficients share the least threshold among them. It is 0 if their sd is constant.
    """
    curvature = h.diagonal(axis1=1, axis2=2).max(axis=0)
    group_curvature = np.maximum.reduceat(curvature, prior.edges[:-1])
    by_group = np.where(prior.local_law == Law.CONSTANT, 0, _ACTIVE_SHARE / group_curvature)
    return by_group.repeat(np.diff(prior.edges))
