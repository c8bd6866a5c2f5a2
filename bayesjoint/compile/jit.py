"""Numba compilation, cached on disk."""

from collections.abc import Callable
from typing import Any

import numba
import wrapt
from numba.core.ccallback import CFunc

from bayesjoint.compile import cache

# The flags that assume no NaN or inf are left out: line searches rely on seeing both.
_FASTMATH = {"arcp", "contract", "nsz", "reassoc"}


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use, without the GIL, and cache it on disk."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(fastmath=_FASTMATH, **options)(function)
    cache.attach(compiled, function)
    return compiled


def jit_inner(function: Callable[..., Any]) -> Any:
    """Compile a small function that makes no array, for compiled loops to call.

    It does not count references to its arguments, which can cost more than its own work.
    """
    return jit(function, _nrt=False)


def c_callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function now, for C code to call, and cache it on disk."""
    compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, {})
    cache.attach(compiled, function)
    compiled.compile()
    return compiled


def numba_form(op: type) -> Callable[[Callable[..., Any]], None]:
    """Register how PyTensor compiles an Op, once its Numba backend is imported.

    That import takes half a second, and a fit has no use for it.
    """

    def defer(funcify: Callable[..., Any]) -> None:
        wrapt.register_post_import_hook(
            lambda backend: backend.basic.register_funcify_and_cache_key(op)(funcify),
            "pytensor.link.numba.dispatch",
        )

    return defer
