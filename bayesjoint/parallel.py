"""Threads for long passes over the rows, and joblib for many fits.

Only the outermost piece of work is split. What runs inside a thread or a job runs `alone`.
"""

import operator
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial, reduce

from threadpoolctl import ThreadpoolController

#: The rows in one task. It is fixed, so that sums have one order whatever the number of threads.
ROWS_PER_CHUNK = 4096
#: The seconds of work before a progress bar appears.
_BAR_DELAY = 2.0
#: Its length in characters.
_BAR_LENGTH = 20


class _ThreadState(threading.local):
    """What each thread is in the middle of."""

    #: Whether it is doing one piece of some parallel work.
    is_worker = False
    #: Whether it is in a loop that has a progress bar.
    has_bar = False


_thread = _ThreadState()


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the second BLAS, which Numba calls)

    return ThreadpoolController()


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """Return the threads of one process. A fork needs its own, since they do not survive it."""
    return ThreadPoolExecutor(cores())


@cache
def cores() -> int:
    """Count the cores this process may use; ``OMP_NUM_THREADS`` lowers it."""
    from joblib import cpu_count

    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdigit() and int(limit) > 0:
        return min(cpu_count(), int(limit))
    return cpu_count()


def one_blas_thread() -> AbstractContextManager[object]:
    """Hold BLAS to one thread: fits split their rows over threads themselves."""
    return _blas().limit(limits=1, user_api="blas")


def _each_chunk[T](function: Callable[[slice], T], n: int, size: int) -> Iterable[T]:
    if n <= size:
        return [function(slice(0, n))]
    chunks = [slice(start, min(start + size, n)) for start in range(0, n, size)]
    if _thread.is_worker or cores() == 1:
        return map(function, chunks)
    return _pool(os.getpid()).map(partial(_call_alone, function), chunks)


def over_rows[T](function: Callable[[slice], T], n: int, size: int = ROWS_PER_CHUNK) -> list[T]:
    """Apply a function to consecutive slices of `n` rows, in threads when there are several."""
    return list(_each_chunk(function, n, size))


def sum_over_rows[T](function: Callable[[slice], T], n: int, size: int = ROWS_PER_CHUNK) -> T:
    """Add up `over_rows`, without holding every term."""
    return reduce(operator.add, _each_chunk(function, n, size))


@contextmanager
def alone() -> Iterator[None]:
    """Mark one piece of parallel work, which must not start threads of its own."""
    before = _thread.is_worker
    _thread.is_worker = True
    try:
        yield
    finally:
        _thread.is_worker = before


def _call_alone[Item, T](function: Callable[[Item], T], item: Item) -> T:
    with alone():
        return function(item)


def _job[Item, T](function: Callable[[Item], T], item: Item) -> T:
    """Do one of joblib's jobs, which may be in another process with a BLAS of its own."""
    with one_blas_thread():
        return _call_alone(function, item)


def interactive() -> bool:
    """Tell whether someone is watching: a terminal or a notebook."""
    if sys.stderr is None or getattr(sys.stderr, "closed", False):  # as under pythonw
        return False
    # A stream that a program has put in its place may be able to do no more than write.
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return is_terminal or "ipykernel" in sys.modules


def run[Item, T](
    function: Callable[[Item], T], items: Sequence[Item], n_jobs: int, label: str
) -> list[T]:
    """Apply a function to each item through joblib's active backend, keeping their order.

    `label` names the work on its progress bar.
    """
    pending = map(function, items) if n_jobs == 1 else _through_joblib(function, items, n_jobs)
    results = []
    with _progress(label, len(items)) as advance:
        for result in pending:
            results.append(result)
            advance(len(results))
    return results


def _through_joblib[Item, T](
    function: Callable[[Item], T], items: Sequence[Item], n_jobs: int
) -> Iterable[T]:
    from joblib import Parallel, delayed, wrap_non_picklable_objects

    try:
        pool = Parallel(n_jobs, return_as="generator")
    except ValueError:
        # The multiprocessing backend has no generators, and cannot pickle a closure either.
        pool = Parallel(n_jobs)
        function = wrap_non_picklable_objects(function)
    return pool(delayed(_job)(function, item) for item in items)


@contextmanager
def _progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Show a bar for the outermost loop, once it has run for a while."""
    if _thread.has_bar or not interactive():
        yield lambda done: None
        return
    start = time.monotonic()
    shown = ""

    # A carriage return works in terminals and notebooks alike; rich's bar needs ipywidgets.
    def advance(done: int) -> None:
        nonlocal shown
        if time.monotonic() - start > _BAR_DELAY:
            bar = "#" * (_BAR_LENGTH * done // total)
            shown = f"{label} [{bar.ljust(_BAR_LENGTH)}] {done}/{total}"
            print(f"\r{shown}", end="", file=sys.stderr, flush=True)

    _thread.has_bar = True
    try:
        yield advance
    finally:
        _thread.has_bar = False
        if shown:
            print("\r" + " " * len(shown) + "\r", end="", file=sys.stderr, flush=True)
