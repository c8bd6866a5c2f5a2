"""A disk cache for compiled code, in which damage or a read-only disk costs only time.

Numba's own numbers its entries through an index, so rival processes can cross them, and it loads
whatever bytes it finds. Here an entry is one file that holds its own key and checksum.
"""

import atexit
import contextlib
import inspect
import logging
import os
import pickle
import shutil
import tempfile
import threading
import uuid
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core import dispatcher
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_PACKAGE = str(Path(__file__).parents[1])
_DIGEST_BYTES = 32
_COMPILING = threading.RLock()


def _inlined(function: Any) -> set[str]:
    """Return the package's files that hold the functions that this one calls, at any depth."""
    found, waiting = set[Any](), [function]
    while waiting:
        caller = waiting.pop()
        names = caller.__code__.co_names
        used = [caller.__globals__.get(name) for name in names]
        used += [vars(m).get(name) for m in used if inspect.ismodule(m) for name in names]
        callees = {f.py_func for f in used if isinstance(f, dispatcher.Dispatcher)} - found
        ours = [f for f in callees if f.__code__.co_filename.startswith(_PACKAGE)]
        found.update(ours)
        waiting += ours
    return {f.__code__.co_filename for f in found}


@cache
def _stamp(file: str) -> int:
    return zlib.crc32(Path(file).read_bytes())


@cache
def _say_why() -> None:
    """Explain the wait, once. Python shows a warning from a logger that nobody has set up."""
    logging.getLogger("bayesjoint").warning(
        "bayesjoint is compiling its numerical code for this machine. That takes some seconds, "
        "and is kept on disk for next time."
    )


class CheckedCache(FunctionCache):
    """Treats a damaged or stale entry as a miss, and a failed write as no cache."""

    def _entry(self, signature: Any, codegen: Any) -> tuple[Path, Any]:
        """Return an entry's file, and all that its code depends on."""
        key = self._index_key(signature, codegen)
        name = f"{self._impl.filename_base}.{sha256(repr(key[:2]).encode()).hexdigest()[:16]}.bin"
        # Numba overlooks the files whose functions this one may inline.
        sources = (
            self._impl.locator.get_source_stamp(),
            *sorted(map(_stamp, _inlined(self._py_func))),
        )
        return Path(self._cache_path, name), (key, sources, numba.__version__)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled function, or None."""
        target_context.refresh()
        with contextlib.suppress(Exception):
            path, key = self._entry(sig, target_context.codegen())
            with path.open("rb") as file:
                digest, content = file.read(_DIGEST_BYTES), file.read()
            if sha256(path.name.encode() + content).digest() == digest:
                stored, code = pickle.loads(content)
                if stored == key:
                    return self._impl.rebuild(target_context, pickle.loads(code))
        if self._py_func.__code__.co_filename.startswith(_PACKAGE):
            _say_why()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Store a compiled function, if that is possible."""
        with contextlib.suppress(Exception):
            if self._impl.check_cachable(data):
                path, key = self._entry(sig, data.codegen)
                content = dumps((key, dumps(self._impl.reduce(data))))
                path.parent.mkdir(parents=True, exist_ok=True)
                scratch = path.with_name(f"{uuid.uuid4().hex}.partial")
                try:
                    scratch.write_bytes(sha256(path.name.encode() + content).digest() + content)
                    scratch.replace(path)
                finally:
                    scratch.unlink(missing_ok=True)


def attach(compiled: Any, function: Callable[..., Any]) -> None:
    """Cache what Numba compiles from this function, if there is a folder to do it in."""
    with contextlib.suppress(RuntimeError):
        compiled._cache = CheckedCache(function)


@cache
def _make_pytensor_folder() -> None:
    """PyTensor's Numba backend cannot be imported without its folder, so lend it one if need be."""
    from pytensor import config

    try:
        (config.base_compiledir / "numba").mkdir(parents=True, exist_ok=True)
    except OSError:
        folder, owner = tempfile.mkdtemp(prefix="bayesjoint-"), os.getpid()
        atexit.register(lambda: os.getpid() == owner and shutil.rmtree(folder, ignore_errors=True))
        config._config_var_dict["base_compiledir"].val = Path(folder)


def _keys() -> Any:
    """Return PyTensor's keys of generated functions, by which Numba finds a place for them."""
    try:
        _make_pytensor_folder()
        from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS
    except (ImportError, OSError):
        return {}
    return CACHED_SRC_FUNCTIONS


def key_of(function: Callable[..., Any]) -> str | None:
    """Return the key of a function that PyTensor generated, if it can be cached."""
    return _keys().get(function)


def from_source(source: str, name: str, scope: dict[str, Any], key: str | None) -> Any:
    """Define a function that we generated. `key` stands for its `scope`; None forbids caching."""
    scope = scope | {"__name__": __name__}
    exec(source, scope)
    if key is not None:
        _keys()[scope[name]] = sha256((key + source).encode()).hexdigest()
    return scope[name]


@contextlib.contextmanager
def for_pytensor() -> Iterator[None]:
    """Give this cache to the functions that PyTensor's Numba backend makes meanwhile."""
    _make_pytensor_folder()
    module: Any = dispatcher
    with _COMPILING:
        before, module.FunctionCache = module.FunctionCache, CheckedCache
        try:
            yield
        finally:
            module.FunctionCache = before
