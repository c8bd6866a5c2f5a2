"""Learn a model's terms over all the partitions.

The first pass brings back an even sample, with a row of every level and the extremes of every
number. The terms are learnt from those as in memory, and further passes make their moments exact.
"""

import contextlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesjoint import specify
from bayesjoint.arrays import Array
from bayesjoint.data.bases import LEARNED
from bayesjoint.data.columns import read_columns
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


def _usable(
    formulas: list[Formula], weights: str | None, frame: pd.DataFrame
) -> tuple[Table, Array, Array]:
    """Read some rows with all text as factors. Mark the complete ones, and those to fit."""
    names, uses = columns_of(formulas), uses_of(formulas)
    text = {name for name in names if name in frame and _is_text(frame[name])} - {*uses.dates}
    table = read_columns(frame, names, uses._replace(factors={*uses.factors, *text}))
    whole = complete(formulas, table) & ~np.isnan(w := as_weights(weights, frame))
    return table, whole, whole & (w > 0)


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) == "string"


def _notable(formulas: list[Formula], table: Table) -> Array:
    """Return a row of each level, and those in which a number is least, greatest or undefined.

    A smooth's basis is no larger than the count of its different values, so those have rows too.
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
    for smooth in (smooth for own in formulas for smooth in own.smooths):
        for factor, k in zip(smooth.arguments, smooth.k, strict=True):
            for name in [factor] if factor in values else factor.columns():
                rows += np.unique(np.asarray(values[name]), return_index=True)[1][: k + 1].tolist()
    return np.unique(rows)


def learning_calls(factor: Factor) -> list[Factor]:
    """List the calls, such as ``center(x)``, whose value in one row depends on the others."""
    return [call for name in LEARNED for call in factor.calls(name)] if factor.code else []


@dataclass(frozen=True)
class _Notable:
    frame: pd.DataFrame
    formulas: list[Formula]

    def __add__(self, other: Self) -> Self:
        frame = joined(self.frame, other.frame)
        rows = _notable(self.formulas, _usable(self.formulas, None, frame)[0])
        return replace(self, frame=frame.take(rows))


def _survey(
    formulas: list[Formula], weights: str | None, frame: pd.DataFrame, draw: Draw
) -> Totals:
    table, whole, used = _usable(formulas, weights, frame)
    found: Totals = {"rows": len(frame), "incomplete": int((~whole).sum())}
    for name in [*table.columns, *filter(None, [weights])] if not whole.all() else ():
        found["missing in", name] = int(frame[name].isna().to_numpy()[~whole].sum())
    if used.any():
        rows = np.flatnonzero(used)[_notable(formulas, table if used.all() else table.take(used))]
        found["notable"] = _Notable(frame.take(rows), formulas)
        found["sample"] = draw(1.0 * used)
        found["weight"] = as_weights(weights, frame)[used].sum()
    return found


def _warn_of_dates(frame: pd.DataFrame, formulas: list[Formula]) -> None:
    for name in dict.fromkeys(f.label for own in formulas for f in own.factors if not f.code):
        if name in frame and _is_text(frame[name]) and are_dates(frame[name].unique().tolist()):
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
    found = rows.reduce(partial(_survey, formulas, weights))
    if found.get("incomplete"):
        names = [key[1] for key, count in found.items() if key[0] == "missing in" and count]
        specify.report_missing(found["incomplete"], found["rows"], listing(names), missing)
    if "sample" not in found:
        raise ValueError("The data have 0 usable row(s); a model needs at least 2.")
    frame, chances = found["sample"].drawn()
    if chances.min() < 1:  # the notable rows are there to be seen, and not to be weighed
        frame = joined(frame, notable := found["notable"].frame)
        chances = np.append(chances, np.full(len(notable), 1e6))
    table = read_columns(frame, columns_of(formulas), uses_of(formulas))
    w = as_weights(weights, frame)
    if weights:
        warn_unless_counts(w, found["weight"], found["rows"])
    specify.warn_of_booleans(frame, formulas[1:])
    _warn_of_dates(frame, formulas)
    spec = specify.learn(statement, parsed, table, w / chances)
    if spec.width * spec.components > MOST_COEFFICIENTS:
        raise ValueError(
            f"On Dask a model can have up to {MOST_COEFFICIENTS} coefficients, not "
            f"{spec.width * spec.components:,}. Use fewer, or fit a sample in memory."
        )
    return spec, found["rows"]
