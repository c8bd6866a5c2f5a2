"""Link functions, each written once for arrays and for graphs."""

from collections.abc import Callable
from dataclasses import dataclass

from bayesjoint.arrays import Tensor, namespace


@dataclass(frozen=True)
class Link:
    """A map from a value to the real line.

    Attributes
    ----------
    forward, inverse : callable
        The map and its inverse, for arrays and for graphs.
    log_slope : callable
        The log of the inverse's derivative.
    """

    forward: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor]
    log_slope: Callable[[Tensor], Tensor]


# These are named functions, and not lambdas, so that a link equals its pickled copy.


def _same(x: Tensor) -> Tensor:
    return x


def _zeros(u: Tensor) -> Tensor:
    return namespace(u).zeros_like(u)


def _log(x: Tensor) -> Tensor:
    return namespace(x).log(x)


def _exp(u: Tensor) -> Tensor:
    return namespace(u).exp(u)


def _logit(x: Tensor) -> Tensor:
    return _log(x) - namespace(x).log1p(-x)


def _expit(u: Tensor) -> Tensor:
    return 1 / (1 + _exp(-u))


def _log_expit_slope(u: Tensor) -> Tensor:
    """Return log p(1 - p) at p = expit(u). It is even in u, so no exponential need overflow."""
    return -abs(u) - 2 * namespace(u).log1p(_exp(-abs(u)))


IDENTITY = Link(forward=_same, inverse=_same, log_slope=_zeros)
LOG = Link(forward=_log, inverse=_exp, log_slope=_same)
LOGIT = Link(forward=_logit, inverse=_expit, log_slope=_log_expit_slope)
