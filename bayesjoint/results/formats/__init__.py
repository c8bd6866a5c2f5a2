"""Saved results. The formats are described in docs/files.md."""

import json
import os

import numpy as np
import xarray as xr

from bayesjoint.families import Family
from bayesjoint.results.formats import container, v1, v2, v3

FORMAT = 3


def write(fields: v3.Fields, path: str | os.PathLike[str], rows: bool) -> None:
    """Write a result in the newest format."""
    about, groups = v3.describe(fields, rows)
    tree = xr.DataTree.from_dict(groups)
    text = json.dumps(about, default=lambda number: number.tolist())
    tree.attrs = {"bayesjoint_format": FORMAT, "bayesjoint": text}
    container.write(tree, path)


def read(path: str | os.PathLike[str], family: Family | None) -> v3.Fields:
    """Return the fields of a result, from a file of any format so far."""
    (tree, sealed), name = container.read(path), repr(str(path))
    version = tree.attrs.get("bayesjoint_format")
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{name} is a netCDF file, but not one that bayesjoint saved.")
    if version > FORMAT:
        raise ValueError(
            f"{name} has format {version}, from a newer bayesjoint. This one reads up to {FORMAT}: "
            "upgrade it."
        )
    try:
        if version == 1:
            about, groups = v1.migrate(tree)
        elif sealed:
            about = json.loads(tree.attrs["bayesjoint"])
            groups = {name: node.to_dataset() for name, node in tree.children.items()}
        else:
            raise KeyError("its checksum is missing")
        if version <= 2:
            about = v2.migrate(about)
        return v3.restore(about, groups, family)
    except (KeyError, IndexError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise ValueError(f"{name} is damaged: {error!r}.") from None
