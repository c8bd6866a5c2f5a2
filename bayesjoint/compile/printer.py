"""Print a graph of scalar operations as the Python source of one loop over rows.

With one argument x0 that varies and one steady argument x1, the source has this form::

    def loop(x, out):
     i, n = 0, x.shape[1]
     while i < n:
      x1 = x[1, i]
      v0_0 = np.log(x1)
      start = i
      while i < n and (i == start or True and x[1, i] == x1):
       x0 = x[0, i]
       v1_0 = x0 * v0_0
       out[0, i] = v1_0
       i += 1

The inner loop runs over the rows that share their steady arguments, so whatever depends on those
alone is computed outside it. It always takes one row, since a NaN does not equal itself.

Only operation templates and numbers enter the source, never a user's text. The source is part of
the key under which its machine code is cached.
"""

import math
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from bayesjoint.arrays import Tensor
from bayesjoint.compile import jets
from bayesjoint.compile.special import JetOp

#: The Python operator of each scalar Op that has one, by the Op's name.
_INFIX = {
    "Add": "+", "Mul": "*", "Sub": "-", "TrueDiv": "/", "Pow": "**",
    "LT": "<", "LE": "<=", "GT": ">", "GE": ">=", "EQ": "==", "NEQ": "!=",
}  # fmt: skip
#: The Ops whose name in lower case is a NumPy function of one argument.
_IN_NUMPY = (
    "Exp Exp2 Expm1 Log Log2 Log10 Log1p Sqrt Abs Sign Floor Ceil IsNan IsInf Sin Cos Tan ArcTan "
    "Sinh Cosh Tanh ArcSinh ArcCosh ArcTanh"
)
#: The expression for each other Op, in which {0}, {1} and {2} are its arguments.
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

#: The global names that the source may use.
SCOPE: dict[str, object] = {
    "np": np,
    "math": math,
    "inf": math.inf,
    "nan": math.nan,
    "choose": jets.choose,
    "erfcx": jets.erfcx,
    "exprel": jets.exprel,
    "log1prel": jets.log1prel,
    "log_gamma": jets.log_gamma,
    "log_gamma_ratio": jets.log_gamma_ratio,
    "log_ndtr": jets.log_ndtr,
    "log_t_cdf": jets.log_t_cdf,
    "stirling_error": jets.stirling_error,
}


def loop_source(inputs: Sequence[Tensor], outputs: Sequence[Tensor], steady: int) -> str:
    """Return the source of ``loop(x, out)``, in which the last `steady` inputs rarely change.

    Raises
    ------
    NotImplementedError
        If the graph has an operation that cannot be printed.
    """
    varying_inputs = range(len(inputs) - steady)
    steady_inputs = range(len(inputs) - steady, len(inputs))
    program = _Program(inputs, varying_inputs)
    for node in toposort(outputs):
        program.add(node)

    is_same = "".join(f" and x[{k}, i] == x{k}" for k in steady_inputs)
    outer = [
        *(f"x{k} = x[{k}, i]" for k in steady_inputs),
        *program.steady_lines,
        "start = i",
        f"while i < n and (i == start or True{is_same}):",
    ]
    inner = [
        *(f"x{k} = x[{k}, i]" for k in varying_inputs),
        *program.row_lines,
        *(f"out[{k}, i] = {program.name(output)}" for k, output in enumerate(outputs)),
        "i += 1",
    ]
    lines = ["def loop(x, out):", " i, n = 0, x.shape[1]", " while i < n:"]
    lines += [f"  {line}" for line in outer]
    lines += [f"   {line}" for line in inner]
    return "\n".join(lines)


class _Program:
    """The assignments that compute a graph's nodes, with each distinct expression once."""

    def __init__(self, inputs: Sequence[Tensor], varying_inputs: range) -> None:
        #: The assignments that depend on the steady inputs alone.
        self.steady_lines: list[str] = []
        #: Those that must be repeated in every row.
        self.row_lines: list[str] = []
        self._names = {variable: f"x{k}" for k, variable in enumerate(inputs)}
        self._names_that_vary = {f"x{k}" for k in varying_inputs}
        self._results_of_expression: dict[str, list[str]] = {}

    def name(self, variable: Tensor) -> str:
        """Return what stands for a constant, an input or the output of a node that was added."""
        if isinstance(variable, Constant) and np.ndim(variable.data) == 0:
            return f"({float(variable.data)!r})"
        if variable not in self._names:
            raise NotImplementedError
        return self._names[variable]

    def add(self, node: Apply) -> None:
        """Name a node's outputs, and assign them unless they are already known."""
        arguments = [self.name(variable) for variable in node.inputs]
        expression = _expression(node, arguments)
        if expression in arguments:  # the node only passes an argument on
            results = [expression]
        elif expression in self._results_of_expression:
            results = self._results_of_expression[expression]
        else:
            results = self._assign(expression, arguments, len(node.outputs))
        self._names.update(zip(node.outputs, results, strict=True))

    def _assign(self, expression: str, arguments: list[str], count: int) -> list[str]:
        """Assign a new expression to `count` new names, and return those."""
        number = len(self._results_of_expression)
        results = [f"v{number}_{k}" for k in range(count)]
        self._results_of_expression[expression] = results
        line = f"{', '.join(results)} = {expression}"
        if self._names_that_vary.isdisjoint(arguments):
            self.steady_lines.append(line)
        else:
            self._names_that_vary.update(results)
            self.row_lines.append(line)
        return results


def _expression(node: Apply, arguments: list[str]) -> str:
    """Return the Python expression for a node, given those for its inputs."""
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
