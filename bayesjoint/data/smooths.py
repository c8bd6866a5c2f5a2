"""Read the calls ``s(...)`` and ``te(...)`` of a formula."""

import ast
import math
from dataclasses import dataclass, replace
from itertools import combinations

from bayesjoint.data import limits
from bayesjoint.data.expressions import Factor
from bayesjoint.data.spelling import as_typed

#: The usual number of basis functions in each direction.
DEFAULT_K = {"s": 20, "te": 6}
#: With fewer basis functions than this, a smooth could not bend.
_LEAST_K = 3
#: A larger constant is cut to this, since a whole number may be too large for a double.
_LARGEST = 1e300
_USAGE = "Write s(x, k=20, by=g), s(x, period=12) or te(x, z, k=6)."


@dataclass(frozen=True)
class Smooth:
    """A smooth as it was written.

    Attributes
    ----------
    name : str
        What reports call it, without any `by`.
    arguments : tuple of Factor
        One for ``s``, and two for ``te``.
    k : tuple of int
        The number of basis functions in each argument.
    by : Factor or None
        Numbers that multiply it, or a factor that has a smooth for each level.
    period : float or None
        The length of a cycle, if it is cyclic.
    straight : tuple
        The terms that span the null space of its penalty: x for ``s(x)``, and x, z and x:z for
        ``te(x, z)``. They are ordinary fixed terms of the formula.
    own : tuple
        Those of them that nothing before it in the formula had.
    """

    name: str
    arguments: tuple[Factor, ...]
    k: tuple[int, ...]
    by: Factor | None
    period: float | None
    straight: tuple[tuple[Factor, ...], ...] = ()
    own: tuple[tuple[Factor, ...], ...] = ()

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The arguments, and any `by`."""
        return self.arguments if self.by is None else (*self.arguments, self.by)


def is_smooth(factor: Factor) -> bool:
    """Tell whether a factor is a call of ``s`` or ``te``."""
    return factor.function in DEFAULT_K


def read(factor: Factor) -> Smooth:
    """Return the smooth that a call of ``s`` or ``te`` stands for, and check its arguments."""
    call = factor.code
    assert isinstance(call, ast.Call)
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    _check_names(factor, named)

    arguments = _arguments(factor, call)
    k = _basis_sizes(factor, named.get("k"), len(arguments))
    period = _period(factor, named["period"]) if "period" in named else None
    by = _factor(named["by"]) if "by" in named else None

    inside = ", ".join(arguments)
    if period is not None:
        inside += f", period={period:g}"
    return Smooth(f"{factor.function}({inside})", arguments, k, by, period)


def _check_names(factor: Factor, named: dict[str | None, ast.expr]) -> None:
    if "bs" in named:
        raise ValueError(f"{factor.typed} has no argument 'bs'. {_mgcv_advice(named['bs'])}")
    allowed = {"k", "by", "period"} if factor.function == "s" else {"k", "by"}
    unknown = [str(name) for name in named if name not in allowed]
    if unknown:
        raise ValueError(f"{factor.typed} has no argument {min(unknown)!r}. {_USAGE}")


def _arguments(factor: Factor, call: ast.Call) -> tuple[Factor, ...]:
    arguments = tuple(map(_factor, call.args))
    count = 1 if factor.function == "s" else 2
    if len(arguments) != count or len(set(arguments)) != count:
        wanted = "one column" if count == 1 else "two different columns"
        raise ValueError(f"{factor.typed} must have {wanted}, and name the rest. {_USAGE}")
    return arguments


def _basis_sizes(factor: Factor, node: ast.expr | None, directions: int) -> tuple[int, ...]:
    """Return k for each direction. One number serves them all."""
    sizes = [DEFAULT_K[str(factor.function)]] if node is None else _numbers(node, factor)
    if len(sizes) == 1:
        sizes = sizes * directions
    if len(sizes) != directions or not all(k >= _LEAST_K and k % 1 == 0 for k in sizes):
        raise ValueError(f"In {factor.typed}, k must be a whole number, {_LEAST_K} or more.")
    limits.check("basis columns", math.prod(sizes), limits.BASIS_COLUMNS)
    return tuple(map(int, sizes))


def _period(factor: Factor, node: ast.expr) -> float:
    match _numbers(node, factor):
        case [period] if 0 < period < math.inf:
            return period
    raise ValueError(f"In {factor.typed}, period must be one positive number.")


def _mgcv_advice(basis: ast.expr) -> str:
    """Say what to write for one of mgcv's bases."""
    match basis:
        case ast.Constant("cc" | "cp"):
            return "For a cyclic smooth, give its period, as in s(x, period=12)."
        case ast.Constant("re"):
            return "For a random intercept write (1 | g), and for a slope (0 + x | g)."
        case ast.Constant("fs" | "sz"):
            return "For a curve in each level, write s(x, by=g)."
    return "Leave it out: s(x) is a penalised cubic spline. For no penalty, write cr(x, df=4)."


def with_straight_terms(
    terms: list[tuple[Factor, ...]], calls: list[Smooth], groupings: set[str], named: set[Factor]
) -> tuple[list[tuple[Factor, ...]], list[Smooth]]:
    """Add each smooth's straight terms to the fixed ones, and the main effect of its `by`.

    They are centred, so that the intercept is at the mean of each smooth.

    Parameters
    ----------
    terms : list
        The formula's fixed terms.
    calls : list of Smooth
    groupings : set of str
        What stands to the right of each bar. Such a `by` has random effects for its main effect.
    named : set of Factor
        The factors that the user wrote as terms. These stay as they are, whereas a column that only
        a dot or a selector brought in gives way to its smooth's centred one.

    Returns
    -------
    terms : list
    calls : list of Smooth
        With their `straight` and `own` terms.
    """
    plain_smooths = [call for call in calls if not call.period and not call.by]
    smoothed = {argument for call in plain_smooths for argument in call.arguments}
    in_interactions = {factor for term in terms if len(term) > 1 for factor in term}
    giving_way = smoothed - named - in_interactions
    # Terms are keyed by the sets of their factors, so that a:b is b:a.
    fixed = {frozenset(term): term for term in terms if giving_way.isdisjoint(term)}

    completed = []
    for call in calls:
        lines = [x if frozenset([x]) in fixed else wrapped("center", x) for x in call.arguments]
        if call.by is not None and call.by not in groupings:
            fixed.setdefault(frozenset([call.by]), (call.by,))
        straight = _straight_terms(call, lines)
        own = [term for term in straight if frozenset(term) not in fixed]
        fixed |= {frozenset(term): term for term in own}
        completed.append(replace(call, straight=tuple(straight), own=tuple(own)))
    return list(fixed.values()), completed


def _straight_terms(smooth: Smooth, lines: list[Factor]) -> list[tuple[Factor, ...]]:
    """Return every product of the `lines` in a smooth's arguments, each times any `by`."""
    if smooth.period:  # no line is periodic
        return []
    products = [term for order in range(len(lines)) for term in combinations(lines, order + 1)]
    if smooth.by is None:
        return products
    return [(*term, smooth.by) for term in products]


def wrapped(function: str, factor: Factor) -> Factor:
    """Return the factor ``function(factor)``."""
    argument = factor.code or ast.Name(factor.label)
    code = ast.Call(ast.Name(function), [argument], [])
    call = Factor.expression(f"{function}({factor.label})", code)
    call.centres = function == "center"
    return call


def _factor(node: ast.expr) -> Factor:
    """Return an argument of a smooth as a factor of its own."""
    if isinstance(node, ast.Name):
        return Factor(node.id)
    factor = Factor.expression(ast.unparse(node), node)
    factor.check(strict=True)
    if not factor.columns():
        raise ValueError(f"A smooth needs a column where it has {factor.typed}. {_USAGE}")
    return factor


def _numbers(node: ast.expr, factor: Factor) -> list[float]:
    """Return the numbers that a constant, a list or a product of constants stands for."""
    match node:
        case ast.Constant(int() | float() as number):
            return [float(min(number, _LARGEST))]
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
            return [number for item in items for number in _numbers(item, factor)]
        case ast.BinOp(left, ast.Mult(), right):  # as in 2 * pi
            return [a * b for a in _numbers(left, factor) for b in _numbers(right, factor)]
    raise ValueError(f"In {factor.typed}, {as_typed(node)} must be a positive number.")
