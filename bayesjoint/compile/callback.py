"""Compile a PyMC model into the C callback that nutpie runs.

`nutpie.compile_pymc_model` does the same, but its wrapper cannot be cached on disk and grows with
each shared variable, which costs 15 s or more in every process. This one is cached. It rests on
nutpie's internals, so the sampler falls back on the public function if anything here fails.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import types
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from nutpie.compile_pymc import CompiledPyMCModel, address_as_void_pointer
from pymc import Model
from pymc.pytensorf import compile as compile_pymc
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import clone_replace, rewrite_graph, vectorize_graph
from pytensor.graph.traversal import graph_inputs

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.cache import from_source, key_of
from bayesjoint.compile.graphs import fingerprint
from bayesjoint.compile.jit import c_callback

#: The most compiled models that are kept in memory.
_MOST_COMPILED = 32
_DOUBLES = types.CPointer(types.double)

#: The callback's source. `data` points to a table of each array's address and then its shape.
#: It returns nutpie's status: 0 if all is well, 1 after an exception, 3 for a gradient that is not
#: finite, and 4 for such a value. The positive ones are recoverable, and count as a divergence.
_LOGP = """
def logp(size, x, gradient, value, data):
    table = carray(data, {table_size}, np.int64)
    out = carray(gradient, size)
    try:
        found, slope = inner(carray(x, size), {arrays})
    except Exception:
        return 1
    value[0] = found.item()
    status = 0 if np.isfinite(found.item()) else 4
    for i in range(size):
        out[i] = slope[i]
        if not np.isfinite(slope[i]):
            status = 3
    return status
"""


@dataclass(frozen=True)
class Compiled:
    """A model's structure, as functions of the unconstrained vector and the model's data.

    Attributes
    ----------
    logp : CFunc
        The C callback that gives the log-density and its gradient.
    theta : callable
        Maps a matrix of unconstrained vectors, and then each array of data, to their θ.
    """

    logp: CFunc
    theta: Callable[..., Array]

    def for_nutpie(
        self, data: list[Array], size: int, initial: Callable[[int], Array]
    ) -> CompiledPyMCModel:
        """Return the model with its data bound, whose draws are the unconstrained vectors.

        The data must be in C order. The vectors have this `size`, and `initial` maps a seed to one.
        """
        table = []
        for array in data:
            table += [array.ctypes.data, *array.shape]
        return CompiledPyMCModel(
            dims={},
            compiled_logp_func=self.logp,
            compiled_expand_func=_copy_out(),
            initial_point_func=initial,
            shared_data={str(i): array for i, array in enumerate(data)},  # keeps them alive
            shared_var_keys={},
            user_data=np.array(table, np.int64),
            n_expanded=size,
            shape_info=(["vector"], [slice(size)], [(size,)]),
            logp_func=None,
            expand_func=None,
            _n_dim=size,
            _shapes={"vector": (size,)},
            _coords={},
        )


def _copy(size: int, expanded: int, x: Array, out: Array, data: object) -> int:
    """Record a draw as it is, where nutpie would expand it into the model's variables."""
    for i in range(size):
        out[i] = x[i]
    return 0


@cache
def _copy_out() -> CFunc:
    """Return `_copy` as a C callback."""
    signature = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
    return c_callback(_copy, signature)


#: The compiled models by their graphs, with the one used last at the end.
_compiled: OrderedDict[Hashable, Compiled] = OrderedDict()


def compile_model(model: Model, shapes: list[tuple[int, ...]]) -> tuple[Compiled, list[Array]]:
    """Return the compiled model and its data. Models that differ only in data share the former.

    `shapes` are those of the model's unconstrained variables.
    """
    logp = model.logp()
    (theta,) = model.replace_rvs_by_values([model["theta"]])
    shared = [x for x in graph_inputs([logp, theta]) if isinstance(x, SharedVariable)]

    key = (fingerprint([*model.value_vars, *shared], [logp, theta]), tuple(shapes))
    if key not in _compiled:
        _compiled[key] = _compile(model.value_vars, shapes, shared, logp, theta)
    _compiled.move_to_end(key)
    if len(_compiled) > _MOST_COMPILED:
        _compiled.popitem(last=False)

    data = [np.asarray(variable.get_value(borrow=True), order="C") for variable in shared]
    return _compiled[key], data


def _compile(
    values: list[Tensor],
    shapes: list[tuple[int, ...]],
    shared: list[Tensor],
    logp: Tensor,
    theta: Tensor,
) -> Compiled:
    """Compile two graphs as functions of one vector of all the `values`, and of the data."""
    vector = pt.dvector()
    data = [variable.type() for variable in shared]
    replacements = _slices_of(vector, values, shapes) | dict(zip(shared, data, strict=True))

    logp = rewrite_graph(logp, ["canonicalize", "stabilize"])
    gradient = pt.concatenate([piece.ravel() for piece in pytensor.grad(logp, values)])
    outputs = clone_replace([logp, gradient], replacements, rebuild_strict=False)
    logp_function = compile_pymc([vector, *data], outputs, mode="NUMBA", on_unused_input="ignore")

    # θ is wanted once, for all draws together, so it is not worth compiling.
    draws = pt.dmatrix()
    (theta,) = clone_replace([theta], replacements, rebuild_strict=False)
    thetas = vectorize_graph(theta, {vector: draws})
    uncompiled = Mode(linker="py", optimizer="merge")
    return Compiled(
        logp=_as_callback(logp_function.vm.jit_fn, data),
        theta=pytensor.function([draws, *data], thetas, mode=uncompiled, on_unused_input="ignore"),
    )


def _slices_of(
    vector: Tensor, values: list[Tensor], shapes: list[tuple[int, ...]]
) -> dict[Tensor, Tensor]:
    """Map each of a model's unconstrained variables to its stretch of one vector."""
    slices = {}
    start = 0
    for value, shape in zip(values, shapes, strict=True):
        stop = start + math.prod(shape)
        piece = vector[start:stop] if shape else vector[start]
        if len(shape) > 1:
            piece = piece.reshape(shape)
        slices[value] = value.type.filter_variable(piece.astype(value.dtype))
        start = stop
    return slices


def _as_callback(inner: Dispatcher, data: list[Tensor]) -> CFunc:
    """Wrap ``inner(vector, *data)`` in `_LOGP`, which finds the data through its table."""
    arrays = []
    entry = 0  # the place in the table of the next array's address
    for variable in data:
        shape = "".join(f"table[{entry + 1 + axis}], " for axis in range(variable.ndim))
        dtype = np.dtype(variable.dtype).name.replace("bool", "bool_")
        arrays.append(f"carray(pointer(table[{entry}]), ({shape}), np.{dtype})")
        entry += 1 + variable.ndim

    source = _LOGP.format(table_size=entry, arrays=", ".join(arrays))
    scope = {"np": np, "carray": numba.carray, "pointer": address_as_void_pointer, "inner": inner}
    function = from_source(source, "logp", scope, key_of(inner.py_func))
    signature = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
    return c_callback(function, signature)
