"""Save a result as one netCDF file. The format is described in docs/files.md."""

import contextlib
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
from bayesjoint.families import FAMILIES, Kernel
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import PENALTIES, Penalty
from bayesjoint.spec import Spec

FORMAT = 1
SCALARS = ("loglik", "df", "converged", "tau", "tau_precision", "select", "weak_penalty")
DATASETS = ("params", "se", "path_params", "initial")
DATA, VALIDATION = "bayesjoint_data", "bayesjoint_validation"


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result. A link is followed, and a file that is replaced keeps its permissions."""
    spec, target = result.spec, Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise ValueError(f"Cannot save to {str(path)!r}: its folder does not exist.")
    data, columns = _pack(spec.table)
    groups: dict[str, Any] = {DATA: data.assign(weights=("input_row", spec.weights))}
    about = {"model": _describe_model(spec), "columns": columns, "notes": result.notes}
    about |= {"kind": result.kind, "strict_formulas": spec.strict}
    if result.kind == "fit":
        about["options"] = _describe_options(result.options)
        about |= {name: getattr(result, name) for name in SCALARS}
        groups |= {k: getattr(result, k) for k in DATASETS if getattr(result, k) is not None}
        groups["objective"] = xr.Dataset(
            {k: ("entry", v) for k, v in result.objective_terms.items()}
        )
        if result.path is not None:
            groups["path"] = xr.Dataset(
                {k: ("step", np.array(v.tolist())) for k, v in result.path.items()}
            )
        if result.options.validation is not None:
            groups[VALIDATION], about["validation"] = _pack(result.options.validation)
    else:
        about["priors"] = result.priors
        about["settings"] = result.settings | {"prior": _describe_prior(result.settings["prior"])}
        groups |= {name: node.to_dataset() for name, node in result.idata.children.items()}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"bayesjoint_format": FORMAT, "bayesjoint": json.dumps(about, default=_plain)}
    # HDF5 can crash the process when a disk fills up, so it writes to memory.
    _replace(target, tree.to_netcdf(engine="h5netcdf"))


def _replace(target: Path, content: memoryview) -> None:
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
            with contextlib.suppress(AttributeError, PermissionError):  # Windows has no chown
                os.chown(scratch, -1, old.st_gid)
                os.chown(scratch, old.st_uid, -1)
            same_group = scratch.stat().st_gid == old.st_gid
            scratch.chmod(old.st_mode & (0o777 if same_group else 0o707))
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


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
    data = xr.Dataset({"values": (("column", "input_row"), values)})
    if table.exact:
        data["exact"] = ("exact_column", "input_row"), [f.codes for f in table.exact.values()]
        data.attrs["exact"] = json.dumps({k: f.categories.tolist() for k, f in table.exact.items()})
    if table.times:
        data.attrs["times"] = json.dumps(table.times)
    return data, levels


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


def _describe(value: Any, known: Iterable[Any]) -> dict[str, Any]:
    """Name an object, with its fields if its class is built in."""
    built_in = type(value) in map(type, known)
    name = value.name if isinstance(value, Penalty) else type(value).__name__.lower()
    return {"name": name, "fields": dataclasses.asdict(value) if built_in else None}


def _describe_options(options: Options) -> dict[str, Any]:
    penalty = options.penalty and _describe(options.penalty, PENALTIES.values())
    return vars(options) | {"penalty": penalty, "validation": None}


def _describe_prior(priors: dict[str, Any] | None) -> dict[str, Any] | None:
    if priors is None or isinstance(priors, LassoPrior):
        return None
    described = {part: _describe(prior, PRIORS.values()) for part, prior in priors.items()}
    return None if any(d["fields"] is None for d in described.values()) else described
