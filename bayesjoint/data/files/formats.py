"""Tell a file's format by its whole signature, undo compression, and read the typed formats."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import pandas as pd

from bayesjoint.data import limits
from bayesjoint.data.columns import LARGEST_EXACT
from bayesjoint.errors import listing

if TYPE_CHECKING:
    import pyarrow

#: How a zip archive starts, and so an Excel workbook too.
ZIP = b"PK\x03\x04"
#: How a Stata file starts, from release 117 on or before it.
_STATA = rb"<stata_dta><header>|[\x66-\x73][\x01\x02]\x01\x00"
#: The formats that both start and end with a magic word, by that word.
_FRAMED = {b"PAR1": "Parquet", b"ARROW1": "Feather", b"FEA1": "Feather"}
#: This many bytes are unpacked between checks that the content fits in memory.
_CHUNK = 2**24
#: An archive within an archive is unpacked to this depth.
_MOST_LAYERS = 3


class _Stream(Protocol):
    def read(self, size: int, /) -> bytes: ...


def _zstd(file: io.BytesIO) -> _Stream:
    import pyarrow

    return pyarrow.CompressedInputStream(file, "zstd")


def _only_member(file: io.BytesIO) -> _Stream | None:
    """Open the one file of a zip archive, or return None for a workbook."""
    archive = zipfile.ZipFile(file)
    names = archive.namelist()
    if "[Content_Types].xml" in names:
        return None
    if "mimetype" in names:
        raise ValueError("it is an OpenDocument file. Save it as .xlsx or CSV")
    # Folders do not count, and nor does what macOS adds to an archive.
    names = [name for name in names if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
    if len(names) != 1:
        raise ValueError(f"it is an archive of {len(names)} files: {listing(names)}. Unpack it")
    return archive.open(names[0])


#: How to open each kind of compressed file, by the pattern of its first bytes.
_COMPRESSED: dict[bytes, Callable[[io.BytesIO], _Stream | None]] = {
    rb"\x1f\x8b\x08": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": _zstd,
    ZIP: _only_member,
}
#: The formats that are recognised only to be refused by name.
_UNREAD = {
    rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": "an old .xls workbook, or has a password",
    rb"\$FL[23]@\(#\)": "an SPSS file",
    rb"\x00{12}\xc2\xea\x81\x60": "a SAS file",
    rb"(RD[XA][23]\n)?X\n\x00\x00\x00[\x02\x03]": "an R data file",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"\x89HDF\r\n\x1a\n": "an HDF5 or netCDF file",
    rb"%PDF-\d": "a PDF",
    rb"(?s).{257}ustar(\x0000|  \x00)": "a tar archive",
}


def decompress(raw: bytes) -> bytes:
    """Return the content of a gzip, bzip2, xz, zstd or zip file, and any other as it is."""
    for _ in range(_MOST_LAYERS):
        try:
            stream = _open_compressed(raw)
            if stream is None:
                break
            raw = _read_within_memory(stream)
        except ValueError:
            raise
        except Exception as error:  # each library has errors of its own
            raise ValueError(f"it is a damaged archive, or has a password ({error})") from None
    return raw


def _open_compressed(raw: bytes) -> _Stream | None:
    for signature, opener in _COMPRESSED.items():
        if re.match(signature, raw):
            return opener(io.BytesIO(raw))
    return None


def _read_within_memory(stream: _Stream) -> bytes:
    content = bytearray()
    while chunk := stream.read(_CHUNK):
        content += chunk
        limits.check_memory("its content", len(content), subject="unpacked, it")
    return bytes(content)


def _is_framed(raw: bytes, magic: bytes) -> bool:
    """Tell whether a file starts and ends with a magic word, after the length of its footer."""
    footer_length = int.from_bytes(raw[-len(magic) - 4 : -len(magic)], "little")
    return raw.startswith(magic) and raw.endswith(magic) and footer_length < len(raw)


def resemblance(raw: bytes) -> str:
    """Return a hint for a file that could not be read as text."""
    for magic, name in _FRAMED.items():
        if raw.startswith(magic):
            return f" If it is a {name} file, it is damaged or cut short."
    return ""


def read_typed(raw: bytes) -> pd.DataFrame | None:
    """Read a Parquet, Feather or Stata file, or return None for text or a workbook."""
    for signature, what in _UNREAD.items():
        if re.match(signature, raw):
            raise ValueError(f"it is {what}. Save its table as CSV, .xlsx or Parquet")
    name = _typed_format(raw)
    if name is None:
        return None
    readers = {"Parquet": _parquet, "Feather": _feather, "Stata": _stata}
    try:
        frame = readers[name](raw)
    except Exception as error:
        raise ValueError(f"the {name} file is damaged ({error})") from None
    return _index_as_columns(frame).rename(columns=lambda column: str(column).strip())


def _typed_format(raw: bytes) -> str | None:
    for magic, name in _FRAMED.items():
        if _is_framed(raw, magic):
            return name
    return "Stata" if re.match(_STATA, raw) else None


def _index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Make a column of each level of the index that has a name, and number the rows afresh."""
    named = [
        level
        for level in frame.index.names
        if level and level not in frame.columns and not is_unnamed_index(str(level))
    ]
    if named:
        frame = frame.reset_index(named)
    return frame.reset_index(drop=True)


def is_unnamed_index(name: str) -> bool:
    """Tell whether this is how pandas or Dask stores an index that has no name."""
    return bool(re.fullmatch(r"__index_level_\d+__|__null_dask_index__", name))


def _parquet(raw: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    return from_arrow(parquet.read_table(io.BytesIO(raw)))


def _feather(raw: bytes) -> pd.DataFrame:
    from pyarrow import feather

    return from_arrow(feather.read_table(io.BytesIO(raw)))


def from_arrow(table: "pyarrow.Table") -> pd.DataFrame:
    """Convert an Arrow table, keeping large whole numbers exact."""
    import pyarrow

    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        # pandas makes doubles of whole numbers among which some are missing.
        rounded = pyarrow.types.is_integer(column.type) and column.null_count and name in frame
        if rounded and (frame[name].abs() >= LARGEST_EXACT).any():
            frame[name] = pd.array(column.to_pylist())
    return frame


def _stata(raw: bytes) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
        frame = pd.read_stata(io.BytesIO(raw))
    for name in frame.select_dtypes("category"):
        # Numbers of which only some have labels, such as 99 for "refused", are no factor.
        if not all(isinstance(level, str) for level in frame[name].cat.categories):
            frame[name] = frame[name].astype(object)
    return frame
