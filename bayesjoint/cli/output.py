"""Write tables as CSV in which a user's text stays text."""

import re
from typing import Any

import pandas as pd

from bayesjoint.data.levels import NUMBER, label
from bayesjoint.errors import printable

_ENDS_A_CELL = re.compile(r'[,;"\n]')


def cell(value: Any) -> str:
    """Write a label. One that a spreadsheet would run as a formula gets an apostrophe before it."""
    text = "NA" if pd.isna(value) else printable(label(value))
    if text.startswith(("=", "+", "-", "@")) and not NUMBER.fullmatch(text):
        text = "'" + text
    # A spreadsheet that splits at semicolons may start a cell there, whatever the quotes.
    text = re.sub(r"(?<=[;\n])(?=[\s\"]*[=+\-@])", "'", text)
    return '"' + text.replace('"', '""') + '"' if _ENDS_A_CELL.search(text) else text


def in_name(name: str) -> str:
    """Escape what a spreadsheet may take for the end of a cell, whatever its locale."""
    return printable(name).translate({ord(c): f"\\x{ord(c):02x}" for c in "\n;,"})


def csv(labels: pd.DataFrame, numbers: pd.DataFrame, header: bool) -> str:
    """Return lines of any columns of labels, and then those of numbers."""
    lines = numbers.to_csv(index=False, header=header, na_rep="NA", lineterminator="\n")
    if not len(labels.columns):
        return lines
    rows = [labels.columns] * header + list(labels.astype(object).to_numpy())
    pairs = zip(rows, lines.splitlines(), strict=True)
    return "".join(",".join([*map(cell, row), line]) + "\n" for row, line in pairs)
