"""Numba compilation with a disk cache that can never make a fit fail."""

import contextlib
import inspect
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import wrapt
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher

# The flags that assume no NaN or inf are left out: line searches rely on seeing both.
_FASTMATH = {"arcp", "contract", "nsz", "reassoc"}
_PACKAGE = str(Path(__file__).parent)


def _inlined(function: Any) -> set[str]:
    """Return the package's files that hold the functions that this one calls, at any depth."""
    found, waiting = set[Any](), [function]
    while waiting:
        caller = waiting.pop()
        names = caller.__code__.co_names
        used = [caller.__globals__.get(name) for name in names]
        used += [vars(m).get(name) for m in used if inspect.ismodule(m) for name in names]
        callees = {thing.py_func for thing in used if isinstance(thing, Dispatcher)} - found
        ours = [f for f in callees if f.__code__.co_filename.startswith(_PACKAGE)]
        found.update(ours)
        waiting += ours
    return {f.__code__.co_filename for f in found}


@cache
def _stamp(file: str) -> int:
    return zlib.crc32(Path(file).read_bytes())


class _ForgivingCache(FunctionCache):
    """Treats a damaged entry as a miss, and a failed write as no cache."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """Add the files whose functions this one may inline, which Numba overlooks."""
        return super()._index_key(sig, codegen), *sorted(map(_stamp, _inlined(self._py_func)))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def jit(function: Callable[..., Any]) -> Any:
    """Compile a function on first use, without the GIL, and cache it on disk."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy", fastmath=_FASTMATH)(function)
    with contextlib.suppress(RuntimeError):  # no writable cache folder
        compiled._cache = _ForgivingCache(function)
    return compiled


def c_callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile a function now, for C code to call, and cache it on disk."""
    compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, {})
    with contextlib.suppress(RuntimeError):
        compiled._cache = _ForgivingCache(function)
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
