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
from bayesjoint.optimize.recipes import starts
from bayesjoint.optimize.recipes.mixture import em
from bayesjoint.optimize.recipes.mixture.em import climb
from bayesjoint.optimize.recipes.subsample import sample_size, with_rare_rows
from bayesjoint.optimize.shrinkage import Shrinkage
from bayesjoint.optimize.solvers.newton import ACCEPTABLE, LOOSE, Solution

_RANDOM_STARTS = 10  # of each of two kinds, for each of the second to the fourth component
_FIXED_STARTS = 3  # that come before those
_MORE_ROUNDS, _SURE = 2, 5  # the default fit searches on, until this many starts agree
_PLANES = 20  # tried for each start, so that one probably lies in a single component
_SHORT_RUN, _FINISHED = 12, 6  # EM steps for every start, and how many starts then go on
_OUTLYING_ROWS = 100
_NARROWEST = 0.4  # the fewest rows given to a plane, as a share of an equal split


def _partitions(
    mixture: MixtureObjective, allowed: Array, order: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield assignments of the rows to components, drawing the rows in this order."""
    one, m, w = em.component(mixture), mixture.layout.m, mixture.w
    y, x = (
        one.linked_y - one.offsets["location"],
        one.design("location")[allowed[one.layout.at("location")]],
    )
    residuals = one.linked_y - one.linear(starts.least_squares(one, w, allowed), "location")
    if np.abs(residuals).max() < EXACT_FIT * one.layout.block("location").stretch:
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
            rows = rng.choice(rest, (_PLANES, max(len(x), 1)))
            planes = np.linalg.pinv(x.T[rows]) @ y[rows][..., None]
            distances = np.abs(y[rest] - planes[..., 0] @ x[:, rest])
            count = int(len(w) / m * rng.uniform(_NARROWEST, 1))
            best = np.partition(distances, count, axis=1)[:, count].argmin()
            labels[rest[np.argsort(distances[best])[:count]]] = j
        yield labels


def _from_partition(mixture: MixtureObjective, labels: Array, allowed: Array) -> Array:
    """Return θ from least squares within each group of rows."""
    theta = np.zeros(mixture.size)
    member = (labels == np.arange(mixture.layout.m)[:, None]) * mixture.w + 1e-9 * mixture.w
    for j, w in enumerate(member):
        at = mixture.layout.of_component(j)
        theta[at] = starts.least_squares(em.component(mixture), w, allowed[at], rounds=1)
    totals = member.sum(axis=1)
    theta[mixture.layout.gates][:: mixture.layout.block("gate").size] = np.log(
        totals[1:] / totals[0]
    )
    return theta


def too_light(mixture: MixtureObjective, theta: Array) -> Array:
    """Mark the components with fewer rows than twice their location and scale coefficients."""
    layout = mixture.layout
    used = (theta != 0) & (layout.part("location") | layout.part("scale"))
    least = [max(2 * used[layout.of_component(j)].sum(), 4) for j in range(layout.m)]
    return em.shares(mixture, theta) * mixture.n < least


def floored(mixture: MixtureObjective, theta: Array) -> Array:
    """Mark the components whose scale is at its floor, or under it, in some row."""
    own = mixture.clearance(theta)[: mixture.layout.m * len(mixture.layout.component.blocks)]
    return own.reshape(mixture.layout.m, -1).min(axis=1) <= ACCEPTABLE


def _ranked(mixture: MixtureObjective, free: Shrinkage, found: list[Solution]) -> list[Solution]:
    """Sort solutions, with those that have too light a component last, or a collapsed one."""

    def faults(solution: Solution) -> tuple[bool, bool]:
        theta = solution.point.theta
        collapsed = free.floors and floored(mixture, theta).any()
        return bool(collapsed), bool(too_light(mixture, theta).any())

    return sorted(starts.distinct(found), key=faults)


def maxima(mixture: MixtureObjective, free: Shrinkage, options: Options) -> list[Solution]:
    """Find local maxima from many partitions of the rows, best first."""
    enough = sample_size(mixture)
    if len(mixture.w) <= 2 * enough:
        return _search(mixture, free, options)
    rng = np.random.default_rng(options.seed)
    even = np.sort(rng.choice(_order(mixture, options), enough, replace=False))
    if options.estimator.follows_paper:
        sample = mixture.thinned(even)
    else:
        sample = with_rare_rows(mixture, even, rng, _outlying_rows(mixture, free.unpenalised))
    best = _search(sample, free, options)[:2]
    finish = partial(climb, mixture, free, tolerance=LOOSE)
    return _ranked(mixture, free, starts.followed(best, finish))


def _outlying_rows(mixture: MixtureObjective, allowed: Array) -> Array:
    """Return the rows furthest from a single regression, which may be a small component."""
    one = em.component(mixture)
    theta = starts.least_squares(one, mixture.w, allowed[mixture.layout.of_component(0)])
    distances = np.abs(one.linked_y - one.linear(theta, "location"))
    return np.argsort(distances)[-_OUTLYING_ROWS:]


def _order(mixture: MixtureObjective, options: Options) -> Array:
    """Return the order in which rows are drawn. The papers' answers go with the given order."""
    return np.arange(len(mixture.w)) if options.estimator.follows_paper else mixture.row_order()


def _search(mixture: MixtureObjective, free: Shrinkage, options: Options) -> list[Solution]:
    """Climb from many partitions of all the objective's rows."""
    rng = np.random.default_rng(options.seed)
    order = _order(mixture, options)
    allowed, is_skew = free.unpenalised, mixture.layout.part("skew")
    # A free intercept makes λ = 0 stationary, and a drifting λ spoils early steps in any case.
    symmetric = free.only(allowed & ~is_skew)
    own = allowed[mixture.layout.of_component(0)]

    def short(labels: Array) -> Solution:
        return em.run(mixture, symmetric, _from_partition(mixture, labels, allowed), _SHORT_RUN)

    def search(skipped: int) -> list[Solution]:
        partitions = list(_partitions(mixture, own, order, rng))[skipped:]
        tried = parallel.run(short, partitions, options.n_jobs, "Trying starts")
        leading = _ranked(mixture, free, tried)[:_FINISHED]
        return starts.followed(leading, partial(climb, mixture, symmetric, tolerance=LOOSE))

    found = _ranked(mixture, free, search(0))
    for _ in range(_MORE_ROUNDS * options.estimator.seeks_agreement):
        # Where there are several maxima, a better one may have been missed.
        if len(found) > 1 and (found[0].hits < _SURE or not found[0].converged):
            found = _ranked(mixture, free, found + search(_FIXED_STARTS))
    if (allowed & is_skew).any():
        found = _ranked(mixture, free, starts.followed(found[:2], partial(_skewed, mixture, free)))
    return found


def restarted(mixture: MixtureObjective, theta: Array, free: Shrinkage) -> list[Solution]:
    """Climb afresh from the partition of the rows that θ gives."""
    allowed, is_skew = free.unpenalised, mixture.layout.part("skew")
    start = _from_partition(mixture, em.responsibilities(mixture, theta).argmax(axis=0), allowed)
    found = climb(mixture, free.only(allowed & ~is_skew), start, LOOSE)
    return [_skewed(mixture, free, found.point.theta) if (allowed & is_skew).any() else found]


def _skewed(mixture: MixtureObjective, free: Shrinkage, symmetric: Array) -> Solution:
    """Skew each component of a symmetric fit both ways, keeping the better sign."""
    if not starts.is_two_sided(mixture):
        return climb(mixture, free, symmetric, LOOSE)
    one, allowed = em.component(mixture), free.unpenalised
    weights = em.responsibilities(mixture, symmetric) * mixture.w + 1e-9

    def attempt(signs: Array) -> Solution:
        theta = symmetric.copy()
        for j, sign in enumerate(signs):
            at = mixture.layout.of_component(j)
            theta[at] = starts.skewed(
                one, symmetric[at], starts.START_SKEW * sign, weights[j], allowed[at]
            )
        return climb(mixture, free, theta, LOOSE)

    signs = np.ones(mixture.layout.m)
    best = attempt(signs)
    for j in range(mixture.layout.m):
        flipped = np.where(np.arange(mixture.layout.m) == j, -signs, signs)
        if _ranked(mixture, free, [best, other := attempt(flipped)])[0].point is other.point:
            best, signs = other, flipped
    return best
