"""Check the arguments of a model against each other and against the data.

A `Spec` is made in three steps:

1. `state` checks the arguments that need no rows, and returns a `Statement`.
2. `parse` reads its formulas.
3. `learn` fixes each part's levels and knots on the usable rows.

`specify` takes the last two for a frame in memory. Rows on Dask and saved files call them singly.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesjoint import kinds
from bayesjoint.arrays import Array
from bayesjoint.data import censoring, formula, limits
from bayesjoint.data.columns import Uses, read_columns
from bayesjoint.data.formula import CONSTANT, INTERCEPT, Formula, columns_of, complete, uses_of
from bayesjoint.data.frames import ROW_NAMES, as_frame
from bayesjoint.data.table import Table
from bayesjoint.data.weights import as_weights, warn_unless_counts
from bayesjoint.design import identifiability
from bayesjoint.design.design import Design
from bayesjoint.errors import DataWarning, check_choice, check_count, closest, listing, warn
from bayesjoint.families import FAMILIES, Family, Kernel
from bayesjoint.families.parameters import PARAMETERS
from bayesjoint.spec import Spec, Statement

#: In fewer rows than this, a column of 1 to n may well be doses or ranks, and not row numbers.
_FEWEST_NUMBERED_ROWS = 20
#: The names that a column of row numbers usually has.
_IDENTIFIER = re.compile(r"(?i:(.*[_. ])?(id|index|idx|rows?|obs|case)|level_0)|X|.*[a-z]I[dD]")
#: Besides its design, a fit holds about this many numbers for each row and pair of components.
_WORKING_VALUES = 12
#: A fit holds about this many matrices of the size of the Hessian.
_WORKING_HESSIANS = 8


class Parsed(NamedTuple):
    """A model's formulas, expanded into terms.

    Attributes
    ----------
    formulas : dict
        That of the "response", and then that of each part which the model has.
    skewed : ndarray or None
        With several responses, marks those whose skewness is estimated.
    """

    formulas: dict[str, Formula]
    skewed: Array | None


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

    if nu is not None and "nu" not in family.parameters:
        raise ValueError(
            f"nu has no meaning for family {family.name!r}, which has no degrees of freedom."
        )
    fixed_nu = None
    if isinstance(nu, str):
        formulas = formulas | {"nu": nu}
    elif nu is not None:
        fixed_nu = _checked_nu(nu)

    reserved = [weights] if isinstance(weights, str) else []
    reserved += [name for name in ROW_NAMES if name in frame.columns]
    available = frame.columns.tolist()
    return Statement(formulas, available, reserved, family, fixed_nu, int(components), strict=True)


def _checked_nu(nu: object) -> float:
    if isinstance(nu, bool) or not isinstance(nu, Real) or not 0 < float(nu) < np.inf:
        raise ValueError(
            f"nu must be a positive finite number, None to estimate it, or a formula, not {nu!r}."
        )
    return float(nu)


def specify(
    statement: Statement, frame: pd.DataFrame, indexed: bool, weights: object, missing: str
) -> Spec:
    """Return the model of rows in memory. `indexed` tells whether their index is the user's."""
    parsed = parse(statement)
    formulas = list(parsed.formulas.values())
    right_sides = [side for name, side in parsed.formulas.items() if name != "response"]
    table = read_columns(frame, columns_of(formulas), uses_of(formulas))
    w = as_weights(weights, frame, indexed)

    if weights is not None:
        warn_unless_counts(w, np.nansum(w), len(w))
    _warn_of_row_numbers(table, formulas)
    warn_of_booleans(frame, right_sides)
    _check_complete(formulas, table, w, missing)

    spec = learn(statement, parsed, table, w)
    return replace(spec, indexed=indexed)


def parse(statement: Statement) -> Parsed:
    """Read the formulas, refuse those that the model has no place for, and drop the unused."""
    family = statement.family
    limits.check("components", statement.components, limits.COMPONENTS)
    left, right = formula.split(statement.formulas["formula"], "formula")
    if left is None:
        raise ValueError(f"The formula needs a response, as in 'y ~ x', not {right!r}.")
    response = formula.parse_responses(
        left, statement.available, statement.reserved, statement.strict
    )
    limits.check("responses", len(response.terms), limits.RESPONSES)
    kind = kinds.kind_of(family, len(response.terms), statement.components)

    not_covariates = {*statement.reserved, *response.columns, *_grouping_columns(statement)}
    parts = {"location": _parse_right_side(statement, right, not_covariates)}
    skewed = None
    for name, text in statement.formulas.items():
        if name == "formula":
            continue
        left, right = formula.split(text, name)
        if left is not None:
            raise ValueError(f"{name} takes the right-hand side alone, not {text!r}.")
        if _suits_family(name, family) and "response" in kind.dims.get(name, ()):
            # With several responses, the skew formula lists responses and not covariates.
            listed = _parse_right_side(statement, right, statement.reserved)
            skewed = _skewed_responses(listed, response)
            continue
        part = _parse_right_side(statement, right, not_covariates)
        _check_part(name, part, family, kind)
        is_scalar_nu = name == "nu" and part == CONSTANT
        if _suits_family(name, family) and kind.has(name) and not is_scalar_nu:
            parts[name] = part

    if "gate" in parts:
        _check_gate(parts["gate"])
    if any(part.smooths or part.bars for part in parts.values()):
        kind.require("random")
    if "zero" in parts:
        _check_zero(family)
    _check_censoring(response, parts, family, kind)
    _check_response_is_no_covariate(response, parts)
    return Parsed({"response": response} | parts, skewed)


def _parse_right_side(statement: Statement, text: str, passed_over: Collection[str]) -> Formula:
    """Expand a right-hand side, in which ``.`` and the selectors pass over some columns."""
    return formula.parse(text, statement.available, passed_over, statement.strict)


def _grouping_columns(statement: Statement) -> set[str]:
    """Return the columns to the right of any bar, which a dot passes over in every part."""
    right_sides = [formula.split(text, name)[1] for name, text in statement.formulas.items()]
    columns = set()
    for text in right_sides:
        if "|" not in text:
            continue
        for bar in _parse_right_side(statement, text, ()).bars:
            for factor in bar.by:
                columns.update(factor.columns())
    return columns


def _suits_family(part: str, family: Family) -> bool:
    """Tell whether a part is a parameter of the family, or goes with any family, as a gate does."""
    return part in family.parameters or part not in PARAMETERS


def _check_part(name: str, part: Formula, family: Family, kind: kinds.Kind) -> None:
    """Refuse a formula that the user gave for a part which the model lacks."""
    if part != CONSTANT and not _suits_family(name, family):
        raise ValueError(f"A {name} formula has no meaning for family {family.name!r}.")
    # An intercept alone is the default, except that by default there is no zero part.
    if part != CONSTANT or name == "zero":
        kind.require(name)


def _skewed_responses(listed: Formula, response: Formula) -> Array:
    """Mark the responses that a skew formula lists. An intercept alone lists them all."""
    responses = set(response.terms)
    named = responses if listed == CONSTANT else set(listed.terms) - {INTERCEPT}
    has_other_terms = listed.offsets or listed.smooths or listed.bars
    if not named or not named <= responses or has_other_terms:
        labels = [factor.label for (factor,) in response.terms]
        raise ValueError(
            "With several responses, skew takes no covariates. It names the responses whose "
            f"skewness is estimated, from {listing(labels)}."
        )
    return np.array([term in named for term in response.terms])


def _check_gate(gate: Formula) -> None:
    if gate.offsets or INTERCEPT not in gate.terms:
        raise ValueError("gate needs its intercept, and an offset has no meaning in it.")


def _check_zero(family: Family) -> None:
    if family.support.low < 0:
        raise ValueError(
            f"zero has no meaning for family {family.name!r}, which takes negative values too. "
            "Use a positive family such as 'gamma', or censored(y, lower=0)."
        )


def _check_censoring(
    response: Formula, parts: dict[str, Formula], family: Family, kind: kinds.Kind
) -> None:
    """Refuse a call such as ``censored(y)`` that is misplaced, or that the model cannot fit."""
    expressions = [
        factor for side in (response, *parts.values()) for factor in side.factors if factor.code
    ]
    calls = [
        call
        for factor in expressions
        for function in censoring.CALLS
        for call in factor.calls(function)
    ]
    if not calls:
        return
    function = calls[0].function
    kind.require("truncated" if function == "truncated" else "censored")
    if len(calls) > 1 or response.factors[0].function != function:
        raise ValueError(f"{calls[-1].function}() may stand only for the whole left of '~'.")
    if "zero" in parts:
        raise ValueError(f"{function}() is not available beside zero.")
    if not family.support.allows_limits:
        raise ValueError(f"{function}() is not available for the counts of family {family.name!r}.")


def _check_response_is_no_covariate(response: Formula, parts: dict[str, Formula]) -> None:
    covariates = set(columns_of(list(parts.values())))
    for (factor,) in response.terms:
        if covariates.issuperset(factor.columns()):
            raise ValueError(f"The response {factor.label!r} cannot be its own covariate.")


def learn(statement: Statement, parsed: Parsed, table: Table, w: Array) -> Spec:
    """Fix the designs on the usable rows of a table, whose case weights are `w`."""
    used = _usable(parsed, table, w)
    if used.sum() < 2:
        raise ValueError(f"The data have {used.sum()} usable row(s); a model needs at least 2.")
    rows = table if used.all() else table.take(used)
    weights = w[used]

    _check_response_is_numeric(parsed.formulas["response"], rows)
    designs = {name: Design.learn(side, rows, weights) for name, side in parsed.formulas.items()}
    if any(coding.keys for coding in designs["response"].codings.values()):
        raise ValueError("Each response must be one column of numbers.")

    size = (len(rows), float(weights.sum()))
    spec = assemble(statement, parsed, designs, table, w, size)
    if statement.strict:  # a file of format 1 has its terms learnt again, and must still open
        identifiability.check(spec.designs, rows)
    _check_memory(spec)
    return spec


def _usable(parsed: Parsed, table: Table, w: Array) -> Array:
    """Mark the rows that are complete and have a positive weight."""
    return complete(parsed.formulas.values(), table) & (w > 0)


def _check_response_is_numeric(response: Formula, rows: Table) -> None:
    if response.factors[0].function == "surv":
        return  # its event may be text, as in surv(time, status == "dead")
    for name in response.columns:
        column = rows.columns[name]
        if isinstance(column, pd.Categorical):
            raise ValueError(f"The response {name!r} must hold numbers, not {listing(column, 2)}.")


def _check_memory(spec: Spec) -> None:
    """Refuse a model whose matrices would not fit in memory, before they are built."""
    designs = spec.all_designs.values()
    columns = sum(len(design.labels) for design in designs)
    if spec.has_many_levels:
        limits.check_memory("the curvature of its coefficients", _WORKING_HESSIANS * columns**2)
        # The indicators of such a factor are never formed.
        columns -= sum((design.term_of == design.many_levels).sum() for design in designs)
    values_per_row = columns + _WORKING_VALUES * spec.components**2
    limits.check_memory("the design matrix", values_per_row * spec.fitted_rows)


def assemble(
    statement: Statement,
    parsed: Parsed,
    designs: dict[str, Design],
    table: Table,
    w: Array,
    size: tuple[int, float],
) -> Spec:
    """Put a model together. `size` is the number of fitted rows and their total weight."""
    fitted_rows, total_weight = size
    return Spec(
        **vars(statement),
        response=designs["response"],
        designs={name: design for name, design in designs.items() if name != "response"},
        skewed=parsed.skewed,
        table=table,
        weights=w,
        used=_usable(parsed, table, w),
        fitted_rows=fitted_rows,
        total_weight=total_weight,
    )


def check_columns(empty: pd.DataFrame, names: list[str], weights: object) -> None:
    """Refuse the names of columns that a frame without rows lacks."""
    frame = as_frame(empty)
    read_columns(frame, names, Uses(factors=(), compared=(), dates=()))
    as_weights(weights, frame)


def _check_complete(formulas: list[Formula], table: Table, w: Array, missing: str) -> None:
    """Report the rows that lack a value or a weight, and the columns in which they do."""
    incomplete = ~complete(formulas, table) | np.isnan(w)
    if not incomplete.any():
        return
    names = [name for name in table.columns if not table.complete([name])[incomplete].all()]
    if np.isnan(w).any():
        names.append("weights")
    where = f"{listing(names)} ({table.where(incomplete)})"
    report_missing(int(incomplete.sum()), len(table), where, missing)


def report_missing(count: int, rows: int, where: str, missing: str) -> None:
    """Warn that `count` of the `rows` are incomplete, or refuse them if `missing` is "raise"."""
    if missing == "raise":
        raise ValueError(f"The data have missing values in {where}.")
    warn(f"Dropped {count} of {rows} rows for missing values in {where}.", DataWarning)


def _warn_of_row_numbers(table: Table, formulas: list[Formula]) -> None:
    """Warn of a column that the dot brought in, though it only numbers the rows."""
    if len(table) < _FEWEST_NUMBERED_ROWS:
        return
    from_dot = {name for side in formulas for name in side.implicit}
    for name, column in table.columns.items():
        is_number = isinstance(column, np.ndarray) and name not in table.times
        if name in from_dot and is_number and _numbers_the_rows(name, column):
            warn(
                f"'.' includes {name!r}, which seems only to number the rows. Leave it out, as "
                f"in '. - {name}', or name it if it is meant.",
                DataWarning,
            )


def _numbers_the_rows(name: str, column: Array) -> bool:
    """Tell whether a column is distinct whole numbers that count up, or are named as an id."""
    # The first value rules out most columns without a pass over them.
    if column[0] % 1 != 0 or (column % 1 != 0).any():
        return False
    counts_up = column.min() in (0, 1) and np.ptp(column) == len(column) - 1
    if not (counts_up or _IDENTIFIER.fullmatch(name)):
        return False
    return len(np.unique(column)) == len(column)


def warn_of_booleans(frame: pd.DataFrame, parts: list[Formula]) -> None:
    """Warn where a Boolean's 1 or 0 is another model than R's.

    R takes a Boolean for a factor. So in a term whose margin without the Boolean is absent, as in
    ``x:flag`` without ``x``, it has one column for True and one for False.
    """
    booleans = {name for name, dtype in frame.dtypes.items() if dtype.kind == "b"}
    if not booleans:
        return
    for part in parts:
        for term in part.terms:
            without_margin = [
                factor
                for factor in term
                if factor in booleans and frozenset(term) - {factor} not in part.present
            ]
            if without_margin:
                warn(
                    f"In {':'.join(term)}, the Boolean {without_margin[0].label!r} counts as 1 or "
                    "0, so only True has a coefficient. Wrap it in C() for one each, or else in "
                    "I().",
                    DataWarning,
                )


def kept_terms(spec: Spec, keep: str | Iterable[str]) -> tuple[str, ...]:
    """Check the names in ``keep=``, and return them with the straight terms of any smooth."""
    names = (keep,) if isinstance(keep, str) else tuple(keep)
    if not names:
        return ()

    # A term goes by its name in every part, or by "part.name" in one.
    known = set()
    straight_terms = defaultdict[str, list[str]](list)
    for part, design in spec.designs.items():
        for term in design.terms:
            known.update([term.name, f"{part}.{term.name}"])
        for smooth in design.formula.smooths:
            straight = [f"{part}.{design.terms[k].name}" for k in design.places(smooth.straight)]
            straight_terms[smooth.name] += straight
            straight_terms[f"{part}.{smooth.name}"] += straight
    known.update(straight_terms)

    for name in names:
        if name not in known:
            raise ValueError(f"keep names no term: {name!r}. {closest(str(name), sorted(known))}")
    implied = [term for name in names for term in straight_terms[name] if term not in names]
    return *names, *dict.fromkeys(implied)
