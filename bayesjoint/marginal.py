"""What a covariate does to the response's distribution, on average over the rows."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array, Params
from bayesjoint.data.formula import uses_of
from bayesjoint.data.frames import Data
from bayesjoint.data.table import Table
from bayesjoint.errors import check_choice, warn
from bayesjoint.objectives.predictive import Predictive
from bayesjoint.results import subgroups
from bayesjoint.results.base import Result
from bayesjoint.results.fit import Fit
from bayesjoint.results.posterior import Posterior
from bayesjoint.results.quantities import Quantity
from bayesjoint.spec import Spec
from bayesjoint.terms.groups import Group

_STEP = 1e-4  # of a column's range, as in marginaleffects, or of a value that is near zero
_ONE_SD = 0.682689  # the probability within one standard error


class _Contrast(NamedTuple):
    """The rows with a column at two values, and what each row's difference is divided by."""

    name: str
    high: Table
    low: Table
    step: Array


def effects(
    result: Result,
    x: str | Sequence[str] | None = None,
    kind: str = "mean",
    q: Any = None,
    by: str | None = None,
    *,
    y: Any = None,
    data: Data | None = None,
    interval: float = 0.95,
    original: bool = False,
) -> pd.DataFrame:
    """Return the average effect of covariates on the mean, sd, a quantile or a probability.

    For a number that is the mean over the rows of ∂g/∂x, where g is the quantity. For a factor, or
    a column of 0 and 1, it is the mean of g with every row at a level, less that with every row at
    the reference. Each counts all the parts and terms that x enters. These are the conventions of
    ``avg_slopes`` in marginaleffects (Arel-Bundock, Greifer and Heiss, 2024).

    Parameters
    ----------
    result : Fit or Posterior
    x : str or list of str, optional
        By default every covariate, but for offsets and the groups of random effects.
    kind, q, y, original
        As for ``predict``. ``kind="exceedance"`` is P(Y > y).
    by : str, optional
        A column within whose levels to average. Many different numbers are cut into four bands.
    data : frame, optional
        The rows to average over, by default the fitted ones under their case weights.
    interval : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        ``term`` and ``contrast``; any `by`, ``response``, ``q`` or ``y``; and ``estimate``, ``se``,
        ``lower`` and ``upper``. For a posterior those are its mean, sd and equal-tailed interval.
    """
    if not isinstance(result, Result):
        raise TypeError("effects takes a Fit or a Posterior.")
    spec, quantity = result.spec, Quantity.of(result.spec, kind, q, y, original)
    names = _covariates(spec) if x is None else [x] if isinstance(x, str) else list(x)
    if not names:
        raise ValueError("The model has no covariates.")
    for name in names:
        check_choice("x", name, spec.covariates)
        if name in _grouping_columns(spec) and name not in _covariates(spec):
            raise ValueError(f"{name!r} is a group of random effects. See group_effects().")
    if y is not None and spec.transform.steps and not original and len(spec.table):
        seen = spec.observed(spec.training()[0])
        if np.max(y) > np.nanmax(seen) or np.min(y) < np.nanmin(seen):
            warn(
                f"y lies outside the values of {spec.response.labels[0]}. If it is in the units of "
                f"{spec.transform.name}, use original=True."
            )
    rows = subgroups.read(result, data, by, with_y=False)
    prepared = result.predictor.affordable(result._prepared(quantity.needs), rows.table)
    varied, reduce = result._interval(prepared, interval)
    note = result._interval_note(interval)
    one_sd, shared = result._interval(prepared, _ONE_SD)[1], _shared(result, varied)
    average = partial(_average, result, quantity, rows.shares())
    keys: list[tuple[Any, ...]] = []
    found = []
    groups = {} if by is None else {by: rows.labels}
    for name in names:
        for contrast in _contrasts(spec, rows.table, name):
            values = average(contrast, varied, shared)
            if isinstance(result, Posterior):
                estimate, se = values.mean(axis=0), values.std(axis=0)
            else:
                estimate = average(contrast, prepared, [])[0]
                se = np.ptp(one_sd(values), axis=-1) / 2
            found.append(
                np.column_stack([estimate.ravel(), se.ravel(), reduce(values).reshape(-1, 2)])
            )
            keys += product([name], [contrast.name], *groups.values(), *quantity.axes.values())
    labels = pd.DataFrame(keys, columns=["term", "contrast", *groups, *quantity.axes])
    numbers = pd.DataFrame(np.vstack(found), columns=["estimate", "se", "lower", "upper"])
    if doubt := quantity.doubt(numbers["estimate"].to_numpy()):
        warn(doubt)
    table = pd.concat([labels, numbers], axis=1)
    table.attrs["note"] = note
    return table


def _average(
    result: Result,
    quantity: Quantity,
    shares: Array,
    contrast: _Contrast,
    params: Params,
    shared: list[tuple[Group, Array]],
) -> Array:
    """Return the mean difference in each subgroup, under each of the `params`."""
    total, half, sums = np.zeros(()), len(params["location"]) // 2, dict[int, Array]()
    near = isinstance(result, Fit) and half and result._covariance.kind != "bootstrap"
    evaluate = _linearised if near else partial(Quantity.each, rows=None)
    for some in result._slices(contrast.low, params):
        high, low = (
            evaluate(quantity, result.predictor.predictive(params, own.take(some)))
            for own in (contrast.high, contrast.low)
        )
        with np.errstate(invalid="ignore"):
            changes, weights = high - low, shares[:, some] / contrast.step[some]
            total = total + np.einsum("gi,di...->dg...", weights, changes)
            for k, (group, at) in enumerate(shared):
                each = np.einsum("gi,di...->idg...", weights, changes[at] - changes[at + half]) / 2
                own = sums.setdefault(k, np.zeros((group.width, *each.shape[1:])))
                np.add.at(own, group.codes(contrast.low.take(some)).clip(0), each)
    for k, (_, at) in enumerate(shared):  # the levels' errors are independent
        centre, size = (total[at] + total[at + half]) / 2, np.linalg.norm(sums[k], axis=0)
        total[at], total[at + half] = centre + size, centre - size
    return total


def _linearised(quantity: Quantity, predictive: Predictive) -> Array:
    """Return a quantity under many small variations, from its slope in each of the few parts."""
    values, count = predictive.values, len(predictive.values)
    if type(predictive) is not Predictive or predictive.shape[1:-1] != (1,):
        return quantity.each(predictive, None)
    centres = {name: value.mean(axis=0) for name, value in values.items()}
    steps = {name: np.abs(value - centres[name]).max(axis=0) for name, value in values.items()}
    signs = np.vstack([np.eye(count), -np.eye(count)]).T[..., None, None]
    moved = {
        name: centres[name] + own * steps[name] for name, own in zip(values, signs, strict=True)
    }
    above, below = np.split(quantity.each(Predictive(predictive.family, moved), None), 2)
    shares = [(values[name] - centres[name]) / (steps[name] + 1e-300) for name in values]
    along = np.array([np.broadcast_to(own, predictive.shape)[:, 0] for own in shares])
    with np.errstate(invalid="ignore"):
        return (above[0] + below[0] + np.einsum("kdi,ki...->di...", along, above - below)) / 2


def _shared(result: Result, varied: Params) -> list[tuple[Group, Array]]:
    """List each grouping with those of a fit's variations that move all its levels at once."""
    if isinstance(result, Posterior) or not result.spec.has_groups:
        return []

    def moved(value: Array) -> Array:
        return np.not_equal(*value.reshape(2, len(value) // 2, -1)).sum(axis=1)

    total, groups, counts = sum(map(moved, varied.values())), {}, dict[Any, Array]()
    for part, design in result.spec.designs.items():
        first = 0
        for group in design.groups:
            own = moved(varied[f"{part}_effect"][..., first : (first := first + group.width)])
            groups[group.grouping] = group
            counts[group.grouping] = counts.get(group.grouping, 0) + own
    return [(groups[k], np.flatnonzero((own == total) & (own > 0))) for k, own in counts.items()]


def _covariates(spec: Spec) -> list[str]:
    formulas = [design.formula for design in spec.designs.values()]
    factors = [factor for own in formulas for term in own.terms for factor in term]
    factors += [factor for own in formulas for smooth in own.smooths for factor in smooth.factors]
    factors += [factor for own in formulas for bar in own.bars for factor in bar.inner.factors]
    used = {name for factor in factors for name in factor.columns()}
    return [name for name in spec.covariates if name in used and not _is_text_date(spec, name)]


def _grouping_columns(spec: Spec) -> set[str]:
    bars = [bar for design in spec.designs.values() for bar in design.formula.bars]
    return {name for bar in bars for factor in bar.by for name in factor.columns()}


def _is_text_date(spec: Spec, name: str) -> bool:
    formulas = [design.formula for design in spec.designs.values()]
    return name in uses_of(formulas).dates and name not in spec.table.times


def _contrasts(spec: Spec, table: Table, name: str) -> Iterator[_Contrast]:
    if _is_text_date(spec, name):
        raise ValueError(
            f"{name!r} has no slope, since date() reads it. Make it a column of dates."
        )
    known = spec.training()[0] if len(spec.table) else table
    column, ones = known.columns[name], np.ones(len(table))
    coded = [
        keys for d in spec.designs.values() for f, keys in d.levels.items() if f.columns() == [name]
    ]
    if known.has_levels(name) or coded:
        levels = known.factor(name)
        places = dict(zip(*np.unique(levels.codes, return_index=True), strict=True))
        places = {str(levels.categories[code]): row for code, row in places.items()}
        order = [key for key in (coded[0] if coded else ()) if key in places]
        first, *others = dict.fromkeys([*order, *places])
        base = table.set_from(known, places[first], [name])
        for level in others:
            at_level = table.set_from(known, places[level], [name])
            yield _Contrast(f"{level} - {first}", at_level, base, ones)
    elif np.isin(column, (0, 1)).all():
        yield _Contrast("1 - 0", _with(table, name, ones), _with(table, name, 0 * ones), ones)
    else:
        values, span = table.columns[name], np.ptp(column) or 1.0
        # A log or a root bends sharply near zero, and has no value below it.
        positive = column.min() >= 0
        size = np.clip(values, _STEP * span, span) if positive else span * ones
        high, low = values + _STEP * size / 2, values - _STEP * size / 2
        low = np.where(positive & (values >= 0) & (low <= 0), values, low)
        yield _Contrast("dY/dX", _with(table, name, high), _with(table, name, low), high - low)


def _with(table: Table, name: str, values: Any) -> Table:
    return replace(table, columns=table.columns | {name: values})
