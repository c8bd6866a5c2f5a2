"""Minimise a convex quadratic plus weighted group norms, within bounds.

Group g is the entries ``edges[g]:edges[g + 1]``, and the objective is

    b'(x - x₀) + ½ (x - x₀)'H(x - x₀) + Σ_g slopes_g ‖x_g‖.

The functions that move x do so in place, and keep `gradient` equal to the quadratic's gradient
there, b + H(x - x₀). Only a group of one entry may have bounds.
"""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.compile.jit import jit
from bayesjoint.compile.linalg import factorise, substitute

#: The most sweeps of coordinate descent.
_MOST_SWEEPS = 400
#: After this many sweeps, each is taken to be reviving the entry that the last Newton step set to
#: zero. Newton steps then follow one another, until one is not cut short.
_ZIGZAG_SWEEPS = 50
#: A Newton step counts as whole if no more than this share of it is cut off.
_NEGLIGIBLE_CUT = 1e-9
#: A group that a step shrinks to this share of itself has reached zero, but for rounding.
_NEGLIGIBLE_REMAINDER = 1e-12
#: A step may raise the objective by this much, which is rounding.
_NEGLIGIBLE_RISE = 1e-18


@jit
def norm(x: Array, start: int, stop: int) -> float:
    """Return the Euclidean norm of ``x[start:stop]``."""
    if stop == start + 1:
        return abs(x[start])
    total = 0.0
    for j in range(start, stop):
        total += x[j] * x[j]
    return np.sqrt(total)


@jit
def violations(
    gradient: Array, x: Array, edges: Array, slopes: Array, lower: Array, upper: Array, unit: Array
) -> Array:
    """Return how far each group is from its optimality condition, in the `unit` of its first entry.

    That is ‖gradient_g + slopes_g x_g/‖x_g‖‖ for a nonzero group, and (‖gradient_g‖ - slopes_g)₊
    for one at zero. An entry that presses against its bound is optimal, and so is left out.
    """
    found = np.empty(len(slopes))
    for g in range(len(slopes)):
        start = edges[g]
        stop = edges[g + 1]
        size = norm(x, start, stop)
        squares = 0.0
        for j in range(start, stop):
            derivative = gradient[j]
            if size > 0:
                derivative += slopes[g] * x[j] / size
            presses_lower = x[j] <= lower[j] and derivative > 0
            presses_upper = x[j] >= upper[j] and derivative < 0
            if not (presses_lower or presses_upper):
                squares += derivative * derivative
        violation = np.sqrt(squares) if size > 0 else np.sqrt(squares) - slopes[g]
        # Unlike max(0, ·), this passes a NaN on.
        found[g] = 0.0 if violation < 0 else violation / unit[start]
    return found


@jit
def group_bound(hessian: Array, start: int, stop: int) -> float:
    """Bound the largest eigenvalue of a diagonal block by its largest absolute row sum."""
    bound = 0.0
    for j in range(start, stop):
        row_sum = 0.0
        for k in range(start, stop):
            row_sum += abs(hessian[j, k])
        bound = max(bound, row_sum)
    return bound


@jit
def move(hessian: Array, gradient: Array, x: Array, j: int, value: float) -> None:
    """Set entry j of x, and update the gradient to match."""
    change = value - x[j]
    x[j] = value
    for k in range(len(x)):
        gradient[k] += change * hessian[j, k]


@jit
def solve(
    hessian: Array,
    gradient: Array,
    x: Array,
    edges: Array,
    slopes: Array,
    lower: Array,
    upper: Array,
    tolerance: Array,
) -> None:
    """Move x to the minimum, until a sweep changes no entry's gradient by its `tolerance`.

    Coordinate descent (Friedman, Hastie and Tibshirani, 2010) finds which groups are zero. It
    crawls when columns are correlated, so a Newton step on the others follows whenever the sweeps
    have cost as much as that step does.
    """
    sweeps_since_newton = 0
    for sweep in range(_MOST_SWEEPS):
        largest_change = 0.0  # in tolerances
        nonzero = 0
        for g in range(len(slopes)):
            j = edges[g]
            width = edges[g + 1] - j
            if width > 1:
                change = _update_group(hessian, gradient, x, j, j + width, slopes[g])
                largest_change = max(largest_change, change / tolerance[j])
            elif x[j] != 0 or abs(gradient[j]) > slopes[g]:
                # One entry's minimum is a soft threshold, clipped to its bounds.
                linear = hessian[j, j] * x[j] - gradient[j]
                thresholded = linear - min(max(linear, -slopes[g]), slopes[g])
                value = min(max(thresholded / hessian[j, j], lower[j]), upper[j])
                change = abs(value - x[j]) * hessian[j, j]
                largest_change = max(largest_change, change / tolerance[j])
                move(hessian, gradient, x, j, value)
            if x[j] != 0:
                nonzero += width
        if not largest_change > 1:
            return

        # A sweep takes about nonzero·len(x) operations, and a Cholesky factorisation nonzero³/3.
        sweeps_per_newton = 1 + nonzero * nonzero / (3 * len(x))
        sweeps_since_newton += 1
        if sweeps_since_newton > sweeps_per_newton:
            most_newton_steps = 1 if sweep < _ZIGZAG_SWEEPS else len(x)
            for _ in range(most_newton_steps):
                was_cut_short = _newton_step(hessian, gradient, x, edges, slopes, lower, upper)
                if not was_cut_short:
                    break
            sweeps_since_newton = 0


@jit
def _update_group(
    hessian: Array, gradient: Array, x: Array, start: int, stop: int, slope: float
) -> float:
    """Take a proximal gradient step in one group, and return its size on the gradient's scale.

    With L a bound on the group's curvature and s = L x - gradient, x becomes (1 - slope/‖s‖)₊ s/L.
    """
    bound = group_bound(hessian, start, stop)
    linear = np.empty(stop - start)
    for j in range(start, stop):
        linear[j - start] = bound * x[j] - gradient[j]
    size = norm(linear, 0, stop - start)
    largest_change = 0.0
    for j in range(start, stop):
        value = linear[j - start] * (1 - slope / size) / bound if size > slope else 0.0
        largest_change = max(largest_change, abs(value - x[j]) * bound)
        move(hessian, gradient, x, j, value)
    return largest_change


@jit
def _newton_step(
    hessian: Array,
    gradient: Array,
    x: Array,
    edges: Array,
    slopes: Array,
    lower: Array,
    upper: Array,
) -> bool:
    """Step in the entries where the objective is smooth.

    Return whether a step was taken, but cut short by a bound or by the penalty's kink at zero.
    """
    free, group_of = _smooth_entries(x, edges, slopes, lower, upper)
    matrix, step = _newton_equations(hessian, gradient, x, edges, slopes, free, group_of)
    if not factorise(matrix):
        return False
    substitute(matrix, step)

    # The share of the step at which the first entry meets a bound or a kink.
    first_stop = 1.0
    for a in range(len(free)):
        j = free[a]
        g = group_of[a]
        end = min(max(x[j] + step[a], lower[j]), upper[j])
        is_alone = edges[g + 1] == edges[g] + 1
        if is_alone and slopes[g] != 0 and end * x[j] < 0:
            end = 0.0
        if step[a] != 0:
            first_stop = min(first_stop, (end - x[j]) / step[a])

    # The whole step, with every entry stopped at its own kink, often helps more than that share.
    for length in (1.0, min(first_stop, 0.5), first_stop / 8):
        if _try_step(hessian, gradient, x, edges, slopes, lower, upper, free, step, length):
            return first_stop < 1 - _NEGLIGIBLE_CUT
    return False


@jit
def _smooth_entries(
    x: Array, edges: Array, slopes: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Return the entries that are on neither a bound nor a kink, and the group of each."""
    free = np.empty(len(x), np.int64)
    group_of = np.empty(len(x), np.int64)
    count = 0
    for g in range(len(slopes)):
        if slopes[g] == 0 or norm(x, edges[g], edges[g + 1]) > 0:
            for j in range(edges[g], edges[g + 1]):
                if lower[j] < x[j] < upper[j]:
                    free[count] = j
                    group_of[count] = g
                    count += 1
    return free[:count], group_of[:count]


@jit
def _newton_equations(
    hessian: Array,
    gradient: Array,
    x: Array,
    edges: Array,
    slopes: Array,
    free: Array,
    group_of: Array,
) -> tuple[Array, Array]:
    """Return the objective's Hessian (its lower triangle) and minus its gradient, in `free`.

    The term s‖x‖ has the gradient s x/‖x‖, and the Hessian s (I - xx'/‖x‖²)/‖x‖. The latter is zero
    for a group of one entry.
    """
    matrix = np.empty((len(free), len(free)))
    descent = np.empty(len(free))
    for a in range(len(free)):
        j = free[a]
        g = group_of[a]
        size = norm(x, edges[g], edges[g + 1])
        slope_per_size = slopes[g] / size if slopes[g] != 0 else 0.0
        descent[a] = -gradient[j] - slope_per_size * x[j]
        norm_is_curved = slope_per_size != 0 and edges[g + 1] > edges[g] + 1
        for b in range(a + 1):
            k = free[b]
            matrix[a, b] = hessian[j, k]
            if norm_is_curved and group_of[b] == g:
                identity = 1.0 if a == b else 0.0
                matrix[a, b] += slope_per_size * (identity - x[j] * x[k] / size**2)
    return matrix, descent


@jit
def _try_step(
    hessian: Array,
    gradient: Array,
    x: Array,
    edges: Array,
    slopes: Array,
    lower: Array,
    upper: Array,
    free: Array,
    step: Array,
    length: float,
) -> bool:
    """Move the `free` entries by ``length * step`` if that lowers the objective, and tell if so.

    An entry stops at its bound, and a penalised group that would reverse its direction stops at 0.
    """
    new = x.copy()
    for a in range(len(free)):
        j = free[a]
        new[j] = min(max(x[j] + length * step[a], lower[j]), upper[j])

    rise = 0.0
    for g in range(len(slopes)):
        start = edges[g]
        stop = edges[g + 1]
        along_old = 0.0
        for j in range(start, stop):
            along_old += (new[j] - _NEGLIGIBLE_REMAINDER * x[j]) * x[j]
        if slopes[g] != 0 and along_old < 0:
            for j in range(start, stop):
                new[j] = 0.0
        rise += slopes[g] * (norm(new, start, stop) - norm(x, start, stop))

    # A move d changes the quadratic by d'(gradient + Hd/2).
    for j in free:
        gradient_change = 0.0
        for k in range(len(x)):
            gradient_change += hessian[j, k] * (new[k] - x[k])
        rise += (new[j] - x[j]) * (gradient[j] + gradient_change / 2)
    if rise > _NEGLIGIBLE_RISE:
        return False

    for j in free:
        move(hessian, gradient, x, j, new[j])
    return True
