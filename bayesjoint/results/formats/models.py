"""A model in format 3: its statement, what its terms learnt, and any rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjoint import specify
from bayesjoint.data.table import Table
from bayesjoint.design.design import Design
from bayesjoint.design.factors import CODINGS
from bayesjoint.families import FAMILIES, Family, Kernel
from bayesjoint.results.formats.learnt import Json, decode, encode
from bayesjoint.spec import Spec, Statement

_STATEMENT = ("formulas", "available", "reserved", "nu", "components", "strict")


def describe(spec: Spec, rows: bool) -> tuple[Json, xr.Dataset]:
    """Return a model's description and its columns, which are empty without `rows`."""
    designs = spec.all_designs
    spec = spec if rows else spec.without_rows()
    (columns, data), names = pack(spec.table), {coding: name for name, coding in CODINGS.items()}
    terms = {
        part: {
            factor: {"coding": names[type(c)], "keys": c.keys, "memory": encode(c.memory)}
            for factor, c in design.codings.items()
        }
        for part, design in designs.items()
    }
    about = {name: getattr(spec, name) for name in _STATEMENT} | {
        "family": _describe_family(spec.family),
        "size": [spec.fitted_rows, spec.total_weight],
        "columns": columns,
        "terms": terms,
        "random_terms": {part: encode(design.memory) for part, design in designs.items()},
        "summaries": {} if rows else spec.summaries,
    }
    return about, data.assign(weights=("input_row", spec.weights))


def restore(about: Json, data: xr.Dataset, family: Family | None) -> Spec:
    """Undo `describe`. Only a file without terms has them learnt again."""
    family = _restore_family(about["family"], family)
    statement = Statement(family=family, **{name: about[name] for name in _STATEMENT})
    parsed, table = specify.parse(statement), unpack(about["columns"], data)
    if about["terms"] is None:
        return specify.learn(statement, parsed, table, data["weights"].to_numpy())
    designs = {}
    for part, formula in parsed.formulas.items():
        learnt = [(factor, about["terms"][part][factor]) for factor in formula.factors]
        codings = {f: CODINGS[c["coding"]](f, c["keys"], decode(c["memory"])) for f, c in learnt}
        memory = decode(about.get("random_terms", {}).get(part))
        designs[part] = Design(formula, codings).with_random_terms(memory)
    weights, size = data["weights"].to_numpy(), tuple(about["size"])
    spec = specify.assemble(statement, parsed, designs, table, weights, size)
    return replace(spec, summaries=about.get("summaries", {}))


def pack(table: Table) -> tuple[Json, xr.Dataset]:
    """Return each column's levels, and the columns as arrays in which factors are codes."""
    about, data = {"times": table.times}, xr.Dataset()
    for name, variable, columns in (
        ("levels", "values", table.columns),
        ("exact", "exact", table.exact),
    ):
        about[name] = {
            key: column.categories.tolist() if isinstance(column, pd.Categorical) else None  # type: ignore[misc]
            for key, column in columns.items()
        }
        values = np.array([getattr(column, "codes", column) for column in columns.values()], float)
        data[variable] = (
            (f"{variable}_column", "input_row"),
            values.reshape(len(columns), len(table)),
        )
    return about, data


def unpack(about: Json, data: xr.Dataset) -> Table:
    """Undo `pack`."""

    def columns(variable: str, levels: Json) -> dict[str, Any]:
        rows: Any = data[variable].to_numpy() if levels else []
        return {
            name: row
            if names is None
            else pd.Categorical.from_codes(row.astype(int), pd.Index(names, dtype=object))
            for (name, names), row in zip(levels.items(), rows, strict=True)
        }

    index, exact = pd.RangeIndex(data.sizes["input_row"]), columns("exact", about["exact"])
    return Table(columns("values", about["levels"]), index, exact, about["times"])


def _describe_family(family: Family) -> Json:
    if isinstance(family, Kernel):
        return {"name": family.name, "kernel": family.settings}
    built_in = family.name in FAMILIES and family.has_density_of(FAMILIES[family.name])
    return {"name": family.name} | ({} if built_in else {"own": list(family.parameters)})


def _restore_family(described: Json, given: Family | None) -> Family:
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
