"""Limits on the size of a model, checked before anything large is built."""

import os

FORMULA_CHARACTERS = 1_000_000
TERMS = 100_000
COLUMNS = 200_000
BASIS_COLUMNS = 1_000
DEGREE = 20
COMPONENTS = 30
RESPONSES = 2_000
UNDECLARED_LEVELS = 100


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
        memory = 48 * 2**30
    if 8 * cells > memory / 3:
        raise ValueError(
            f"{subject} is too large: {what} needs {8 * cells / 2**30:,.1f} GiB; the limit is "
            f"{memory / 3 / 2**30:,.1f} GiB, a third of this machine's memory."
        )
