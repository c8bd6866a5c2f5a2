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
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from functools import cache
from hashlib import sha256
from pathlib import Path
from types import FunctionType

import numba
from numba.core import dispatcher
from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.core.typing import Signature

_PACKAGE = str(Path(__file__).parents[1])
#: The length of the SHA-256 checksum with which an entry begins.
_DIGEST_BYTES = 32
#: Held while Numba's own cache is swapped for ours, which all threads see.
_COMPILING = threading.RLock()


def _is_ours(function: FunctionType) -> bool:
    return function.__code__.co_filename.startswith(_PACKAGE)


def _callees(caller: FunctionType) -> set[FunctionType]:
    """Return the package's compiled functions that this one names, as ``f`` or ``module.f``."""
    names = caller.__code__.co_names
    used = [caller.__globals__.get(name) for name in names]
    modules = [thing for thing in used if inspect.ismodule(thing)]
    used += [vars(module).get(name) for module in modules for name in names]
    compiled = [thing for thing in used if isinstance(thing, dispatcher.Dispatcher)]
    return {thing.py_func for thing in compiled if _is_ours(thing.py_func)}


def _inlined_files(function: FunctionType) -> set[str]:
    """Return the package's files that hold the functions that this one calls, at any depth."""
    found: set[FunctionType] = set()
    waiting = [function]
    while waiting:
        new = _callees(waiting.pop()) - found
        found |= new
        waiting += new
    return {callee.__code__.co_filename for callee in found}


@cache
def _stamp(file: str) -> int:
    """Return a checksum of a source file."""
    return zlib.crc32(Path(file).read_bytes())


def _digest(path: Path, content: bytes) -> bytes:
    """Return an entry's checksum. It covers the name, so that swapped files are found out."""
    return sha256(path.name.encode() + content).digest()


def _read(path: Path) -> bytes:
    """Return an entry's content, or raise `OSError` if it is missing or damaged."""
    with path.open("rb") as file:
        digest = file.read(_DIGEST_BYTES)
        content = file.read()
    if digest != _digest(path, content):
        raise OSError(f"{path} is damaged.")
    return content


def _write(path: Path, content: bytes) -> None:
    """Write an entry under another name and rename it, so that no reader sees only a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        scratch.write_bytes(_digest(path, content) + content)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


@cache
def _say_why() -> None:
    """Explain the wait, once. Python shows a warning from a logger that nobody has set up."""
    logging.getLogger("bayesjoint").warning(
        "bayesjoint is compiling its numerical code for this machine. That takes some seconds, "
        "and is kept on disk for next time."
    )


class CheckedCache(FunctionCache):
    """Treats a damaged or stale entry as a miss, and a failed write as no cache."""

    def _entry(self, signature: Signature, codegen: Codegen) -> tuple[Path, object]:
        """Return an entry's file, and a key that holds all that its code depends on."""
        index_key = self._index_key(signature, codegen)
        # The name leaves out the bytecode, so that a new version overwrites the old one's file.
        signature_and_processor = index_key[:2]
        variant = sha256(repr(signature_and_processor).encode()).hexdigest()[:16]
        path = Path(self._cache_path, f"{self._impl.filename_base}.{variant}.bin")

        # Numba overlooks the files whose functions this one may inline.
        inlined = sorted(map(_stamp, _inlined_files(self._py_func)))
        sources = (self._impl.locator.get_source_stamp(), *inlined)
        return path, (index_key, sources, numba.__version__)

    def load_overload(self, sig: Signature, target_context: BaseContext) -> CompileResult | None:
        """Return the compiled function, or None."""
        target_context.refresh()
        with contextlib.suppress(Exception):
            path, key = self._entry(sig, target_context.codegen())
            stored_key, code = pickle.loads(_read(path))
            if stored_key == key:
                return self._impl.rebuild(target_context, pickle.loads(code))
        if _is_ours(self._py_func):
            _say_why()
        return None

    def save_overload(self, sig: Signature, data: CompileResult) -> None:
        """Store a compiled function, if that is possible."""
        with contextlib.suppress(Exception):
            if self._impl.check_cachable(data):
                path, key = self._entry(sig, data.codegen)
                # The code is pickled apart, so that a stale entry's is never unpickled.
                code = dumps(self._impl.reduce(data))
                _write(path, dumps((key, code)))


def attach(compiled: dispatcher.Dispatcher | CFunc, function: Callable[..., object]) -> None:
    """Cache what Numba compiles from this function, if there is a folder to do it in."""
    with contextlib.suppress(RuntimeError):
        compiled._cache = CheckedCache(function)  # type: ignore[union-attr]


@cache
def _make_pytensor_folder() -> None:
    """PyTensor's Numba backend cannot be imported without its folder, so lend it one if need be."""
    from pytensor import config

    try:
        (config.base_compiledir / "numba").mkdir(parents=True, exist_ok=True)
    except OSError:
        folder = tempfile.mkdtemp(prefix="bayesjoint-")
        atexit.register(_remove_folder, folder, owner=os.getpid())
        config._config_var_dict["base_compiledir"].val = Path(folder)


def _remove_folder(folder: str, owner: int) -> None:
    """Remove a lent folder, unless this process is a fork of the one that made it."""
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def _keys() -> MutableMapping[Callable[..., object], str]:
    """Return PyTensor's keys of generated functions, by which Numba finds a place for them."""
    try:
        _make_pytensor_folder()
        from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS
    except (ImportError, OSError):
        return {}
    return CACHED_SRC_FUNCTIONS


def key_of(function: Callable[..., object]) -> str | None:
    """Return the key of a function that PyTensor generated, if it can be cached."""
    return _keys().get(function)


def from_source(
    source: str, name: str, scope: Mapping[str, object], key: str | None
) -> FunctionType:
    """Define a function from source that we generated, so that Numba can cache it.

    Parameters
    ----------
    source, name : str
        The source, and the name of the function that it defines.
    scope : dict
        The function's global names.
    key : str or None
        Changes whenever the code in `scope` does. None forbids caching.
    """
    namespace = {**scope, "__name__": __name__}
    exec(source, namespace)
    function = namespace[name]
    assert isinstance(function, FunctionType)
    if key is not None:
        _keys()[function] = sha256((key + source).encode()).hexdigest()
    return function


@contextlib.contextmanager
def for_pytensor() -> Iterator[None]:
    """Give this cache to the functions that PyTensor's Numba backend makes meanwhile."""
    _make_pytensor_folder()
    names = vars(dispatcher)  # where Numba looks up the class of each new function's cache
    with _COMPILING:
        before = names["FunctionCache"]
        names["FunctionCache"] = CheckedCache
        try:
            yield
        finally:
            names["FunctionCache"] = before
