"""The range of the training rows in each numeric factor, and the new rows far outside it."""

from collections.abc import Iterable, Mapping

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.design.design import Design, Term
from bayesjoint.design.factors import Basis, Levels, Linear
from bayesjoint.errors import listing

type Ranges = dict[str, list[float]]

#: A row is far outside beyond this many times a column's range. A polynomial or a spline turns
#: away much sooner than a line does.
_FAR, _FAR_FOR_BASIS = 1.0, 0.25
_OUTLYING_SDS = 3.0


def _codings(terms: list[Term]) -> list[Linear]:
    return [coding for term in terms for coding, _ in term.factors]


def _numbers(codings: Iterable[Linear], table: Table) -> dict[str, tuple[Array, float]]:
    """Return each linear factor and the argument of each basis, with what is far for it."""
    linear, curved = {}, {}
    for coding in codings:
        # A smooth's straight term is centred, but the user knows the column itself.
        if isinstance(coding, Basis) or coding.factor.centres:
            label, values = coding.factor.argument(table, coding.memory)
            if isinstance(values, np.ndarray):
                curved[label] = values, _FAR_FOR_BASIS
        elif not isinstance(coding, Levels):
            linear[coding.factor.label] = coding.columns(table)[0], _FAR
    return linear | curved


def learn(designs: Iterable[Design], table: Table) -> Ranges:
    """Return the least and greatest values, rounded outwards so that they show no row."""
    ranges, terms = {}, [term for design in designs for term in design.terms]
    for name, (values, _) in _numbers(_codings(terms), table).items():
        if 0 < (span := np.ptp(values)) < np.inf:
            step = 10 ** (np.floor(np.log10(span)) - 1)
            ends = np.floor(values.min() / step), np.ceil(values.max() / step)
            ranges[name] = [float(step * end) for end in ends]
    return ranges


def outlying(terms: list[Term], table: Table, rows: Array) -> list[str]:
    """Name the numeric factors in which one of these rows is far out in a tail of the table."""
    names = []
    for name, (values, _) in _numbers(_codings(terms), table).items():
        is_indicator = len(np.unique(values)) <= 2
        distances = np.abs(values[rows] - values.mean())
        if not is_indicator and distances.max() > _OUTLYING_SDS * values.std():
            names.append(name)
    return names


def doubt(terms: list[Term], ranges: Mapping[str, list[float]], table: Table) -> str | None:
    """Word the warning about rows that are far outside in these terms, if there are any."""
    far, names = np.zeros(len(table), bool), []
    for name, (values, reach) in _numbers(_codings(terms) if len(table) else (), table).items():
        low, high = ranges.get(name, (-np.inf, np.inf))
        outside = (values < low - reach * (high - low)) | (values > high + reach * (high - low))
        if outside.any():
            far |= outside
            names.append(name)
    if not names:
        return None
    low, high = ranges[names[0]]
    ends = "" if names[0] in table.times else f" ({low:.10g} to {high:.10g})"
    others = f" So is {listing(names[1:], 3)}." * (len(names) > 1)
    return (
        f"In {table.where(far)}, {names[0]!r} is far outside the range of the training "
        f"data{ends}.{others} That is extrapolation: check the units."
    )
