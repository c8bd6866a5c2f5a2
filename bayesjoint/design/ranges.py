"""The range of the training rows in each numeric factor, and the new rows far outside it."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.design.design import Design, Term
from bayesjoint.design.factors import Basis, Levels
from bayesjoint.errors import listing

#: The least and the greatest value of each numeric factor, by its label.
type Ranges = dict[str, list[float]]

#: A row is far outside a range if it is beyond an end by this share of the range's length.
_FAR = 1.0
#: The same for the argument of a polynomial or a spline, which turns away sooner than a line does.
_FAR_FOR_BASIS = 0.25
#: A value is far out in a tail if it is over this many sds from the mean.
_OUTLYING_SDS = 3.0


class _Covariate(NamedTuple):
    """A numeric factor in some rows, and the share of its range that counts as far outside."""

    values: Array
    far: float


def _covariates(terms: list[Term], table: Table) -> dict[str, _Covariate]:
    """Return each linear factor and the argument of each basis, by their labels."""
    linear = {}
    curved = {}
    for coding in (coding for term in terms for coding, _ in term.factors):
        # A smooth's straight term is centred, but the user knows the column itself.
        if isinstance(coding, Basis) or coding.factor.centres:
            label, values = coding.factor.argument(table, coding.memory)
            if isinstance(values, np.ndarray):
                curved[label] = _Covariate(values, _FAR_FOR_BASIS)
        elif not isinstance(coding, Levels):
            (column,) = coding.columns(table)
            linear[coding.factor.label] = _Covariate(column, _FAR)
    return linear | curved  # a column that is in both gets the stricter limit


def learn(designs: Iterable[Design], table: Table) -> Ranges:
    """Return the range of each numeric factor in the training rows.

    The ends are rounded outwards, to two digits of the range's length, so that a result that is
    saved without its rows discloses no row's value.
    """
    terms = [term for design in designs for term in design.terms]
    ranges = {}
    for name, (values, _) in _covariates(terms, table).items():
        length = np.ptp(values)
        if 0 < length < np.inf:
            step = 10 ** (np.floor(np.log10(length)) - 1)
            low = step * np.floor(values.min() / step)
            high = step * np.ceil(values.max() / step)
            ranges[name] = [float(low), float(high)]
    return ranges


def outlying(terms: list[Term], table: Table, rows: Array) -> list[str]:
    """Name the numeric factors in which one of these rows is far out in a tail of the table."""
    names = []
    for name, (values, _) in _covariates(terms, table).items():
        is_indicator = len(np.unique(values)) <= 2
        distances = np.abs(values[rows] - values.mean())
        if not is_indicator and distances.max() > _OUTLYING_SDS * values.std():
            names.append(name)
    return names


def extrapolation_warning(
    terms: list[Term], ranges: Mapping[str, list[float]], table: Table
) -> str | None:
    """Return a warning of extrapolation, if any row is far outside the `ranges` in these terms."""
    if not len(table):
        return None
    extrapolated = np.zeros(len(table), bool)
    names = []
    for name, (values, far) in _covariates(terms, table).items():
        if name not in ranges:
            continue
        low, high = ranges[name]
        margin = far * (high - low)
        outside = (values < low - margin) | (values > high + margin)
        if outside.any():
            extrapolated |= outside
            names.append(name)
    if not names:
        return None

    first, *others = names
    low, high = ranges[first]
    # A date's range is in days since 1970, which would tell the user nothing.
    ends = "" if first in table.times else f" ({low:.10g} to {high:.10g})"
    also = f" So is {listing(others, 3)}." if others else ""
    return (
        f"In {table.where(extrapolated)}, {first!r} is far outside the range of the training "
        f"data{ends}.{also} That is extrapolation: check the units."
    )
