"""Numba compilation with a disk cache that can never make a fit fail."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache

# The flags that assume no NaN or inf are left out: line searches rely on seeing both.
_FASTMATH = {"arcp", "contract", "nsz", "reassoc"}


class _ForgivingCache(FunctionCache):
    """Treats a damaged entry as a miss, and a failed write as no cache."""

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
