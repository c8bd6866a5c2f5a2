"""A folder of Parquet files, read through Dask."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import batched
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import pandas as pd

from bayesjoint.streaming.partitions import joined

if TYPE_CHECKING:
    import dask.dataframe as dd

#: Dask's schedulers that need no cluster.
_LOCAL = ("threads", "processes", "synchronous")
#: The results of this many partitions are held, before they are written.
_AT_ONCE = 4


def _dask() -> ModuleType:
    """Import Dask, which is optional, or tell the user how to get it."""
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


def read(path: str) -> "dd.DataFrame":
    """Return a lazy frame of the files, whose rows are counted from 1."""
    from bayesjoint.data.files.folder import Folder

    dask = _dask()
    folder = Folder.at(path)
    # Dask would make text of dates, decimals, and Booleans among which some are missing.
    with dask.config.set({"dataframe.convert-string": False}):
        return dask.dataframe.from_map(
            folder.layout.read, folder.pieces, meta=folder.without_rows(), enforce_metadata=False
        )


def in_memory(rows: "pd.DataFrame | dd.DataFrame", names: Collection[str | None]) -> pd.DataFrame:
    """Compute those of the named columns that a lazy frame has. A pandas frame stays as it is."""
    if isinstance(rows, pd.DataFrame):
        return rows
    wanted = rows[[name for name in rows.columns if name in names]]
    partitions = _dask().compute(*wanted.to_delayed())
    return joined(*partitions)


def in_order[T](rows: "dd.DataFrame", function: Callable[[pd.DataFrame], T]) -> Iterator[T]:
    """Yield a function of each partition that has rows, computing a few at a time."""
    dask = _dask()

    def unless_empty(partition: pd.DataFrame) -> T | None:
        return function(partition) if len(partition) else None

    task = dask.delayed(unless_empty)
    for partitions in batched(rows.to_delayed(), _AT_ONCE):
        for result in dask.compute(*map(task, partitions)):
            if result is not None:
                yield result
