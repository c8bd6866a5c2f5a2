"""Undo a transformed response, such as ``log(y + 1)``, one step at a time.

The expression is read as a chain of monotone steps. Each is a `Link`: a function, its inverse, and
the log of the size of the inverse's slope. Here y is the data's column, and u the response that the
model sees.
"""

import ast
import copy
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.expressions import Factor
from bayesjoint.data.grammar import callee, columns_in
from bayesjoint.data.table import Table
from bayesjoint.families.parameters import LOG, LOGIT, Link

#: A chain of functions, the outermost first.
type Steps = list[Link]


def _affine(slope: float, shift: float = 0.0) -> Link:
    """Return the step u = slope · x + shift."""
    return Link(
        lambda x: slope * x + shift,
        lambda u: (u - shift) / slope,
        lambda u: np.full_like(u, -math.log(abs(slope))),
    )


def _power(p: float) -> Link:
    """Return the step u = xᵖ. Its inverse takes a negative u, which no x gives, as 0."""
    return Link(
        lambda x: x**p,
        lambda u: np.maximum(u, 0) ** (1 / p),
        lambda u: (1 / p - 1) * np.log(u) - math.log(abs(p)),
    )


_EXP = Link(np.exp, lambda u: np.log(np.maximum(u, 0)), lambda u: -np.log(u))
#: The steps of each function of one argument that can be undone.
_CALLS: dict[str | None, Steps] = {
    "I": [],
    "log": [LOG],
    "log2": [_affine(1 / math.log(2)), LOG],
    "log10": [_affine(1 / math.log(10)), LOG],
    "log1p": [LOG, _affine(1, 1)],
    "exp": [_EXP],
    "expm1": [_affine(1, -1), _EXP],
    "sqrt": [_power(0.5)],
    "square": [_power(2)],
}


@dataclass(frozen=True)
class Transform:
    """A monotone function of one column.

    Attributes
    ----------
    steps : list of Link
        It is empty if the response is the column itself.
    columns : list of str
        The column that `check` looks at. It is empty for the two ends of an interval.
    name : str
        The column, or those of the two ends, for titles.
    """

    steps: Steps
    columns: list[str]
    name: str = ""

    @classmethod
    def of(cls, factor: Factor, memory: dict[str, Any]) -> Self:
        """Read a response. A censored one's transform is that of its value, or of both its ends."""
        nodes = factor.observed_arguments() or [factor.code or ast.Name(factor.label)]
        chains = [_Reader(factor, memory).steps(node) for node in nodes]
        steps = chains[0]
        ends_differ = len({_form(node) for node in nodes}) > 1
        if steps is None or ends_differ:
            raise ValueError(
                f"The response {factor.label!r} cannot be undone. That takes logs, powers and "
                "arithmetic with numbers, of one column that is named once, or log(y / (1 - y))."
            )
        names = [columns_in(node)[0] for node in nodes]
        checked = names if len(names) == 1 else []
        return cls(steps, checked, ", ".join(names))

    def check(self, table: Table) -> None:
        """Refuse a transform that loses the column's sign in these rows, as a square may."""
        for name in self.columns:
            before = table.columns[name]
            for step in reversed(self.steps):
                with np.errstate(all="ignore"):
                    after = step.forward(before)
                    sign_lost = np.isfinite(after) & (before < 0) & (step.inverse(after) >= 0)
                if sign_lost.any():
                    raise ValueError(
                        "The response cannot be undone: it takes a power of a negative "
                        f"number in {table.where(sign_lost)}."
                    )
                before = after

    def forward(self, y: Array) -> Array:
        """Return the response at these values of the column, or ±inf where they have none."""
        u = y
        with np.errstate(all="ignore"):
            for step in reversed(self.steps):
                domain = step.inverse(np.array([-np.inf, np.inf]))
                least = np.nanmin(domain)
                greatest = np.nanmax(domain)
                moved = step.forward(np.clip(u, least, greatest))
                # A power puts all negative responses at 0, so none of them lies below that.
                u = np.where((u < least) & np.isfinite(moved), -np.inf, moved)
        return u

    def inverse(self, u: Array) -> Array:
        """Return the column's values y at these values of the response."""
        with np.errstate(all="ignore"):
            for step in self.steps:
                u = step.inverse(u)
        return u

    def range_of(self, ends: Array) -> Array:
        """Return the least and greatest values of the column, from those of the response."""
        for step in self.steps:
            with np.errstate(all="ignore"):
                ends = np.sort(step.inverse(ends))
        return ends

    def log_jacobian(self, u: Array) -> Array:
        """Return log |du/dy|, which turns a log-density of the response u into one of y."""
        total = np.zeros_like(u)
        with np.errstate(all="ignore"):
            for step in self.steps:
                total = total - step.log_slope(u)
                u = step.inverse(u)
        return total

    @property
    def decreases(self) -> bool:
        """Whether larger values of the column give smaller responses."""
        # Every step is monotone, and is defined between 0 and 1.
        decreasing_steps = sum(step.forward(0.25) > step.forward(0.5) for step in self.steps)
        return decreasing_steps % 2 == 1


def _form(node: ast.expr) -> str:
    """Return text that is the same for two expressions that differ only in their columns."""
    return ast.dump(_Unnamed().visit(copy.deepcopy(node)))


class _Unnamed(ast.NodeTransformer):
    """Calls every column y, and leaves the names of functions as they are."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        node.args = [self.visit(argument) for argument in node.args]
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name("y")


class _Reader:
    """Reads the steps of a response's expression, given what its calls learnt."""

    def __init__(self, factor: Factor, memory: dict[str, Any]) -> None:
        self.factor = factor
        self.memory = memory

    def steps(self, node: ast.expr) -> Steps | None:
        """Return the steps from the column to this node, or None if they cannot be undone."""
        steps: Steps = []
        while not isinstance(node, ast.Name):
            outer, node = self._outermost(node)
            if outer is None:
                return None
            steps += outer
        return steps

    def _outermost(self, node: ast.expr) -> tuple[Steps | None, ast.expr]:
        """Return the steps of a node's own operation, and the operand that holds the column."""
        match node:
            case ast.Call(args=[inner]) if callee(node) in ("center", "scale"):
                return [self._standardising(node)], inner
            case ast.Call(args=[inner]):
                return _CALLS.get(callee(node)), inner
            case ast.Call(args=[left, right]) if callee(node) == "power":
                return self._outermost(ast.BinOp(left, ast.Pow(), right))
            case ast.UnaryOp(ast.USub(), inner):
                return [_affine(-1)], inner
            case ast.BinOp(left, ast.Div(), right) if _is_complement(right, left):
                return [_EXP, LOGIT], left  # the odds, y / (1 - y)
            case ast.BinOp(left, operator, right):
                constant = self.factor.constant(right)
                if constant is not None:
                    return _column_first(operator, constant), left
                constant = self.factor.constant(left)
                if constant is not None:
                    return _constant_first(constant, operator), right
        return None, node

    def _standardising(self, call: ast.Call) -> Link:
        """Return the step of ``center`` or ``scale``, by the mean and sd that formulaic stored."""
        state = self.factor.state_of(call, self.memory)
        # Either is None if the call leaves that step out.
        mean = np.ravel(state.get("center", 0))[0] or 0
        sd = np.ravel(state.get("scale", 1))[0] or 1
        return _affine(1 / sd, -mean / sd)


def _is_complement(node: ast.expr, y: ast.expr) -> bool:
    """Tell whether a node is ``1 - y``."""
    match node:
        case ast.BinOp(ast.Constant(1), ast.Sub(), subtracted):
            return ast.dump(subtracted) == ast.dump(y)
    return False


def _column_first(operator: ast.operator, c: float) -> Steps | None:
    """Return the steps of ``y + c``, ``y - c``, ``y * c``, ``y / c`` or ``y ** c``."""
    match operator:
        case ast.Add():
            return [_affine(1, c)]
        case ast.Sub():
            return [_affine(1, -c)]
        case ast.Mult() if c != 0:
            return [_affine(c)]
        case ast.Div() if c != 0:
            return [_affine(1 / c)]
        case ast.Pow() if c != 0:
            return [_power(c)]
    return None


def _constant_first(c: float, operator: ast.operator) -> Steps | None:
    """Return the steps of ``c + y``, ``c - y``, ``c * y``, ``c / y`` or ``c ** y``."""
    match operator:
        case ast.Add():
            return [_affine(1, c)]
        case ast.Sub():
            return [_affine(-1, c)]
        case ast.Mult() if c != 0:
            return [_affine(c)]
        case ast.Div() if c != 0:
            return [_affine(c), _power(-1)]
        case ast.Pow() if c > 0:
            return [_EXP, _affine(math.log(c))]
    return None
