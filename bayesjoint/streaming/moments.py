"""Replace what the terms learnt from a sample by what all the rows give.

That takes up to three passes, since each step needs the one before it:

1. what calls such as ``center(x)`` and ``bs(x)`` learn, and the values that place a smooth's knots;
2. those values again, if a smooth's argument holds such a call;
3. each smooth's projection off its unpenalised columns, under the new knots.

Each smooth's mean and size are then summed during the pass that draws the first sample.
"""

import ast
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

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
from bayesjoint.streaming.partitions import Draw, Partitions, Totals, chunks, merged, tagged

#: Finds totals in some rows, given their weights.
type OfChunk = Callable[[Table, Array], Totals]
#: The `curves.ends` of each smooth, by its part and its place in that formula.
type Ends = dict[tuple[str, int], list[tuple[float, float]]]

#: The most rows of a column that are brought into memory, for a basis that needs its quantiles.
_MOST_GATHERED = 5_000_000


class _LearningFactor(NamedTuple):
    """A factor of one part, with its `calls` whose value in one row depends on the others."""

    part: str
    coding: Linear
    calls: list[Factor]

    @property
    def needs_only_moments(self) -> bool:
        """Whether a mean and a variance serve for each call. If not, whole columns are needed."""
        return all(_is_plain_standardisation(call) for call in self.calls)

    def state(self, call: Factor) -> dict[str, Any]:
        """Return what one of the calls has learnt, to be read or changed in place."""
        assert isinstance(call.code, ast.Call)
        return self.coding.factor.state_of(call.code, self.coding.memory)


def made_exact(
    spec: Spec, rows: Partitions, weights: str | None, row_count: int, sample: Table, w: Array
) -> Spec:
    """Return the model with the means, knots and projections of all the rows, in a few passes.

    The `sample` has the rows' extremes, and `w` is its weights. The codings of `spec` are changed
    in place.
    """

    def one_pass(spec: Spec, *of_chunk: OfChunk) -> Totals:
        return rows.reduce(partial(_sum_over_chunks, list(of_chunk), spec, weights))

    learning_factors = list(_learning_factors(spec))
    for learning in learning_factors:
        if not learning.needs_only_moments and row_count > _MOST_GATHERED:
            raise ValueError(
                f"{learning.coding.factor.typed} needs a whole column at once, which is refused "
                f"beyond {_MOST_GATHERED:,} rows. Write a smooth, s(x), or powers such as I(x**2)."
            )
    if not (learning_factors or spec.has_smooths):
        return spec

    knot_values = partial(_knot_values, spec, _ends(spec, sample))
    totals = one_pass(spec, partial(_call_sums, spec), knot_values)
    for learning in learning_factors:
        if learning.needs_only_moments:
            _correct_moments(learning, totals)
        else:
            _learn_from_columns(learning, totals, spec.table.times)
    if not spec.has_smooths:
        return spec

    # The values of an argument such as scale(x) have just moved.
    arguments = [factor for _, _, curve in _curves(spec) for factor in curve.smooth.factors]
    if any(learning_calls(factor) for factor in arguments):
        totals = one_pass(spec, partial(_knot_values, spec, _ends(spec, sample)))
    spec = _with_knots(spec, totals, sample, w)

    totals = one_pass(spec, partial(_projection_sums, spec))
    for part, k, curve in _curves(spec):
        if curve.width:
            curve.reproject(totals["curve", part, k] / totals["weight", part, k])
    return spec


def _sum_over_chunks(
    of_chunk: list[OfChunk], spec: Spec, weights: str | None, frame: pd.DataFrame, draw: Draw
) -> Totals:
    """Add up what each function finds in each chunk of a partition. No sample is drawn."""
    pieces = chunks(spec, weights, frame)
    return merged(*(find(chunk.table, chunk.w) for chunk in pieces for find in of_chunk))


# Calls such as center(x).


def _learning_factors(spec: Spec) -> Iterator[_LearningFactor]:
    """Yield the factors, the response's included, that have learnt anything from the sample."""
    for part, design in spec.all_designs.items():
        for factor, coding in design.codings.items():
            if calls := learning_calls(factor):
                yield _LearningFactor(part, coding, calls)


def _is_plain_standardisation(call: Factor) -> bool:
    """Tell whether a call is ``center`` or ``scale``, with no options and no such call inside."""
    has_no_options = isinstance(call.code, ast.Call) and not call.code.keywords
    is_innermost = len(learning_calls(call)) == 1  # the list has the call itself
    return has_no_options and is_innermost and call.function in ("center", "scale")


def _call_sums(spec: Spec, table: Table, w: Array) -> Totals:
    """Return n, Σx and Σx² of each call's argument, or else the columns that it reads.

    As in memory, these calls take no account of the weights.
    """
    totals: Totals = {}
    for learning in _learning_factors(spec):
        factor = learning.coding.factor
        if not learning.needs_only_moments:
            for name in factor.columns():
                totals["column", name] = [np.asarray(table.columns[name])]  # lists add by joining
            continue
        for k, call in enumerate(learning.calls):
            _, argument = call.argument(table, {})
            # About the sample's mean, the squares lose no digits to a large mean.
            x = argument - learning.state(call)["center"]
            totals["moments", learning.part, factor, k] = np.array([len(x), x.sum(), x @ x])
    return totals


def _correct_moments(learning: _LearningFactor, totals: Totals) -> None:
    """Give each call of ``center`` or ``scale`` the mean and the sd of all the rows."""
    for k, call in enumerate(learning.calls):
        n, total, squares = totals["moments", learning.part, learning.coding.factor, k]
        state = learning.state(call)
        state["center"] = state["center"] + total / n
        if call.function == "scale":
            state["scale"] = np.sqrt((squares - total**2 / n) / (n - 1))


def _learn_from_columns(learning: _LearningFactor, totals: Totals, times: dict[str, str]) -> None:
    """Have a factor learn again, from the whole of each column that it reads."""
    coding = learning.coding
    columns = {name: _whole_column(totals["column", name]) for name in coding.factor.columns()}
    row_count = max(len(column) for column in columns.values())
    exact = factors.learn(coding.factor, Table(columns, pd.RangeIndex(row_count), times=times))
    if exact.keys != coding.keys:
        raise ValueError(
            f"The quantiles of {coding.factor.typed} are tied at an end of its range, so a "
            "sample cannot tell how many columns it has. Choose them with knots=c(...)."
        )
    coding.memory.update(exact.memory)


def _whole_column(pieces: list[Array]) -> Array | pd.Categorical:
    """Join the pieces of a column, which is a factor if they are text."""
    column = np.concatenate(pieces)
    return column if column.dtype.kind == "f" else as_factor(column)


# Smooths.


def _curves(spec: Spec) -> Iterator[tuple[str, int, Curve]]:
    """Yield each curve, after its part and its place among that part's curves."""
    for part, design in spec.designs.items():
        for k, curve in enumerate(design.curves):
            yield part, k, curve


def _ends(spec: Spec, sample: Table) -> Ends:
    """Return the range of each smooth's arguments, from a sample that has their extremes."""
    return {
        (part, place): curves.ends(smooth, design.codings, sample)
        for part, design in spec.designs.items()
        for place, smooth in enumerate(design.formula.smooths)
    }


def _knot_values(spec: Spec, ends: Ends, table: Table, w: Array) -> Totals:
    """Return the distinct values of each smooth's arguments, among which its knots are placed."""
    totals: Totals = {}
    for (part, place), smooth_ends in ends.items():
        design = spec.designs[part]
        smooth = design.formula.smooths[place]
        distinct = curves.distinct_values(smooth, design.codings, table, smooth_ends)
        for key, values in distinct.items():
            totals["values", part, place, key] = values
    return totals


def _with_knots(spec: Spec, totals: Totals, sample: Table, w: Array) -> Spec:
    """Return the model whose smooths have their knots from the `_knot_values` of all the rows."""
    designs = {}
    for part, design in spec.designs.items():
        places = range(len(design.formula.smooths))
        values = [tagged(totals, "values", part, place) for place in places]
        designs[part] = design.with_knots(values, sample, w)
    return replace(spec, designs=designs)


def _projection_sums(spec: Spec, table: Table, w: Array) -> Totals:
    """Return each curve's X'WX with its unpenalised columns, and the weight of its rows."""
    totals: Totals = {}
    for part, k, curve in _curves(spec):
        if curve.width:
            totals["curve", part, k] = gram(curve.with_free_columns(table), w)
            totals["weight", part, k] = w @ curve.covers(table)
    return totals


def smooth_sums(spec: Spec, table: Table, w: Array) -> Totals:
    """Return the sums over some rows that give each smooth's mean, sd and kurtosis."""
    totals: Totals = {}
    for part, k, curve in _curves(spec):
        x = spec.designs[part].whole(curve, table) - curve.memory["centre"][:, None]
        # With a leading constant, one matrix holds Σw, Σwx and Σwxx'.
        with_constant = np.vstack([np.ones(len(w)), x])
        totals["size", part, k] = gram(with_constant, w * curve.covers(table))
        if curve.width:
            totals["variances", part, k] = curve.variance_sums(table, w)
    return totals


def adopt_smooth_sums(spec: Spec, totals: Totals) -> None:
    """Put what the `smooth_sums` of all the rows give into the curves' memory."""
    for part, k, curve in _curves(spec):
        sums = totals["size", part, k]
        total_weight = sums[0, 0]
        moments = sums / (total_weight or 1.0)
        mean = moments[0, 1:] if curve.is_centred else np.zeros(len(moments) - 1)
        covariance = moments[1:, 1:] - np.outer(mean, mean)
        # A triangular R with R'R = covariance, which may be singular and so have no Cholesky
        # factor. |Rb| is then the smooth's sd over the rows, under the coefficients b.
        values, vectors = np.linalg.eigh(covariance)
        size = np.linalg.qr((vectors * np.sqrt(values.clip(0))).T, "r")
        curve.memory.update(centre=curve.memory["centre"] + mean, size=size)
        if curve.width:
            curve.learn_kurtosis(totals["variances", part, k])
