"""The functions that a formula may call, and what to write for those that it may not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data import bases, censoring, dates
from bayesjoint.data.bases import LEARNED, State
from bayesjoint.data.levels import (
    BOOLEANS,
    as_factor,
    by_level,
    is_boolean,
    label,
    respelt,
    spellings,
)
from bayesjoint.errors import listing

#: A value in a formula, whose type the user decides and each function checks. It is a column of
#: doubles, a categorical, a dict of columns, a number, text, a Boolean, None, or a list of values.
type Value = Any

_FROM_NUMPY = "log log2 log10 log1p exp expm1 sqrt square abs sign floor sin cos tan tanh".split()
#: The functions of one number.
_ELEMENTWISE: dict[str, Callable[[Array], Array]] = {
    **{name: getattr(np, name) for name in _FROM_NUMPY},
    "I": np.asarray,
    "offset": np.asarray,
}
#: The functions of two numbers.
_PAIRWISE = {"minimum": np.minimum, "maximum": np.maximum, "power": np.power}
#: The functions that make a term, as a message lists them.
_TERM_FUNCTIONS = (*_ELEMENTWISE, *_PAIRWISE, *LEARNED, "date", "C", "relevel")
#: Those, and the two that only make arguments for them.
FUNCTIONS = (*_TERM_FUNCTIONS, "c", "Treatment")
#: R's and patsy's names for ours.
ALIASES = {"factor": "C", "as.factor": "C", "pmin": "minimum", "pmax": "maximum", "Surv": "surv"}
REFERENCE_ADVICE = (
    "A factor's first level is its reference. To choose it, write C(g, Treatment('b')) or "
    "C(g, levels=['b', 'a'])."
)
#: What to write for functions of R and of other libraries. A key lists the names that it serves.
_ADVICE = {
    "s te": "A smooth must be a whole term of a right-hand side.",
    "rcs": "That is a natural spline. Write ns(x, knots=c(4, 6), Boundary.knots=c(1, 9)), with the "
    "first and last of its knots as Boundary.knots.",
    "polym": "For a polynomial in two columns, write poly(a, 2) * poly(b, 2).",
    "quantile median seq range rep": "Compute the numbers first, and list them, as in c(2, 5, 8).",
    "strata": "For a scale in each stratum, as in survreg, pass scale='C(g)'.",
    "cluster": "Leave it out, and call fit.with_errors('cluster', cluster=data['g']).",
    "pb ps cs lo ti t2 pspline": "For a smooth, write s(x) or te(x, z).",
    "random re frailty": "For a random intercept, write (1 | g).",
    "standardize mean sd std": "Write center(x) or scale(x).",
    "min max clip": "Write minimum(a, b) or maximum(a, b).",
    "ifelse where if_else cut": "Compare, as in I(x > 0), or multiply by it, as in I(a * (x > 0)).",
    "as.Date ymd dmy mdy to_datetime pd.to_datetime": "Write date(x).",
    "as.numeric as.integer as.double float int": "Convert a factor to numbers in the data.",
    "ordered as.ordered as.character str": "For a factor, write C(g).",
    "Sum Helmert Poly Diff contr.sum contr.helmert contr.poly contr.treatment": REFERENCE_ADVICE,
    "cbind": "Join covariates with +. cbind may stand only for the whole left of '~'.",
    "interaction": "Write a:b.",
    "Q": "Write Q('name'), or put the name in backticks.",
}


def advice(name: str) -> str:
    """Say what to write for a function that a formula may not call."""
    for names, text in _ADVICE.items():
        if name in names.split():
            return text
    return f"It may call {', '.join(_TERM_FUNCTIONS)}."


def numbers(value: Value) -> Value:
    """Return a value as doubles, if arithmetic has a meaning for it."""
    if isinstance(value, int):
        # By way of text, a whole number beyond the largest double becomes infinite.
        return np.float64(str(int(value)))
    if isinstance(value, pd.Categorical) and is_boolean(value):
        return by_level(value, [BOOLEANS[level.lower()] for level in value.categories])
    if not isinstance(value, np.ndarray | np.float64):
        raise TypeError("arithmetic needs numbers, not text, a list or a basis")
    return value


def call(
    name: str, args: list[Value], named: dict[str, Value], state: State, strict: bool = True
) -> Value:
    """Apply a function. `state` keeps what it learns from the training rows.

    `strict` is False for the formula of a file of format 1.
    """
    if name in LEARNED:
        x = numbers(args[0]) if args else None
        if not isinstance(x, np.ndarray):
            raise TypeError(f"{name} needs a column first, without a name, as in {name}(x, ...)")
        return bases.evaluate(name, x, args[1:], named, state, strict)
    if name in censoring.CALLS:
        return _call_censoring(name, args, named, state)
    if name == "c" and not named:
        return _concatenated(args)
    if name in _OF_LABELS:
        try:
            return _OF_LABELS[name](state, *args, **named)
        except TypeError:
            usage = "Write date(x) or date(x, order='dmy')." if name == "date" else REFERENCE_ADVICE
            raise TypeError(f"{name} does not take these arguments. {usage}") from None
    return _call_numeric(name, args, named)


def _concatenated(values: list[Value]) -> list[Value]:
    """Return R's ``c(...)``, which flattens the lists among its arguments."""
    items = []
    for value in values:
        items += value if isinstance(value, list) else [value]
    return items


def _call_numeric(name: str, args: list[Value], named: dict[str, Value]) -> Value:
    count = 2 if name in _PAIRWISE else 1
    if named or len(args) != count:
        message = f"{name} takes {count} unnamed argument(s)"
        if name == "log":
            message += ". For another base, write log2(x), log10(x) or I(log(x) / log(3))"
        raise TypeError(message)
    if name in _PAIRWISE:
        return _PAIRWISE[name](*map(numbers, args))
    function = _ELEMENTWISE[name]
    (argument,) = args
    if isinstance(argument, list):  # as in knots=log(c(10, 100))
        return [function(numbers(item)) for item in argument]
    return function(numbers(argument))


def _call_censoring(
    name: str, args: list[Value], named: dict[str, Value], state: State
) -> censoring.Recorded:
    function, usage = censoring.CALLS[name]
    if name == "surv" and len(args) == 2:
        time, event = args
        args = [time, _event_codes(event)]
    args = [None if value is None else numbers(value) for value in args]
    named = {key: None if value is None else numbers(value) for key, value in named.items()}
    try:
        recorded = function(state, *args, **named)
    except TypeError:
        raise TypeError(f"write {usage}") from None
    if not recorded["y"].ndim:
        raise TypeError(f"it needs a column, as in {usage}")
    return recorded


def _event_codes(event: Value) -> Value:
    """Return the event of ``surv`` as numbers, if it is a factor whose levels are 0, 1 or 2."""
    if not isinstance(event, pd.Categorical) or is_boolean(event):
        return event
    levels = event.categories.tolist()
    if not set(levels) <= {"0", "1", "2"}:
        advice = censoring.event_advice(repr(levels[-1]))
        raise ValueError(f"the event must be two-valued, 0 or 1, not {listing(levels)}. {advice}")
    return by_level(event, [float(level) for level in levels])


class Spelt(NamedTuple):
    """A column as a factor whose levels are spelt as in the data.

    Attributes
    ----------
    factor : pandas.Categorical
    numeric : bool
        Whether its levels are numbers, so that "7" is "7.0", and not codes.
    """

    factor: pd.Categorical
    numeric: bool

    @classmethod
    def of(cls, value: Value) -> "Spelt":
        """Treat a column's distinct values as levels."""
        if isinstance(value, Spelt):
            return value
        if not isinstance(value, np.ndarray | pd.Categorical):
            raise ValueError("a factor needs a column")
        return cls(as_factor(value), isinstance(value, np.ndarray))

    def levels_like(self, constant: object) -> list[str]:
        """Return the levels that a constant of the formula stands for."""
        as_number = self.numeric or not isinstance(constant, str)
        (levels,) = spellings([label(constant)], self.factor.categories, as_number)
        return levels


class _Reference(NamedTuple):
    """The value of ``Treatment(level)``."""

    level: object


def _treatment(state: State, reference: object = None) -> _Reference:
    return _Reference(reference)


def _factor(state: State, x: Value, contrast: Value = None, levels: Value = None) -> pd.Categorical:
    """Compute ``C(x, Treatment(level), levels=[...])``, or R's ``factor(x, levels)``."""
    column = Spelt.of(x)
    reference = None
    if isinstance(contrast, _Reference):
        reference = contrast.level
    elif contrast is not None:  # in R, the second argument is the levels
        if levels is not None:
            raise TypeError("the levels are given twice")
        levels = contrast
    if levels is not None:
        column = _with_levels(column, levels)
    return _with_reference(state, column, reference)


def _with_levels(column: Spelt, levels: Value) -> Spelt:
    """Give a factor these levels in this order, and refuse rows that have any other."""
    if not isinstance(levels, list):
        raise TypeError("the levels are no list")
    names = [label(level) for level in levels]
    as_numbers = column.numeric or not all(isinstance(level, str) for level in levels)
    factor = respelt(column.factor, names, as_numbers)
    others = set(factor.remove_unused_categories().categories) - set(names)
    if others:
        raise ValueError(f"the column also has the level {listing(sorted(others))}")
    return column._replace(factor=factor.set_categories(names))


def _relevel(state: State, x: Value, ref: object) -> pd.Categorical:
    """Compute R's ``relevel(x, ref)``."""
    if isinstance(ref, np.float64):
        raise ValueError("in R a number is the level's position. Put the level itself in quotes")
    return _with_reference(state, Spelt.of(x), ref)


def _with_reference(state: State, column: Spelt, reference: object) -> pd.Categorical:
    """Put the reference level first."""
    if reference is None or state:  # only the training rows fix the order
        return column.factor
    factor = column.factor.remove_unused_categories()
    levels = factor.categories.tolist()
    matching = Spelt(factor, column.numeric).levels_like(reference)
    if len(matching) != 1:
        raise ValueError(f"the reference {label(reference)!r} is not one of {listing(levels, 10)}")
    state["reference"] = matching
    others = [level for level in levels if level not in matching]
    return factor.reorder_categories([*matching, *others])


def _date(state: State, x: Value, order: str | None = None) -> Value:
    """Compute ``date(x)``, in days since 1970. New rows must keep the training rows' `order`."""
    if order not in (None, *dates.ORDERS):
        raise ValueError(f"order must be one of {listing(dates.ORDERS)}")
    orders = [order] if order else state.get("orders", dates.ORDERS)
    if isinstance(x, str):
        days, _ = dates.read_dates([x], orders)
        return days[0]
    if isinstance(x, np.ndarray) and dates.are_serial_numbers(x):
        raise ValueError(dates.serial_advice(x[0]))
    if isinstance(x, np.ndarray) and (x % 1).any():
        raise ValueError("a number with decimals is no date, since 2019.10 and 2019.1 are the same")
    factor = Spelt.of(x).factor.remove_unused_categories()
    days, fitting = dates.read_dates(factor.categories.tolist(), orders)
    state.setdefault("orders", fitting)
    return by_level(factor, days)


#: The functions that take text. After the state, their arguments have a formula's names for them.
_OF_LABELS: dict[str, Callable[..., Value]] = {
    "C": _factor,
    "relevel": _relevel,
    "Treatment": _treatment,
    "date": _date,
}
