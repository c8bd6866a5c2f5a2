"""A folder of Parquet files as one table, which is read a piece at a time.

It has the rows and columns that ``pandas.read_parquet`` gives, since pyarrow finds and casts the
files for both. As in one file, a named index is a column. So is each key in the names of the
subfolders, such as ``year=2018``, and it is a number if all its values are.
"""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import dataset, fs, parquet

from bayesjoint.data.columns import LARGEST_EXACT
from bayesjoint.data.files import formats
from bayesjoint.data.files.cells import MISSING_TEXT
from bayesjoint.data.levels import NUMBER
from bayesjoint.data.table import Column
from bayesjoint.errors import DataWarning, listing, warn

SUFFIXES = (".parquet", ".parq", ".pq")
#: How a Parquet file starts.
_MAGIC = b"PAR1"
#: How the names of hidden files start, such as _SUCCESS, _temporary and .ipynb_checkpoints.
_HIDDEN = (".", "_")
#: How Hive and Spark write a key that is missing.
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
#: After this many rows, a file's next row group starts another piece.
_PIECE_ROWS = 250_000


class RangeIndex(NamedTuple):
    """A named index that pandas stored as a range, and not as a column."""

    name: str
    values: range


@dataclass(frozen=True)
class Piece:
    """Some consecutive row groups of one file.

    Attributes
    ----------
    rows : range
        Their numbers among all the folder's rows, counted from 1.
    keys : dict
        The value of each column that the files do not hold, as an array of length 1.
    """

    path: str
    row_groups: list[int]
    rows: range
    keys: dict[str, Column]


@dataclass(frozen=True)
class Layout:
    """What all the pieces of a folder share.

    Attributes
    ----------
    schema : pyarrow.Schema
        The type to which each file is cast.
    columns : list of str
        The table's columns, as they are stored.
    range_index : RangeIndex or None
    """

    schema: pyarrow.Schema
    columns: list[str]
    range_index: RangeIndex | None

    def read(self, piece: Piece, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Return a piece's rows, with all the columns or only these."""
        stored_as = {name.strip(): name for name in self.columns}
        wanted = self.columns if columns is None else [stored_as[name] for name in columns]
        in_files = set(self.schema.names) - piece.keys.keys()
        stored = [name for name in wanted if name in in_files]
        frame = self._stored(piece, stored)
        for name in piece.keys.keys() & set(wanted):
            frame[name] = piece.keys[name].repeat(len(frame))
        if self.range_index and self.range_index.name in wanted:
            values = self.range_index.values[piece.rows.start - 1 : piece.rows.stop - 1]
            frame[self.range_index.name] = np.array(values, np.int64)
        return frame[wanted].rename(columns=str.strip)

    def _stored(self, piece: Piece, names: list[str]) -> pd.DataFrame:
        """Read columns from a piece's file, cast to the folder's types."""
        index = pd.RangeIndex(piece.rows.start, piece.rows.stop)
        if not names:
            return pd.DataFrame(index=index)
        try:
            if piece.rows:
                file = dataset.ParquetFileFormat().make_fragment(
                    piece.path, fs.LocalFileSystem(), row_groups=piece.row_groups
                )
                table = file.to_table(self.schema, columns=names)
            else:
                table = self.schema.empty_table().select(names)
            frame = formats.from_arrow(table)
        except (pyarrow.ArrowException, OSError) as error:
            raise ValueError(
                f"Cannot read {listing(names)} from {piece.path!r}: it is damaged, or a column has "
                f"another type than in the folder's first file ({error})."
            ) from None
        # The files' levels may differ, and pandas cannot join ordered factors unless they agree.
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].cat.as_unordered()
        return frame.set_axis(names, axis=1).set_axis(index)


@dataclass(frozen=True)
class Folder:
    """The pieces of a folder that have rows, in order, and their layout."""

    layout: Layout
    pieces: list[Piece]

    @classmethod
    def at(cls, path: str | os.PathLike[str]) -> Self:
        """Find the files, and read their footers."""
        root = Path(path).resolve()
        try:
            files = _files(root)
            keys = _keys([Path(file).relative_to(root).parent.parts for file in files])
            schemas, pieces = _survey(files, keys)
            row_count = sum(len(piece.rows) for piece in pieces)
            return cls(_layout(schemas, list(keys), row_count), pieces)
        except ValueError as error:
            raise ValueError(f"Cannot read {str(path)!r}: {error}.") from None

    def without_rows(self) -> pd.DataFrame:
        """Return the columns with their types."""
        first = self.pieces[0]
        return self.layout.read(Piece(first.path, [], range(1, 1), first.keys))


def is_member(path: Path, root: Path) -> bool:
    """Tell whether a file at this path is, or would be, read as a part of the folder `root`."""
    if root not in path.parents:
        return False
    if any(part.startswith(_HIDDEN) for part in path.relative_to(root).parts):
        return False
    if path.suffix.lower() in SUFFIXES:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def _files(root: Path) -> list[str]:
    """List the Parquet files in pyarrow's order, and warn of the other files that pandas tries."""
    listed = dataset.dataset(root, pyarrow.schema([]), "parquet", ignore_prefixes=list(_HIDDEN))
    members = []
    others = []
    for file in listed.files:
        if is_member(Path(file), root):
            members.append(file)
        else:
            others.append(str(Path(file).relative_to(root)))
    if not members:
        raise ValueError("it is a folder, and holds no .parquet files")
    if others:
        warn(f"Passed over {listing(others)} in the folder, for not being Parquet.", DataWarning)
    return members


def _keys(folders: list[tuple[str, ...]]) -> dict[str, Column]:
    """Return each key's value for every file, given the subfolders that each file is in."""
    texts: dict[str, list[str | None]] = {}
    for place, parts in enumerate(folders):
        for part in parts:
            name, equals, text = map(unquote, part.partition("="))
            if equals:
                column = texts.setdefault(name, [None] * len(folders))
                column[place] = None if text == _NULL_KEY else text
    return {name: _key_values(column) for name, column in texts.items()}


def _key_values(texts: list[str | None]) -> Column:
    """Return numbers if a key has nothing else, and if not a factor with levels as they come."""
    known = [text for text in texts if text is not None]
    filled = [text for text in known if text not in MISSING_TEXT]
    if filled and all(map(NUMBER.fullmatch, filled)):
        numbers = np.array([text if text not in (None, *MISSING_TEXT) else "nan" for text in texts])
        values = numbers.astype(float)
        # Identifiers lose their last digits, and codes such as 1.1 and 1.10 would be merged.
        are_distinct = len(set(filled)) == len(set(map(float, filled)))
        if are_distinct and np.nanmax(np.abs(values)) < LARGEST_EXACT:
            is_whole = all(text.lstrip("+-").isdigit() for text in numbers)
            return values.astype(np.int64) if is_whole else values
    return pd.Categorical(texts, list(dict.fromkeys(known)))


def _survey(files: list[str], keys: dict[str, Column]) -> tuple[list[pyarrow.Schema], list[Piece]]:
    """Read the files' footers, and return the different schemas, in order, and the pieces."""
    schemas: list[pyarrow.Schema] = []
    pieces: list[Piece] = []
    next_row = 1
    for place, file in enumerate(files):
        try:
            with parquet.ParquetFile(file) as opened:
                schema = opened.schema_arrow
                footer = opened.metadata
        except pyarrow.ArrowException as error:
            raise ValueError(f"{file!r} is damaged, or is no Parquet file ({error})") from None
        if schema not in schemas:
            schemas.append(schema)
        # Where a file holds a key's column too, that has the type that was written.
        stored = set(schema.names) & set(schemas[0].names)
        its_keys = {name: keys[name][place : place + 1] for name in keys if name not in stored}
        for row_groups, count in _runs(footer):
            pieces.append(Piece(file, row_groups, range(next_row, next_row + count), its_keys))
            next_row += count
    if not pieces:
        raise ValueError("its files have no rows")
    return schemas, pieces


def _runs(footer: parquet.FileMetaData) -> Iterator[tuple[list[int], int]]:
    """Yield the row groups of each piece of a file, and their number of rows."""
    row_groups: list[int] = []
    count = 0
    for k in range(footer.num_row_groups):
        row_groups.append(k)
        count += footer.row_group(k).num_rows
        if count >= _PIECE_ROWS or (count and k == footer.num_row_groups - 1):
            yield row_groups, count
            row_groups = []
            count = 0


def _layout(schemas: list[pyarrow.Schema], keys: list[str], rows: int) -> Layout:
    """Take the columns from the first file, as pandas does, with any index first."""
    first = schemas[0]
    known = {*first.names, *keys}
    _warn_of_later_columns(schemas, known)
    index_names, range_index = _indexes(first, known, rows)
    names = dict.fromkeys([*index_names, *first.names, *keys])
    columns = [name for name in names if not formats.is_unnamed_index(name)]
    return Layout(_common_schema(schemas), columns, range_index)


def _warn_of_later_columns(schemas: list[pyarrow.Schema], known: set[str]) -> None:
    names = dict.fromkeys(name for schema in schemas for name in schema.names)
    later = [name for name in names if name not in known and not formats.is_unnamed_index(name)]
    if later:
        warn(
            f"Left out the column(s) {listing(later)}, which the folder's first file lacks.",
            DataWarning,
        )


def _indexes(
    schema: pyarrow.Schema, known: set[str], rows: int
) -> tuple[list[str], RangeIndex | None]:
    """Return the names of the index that pandas wrote, and its values if it is a range."""
    names = []
    range_index = None
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, str):  # it is stored as a column
            if index in known:
                names.append(index)
        elif index["name"] and index["name"] not in known:
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == rows:  # otherwise it describes the first file alone
                range_index = RangeIndex(str(index["name"]), values)
                names.append(range_index.name)
    return names, range_index


def _common_schema(schemas: list[pyarrow.Schema]) -> pyarrow.Schema:
    """Return the first file's schema, with types that are wide enough for all the files."""
    first = schemas[0]
    types_by_file = [dict(zip(schema.names, schema.types, strict=True)) for schema in schemas]
    fields = [
        _widest(field, [types[field.name] for types in types_by_file if field.name in types])
        for field in first
    ]

    # pandas's notes restore its own types, such as Int64. They must not make an index.
    unchanged = {old.name for old, new in zip(first, fields, strict=True) if old.type == new.type}
    all_notes = (first.pandas_metadata or {}).get("columns", [])
    notes = [note for note in all_notes if note.get("field_name") in unchanged]
    metadata = {"columns": notes, "index_columns": [], "column_indexes": []}
    return pyarrow.schema(fields, {"pandas": json.dumps(metadata)})


def _widest(field: pyarrow.Field, types: list[pyarrow.DataType]) -> pyarrow.Field:
    """Widen the first file's type, if it is null or whole, to hold the other files' `types`."""
    for other in types:
        is_number = pyarrow.types.is_integer(other) or pyarrow.types.is_floating(other)
        if pyarrow.types.is_null(field.type):
            field = field.with_type(other)
        elif pyarrow.types.is_integer(field.type) and is_number and other != field.type:
            wider = pyarrow.float64() if pyarrow.types.is_floating(other) else pyarrow.int64()
            field = field.with_type(wider)
        elif pyarrow.types.is_dictionary(field.type) and other != field.type:
            values = field.type.value_type
            if pyarrow.types.is_null(values):
                values = getattr(other, "value_type", other)
            field = field.with_type(pyarrow.dictionary(pyarrow.int32(), values))
    return field.with_nullable(True)
