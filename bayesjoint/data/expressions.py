"""The calls inside a formula, such as ``log(x + 1)``: interpreted, never run as Python."""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayesjoint.data import limits
from bayesjoint.data.table import Table, as_factor, label
from bayesjoint.errors import listing

_ELEMENTWISE: dict[str, Callable[[Any], Any]] = {
    name: getattr(np, name)
    for name in "log log2 log10 log1p exp expm1 sqrt square abs sign floor sin cos tan tanh".split()
} | {"I": np.asarray, "offset": np.asarray}
_PAIRWISE = {name: getattr(np, name) for name in ("minimum", "maximum", "power")}
#: formulaic's transforms, which learn from the training rows, with our defaults.
_LEARNED: dict[str, dict[str, Any]] = {
    "poly": {},
    "center": {},
    "scale": {},
    "bs": {"extrapolation": "extend"},
    "cr": {"constraints": "center"},
    "cc": {"constraints": "center"},
}
FUNCTIONS = (*_ELEMENTWISE, *_PAIRWISE, *_LEARNED, "C")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.Pow: operator.pow, ast.Mod: operator.mod,
    ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Eq: operator.eq, ast.NotEq: operator.ne,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip


class Factor(str):
    """A column, or an expression in columns. A term is a product of factors.

    It is its own label, because strings hash quickly and a formula may have thousands of terms.
    """

    code: ast.expr | None = None
    quoted: Mapping[str, str]

    @classmethod
    def expression(cls, label: str, code: ast.expr, quoted: Mapping[str, str]) -> Self:
        """Make a factor from parsed code, in which `quoted` maps placeholders to columns."""
        factor = cls(label)
        factor.code, factor.quoted = code, quoted
        return factor

    @property
    def label(self) -> str:
        """The name, as plain text."""
        return str(self)

    @property
    def function(self) -> str | None:
        """The outermost function, if the factor is a call."""
        return _callee(self.code) if isinstance(self.code, ast.Call) else None

    def columns(self) -> list[str]:
        """List the columns read, and refuse anything outside the formula language."""
        return [self.label] if self.code is None else list(self._columns(self.code))

    def evaluate(self, table: Table, state: dict[Any, Any]) -> Any:
        """Return a vector, a factor, or a dict of basis columns. `state` is filled on first use."""
        if self.code is None:
            return table.columns[self.label]
        try:
            with np.errstate(all="ignore"):
                value = self._evaluate(self.code, table, state)
        except (TypeError, ValueError, IndexError, KeyError, RuntimeError) as error:
            raise ValueError(f"Cannot compute {self.label}: {error}") from None
        if not isinstance(value, dict) and np.shape(value) != (len(table),):
            raise ValueError(f"{self.label} must give one value for each row.")
        return value

    def _name(self, node: ast.expr) -> str:
        name = ast.unparse(node)
        return self.quoted.get(name, name)

    def _columns(self, node: ast.expr) -> Iterator[str]:
        children: list[ast.expr] = []
        match node:
            case ast.Constant(int() | float() | str() | None):
                pass
            case ast.Name() | ast.Attribute() if _dotted(node):
                if self._name(node) != "np.pi":
                    yield self._name(node)
            case ast.Call() if _callee(node) in FUNCTIONS and all(
                key.arg and key.arg[0] != "_" for key in node.keywords
            ):
                children = [*node.args, *(key.value for key in node.keywords)]
            case ast.Call():
                raise ValueError(
                    f"A formula cannot call {_callee(node)!r} as in {self.label}. "
                    f"It may call {', '.join(FUNCTIONS)}."
                )
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                children = [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                children = [operand]
            case ast.List(items) | ast.Tuple(items):
                children = items
            case _:
                hint = " Write powers with **." if "^" in self.label else ""
                raise ValueError(f"A formula cannot contain {self._name(node)!r}.{hint}")
        for child in children:
            yield from self._columns(child)

    def _evaluate(self, node: ast.expr, table: Table, state: dict[Any, Any]) -> Any:
        def value(child: ast.expr) -> Any:
            return self._evaluate(child, table, state)

        match node:
            case ast.Constant(bool() | str() | None as constant):
                return constant
            case ast.Constant(int() | float() as number):
                return np.float64(str(number))  # so that 9**9**9 overflows at once
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](_numbers(value(left)), _numbers(value(right)))
            case ast.Compare(left, [op], [right]):
                return np.asarray(
                    _OPERATORS[type(op)](*_comparable(op, value(left), value(right))), float
                )
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](_numbers(value(operand)))
            case ast.List(items) | ast.Tuple(items):
                return [value(item) for item in items]
            case ast.Call(args=args, keywords=keywords):
                named = {str(key.arg): value(key.value) for key in keywords}
                memory = state.setdefault(ast.unparse(node), {})
                return _call(_callee(node), [value(arg) for arg in args], named, memory)
        name = self._name(node)
        return np.float64(np.pi) if name == "np.pi" else table.columns[name]


def _dotted(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) or (isinstance(node, ast.Attribute) and _dotted(node.value))


def _callee(node: ast.Call) -> str:
    return ast.unparse(node.func).removeprefix("np.").removeprefix("numpy.")


def _numbers(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.float64):
        raise TypeError("arithmetic needs numbers, not text, a list or a basis")
    return value


def _comparable(op: ast.cmpop, *sides: Any) -> list[Any]:
    """Compare levels by their names, so that 2 and "2" are the same."""
    if not any(isinstance(side, str | pd.Categorical) for side in sides):
        return [_numbers(side) for side in sides]
    if not isinstance(op, ast.Eq | ast.NotEq):
        raise TypeError("text and factors can be compared only with == and !=")
    return [np.asarray(as_factor(side)) if np.ndim(side) else label(side) for side in sides]


def _declare_factor(column: Any, levels: list[Any] | None = None) -> pd.Categorical:
    factor = as_factor(column)
    if levels is None:
        return factor
    names = [label(level) for level in levels]
    if others := set(factor.remove_unused_categories().categories) - set(names):
        raise ValueError(f"the column also has the level {listing(sorted(others))}")
    return factor.set_categories(names)


def _call(name: str, args: list[Any], named: dict[str, Any], state: dict[Any, Any]) -> Any:
    if name == "C":
        return _declare_factor(*args, **named)
    if name not in _LEARNED:
        if named or len(args) != 1 + (name in _PAIRWISE):
            raise TypeError(f"{name} takes {1 + (name in _PAIRWISE)} unnamed argument(s)")
        return (_ELEMENTWISE | _PAIRWISE)[name](*map(_numbers, args))
    x, *rest = args
    if len(rest) > 1 or (rest and name in ("center", "scale")):
        raise TypeError(f"name the arguments of {name}")
    named = named | {"degree" if name == "poly" else "df": size for size in rest}
    for key, most in (("df", limits.BASIS_COLUMNS), ("degree", limits.DEGREE)):
        if key in named:
            limits.check(f"as {key}", named[key], most)
            if named[key] != int(named[key]) or named[key] < (key == "df" or name == "poly"):
                raise ValueError(f"{key} must be a positive whole number")
            named[key] = int(named[key])
    width = named.get("df", 0) + np.size(named.get("knots", []))
    limits.check("basis columns", width, limits.BASIS_COLUMNS)
    limits.check_memory("the basis", 3 * width * np.size(x))
    if not np.isfinite(_numbers(x)).all():
        raise ValueError("its argument is not finite in every row")
    result = TRANSFORMS[name](x, **(_LEARNED[name] | named), _state=state)  # type: ignore[operator]
    if isinstance(result, dict):
        return {str(key): np.asarray(column, float) for key, column in result.items()}
    result = np.asarray(result, float)
    return {str(i): x for i, x in enumerate(result.T, 1)} if result.ndim == 2 else result
