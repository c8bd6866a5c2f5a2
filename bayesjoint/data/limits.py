"""Limits on the size of a model, checked before anything large is built."""

import os

#: The length of one formula.
FORMULA_CHARACTERS = 1_000_000
#: The terms that one formula expands to.
TERMS = 100_000
#: The columns of one part's design.
COLUMNS = 200_000
#: The columns of one spline or smooth.
BASIS_COLUMNS = 1_000
#: The degree of a polynomial or a spline.
DEGREE = 20
#: The components of a mixture.
COMPONENTS = 30
#: The responses of a multivariate model.
RESPONSES = 2_000
#: The levels of a column of text that is not wrapped in ``C()``.
UNDECLARED_LEVELS = 100

_GIB = 2**30
_BYTES_PER_DOUBLE = 8
#: The memory that is assumed where the system does not tell it.
_ASSUMED_MEMORY = 48 * _GIB


def check(what: str, size: float, limit: int) -> None:
    """Refuse a size above its limit."""
    if not size <= limit:
        raise ValueError(f"The model is too large: {size:,.0f} {what}; the limit is {limit:,}.")


def check_draws(draws: int, parameters: int) -> None:
    """Refuse more draws of a model's parameters than memory holds."""
    check_memory(f"{draws:,} draws of the parameters", int(draws) * parameters, "The request")


def check_memory(what: str, cells: float, subject: str = "The model") -> None:
    """Refuse an array of doubles that would fill a third of the machine's memory."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        memory = _ASSUMED_MEMORY
    needed = _BYTES_PER_DOUBLE * cells
    allowed = memory / 3
    if needed > allowed:
        raise ValueError(
            f"{subject} is too large: {what} needs {needed / _GIB:,.1f} GiB; the limit is "
            f"{allowed / _GIB:,.1f} GiB, a third of this machine's memory."
        )
