"""Save and load results as one netCDF file. The format is described in docs/files.md."""

import dataclasses
import json
import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjoint.bayes.priors import PRIORS, LassoPrior
from bayesjoint.data.table import Table
from bayesjoint.families import FAMILIES, Family, Kernel
from bayesjoint.likelihoods.spec import Spec, restore
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import PENALTIES, Absent, Penalty
from bayesjoint.results.base import Result
from bayesjoint.results.fit import Fit
from bayesjoint.results.posterior import Posterior

FORMAT = 1
_SCALARS = ("loglik", "df", "converged", "tau", "tau_precision", "select", "weak_penalty")
_DATASETS = ("params", "se", "path_params", "initial")
_OWN = ("bayesjoint_data", "bayesjoint_validation")


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """Write beside the target and rename, so that a failure leaves an old file whole."""
    spec, target = result.spec, Path(path)
    if not target.parent.is_dir():
        raise ValueError(f"Cannot save to {str(target)!r}: its folder does not exist.")
    data, columns = _pack(spec.table)
    groups: dict[str, Any] = {_OWN[0]: data.assign(weights=("input_row", spec.weights))}
    about = {"model": _describe_model(spec), "columns": columns, "notes": result.notes}
    if isinstance(result, Fit):
        about |= {"kind": "fit", "options": _describe_options(result.options)}
        about |= {name: getattr(result, name) for name in _SCALARS}
        groups |= {k: getattr(result, k) for k in _DATASETS if getattr(result, k) is not None}
        groups["objective"] = xr.Dataset(
            {k: ("entry", v) for k, v in result.objective_terms.items()}
        )
        if result.path is not None:
            groups["path"] = xr.Dataset(
                {k: ("step", np.array(v.tolist())) for k, v in result.path.items()}
            )
        if result.options.validation is not None:
            groups[_OWN[1]], about["validation"] = _pack(result.options.validation)
    elif isinstance(result, Posterior):
        about |= {"kind": "posterior", "priors": result.priors}
        about["settings"] = result.settings | {"prior": _describe_prior(result.settings["prior"])}
        groups |= {name: node.to_dataset() for name, node in result.idata.children.items()}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"bayesjoint_format": FORMAT, "bayesjoint": json.dumps(about, default=_plain)}
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        # HDF5 can crash the process when a disk fills up, so it writes to memory.
        content = tree.to_netcdf(engine="h5netcdf")
        with scratch.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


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
    model, data = about["model"], groups.pop(_OWN[0])
    table, weights = _unpack(data, about["columns"]), data["weights"].to_numpy()
    spec = restore(model | {"family": _family(model["family"], family)}, table, weights)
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
            options["validation"] = _unpack(groups[_OWN[1]], about["validation"])
        path = groups.get("path")
        result = Fit(
            spec=spec,
            options=Options(**options),
            path=None
            if path is None
            else pd.DataFrame({k: v.values.tolist() for k, v in path.items()}),
            objective_terms={str(k): v.to_numpy() for k, v in groups["objective"].items()},
            notes=about["notes"],
            **{name: about[name] for name in _SCALARS},
            **{name: groups.get(name) for name in _DATASETS},  # type: ignore[arg-type]
        )
    for dim, labels in result.likelihood.coords.items():
        if result.params[dim].values.tolist() != labels:
            raise KeyError(f"the labels of {dim} do not match the formula")
    return result


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else repr(value)


def _pack(table: Table) -> tuple[xr.Dataset, dict[str, list[str] | None]]:
    """Return the columns as one array, with factors as codes, and each column's levels."""
    levels = {
        name: column.categories.tolist() if isinstance(column, pd.Categorical) else None
        for name, column in table.columns.items()
    }
    values = np.array(
        [getattr(column, "codes", column) for column in table.columns.values()], float
    )
    return xr.Dataset({"values": (("column", "input_row"), values)}), levels


def _unpack(data: xr.Dataset, levels: dict[str, list[str] | None]) -> Table:
    values = data["values"].to_numpy()
    columns = {
        name: row
        if names is None
        else pd.Categorical.from_codes(row.astype(int), pd.Index(names, dtype=object))
        for (name, names), row in zip(levels.items(), values, strict=True)
    }
    return Table(columns, pd.RangeIndex(values.shape[1]))


def _describe_model(spec: Spec) -> dict[str, Any]:
    family, name = spec.family, spec.family.name
    described: dict[str, Any] = {"name": name}
    if isinstance(family, Kernel):
        described["kernel"] = family.settings
    elif name not in FAMILIES or FAMILIES[name].logp is not family.logp:
        described["own"] = list(family.parameters)
    settings = {
        key: getattr(spec, key) for key in ("formulas", "available", "reserved", "nu", "components")
    }
    return settings | {"family": described}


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


def _describe(value: Any, known: Iterable[Any]) -> dict[str, Any]:
    """Name an object, with its fields if its class is built in."""
    built_in = type(value) in map(type, known)
    name = value.name if isinstance(value, Penalty) else type(value).__name__.lower()
    return {"name": name, "fields": dataclasses.asdict(value) if built_in else None}


def _describe_options(options: Options) -> dict[str, Any]:
    penalty = options.penalty and _describe(options.penalty, PENALTIES.values())
    return vars(options) | {"penalty": penalty, "validation": None}


def _penalty(described: dict[str, Any] | None) -> Penalty | None:
    if described is None:
        return None
    name, fields = described["name"], described["fields"]
    return Absent(name) if fields is None else type(PENALTIES[name])(**fields)


def _describe_prior(priors: dict[str, Any] | None) -> dict[str, Any] | None:
    if priors is None or isinstance(priors, LassoPrior):
        return None
    described = {part: _describe(prior, PRIORS.values()) for part, prior in priors.items()}
    return None if any(d["fields"] is None for d in described.values()) else described


def _prior(described: dict[str, Any] | None) -> dict[str, Any] | None:
    return described and {k: type(PRIORS[d["name"]])(**d["fields"]) for k, d in described.items()}
