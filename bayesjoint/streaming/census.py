"""Learn a model's terms over all the partitions.

The first pass brings back an even sample, with a row of every level and the extremes of every
number, which are the *notable* rows. The terms are learnt from those as in memory, and further
passes make their moments exact.
"""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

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
from bayesjoint.streaming.partitions import Draw, Partitions, Totals, tagged
from bayesjoint.streaming.samples import joined

#: Each coefficient adds constraints on the sample's weights, and it needs many rows for each.
MOST_COEFFICIENTS = 500
#: A notable row's weight is divided by this, since it is there to be seen and not to be weighed.
_NOTABLE_DIVISOR = 1e6


def _read(formulas: list[Formula], frame: pd.DataFrame) -> Table:
    """Read the columns that the formulas use."""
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
    values = _columns_and_expressions(formulas, table)
    dates = uses_of(formulas).dates
    rows = [0]  # so that there is one, whatever the columns
    for name, value in values.items():
        if isinstance(value, pd.Categorical) and name not in dates:
            rows += _first_of_each_level(name, value)
        elif isinstance(value, np.ndarray):
            rows += _extremes(value)
        elif isinstance(value, dict):  # a response with limits
            rows += _extremes(value["y"] > value["lower"])
            rows += _extremes(value["y"] < value["upper"])
            rows += _extremes(np.isinf(value["lower"]))
            rows += _extremes(np.isinf(value["upper"]))

    for argument, size in _bases(formulas):
        names = [argument] if argument in values else argument.columns()
        for name in names:
            _, first_rows = np.unique(np.asarray(values[name]), return_index=True)
            rows += first_rows[: size + 1].tolist()
    return np.unique(rows)


def _columns_and_expressions(formulas: list[Formula], table: Table) -> dict[str, object]:
    """Return the columns, and the value of each expression that learns nothing from the rows."""
    values: dict[str, object] = {**table.columns, **table.exact}
    for factor in _distinct_factors(formulas):
        if factor.code and not learning_calls(factor):
            with contextlib.suppress(ValueError):  # it may need rows that this partition lacks
                values[factor] = factor.evaluate(table, {})
    return values


def _distinct_factors(formulas: list[Formula]) -> list[Factor]:
    """List the factors of all the formulas, each once."""
    return list(dict.fromkeys(factor for formula in formulas for factor in formula.factors))


def _extremes(values: Array) -> list[int]:
    """Return the rows of the least and the greatest value. Each is the first NaN, if any is."""
    return [int(values.argmin()), int(values.argmax())]


def _first_of_each_level(name: str, factor: pd.Categorical) -> list[int]:
    """Return the first row of each level, and refuse a factor that has too many."""
    _, first_rows = np.unique(factor.codes, return_index=True)
    if len(first_rows) > MOST_COEFFICIENTS:
        raise ValueError(
            f"{str(name)!r} has over {MOST_COEFFICIENTS} different labels, such as "
            f"{listing(factor[first_rows[:3]])}, which is too many on Dask. Leave it out, merge "
            "its levels, or convert it if it holds numbers."
        )
    return first_rows.tolist()


def _bases(formulas: list[Formula]) -> Iterator[tuple[Factor, int]]:
    """Yield the argument of each smooth and each polynomial, with its greatest size."""
    for formula in formulas:
        for smooth in formula.smooths:
            yield from zip(smooth.arguments, smooth.k, strict=True)
        for factor in formula.factors:
            yield from ((call, limits.DEGREE) for call in factor.calls("poly"))


def learning_calls(factor: Factor) -> list[Factor]:
    """List the calls, such as ``center(x)``, whose value in one row depends on the others."""
    if not factor.code:  # a plain column
        return []
    return [call for name in LEARNED for call in factor.calls(name)]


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
    totals: Totals = {"rows": len(frame)}
    if factors is None:
        text_counts = _text_counts(formulas, frame)
        for name, counts in text_counts.items():
            totals["text", name] = counts
        if not all(counts.is_factor for counts in text_counts.values()):
            totals["undecided"] = 1
            return totals
        factors = text_counts.keys()

    with_factors = _with_factors(frame, factors)
    table = _read(formulas, with_factors)
    w = as_weights(weights, frame)
    is_incomplete = ~complete(formulas, table) | np.isnan(w)
    if is_incomplete.any():
        totals["incomplete"] = int(is_incomplete.sum())
        for name in table.columns:
            totals["missing in", name] = int((is_incomplete & ~table.complete([name])).sum())
        totals["missing in", "weights"] = int(np.isnan(w).sum())

    used = np.flatnonzero(~is_incomplete & (w > 0))
    notable = used[_notable(formulas, table.take(used))] if len(used) else used
    totals["notable"] = _Notable(with_factors.take(notable), formulas)
    totals["weight"] = w[used].sum()
    draw.offer(used, 1.0)
    return totals


def _survey_all(
    formulas: list[Formula], rows: Partitions, weights: str | None
) -> tuple[Totals, list[str]]:
    """Return the survey of all the rows, and the columns of text that are factors."""
    totals = rows.reduce(partial(_survey, formulas, weights, None))
    text_counts = tagged(totals, "text")
    factors = [name for name, counts in text_counts.items() if not counts.holds_numbers(name)]
    if "undecided" in totals:  # some partitions stopped early, and can now go on
        totals = rows.reduce(partial(_survey, formulas, weights, factors))
    return totals, factors


def _warn_of_dates(table: Table, formulas: list[Formula], texts: Collection[str]) -> None:
    """Warn of a column of text that is taken as a factor, although its levels are dates."""
    plain_columns = [factor.label for factor in _distinct_factors(formulas) if not factor.code]
    for name in dict.fromkeys(plain_columns):
        if name in texts and are_dates(table.columns[name].categories.tolist()):
            warn(
                f"{name!r} holds dates as text, which is how Dask stores Python's dates, so it is "
                f"a factor. Write date({name}) to count days, or C({name}) to keep the factor.",
                DataWarning,
            )


def _with_notable_rows(survey: Totals, factors: list[str]) -> tuple[pd.DataFrame, Array]:
    """Return the notable rows and then the even sample, with what to divide their weights by."""
    sample, chances = survey["sample"].drawn()
    notable = survey["notable"].frame
    if chances.min() == 1:
        # The sample has every row. The empty frame still gives the factors their order of levels.
        notable = notable.head(0)
    frame = joined(notable, _with_factors(sample, factors))
    divisors = np.append(np.full(len(notable), _NOTABLE_DIVISOR), chances)
    return _with_factors(frame, factors), divisors


def first_spec(
    statement: Statement,
    parsed: specify.Parsed,
    rows: Partitions,
    weights: str | None,
    missing: str,
) -> tuple[Spec, int]:
    """Return the model of an even sample, weighted to stand for all the rows, and their number."""
    formulas = list(parsed.formulas.values())
    survey, factors = _survey_all(formulas, rows, weights)
    if survey.get("incomplete"):
        names = [name for name, count in tagged(survey, "missing in").items() if count]
        specify.report_missing(survey["incomplete"], survey["rows"], listing(names), missing)
    if "sample" not in survey:
        raise ValueError("The data have 0 usable row(s); a model needs at least 2.")

    frame, divisors = _with_notable_rows(survey, factors)
    table = _read(formulas, frame)
    w = as_weights(weights, frame)
    if weights:
        warn_unless_counts(w, survey["weight"], survey["rows"])
    of_parts = [formula for part, formula in parsed.formulas.items() if part != "response"]
    specify.warn_of_booleans(frame, of_parts)
    _warn_of_dates(table, formulas, factors)

    spec = specify.learn(statement, parsed, table, w / divisors)
    coefficients = spec.width * spec.components
    if coefficients > MOST_COEFFICIENTS:
        raise ValueError(
            f"On Dask a model can have up to {MOST_COEFFICIENTS} coefficients, not "
            f"{coefficients:,}. Use fewer, or fit a sample in memory."
        )
    return spec, survey["rows"]
