"""Saved results. The formats are described in docs/files.md."""

import json
import os

import numpy as np
import xarray as xr

from bayesjoint.families import Family
from bayesjoint.results.formats import container, v1, v2

FORMAT = 2


def write(fields: v2.Fields, path: str | os.PathLike[str], rows: bool) -> None:
    """Write a result in the newest format."""
    about, groups = v2.describe(fields, rows)
    tree = xr.DataTree.from_dict(groups)
    text = json.dumps(about, default=lambda number: number.tolist())
    tree.attrs = {"bayesjoint_format": FORMAT, "bayesjoint": text}
    container.write(tree, path)


def read(path: str | os.PathLike[str], family: Family | None) -> v2.Fields:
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
            return v2.restore(*v1.migrate(tree), family)
        if not sealed:
            raise KeyError("its checksum is missing")
        groups = {name: node.to_dataset() for name, node in tree.children.items()}
        return v2.restore(json.loads(tree.attrs["bayesjoint"]), groups, family)
    except (KeyError, IndexError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise ValueError(f"{name} is damaged: {error!r}.") from None
