"""Find the header and the columns among a file's records.

A *row* here is a record that has some cell filled. The table's *width* is the commonest number of
cells in a row.
"""

import re
from collections import Counter

from bayesjoint.data.files.cells import MISSING_TEXT, Record, is_number
from bayesjoint.data.files.error_cells import ERROR_CELLS
from bayesjoint.errors import listing

#: The label of a last row that sums up the others.
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average)\W*", re.IGNORECASE)
#: Beside numbers, these show that a line holds data.
_NO_NAMES = (MISSING_TEXT | ERROR_CELLS) - {""}
#: What R and pandas write above their row names.
_ROW_NAME_HEADERS = ("", "Unnamed: 0")
#: This many of the last rows tell which columns are in use, ...
_ROWS_FOR_USE = 50
#: ... and this many whether the table has any numbers.
_ROWS_FOR_NUMBERS = 5


def find_table(records: list[Record], keep_empty: bool) -> tuple[list[str], list[tuple[str, ...]]]:
    """Return the names and the cells of each column. `keep_empty` is as for `read_table`."""
    rows = [(line, cells) for line, cells in records if any(cells)]
    if not rows:
        raise ValueError("it is empty")
    # Titles come first, so a tie goes to the later rows.
    ((width, _),) = Counter(len(cells) for _, cells in reversed(rows)).most_common(1)

    header_line, header = _header(rows, width)
    first_line, _ = rows[0]
    body = _body(records, header_line, width, keep_empty, titled=header_line > first_line)
    _check_widths(body, width)
    columns = list(zip(*(cells[:width] for _, cells in body), strict=True))
    _check_no_summary(rows[-1], columns)

    kept = [i for i, column in enumerate(columns) if header[i] or any(column)]
    while len(kept) > 1 and header[kept[0]] in _ROW_NAME_HEADERS:
        kept = kept[1:]
    _check_names((header_line, header), kept, body)
    return [str(header[i]) for i in kept], [columns[i] for i in kept]


def _header(rows: list[Record], width: int) -> Record:
    """Return the first row that names the columns, at full width, skipping titles and comments."""
    in_use = _columns_in_use(rows, width)
    has_numbers = any(is_number(cell) for _, cells in rows[-_ROWS_FOR_NUMBERS:] for cell in cells)

    for place, (line, cells) in enumerate(rows):
        names = [cell for cell in cells if cell]
        if len(names) >= min(2, in_use) and all(map(is_number, names)):
            raise ValueError(f"line {line} holds numbers, and no line before it names the columns")

        only_first_is_empty = len(cells) == width and not cells[0] and all(cells[1:])
        if only_first_is_empty and in_use == width and width > 2:
            return line, cells  # the first column holds row names

        # In a table that is all text, nothing tells data from names, so any row may be data.
        data_follow = not has_numbers or _holds_data(rows, place + 1)
        is_comment = cells[0].startswith("#") and not data_follow
        if len(names) >= in_use and not is_comment:
            if not any(cells[width:]):
                return line, _padded(cells, width)
            if data_follow:
                raise ValueError(
                    f"line {line} has {len(cells)} names, but most lines have {width} cells"
                )
        elif data_follow and len(names) >= in_use / 2:
            if len(cells) == width - 1:  # R's write.table gives its row names no header
                cells = ["", *cells]
            return line, _padded(cells, width)
    raise ValueError("no line names the columns")


def _columns_in_use(rows: list[Record], width: int) -> int:
    """Count the columns that have a value in one of the last rows."""
    last_rows = [cells[:width] for _, cells in rows[-_ROWS_FOR_USE:]]
    return len({i for cells in last_rows for i, cell in enumerate(cells) if cell})


def _holds_data(rows: list[Record], place: int) -> bool:
    """Tell whether there is a row at this place, with a number or a missing value in it."""
    if place >= len(rows):
        return False
    _, cells = rows[place]
    return any(is_number(cell) or cell in _NO_NAMES for cell in cells)


def _padded(cells: list[str], width: int) -> list[str]:
    """Return the first `width` cells, with empty ones for any that are lacking."""
    return cells[:width] + [""] * (width - len(cells))


def _body(
    records: list[Record], header_line: int, width: int, keep_empty: bool, titled: bool
) -> list[Record]:
    """Return the records below the header, with the empty ones unless they are spacing.

    A blank line has no cells, whereas an empty record such as ``,,`` has empty ones.
    """
    below = [(line, cells) for line, cells in records if line > header_line]
    while below:
        _, last_cells = below[-1]
        if last_cells:
            break
        below.pop()

    # With one column, a blank line is how an empty cell is written.
    one_column = width == 1
    has_blank_lines = not one_column and not all(cells for _, cells in below)
    empty_is_spacing = (titled or has_blank_lines) and not keep_empty

    body = []
    for line, cells in below:
        if any(cells):
            body.append((line, cells))
        elif not empty_is_spacing and (cells or one_column):
            body.append((line, [""] * width))
    if not body:
        raise ValueError("it has a header but no rows")
    return body


def _check_widths(body: list[Record], width: int) -> None:
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} cell(s), but most have {width}: {listing(cells, 3)}"
            )


def _check_no_summary(last_row: Record, columns: list[tuple[str, ...]]) -> None:
    """Refuse a last row with a label such as "Total", unless other rows have that level too."""
    line, cells = last_row
    for cell, column in zip(cells, columns, strict=False):
        if _SUMMARY.fullmatch(cell) and column.count(cell) == 1:
            raise ValueError(f"line {line} is a summary ({cell!r}), not data. Delete it")


def _check_names(header: Record, kept: list[int], body: list[Record]) -> None:
    """Refuse a column among those `kept` that has no name, or has another's."""
    header_line, names = header
    for column in kept:
        if not names[column]:
            line, cell = next((line, cells[column]) for line, cells in body if cells[column])
            raise ValueError(
                f"column {column + 1} has values but no name in line {header_line}: "
                f"line {line} holds {cell!r}"
            )
    counts = Counter(names[column] for column in kept)
    repeated = [name for name, count in counts.items() if count > 1]
    if repeated:
        raise ValueError(f"more than one column is named {listing(repeated)}")
