"""Read a saved result, running nothing that is in the file."""

import json
import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjoint.bayes.priors import PRIORS
from bayesjoint.data.table import Table
from bayesjoint.families import FAMILIES, Family, Kernel
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import PENALTIES, Absent, Penalty
from bayesjoint.results.fit import Fit
from bayesjoint.results.formats.saving import DATA, DATASETS, FORMAT, SCALARS, VALIDATION
from bayesjoint.results.posterior import Posterior
from bayesjoint.specify import restore


def load(path: str | os.PathLike[str], family: Family | None = None) -> Fit | Posterior:
    """Read a file written by ``save``. Nothing in it is run as code.

    Parameters
    ----------
    path : str or path
    family : Family, optional
        The family, if the model used one of your own.

    Returns
    -------
    Fit or Posterior
    """
    name = repr(str(path))
    with open(path, "rb") as file:  # never a URL, which xarray would fetch
        try:
            with xr.open_datatree(file, engine="h5netcdf") as opened:
                tree = opened.load()
        except Exception as error:
            raise ValueError(
                f"{name} is damaged, cut short, or not a netCDF file: {error}"
            ) from None
    version = tree.attrs.get("bayesjoint_format")
    if not isinstance(version, int | np.integer):
        raise ValueError(f"{name} is a netCDF file, but not one that bayesjoint saved.")
    if version > FORMAT:
        raise ValueError(
            f"{name} has format {version}, from a newer bayesjoint. This one reads up to {FORMAT}: "
            "upgrade it."
        )
    try:
        return _rebuild(tree, json.loads(tree.attrs["bayesjoint"]), family)
    except (KeyError, IndexError, TypeError, AttributeError, json.JSONDecodeError) as error:
        raise ValueError(f"{name} is damaged: {error!r}.") from None


def _rebuild(tree: xr.DataTree, about: dict[str, Any], family: Family | None) -> Fit | Posterior:
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    model, data = about["model"], groups.pop(DATA)
    table, weights = _unpack(data, about["columns"]), data["weights"].to_numpy()
    model |= {
        "family": _family(model["family"], family),
        "strict": about.get("strict_formulas", False),
    }
    spec = restore(model, table, weights)
    result: Fit | Posterior
    if about["kind"] == "posterior":
        settings = about["settings"] | {"prior": _prior(about["settings"]["prior"])}
        result = Posterior(
            spec, xr.DataTree.from_dict(groups), about["priors"], settings, about["notes"]
        )
    else:
        options = about["options"] | {"keep": tuple(about["options"]["keep"])}
        options["penalty"] = _penalty(options["penalty"])
        if "validation" in about:
            options["validation"] = _unpack(groups[VALIDATION], about["validation"])
        path = groups.get("path")
        result = Fit(
            spec=spec,
            options=Options(**options),
            path=None
            if path is None
            else pd.DataFrame({k: v.values.tolist() for k, v in path.items()}),
            objective_terms={str(k): v.to_numpy() for k, v in groups["objective"].items()},
            notes=about["notes"],
            **{name: about[name] for name in SCALARS},
            **{name: groups.get(name) for name in DATASETS},  # type: ignore[arg-type]
        )
    for dim, labels in result.likelihood.coords.items():
        if result.params[dim].values.tolist() != labels:
            raise KeyError(f"the labels of {dim} do not match the formula")
    return result


def _unpack(data: xr.Dataset, levels: dict[str, list[str] | None]) -> Table:
    def columns(rows: Any, levels: dict[str, list[str] | None]) -> dict[str, Any]:
        return {
            name: row
            if names is None
            else pd.Categorical.from_codes(row.astype(int), pd.Index(names, dtype=object))
            for (name, names), row in zip(levels.items(), np.asarray(rows), strict=True)
        }

    exact, times = (json.loads(data.attrs.get(name, "{}")) for name in ("exact", "times"))
    index = pd.RangeIndex(data.sizes["input_row"])
    return Table(
        columns(data["values"], levels), index, columns(data.get("exact", []), exact), times
    )


def _family(described: dict[str, Any], given: Family | None) -> Family:
    name = described["name"]
    if "own" not in described:
        if given is not None and getattr(given, "name", given) != name:
            raise ValueError(
                f"The file's model has the built-in family {name!r}. Leave family out."
            )
        return Kernel(**described["kernel"]) if "kernel" in described else FAMILIES[name]
    if not isinstance(given, Family) or [given.name, *given.parameters] != [
        name,
        *described["own"],
    ]:
        raise ValueError(
            f"The file's model uses the family {name!r}({', '.join(described['own'])}), which is "
            "not built in. Pass it again: bj.load(path, family=...)."
        )
    return given


def _penalty(described: dict[str, Any] | None) -> Penalty | None:
    if described is None:
        return None
    name, fields = described["name"], described["fields"]
    return Absent(name) if fields is None else type(PENALTIES[name])(**fields)


def _prior(described: dict[str, Any] | None) -> dict[str, Any] | None:
    return described and {k: type(PRIORS[d["name"]])(**d["fields"]) for k, d in described.items()}
