"""What is tried, in order, when a fit fails.

A likelihood can lack a finite maximum: a skewness runs to infinity, or σ to zero on tied rows. The
cure is the *weak penalty*, a small ridge that each `Parameter` defines. It is added only after a
failure, is strengthened only while the failure lasts, and is always reported.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from bayesjoint.optimize.solvers.newton import Status

_ANY_FAILURE: frozenset[Status] = frozenset({"stalled", "diverged", "saturated", "collapsed"})
_COLLAPSE: frozenset[Status] = frozenset({"collapsed"})
_STRENGTHS = (1.0, 16.0, 256.0, 4096.0)


class Safeguard(NamedTuple):
    """Solve again under this multiple of the weak penalty, after one of these failures."""

    strength: float
    failures: frozenset[Status]


#: Strengthen the penalty after any failure.
ALWAYS = tuple(Safeguard(strength, _ANY_FAILURE) for strength in _STRENGTHS)
#: Add or strengthen it only while some row's σ is under its floor.
ON_COLLAPSE = tuple(Safeguard(strength, _COLLAPSE) for strength in _STRENGTHS)
#: Add it after any failure, but strengthen it only for a collapse.
USUAL = (ALWAYS[0], *ON_COLLAPSE[1:])


def guarded[T](
    attempt: Callable[[float], T],
    status_of: Callable[[T], Status],
    safeguards: Sequence[Safeguard],
    in_force: float = 0.0,
) -> T:
    """Return the first attempt that no further safeguard applies to.

    Parameters
    ----------
    attempt : callable
        Solves under a given multiple of the weak penalty.
    in_force : float
        The multiple to begin with, if an earlier stage of the fit has needed one.
    """
    found = attempt(in_force)
    for safeguard in safeguards:
        if safeguard.strength <= in_force:
            continue
        if status_of(found) not in safeguard.failures:
            break
        found = attempt(safeguard.strength)
    return found
