"""Read tables as people save them."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from bayesjoint.data.cells import convert, is_number
from bayesjoint.errors import check_choice, listing

type Rows = list[tuple[int, list[str]]]  # line numbers and cells

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average)\W*", re.IGNORECASE)


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel (.xlsx) or Parquet file.

    The encoding, delimiter, decimal mark and header row are detected. Titles, empty rows and
    columns, padding and R's row names are removed. What is ambiguous raises a `ValueError` that
    names the argument which settles it.

    Parameters
    ----------
    path : str or path
        A local file. Its kind is told from its content.
    delimiter, decimal, encoding : str, optional
        Override what is detected.
    sheet : str, optional
        The sheet of a workbook that has several.

    Returns
    -------
    pandas.DataFrame
        Columns of numbers or of text.
    """
    if decimal is not None:
        check_choice("decimal", decimal, ".,")
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    raw = Path(path).read_bytes()
    try:
        if raw.startswith(b"PAR1"):
            return _parquet(raw)
        if raw.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise ValueError("it is an old .xls workbook or is compressed. Save it as .xlsx or CSV")
        if raw.startswith(b"PK\x03\x04"):
            rows = _workbook(raw, sheet)
        else:
            text = unicodedata.normalize("NFC", _decode(raw, encoding))
            rows, delimiter = _split(text, delimiter)
        names, body = _table(rows)
        return convert(names, body, decimal, semicolons=delimiter == ";")
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {str(path)!r}: {error}.") from None


def _parquet(raw: bytes) -> pd.DataFrame:
    try:
        frame = pd.read_parquet(io.BytesIO(raw))
    except Exception as error:
        raise ValueError(f"the Parquet file is damaged ({error})") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    return frame.rename(columns=lambda name: str(name).strip())


def _workbook(raw: bytes, sheet: str | None) -> Rows:
    try:
        sheets = pd.read_excel(
            io.BytesIO(raw), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    except Exception as error:
        raise ValueError(
            f"it is a damaged workbook, or another kind of archive ({error})"
        ) from None
    filled = [name for name, cells in sheets.items() if cells.size]
    if sheet is not None:
        check_choice("sheet", sheet, sheets)
    elif len(filled) > 1:
        raise ValueError(f"it has the sheets {listing(filled)}. Name one with the option sheet")
    cells = sheets[sheet or next(iter(filled or sheets))].to_numpy().tolist()
    return _tidy((line, [_cell(value) for value in row]) for line, row in enumerate(cells, 1))


def _cell(value: Any) -> str:
    """Write a workbook's number so that no decimal mark can be in doubt."""
    return f"{value:.17e}" if isinstance(value, float) else str(value)


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and b"\0" not in raw[:4096]:
        try:
            return raw.decode("utf-8")
        except UnicodeDecodeError:
            pass
    try:
        text = raw.decode(encoding or _detect(raw))
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"{error}. Give the right one with the option encoding") from None
    return text.lstrip("\ufeff")


def _detect(raw: bytes) -> str:
    """Accept UTF-16 or Windows-1252 if the text reads well in it; never guess another."""
    from charset_normalizer import from_bytes

    if b"\0" in raw[:4096]:
        if found := from_bytes(raw, cp_isolation=["utf_16_le", "utf_16_be"]).best():
            return found.encoding
        raise ValueError("it is not a text file")
    # Western text has lone accented letters; other alphabets give whole words of them.
    if re.search(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]", raw):
        guess = from_bytes(raw).best()
        raise ValueError(
            f"it is not UTF-8 or Windows-1252{f' (perhaps {guess.encoding})' if guess else ''}. "
            "Save it as UTF-8, or use the option encoding"
        )
    return "cp1252"


def _tidy(rows: Any) -> Rows:
    trimmed = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
    return [(line, cells) for line, cells in trimmed if any(cells)]


def _parse(text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    return _tidy((reader.line_num, cells) for cells in reader)


def _split(text: str, delimiter: str | None) -> tuple[Rows, str]:
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    if delimiter is None:
        sample = "\n".join(text.split("\n", 300)[:300])
        # Decimal commas split lines evenly too, so the comma must do clearly better to win.
        shares = {mark: _evenness(_parse(sample, mark)) - 0.1 * (mark == ",") for mark in "\t;|,"}
        delimiter = max(shares, key=shares.__getitem__)
        commas_are_decimal = all(len(cells) == 1 for _, cells in _parse(sample, ",")[:1]) and all(
            is_number(line.strip()) for line in sample.split("\n")[1:] if "," in line
        )
        if shares[delimiter] <= 0.3 or (delimiter == "," and commas_are_decimal):
            delimiter = " " if _evenness(_parse(sample, " ")) > 0.6 else "\t"
    if delimiter == " ":
        text = re.sub(r" +$", "", text, flags=re.MULTILINE)
    rows = _parse(text, delimiter)
    for line, cells in rows if '"' in text else ():
        if any(
            "\n" in cell and delimiter in cell and cell.count(delimiter) >= len(rows[0][1])
            for cell in cells
        ):
            raise ValueError(f"a quote before line {line} is not closed, and swallows other rows")
    return rows, delimiter


def _evenness(rows: Rows) -> float:
    """Return the share of rows that have the usual number of cells, if that is more than one."""
    counts = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    return max(counts.values(), default=0) / max(len(rows), 1)


def _table(rows: Rows) -> tuple[list[str], list[tuple[str, ...]]]:
    """Find the header, and return the names and cells of each column."""
    if not rows:
        raise ValueError("it is empty")
    width = Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0]
    start, header = _header(rows, width)
    body = rows[start + 1 :]
    if not body:
        raise ValueError("it has a header but no rows")
    for line, cells in body:
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"line {line} has {len(cells)} cell(s), but most have {width}: {listing(cells, 3)}"
            )
    columns = list(zip(*(cells[:width] for _, cells in body), strict=True))
    for column in columns:
        if _SUMMARY.fullmatch(column[-1]) and column.count(column[-1]) == 1:
            raise ValueError(
                f"line {body[-1][0]} is a summary ({column[-1]!r}), not data. Delete it"
            )
    kept = [i for i, column in enumerate(columns) if header[i] or any(column)]
    first = columns[kept[0]]
    if header[kept[0]] in ("", "Unnamed: 0") and len(set(first)) == len(first):
        kept = kept[1:]  # the row names that R and pandas write
    names = [header[i] for i in kept]
    if "" in names:
        raise ValueError(
            f"column {kept[names.index('')] + 1} has values but no name in line {rows[start][0]}"
        )
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"more than one column is named {listing(twice)}")
    return names, [columns[i] for i in kept]


def _header(rows: Rows, width: int) -> tuple[int, list[str]]:
    """Return the first row that names the columns, skipping titles and comments."""
    filled = sum(any(i < len(cells) and cells[i] for _, cells in rows[-50:]) for i in range(width))
    for start, (line, cells) in enumerate(rows):
        named = [cell for cell in cells if cell]
        if named and len(named) >= min(2, filled) and all(map(is_number, named)):
            raise ValueError(f"line {line} holds numbers, and no line before it names the columns")
        below = rows[start + 1][1] if start + 1 < len(rows) else []
        data_follow = any(map(is_number, below)) or not any(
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
