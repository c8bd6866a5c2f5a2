"""A model in format 3: its statement, what its terms learnt, and any rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjoint import specify
from bayesjoint.arrays import Array
from bayesjoint.data.formula import Formula
from bayesjoint.data.table import Table
from bayesjoint.design.design import Design
from bayesjoint.design.factors import CODINGS
from bayesjoint.families import FAMILIES, Family, Kernel
from bayesjoint.results.formats.learnt import Json, decode, encode
from bayesjoint.spec import Spec, Statement

#: The fields of a `Statement` that JSON holds as they are.
_STATEMENT = ("formulas", "available", "reserved", "nu", "components", "strict")

type _Column = Array | pd.Categorical


def describe(spec: Spec, rows: bool) -> tuple[Json, xr.Dataset]:
    """Return a model's description and its columns, which are empty without `rows`."""
    designs = spec.all_designs
    if not rows:
        spec = spec.without_rows()
    columns, data = pack(spec.table)
    about = {name: getattr(spec, name) for name in _STATEMENT}
    about |= {
        "family": _describe_family(spec.family),
        "size": [spec.fitted_rows, spec.total_weight],
        "columns": columns,
        "terms": {part: _describe_codings(design) for part, design in designs.items()},
        "random_terms": {part: encode(design.memory) for part, design in designs.items()},
        "summaries": {} if rows else spec.summaries,
    }
    return about, data.assign(weights=("input_row", spec.weights))


def restore(about: Json, data: xr.Dataset, family: Family | None) -> Spec:
    """Undo `describe`. Only a file without terms, which is of format 1, has them learnt again."""
    family = _restore_family(about["family"], family)
    statement = Statement(family=family, **{name: about[name] for name in _STATEMENT})
    parsed = specify.parse(statement)
    table = unpack(about["columns"], data)
    weights = data["weights"].to_numpy()
    if about["terms"] is None:
        return specify.learn(statement, parsed, table, weights)

    designs = {
        part: _restore_design(about, part, formula) for part, formula in parsed.formulas.items()
    }
    spec = specify.assemble(statement, parsed, designs, table, weights, tuple(about["size"]))
    return replace(spec, summaries=about.get("summaries", {}))


def _describe_codings(design: Design) -> Json:
    """Return each factor's kind of coding, the keys of its columns, and what it learnt."""
    name_of = {coding_class: name for name, coding_class in CODINGS.items()}
    return {
        factor: {
            "coding": name_of[type(coding)],
            "keys": coding.keys,
            "memory": encode(coding.memory),
        }
        for factor, coding in design.codings.items()
    }


def _restore_design(about: Json, part: str, formula: Formula) -> Design:
    """Rebuild a part's design from what its fixed and random terms learnt."""
    codings = {}
    for factor in formula.factors:
        saved = about["terms"][part][factor]
        coding_class = CODINGS[saved["coding"]]
        codings[factor] = coding_class(factor, saved["keys"], decode(saved["memory"]))
    memory = decode(about.get("random_terms", {}).get(part))
    return Design(formula, codings).with_random_terms(memory)


def pack(table: Table) -> tuple[Json, xr.Dataset]:
    """Return each column's levels, and the columns as arrays in which factors are codes."""
    about = {
        "times": table.times,
        "levels": _levels(table.columns),
        "exact": _levels(table.exact),
    }
    data = xr.Dataset(
        {
            "values": (("values_column", "input_row"), _as_matrix(table.columns, len(table))),
            "exact": (("exact_column", "input_row"), _as_matrix(table.exact, len(table))),
        }
    )
    return about, data


def _levels(columns: Mapping[str, _Column]) -> Json:
    """Return the levels of each factor, and None for each column of numbers."""
    return {
        name: column.categories.tolist() if isinstance(column, pd.Categorical) else None
        for name, column in columns.items()
    }


def _as_matrix(columns: Mapping[str, _Column], rows: int) -> Array:
    """Return (columns, rows) numbers, with each factor as its codes."""
    numbers = [
        column.codes if isinstance(column, pd.Categorical) else column
        for column in columns.values()
    ]
    return np.array(numbers, float).reshape(len(columns), rows)


def unpack(about: Json, data: xr.Dataset) -> Table:
    """Undo `pack`."""
    index = pd.RangeIndex(data.sizes["input_row"])
    columns = _read_columns(data, "values", about["levels"])
    exact = _read_columns(data, "exact", about["exact"])
    return Table(columns, index, exact, about["times"])


def _read_columns(data: xr.Dataset, variable: str, levels: Json) -> dict[str, Any]:
    """Undo `_as_matrix`, given the columns' `_levels`."""
    if not levels:  # format 1 then lacks the variable
        return {}
    columns = {}
    for name, numbers in zip(levels, data[variable].to_numpy(), strict=True):
        if levels[name] is None:
            columns[name] = numbers
        else:
            categories = pd.Index(levels[name], dtype=object)
            columns[name] = pd.Categorical.from_codes(numbers.astype(int), categories)
    return columns


def _describe_family(family: Family) -> Json:
    """Name a family. A file holds no code, so of a user's own it has only the parameters' names."""
    if isinstance(family, Kernel):
        return {"name": family.name, "kernel": family.settings}
    if family.name in FAMILIES and family.has_density_of(FAMILIES[family.name]):
        return {"name": family.name}
    return {"name": family.name, "own": list(family.parameters)}


def _restore_family(described: Json, given: Family | None) -> Family:
    """Return the built-in family that a file names, or check that the `given` one is its own."""
    name = described["name"]
    if "own" not in described:
        if given is not None and getattr(given, "name", given) != name:
            raise ValueError(
                f"The file's model has the built-in family {name!r}. Leave family out."
            )
        return Kernel(**described["kernel"]) if "kernel" in described else FAMILIES[name]

    parameters = described["own"]
    if isinstance(given, Family) and given.name == name and list(given.parameters) == parameters:
        return given
    raise ValueError(
        f"The file's model uses the family {name!r}({', '.join(parameters)}), which is "
        "not built in. Pass it again: bj.load(path, family=...)."
    )
