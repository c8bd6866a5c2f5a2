"""Find a mixture's local maxima from many partitions of the rows."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bayesjoint import parallel
from bayesjoint.arrays import Array
from bayesjoint.data.scaling import quantile
from bayesjoint.errors import EXACT_FIT, ExactFitError
from bayesjoint.likelihood.rows import MixtureObjective
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.recipes.mixture import em
from bayesjoint.optimize.recipes.starts import subsample, values
from bayesjoint.optimize.recipes.starts.search import distinct, followed
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import ACCEPTABLE, LOOSE, Solution

_FIXED_STARTS = 3  # by the residuals, by y, and by the residuals' size
_RANDOM_STARTS = 10  # of each of two kinds, for each of the second to the fourth component
_SHORT_RUN = 12  # EM steps, which every start gets
_FINISHED = 6  # starts that then go on to convergence
_MORE_ROUNDS = 2  # of random starts, which the default fit may add
_SURE = 5  # starts that agree on the best maximum, after which it adds none
_PLANES = 20  # tried for each start, so that one probably lies in a single component
_NARROWEST = 0.4  # the fewest rows given to a plane, as a share of an equal split
_WORTH_SAMPLING = 2  # times the sample's size, which the rows must exceed
_OUTLYING_ROWS = 100  # which a sample always keeps
_LEADING = 2  # maxima that are followed from a sample, or from a symmetric fit
_TINY_SHARE = 1e-9  # of every row, which keeps an empty component's least squares defined


def maxima(mixture: MixtureObjective, free: Shrinkage, options: Options) -> list[Solution]:
    """Find local maxima, best first. With many rows, find them in a sample and follow them."""
    size = subsample.sample_size(mixture)
    if len(mixture.w) <= _WORTH_SAMPLING * size:
        return _search(mixture, free, options)

    rng = np.random.default_rng(options.seed)
    even = np.sort(rng.choice(_order(mixture, options), size, replace=False))
    if options.estimator.follows_paper:
        sample = mixture.thinned(even)
    else:
        outlying = _outlying_rows(mixture, free.unpenalised)
        sample = subsample.with_rare_rows(mixture, even, rng, outlying)
    leading = _search(sample, free, options)[:_LEADING]
    finish = partial(em.climb, mixture, free, tolerance=LOOSE)
    return _ranked(mixture, free, followed(leading, finish))


def restarted(mixture: MixtureObjective, theta: Array, free: Shrinkage) -> list[Solution]:
    """Climb afresh from the partition of the rows that θ gives."""
    allowed = free.unpenalised
    is_skew = mixture.layout.part("skew")
    labels = mixture.responsibilities(theta).argmax(axis=0)
    start = _from_partition(mixture, labels, allowed)
    symmetric = em.climb(mixture, free.only(allowed & ~is_skew), start, LOOSE)
    if (allowed & is_skew).any():
        return [_skewed(mixture, free, symmetric.point.theta)]
    return [symmetric]


def _order(mixture: MixtureObjective, options: Options) -> Array:
    """Return the order in which rows are drawn. The paper's answers go with the given order."""
    return np.arange(len(mixture.w)) if options.estimator.follows_paper else mixture.row_order()


def _residuals(mixture: MixtureObjective, allowed: Array) -> Array:
    """Return the residuals of a single robust regression through all the rows."""
    one = em.component(mixture)
    theta = values.least_squares(one, mixture.w, allowed[mixture.layout.of_component(0)])
    return one.linked_y - one.linear(theta, "location")


def _outlying_rows(mixture: MixtureObjective, allowed: Array) -> Array:
    """Return the rows with the largest residuals, which may be a small component."""
    return np.argsort(np.abs(_residuals(mixture, allowed)))[-_OUTLYING_ROWS:]


def _search(mixture: MixtureObjective, free: Shrinkage, options: Options) -> list[Solution]:
    """Climb from many partitions of all the objective's rows."""
    rng = np.random.default_rng(options.seed)
    order = _order(mixture, options)
    allowed = free.unpenalised
    is_skew = mixture.layout.part("skew")
    # A free intercept makes λ = 0 stationary, and a drifting λ spoils early steps in any case.
    symmetric = free.only(allowed & ~is_skew)

    def short_run(labels: Array) -> Solution:
        return em.run(mixture, symmetric, _from_partition(mixture, labels, allowed), _SHORT_RUN)

    def one_round(skipped: int) -> list[Solution]:
        partitions = list(_partitions(mixture, allowed, order, rng))[skipped:]
        tried = parallel.run(short_run, partitions, options.n_jobs, "Trying starts")
        leading = _ranked(mixture, free, tried)[:_FINISHED]
        return followed(leading, partial(em.climb, mixture, symmetric, tolerance=LOOSE))

    found = _ranked(mixture, free, one_round(skipped=0))
    if options.estimator.seeks_agreement:
        for _ in range(_MORE_ROUNDS):
            # Where there are several maxima, a better one may have been missed.
            if len(found) > 1 and (found[0].hits < _SURE or not found[0].converged):
                found = _ranked(mixture, free, found + one_round(skipped=_FIXED_STARTS))
    if (allowed & is_skew).any():
        skewed = followed(found[:_LEADING], partial(_skewed, mixture, free))
        found = _ranked(mixture, free, skewed)
    return found


def _partitions(
    mixture: MixtureObjective, allowed: Array, order: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield assignments of the rows to components, drawing the rows in this order."""
    one = em.component(mixture)
    count = mixture.layout.m
    residuals = _residuals(mixture, allowed)
    if np.abs(residuals).max() < EXACT_FIT * one.layout.block("location").stretch:
        raise ExactFitError(
            "One component fits the response exactly, so the scale has no estimate."
        )

    y = one.linked_y - one.offsets["location"]
    for key in (residuals, y, np.abs(residuals)):
        cuts = [quantile(key, mixture.w, j / count) for j in range(1, count)]
        yield np.searchsorted(cuts, key)

    in_location = allowed[mixture.layout.of_component(0)][one.layout.at("location")]
    x = one.design("location")[in_location]
    for _ in range(_RANDOM_STARTS * min(count - 1, 3)):
        yield rng.integers(count, size=len(y))[np.argsort(order)]
        yield _near_planes(x, y, count, order, rng)


def _near_planes(x: Array, y: Array, count: int, order: Array, rng: np.random.Generator) -> Array:
    """Give each component but the last the rows nearest to a plane through a few random rows.

    Of several planes, that is taken whose rows lie closest, as in least median of squares. This
    finds narrow components, which random halves of the rows do not.
    """
    last = count - 1
    labels = np.full(len(y), last)
    for component in range(last):
        unassigned = order[labels[order] == last]
        through = rng.choice(unassigned, (_PLANES, max(len(x), 1)))
        planes = (np.linalg.pinv(x.T[through]) @ y[through][..., None])[..., 0]
        distances = np.abs(y[unassigned] - planes @ x[:, unassigned])
        size = int(len(y) / count * rng.uniform(_NARROWEST, 1))
        tightest = np.partition(distances, size, axis=1)[:, size].argmin()
        labels[unassigned[np.argsort(distances[tightest])[:size]]] = component
    return labels


def _from_partition(mixture: MixtureObjective, labels: Array, allowed: Array) -> Array:
    """Return θ from least squares within each group of rows."""
    layout = mixture.layout
    one = em.component(mixture)
    is_member = labels == np.arange(layout.m)[:, None]
    weights = is_member * mixture.w + _TINY_SHARE * mixture.w

    theta = np.zeros(mixture.size)
    for component, w in enumerate(weights):
        entries = layout.of_component(component)
        theta[entries] = values.least_squares(one, w, allowed[entries], rounds=1)

    totals = weights.sum(axis=1)
    gate_intercepts = np.arange(mixture.size)[layout.gates][:: layout.block("gate").size]
    theta[gate_intercepts] = np.log(totals[1:] / totals[0])
    return theta


def _skewed(mixture: MixtureObjective, free: Shrinkage, symmetric: Array) -> Solution:
    """Skew each component of a symmetric fit both ways in turn, and keep the better sign."""
    if not values.is_two_sided(mixture):
        return em.climb(mixture, free, symmetric, LOOSE)
    one = em.component(mixture)
    allowed = free.unpenalised
    weights = mixture.responsibilities(symmetric) * mixture.w + _TINY_SHARE

    def attempt(signs: Array) -> Solution:
        theta = symmetric.copy()
        for j, sign in enumerate(signs):
            own = mixture.layout.of_component(j)
            skew = values.START_SKEW * sign
            theta[own] = values.skewed(one, symmetric[own], skew, weights[j], allowed[own])
        return em.climb(mixture, free, theta, LOOSE)

    signs = np.ones(mixture.layout.m)
    best = attempt(signs)
    for j in range(mixture.layout.m):
        flipped = signs.copy()
        flipped[j] = -signs[j]
        other = attempt(flipped)
        winner = _ranked(mixture, free, [best, other])[0]
        if winner.point is other.point:
            best = other
            signs = flipped
    return best


def too_light(mixture: MixtureObjective, theta: Array) -> Array:
    """Mark the components with fewer rows than twice their location and scale coefficients."""
    layout = mixture.layout
    used = (theta != 0) & (layout.part("location") | layout.part("scale"))
    least = [max(2 * used[layout.of_component(j)].sum(), 4) for j in range(layout.m)]
    return em.shares(mixture, theta) * mixture.n < least


def floored(mixture: MixtureObjective, theta: Array) -> Array:
    """Mark the components whose scale is at its floor, or under it, in some row."""
    layout = mixture.layout
    without_gates = mixture.clearance(theta)[: layout.m * len(layout.component.blocks)]
    return without_gates.reshape(layout.m, -1).min(axis=1) <= ACCEPTABLE


def _ranked(mixture: MixtureObjective, free: Shrinkage, found: list[Solution]) -> list[Solution]:
    """Sort solutions by cost, but with a too light component later, and a collapsed one last."""

    def faults(solution: Solution) -> tuple[bool, bool]:
        theta = solution.point.theta
        has_collapsed = free.floors and floored(mixture, theta).any()
        return bool(has_collapsed), bool(too_light(mixture, theta).any())

    return sorted(distinct(found), key=faults)
