"""Write tables as CSV in which a user's text stays text."""

import re
from typing import Any

import pandas as pd

from bayesjoint.data.levels import NUMBER, label
from bayesjoint.errors import printable

#: A cell that has one of these is put in quotes.
_ENDS_A_CELL = re.compile(r'[,;"\n]')
#: The place after a semicolon or a line break, if what follows could start a formula.
_BEFORE_INNER_FORMULA = re.compile(r"(?<=[;\n])(?=[\s\"]*[=+\-@])")
#: What `in_name` writes for each character that could end a cell.
_ESCAPES = str.maketrans({"\n": r"\x0a", ";": r"\x3b", ",": r"\x2c"})


def cell(value: Any) -> str:
    """Write a label. One that a spreadsheet would run as a formula gets an apostrophe before it."""
    text = "NA" if pd.isna(value) else printable(label(value))
    if text.startswith(("=", "+", "-", "@")) and not NUMBER.fullmatch(text):
        text = "'" + text
    # A spreadsheet that splits at semicolons may start a cell there, whatever the quotes.
    text = _BEFORE_INNER_FORMULA.sub("'", text)
    if _ENDS_A_CELL.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text


def in_name(name: str) -> str:
    """Escape what a spreadsheet may take for the end of a cell, whatever its locale."""
    return printable(name).translate(_ESCAPES)


def csv(labels: pd.DataFrame, numbers: pd.DataFrame, header: bool) -> str:
    """Return lines of any columns of labels, and then those of numbers."""
    number_text = numbers.to_csv(index=False, header=header, na_rep="NA", lineterminator="\n")
    if not len(labels.columns):
        return number_text
    label_rows = list(labels.astype(object).to_numpy())
    if header:
        label_rows.insert(0, labels.columns.to_numpy(object))
    lines = [
        ",".join([*map(cell, label_row), number_line]) + "\n"
        for label_row, number_line in zip(label_rows, number_text.splitlines(), strict=True)
    ]
    return "".join(lines)
