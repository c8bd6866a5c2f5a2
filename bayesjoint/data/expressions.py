"""`Factor`: a column in a formula, or an expression in columns such as ``log(x + 1)``.

`grammar.py` says what an expression may contain, and `evaluation.py` computes it.
"""

import ast
from collections import Counter
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data import censoring, grammar
from bayesjoint.data.evaluation import Evaluation
from bayesjoint.data.functions import Value
from bayesjoint.data.grammar import callee, columns_in
from bayesjoint.data.spelling import as_typed
from bayesjoint.data.table import Table

#: The functions that need their first argument as the data had it, and the field of `Uses` for it.
_USE_BY_FUNCTION: dict[str | None, str] = {"C": "factors", "relevel": "factors", "date": "dates"}


class Factor(str):
    """A column, or an expression in columns. A term is a product of factors.

    The word is that of model formulas, so a factor may hold numbers as well as levels. It is its
    own label, because strings hash quickly and a formula may have thousands of terms.
    """

    #: The expression's tree, or None for a plain column.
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

    def _nodes(self) -> Iterator[ast.expr]:
        if self.code is not None:
            yield from grammar.walk(self.code)

    def check(self, strict: bool) -> None:
        """Refuse anything outside the formula language."""
        for node in self._nodes():  # the walk refuses all but a misplaced offset
            if strict and node is not self.code and callee(node) == "offset":
                raise ValueError(f"An offset must be a whole term, not part of {self.typed}.")

    def columns(self) -> list[str]:
        """List the columns read."""
        return [self.label] if self.code is None else columns_in(self.code)

    def calls(self, function: str) -> list["Factor"]:
        """List the calls of one function, at any depth."""
        nodes = [node for node in self._nodes() if callee(node) == function]
        return [Factor.expression(ast.unparse(node), node) for node in nodes]

    def powers(self) -> Counter[str]:
        """Count each column's power in a monomial such as ``I(x**2 * z)``.

        Any other factor is a variable of its own, to the power 1.
        """
        powers = _powers(self.code) if self.function == "I" else None
        return powers or Counter([self.label])

    def uses(self) -> Iterator[tuple[str, str]]:
        """Yield a field of `Uses` and a column, for each column that is needed as it came."""
        for node in self._nodes():
            if callee(node) in _USE_BY_FUNCTION:
                use = _USE_BY_FUNCTION[callee(node)]
                operands = grammar.operands(node)[:1]
            elif grammar.operator_of(node) in grammar.MATCHING:
                use = "compared"
                operands = grammar.operands(node)
            else:
                continue
            for operand in operands:
                if isinstance(operand, ast.Name):
                    yield use, operand.id

    def observed_arguments(self) -> list[ast.expr]:
        """List the arguments that hold the value of a censored or truncated response.

        Those are both ends of an ``interval``, and the first argument of the other calls.
        """
        if not isinstance(self.code, ast.Call) or self.function not in censoring.CALLS:
            return []
        is_interval = self.function == "interval"
        names = ("low", "high") if is_interval else ("y", "time")
        named = [keyword.value for keyword in self.code.keywords if keyword.arg in names]
        arguments = [*self.code.args, *named]
        return arguments[:2] if is_interval else arguments[:1]

    def complete(self, table: Table) -> Array:
        """Mark the rows with the values that it needs. A limit that is missing is an open end."""
        observed = self.observed_arguments()
        if not observed or self.function == "surv":
            return table.complete(self.columns())
        # A row needs only one end of an interval, and an end that is a constant does not count.
        by_end = [table.complete(names) for names in map(columns_in, observed) if names]
        if not by_end:
            return np.ones(len(table), bool)
        return np.any(by_end, axis=0)

    def evaluate(self, table: Table, state: dict[str, Any]) -> Value:
        """Return a vector, a categorical, or a dict of columns. `state` is filled on first use."""
        if self.code is None:
            return table.columns[self.label]
        try:
            with np.errstate(all="ignore"):
                value = Evaluation(self.code, table, state, self.strict).value(self.code)
        except (TypeError, ValueError, IndexError, KeyError, RuntimeError) as error:
            raise ValueError(f"Cannot compute {self.typed}: {error}") from None
        is_column = isinstance(value, np.ndarray | pd.Categorical) and value.shape == (len(table),)
        if not is_column and not isinstance(value, dict):
            raise ValueError(f"{self.typed} must give one value for each row.")
        return value

    def argument(self, table: Table, state: dict[str, Any]) -> tuple[str, Value]:
        """Return the label and value of a call's first argument, once `evaluate` has run."""
        if not isinstance(self.code, ast.Call) or not self.code.args:
            return self.label, None
        node = self.code.args[0]
        with np.errstate(all="ignore"):
            value = Evaluation(self.code, table, state, self.strict).value(node)
        label = node.id if isinstance(node, ast.Name) else ast.unparse(node)
        return label, value

    def constant(self, node: ast.expr) -> float | None:
        """Return the value of a part of the expression, or None if it reads a column."""
        if columns_in(node):
            return None
        no_rows = Table({}, pd.RangeIndex(0))
        return float(Evaluation(node, no_rows, {}).value(node))

    def state_of(self, call: ast.Call, state: dict[str, Any]) -> dict[str, Any]:
        """Return what one of its calls learnt, out of the whole factor's `state`."""
        assert self.code is not None
        return state[str(grammar.calls_in(self.code).index(call))]


def _powers(node: ast.expr | None) -> Counter[str] | None:
    """Return each column's power in a monomial, or None if the node is no monomial."""
    match node:
        case ast.Name(name):
            return Counter([name])
        case ast.Call(args=[inner]) if callee(node) == "I":
            return _powers(inner)
        case ast.BinOp(left, ast.Mult(), right):
            of_left = _powers(left)
            of_right = _powers(right)
            if of_left and of_right:
                return of_left + of_right
        case ast.BinOp(base, ast.Pow(), ast.Constant(int() as exponent)) if exponent != 0:
            of_base = _powers(base)
            if of_base:
                return Counter({name: exponent * power for name, power in of_base.items()})
    return None
