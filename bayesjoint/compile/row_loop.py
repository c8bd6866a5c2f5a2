"""Compile a scalar graph and its derivatives into one loop over rows.

`pytensor.function` spends seconds rewriting a graph of second derivatives in every process.
A graph of scalar operations needs no rewriting: it is printed as straight-line code, and LLVM
simplifies that. A graph with any other operation goes through `pytensor.function`.
"""

import threading
from collections.abc import Callable, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.replace import vectorize_graph

from bayesjoint.arrays import Array, Tensor, symmetric
from bayesjoint.compile import cache, printer
from bayesjoint.compile.graphs import doubles, inlined, shield_branches
from bayesjoint.compile.jit import jit
from bayesjoint.compile.special import JETS_HASH

#: ``loop(arguments, out)`` fills the (outputs, rows) array from the (arguments, rows) one.
type Loop = Callable[[Array, Array], None]


class RowLoop:
    """The value, scores and curvatures of a scalar function, row by row.

    Parameters
    ----------
    function : callable
        Maps `arity` scalar tensors to one.
    arity : int
        The number of arguments.
    wrt : sequence of int
        The arguments to differentiate by.
    steady : int
        How many of the last arguments rarely change between rows, as ν does. Terms in them
        alone are computed once per change.

    Attributes
    ----------
    size : int
        The number of outputs: the value, the scores, and the upper triangle of the curvatures.
    curvature : ndarray
        The output that holds the curvature of each pair of arguments, counted within `wrt`.
    """

    @doubles()
    def __init__(
        self, function: Callable[..., Tensor], arity: int, wrt: Sequence[int], steady: int = 0
    ) -> None:
        inputs = [pt.dscalar() for _ in range(arity)]
        value = inlined(pt.as_tensor(function(*inputs)))
        if value.ndim:
            raise ValueError("A log-density must be elementwise: one value for each row.")
        varying = [inputs[i] for i in wrt]
        scores = _gradient(value, varying)
        curvatures = []
        for i, score in enumerate(scores):
            curvatures += _gradient(score, varying[i:])
        outputs = [value, *shield_branches([*scores, *curvatures])]

        self.size = len(outputs)
        self.curvature = 1 + len(wrt) + symmetric(len(wrt))
        try:
            self._loop = _printed_loop(inputs, outputs, steady)
        except NotImplementedError:
            self._loop = _general_loop(inputs, outputs)

    def __call__(self, arguments: Array) -> Array:
        """Map a C-ordered (arity, n) array to rows of values, scores, then curvatures."""
        out = np.empty((self.size, arguments.shape[1]))
        self._loop(arguments, out)
        return out

    def broadcast(self, *arguments: ArrayLike) -> Array:
        """Evaluate on arguments of any shapes that broadcast; outputs lie along the first axis."""
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        stacked = np.empty((len(arguments), *shape))
        for i, argument in enumerate(arguments):
            stacked[i] = argument
        return self(stacked.reshape(len(arguments), -1)).reshape(self.size, *shape)


def _gradient(value: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    if not inputs:
        return []
    return pytensor.grad(value, inputs, disconnected_inputs="ignore")


def _printed_loop(inputs: list[Tensor], outputs: list[Tensor], steady: int) -> Loop:
    """Return the graph as a Numba loop, which is compiled or loaded when it is first called."""
    source = printer.loop_source(inputs, outputs, steady)
    return jit(cache.from_source(source, "loop", printer.SCOPE, JETS_HASH))


def _general_loop(inputs: list[Tensor], outputs: list[Tensor]) -> Loop:
    """Return any graph as a loop, through `pytensor.function`."""
    columns = [pt.dvector() for _ in inputs]
    rows = vectorize_graph(outputs, dict(zip(inputs, columns, strict=True)))
    with cache.for_pytensor():
        function = pytensor.function(columns, rows, on_unused_input="ignore")
    lock = threading.Lock()  # a PyTensor function keeps its buffers between calls

    def loop(arguments: Array, out: Array) -> None:
        with lock:
            for i, row in enumerate(function(*arguments[: len(inputs)])):
                out[i] = row

    return loop
