"""Check the arguments of a model against each other and against the data."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data import formula, limits
from bayesjoint.data.columns import read_columns
from bayesjoint.data.formula import CONSTANT, Formula, columns_of, uses_of
from bayesjoint.data.frames import ROW_NAMES, as_frame, has_index
from bayesjoint.data.table import Table
from bayesjoint.data.weights import read_weights
from bayesjoint.errors import DataWarning, check_choice, check_count, listing, warn
from bayesjoint.families import FAMILIES, Family, Kernel
from bayesjoint.families.elliptical import Elliptical
from bayesjoint.spec import Spec
from bayesjoint.terms.design import Design

_LEAST_COUNTED = 20  # in fewer rows, 1 to n may well be doses or ranks
_IDENTIFIER = re.compile(r"(?i:(.*[_. ])?(id|index|idx|rows?|obs|case)|level_0)|X|.*[a-z]I[dD]")


def specify(
    formulas: dict[str, str],
    data: Any,
    family: str | Family,
    nu: float | None,
    components: int,
    weights: Any,
    missing: str,
) -> Spec:
    """Return the model that the arguments of `Model` describe."""
    check_choice("missing", missing, ("drop", "raise"))
    check_count("components", components)
    limits.check("components", components, limits.COMPONENTS)
    if not isinstance(family, Family):
        check_choice("family", family, [*FAMILIES, "kernel"])
        family = Kernel() if family == "kernel" else FAMILIES[family]
    frame = as_frame(data)
    available, reserved = frame.columns.tolist(), [weights] if isinstance(weights, str) else []
    reserved += [name for name in ROW_NAMES if name in frame.columns]
    response, parts, skewed = _parse(formulas, available, reserved, family, nu, components)
    everything = [response, *parts.values()]
    table = read_columns(frame, columns_of(everything), uses_of(everything))
    w = read_weights(weights, frame, has_index(data), table)
    _warn_of_counters(table, parts)
    _warn_of_booleans(frame, parts)
    _report_missing(table, w, missing)
    nu = None if nu is None else float(nu)
    settings = {
        "formulas": formulas,
        "available": available,
        "reserved": reserved,
        "family": family,
        "nu": nu,
        "components": int(components),
    }
    return _learn(settings, response, parts, skewed, table, w)


def restore(settings: dict[str, Any], table: Table, w: Array) -> Spec:
    """Rebuild a model from its settings and its own columns."""
    limits.check("components", settings["components"], limits.COMPONENTS)
    return _learn(settings, *_parse(**settings), table, w)


def _learn(
    settings: dict[str, Any],
    response: Formula,
    parts: dict[str, Formula],
    skewed: Array | None,
    table: Table,
    w: Array,
) -> Spec:
    """Fix the designs on the usable rows."""
    used = table.complete(table.columns) & (w > 0)
    if used.sum() < 2:
        raise ValueError(f"The data have {used.sum()} usable row(s); a model needs at least 2.")
    rows = table if used.all() else table.take(used)
    for name in response.columns:
        if isinstance(column := rows.columns[name], pd.Categorical):
            raise ValueError(f"The response {name!r} must hold numbers, not {listing(column, 2)}.")
    outcome = Design(response, rows)
    if len(outcome.labels) != len(response.terms) or outcome.levels:
        raise ValueError("Each response must be one column of numbers.")
    designs = {name: Design(part, rows) for name, part in parts.items()}
    width = sum(len(design.labels) for design in designs.values())
    limits.check_memory("the design matrix", (width + 12 * settings["components"] ** 2) * len(rows))
    return Spec(
        **settings,
        response=outcome,
        designs=designs,
        skewed=skewed,
        table=table,
        weights=w,
        used=used,
    )


def _parse(
    formulas: dict[str, str],
    available: list[str],
    reserved: list[str],
    family: Family,
    nu: Any,
    components: int,
    strict: bool = True,
) -> tuple[Formula, dict[str, Formula], Array | None]:
    """Return the response, the parts that the model has, and which responses may be skewed."""
    left, right = formula.split(formulas["formula"], "formula")
    if left is None:
        raise ValueError(f"The formula needs a response, as in 'y ~ x', not {right!r}.")
    response = formula.parse_responses(left, available, reserved, strict)
    limits.check("responses", len(response.terms), limits.RESPONSES)
    taken = {*reserved, *response.columns}
    parts = {"location": formula.parse(right, available, taken, strict)}
    for name in ("scale", "skew", "gate"):
        left, right = formula.split(formulas[name], name)
        if left is not None:
            raise ValueError(f"{name} takes the right-hand side alone, not {formulas[name]!r}.")
        names_responses = name == "skew" and len(response.terms) > 1
        parts[name] = formula.parse(
            right, available, reserved if names_responses else taken, strict
        )
    skewed = _skewed(parts, response, family)
    _check_meaning(parts, len(response.terms), family, nu, components)
    covariates = set(columns_of(list(parts.values())))
    for (factor,) in response.terms:
        if covariates.issuperset(factor.columns()):
            raise ValueError(f"The response {factor.label!r} cannot be its own covariate.")
    return response, parts, skewed


def _skewed(parts: dict[str, Formula], response: Formula, family: Family) -> Array | None:
    """With several responses, `skew` names those that may be skewed."""
    if len(response.terms) == 1 or "skew" not in family.parameters:
        return None
    if parts["skew"] == CONSTANT:
        return np.ones(len(response.terms), bool)
    named = set(parts["skew"].terms) - {()}
    if not named or not named <= set(response.terms) or parts["skew"].offsets:
        raise ValueError(
            "With several responses, skew takes no covariates. It names the responses whose "
            f"skewness is estimated, from {listing(term[0].label for term in response.terms)}."
        )
    parts["skew"] = CONSTANT
    return np.array([term in named for term in response.terms])


def _check_meaning(
    parts: dict[str, Formula], responses: int, family: Family, nu: Any, components: int
) -> None:
    """Refuse what the model has no place for, and remove the parts that it lacks."""
    named = f"family {family.name!r}"
    if nu is not None and "nu" not in family.parameters:
        raise ValueError(f"nu has no meaning for {named}, which has no degrees of freedom.")
    if nu is not None and (
        isinstance(nu, bool) or not isinstance(nu, Real) or not 0 < float(nu) < np.inf
    ):
        raise ValueError(
            f"nu must be a positive finite number, or None to estimate it, not {nu!r}."
        )
    if responses > 1 and (isinstance(family, Kernel) or not isinstance(family, Elliptical)):
        raise ValueError(
            f"Several responses have no meaning for {named}. "
            "Choose normal, student_t, skew_normal or skew_t."
        )
    if components > 1 and (responses > 1 or isinstance(family, Kernel)):
        raise ValueError(
            f"components has no meaning for {'several responses' if responses > 1 else named}."
        )
    lacking = {"gate": "one component"} if components == 1 else {}
    if responses > 1:
        lacking |= dict.fromkeys(("scale", "skew"), "several responses")
    if isinstance(family, Kernel):
        lacking["scale"] = named
    if "skew" not in family.parameters:
        lacking["skew"] = named
    for name, reason in lacking.items():
        if parts.pop(name) != CONSTANT:
            raise ValueError(f"A {name} formula has no meaning for {reason}.")
    if "gate" in parts and (parts["gate"].offsets or () not in parts["gate"].terms):
        raise ValueError("gate needs its intercept, and an offset has no meaning in it.")


def _warn_of_counters(table: Table, parts: dict[str, Formula]) -> None:
    """Warn of a column that the dot brought in, though it only numbers the rows."""
    n, implicit = len(table), frozenset().union(*(part.implicit for part in parts.values()))
    for name, column in table.columns.items() if n >= _LEAST_COUNTED else ():
        whole = name in implicit and isinstance(column, np.ndarray) and column[0] % 1 == 0
        if whole and name not in table.times and (column % 1 == 0).all():
            counts = column.min() in (0, 1) and np.ptp(column) == n - 1
            if (counts or _IDENTIFIER.fullmatch(name)) and len(np.unique(column)) == n:
                warn(
                    f"'.' includes {name!r}, which seems only to number the rows. Leave it out, as "
                    f"in '. - {name}', or name it if it is meant.",
                    DataWarning,
                )


def _warn_of_booleans(frame: pd.DataFrame, parts: dict[str, Formula]) -> None:
    """Warn where a Boolean's 1 or 0 is another model than R's, which has a column for each."""
    booleans = {name for name, dtype in frame.dtypes.items() if dtype.kind == "b"}
    for part in parts.values() if booleans else ():
        present = {frozenset(term) for term in part.terms}
        for term in part.terms:
            if lone := [f for f in term if f in booleans and frozenset(term) - {f} not in present]:
                warn(
                    f"In {':'.join(term)}, the Boolean {lone[0].label!r} counts as 1 or 0, so only "
                    "True has a coefficient. Wrap it in C() for one each, or else in I().",
                    DataWarning,
                )


def _report_missing(table: Table, w: Array, missing: str) -> None:
    complete = table.complete(table.columns) & ~np.isnan(w)
    if not complete.all():
        names = [name for name in table.columns if not table.complete([name]).all()]
        names += ["weights"] * bool(np.isnan(w).any())
        detail = f"missing values in {listing(names)} ({table.where(~complete)})"
        if missing == "raise":
            raise ValueError(f"The data have {detail}.")
        warn(f"Dropped {(~complete).sum()} of {len(table)} rows for {detail}.", DataWarning)
