"""Read tables as people save them.

`formats` undoes any compression, and reads the formats that store types. Other files go through
three steps: `text` or `workbook` splits them into records of cells, `header` finds the table among
those, and `cells` turns each column into numbers or leaves it text. `folder` reads Parquet files in
pieces, for the command line.
"""

import os
from pathlib import Path

import pandas as pd

from bayesjoint.data.files import error_cells, formats, text, workbook
from bayesjoint.data.files.cells import convert
from bayesjoint.data.files.header import find_table
from bayesjoint.errors import check_choice


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    keep_empty: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel (.xlsx), Parquet, Feather or Stata file, compressed or not.

    The encoding, delimiter, decimal mark and header row are detected. Titles, empty columns,
    padding and R's row names are removed. A spreadsheet's error cells, such as ``#DIV/0!``, are
    missing, with a warning. What is ambiguous raises a `ValueError` that names the argument which
    settles it.

    Parameters
    ----------
    path : str or path
        A local file. Its kind is told from its content.
    delimiter, decimal, encoding : str, optional
        Override what is detected.
    sheet : str, optional
        The sheet of a workbook that has several.
    keep_empty : bool, default False
        A record of empty cells is a row of missing values. But in a table laid out for the eye,
        below a title or with blank lines between its rows, it is spacing, unless this is True.

    Returns
    -------
    pandas.DataFrame
        From a text file, columns of numbers or of text. Other formats keep their types.
    """
    if decimal is not None:
        check_choice("decimal", decimal, ".,")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character between cells, not {delimiter!r}.")
    raw = Path(path).read_bytes()
    hint = ""
    try:
        raw = formats.decompress(raw)
        frame = formats.read_typed(raw)
        if frame is not None:
            return frame
        if raw.startswith(formats.ZIP):
            records = workbook.read(raw, sheet)
        else:
            hint = formats.resemblance(raw)
            records, delimiter = text.read(text.decode(raw, encoding), delimiter)
        names, columns = find_table(records, keep_empty)
        cells = error_cells.emptied(names, columns)
        return convert(names, cells, decimal, delimiter)
    except ValueError as error:
        raise ValueError(f"Cannot read {str(path)!r}: {error}.{hint}") from None
