"""Compile a PyMC model into the C callback that nutpie runs.

`nutpie.compile_pymc_model` does the same, but its wrapper cannot be cached on disk and grows with
each shared variable, which costs 15 s or more in every process. This one is cached.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from typing import Any

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba import types
from nutpie.compile_pymc import CompiledPyMCModel, address_as_void_pointer
from pymc.pytensorf import compile as compile_pymc
from pytensor.compile.mode import Mode
from pytensor.graph import clone_replace, rewrite_graph, vectorize_graph
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src

from bayesjoint.arrays import Array, Tensor
from bayesjoint.jit import c_callback

_DOUBLES = types.CPointer(types.double)
# nutpie's status codes: 3 and 4 are recoverable, and count as a divergence.
_LOGP = """
def logp(size, x, gradient, value, data):
    table, out = carray(data, ({count}, 3), np.int64), carray(gradient, size)
    found, slope = inner(carray(x, size), {arrays})
    value[0], total = found.item(), 0.0
    for i in range(size):
        out[i] = slope[i]
        total += slope[i]
    return 3 if not np.isfinite(total) else 0 if np.isfinite(value[0]) else 4
"""


@dataclass(frozen=True)
class Compiled:
    """A model structure as functions of the unconstrained vector and the model's data."""

    logp: Any
    theta: Any  # of a matrix of such vectors, then the data

    def for_nutpie(self, data: list[Array], size: int, initial: Callable[[int], Array]) -> Any:
        """Bind the data, which must be C-ordered doubles of at most two dimensions."""
        table = np.array([[array.ctypes.data, *array.shape, 0, 0][:3] for array in data], np.int64)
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


def compile_model(model: Any) -> Compiled:
    """Compile the log-density with its gradient, and the model's variable ``theta``."""
    vector, at, swaps = pt.dvector(), 0, {}
    for rv, value in zip(model.free_RVs, model.value_vars, strict=True):
        size = math.prod(rv.type.shape)
        piece = (
            vector[at : at + size].reshape(rv.type.shape) if rv.ndim > 1 else vector[at : at + size]
        )
        swaps[value], at = value.type.filter_variable(piece if rv.ndim else vector[at]), at + size
    data = {variable: variable.type() for variable in model.data_vars}

    def explicit(outputs: list[Tensor]) -> list[Tensor]:
        return clone_replace(outputs, swaps | data, rebuild_strict=False)

    logp = rewrite_graph(
        model.logp(), ["canonicalize", "stabilize", "local_remove_check_parameter"]
    )
    gradient = pt.concatenate([piece.ravel() for piece in pytensor.grad(logp, model.value_vars)])
    inputs, loose = list(data.values()), {"on_unused_input": "ignore"}
    function = compile_pymc([vector, *inputs], explicit([logp, gradient]), mode="NUMBA", **loose)
    (theta,), draws = explicit(model.replace_rvs_by_values([model["theta"]])), pt.dmatrix()
    thetas, plain = vectorize_graph(theta, {vector: draws}), Mode(linker="py", optimizer="merge")
    return Compiled(
        _wrap(function.vm.jit_fn, [variable.ndim for variable in inputs]),
        pytensor.function([draws, *inputs], thetas, mode=plain, **loose),
    )


def _wrap(inner: Any, ndims: list[int]) -> Any:
    shapes = [
        "".join(f"table[{i}, {1 + k}], " for k in range(ndim)) for i, ndim in enumerate(ndims)
    ]
    arrays = [f"carray(at(table[{i}, 0]), ({shape}), np.float64)" for i, shape in enumerate(shapes)]
    source = _LOGP.format(count=len(ndims), arrays=", ".join(arrays))
    scope = {"np": np, "carray": numba.carray, "at": address_as_void_pointer, "inner": inner}
    key = CACHED_SRC_FUNCTIONS.get(inner.py_func)
    key = key and sha256((key + source).encode()).hexdigest()
    function = compile_numba_function_src(
        source, "logp", scope | {"__name__": __name__}, cache_key=key
    )
    return c_callback(function, types.int64(types.uint64, *[_DOUBLES] * 3, types.voidptr))
