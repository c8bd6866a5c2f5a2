"""Find the header and the columns among a file's records."""

import re
from collections import Counter

from bayesjoint.data.files.cells import MISSING_TEXT, Records, is_number
from bayesjoint.data.files.error_cells import ERROR_CELLS
from bayesjoint.errors import listing

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average)\W*", re.IGNORECASE)
#: Beside numbers, these show that a line holds data.
_NO_NAMES = (MISSING_TEXT | ERROR_CELLS) - {""}


def find_table(records: Records, keep_empty: bool) -> tuple[list[str], list[tuple[str, ...]]]:
    """Return the names and the cells of each column."""
    rows = [(line, cells) for line, cells in records if any(cells)]
    if not rows:
        raise ValueError("it is empty")
    width = Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0]
    start, header = _header(rows, width)
    body = _body(records, rows[start][0], width, keep_empty, titled=start > 0)
    if not body:
        raise ValueError("it has a header but no rows")
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} cell(s), but most have {width}: {listing(cells, 3)}"
            )
    columns = list(zip(*(cells[:width] for _, cells in body), strict=True))
    line, last = rows[-1]
    for cell, column in zip(last, columns, strict=False):
        if _SUMMARY.fullmatch(cell) and column.count(cell) == 1:
            raise ValueError(f"line {line} is a summary ({cell!r}), not data. Delete it")
    kept = [i for i, column in enumerate(columns) if header[i] or any(column)]
    while len(kept) > 1 and re.fullmatch(r"|Unnamed: 0", header[kept[0]]):
        kept = kept[1:]  # the row names that R and pandas write
    names = [header[i] for i in kept]
    if "" in names:
        at = kept[names.index("")]
        line, cells = next((line, cells) for line, cells in body if cells[at])
        raise ValueError(
            f"column {at + 1} has values but no name in line {rows[start][0]}: "
            f"line {line} holds {cells[at]!r}"
        )
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"more than one column is named {listing(twice)}")
    return [str(name) for name in names], [columns[i] for i in kept]


def _body(records: Records, header: int, width: int, keep_empty: bool, titled: bool) -> Records:
    """Return the records below the header, with the empty ones unless they are spacing."""
    body = [(line, cells) for line, cells in records if line > header]
    while body and not body[-1][1]:
        body.pop()
    # With one column, a blank line is how an empty cell is written.
    spaced = titled or (width > 1 and not all(cells for _, cells in body))
    if spaced and not keep_empty:
        return [(line, cells) for line, cells in body if any(cells)]
    return [(line, c if any(c) else [""] * width) for line, c in body if c or width == 1]


def _header(rows: Records, width: int) -> tuple[int, list[str]]:
    """Return the first row that names the columns, skipping titles and comments."""
    filled = sum(any(i < len(cells) and cells[i] for _, cells in rows[-50:]) for i in range(width))
    for start, (line, cells) in enumerate(rows):
        named = [cell for cell in cells if cell]
        if named and len(named) >= min(2, filled) and all(map(is_number, named)):
            raise ValueError(f"line {line} holds numbers, and no line before it names the columns")
        below = rows[start + 1][1] if start + 1 < len(rows) else []
        if not cells[0] and len(cells) == width > 2 and len(named) == filled - 1 == width - 1:
            return start, cells  # only the row names lack a name
        data_follow = any(is_number(c) or c in _NO_NAMES for c in below) or not any(
            is_number(c) for _, row in rows[-5:] for c in row
        )
        if len(named) >= filled and (data_follow or not cells[0].startswith("#")):
            if any(cells[width:]):
                if data_follow:
                    raise ValueError(
                        f"line {line} has {len(cells)} names, but most lines have {width} cells"
                    )
                continue
            return start, (cells + [""] * width)[:width]
        if data_follow and len(named) >= max(filled / 2, 1):
            # R's write.table leaves the name of the row-name column out.
            return start, ([""] * (len(cells) == width - 1) + cells + [""] * width)[:width]
    raise ValueError("no line names the columns")
