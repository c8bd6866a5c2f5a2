"""Read a sheet of an Excel workbook, holding only the cells that are filled."""

import io
import warnings
from collections.abc import Iterator
from typing import Any

from bayesjoint.data.files.cells import Records, Typed
from bayesjoint.data.levels import label
from bayesjoint.errors import check_choice, listing

#: Empty cells allowed in a table, beyond ten for each filled one. More mean a stray cell.
_SPARE_CELLS = 1_000_000


def read(raw: bytes, sheet: str | None) -> Records:
    """Return the records of the named sheet, or of the only one that is filled."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
        try:
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {found.title: found for found in book.worksheets}
            filled = [name for name, found in sheets.items() if any(_filled_rows(found))]
            name = sheet if sheet is not None else filled[0] if len(filled) == 1 else None
            rows = dict(_filled_rows(sheets[name])) if name in sheets else {}
        except Exception as error:
            raise ValueError(f"it is a damaged workbook, or no workbook ({error})") from None
    if sheet is not None:
        check_choice("sheet", sheet, sheets)
    elif len(filled) > 1:
        raise ValueError(f"it has the sheets {listing(filled)}. Name one with the option sheet")
    return _records(rows)


def _filled_rows(sheet: Any) -> Iterator[tuple[int, dict[int, str]]]:
    sheet.reset_dimensions()  # or each row is padded to the farthest column
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = {i: _cell(value) for i, value in enumerate(values, 1) if value is not None}
        if cells := {i: cell for i, cell in cells.items() if cell}:
            yield line, cells


def _cell(value: Any) -> str:
    if isinstance(value, str | bool):
        return label(value)
    cell = Typed(label(value))
    cell.value = value
    return cell


def _records(rows: dict[int, dict[int, str]]) -> Records:
    """Lay the cells out in the columns that are used, with a record for each empty row."""
    from openpyxl.utils import get_column_letter

    if not rows:
        return []
    used = sorted({i for cells in rows.values() for i in cells})
    most = _SPARE_CELLS + 10 * sum(map(len, rows.values()))
    if len(rows) * len(used) > most:
        last = max(line for line, cells in rows.items() if used[-1] in cells)
        raise ValueError(f"its cells are scattered, as far as {get_column_letter(used[-1])}{last}")
    lines = range(min(rows), max(rows) + 1)
    stray = len(lines) > 10 * len(rows) + 1000  # then the gap holds no records
    return [
        (line, [rows.get(line, {}).get(i, "") for i in used]) for line in (rows if stray else lines)
    ]
