"""The calls that learn from the training rows: polynomials, splines, ``center`` and ``scale``.

formulaic computes all of them but ``ns``. This module reads R's arguments, places the knots as R
does, and words the errors.
"""

from typing import Any

import numpy as np
import scipy
from formulaic.transforms import TRANSFORMS

from bayesjoint.arrays import Array
from bayesjoint.data import limits
from bayesjoint.errors import DataWarning, warn

#: A call's arguments after x, by name. Their types are the user's, until they have been checked.
type Arguments = dict[str, Any]
#: What a call has learnt, which is empty until it has seen the training rows.
type State = dict[Any, Any]

#: formulaic's names for R's Boundary.knots.
_BOUNDS = ("lower_bound", "upper_bound")
#: The arguments of mgcv's cubic regression splines, ``cr`` and the cyclic ``cc``.
_CUBIC = ("df", "knots", "Boundary.knots", *_BOUNDS, "constraints", "cyclic", "extrapolation")
#: Each call's arguments after x: R's, in R's order, and then those that only formulaic has.
_ARGUMENTS = {
    "poly": ("degree", "raw", "simple"),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "bs": ("df", "knots", "degree", "intercept", "Boundary.knots", *_BOUNDS, "extrapolation"),
    "ns": ("df", "knots", "intercept", "Boundary.knots"),
    "cr": _CUBIC,
    "cc": _CUBIC,
}
#: The names of these calls.
LEARNED = tuple(_ARGUMENTS)
#: How many arguments may go without their names.
_POSITIONAL = {"poly": 1, "center": 0, "scale": 2, "bs": 5, "ns": 4, "cr": 2, "cc": 2}
#: Where R's behaviour is not formulaic's default.
_DEFAULTS: dict[str, Arguments] = {
    "bs": {"extrapolation": "extend"},
    "cr": {"constraints": "center"},
    "cc": {"constraints": "center"},
}
_USAGE = {
    "poly": "poly(x, 3) or poly(x, 3, raw=TRUE)",
    "center": "center(x)",
    "scale": "scale(x) or scale(x, center=10, scale=2)",
    "bs": "bs(x, df=5) or bs(x, knots=c(2, 5), degree=3, intercept=FALSE, Boundary.knots=c(0, 9))",
    "ns": "ns(x, df=4) or ns(x, knots=c(2, 5), intercept=FALSE, Boundary.knots=c(0, 9))",
    "cr": "cr(x, df=4), which is mgcv's k=5, or cr(x, knots=c(2, 5), Boundary.knots=c(0, 9))",
    "cc": "cc(x, df=4), which is mgcv's k=6, or cc(x, knots=c(4, 8), Boundary.knots=c(0, 12))",
}


def evaluate(
    name: str, x: Array, args: list[Any], named: Arguments, state: State, strict: bool = True
) -> Array | dict[str, Array]:
    """Return a column, or a basis by the names of its columns.

    Parameters
    ----------
    name : str
        One of `LEARNED`.
    x : ndarray
    args, named
        The arguments after `x`.
    state : dict
        It is filled on first use.
    strict : bool
        False for a file of format 1. That stores no knots, so formulaic must place them again.
    """
    given = _DEFAULTS.get(name, {}) | _matched(name, args, named)
    _check_size(name, given, np.size(x))
    if not np.isfinite(x).all():
        raise ValueError("its argument is not finite in every row")
    if strict and not state:
        _learn(name, x, given, state)
    if name == "ns":
        result = _natural_basis(x, np.array(state["knots"]), given.get("include_intercept", False))
    else:
        if "knots" in state:  # formulaic would place them again from df
            given.pop("df", None)
        result = TRANSFORMS[name](x, **given, _state=state)  # type: ignore[operator]
    if isinstance(result, dict):
        return {str(key): np.asarray(column, float) for key, column in result.items()}
    result = np.asarray(result, float)
    if result.ndim == 1:
        return result
    return {str(number): column for number, column in enumerate(result.T, 1)}


def _matched(name: str, args: list[Any], named: Arguments) -> Arguments:
    """Match the arguments as R does, by name and then by position, and give formulaic's names."""
    if any(isinstance(arg, np.ndarray) for arg in args):
        raise TypeError(f"{name} takes one column. For two, write {name}(a, ...) * {name}(b, ...)")
    given = {_full_name(name, key): value for key, value in named.items()}
    positional = _ARGUMENTS[name][: _POSITIONAL[name]]
    unfilled = [key for key in positional if key not in given]
    if len(args) > len(unfilled):
        raise TypeError(f"name the arguments of {name}. Write {_USAGE[name]}")
    given |= zip(unfilled, args, strict=False)
    return _for_formulaic(given)


def _full_name(function: str, key: str) -> str:
    """Complete an argument's name from its start, as R does."""
    if key == "include_intercept":  # formulaic's name
        key = "intercept"
    known = _ARGUMENTS[function]
    if key in known:
        return key
    completions = [full for full in known if full.startswith(key)]
    # One letter is not completed, since k is mgcv's argument and not short for knots.
    if len(completions) != 1 or len(key) == 1:
        raise TypeError(f"{function} has no argument {key!r}. Write {_USAGE[function]}")
    return completions[0]


def _for_formulaic(arguments: Arguments) -> Arguments:
    """Translate R's arguments."""
    given = dict(arguments)
    given.pop("simple", None)  # it only strips attributes from R's matrix
    if "intercept" in given:
        given["include_intercept"] = bool(given.pop("intercept"))
    boundary = given.pop("Boundary.knots", None)
    if boundary is not None:
        ends = _sorted_numbers(boundary, "Boundary.knots")
        if len(ends) != 2:
            raise ValueError("Boundary.knots must be two numbers, as in c(0, 9)")
        given |= zip(_BOUNDS, ends, strict=True)
    if given.get("knots") is not None and not isinstance(given["knots"], list):
        given["knots"] = [given["knots"]]
    # NULL asks for the default, except that constraints=None asks for no constraint.
    return {key: value for key, value in given.items() if value is not None or key == "constraints"}


def _sorted_numbers(value: Any, argument: str) -> list[float]:
    values = value if isinstance(value, list) else [value]
    if not all(isinstance(one, int | float) and np.isfinite(float(one)) for one in values):
        raise ValueError(
            f"{argument} must list finite numbers, as in c(2, 5), or dates, as in "
            "c(date('2020-03-01'), date('2020-09-01'))"
        )
    return sorted(map(float, values))


def _check_size(name: str, given: Arguments, rows: int) -> None:
    """Make `df` and `degree` integers, and refuse a basis that is too large to build."""
    for key, most in (("df", limits.BASIS_COLUMNS), ("degree", limits.DEGREE)):
        if key not in given:
            continue
        if not isinstance(given[key], int | float):
            raise TypeError(f"{key} must be one whole number. Write {_USAGE[name]}")
        limits.check(f"as {key}", given[key], most)
        least = 0 if name == "bs" and key == "degree" else 1  # B-splines of degree 0 are steps
        if given[key] < least or given[key] != int(given[key]):
            raise ValueError(f"{key} must be a positive whole number")
        given[key] = int(given[key])
    width = given.get("df", 0) + len(given.get("knots", []))
    limits.check("basis columns", width, limits.BASIS_COLUMNS)
    limits.check_memory("the basis", 3 * width * rows)


def _learn(name: str, x: Array, given: Arguments, state: State) -> None:
    """Check a call against the training rows, and place the knots of ``bs`` or ``ns``."""
    if name == "poly" and not given.get("raw"):
        distinct = len(np.unique(x))
        if given.get("degree", 1) >= distinct:
            raise ValueError(
                f"its degree must be less than the number of different values, which is {distinct}"
            )
    if name in ("poly", "center", "scale"):
        return

    low = float(given.get("lower_bound", np.min(x)))
    high = float(given.get("upper_bound", np.max(x)))
    if not low < high:
        raise ValueError(f"a spline needs a range of values, but this one is {low:g} to {high:g}")
    if name in ("cr", "cc"):
        _check_cubic(name, given, low, high)
        return

    inner = _inner_knots(name, x[(x >= low) & (x <= high)], given)
    inner = _inside(name, inner, x, low, high)
    order = given.get("degree", 3) + 1  # B-splines repeat each end knot this often
    state["lower_bound"] = low
    state["upper_bound"] = high
    state["knots"] = [low] * order + inner + [high] * order


def _inner_knots(name: str, x: Array, given: Arguments) -> list[float]:
    """Return the knots that were given, or as many quantiles of x as make `df` columns."""
    # A natural spline gives up one column at each end, in being straight beyond it.
    df_without_knots: int = given.get("degree", 3) if name == "bs" else 1
    if given.get("include_intercept"):
        df_without_knots += 1

    if "knots" in given:
        knots = _sorted_numbers(given["knots"], "knots")
        df = df_without_knots + len(knots)
        if given.get("df", df) != df:
            raise ValueError(f"these knots give df={df}. Leave out df or knots")
        return knots

    count = given.get("df", df_without_knots) - df_without_knots
    if count < 0:
        alternative = ", or the degree lower" if name == "bs" else ""
        raise ValueError(f"df must be at least {df_without_knots}{alternative}")
    if count == 0:
        return []
    if not len(x):
        raise ValueError("no value lies between its Boundary.knots")
    return np.quantile(x, np.arange(1, count + 1) / (count + 1)).tolist()


def _check_cubic(name: str, given: Arguments, low: float, high: float) -> None:
    """Leave in `given` only the inner knots of ``cr`` or ``cc``, from which formulaic learns."""
    if ("df" in given) == ("knots" in given):
        raise ValueError(f"it needs either df or knots. Write {_USAGE[name]}")
    if "knots" in given:
        # mgcv lists the two ends among the knots.
        knots = _sorted_numbers(given["knots"], "knots")
        inner = [knot for knot in knots if knot not in (low, high)]
        if inner and not (low < inner[0] and inner[-1] < high):
            raise ValueError(
                f"its knots must lie between the ends, {low:g} and {high:g}. To move those, write "
                f"Boundary.knots=c({min(low, inner[0]):g}, {max(high, inner[-1]):g})"
            )
        given["knots"] = inner
    has_no_inner_knot = given.get("df") == 1 or given.get("knots") == []
    if name == "cr" and given["constraints"] and has_no_inner_knot:
        raise ValueError("with no knot between its ends it is a straight line. Write x itself")


def _inside(name: str, knots: list[float], x: Array, low: float, high: float) -> list[float]:
    """Leave out the knots that have no rows beyond them. R gives their columns no coefficient."""
    outer = [knot for knot in knots if not low < knot < high]
    if any(np.min(x) < knot < np.max(x) and knot not in (low, high) for knot in outer):
        raise ValueError(f"its knots must lie between the Boundary.knots, {low:g} and {high:g}")
    if outer:
        warn(
            f"{name}() leaves out {len(outer)} of its {len(knots)} knots, such as {outer[0]:g}, "
            f"for not lying strictly between the ends, {low:g} and {high:g}. Choose others with "
            "knots=c(...).",
            DataWarning,
        )
    return [knot for knot in knots if low < knot < high]


def _natural_basis(x: Array, knots: Array, intercept: bool) -> Array:
    """Return the (rows, columns) basis of cubic splines that are straight beyond their end knots.

    Those are the combinations of B-splines whose second derivative is zero at both ends (Hastie,
    1992, Statistical Models in S, chapter 7). With C those two constraints, the last columns of Q
    in C' = QR span them.
    """
    splines = np.eye(len(knots) - 4)  # the coefficients of each cubic B-spline by itself
    if not intercept:
        splines = splines[:, 1:]
    constraints = scipy.interpolate.BSpline(knots, splines, 3)(knots[[0, -1]], nu=2)
    free = np.linalg.qr(constraints.T, "complete").Q[:, 2:]
    natural = scipy.interpolate.BSpline(knots, splines @ free, 3)
    nearest = np.clip(x, knots[0], knots[-1])
    return natural(nearest) + (x - nearest)[:, None] * natural(nearest, nu=1)
