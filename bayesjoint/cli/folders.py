"""A folder of Parquet files, read through Dask."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from bayesjoint.streaming.partitions import joined

_LOCAL = ("threads", "processes", "synchronous")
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
    if not Path(folder).is_dir():
        return False
    from bayesjoint.data.files.folder import is_member

    return is_member(path.resolve(), Path(folder).resolve())


def read(folder: str) -> Any:
    """Return a lazy frame of the files, whose rows are counted from 1."""
    from bayesjoint.data.files.folder import Folder

    dask = _dask()
    found = Folder.at(folder)
    # Dask would make text of dates, decimals, and Booleans among which some are missing.
    with dask.config.set({"dataframe.convert-string": False}):
        return dask.dataframe.from_map(
            found.layout.read, found.pieces, meta=found.without_rows(), enforce_metadata=False
        )


def in_memory(rows: Any, names: Collection[str | None]) -> pd.DataFrame:
    """Return those of the named columns that a frame has, computed if it is lazy."""
    if isinstance(rows, pd.DataFrame):
        return rows
    rows = rows[[name for name in rows.columns if name in names]]
    return joined(*_dask().compute(*rows.to_delayed()))


def in_order(rows: Any, function: Callable[[pd.DataFrame], Any]) -> Iterator[Any]:
    """Yield a function of each partition that has rows."""
    dask, pieces = _dask(), rows.to_delayed()
    each = dask.delayed(lambda some: function(some) if len(some) else None)
    for first in range(0, len(pieces), _AT_ONCE):
        found = dask.compute(*map(each, pieces[first : first + _AT_ONCE]))
        yield from (table for table in found if table is not None)
