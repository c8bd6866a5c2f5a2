"""Format 1, read by rewriting it as format 2. What it reads must never change."""

import json

import xarray as xr

from bayesjoint.results.formats.learnt import Json

#: The fields of a model, and of a fit, that format 2 holds unchanged.
_MODEL_FIELDS = ("formulas", "available", "reserved", "family", "nu", "components")
_FIT_FIELDS = ("loglik", "df", "converged", "tau", "tau_precision", "select", "weak_penalty")


def migrate(tree: xr.DataTree) -> tuple[Json, dict[str, xr.Dataset]]:
    """Return the description and groups of format 2, but for the terms, which it did not store."""
    old = json.loads(tree.attrs["bayesjoint"])
    groups = {name: node.to_dataset() for name, node in tree.children.items()}

    model = {name: old["model"][name] for name in _MODEL_FIELDS}
    model |= {"strict": False, "columns": _columns(old["columns"]), "terms": None}
    about = {"kind": old["kind"], "notes": old["notes"], "model": model}
    if old["kind"] == "posterior":
        return about | {"priors": old["priors"], "settings": old["settings"]}, groups

    groups["objective"] = groups["objective"].rename(tilt="linear")
    about |= {name: old[name] for name in _FIT_FIELDS}
    validation = _columns(old["validation"]) if "validation" in old else None
    about["options"] = old["options"] | {"validation": validation}
    return about, groups


def _columns(levels: dict[str, list[str] | None]) -> Json:
    """Describe a table as format 2 does. Format 1 had neither exact labels nor dates."""
    return {"levels": levels, "exact": {}, "times": {}}
