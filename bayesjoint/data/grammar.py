"""What the expression in a factor may contain, and how to walk its tree.

The tree is one of Python's `ast`. It may hold columns, constants, lists, the operators below and
calls of the functions in `functions.py`. Every walk refuses anything else.
"""

import ast
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bayesjoint.data import censoring, functions
from bayesjoint.data.spelling import as_typed

#: The operators that compute with numbers.
ARITHMETIC: dict[type | None, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
}
#: The operators that ask which value a row has, and so apply to text too. MatMult is ``%in%``.
MATCHING = (ast.Eq, ast.NotEq, ast.In, ast.NotIn, ast.MatMult)


def callee(node: ast.expr | None) -> str | None:
    """Return our name for the function that a node calls, if it is a call."""
    if not isinstance(node, ast.Call):
        return None
    name = node.func.id if isinstance(node.func, ast.Name) else "an expression"
    name = name.removeprefix("np.").removeprefix("numpy.")
    return functions.ALIASES.get(name, name)


def operator_of(node: ast.expr) -> type | None:
    """Return the class of a node's operator, if it has exactly one."""
    match node:
        case ast.BinOp(op=op) | ast.UnaryOp(op) | ast.BoolOp(op) | ast.Compare(ops=[op]):
            return type(op)
    return None


def operands(node: ast.expr) -> list[ast.expr]:
    """Return a call's arguments, a list's items, or the sides of an operator."""
    if isinstance(node, ast.Call):
        return [*node.args, *(keyword.value for keyword in node.keywords)]
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def walk(root: ast.expr) -> Iterator[ast.expr]:
    """Yield each node before its operands, and raise a `ValueError` at one that is not allowed."""
    waiting = [root]
    while waiting:
        node = waiting.pop()
        yield node
        _check_allowed(node, root)
        waiting += reversed(operands(node))


def columns_in(root: ast.expr) -> list[str]:
    """List the columns that an expression reads, each as often as it is named."""
    return [node.id for node in walk(root) if isinstance(node, ast.Name)]


def calls_in(root: ast.expr) -> list[ast.Call]:
    """List an expression's calls. What one learns is stored under its place in this list."""
    return [node for node in walk(root) if isinstance(node, ast.Call)]


def _check_allowed(node: ast.expr, root: ast.expr) -> None:
    match node:
        case ast.Constant(int() | float() | str() | None) | ast.Name() | ast.List() | ast.Tuple():
            return
        case ast.Call():
            _check_call(node, root)
            return
    if operator_of(node) not in ARITHMETIC and operator_of(node) not in MATCHING:
        hint = " Join comparisons with &." if isinstance(node, ast.Compare) else ""
        raise ValueError(f"A formula cannot contain {as_typed(root)}.{hint}")


def _check_call(call: ast.Call, root: ast.expr) -> None:
    name = str(callee(call))
    names_a_contrast = name == "C" and len(call.args) > 1 and isinstance(call.args[1], ast.Name)
    if names_a_contrast:  # as in C(g, Sum)
        raise ValueError(f"A formula cannot contain {as_typed(root)}. {functions.REFERENCE_ADVICE}")
    is_known = name in functions.FUNCTIONS or name in censoring.CALLS
    # Either **kwargs or a name such as _state could reach the internals of a function.
    has_private_keyword = any(not key.arg or key.arg.startswith("_") for key in call.keywords)
    if not is_known or has_private_keyword:
        raise ValueError(
            f"A formula cannot call {name!r} as in {as_typed(root)}. {functions.advice(name)}"
        )
