"""One netCDF file, followed by a checksum that is verified before anything is parsed."""

import contextlib
import io
import os
import uuid
from hashlib import sha256
from pathlib import Path

import xarray as xr

#: HDF5 ignores what follows its data, so the file ends with this and its SHA-256.
_TRAILER = b"\nbayesjoint sha256\n"
#: The length of a SHA-256 digest.
_DIGEST_BYTES = 32
#: An attribute's name, by which a file that has lost its end is still known to have had one.
_CHECKSUM_ATTRIBUTE = "bayesjoint_checksum"


def write(tree: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write a tree and its checksum, by `replace_file`."""
    if not Path(os.path.realpath(path)).parent.is_dir():
        raise ValueError(f"Cannot save to {str(path)!r}: its folder does not exist.")
    tree.attrs[_CHECKSUM_ATTRIBUTE] = "SHA-256, in the last 32 bytes"
    # HDF5 can crash the process when a disk fills up, so it writes to memory.
    content = bytes(tree.to_netcdf(engine="h5netcdf")) + _TRAILER
    replace_file(path, content + sha256(content).digest())


def replace_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a file whole or not at all. A link is followed, and permissions are kept."""
    try:
        _replace(Path(os.path.realpath(path)), content)
    except OSError as error:  # which would name the scratch file, or none
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None


def read(path: str | os.PathLike[str]) -> tuple[xr.DataTree, bool]:
    """Return a file's content, and whether it had a checksum."""
    # The bytes are read here, since xarray would take a URL for something to fetch.
    raw = Path(path).read_bytes()
    name = repr(str(path))
    content = raw[:-_DIGEST_BYTES]
    digest = raw[-_DIGEST_BYTES:]
    has_checksum = content.endswith(_TRAILER) or _CHECKSUM_ATTRIBUTE.encode() in raw
    if has_checksum and sha256(content).digest() != digest:
        raise ValueError(
            f"{name} is damaged or cut short: its checksum does not match. Another program may "
            "have changed it, or a newer bayesjoint."
        )
    try:
        with xr.open_datatree(io.BytesIO(raw), engine="h5netcdf") as opened:
            return opened.load(), has_checksum
    except Exception as error:
        raise ValueError(f"{name} is damaged, cut short, or not a netCDF file: {error}") from None


def _replace(target: Path, content: bytes) -> None:
    """Write beside the target and rename, so that a failure leaves an old file whole."""
    old = target.stat() if target.exists() else None
    if old and not (target.is_file() and os.access(target, os.W_OK)):
        raise ValueError(f"Cannot save over {str(target)!r}: it is read-only, or not a plain file.")
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        # The file holds the data, so nobody may read it who could not read the old one.
        scratch.touch(0o600 if old else 0o666, exist_ok=False)
        with scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old:
            _copy_ownership(old, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_ownership(old: os.stat_result, path: Path) -> None:
    """Give a file the old one's group, owner and permissions, as far as that is allowed."""
    with contextlib.suppress(AttributeError, PermissionError):  # Windows has no chown
        # The group comes first, since a user may change that and yet not the owner.
        os.chown(path, -1, old.st_gid)
        os.chown(path, old.st_uid, -1)
    # The old group's permissions must not pass to another group.
    same_group = path.stat().st_gid == old.st_gid
    path.chmod(old.st_mode & (0o777 if same_group else 0o707))
