"""Learn a model's terms over all the partitions.

The first pass brings back an even sample, with a row of every level and the extremes of every
number. The terms are learnt from those as in memory, and further passes make their moments exact.
"""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesjoint import specify
from bayesjoint.arrays import Array
from bayesjoint.data import limits
from bayesjoint.data.bases import LEARNED
from bayesjoint.data.columns import TextCounts, is_text, read_columns, text_factor
from bayesjoint.data.dates import are_dates
from bayesjoint.data.expressions import Factor
from bayesjoint.data.formula import Formula, columns_of, complete, uses_of
from bayesjoint.data.table import Table
from bayesjoint.data.weights import as_weights, warn_unless_counts
from bayesjoint.errors import DataWarning, listing, warn
from bayesjoint.spec import Spec, Statement
from bayesjoint.streaming.partitions import Draw, Partitions, Totals, joined

#: Each coefficient adds constraints on the sample's weights, and it needs many rows for each.
MOST_COEFFICIENTS = 500


def _read(formulas: list[Formula], frame: pd.DataFrame) -> Table:
    return read_columns(frame, columns_of(formulas), uses_of(formulas))


def _text_counts(formulas: list[Formula], frame: pd.DataFrame) -> dict[str, TextCounts]:
    """Count the cells of each column of text, other than those that ``date`` reads."""
    uses = uses_of(formulas)
    names = [name for name in columns_of(formulas) if name in frame and name not in uses.dates]
    return {
        name: TextCounts.of(frame[name], name in uses.factors)
        for name in names
        if is_text(frame[name])
    }


def _with_factors(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    """Make factors of these columns of text, whatever the rows at hand may look like."""
    frame = frame.copy(deep=False)
    for name in names:
        frame[name] = text_factor(frame[name])
    return frame


def _notable(formulas: list[Formula], table: Table) -> Array:
    """Return a row of each level, and those in which a number is least, greatest or undefined.

    A basis is no larger than the count of its different values, so those have rows too. So has
    each kind of censoring.
    """
    dates, values = uses_of(formulas).dates, dict[str, Any](table.columns | table.exact)
    for factor in dict.fromkeys(f for own in formulas for f in own.factors if f.code):
        if not learning_calls(factor):
            with contextlib.suppress(ValueError):  # it may need rows that this partition lacks
                values[factor] = factor.evaluate(table, {})
    rows: list[Any] = [0]
    for name, value in values.items():
        if isinstance(value, pd.Categorical) and name not in dates:
            first = np.unique(value.codes, return_index=True)[1]
            if len(first) > MOST_COEFFICIENTS:
                raise ValueError(
                    f"{str(name)!r} has over {MOST_COEFFICIENTS} different labels, such as "
                    f"{listing(value[first[:3]])}, which is too many on Dask. Leave it out, merge "
                    "its levels, or convert it if it holds numbers."
                )
            rows += first.tolist()
        elif isinstance(value, np.ndarray):
            rows += [value.argmin(), value.argmax()]  # either is the first NaN, if there is one
        elif isinstance(value, dict):  # a response with limits
            y, lower, upper = value["y"], value["lower"], value["upper"]
            for marks in (y > lower, y < upper, np.isinf(lower), np.isinf(upper)):
                rows += [marks.argmin(), marks.argmax()]
    for factor, size in _bases(formulas):
        for name in [factor] if factor in values else factor.columns():
            rows += np.unique(np.asarray(values[name]), return_index=True)[1][: size + 1].tolist()
    return np.unique(rows)


def _bases(formulas: list[Formula]) -> Iterator[tuple[Factor, int]]:
    """Yield the argument of each smooth and each polynomial, with its greatest size."""
    for formula in formulas:
        for smooth in formula.smooths:
            yield from zip(smooth.arguments, smooth.k, strict=True)
        for factor in formula.factors:
            yield from ((call, limits.DEGREE) for call in factor.calls("poly"))


def learning_calls(factor: Factor) -> list[Factor]:
    """List the calls, such as ``center(x)``, whose value in one row depends on the others."""
    return [call for name in LEARNED for call in factor.calls(name)] if factor.code else []


@dataclass(frozen=True)
class _Notable:
    """The notable rows so far. Their factors have the levels of all the rows, in order."""

    frame: pd.DataFrame
    formulas: list[Formula]

    def __add__(self, other: Self) -> Self:
        frame = joined(self.frame, other.frame)
        if len(frame):
            frame = frame.take(_notable(self.formulas, _read(self.formulas, frame)))
        return replace(self, frame=frame)


def _survey(
    formulas: list[Formula],
    weights: str | None,
    factors: Collection[str] | None,
    frame: pd.DataFrame,
    draw: Draw,
) -> Totals:
    """Count a partition's rows, and offer them to an even sample.

    `factors` names the columns of text that are factors. Until that is known, a partition goes on
    only if all its text is plainly so, since numbers here may be labels beside words elsewhere.
    """
    found: Totals = {"rows": len(frame)}
    if factors is None:
        counts = _text_counts(formulas, frame)
        found |= {("text", name): own for name, own in counts.items()}
        if not all(own.is_factor for own in counts.values()):
            return found | {"undecided": 1}
        factors = counts.keys()
    table = _read(formulas, read := _with_factors(frame, factors))
    w = as_weights(weights, frame)
    lacking = ~complete(formulas, table) | np.isnan(w)
    if lacking.any():
        found["incomplete"] = int(lacking.sum())
        for name in table.columns:
            found["missing in", name] = int((lacking & ~table.complete([name])).sum())
        found["missing in", "weights"] = int(np.isnan(w).sum())
    used = np.flatnonzero(~lacking & (w > 0))
    notable = used[_notable(formulas, table.take(used))] if len(used) else used
    found["notable"] = _Notable(read.take(notable), formulas)
    found["weight"] = w[used].sum()
    draw.offer(used, 1.0)
    return found


def _surveyed(
    formulas: list[Formula], rows: Partitions, weights: str | None
) -> tuple[Totals, list[str]]:
    """Return the survey of all the rows, and the columns of text that are factors."""
    found = rows.reduce(partial(_survey, formulas, weights, None))
    counts = {key[1]: own for key, own in found.items() if key[0] == "text"}
    factors = [name for name, own in counts.items() if not own.holds_numbers(name)]
    if "undecided" in found:
        found = rows.reduce(partial(_survey, formulas, weights, factors))
    return found, factors


def _warn_of_dates(table: Table, formulas: list[Formula], texts: Collection[str]) -> None:
    for name in dict.fromkeys(f.label for own in formulas for f in own.factors if not f.code):
        if name in texts and are_dates(table.columns[name].categories.tolist()):
            warn(
                f"{name!r} holds dates as text, which is how Dask stores Python's dates, so it is "
                f"a factor. Write date({name}) to count days, or C({name}) to keep the factor.",
                DataWarning,
            )


def first_spec(
    statement: Statement,
    parsed: specify.Parsed,
    rows: Partitions,
    weights: str | None,
    missing: str,
) -> tuple[Spec, int]:
    """Return the model of an even sample, weighted to stand for all the rows, and their number."""
    formulas = list(parsed.formulas.values())
    found, factors = _surveyed(formulas, rows, weights)
    if found.get("incomplete"):
        names = [key[1] for key, count in found.items() if key[0] == "missing in" and count]
        specify.report_missing(found["incomplete"], found["rows"], listing(names), missing)
    if "sample" not in found:
        raise ValueError("The data have 0 usable row(s); a model needs at least 2.")
    frame, chances = found["sample"].drawn()
    notable = found["notable"].frame
    if chances.min() == 1:
        notable = notable.iloc[:0]
    # The notable rows are there to be seen, and not to be weighed.
    chances = np.append(np.full(len(notable), 1e6), chances)
    frame = _with_factors(joined(notable, _with_factors(frame, factors)), factors)
    table = _read(formulas, frame)
    w = as_weights(weights, frame)
    if weights:
        warn_unless_counts(w, found["weight"], found["rows"])
    specify.warn_of_booleans(frame, formulas[1:])
    _warn_of_dates(table, formulas, factors)
    spec = specify.learn(statement, parsed, table, w / chances)
    if spec.width * spec.components > MOST_COEFFICIENTS:
        raise ValueError(
            f"On Dask a model can have up to {MOST_COEFFICIENTS} coefficients, not "
            f"{spec.width * spec.components:,}. Use fewer, or fit a sample in memory."
        )
    return spec, found["rows"]
