"""Numba compilation, cached on disk."""

from collections.abc import Callable
from types import ModuleType

import numba
import wrapt
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature

from bayesjoint.compile import cache

# The flags that assume no NaN or inf are left out: line searches rely on seeing both.
_FASTMATH = {"arcp", "contract", "nsz", "reassoc"}


def jit(function: Callable[..., object], **options: object) -> Dispatcher:
    """Compile a function on first use, without the GIL, and cache it on disk."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    compiled = numba.njit(fastmath=_FASTMATH, **options)(function)
    cache.attach(compiled, function)
    return compiled


def jit_inner(function: Callable[..., object]) -> Dispatcher:
    """Compile a small function that makes no array, for compiled loops to call.

    It does not count references to its arguments, which can cost more than its own work.
    """
    return jit(function, _nrt=False)


def c_callback(function: Callable[..., object], signature: Signature) -> CFunc:
    """Compile a function now, for C code to call, and cache it on disk."""
    # `numba.cfunc` would compile it before our cache could be attached.
    compiled = CFunc(function, (signature.args, signature.return_type), locals={}, options={})
    cache.attach(compiled, function)
    compiled.compile()
    return compiled


def numba_form(op: type) -> Callable[[Callable[..., object]], None]:
    """Register how PyTensor compiles an Op, once its Numba backend is imported.

    That import takes half a second, and a fit has no use for it.
    """

    def defer(funcify: Callable[..., object]) -> None:
        def register(backend: ModuleType) -> None:
            backend.basic.register_funcify_and_cache_key(op)(funcify)

        wrapt.register_post_import_hook(register, "pytensor.link.numba.dispatch")

    return defer
