"""What a covariate does to the response's distribution, on average over the rows.

`contrasts` chooses what to compare for each column, with the help of `slopes` and `steps` for a
number. `averages` then averages each comparison over the rows, and finds its interval.
"""

import math
from collections.abc import Hashable, Sequence
from itertools import product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesjoint.arrays import Params
from bayesjoint.data.frames import Data
from bayesjoint.data.table import Table
from bayesjoint.errors import check_choice, listing, warn
from bayesjoint.inference.effects import averages, contrasts
from bayesjoint.predict.predictor import Predictor
from bayesjoint.results import batches, subgroups
from bayesjoint.results.base import Result
from bayesjoint.results.quantities import Quantity
from bayesjoint.spec import Spec

#: The table's columns after the labels.
_NUMBERS = ["estimate", "se", "lower", "upper"]
#: A gradient has a number for each coefficient and subgroup, so it is taken for so many at a time.
_SUBGROUPS_AT_ONCE = 100
#: The memory of one line of the table, with its Python objects, counted in doubles.
_CELLS_PER_LINE = 20
_TEXT_DATES = "since date() reads it from text. Make it a column of dates."


def effects(
    result: Result,
    x: str | Sequence[str] | None = None,
    kind: str = "mean",
    q: ArrayLike | None = None,
    by: str | None = None,
    *,
    y: ArrayLike | None = None,
    data: Data | None = None,
    interval: float = 0.95,
    original: bool = False,
) -> pd.DataFrame:
    """Return the average effect of covariates on the mean, sd, a quantile or a probability.

    For a number that is the mean over the rows of ∂g/∂x, where g is the quantity. For a factor, or
    a column of 0 and 1, it is the mean of g with every row at a level, less that with every row at
    the reference. Each counts all the parts and terms that x enters. These are the conventions of
    ``avg_slopes`` in marginaleffects (Arel-Bundock, Greifer and Heiss, 2024).

    A step in a number, such as ``I(age >= 65)`` or ``floor(x)``, has no slope. It gets a contrast
    of its own, and is held in the slope of the number's other terms. A number whose slope is
    infinite in some row, as that of ``sqrt(x)`` is at 0, gets the contrast between its quartiles.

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
        A `by` that has one of these names gets the prefix ``by_``.
    """
    if not isinstance(result, Result):
        raise TypeError("effects takes a Fit or a Posterior.")
    spec = result.spec
    quantity = Quantity.of(spec, kind, q, y, original)
    names = _checked_names(spec, x)
    if y is not None and not original:
        _check_units(spec, y)

    # A part that the quantity ignores is read too if x is in it, so that x still gets its lines.
    parts = [
        part
        for part, design in spec.designs.items()
        if part in quantity.parts or not set(names).isdisjoint(design.formula.columns)
    ]
    predictor = result.predictor.reading(parts)
    rows = subgroups.read(result, data, by, with_y=False, reader=predictor.spec)
    prepared = predictor.affordable(result._prepared(quantity.needs), rows.table)
    averagers = [
        averages.averager(result, quantity, predictor, prepared, piece, interval)
        for piece in rows.in_pieces(_SUBGROUPS_AT_ONCE)
    ]

    axes = quantity.axes
    if by is not None:
        is_taken = by in ("term", "contrast", *axes, *_NUMBERS)
        axes = {f"by_{by}" if is_taken else by: rows.labels} | axes
    lines_per_contrast = math.prod(len(labels) for labels in axes.values())
    sensitivity = averagers[0].sensitivity  # which they all share
    keys: list[tuple[Hashable, ...]] = []
    summaries = []
    for name in names:
        of_column = contrasts.of_column(name, spec, predictor, rows.table, sensitivity)
        cells = _CELLS_PER_LINE * len(of_column) * lines_per_contrast
        batches.check_size(f"the table of effects of {name!r}", cells)
        for contrast in of_column:
            for averager in averagers:
                summaries.append(averager.summary(contrast).reshape(-1, len(_NUMBERS)))
            keys += product([name], [contrast.name], *axes.values())
    if not summaries:
        raise ValueError(
            f"There is nothing to contrast in {listing(names)}: the rows are all at one level, or "
            "on one side of each step. Pass data that have others too."
        )

    labels = pd.DataFrame(keys, columns=["term", "contrast", *axes])
    numbers = pd.DataFrame(np.vstack(summaries), columns=_NUMBERS)
    quantity.warn_of_missing_moment(numbers["estimate"].to_numpy())
    if (numbers["se"] == 0).any() and _is_at_a_bound(predictor, quantity, prepared, rows.table):
        warn(
            f"The {kind} is at the end of its range in every row, so a small change in a covariate "
            "does not move it. An effect of exactly 0 with no error says only that. Choose a less "
            f"extreme {'y' if quantity.is_probability else 'q'}."
        )
    table = pd.concat([labels, numbers], axis=1)
    table.attrs["note"] = result._interval_note(interval)
    return table


def _checked_names(spec: Spec, x: str | Sequence[str] | None) -> list[str]:
    """Return the columns whose effects were asked for, and refuse any that has none."""
    with_effects = _covariates(spec)
    text_dates = contrasts.text_dates(spec)
    if x is not None:
        names = [x] if isinstance(x, str) else list(x)
    elif with_effects:
        names = with_effects
        if text_dates:
            warn(f"{listing(sorted(text_dates))} is left out, {_TEXT_DATES}")
    else:
        names = sorted(text_dates)  # to be refused below, with the reason
    if not names:
        raise ValueError("The model has no covariates.")
    bars = [bar for design in spec.designs.values() for bar in design.formula.bars]
    groupings = {name for bar in bars for factor in bar.by for name in factor.columns()}
    for name in names:
        check_choice("x", name, spec.covariates)
        if name in groupings and name not in with_effects:
            raise ValueError(f"{name!r} is a group of random effects. See group_effects().")
        if name in text_dates:
            raise ValueError(f"{name!r} has no slope, {_TEXT_DATES}")
    return names


def _covariates(spec: Spec) -> list[str]:
    """List the columns that have an effect, without offsets and groupings."""
    factors = [f for design in spec.designs.values() for f in contrasts.effect_factors(design)]
    used = {name for factor in factors for name in factor.columns()} - contrasts.text_dates(spec)
    return [name for name in spec.covariates if name in used]


def _check_units(spec: Spec, y: ArrayLike) -> None:
    """Warn of a threshold that seems to be in the units of a transformed response's column."""
    try:
        transform = spec.transform
    except ValueError:  # a response such as I(a - b) has no other units
        return
    if not (transform.steps and len(spec.table)):
        return
    table, _ = spec.training()
    seen = spec.observed(table)
    thresholds = np.asarray(y)
    if thresholds.max() > np.nanmax(seen) or thresholds.min() < np.nanmin(seen):
        warn(
            f"y lies outside the values of {spec.response.labels[0]}. If it is in the units of "
            f"{transform.name}, use original=True."
        )


def _is_at_a_bound(
    predictor: Predictor, quantity: Quantity, prepared: Params, table: Table
) -> bool:
    """Tell whether one of the probabilities or quantiles is at a bound in all these rows."""
    if quantity.at is None:
        return False
    rows = batches.Rows.all_of(table)
    values = batches.ask(predictor, prepared, quantity.pooled, rows, cells=quantity.cells)
    return bool(np.isin(values, quantity.bounds).all(axis=0).any())
