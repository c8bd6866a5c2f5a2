"""A folder of Parquet files, read through Dask."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

_LOCAL = ("threads", "processes", "synchronous")
_SUFFIXES = (".parquet", ".parq", ".pq")
_AT_ONCE = 4  # partitions whose predictions are held, before they are written


def _dask() -> ModuleType:
    try:
        import dask.dataframe
    except ImportError:
        raise ValueError("A folder needs Dask: install the extra 'dask'.") from None
    return dask


@contextmanager
def scheduler(name: str | None) -> Iterator[None]:
    """Make a local scheduler, or the cluster at an address, Dask's current one."""
    if name is None:
        yield
    elif name in _LOCAL:
        with _dask().config.set(scheduler=name):
            yield
    elif ":" not in name:
        raise ValueError(
            f"--scheduler takes an address such as tcp://host:8786, or one of {', '.join(_LOCAL)}."
        )
    else:
        _dask()
        from distributed import Client

        with Client(name):  # type: ignore[no-untyped-call]
            yield


def holds(folder: str, path: Path) -> bool:
    """Tell whether a file at `path` is, or would be, read as one of the folder's."""
    return path.suffix in _SUFFIXES and Path(folder).resolve() in path.resolve().parents


def read(folder: str) -> Any:
    """Return a lazy frame of the files."""
    if not any(path.suffix in _SUFFIXES for path in Path(folder).rglob("*")):
        raise ValueError(f"Cannot read {folder!r}: it is a folder, and holds no .parquet files.")
    return _dask().dataframe.read_parquet(Path(folder).resolve())


def in_order(rows: Any, function: Callable[[pd.DataFrame], Any]) -> Iterator[Any]:
    """Yield a function of each partition that has rows."""
    dask, pieces = _dask(), rows.to_delayed()
    each = dask.delayed(lambda some: function(some) if len(some) else None)
    for first in range(0, len(pieces), _AT_ONCE):
        found = dask.compute(*map(each, pieces[first : first + _AT_ONCE]))
        yield from (table for table in found if table is not None)
