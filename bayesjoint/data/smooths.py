"""Read the calls ``s(...)`` and ``te(...)`` of a formula."""

import ast
from dataclasses import dataclass, replace
from itertools import combinations

from bayesjoint.data import limits
from bayesjoint.data.expressions import Factor
from bayesjoint.data.spelling import as_typed

#: The usual number of basis functions in each direction.
DEFAULT_K = {"s": 20, "te": 6}
_LEAST_K = 3
_USAGE = "Write s(x, k=20, by=g), s(x, period=12) or te(x, z, k=6)."


@dataclass(frozen=True)
class Smooth:
    """A smooth as it was written.

    Attributes
    ----------
    straight : tuple
        The terms that span what its penalty leaves free.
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
    """Check a call's arguments."""
    call, function = factor.code, str(factor.function)
    assert isinstance(call, ast.Call)
    named = {key.arg: key.value for key in call.keywords}
    if "bs" in named:
        raise ValueError(f"{factor.typed} has no argument 'bs'. {_mgcv_advice(named['bs'])}")
    if other := named.keys() - {"k", "by", *["period"] * (function == "s")}:
        raise ValueError(f"{factor.typed} has no argument {min(map(str, other))!r}. {_USAGE}")
    arguments = tuple(map(_factor, call.args))
    if len(set(arguments)) != len(arguments) or len(arguments) != 1 + (function == "te"):
        wanted = "one column" if function == "s" else "two different columns"
        raise ValueError(f"{factor.typed} must have {wanted}, and name the rest. {_USAGE}")
    k = _numbers(named["k"], factor) if "k" in named else [DEFAULT_K[function]]
    if len(k) not in (1, len(arguments)) or not all(n >= _LEAST_K and n % 1 == 0 for n in k):
        raise ValueError(f"In {factor.typed}, k must be a whole number, {_LEAST_K} or more.")
    k *= len(arguments) // len(k)
    limits.check("basis columns", k[0] * k[-1] if len(k) > 1 else k[0], limits.BASIS_COLUMNS)
    periods = _numbers(named["period"], factor) if "period" in named else []
    if "period" in named and not (len(periods) == 1 and 0 < periods[0] < float("inf")):
        raise ValueError(f"In {factor.typed}, period must be one positive number.")
    name = f"{function}({', '.join([*arguments, *(f'period={p:g}' for p in periods)])})"
    by = _factor(named["by"]) if "by" in named else None
    return Smooth(name, arguments, tuple(map(int, k)), by, periods[0] if periods else None)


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
    """Add the terms that each smooth's penalty leaves free, and the main effect of its `by`.

    They are centred, so that the intercept is at the mean of each smooth. A column that is `named`
    as a term too stays as it is, and one that only a dot or a selector brought in gives way.
    """
    alone = {x for call in calls if not (call.period or call.by) for x in call.arguments}
    alone -= named | {factor for term in terms if len(term) > 1 for factor in term}
    found, done = {frozenset(term): term for term in terms if alone.isdisjoint(term)}, []
    for call in calls:
        lines = [x if frozenset([x]) in found else wrapped("center", x) for x in call.arguments]
        if (by := call.factors[len(lines) :]) and by[0] not in groupings:
            found.setdefault(frozenset(by), by)
        sizes = () if call.period else range(1, len(lines) + 1)
        straight = [(*term, *by) for size in sizes for term in combinations(lines, size)]
        own = [term for term in straight if frozenset(term) not in found]
        found |= {frozenset(term): term for term in own}
        done.append(replace(call, straight=tuple(straight), own=tuple(own)))
    return [*found.values()], done


def wrapped(function: str, factor: Factor) -> Factor:
    """Return a function of a factor."""
    code = ast.Call(ast.Name(function), [factor.code or ast.Name(factor.label)], [])
    found = Factor.expression(f"{function}({factor.label})", code)
    found.centres = function == "center"
    return found


def _factor(node: ast.expr) -> Factor:
    if isinstance(node, ast.Name):
        return Factor(node.id)
    factor = Factor.expression(ast.unparse(node), node)
    factor.check(strict=True)
    if not factor.columns():
        raise ValueError(f"A smooth needs a column where it has {factor.typed}. {_USAGE}")
    return factor


def _numbers(node: ast.expr, factor: Factor) -> list[float]:
    match node:
        case ast.Constant(int() | float() as number):
            return [float(min(number, 1e300))]
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
            return [number for item in items for number in _numbers(item, factor)]
        case ast.BinOp(left, ast.Mult(), right):  # as in 2 * pi
            return [a * b for a in _numbers(left, factor) for b in _numbers(right, factor)]
    raise ValueError(f"In {factor.typed}, {as_typed(node)} must be a positive number.")
