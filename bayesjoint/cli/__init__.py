"""The command line. It imports nothing heavy before its arguments are read, so help is instant.

`arguments.py` defines the flags, and `commands.py` has a function for each command.
"""

import gc
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from bayesjoint.cli.arguments import build_parser
from bayesjoint.cli.wording import in_flags
from bayesjoint.errors import BayesjointWarning, printable

#: The exit status after a user's mistake, which is argparse's too.
_MISTAKE = 2
#: The exit status after Ctrl-C, as shells have it.
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return the exit status: 0, or 2 for a user's mistake."""
    arguments = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # its encoding may lack a letter in a column's name
            stream.reconfigure(errors="backslashreplace")
    from bayesjoint.cli import commands, folders

    run = getattr(commands, arguments.command)
    try:
        with _plain_warnings(), folders.scheduler(getattr(arguments, "scheduler", None)):
            run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as after `| head`. Python flushes again at exit, and must not fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, MemoryError) as error:
        reason = str(error)
        if isinstance(error, OSError) and error.filename:
            reason = f"{error.strerror}: {error.filename}"
        _print_message("error", reason)
        return _MISTAKE
    return 0


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each different warning once, as one line without its place in the source."""
    shown = set()

    def show(message: Warning | str, *args: object, **kwargs: object) -> None:
        for_programmers = isinstance(message, DeprecationWarning | FutureWarning)
        text = str(message)
        if not for_programmers and text not in shown:
            shown.add(text)
            _print_message("warning", text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", BayesjointWarning)
        warnings.showwarning = show
        yield


def _print_message(severity: str, text: str) -> None:
    print(printable(f"{severity}: {in_flags(text)}"), file=sys.stderr)


def script() -> int:
    """Run `main` as a whole process.

    Imports make a million objects that last until exit. Searching them for garbage, then and at
    exit, would take a fifth of a small fit's time.
    """
    gc.set_threshold(1_000_000)
    status = main()
    gc.freeze()
    return status
