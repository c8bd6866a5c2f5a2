"""Compute a factor's expression in some rows, by walking its tree. No text is run as Python."""

import ast
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data import dates, functions, grammar
from bayesjoint.data.columns import LARGEST_EXACT
from bayesjoint.data.functions import Spelt, Value, numbers
from bayesjoint.data.grammar import callee
from bayesjoint.data.levels import as_factor, respelt
from bayesjoint.data.table import Table


class Evaluation:
    """The values of one expression's nodes in the rows of a table.

    Parameters
    ----------
    root : ast.expr
        The whole expression.
    table : Table
    state : dict
        What its calls have learnt from the training rows. They fill it on first use.
    strict : bool, default True
        False in the formula of a file of format 1.
    """

    def __init__(
        self, root: ast.expr, table: Table, state: dict[str, Any], strict: bool = True
    ) -> None:
        self.calls = grammar.calls_in(root)
        self.table = table
        self.state = state
        self.strict = strict

    def value(self, node: ast.expr) -> Value:
        """Return the value of a node. A comparison gives 1.0 or 0.0."""
        match node:
            case ast.Name(name):
                return self.table.columns[name]
            case ast.Constant(constant):
                return _constant(constant)
            case ast.List(items) | ast.Tuple(items):
                return [self.value(item) for item in items]
            case ast.Call():
                return self._call(node)
        return self._operation(node)

    def _operation(self, node: ast.expr) -> Value:
        operator = grammar.operator_of(node)
        operands = grammar.operands(node)
        if operator in grammar.MATCHING:
            matches = self._matches(operator, *operands)
            negates = operator in (ast.NotEq, ast.NotIn)
            return 1.0 * (matches != negates)

        if isinstance(node, ast.Compare):
            sides = self._comparable(*operands)
            if any(map(_is_text, sides)):
                raise TypeError(
                    "text can be compared only with == and !=. If it holds dates, write date(x)"
                )
            arguments = [numbers(side) for side in sides]
        else:
            arguments = [numbers(self.value(operand)) for operand in operands]
        function = grammar.ARITHMETIC[operator]
        # Python's tree holds a & b & c as one node, with three operands.
        result = function(*arguments) if len(arguments) == 1 else reduce(function, arguments)
        return 1.0 * result

    def _call(self, node: ast.Call) -> Value:
        name = str(callee(node))
        first = node.args[0] if node.args else None
        if name == "date" and isinstance(first, ast.Name) and self._is_date(first):
            return self.value(first)  # the column is in days already

        makes_factor = name in ("C", "relevel")
        args = [
            self._spelt(arg) if makes_factor and arg is first else self.value(arg)
            for arg in node.args
        ]
        named = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        # A call's state is kept under its place, which a saved file can hold.
        state = self.state.setdefault(str(self.calls.index(node)), {})
        return functions.call(name, args, named, state, self.strict)

    def _time_kind(self, node: ast.expr) -> str | None:
        """Return the kind of time that a column or a call of ``date`` holds, if any."""
        if isinstance(node, ast.Name):
            return self.table.times.get(node.id)
        return "date" if callee(node) == "date" else None

    def _is_date(self, node: ast.expr) -> bool:
        return self._time_kind(node) in ("date", "zoned date")

    def _spelt(self, node: ast.expr) -> Spelt:
        """Evaluate to a factor whose levels are named as the data's own values."""
        value = self.value(node)
        if isinstance(node, ast.Name):
            return Spelt(self.table.factor(node.id), numeric=isinstance(value, np.ndarray))
        if self._is_date(node):
            return Spelt(as_factor(dates.from_days(value)), numeric=False)
        return Spelt.of(value)

    def _comparable(self, left_node: ast.expr, right_node: ast.expr) -> tuple[Value, Value]:
        """Evaluate the sides of a comparison, reading text beside a date or a duration as one."""
        kinds = {kind for kind in map(self._time_kind, (left_node, right_node)) if kind}
        left = _text_in_days(self.value(left_node), kinds)
        right = _text_in_days(self.value(right_node), kinds)
        return _undo_single_precision(left, right), _undo_single_precision(right, left)

    def _matches(self, operator: type | None, left_node: ast.expr, right_node: ast.expr) -> Array:
        """Mark the rows in which one side equals the other, or is in its list."""
        left, right = self._comparable(left_node, right_node)
        if operator in (ast.Eq, ast.NotEq):
            if isinstance(left, list) or isinstance(right, list):
                raise TypeError("== compares with one value. For several, write %in%")
            if not np.ndim(left):  # put the column on the left
                left, right = right, left
                left_node, right_node = right_node, left_node
        elif _is_column(right):
            raise TypeError("%in% takes a list of values, as in g %in% c('a', 'b')")
        options = right if isinstance(right, list) else [right]

        has_exact_values = isinstance(left_node, ast.Name) and left_node.id in self.table.exact
        by_label = has_exact_values or any(map(_is_text, [left, *options]))
        if self._time_kind(left_node) or not by_label:
            return np.any([numbers(left) == numbers(option) for option in options], axis=0)

        column = self._spelt(left_node)
        if _is_column(right):
            other = self._spelt(right_node)
            numeric = column.numeric or other.numeric
            spelt_alike = respelt(other.factor, column.factor.categories, numeric)
            return np.asarray(column.factor) == np.asarray(spelt_alike)
        levels = [level for option in options for level in column.levels_like(option)]
        return column.factor.isin(levels)


def _constant(constant: object) -> object:
    """Return a number as a double, so that 9**9**9 overflows at once, and else the constant."""
    if isinstance(constant, bool) or not isinstance(constant, int | float):
        return constant
    if isinstance(constant, int) and constant > LARGEST_EXACT:
        return constant  # it may be compared with a long identifier
    return np.float64(constant)


def _is_text(value: Value) -> bool:
    return isinstance(value, str | pd.Categorical)


def _is_column(value: Value) -> bool:
    return not isinstance(value, list) and np.ndim(value) > 0


def _text_in_days(value: Value, kinds: set[str]) -> Value:
    """Read a string, or those in a list, as times to compare with columns of these `kinds`."""
    if isinstance(value, list):
        return [_text_in_days(item, kinds) for item in value]
    if not kinds or not isinstance(value, str):
        return value
    (days,), kind = dates.read_times([value], duration=kinds == {"duration"})
    if kind == "date" and "zoned date" in kinds:
        raise ValueError(f"the column has a time zone, so {value!r} needs one: 00:00Z")
    return days


def _undo_single_precision(column: Value, other_side: Value) -> Value:
    """Make a value such as 0.1 that has been in single precision equal that constant again."""
    if not isinstance(column, np.ndarray):
        return column
    constants = other_side if isinstance(other_side, list) else [other_side]
    for constant in constants:
        if isinstance(constant, np.float64):
            rounded = np.float64(np.float32(constant))
            if rounded % 1 != 0:  # a large whole number rounds to another that the column may hold
                column = np.where(column == rounded, constant, column)
    return column
