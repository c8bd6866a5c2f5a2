"""Decode a text file, find its delimiter, and split it into records by RFC 4180."""

import codecs
import contextlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from bayesjoint.data.files.cells import MISSING_TEXT, Literal, Records, is_number

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_DELIMITERS = "\t;,|"  # a tie goes to the first
_SAMPLE = 300  # records that tell the delimiter
_PUNCTUATION = "‘’“”„«»–—…\N{NO-BREAK SPACE}°²³µ€£·×"


def decode(raw: bytes, encoding: str | None) -> str:
    """Return the text. Only Unicode and Windows-1252 are detected: any other would be a guess."""
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    try:
        text = raw.decode(name) if (name := encoding or marked) else _detect(raw)
    except (LookupError, UnicodeDecodeError) as error:
        raise ValueError(f"{error}. Give the right one with the option encoding") from None
    return text.lstrip("\ufeff")


def _detect(raw: bytes) -> str:
    if b"\0" in raw[:4096]:
        from charset_normalizer import from_bytes

        if found := from_bytes(raw, cp_isolation=["utf_16_le", "utf_16_be"]).best():
            return raw.decode(found.encoding)
        raise ValueError("it is not a text file")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
    text = raw.decode("cp1252", "replace")
    words = {word for word in re.findall(r"[A-Za-z\x80-\uffff]+", text) if not word.isascii()}
    if re.search(rb"[\xc2\xc3][\x80-\xbf]", raw) or not all(map(_is_western, words)):
        raise ValueError(
            f"it is not UTF-8 (see line {line}) or Windows-1252. Save it as UTF-8, or name the "
            "code page of the computer that wrote it with the option encoding"
        )
    return text


def _is_western(word: str) -> bool:
    """Western words have a few accented letters. Other scripts give runs of them, and symbols."""
    word = word.lstrip("¿¡").rstrip("®©™") if re.search("[A-Za-z]", word) else word
    odd = [c for c in word if not c.isascii() and c not in _PUNCTUATION]
    if re.search("[\ufffd‚ƒˆ˜]|[^\x00-\x7f]{4}", word):
        return False
    return len(odd) < 2 or (len(odd) < len(word) and all(c.isalpha() for c in odd))


def _composed(text: str) -> str:
    """Join letters to their accents, but leave characters such as the ohm sign as they are."""

    def compose(match: re.Match[str]) -> str:
        composed = unicodedata.normalize("NFC", match[0])
        return composed if len(composed) < len(match[0]) else match[0]

    if unicodedata.is_normalized("NFC", text):
        return text
    return re.sub(r"[A-Za-z]?[^\x00-\x7f]+", compose, text)


def read(text: str, delimiter: str | None) -> tuple[Records, str]:
    """Return the records and the delimiter."""
    text = _composed(text).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    first = 1
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's hint
        text, delimiter, first = text[declared.end() :], delimiter or declared[1], 2
    delimiter = delimiter or _find_delimiter(text)
    return list(_records(text, delimiter, first)), delimiter


def _records(text: str, delimiter: str, line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Yield each record's first line and its trimmed cells, of which a blank line has none.

    The `csv` module cannot tell ``"NA"`` from ``NA``, or allow padding round quotes and still
    refuse one that is not closed.
    """
    mark, pad = re.escape(delimiter), " *" if delimiter in "\t " else "[ \t]*"
    after = "" if delimiter == " " else pad
    end = r"(?: *(?:\n|\Z)|( +))" if delimiter == " " else rf"(?:\n|\Z|({mark}))"
    field = re.compile(rf'{pad}+(?:"((?:[^"]++|"")*+)"{after}|(?!")([^\n{mark}]*+)){end}')
    at = 0
    while at < len(text):
        stop = text.find("\n", at) % (len(text) + 1)
        if '"' not in (plain := text[at:stop]):
            cells = plain.split(delimiter) if delimiter != " " else re.split(" +", plain.strip(" "))
            yield line, [cell.strip() for cell in cells] if len(cells) > 1 or plain.strip() else []
            at, line = stop + 1, line + 1
            continue
        start, matches = at, list[re.Match[str]]()
        while not matches or matches[-1][3] is not None:
            if not (match := field.match(text, at)):
                raise ValueError(
                    f"a quote that opens in line {line + text.count('\n', start, at)} is not "
                    'closed at the end of its cell. A quote inside quotes is written ""'
                )
            matches.append(match)
            at = match.end()
        cells = [(m[2] if m[1] is None else m[1].replace('""', '"')).strip() for m in matches]
        # R quotes the text NA and not a missing value. Quotes round every cell say nothing.
        if MISSING_TEXT.intersection(cells) and any(m[2] for m in matches):
            cells = [Literal(c) if m[1] else c for c, m in zip(cells, matches, strict=True)]
        yield line, cells
        line += text.count("\n", start, at)


def _sample(text: str, delimiter: str) -> list[list[str]]:
    """Return the first records that are not blank, as far as their quotes allow."""
    rows = []
    with contextlib.suppress(ValueError):
        for _, cells in islice(_records(text, delimiter), _SAMPLE):
            rows += [cells] * bool(cells)
    return rows


def _fit(rows: list[list[str]]) -> tuple[int, float]:
    """Count the rows with the usual number of cells, above one, and their share of numbers."""
    counts = Counter(len(cells) for cells in rows if len(cells) > 1)
    width, count = counts.most_common(1)[0] if counts else (0, 0)
    cells = [cell for row in rows if len(row) == width for cell in row]
    return count, sum(map(is_number, cells)) / max(len(cells), 1)


def _find_delimiter(text: str) -> str:
    """Choose the mark that splits most records alike, the header among them.

    A mark that stands inside a cell of every row does not split the header, and so loses by one.
    """
    samples = {mark: _sample(text, mark) for mark in _DELIMITERS + " "}
    fits = {mark: _fit(rows) for mark, rows in samples.items()}
    for marks, share in ((_DELIMITERS, 0.35), (" ", 0.6)):
        mark = max(marks, key=fits.__getitem__)
        even = fits[mark][0] > share * len(samples[mark])
        if even and not _is_one_column(samples[mark], mark, text.startswith('"')):
            return mark
    return "\t"


def _is_one_column(rows: list[list[str]], mark: str, quoted: bool) -> bool:
    """Tell whether a mark that does not split the first line stands inside the cells below it."""
    body = [cells for cells in rows[1:] if len(cells) > 1]
    if len(rows[0]) > 1 or not body:
        return False
    if mark == "," and all(is_number(",".join(cells)) for cells in body):
        return True
    below_a_title = not any(map(is_number, body[0])) and any(map(is_number, body[-1]))
    # R's write.table leaves out the header of its row names, which it quotes or numbers.
    row_names = quoted or all(cells[0] == str(i) for i, cells in enumerate(rows[1:], 1))
    return mark in "| " and not below_a_title and not row_names
