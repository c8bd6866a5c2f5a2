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
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import types
from nutpie.compile_pymc import CompiledPyMCModel, address_as_void_pointer
from pymc.pytensorf import compile as compile_pymc
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import clone_replace, rewrite_graph, vectorize_graph
from pytensor.graph.traversal import graph_inputs

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile.cache import from_source, key_of
from bayesjoint.compile.graphs import fingerprint
from bayesjoint.compile.jit import c_callback

_MOST_COMPILED = 32
_DOUBLES = types.CPointer(types.double)
# nutpie's status codes. The positive ones are recoverable, and count as a divergence.
_LOGP = """
def logp(size, x, gradient, value, data):
    table, out = carray(data, {count}, np.int64), carray(gradient, size)
    try:
        found, slope = inner(carray(x, size), {arrays})
    except Exception:
        return 1
    value[0], status = found.item(), 0 if np.isfinite(found.item()) else 4
    for i in range(size):
        out[i] = slope[i]
        if not np.isfinite(slope[i]):
            status = 3
    return status
"""


@dataclass(frozen=True)
class Compiled:
    """A model's structure as functions of the unconstrained vector and the model's data."""

    logp: Any
    theta: Any  # of a matrix of such vectors, then the data

    def for_nutpie(self, data: list[Array], size: int, initial: Callable[[int], Array]) -> Any:
        """Bind the data, which must be in C order."""
        table = np.array([n for array in data for n in (array.ctypes.data, *array.shape)], np.int64)
        return CompiledPyMCModel(
            dims={},
            compiled_logp_func=self.logp,
            compiled_expand_func=_copy_out(),
            initial_point_func=initial,
            shared_data={str(i): array for i, array in enumerate(data)},  # keeps them alive
            shared_var_keys={},
            user_data=table,
            n_expanded=size,
            shape_info=(["vector"], [slice(size)], [(size,)]),
            logp_func=None,
            expand_func=None,
            _n_dim=size,
            _shapes={"vector": (size,)},
            _coords={},
        )


def _copy(size: int, expanded: int, x: Any, out: Any, data: Any) -> int:
    for i in range(size):
        out[i] = x[i]
    return 0


@cache
def _copy_out() -> Any:
    signature = types.int64(types.uint64, types.uint64, _DOUBLES, _DOUBLES, types.voidptr)
    return c_callback(_copy, signature)


_compiled: OrderedDict[Hashable, Compiled] = OrderedDict()


def compile_model(model: Any, shapes: list[tuple[int, ...]]) -> tuple[Compiled, list[Array]]:
    """Return the compiled model and its data. Models that differ only in data share the former.

    `shapes` are those of the model's unconstrained variables.
    """
    outputs = [model.logp(), *model.replace_rvs_by_values([model["theta"]])]
    shared = [x for x in graph_inputs(outputs) if isinstance(x, SharedVariable)]
    key = fingerprint([*model.value_vars, *shared], outputs), tuple(shapes)
    if key not in _compiled:
        _compiled[key] = _compile(model.value_vars, shapes, shared, *outputs)
    _compiled.move_to_end(key)
    if len(_compiled) > _MOST_COMPILED:
        _compiled.popitem(last=False)
    return _compiled[key], [np.asarray(x.get_value(borrow=True), order="C") for x in shared]


def _compile(
    values: list[Tensor],
    shapes: list[tuple[int, ...]],
    shared: list[Tensor],
    logp: Tensor,
    theta: Tensor,
) -> Compiled:
    vector, at, swaps = pt.dvector(), 0, {}
    for value, shape in zip(values, shapes, strict=True):
        piece = vector[at : at + math.prod(shape)] if shape else vector[at]
        piece = piece.reshape(shape) if len(shape) > 1 else piece
        swaps[value] = value.type.filter_variable(piece.astype(value.dtype))
        at += math.prod(shape)
    inputs = [variable.type() for variable in shared]

    def explicit(outputs: list[Tensor]) -> list[Tensor]:
        return clone_replace(
            outputs, swaps | dict(zip(shared, inputs, strict=True)), rebuild_strict=False
        )

    logp = rewrite_graph(logp, ["canonicalize", "stabilize"])
    gradient = pt.concatenate([piece.ravel() for piece in pytensor.grad(logp, values)])
    loose = {"on_unused_input": "ignore"}
    function = compile_pymc([vector, *inputs], explicit([logp, gradient]), mode="NUMBA", **loose)
    draws, plain = pt.dmatrix(), Mode(linker="py", optimizer="merge")
    thetas = vectorize_graph(explicit([theta])[0], {vector: draws})
    return Compiled(
        _wrap(function.vm.jit_fn, inputs),
        pytensor.function([draws, *inputs], thetas, mode=plain, **loose),
    )


def _wrap(inner: Any, inputs: list[Tensor]) -> Any:
    """Call `inner` on arrays that are given as a table of addresses, each followed by its shape."""
    arrays, at = [], 0
    for variable in inputs:
        shape = "".join(f"table[{at + 1 + k}], " for k in range(variable.ndim))
        dtype = np.dtype(variable.dtype).name.replace("bool", "bool_")
        arrays.append(f"carray(at(table[{at}]), ({shape}), np.{dtype})")
        at += 1 + variable.ndim
    source = _LOGP.format(count=at, arrays=", ".join(arrays))
    scope = {"np": np, "carray": numba.carray, "at": address_as_void_pointer, "inner": inner}
    function = from_source(source, "logp", scope, key_of(inner.py_func))
    return c_callback(function, types.int64(types.uint64, *[_DOUBLES] * 3, types.voidptr))
