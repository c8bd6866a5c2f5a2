"""Compile a scalar graph and its derivatives into one loop over rows.

`pytensor.function` spends seconds rewriting a graph of second derivatives in every process.
A graph of scalar operations needs no rewriting: it is printed as straight-line code, and LLVM
simplifies that. A graph with any other operation goes through `pytensor.function`.
"""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from bayesjoint.arrays import Array, Tensor, symmetric
from bayesjoint.compile import cache, jets
from bayesjoint.compile.graphs import doubles, inlined, shield_branches
from bayesjoint.compile.jit import jit
from bayesjoint.compile.special import JETS_HASH, JetOp

_INFIX = {
    "Add": "+", "Mul": "*", "Sub": "-", "TrueDiv": "/", "Pow": "**",
    "LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NEQ": "!=",
}  # fmt: skip
_IN_NUMPY = (
    "Exp Exp2 Expm1 Log Log2 Log10 Log1p Sqrt Abs Sign Floor Ceil IsNan IsInf Sin Cos Tan ArcTan "
    "Sinh Cosh Tanh ArcSinh ArcCosh ArcTanh"
)
_TEMPLATES = {
    "Neg": "-{0}",
    "Sqr": "{0} * {0}",
    "Reciprocal": "1.0 / {0}",
    "Second": "{1}",
    "Identity": "{0}",
    "Switch": "choose({0} != 0, float({1}), float({2}))",
    "Sigmoid": "1.0 / (1.0 + np.exp(-{0}))",
    "Softplus": "max({0}, 0.0) + np.log1p(np.exp(-abs({0})))",
    "Log1mexp": "choose({0} > -0.7, np.log(-np.expm1({0})), np.log1p(-np.exp({0})))",
    "Clip": "np.minimum(np.maximum({0}, {1}), {2})",
    "AND": "({0} != 0) & ({1} != 0)",
    "OR": "({0} != 0) | ({1} != 0)",
    "Invert": "{0} == 0",
    "GammaLn": "math.lgamma({0})",
    "Psi": "log_gamma({0})[1]",
    "TriGamma": "log_gamma({0})[2]",
    "Erfcx": "erfcx({0})",
    **{name: f"math.{name.lower()}({{0}})" for name in ("Gamma", "Erf", "Erfc")},
    **{name: f"np.{name.lower()}({{0}}, {{1}})" for name in ("Maximum", "Minimum")},
    **{name: f"np.{name.lower()}({{0}})" for name in _IN_NUMPY.split()},
}
_JETS = "log_ndtr log_t_cdf log_gamma_ratio stirling_error log_gamma exprel log1prel erfcx choose"


class RowLoop:
    """The value, scores and curvatures of a scalar function, row by row.

    Parameters
    ----------
    function : callable
        Maps `arity` scalar tensors to one.
    arity : int
        The number of arguments.
    wrt : sequence of int
        The arguments to differentiate by.
    steady : int
        How many of the last arguments rarely change between rows, as ν does. Terms in them
        alone are computed once per change.
    """

    @doubles()
    def __init__(
        self, function: Callable[..., Tensor], arity: int, wrt: Sequence[int], steady: int = 0
    ) -> None:
        inputs = [pt.dscalar() for _ in range(arity)]
        value = inlined(pt.as_tensor(function(*inputs)))
        if value.ndim:
            raise ValueError("A log-density must be elementwise: one value for each row.")
        varying = [inputs[i] for i in wrt]
        scores = _gradient(value, varying)
        second = [_gradient(score, varying[i:]) for i, score in enumerate(scores)]
        outputs = [value, *shield_branches([*scores, *(entry for row in second for entry in row)])]
        self.size = len(outputs)
        #: The output that holds the curvature of each pair of arguments, counted within `wrt`.
        self.curvature = 1 + len(wrt) + symmetric(len(wrt))
        try:
            self._loop = _compile(_source(inputs, outputs, steady))
        except NotImplementedError:
            self._loop = _general_loop(inputs, outputs)

    def __call__(self, arguments: Array) -> Array:
        """Map a C-ordered (arity, n) array to rows of values, scores, then curvatures."""
        out = np.empty((self.size, arguments.shape[1]))
        self._loop(arguments, out)
        return out

    def broadcast(self, *arguments: Any) -> Array:
        """Evaluate on arguments of any shapes that broadcast; outputs lie along the first axis."""
        stacked = np.empty((len(arguments), *np.broadcast_shapes(*map(np.shape, arguments))))
        for i, argument in enumerate(arguments):
            stacked[i] = argument
        return self(stacked.reshape(len(arguments), -1)).reshape(self.size, *stacked.shape[1:])


def _gradient(value: Tensor, inputs: list[Tensor]) -> Any:
    return pytensor.grad(value, inputs, disconnected_inputs="ignore") if inputs else []


def _expression(node: Any, arguments: list[str]) -> str:
    if not isinstance(node.op, Elemwise) or node.outputs[0].ndim:
        raise NotImplementedError
    op = node.op.scalar_op
    kind = type(op).__name__
    if isinstance(op, JetOp):
        return f"{op.name}({', '.join(arguments)})"
    if kind == "Cast" and node.outputs[0].dtype.startswith("float"):
        return f"1.0 * {arguments[0]}"
    if kind in ("AND", "OR", "Invert") and node.outputs[0].dtype != "bool":  # those are bitwise
        raise NotImplementedError
    if kind in _INFIX:
        return f" {_INFIX[kind]} ".join(arguments)
    if kind in _TEMPLATES:
        return _TEMPLATES[kind].format(*arguments)
    raise NotImplementedError


def _source(inputs: list[Tensor], outputs: list[Tensor], steady: int) -> str:
    """Print the loop. Only operation templates and numbers enter it, never a user's text."""
    names = {x: f"x{i}" for i, x in enumerate(inputs)}
    split = len(inputs) - steady
    per_row = {f"x{i}" for i in range(split)}
    known: dict[str, str] = {}
    hoisted, body = [], []

    def name(variable: Any) -> str:
        if isinstance(variable, Constant) and np.ndim(variable.data) == 0:
            return f"({float(variable.data)!r})"
        if variable not in names:
            raise NotImplementedError
        return names[variable]

    for node in toposort(outputs):
        arguments = [name(x) for x in node.inputs]
        expression = _expression(node, arguments)
        if expression in arguments:
            names[node.outputs[0]] = expression
            continue
        new = expression not in known
        stem = known.setdefault(expression, f"v{len(known)}")
        results = [f"{stem}_{i}" for i in range(len(node.outputs))]
        names.update(zip(node.outputs, results, strict=True))
        if new and per_row.intersection(arguments):
            per_row.update(results)
            body.append(f"{', '.join(results)} = {expression}")
        elif new:
            hoisted.append(f"{', '.join(results)} = {expression}")
    slow = range(split, len(inputs))
    same = "".join(f" and x[{k}, i] == x{k}" for k in slow)
    before = [f"x{k} = x[{k}, i]" for k in slow] + hoisted + ["start = i"]
    inside = [f"x{k} = x[{k}, i]" for k in range(split)] + body
    inside += [f"out[{k}, i] = {name(output)}" for k, output in enumerate(outputs)]
    lines = ["def loop(x, out):", " i, n = 0, x.shape[1]", " while i < n:"]
    lines += [f"  {line}" for line in before] + [f"  while i < n and (i == start or True{same}):"]
    return "\n".join(lines + [f"   {line}" for line in [*inside, "i += 1"]])


def _compile(source: str) -> Any:
    scope = {"np": np, "math": math, "inf": math.inf, "nan": math.nan}
    scope |= {name: getattr(jets, name) for name in _JETS.split()}
    return jit(cache.from_source(source, "loop", scope, JETS_HASH))


def _general_loop(inputs: list[Tensor], outputs: list[Tensor]) -> Callable[[Array, Array], None]:
    columns = [pt.dvector() for _ in inputs]
    rows = vectorize_graph(outputs, dict(zip(inputs, columns, strict=True)))
    with cache.for_pytensor():
        function: Any = pytensor.function(columns, rows, on_unused_input="ignore")
    lock = threading.Lock()  # a PyTensor function keeps its buffers between calls

    def loop(arguments: Array, out: Array) -> None:
        with lock:
            for i, row in enumerate(function(*arguments[: len(inputs)])):
                out[i] = row

    return loop
