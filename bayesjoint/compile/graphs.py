"""Build PyTensor graphs whatever the user's settings, and tell when two are the same."""

import threading
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort

from bayesjoint.arrays import Tensor

_BUILDING = threading.RLock()  # PyTensor's settings are shared by all threads


@contextmanager
def doubles() -> Iterator[None]:
    """Build graphs in double precision. Under ``floatX=float32`` even constants are rounded."""
    settings = {"floatX": "float64", "warn_float64": "ignore", "cast_policy": "custom"}
    with _BUILDING, pytensor.config.change_flags(**settings):
        yield


def fingerprint(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Hashable:
    """Return a key that two graphs share only if they are the same function of their inputs.

    It holds every constant, and every Op itself, whose equality covers its inner graphs.
    """
    place: dict[Tensor, Hashable] = {variable: i for i, variable in enumerate(inputs)}
    nodes: list[Hashable] = []

    def identify(variable: Tensor) -> Hashable:
        if not isinstance(variable, Constant):
            return place.get(variable, variable)
        if isinstance(variable.data, np.ndarray | np.generic):
            return variable.type, variable.data.shape, variable.data.tobytes()
        return variable.signature()

    for node in toposort(outputs, blockers=inputs):
        place |= {output: (len(nodes), i) for i, output in enumerate(node.outputs)}
        nodes.append((node.op, *map(identify, node.inputs)))
    return tuple(variable.type for variable in inputs), tuple(nodes), tuple(map(identify, outputs))


def inlined(value: Tensor) -> Tensor:
    """Write out the operations, such as `pt.logaddexp`, that PyTensor keeps as small graphs."""
    while True:
        ops = (node for node in toposort([value]) if isinstance(node.op, OpFromGraph))
        # One that a user made may state its own derivatives.
        if not (node := next((n for n in ops if type(n.op) is not OpFromGraph), None)):
            return value
        op: Any = node.op
        new = dict(zip(op.inner_inputs, node.inputs, strict=True))
        for step in toposort(op.inner_outputs):
            made = step.op.make_node(*(new.get(x, x) for x in step.inputs))
            new.update(zip(step.outputs, made.outputs, strict=True))
        own = [new.get(output, output) for output in op.inner_outputs]
        value = graph_replace(value, dict(zip(node.outputs, own, strict=True)), strict=False)


def shield_branches(outputs: list[Tensor]) -> list[Tensor]:
    """Keep a NaN in the branch that a switch did not take out of derivatives.

    Differentiating multiplies that branch's slope by a switch that is zero. So every product
    with such a zero, at any remove, is made zero itself.
    """
    new: dict[Tensor, Tensor] = {}
    masked: set[Tensor] = set()
    for node in toposort(outputs):
        inputs, op = [new.get(x, x) for x in node.inputs], getattr(node.op, "scalar_op", None)
        results = node.outputs if inputs == node.inputs else node.op.make_node(*inputs).outputs
        zeros = [x for x in (inputs[:1] if isinstance(op, ps.TrueDiv) else inputs) if x in masked]
        if isinstance(op, ps.Mul | ps.TrueDiv):
            for zero in zeros:
                results = [pt.switch(pt.eq(zero, 0), 0, results[0])]
        linear = isinstance(
            op, ps.Mul | ps.TrueDiv | ps.Add | ps.Sub | ps.Neg | ps.Cast | ps.Second
        )
        if isinstance(op, ps.Switch | ps.EQ | ps.LogicalComparison) or (zeros and linear):
            masked.add(results[0])
        new.update(zip(node.outputs, results, strict=True))
    return [new.get(output, output) for output in outputs]
