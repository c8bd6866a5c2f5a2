"""Threads for long row passes, and joblib for many fits."""

import operator
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, reduce
from typing import Any

from threadpoolctl import ThreadpoolController

# Fixed, so that sums are taken in one order whatever the number of threads.
ROWS_PER_CHUNK = 4096
_PATIENCE = 2.0  # seconds of work before a progress bar appears
_local = threading.local()


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the second BLAS, which Numba calls)

    return ThreadpoolController()


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """One pool per process id, since threads do not survive a fork."""
    return ThreadPoolExecutor(cores())


@cache
def cores() -> int:
    """Count the cores this process may use; ``OMP_NUM_THREADS`` lowers it."""
    from joblib import cpu_count

    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(cpu_count(), int(limit)) if limit.isdigit() and int(limit) else cpu_count()


def one_blas_thread() -> Any:
    """Hold BLAS to one thread: fits split their rows over threads themselves."""
    return _blas().limit(limits=1, user_api="blas")


def _each_chunk[T](function: Callable[[slice], T], n: int, size: int) -> Iterable[T]:
    if n <= size:
        return [function(slice(0, n))]
    chunks = [slice(start, min(start + size, n)) for start in range(0, n, size)]
    if getattr(_local, "busy", False) or cores() == 1:
        return map(function, chunks)
    return _pool(os.getpid()).map(lambda chunk: _task(function, chunk), chunks)


def over_rows[T](function: Callable[[slice], T], n: int, size: int = ROWS_PER_CHUNK) -> list[T]:
    """Apply a function to consecutive slices of `n` rows, in threads when there are several."""
    return list(_each_chunk(function, n, size))


def sum_over_rows(function: Callable[[slice], Any], n: int, size: int = ROWS_PER_CHUNK) -> Any:
    """Add up `over_rows`, without holding every term."""
    return reduce(operator.add, _each_chunk(function, n, size))


@contextmanager
def alone() -> Iterator[None]:
    """Mark one piece of parallel work, which must not start threads of its own."""
    before, _local.busy = getattr(_local, "busy", False), True
    try:
        yield
    finally:
        _local.busy = before


def _task[T](function: Callable[[Any], T], item: Any) -> T:
    with alone():
        return function(item)


def _job[T](function: Callable[[Any], T], item: Any) -> T:
    with one_blas_thread():
        return _task(function, item)


def interactive() -> bool:
    """Tell whether someone is watching: a terminal or a notebook."""
    if sys.stderr is None or getattr(sys.stderr, "closed", False):  # as under pythonw
        return False
    # A stream that a program has put in its place may be able to do no more than write.
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return is_terminal or "ipykernel" in sys.modules


def run[T](function: Callable[[Any], T], items: Sequence[Any], n_jobs: int, label: str) -> list[T]:
    """Apply a function to each item through joblib's active backend, keeping their order."""
    results: Iterable[T] = map(function, items)
    if n_jobs != 1:
        from joblib import Parallel, delayed, wrap_non_picklable_objects

        try:
            pool = Parallel(n_jobs, return_as="generator")
        except ValueError:  # the multiprocessing backend, which cannot pickle a closure either
            pool, function = Parallel(n_jobs), wrap_non_picklable_objects(function)
        results = pool(delayed(_job)(function, item) for item in items)
    done = []
    with _progress(label, len(items)) as advance:
        for result in results:
            done.append(result)
            advance(len(done))
    return done


@contextmanager
def _progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show a bar for the outermost loop, once it has run for a while."""
    if getattr(_local, "watched", False) or not interactive():
        yield lambda done: None
        return
    start, shown = time.monotonic(), ""

    # A carriage return works in terminals and notebooks alike; rich's bar needs ipywidgets.
    def advance(done: int) -> None:
        nonlocal shown
        if time.monotonic() - start > _PATIENCE:
            shown = f"{label} [{'#' * (20 * done // total):20}] {done}/{total}"
            print(f"\r{shown}", end="", file=sys.stderr, flush=True)

    _local.watched = True
    try:
        yield advance
    finally:
        _local.watched = False
        if shown:
            print("\r" + " " * len(shown) + "\r", end="", file=sys.stderr, flush=True)
