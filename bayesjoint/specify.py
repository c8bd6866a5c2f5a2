"""Check the arguments of a model against each other and against the data."""

import re
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesjoint import kinds
from bayesjoint.arrays import Array
from bayesjoint.data import censoring, formula, limits
from bayesjoint.data.columns import Uses, read_columns
from bayesjoint.data.formula import CONSTANT, Formula, columns_of, complete, uses_of
from bayesjoint.data.frames import ROW_NAMES, as_frame
from bayesjoint.data.table import Table
from bayesjoint.data.weights import as_weights, warn_unless_counts
from bayesjoint.design import identifiability
from bayesjoint.design.design import Design
from bayesjoint.errors import DataWarning, check_choice, check_count, listing, warn
from bayesjoint.families import FAMILIES, Family, Kernel
from bayesjoint.families.parameters import PARAMETERS
from bayesjoint.spec import Spec, Statement

_LEAST_COUNTED = 20  # in fewer rows, 1 to n may well be doses or ranks
_IDENTIFIER = re.compile(r"(?i:(.*[_. ])?(id|index|idx|rows?|obs|case)|level_0)|X|.*[a-z]I[dD]")


def state(
    formulas: dict[str, str],
    frame: pd.DataFrame,
    family: str | Family,
    nu: float | str | None,
    components: int,
    weights: object,
) -> Statement:
    """Check the arguments of `Model`, given a frame with the data's columns."""
    check_count("components", components)
    if not isinstance(family, Family):
        check_choice("family", family, [*FAMILIES, "kernel"])
        family = Kernel() if family == "kernel" else FAMILIES[family]
    reserved = [weights] if isinstance(weights, str) else []
    reserved += [name for name in ROW_NAMES if name in frame.columns]
    if isinstance(nu, str):
        _checked_nu(1.0, family)
        formulas, nu = formulas | {"nu": nu}, None
    nu, available = _checked_nu(nu, family), frame.columns.tolist()
    return Statement(formulas, available, reserved, family, nu, int(components), strict=True)


def specify(
    statement: Statement, frame: pd.DataFrame, indexed: bool, weights: object, missing: str
) -> Spec:
    """Return the model of rows in memory. `indexed` tells whether their index is the user's."""
    parsed = parse(statement)
    everything = list(parsed.formulas.values())
    table = read_columns(frame, columns_of(everything), uses_of(everything))
    w = as_weights(weights, frame, indexed)
    if weights is not None:
        warn_unless_counts(w, np.nansum(w), len(w))
    _warn_of_counters(table, everything)
    warn_of_booleans(frame, everything[1:])
    if (lacking := ~complete(everything, table) | np.isnan(w)).any():
        names = [name for name in table.columns if not table.complete([name])[lacking].all()]
        names += ["weights"] * bool(np.isnan(w).any())
        where = f"{listing(names)} ({table.where(lacking)})"
        report_missing(int(lacking.sum()), len(table), where, missing)
    return replace(learn(statement, parsed, table, w), indexed=indexed)


def check_columns(empty: pd.DataFrame, names: list[str], weights: object) -> None:
    """Refuse the names of columns that a frame without rows lacks."""
    read_columns(empty := as_frame(empty), names, Uses((), (), ()))
    as_weights(weights, empty)


class Parsed(NamedTuple):
    """The formulas of the "response" and of each part, and which responses may be skewed."""

    formulas: dict[str, Formula]
    skewed: Array | None


def learn(statement: Statement, parsed: Parsed, table: Table, w: Array) -> Spec:
    """Fix the designs on the usable rows."""
    used = _usable(parsed, table, w)
    if used.sum() < 2:
        raise ValueError(f"The data have {used.sum()} usable row(s); a model needs at least 2.")
    rows = table if used.all() else table.take(used)
    response = parsed.formulas["response"]
    for name in () if response.factors[0].function == "surv" else response.columns:
        if isinstance(column := rows.columns[name], pd.Categorical):
            raise ValueError(f"The response {name!r} must hold numbers, not {listing(column, 2)}.")
    designs = {name: Design.learn(part, rows, w[used]) for name, part in parsed.formulas.items()}
    if any(coding.keys for coding in designs["response"].codings.values()):
        raise ValueError("Each response must be one column of numbers.")
    spec = assemble(statement, parsed, designs, table, w, (len(rows), float(w[used].sum())))
    if statement.strict:  # a file of format 1 has its terms learnt again, and must still open
        identifiability.check(spec.designs, rows)
    width = sum(len(design.labels) for design in designs.values())
    if spec.has_many_levels:
        limits.check_memory("the curvature of its coefficients", 8 * width**2)
        width -= sum((d.term_of == d.many_levels).sum() for d in designs.values())
    limits.check_memory("the design matrix", (width + 12 * statement.components**2) * len(rows))
    return spec


def assemble(
    statement: Statement,
    parsed: Parsed,
    designs: dict[str, Design],
    table: Table,
    w: Array,
    size: tuple[int, float],
) -> Spec:
    """Put a model together. `size` is the number of fitted rows and their weight."""
    return Spec(
        **vars(statement),
        response=designs["response"],
        designs={name: design for name, design in designs.items() if name != "response"},
        skewed=parsed.skewed,
        table=table,
        weights=w,
        used=_usable(parsed, table, w),
        fitted_rows=size[0],
        total_weight=size[1],
    )


def _usable(parsed: Parsed, table: Table, w: Array) -> Array:
    return complete(parsed.formulas.values(), table) & (w > 0)


def parse(statement: Statement) -> Parsed:
    """Read the formulas, refuse those that the model has no place for, and drop the unused."""
    available, reserved, strict = statement.available, statement.reserved, statement.strict
    limits.check("components", statement.components, limits.COMPONENTS)
    left, right = formula.split(statement.formulas["formula"], "formula")
    if left is None:
        raise ValueError(f"The formula needs a response, as in 'y ~ x', not {right!r}.")
    response = formula.parse_responses(left, available, reserved, strict)
    limits.check("responses", len(response.terms), limits.RESPONSES)
    family, taken, skewed = statement.family, {*reserved, *response.columns}, None
    kind = kinds.kind_of(family, len(response.terms), statement.components)
    taken |= _grouping_columns(statement)
    parts = {"location": formula.parse(right, available, taken, strict)}
    for name, text in statement.formulas.items():
        if name == "formula":
            continue
        left, right = formula.split(text, name)
        if left is not None:
            raise ValueError(f"{name} takes the right-hand side alone, not {text!r}.")
        in_family = name in family.parameters or name not in PARAMETERS
        if in_family and "response" in kind.dims.get(name, ()):
            skewed = _skewed(formula.parse(right, available, reserved, strict), response)
            continue
        part = formula.parse(right, available, taken, strict)
        if part != CONSTANT and not in_family:
            raise ValueError(f"A {name} formula has no meaning for family {family.name!r}.")
        if part != CONSTANT or name == "zero":
            kind.require(name)
        if in_family and kind.has(name) and (name, part) != ("nu", CONSTANT):
            parts[name] = part
    if "gate" in parts and (parts["gate"].offsets or () not in parts["gate"].terms):
        raise ValueError("gate needs its intercept, and an offset has no meaning in it.")
    if any(part.smooths or part.bars for part in parts.values()):
        kind.require("random")
    _check_limits_and_zeros(response, parts, family, kind)
    covariates = set(columns_of(list(parts.values())))
    for (factor,) in response.terms:
        if covariates.issuperset(factor.columns()):
            raise ValueError(f"The response {factor.label!r} cannot be its own covariate.")
    return Parsed({"response": response} | parts, skewed)


def _check_limits_and_zeros(
    response: Formula, parts: dict[str, Formula], family: Family, kind: kinds.Kind
) -> None:
    if "zero" in parts and family.support.low < 0:
        raise ValueError(
            f"zero has no meaning for family {family.name!r}, which takes negative values too. "
            "Use a positive family such as 'gamma', or censored(y, lower=0)."
        )
    factors = [f for own in (response, *parts.values()) for f in own.factors if f.code]
    calls = [call for f in factors for name in censoring.CALLS for call in f.calls(name)]
    if not calls:
        return
    name, first = calls[0].function, response.factors[0]
    kind.require("truncated" if name == "truncated" else "censored")
    if len(calls) > 1 or first.function != name:
        raise ValueError(f"{calls[-1].function}() may stand only for the whole left of '~'.")
    if family.support.discrete or "zero" in parts:
        what = "beside zero" if "zero" in parts else f"for the counts of family {family.name!r}"
        raise ValueError(f"{name}() is not available {what}.")


def _grouping_columns(statement: Statement) -> set[str]:
    """Return the columns to the right of any bar, which a dot passes over in every part."""
    texts = [formula.split(text, name)[1] for name, text in statement.formulas.items()]
    read = [formula.parse(t, statement.available, (), statement.strict) for t in texts if "|" in t]
    return {name for part in read for bar in part.bars for f in bar.by for name in f.columns()}


def _skewed(skew: Formula, response: Formula) -> Array:
    """With several responses, `skew` names those that may be skewed."""
    named = set(response.terms if skew == CONSTANT else skew.terms) - {()}
    if not named or not named <= set(response.terms) or skew.offsets or skew.smooths or skew.bars:
        raise ValueError(
            "With several responses, skew takes no covariates. It names the responses whose "
            f"skewness is estimated, from {listing(term[0].label for term in response.terms)}."
        )
    return np.array([term in named for term in response.terms])


def _checked_nu(nu: object, family: Family) -> float | None:
    if nu is None:
        return None
    if "nu" not in family.parameters:
        raise ValueError(
            f"nu has no meaning for family {family.name!r}, which has no degrees of freedom."
        )
    if isinstance(nu, bool) or not isinstance(nu, Real) or not 0 < float(nu) < np.inf:
        raise ValueError(
            f"nu must be a positive finite number, None to estimate it, or a formula, not {nu!r}."
        )
    return float(nu)


def _warn_of_counters(table: Table, parts: list[Formula]) -> None:
    """Warn of a column that the dot brought in, though it only numbers the rows."""
    n, implicit = len(table), frozenset().union(*(part.implicit for part in parts))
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


def warn_of_booleans(frame: pd.DataFrame, parts: list[Formula]) -> None:
    """Warn where a Boolean's 1 or 0 is another model than R's, which has a column for each."""
    booleans = {name for name, dtype in frame.dtypes.items() if dtype.kind == "b"}
    for part in parts if booleans else ():
        for term in part.terms:
            if lone := [
                f for f in term if f in booleans and frozenset(term) - {f} not in part.present
            ]:
                warn(
                    f"In {':'.join(term)}, the Boolean {lone[0].label!r} counts as 1 or 0, so only "
                    "True has a coefficient. Wrap it in C() for one each, or else in I().",
                    DataWarning,
                )


def report_missing(count: int, rows: int, where: str, missing: str) -> None:
    """Warn of so many incomplete rows, or refuse them."""
    if missing == "raise":
        raise ValueError(f"The data have missing values in {where}.")
    warn(f"Dropped {count} of {rows} rows for missing values in {where}.", DataWarning)
