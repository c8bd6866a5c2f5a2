"""Read a sheet of an Excel workbook, holding only the cells that are filled."""

import io
import warnings
from collections.abc import Iterator
from typing import Any

from bayesjoint.data.files.cells import Record, Typed
from bayesjoint.data.levels import label
from bayesjoint.errors import check_choice, listing

#: The filled cells of one row, by the number of their column.
type _Row = dict[int, str]

#: A table may be this many times as large as its filled part. A larger one has a stray cell.
_SPARSENESS = 10
#: Beyond that, it may have this many cells ...
_SPARE_CELLS = 1_000_000
#: ... and this many rows.
_SPARE_ROWS = 1000


def read(raw: bytes, sheet: str | None) -> list[Record]:
    """Return the records of the named sheet, or of the only one that is filled."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
        try:
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {worksheet.title: worksheet for worksheet in book.worksheets}
            filled = [name for name in sheets if any(_filled_rows(sheets[name]))]
            chosen = sheet
            if chosen is None and len(filled) == 1:
                chosen = filled[0]
            rows = dict(_filled_rows(sheets[chosen])) if chosen in sheets else {}
        except Exception as error:
            raise ValueError(f"it is a damaged workbook, or no workbook ({error})") from None
    if sheet is not None:
        check_choice("sheet", sheet, sheets)
    elif len(filled) > 1:
        raise ValueError(f"it has the sheets {listing(filled)}. Name one with the option sheet")
    return _records(rows)


def _filled_rows(sheet: Any) -> Iterator[tuple[int, _Row]]:
    """Yield the number and the cells of each row of an openpyxl sheet that has any."""
    sheet.reset_dimensions()  # or each row is padded to the farthest column
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = {i: _cell(value) for i, value in enumerate(values, 1) if value is not None}
        filled = {i: cell for i, cell in cells.items() if cell}
        if filled:
            yield line, filled


def _cell(value: object) -> str:
    if isinstance(value, str | bool):
        return label(value)
    cell = Typed(label(value))
    cell.value = value
    return cell


def _records(rows: dict[int, _Row]) -> list[Record]:
    """Lay the cells out in the columns that are used, with a record for each empty row."""
    from openpyxl.utils import get_column_letter

    if not rows:
        return []
    columns = sorted({column for row in rows.values() for column in row})
    filled_cells = sum(map(len, rows.values()))
    if len(rows) * len(columns) > _SPARSENESS * filled_cells + _SPARE_CELLS:
        last_column = columns[-1]
        line = max(line for line, row in rows.items() if last_column in row)
        raise ValueError(
            f"its cells are scattered, as far as {get_column_letter(last_column)}{line}"
        )

    all_lines = range(min(rows), max(rows) + 1)
    # The gap above a stray cell far below the table holds no records.
    has_stray_row = len(all_lines) > _SPARSENESS * len(rows) + _SPARE_ROWS
    records = []
    for line in rows if has_stray_row else all_lines:
        row = rows.get(line, {})
        records.append((line, [row.get(column, "") for column in columns]))
    return records
