"""Format 1, read by rewriting it as format 2. What it reads must never change."""

import json
from typing import Any

import xarray as xr


def migrate(tree: xr.DataTree) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Return the description and groups of format 2, but for the terms, which it did not store."""
    old = json.loads(tree.attrs["bayesjoint"])
    groups = {name: node.to_dataset() for name, node in tree.children.items()}

    def columns(levels: dict[str, list[str] | None]) -> dict[str, Any]:
        return {"levels": levels, "exact": {}, "times": {}}

    names = ("formulas", "available", "reserved", "family", "nu", "components")
    model = {name: old["model"][name] for name in names}
    model |= {"strict": False, "columns": columns(old["columns"]), "terms": None}
    about = {"kind": old["kind"], "notes": old["notes"], "model": model}
    if old["kind"] == "posterior":
        return about | {"priors": old["priors"], "settings": old["settings"]}, groups
    groups["objective"] = groups["objective"].rename(tilt="linear")
    validation = columns(old["validation"]) if "validation" in old else None
    scalars = ("loglik", "df", "converged", "tau", "tau_precision", "select", "weak_penalty")
    about |= {name: old[name] for name in scalars}
    return about | {"options": old["options"] | {"validation": validation}}, groups
