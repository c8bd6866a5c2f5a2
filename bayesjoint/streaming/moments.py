"""Replace what the terms learnt from a sample by what all the rows give."""

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.expressions import Factor
from bayesjoint.data.levels import as_factor
from bayesjoint.data.scaling import gram
from bayesjoint.data.table import Table
from bayesjoint.design import curves, factors
from bayesjoint.design.curves import Curve
from bayesjoint.design.factors import Linear
from bayesjoint.spec import Spec
from bayesjoint.streaming.census import learning_calls
from bayesjoint.streaming.partitions import Partitions, Totals, chunks, merged

#: Finds totals in some rows, given their weights.
type OfChunk = Callable[[Table, Array], Totals]
#: The `curves.ends` of each smooth, by its part and its place in that formula.
type Ends = dict[tuple[str, int], list[tuple[float, float]]]

_MOST_GATHERED = 5_000_000  # rows of a column whose quantiles a basis needs


def _learners(spec: Spec) -> Iterator[tuple[str, Linear, list[Factor]]]:
    for part, design in spec.all_designs.items():
        for factor, coding in design.codings.items():
            if calls := learning_calls(factor):
                yield part, coding, calls


def _by_sums(calls: list[Factor]) -> bool:
    """Tell whether these calls need no more than a mean and a variance each."""
    plain = (isinstance(c.code, ast.Call) and not c.code.keywords for c in calls)
    return all(plain) and all(
        call.function in ("center", "scale") and len(learning_calls(call)) == 1 for call in calls
    )


def _curves(spec: Spec) -> Iterator[tuple[tuple[str, int], Curve]]:
    for part, design in spec.designs.items():
        yield from (((part, k), curve) for k, curve in enumerate(design.curves))


def _state(coding: Linear, call: Factor) -> dict[str, Any]:
    assert isinstance(call.code, ast.Call)
    return coding.factor.state_of(call.code, coding.memory)


def _for_calls(spec: Spec, table: Table, w: Array) -> Totals:
    found: Totals = {}
    for part, coding, calls in _learners(spec):
        if not _by_sums(calls):
            for name in coding.factor.columns():
                found["column", name] = [np.asarray(table.columns[name])]
            continue
        for k, call in enumerate(calls):
            x = call.argument(table, {})[1] - _state(coding, call)["center"]
            found[part, coding.factor, k] = np.array([len(x), x.sum(), x @ x])
    return found


def _for_knots(spec: Spec, ends: Ends, table: Table, w: Array) -> Totals:
    found: Totals = {}
    for (part, place), own_ends in ends.items():
        design = spec.designs[part]
        smooth = design.formula.smooths[place]
        values = curves.distinct_values(smooth, design.codings, table, own_ends)
        found |= {("values", part, place, key): own for key, own in values.items()}
    return found


def _for_projections(spec: Spec, table: Table, w: Array) -> Totals:
    found: Totals = {}
    for key, curve in _curves(spec):
        if curve.width:
            found["curve", key] = gram(curve.with_free_columns(table), w)
            found["weight", key] = w @ curve.covers(table)
    return found


def _sums(
    of_chunk: list[OfChunk], spec: Spec, weights: str | None, frame: pd.DataFrame, _: Any
) -> Totals:
    pieces = chunks(spec, weights, frame)
    return merged(*(find(table, w) for _, table, w in pieces for find in of_chunk))


def _gathered(pieces: list[Array]) -> Any:
    """Join the pieces of a column, which is a factor if they are text."""
    column = np.concatenate(pieces)
    return column if column.dtype.kind == "f" else as_factor(column)


def made_exact(
    spec: Spec, rows: Partitions, weights: str | None, count: int, sample: Table, w: Array
) -> Spec:
    """Return the model with the means, knots and projections of all the rows, in a few passes.

    `count` is the number of rows. The `sample` has their extremes, and `w` is its weights.
    """

    def one_pass(spec: Spec, *of_chunk: OfChunk) -> Totals:
        return rows.reduce(partial(_sums, list(of_chunk), spec, weights))

    learners = list(_learners(spec))
    for _, coding, calls in learners:
        if not _by_sums(calls) and count > _MOST_GATHERED:
            raise ValueError(
                f"{coding.factor.typed} needs a whole column at once, which is refused beyond "
                f"{_MOST_GATHERED:,} rows. Write a smooth, s(x), or powers such as I(x**2)."
            )
    if not (learners or spec.has_smooths):
        return spec
    found = one_pass(
        spec, partial(_for_calls, spec), partial(_for_knots, spec, _ends(spec, sample))
    )
    _correct_calls(spec, found)
    if not spec.has_smooths:
        return spec
    # The values of an argument such as scale(x) have just moved.
    if any(learning_calls(factor) for _, curve in _curves(spec) for factor in curve.smooth.factors):
        found = one_pass(spec, partial(_for_knots, spec, _ends(spec, sample)))
    spec = _with_knots(spec, found, sample, w)
    found = one_pass(spec, partial(_for_projections, spec))
    for key, curve in _curves(spec):
        if curve.width:
            curve.reproject(found["curve", key] / found["weight", key])
    return spec


def _ends(spec: Spec, sample: Table) -> Ends:
    return {
        (part, place): curves.ends(smooth, design.codings, sample)
        for part, design in spec.designs.items()
        for place, smooth in enumerate(design.formula.smooths)
    }


def _with_knots(spec: Spec, found: Totals, sample: Table, w: Array) -> Spec:
    designs = {}
    for part, design in spec.designs.items():
        values = [
            {key[3]: own for key, own in found.items() if key[:3] == ("values", part, place)}
            for place in range(len(design.formula.smooths))
        ]
        designs[part] = design.with_knots(values, sample, w)
    return replace(spec, designs=designs)


def _correct_calls(spec: Spec, found: Totals) -> None:
    """Put what calls such as ``center(x)`` learn from all the rows into their memory."""
    for part, coding, calls in _learners(spec):
        if not _by_sums(calls):
            columns = {name: _gathered(found["column", name]) for name in coding.factor.columns()}
            table = Table(
                columns, pd.RangeIndex(max(map(len, columns.values()))), times=spec.table.times
            )
            exact = factors.learn(coding.factor, table)
            if exact.keys != coding.keys:
                raise ValueError(
                    f"The quantiles of {coding.factor.typed} are tied at an end of its range, so a "
                    "sample cannot tell how many columns it has. Choose them with knots=c(...)."
                )
            coding.memory.update(exact.memory)
            continue
        for k, call in enumerate(calls):
            (n, total, squares), state = found[part, coding.factor, k], _state(coding, call)
            state["center"] = state["center"] + total / n
            if call.function == "scale":
                state["scale"] = np.sqrt((squares - total**2 / n) / (n - 1))


@dataclass(frozen=True)
class Sizes:
    """The sums that give each smooth's mean, sd and kurtosis over the rows."""

    spec: Spec

    def of(self, table: Table, w: Array) -> Totals:
        """Return those of some rows."""
        found = {}
        for key, curve in _curves(self.spec):
            x = self.spec.designs[key[0]].whole(curve, table) - curve.memory["centre"][:, None]
            found["size", key] = gram(np.vstack([np.ones(len(w)), x]), w * curve.covers(table))
            if curve.width:
                found["variances", key] = curve.variance_sums(table, w)
        return found

    def adopt(self, found: Totals) -> None:
        """Put them into the curves' memory."""
        for key, curve in _curves(self.spec):
            moments = found["size", key] / (found["size", key][0, 0] or 1.0)
            shift = moments[0, 1:] * curve.is_centred
            values, vectors = np.linalg.eigh(moments[1:, 1:] - np.outer(shift, shift))
            size = np.linalg.qr((vectors * np.sqrt(values.clip(0))).T, "r")
            curve.memory.update(centre=curve.memory["centre"] + shift, size=size)
            if curve.width:
                curve.learn_kurtosis(found["variances", key])
