"""The calls inside a formula, such as ``log(x + 1)``: interpreted, never run as Python."""

import ast
import operator
from collections import Counter
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data import censoring, dates, functions
from bayesjoint.data.columns import LARGEST_EXACT
from bayesjoint.data.functions import Spelt, numbers
from bayesjoint.data.levels import as_factor, respelt
from bayesjoint.data.spelling import as_typed
from bayesjoint.data.table import Table

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Pow: operator.pow,
    ast.Mod: operator.mod, ast.USub: operator.neg, ast.UAdd: operator.pos,
    ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge,
    ast.And: np.logical_and, ast.Or: np.logical_or, ast.Not: np.logical_not,
}  # fmt: skip
#: The operators that ask which value a row has, and whether they negate. MatMult is ``%in%``.
_MATCHING = {ast.Eq: False, ast.NotEq: True, ast.In: False, ast.NotIn: True, ast.MatMult: False}


class Factor(str):
    """A column, or an expression in columns. A term is a product of factors.

    It is its own label, because strings hash quickly and a formula may have thousands of terms.
    """

    code: ast.expr | None = None
    #: Whether it is the ``center(x)`` that a smooth of x brought in.
    centres = False
    #: False in the formula of a file of format 1, whose splines are learnt again as they were then.
    strict = True

    @classmethod
    def expression(cls, label: str, code: ast.expr) -> Self:
        """Make a factor from a tree whose names are those of columns and functions."""
        factor = cls(label)
        factor.code = code
        return factor

    @property
    def label(self) -> str:
        """The name, as plain text."""
        return str(self)

    @property
    def typed(self) -> str:
        """The factor as it stands in the formula, for messages."""
        return self.label if self.code is None else as_typed(self.code)

    @property
    def function(self) -> str | None:
        """The outermost function, if the factor is a call."""
        return callee(self.code)

    def check(self, strict: bool) -> None:
        """Refuse anything outside the formula language."""
        for node in self._nodes():
            if strict and node is not self.code and callee(node) == "offset":
                raise ValueError(f"An offset must be a whole term, not part of {self.typed}.")

    def columns(self) -> list[str]:
        """List the columns read."""
        if self.code is None:
            return [self.label]
        return [node.id for node in self._nodes() if isinstance(node, ast.Name)]

    def powers(self) -> Counter[str]:
        """Count each column's power in a product such as ``I(x**2 * z)``, or else just itself."""
        return (self.function == "I" and _powers(self.code)) or Counter([self.label])

    def argument(self, table: Table, state: dict[Any, Any]) -> tuple[str, Any]:
        """Return the label and value of a call's first argument, once `evaluate` has run."""
        if not isinstance(self.code, ast.Call) or not self.code.args:
            return self.label, None
        node = self.code.args[0]
        with np.errstate(all="ignore"):
            value = _Evaluation(self, table, state).value(node)
        return getattr(node, "id", None) or ast.unparse(node), value

    def observed_arguments(self) -> list[ast.expr]:
        """List the arguments that hold the value of a censored or truncated response."""
        if not isinstance(self.code, ast.Call) or self.function not in censoring.CALLS:
            return []
        names = ("low", "high") if self.function == "interval" else ("y", "time")
        named = [key.value for key in self.code.keywords if key.arg in names]
        return [*self.code.args, *named][: 1 + (self.function == "interval")]

    def complete(self, table: Table) -> Array:
        """Mark the rows with the values that it needs. A limit that is missing is an open end."""
        if not (nodes := self.observed_arguments()) or self.function == "surv":
            return table.complete(self.columns())
        own = [Factor.expression("", node).columns() for node in nodes]
        return np.any([table.complete(names) for names in own if names or not any(own)], axis=0)

    def constant(self, node: ast.expr) -> float | None:
        """Return the value of a part of the expression, unless it reads a column."""
        if (part := Factor.expression("", node)).columns():
            return None
        return float(_Evaluation(part, Table({}, pd.RangeIndex(0)), {}).value(node))

    def state_of(self, call: ast.Call, state: dict[str, Any]) -> dict[str, Any]:
        """Return what one of its calls learnt."""
        return state[str([node for node in self._nodes() if callee(node)].index(call))]

    def calls(self, function: str) -> list["Factor"]:
        """List the calls of one function, at any depth."""
        nodes = [node for node in self._nodes() if callee(node) == function]
        return [Factor.expression(ast.unparse(node), node) for node in nodes]

    def uses(self) -> Iterator[tuple[str, str]]:
        """Yield the columns that are needed as they came, each after its field of `Uses`."""
        for node in self._nodes():
            how = {"C": "factors", "relevel": "factors", "date": "dates"}.get(callee(node) or "")
            operands = self._operands(node)[: 1 if how else None]
            if how or _operator(node) in _MATCHING:
                yield from ((how or "compared", x.id) for x in operands if isinstance(x, ast.Name))

    def evaluate(self, table: Table, state: dict[Any, Any]) -> Any:
        """Return a vector, a factor, or a dict of basis columns. `state` is filled on first use."""
        if self.code is None:
            return table.columns[self.label]
        try:
            with np.errstate(all="ignore"):
                value = _Evaluation(self, table, state).value(self.code)
        except (TypeError, ValueError, IndexError, KeyError, RuntimeError) as error:
            raise ValueError(f"Cannot compute {self.typed}: {error}") from None
        is_column = isinstance(value, np.ndarray | pd.Categorical) and value.shape == (len(table),)
        if not is_column and not isinstance(value, dict):
            raise ValueError(f"{self.typed} must give one value for each row.")
        return value

    def _nodes(self) -> Iterator[ast.expr]:
        waiting = [self.code] if self.code else []
        while waiting:
            yield (node := waiting.pop())
            waiting += reversed(self._operands(node))

    def _operands(self, node: ast.expr) -> list[ast.expr]:
        match node:
            case ast.Constant(int() | float() | str() | None) | ast.Name():
                return []
            case ast.Call(args=[_, ast.Name(), *_]) if callee(node) == "C":
                raise ValueError(
                    f"A formula cannot contain {self.typed}. {functions.REFERENCE_ADVICE}"
                )
            case ast.Call(args=args, keywords=keywords):
                hidden = any(not key.arg or key.arg[0] == "_" for key in keywords)
                if (name := str(callee(node))) in (
                    *functions.FUNCTIONS,
                    *censoring.CALLS,
                ) and not hidden:
                    return [*args, *(key.value for key in keywords)]
                raise ValueError(
                    f"A formula cannot call {name!r} as in {self.typed}. {functions.advice(name)}"
                )
            case ast.List(items) | ast.Tuple(items):
                return items
        if _operator(node) not in _OPERATORS | _MATCHING:
            hint = " Join comparisons with &." if isinstance(node, ast.Compare) else ""
            raise ValueError(f"A formula cannot contain {self.typed}.{hint}")
        return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def callee(node: ast.expr | None) -> str | None:
    """Return the name of the function that a node calls, if it is a call."""
    if not isinstance(node, ast.Call):
        return None
    name = getattr(node.func, "id", "an expression").removeprefix("np.").removeprefix("numpy.")
    return functions.ALIASES.get(name, name)


def _operator(node: ast.expr) -> type | None:
    match node:
        case ast.BinOp(op=op) | ast.UnaryOp(op) | ast.BoolOp(op) | ast.Compare(ops=[op]):
            return type(op)
    return None


def _powers(node: ast.expr | None) -> Counter[str] | None:
    match node:
        case ast.Name(name):
            return Counter([name])
        case ast.Call(args=[inner]) if callee(node) == "I":
            return _powers(inner)
        case ast.BinOp(left, ast.Mult(), right) if (a := _powers(left)) and (b := _powers(right)):
            return a + b
        case ast.BinOp(left, ast.Pow(), ast.Constant(int() as k)) if k and (a := _powers(left)):
            return Counter({name: k * power for name, power in a.items()})
    return None


def _undo_single(column: Any, constants: Any) -> Any:
    """Make a value such as 0.1 that has been in single precision equal that constant again."""
    for constant in constants if isinstance(constants, list) else [constants]:
        if isinstance(column, np.ndarray) and isinstance(constant, np.float64):
            single = np.float64(np.float32(constant))
            column = np.where(column == single, constant, column) if single % 1 else column
    return column


class _Evaluation:
    def __init__(self, factor: Factor, table: Table, state: dict[str, Any]) -> None:
        self.table, self.state = table, state
        self.strict = factor.strict
        self.calls = [node for node in factor._nodes() if isinstance(node, ast.Call)]

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(name):
                return self.table.columns[name]
            case ast.Constant(int() | float() as number) if not isinstance(number, bool):
                exact = isinstance(number, int) and number > LARGEST_EXACT
                return number if exact else np.float64(number)  # so that 9**9**9 overflows at once
            case ast.Constant(constant):
                return constant
            case ast.List(items) | ast.Tuple(items):
                return [self.value(item) for item in items]
            case ast.Call():
                return self._call(node)
        op = _operator(node)
        operands = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        if op in _MATCHING:
            return 1.0 * (self._matches(op, *operands) != _MATCHING[op])
        values = (
            self._dated(operands) if isinstance(node, ast.Compare) else map(self.value, operands)
        )
        if isinstance(node, ast.Compare) and any(
            isinstance(v, str | pd.Categorical) for v in values
        ):
            raise TypeError(
                "text can be compared only with == and !=. If it holds dates, write date(x)"
            )
        function, arguments = _OPERATORS[op or type(None)], [numbers(value) for value in values]
        return 1.0 * (reduce(function, arguments) if len(arguments) > 1 else function(*arguments))

    def _call(self, node: ast.Call) -> Any:
        name, first = str(callee(node)), node.args[0] if node.args else None
        if name == "date" and isinstance(first, ast.Name) and self._is_date(first):
            return self.value(first)
        args = [
            self._spelt(arg) if arg is first and name in ("C", "relevel") else self.value(arg)
            for arg in node.args
        ]
        named = {str(key.arg): self.value(key.value) for key in node.keywords}
        # A call's state is kept under its place, which a saved file can hold.
        memory = self.state.setdefault(str(self.calls.index(node)), {})
        return functions.call(name, args, named, memory, self.strict)

    def _time(self, node: ast.expr) -> str | None:
        """Return the kind of time that a column or a call of ``date`` holds, if any."""
        if isinstance(node, ast.Name):
            return self.table.times.get(node.id)
        return "date" if callee(node) == "date" else None

    def _is_date(self, node: ast.expr) -> bool:
        return self._time(node) not in (None, "duration")

    def _dated(self, sides: list[ast.expr]) -> list[Any]:
        """Evaluate two sides, reading text beside a date or a duration as one."""
        kinds = {self._time(side) for side in sides} - {None}

        def days(value: Any) -> Any:
            if isinstance(value, list):
                return [days(item) for item in value]
            if kinds and isinstance(value, str):
                found, kind = dates.read_times([value], kinds == {"duration"})
                if kind == "date" and "zoned date" in kinds:
                    raise ValueError(f"the column has a time zone, so {value!r} needs one: 00:00Z")
                return found[0]
            return value

        left, right = (days(self.value(side)) for side in sides)
        return [_undo_single(left, right), _undo_single(right, left)]

    def _spelt(self, node: ast.expr) -> Spelt:
        """Evaluate to a factor whose levels are named as the data's own values."""
        value = self.value(node)
        if isinstance(node, ast.Name):
            return Spelt(self.table.factor(node.id), isinstance(value, np.ndarray))
        if self._is_date(node):
            return Spelt(as_factor(dates.from_days(value)), False)
        return Spelt.of(value)

    def _matches(self, op: type, *sides: ast.expr) -> Array:
        """Mark the rows in which one side equals the other, or is in its list."""
        left, right = self._dated(list(sides))
        if op in (ast.Eq, ast.NotEq):
            if isinstance(left, list) or isinstance(right, list):
                raise TypeError("== compares with one value. For several, write %in%")
            if not np.ndim(left):
                left, right, sides = right, left, sides[::-1]
        elif not isinstance(right, list) and np.ndim(right):
            raise TypeError("%in% takes a list of values, as in g %in% c('a', 'b')")
        options = right if isinstance(right, list) else [right]
        exact = isinstance(sides[0], ast.Name) and sides[0].id in self.table.exact
        if self._time(sides[0]) or not (
            exact or any(isinstance(v, str | pd.Categorical) for v in (left, *options))
        ):
            return np.any([numbers(left) == numbers(option) for option in options], axis=0)
        spelt = self._spelt(sides[0])
        if not isinstance(right, list) and np.ndim(right):
            other = self._spelt(sides[1])
            alike = respelt(other.factor, spelt.factor.categories, spelt.numeric or other.numeric)
            return np.asarray(spelt.factor) == np.asarray(alike)
        return spelt.factor.isin([level for one in options for level in spelt.levels_like(one)])
