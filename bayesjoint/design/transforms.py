"""Undo a transformed response, such as ``log(y + 1)``, one step at a time."""

import ast
import copy
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.expressions import Factor, callee
from bayesjoint.data.table import Table
from bayesjoint.families.parameters import LOG, LOGIT, Link

type Steps = list[Link]  # outermost first


def _affine(slope: float, shift: float = 0.0) -> Link:
    return Link(
        lambda x: slope * x + shift,
        lambda u: (u - shift) / slope,
        lambda u: np.full_like(u, -math.log(abs(slope))),
    )


def _power(p: float) -> Link:
    """Take a negative value, which no y gives, to the nearest that one does."""
    return Link(
        lambda x: x**p,
        lambda u: np.maximum(u, 0) ** (1 / p),
        lambda u: (1 / p - 1) * np.log(u) - math.log(abs(p)),
    )


_EXP = Link(np.exp, lambda u: np.log(np.maximum(u, 0)), lambda u: -np.log(u))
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
    """A monotone function of one column. It has no steps if the response is the column itself."""

    steps: Steps
    columns: list[str]
    name: str = ""

    @classmethod
    def of(cls, factor: Factor, memory: dict[str, Any]) -> Self:
        """Read a response. A censored one's transform is that of its value, or of both its ends."""
        nodes = factor.observed_arguments() or [factor.code or ast.Name(factor.label)]
        found = [_Reader(factor, memory).steps(node) for node in nodes]
        shapes = {ast.dump(_Unnamed().visit(copy.deepcopy(node))) for node in nodes}
        if len(shapes) > 1 or found[0] is None:
            raise ValueError(
                f"The response {factor.label!r} cannot be undone. That takes logs, powers and "
                "arithmetic with numbers, of one column that is named once, or log(y / (1 - y))."
            )
        names = [Factor.expression("", node).columns() for node in nodes]
        return cls(
            found[0], names[0] if len(names) == 1 else [], ", ".join(own[0] for own in names)
        )

    def check(self, table: Table) -> None:
        """Refuse a transform that loses something of the column in these rows, as a square may."""
        for name in self.columns if self.steps else ():
            u = table.columns[name]
            with np.errstate(all="ignore"):
                for step in reversed(self.steps):
                    before, u = u, step.forward(u)
                    if (lost := np.isfinite(u) & (before < 0) & (step.inverse(u) >= 0)).any():
                        raise ValueError(
                            f"The response cannot be undone: it takes a power of a negative "
                            f"number in {table.where(lost)}."
                        )

    def forward(self, y: Array) -> Array:
        """Return the response at these values of the column, or ±inf where they have none."""
        u = y
        with np.errstate(all="ignore"):
            for step in reversed(self.steps):
                ends = step.inverse(np.array([-np.inf, np.inf]))
                least, greatest = np.nanmin(ends), np.nanmax(ends)
                moved = step.forward(np.clip(u, least, greatest))
                # A power puts all negative responses at 0, so none of them lies below that.
                u = np.where((u < least) & np.isfinite(moved), -np.inf, moved)
        return u

    def inverse(self, u: Array) -> Array:
        """Return the column's values."""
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
        """Return what turns a log-density of the response at u into one of the column."""
        total = np.zeros_like(u)
        with np.errstate(all="ignore"):
            for step in self.steps:
                total, u = total - step.log_slope(u), step.inverse(u)
        return total

    @property
    def decreases(self) -> bool:
        """Whether larger values of the column give smaller responses."""
        return sum(step.forward(0.25) > step.forward(0.5) for step in self.steps) % 2 == 1


class _Unnamed(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        node.args = [self.visit(argument) for argument in node.args]
        return node

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Name("y")


class _Reader:
    def __init__(self, factor: Factor, memory: dict[str, Any]) -> None:
        self.factor, self.memory = factor, memory

    def steps(self, node: ast.expr) -> Steps | None:
        if isinstance(node, ast.Name):
            return []
        outer, inner = self._outermost(node)
        rest = None if outer is None else self.steps(inner)
        return None if outer is None or rest is None else outer + rest

    def _outermost(self, node: ast.expr) -> tuple[Steps | None, ast.expr]:
        match node:
            case ast.Call(args=[inner]) if callee(node) in ("center", "scale"):
                state = self.factor.state_of(node, self.memory)
                centre, sd = (np.ravel(state.get(key, 0))[0] for key in ("center", "scale"))
                return [_affine(1 / (sd or 1), -(centre or 0) / (sd or 1))], inner
            case ast.Call(args=[inner]):
                return _CALLS.get(callee(node)), inner
            case ast.Call(args=[left, right]) if callee(node) == "power":
                return self._outermost(ast.BinOp(left, ast.Pow(), right))
            case ast.UnaryOp(ast.USub(), inner):
                return [_affine(-1)], inner
            case ast.BinOp(y, ast.Div(), ast.BinOp(ast.Constant(1), ast.Sub(), again)) if ast.dump(
                y
            ) == ast.dump(again):
                return [_EXP, LOGIT], y
            case ast.BinOp(left, op, right):
                if (c := self.factor.constant(right)) is not None:
                    return _with_constant(type(op), c, first=False), left
                if (c := self.factor.constant(left)) is not None:
                    return _with_constant(type(op), c, first=True), right
        return None, node


def _with_constant(op: type, c: float, first: bool) -> Steps | None:
    """Return the steps of ``y op c``, or of ``c op y`` if the constant comes `first`."""
    if op in (ast.Add, ast.Sub):
        sign = -1 if op is ast.Sub else 1
        return [_affine(sign, c) if first else _affine(1, sign * c)]
    if not c:
        return None
    if op is ast.Mult:
        return [_affine(c)]
    if op is ast.Div:
        return [_affine(c), _power(-1)] if first else [_affine(1 / c)]
    if op is ast.Pow and not first:
        return [_power(c)]
    return [_EXP, _affine(math.log(c))] if op is ast.Pow and c > 0 else None
