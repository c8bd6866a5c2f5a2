"""The kernel log-likelihood and its derivatives, as functions of the residuals.

With residuals r, weights w and bandwidth h, it is ℓ = Σ_j w_j log f̂(r_j). Every row enters every
other's f̂, so the Hessian in r is a dense n × n matrix. Only its products with vectors are formed.
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import Literal

import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.graphs import doubles
from bayesjoint.families.kernel import log_density

#: What the score ∂ℓ/∂r can be differentiated by.
type Variable = Literal["residuals", "weights"]


def densities_and_score(residuals: Array, w: Array, bandwidth: float) -> tuple[Array, Array]:
    """Return each row's log f̂(r_j), and the score ∂ℓ/∂r."""
    log_densities, score = _score_function(threading.get_ident())(residuals, w, bandwidth)
    return log_densities, score


def score_derivatives(
    by: Variable, residuals: Array, w: Array, bandwidth: float, vectors: Array
) -> Array:
    """Return, for each row v of `vectors`, the gradient of v'∂ℓ/∂r in the residuals or weights."""
    return _derivative_function(by, threading.get_ident())(residuals, w, bandwidth, vectors)


# A PyTensor function keeps buffers between calls, so each thread compiles its own.


@cache
@doubles()
def _score_function(thread: int) -> Callable[[Array, Array, float], list[Array]]:
    """Compile `densities_and_score`."""
    residuals = pt.dvector()
    w = pt.dvector()
    bandwidth = pt.dscalar()
    log_densities, score = _graphs(residuals, w, bandwidth)
    return pytensor.function([residuals, w, bandwidth], [log_densities, score], mode=_mode())


@cache
@doubles()
def _derivative_function(
    by: Variable, thread: int
) -> Callable[[Array, Array, float, Array], Array]:
    """Compile `score_derivatives`."""
    residuals = pt.dvector()
    w = pt.dvector()
    bandwidth = pt.dscalar()
    vector = pt.dvector()
    vectors = pt.dmatrix()
    _, score = _graphs(residuals, w, bandwidth)
    variable = residuals if by == "residuals" else w
    for_one = pytensor.grad(None, variable, known_grads={score: vector})
    for_each = vectorize_graph(for_one, {vector: vectors})
    return pytensor.function([residuals, w, bandwidth, vectors], for_each, mode=_mode())


def _graphs(residuals: Tensor, w: Tensor, bandwidth: Tensor) -> tuple[Tensor, Tensor]:
    """Return the graphs of each row's log-density, and of the score."""
    log_densities = log_density(residuals, w, bandwidth)
    score = pytensor.grad(None, residuals, known_grads={log_densities: w})
    return log_densities, score


def _mode() -> Mode:
    """Return the Python linker, which saves half a minute of compiling.

    It costs little, since most of the work is inside the kernel sums, which are compiled already.
    """
    return Mode(linker="py", optimizer="merge")
