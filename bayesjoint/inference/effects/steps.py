"""The steps of a formula in one numeric column: comparisons, ``floor``, ``sign`` and the like."""

import ast
import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.expressions import Factor, callee
from bayesjoint.data.spelling import as_typed
from bayesjoint.data.table import Table
from bayesjoint.design.factors import Linear

#: The functions that turn a number into the levels of a factor.
_AS_LEVELS = ("C", "relevel")
#: The functions whose value is constant between their jumps.
_FLAT_CALLS = ("floor", "sign", *_AS_LEVELS)
#: The halvings that locate a jump, which leave 10⁻¹⁸ of an interval.
_BISECTIONS = 60


def _is_step(node: ast.AST) -> bool:
    """Tell whether an operation's value is constant between its jumps."""
    match node:
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()):
            return True
        case ast.BinOp(op=ast.FloorDiv() | ast.MatMult()):  # the second is %in%
            return True
        case ast.Call(keywords=keywords) if callee(node) == "bs":
            return any(key.arg == "degree" and ast.unparse(key.value) == "0" for key in keywords)
        case ast.Call():
            return callee(node) in _FLAT_CALLS
    return False


def _columns(node: ast.expr) -> set[str]:
    """Name the columns that an expression reads."""
    return set(Factor.expression("", node).columns())


def _operands(node: ast.expr) -> list[ast.expr]:
    """List what an operation or a call acts on. A function's own name is not among them."""
    if isinstance(node, ast.Call):
        return [*node.args, *(key.value for key in node.keywords)]
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def _calls(node: ast.expr) -> Iterator[ast.Call]:
    """Yield the calls in the order in which a factor's memory numbers them."""
    if isinstance(node, ast.Call):
        yield node
    for operand in _operands(node):
        yield from _calls(operand)


def _step_nodes(node: ast.expr, name: str) -> list[ast.expr]:
    """List the outermost steps in a column alone, or else the innermost with other columns too."""
    if name not in _columns(node):
        return []
    inner = [step for operand in _operands(node) for step in _step_nodes(operand, name)]
    if callee(node) in _AS_LEVELS:  # its argument tells the levels apart, and is a number
        return inner or _operands(node)[:1]
    if _is_step(node) and (_columns(node) == {name} or not inner):
        return [node]
    return inner


def with_steps_held(coding: Linear, name: str, moving: str) -> Linear:
    """Return a coding that reads a column only within its steps, and `moving` everywhere else."""

    def rename(node: ast.expr) -> None:
        if isinstance(node, ast.Name) and node.id == name:
            node.id = moving
        elif not _is_step(node):
            for operand in _operands(node):
                rename(operand)

    factor = copy.copy(coding.factor)
    factor.code = copy.deepcopy(factor.code) if factor.code else ast.Name(factor.label)
    rename(factor.code)
    return replace(coding, factor=factor)


@dataclass(frozen=True)
class _Step:
    """A part of a factor's expression, with what its calls learnt from the training rows."""

    factor: Factor
    memory: dict[str, Any]

    def values(self, table: Table) -> Array:
        """Return the step's value in each row, as a number."""
        value = self.factor.evaluate(table, self.memory)
        if isinstance(value, dict):  # the indicators of a spline of degree 0
            indicators = np.array(list(value.values()))
            return np.arange(1, len(indicators) + 1) @ indicators  # the number of the piece
        return value + 0.0  # which turns Booleans into numbers, and -0.0 into 0.0


class Steps:
    """All the steps in one column. Their values at some x are that x's *state*.

    Attributes
    ----------
    has_joint : bool
        Whether any step involves other columns too, as ``x > z`` does. Those are not in the state.
    """

    def __init__(self, name: str, codings: Iterable[Linear], times: dict[str, str]) -> None:
        self.name = name
        self.times = times
        self.has_joint = False
        self._steps: dict[str, _Step] = {}
        for coding in codings:
            if coding.factor.code:  # a plain column has no steps
                for node in _step_nodes(coding.factor.code, name):
                    self._add(node, coding)

    def _add(self, node: ast.expr, coding: Linear) -> None:
        """Keep one step of a factor, unless it reads other columns too or is held already."""
        if _columns(node) != {self.name}:
            self.has_joint = True
            return
        # As a factor of its own, the step numbers its calls from 0 again.
        memory = {
            str(k): coding.factor.state_of(call, coding.memory)
            for k, call in enumerate(_calls(node))
        }
        step = _Step(Factor.expression(as_typed(node), node), memory)
        self._steps.setdefault(ast.unparse(node), step)

    def __len__(self) -> int:
        return len(self._steps)

    @property
    def _labels(self) -> list[str]:
        return [step.factor.label for step in self._steps.values()]

    def states(self, x: Array) -> Array:
        """Return the state at each x, as (values of x, steps)."""
        table = Table({self.name: x}, pd.RangeIndex(len(x)), times=self.times)
        return np.column_stack([step.values(table) for step in self._steps.values()])

    def constant_over(self, x: Array) -> list[str]:
        """Name the steps that have one state at all these x."""
        is_constant = np.ptp(self.states(x), axis=0) == 0
        return list(compress(self._labels, is_constant))

    def describe(self, high: Array, low: Array) -> str:
        """Word the change between two states, as in ``age >= 65: 1 - 0``."""
        changes = zip(self._labels, high, low, strict=True)
        return ", ".join(f"{label}: {a:.15g} - {b:.15g}" for label, a, b in changes if a != b)

    def describe_all(self) -> str:
        """Name the steps."""
        return ", ".join(self._labels)

    def first_jumps(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the two sides of the first jump above each `left`, which comes before `right`."""
        start = self.states(left)
        for _ in range(_BISECTIONS):
            middle = (left + right) / 2
            unchanged = (self.states(middle) == start).all(axis=1)
            left = np.where(unchanged, middle, left)
            right = np.where(unchanged, right, middle)
        return left, right
