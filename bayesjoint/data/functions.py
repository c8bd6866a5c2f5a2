"""The functions that a formula may call, and what to write for those that it may not."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesjoint.data import bases, censoring, dates
from bayesjoint.data.bases import LEARNED
from bayesjoint.data.levels import BOOLEANS, as_factor, is_boolean, label, respelt, spellings
from bayesjoint.errors import listing

_ELEMENTWISE: dict[str, Callable[[Any], Any]] = {
    name: getattr(np, name)
    for name in "log log2 log10 log1p exp expm1 sqrt square abs sign floor sin cos tan tanh".split()
} | {"I": np.asarray, "offset": np.asarray}
_PAIRWISE = {name: getattr(np, name) for name in ("minimum", "maximum", "power")}
FUNCTIONS = (*_ELEMENTWISE, *_PAIRWISE, *LEARNED, "date", "C", "relevel", "c", "Treatment")
#: R's and patsy's names for ours.
ALIASES = {"factor": "C", "as.factor": "C", "pmin": "minimum", "pmax": "maximum", "Surv": "surv"}
REFERENCE_ADVICE = (
    "A factor's first level is its reference. To choose it, write C(g, Treatment('b')) or "
    "C(g, levels=['b', 'a'])."
)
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
    found = [text for names, text in _ADVICE.items() if name in names.split()]
    return found[0] if found else f"It may call {', '.join(FUNCTIONS[:-2])}."


def numbers(value: Any) -> Any:
    """Return a value as doubles, if arithmetic has a meaning for it."""
    if isinstance(value, int):
        return np.float64(str(int(value)))
    if isinstance(value, pd.Categorical) and is_boolean(value):
        return np.array([*(BOOLEANS[c.lower()] for c in value.categories), np.nan])[value.codes]
    if not isinstance(value, np.ndarray | np.float64):
        raise TypeError("arithmetic needs numbers, not text, a list or a basis")
    return value


def call(
    name: str, args: list[Any], named: dict[str, Any], state: dict[Any, Any], strict: bool = True
) -> Any:
    """Apply a function. `state` keeps what it learns from the training rows.

    `strict` is False for the formula of a file of format 1.
    """
    if name in LEARNED:
        if not args or not isinstance(x := numbers(args[0]), np.ndarray):
            raise TypeError(f"{name} needs a column first, without a name, as in {name}(x, ...)")
        return bases.evaluate(name, x, args[1:], named, state, strict)
    if name in censoring.CALLS:
        return _limits(name, args, named, state)
    if name == "c" and not named:
        return [item for arg in args for item in (arg if isinstance(arg, list) else [arg])]
    if name in _SPECIAL:
        try:
            return _SPECIAL[name](state, *args, **named)
        except TypeError:
            usage = "Write date(x) or date(x, order='dmy')." if name == "date" else REFERENCE_ADVICE
            raise TypeError(f"{name} does not take these arguments. {usage}") from None
    if named or len(args) != 1 + (name in _PAIRWISE):
        hint = ". For another base, write log2(x), log10(x) or I(log(x) / log(3))" * (name == "log")
        raise TypeError(f"{name} takes {1 + (name in _PAIRWISE)} unnamed argument(s){hint}")
    if name in _ELEMENTWISE and isinstance(args[0], list):  # as in knots=log(c(10, 100))
        return [_ELEMENTWISE[name](numbers(item)) for item in args[0]]
    return (_ELEMENTWISE | _PAIRWISE)[name](*map(numbers, args))


def _limits(name: str, args: list[Any], named: dict[str, Any], state: dict[Any, Any]) -> Any:
    function, usage = censoring.CALLS[name]
    event = args[1] if args[1:] else None
    if name == "surv" and isinstance(event, pd.Categorical) and not is_boolean(event):
        if not {*(levels := event.categories.tolist())} <= {*"012"}:
            advice = censoring.EVENT_ADVICE.replace("2", repr(levels[-1]))
            raise ValueError(
                f"the event must be two-valued, 0 or 1, not {listing(levels)}. {advice}"
            )
        codes = np.array([*levels, "nan"], float)[event.codes]
        args = [args[0], codes]
    args = [None if value is None else numbers(value) for value in args]
    named = {key: None if value is None else numbers(value) for key, value in named.items()}
    try:
        found = function(state, *args, **named)
    except TypeError:
        raise TypeError(f"write {usage}") from None
    if not found["y"].ndim:
        raise TypeError(f"it needs a column, as in {usage}")
    return found


class Spelt(NamedTuple):
    """A column as a factor, and whether its levels are numbers and not codes."""

    factor: pd.Categorical
    numeric: bool

    @classmethod
    def of(cls, value: Any) -> "Spelt":
        """Take any column of values."""
        if isinstance(value, Spelt):
            return value
        if not isinstance(value, np.ndarray | pd.Categorical):
            raise ValueError("a factor needs a column")
        return cls(as_factor(value), isinstance(value, np.ndarray))

    def levels_like(self, constant: Any) -> list[str]:
        """Return the levels that a constant of the formula stands for."""
        loose = self.numeric or not isinstance(constant, str)
        return spellings([label(constant)], self.factor.categories, loose)[0]


class _Reference(NamedTuple):
    level: Any


def _treatment(state: dict[Any, Any], reference: Any = None) -> _Reference:
    return _Reference(reference)


def _factor(state: dict[Any, Any], x: Any, contrast: Any = None, levels: Any = None) -> Any:
    factor, numeric = Spelt.of(x)
    if not isinstance(contrast, _Reference) and contrast is not None:
        contrast, levels = None, contrast if levels is None else ""
    if levels is not None:
        if not isinstance(levels, list):
            raise TypeError
        names = [label(level) for level in levels]
        factor = respelt(factor, names, numeric or not all(isinstance(v, str) for v in levels))
        if others := set(factor.remove_unused_categories().categories) - set(names):
            raise ValueError(f"the column also has the level {listing(sorted(others))}")
        factor = factor.set_categories(names)
    return _with_reference(state, Spelt(factor, numeric), contrast and contrast.level)


def _relevel(state: dict[Any, Any], x: Any, ref: Any) -> pd.Categorical:
    if isinstance(ref, np.float64):
        raise ValueError("in R a number is the level's position. Put the level itself in quotes")
    return _with_reference(state, Spelt.of(x), ref)


def _with_reference(state: dict[Any, Any], x: Spelt, ref: Any) -> pd.Categorical:
    factor, numeric = x
    if ref is None or state:  # only the training rows fix the order
        return factor
    factor = factor.remove_unused_categories()
    levels, first = factor.categories.tolist(), Spelt(factor, numeric).levels_like(ref)
    if len(first) != 1:
        raise ValueError(f"the reference {label(ref)!r} is not one of {listing(levels, 10)}")
    state["reference"] = first
    return factor.reorder_categories([*first, *(level for level in levels if level not in first)])


def _date(state: dict[Any, Any], x: Any, order: str | None = None) -> Any:
    if order not in (None, *dates.ORDERS):
        raise ValueError(f"order must be one of {listing(dates.ORDERS)}")
    orders = [order] if order else state.get("orders", dates.ORDERS)
    if isinstance(x, str):
        return dates.read_dates([x], orders)[0][0]
    if isinstance(x, np.ndarray) and dates.are_serial_numbers(x):
        raise ValueError(dates.serial_advice(x[0]))
    if isinstance(x, np.ndarray) and (x % 1).any():
        raise ValueError("a number with decimals is no date, since 2019.10 and 2019.1 are the same")
    factor = Spelt.of(x).factor.remove_unused_categories()
    days, fitting = dates.read_dates(factor.categories.tolist(), orders)
    state.setdefault("orders", fitting)
    return np.append(days, np.nan)[factor.codes]


_SPECIAL: dict[str, Callable[..., Any]] = {
    "C": _factor, "relevel": _relevel, "Treatment": _treatment, "date": _date,
}  # fmt: skip
