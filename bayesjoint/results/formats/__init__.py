"""Saved results. The formats are described in docs/files.md."""

import json
import os

import numpy as np
import xarray as xr

from bayesjoint.families import Family
from bayesjoint.results.formats import container, v1, v2, v3

#: The newest format, which is the one that is written.
FORMAT = 3


def write(fields: v3.Fields, path: str | os.PathLike[str], rows: bool) -> None:
    """Write a result in the newest format, with or without its `rows`."""
    about, groups = v3.describe(fields, rows)
    tree = xr.DataTree.from_dict(groups)
    text = json.dumps(about, default=lambda number: number.tolist())  # for NumPy's types
    tree.attrs = {"bayesjoint_format": FORMAT, "bayesjoint": text}
    container.write(tree, path)


def read(path: str | os.PathLike[str], family: Family | None) -> v3.Fields:
    """Return the fields of a result, from a file of any format so far."""
    tree, has_checksum = container.read(path)
    name = repr(str(path))
    version = tree.attrs.get("bayesjoint_format")
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{name} is a netCDF file, but not one that bayesjoint saved.")
    if version > FORMAT:
        raise ValueError(
            f"{name} has format {version}, from a newer bayesjoint. This one reads up to {FORMAT}: "
            "upgrade it."
        )
    try:
        # An old file is rewritten in memory, one format at a time, until it is of the newest.
        if version == 1:
            about, groups = v1.migrate(tree)
        elif has_checksum:
            about = json.loads(tree.attrs["bayesjoint"])
            groups = {group: node.to_dataset() for group, node in tree.children.items()}
        else:
            raise KeyError("its checksum is missing")
        if version <= 2:
            about = v2.migrate(about)
        return v3.restore(about, groups, family)
    except (KeyError, IndexError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise ValueError(f"{name} is damaged: {error!r}.") from None
