"""Decode a text file, find its delimiter, and split it into records by RFC 4180."""

import codecs
import contextlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from bayesjoint.data.files.cells import MISSING_TEXT, Literal, Record, is_number

#: The encoding of each byte-order mark. UTF-32's come first, since one starts as UTF-16's does.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
#: A zero among this many first bytes shows UTF-16, or no text at all.
_FIRST_BYTES = 4096
#: The characters beyond ASCII that are no sign of another script.
_PUNCTUATION = "‘’“”„«»–—…\N{NO-BREAK SPACE}°²³µ€£·×"
#: The delimiters that are tried before a space. A tie goes to the first.
_DELIMITERS = "\t;,|"
#: This many records tell the delimiter.
_SAMPLE = 300
#: A delimiter must split over this share of them into one number of cells.
_LEAST_SHARE = 0.35
#: A space must do so for more, since any text has spaces.
_LEAST_SHARE_FOR_SPACE = 0.6


def decode(raw: bytes, encoding: str | None) -> str:
    """Return the text. Only Unicode and Windows-1252 are detected: any other would be a guess."""
    encoding = encoding or _declared_encoding(raw)
    try:
        text = raw.decode(encoding) if encoding else _decode_undeclared(raw)
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"{error}. Give the right one with the option encoding") from None
    return text.lstrip("\ufeff")


def _declared_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    return None


def _decode_undeclared(raw: bytes) -> str:
    """Try UTF-16, then UTF-8, and then Windows-1252 if that gives Western words."""
    if b"\0" in raw[:_FIRST_BYTES]:
        from charset_normalizer import from_bytes

        best = from_bytes(raw, cp_isolation=["utf_16_le", "utf_16_be"]).best()
        if not best:
            raise ValueError("it is not a text file")
        return raw.decode(best.encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    text = raw.decode("cp1252", "replace")
    words = {word for word in re.findall(r"[A-Za-z\x80-\uffff]+", text) if not word.isascii()}
    is_partly_utf8 = re.search(rb"[\xc2\xc3][\x80-\xbf]", raw)  # as it writes accented letters
    if is_partly_utf8 or not all(map(_is_western, words)):
        raise ValueError(
            f"it is not UTF-8 (see line {line}) or Windows-1252. Save it as UTF-8, or name the "
            "code page of the computer that wrote it with the option encoding"
        )
    return text


def _is_western(word: str) -> bool:
    """Tell whether a word, read as Windows-1252, looks as if that is what it was written in.

    Western words have a few accented letters. Other scripts give runs of them, and symbols.
    """
    if re.search("[A-Za-z]", word):
        word = word.lstrip("¿¡").rstrip("®©™")
    has_rare_sign = re.search("[\ufffd‚ƒˆ˜]", word)
    has_long_run = re.search("[^\x00-\x7f]{4}", word)
    if has_rare_sign or has_long_run:
        return False
    unusual = [c for c in word if not c.isascii() and c not in _PUNCTUATION]
    if len(unusual) < 2:
        return True
    return len(unusual) < len(word) and all(c.isalpha() for c in unusual)


def _composed(text: str) -> str:
    """Join letters to their accents, but leave characters such as the ohm sign as they are."""

    def compose(match: re.Match[str]) -> str:
        composed = unicodedata.normalize("NFC", match[0])
        return composed if len(composed) < len(match[0]) else match[0]

    if unicodedata.is_normalized("NFC", text):
        return text
    return re.sub(r"[A-Za-z]?[^\x00-\x7f]+", compose, text)


def read(text: str, delimiter: str | None) -> tuple[list[Record], str]:
    """Return the records and the delimiter, which is found unless it is given."""
    text = _composed(text).replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a")  # DOS's mark for the end of a file
    first_line = 1
    declared = re.match(r'"?sep=(.)"?\n', text)  # Excel's hint
    if declared:
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
        first_line = 2
    delimiter = delimiter or _find_delimiter(text)
    return list(_records(text, delimiter, first_line)), delimiter


def _records(text: str, delimiter: str, line: int = 1) -> Iterator[Record]:
    """Yield each record's first line and its trimmed cells, of which a blank line has none.

    The `csv` module cannot tell ``"NA"`` from ``NA``, or allow padding round quotes and still
    refuse one that is not closed.
    """
    field = _field_pattern(delimiter)
    start = 0
    while start < len(text):
        end_of_line = text.find("\n", start)
        if end_of_line < 0:
            end_of_line = len(text)
        first_line = text[start:end_of_line]
        if '"' not in first_line:
            yield line, _unquoted_cells(first_line, delimiter)
            line += 1
            start = end_of_line + 1
            continue
        fields = _fields(text, start, field, line)  # inside quotes, they may run over more lines
        yield line, _quoted_cells(fields)
        stop = fields[-1].end()
        line += text.count("\n", start, stop)
        start = stop


def _field_pattern(delimiter: str) -> re.Pattern[str]:
    """Return the pattern of one cell, "quoted" or "bare", and of the "delimiter" or line's end."""
    mark = re.escape(delimiter)
    # The quantifiers *+ and ++ never backtrack, so an unclosed quote takes linear time.
    padding = " *+" if delimiter in "\t " else "[ \t]*+"
    quoted = r'"(?P<quoted>(?:[^"]++|"")*+)"'
    bare = rf'(?!")(?P<bare>[^\n{mark}]*+)'
    if delimiter == " ":  # then a run of spaces is one delimiter
        end = r"(?: *(?:\n|\Z)|(?P<delimiter> +))"
    else:
        quoted += padding
        end = rf"(?:\n|\Z|(?P<delimiter>{mark}))"
    return re.compile(f"{padding}(?:{quoted}|{bare}){end}")


def _unquoted_cells(line: str, delimiter: str) -> list[str]:
    cells = re.split(" +", line.strip(" ")) if delimiter == " " else line.split(delimiter)
    if len(cells) == 1 and not line.strip():
        return []
    return [cell.strip() for cell in cells]


def _fields(text: str, start: int, field: re.Pattern[str], line: int) -> list[re.Match[str]]:
    """Match each cell of the record that begins at `start`, in this `line`."""
    fields = []
    position = start
    while True:
        match = field.match(text, position)
        if not match:
            line += text.count("\n", start, position)
            raise ValueError(
                f"a quote that opens in line {line} is not closed at the end of its cell. A quote "
                'inside quotes is written ""'
            )
        fields.append(match)
        if match["delimiter"] is None:
            return fields
        position = match.end()


def _quoted_cells(fields: list[re.Match[str]]) -> list[str]:
    cells = []
    for field in fields:
        quoted = field["quoted"]
        cell = field["bare"] if quoted is None else quoted.replace('""', '"')
        cells.append(cell.strip())
    # R quotes the text NA and not a missing value. Quotes round every cell say nothing.
    if MISSING_TEXT.isdisjoint(cells) or not any(field["bare"] for field in fields):
        return cells
    return [
        Literal(cell) if field["quoted"] else cell
        for cell, field in zip(cells, fields, strict=True)
    ]


def _sample(text: str, delimiter: str) -> list[list[str]]:
    """Return the first records that are not blank, as far as their quotes allow."""
    rows = []
    with contextlib.suppress(ValueError):
        for _, cells in islice(_records(text, delimiter), _SAMPLE):
            if cells:
                rows.append(cells)
    return rows


class _Score(NamedTuple):
    """How well a delimiter splits a sample. Scores compare by `regular_rows` first.

    Attributes
    ----------
    regular_rows : int
        The rows that have the commonest number of cells, above one.
    share_of_numbers : float
        The share of their cells that are numbers.
    """

    regular_rows: int
    share_of_numbers: float


def _score(rows: list[list[str]]) -> _Score:
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return _Score(0, 0.0)
    ((width, count),) = widths.most_common(1)
    cells = [cell for row in rows if len(row) == width for cell in row]
    return _Score(count, sum(map(is_number, cells)) / len(cells))


def _find_delimiter(text: str) -> str:
    """Choose the mark that splits most records alike, the header among them.

    A mark that stands inside a cell of every row does not split the header, and so loses by one.
    """
    samples = {mark: _sample(text, mark) for mark in _DELIMITERS + " "}
    scores = {mark: _score(rows) for mark, rows in samples.items()}
    best = max(_DELIMITERS, key=lambda mark: scores[mark])
    for mark, least_share in ((best, _LEAST_SHARE), (" ", _LEAST_SHARE_FOR_SPACE)):
        is_regular = scores[mark].regular_rows > least_share * len(samples[mark])
        if is_regular and not _is_one_column(samples[mark], mark, text.startswith('"')):
            return mark
    return "\t"  # there is one column, and a tab is the least likely mark inside its cells


def _is_one_column(rows: list[list[str]], mark: str, quoted: bool) -> bool:
    """Tell whether a mark that does not split the first line stands inside the cells below it.

    `quoted` tells whether the file starts with a quote.
    """
    body = [cells for cells in rows[1:] if len(cells) > 1]
    if len(rows[0]) > 1 or not body:
        return False
    if mark == "," and all(is_number(",".join(cells)) for cells in body):  # decimal commas
        return True
    below_a_title = not any(map(is_number, body[0])) and any(map(is_number, body[-1]))
    # R's write.table leaves out the header of its row names, which it quotes or numbers.
    row_names = quoted or all(cells[0] == str(i) for i, cells in enumerate(rows[1:], 1))
    return mark in "| " and not below_a_title and not row_names
