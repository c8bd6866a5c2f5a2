"""Build PyTensor graphs whatever the user's settings, and tell when two are the same."""

import threading
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort

from bayesjoint.arrays import Tensor

#: Held while PyTensor's settings are changed, which all threads see.
_BUILDING = threading.RLock()
#: The scalar Ops whose result is zero in some rows by design.
_MASKS = (ps.Switch, ps.EQ, ps.LogicalComparison)
#: The scalar Ops through which such a zero can pass.
_PASSING_ZEROS = (ps.Mul, ps.TrueDiv, ps.Add, ps.Sub, ps.Neg, ps.Cast, ps.Second)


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
    # An input is known by its position, and any other variable by its node and output.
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
    input_types = tuple(variable.type for variable in inputs)
    return input_types, tuple(nodes), tuple(map(identify, outputs))


def inlined(value: Tensor) -> Tensor:
    """Write out the operations, such as `pt.logaddexp`, that PyTensor keeps as small graphs."""
    while True:
        node = next(filter(_is_built_in_subgraph, toposort([value])), None)
        if node is None:
            return value
        replacements = dict(zip(node.outputs, _written_out(node), strict=True))
        value = graph_replace(value, replacements, strict=False)


def _is_built_in_subgraph(node: Apply) -> bool:
    """Tell whether a node is a subclass of `OpFromGraph`, as PyTensor's own are.

    A plain one is a user's, and is left alone, since it may state its own derivatives.
    """
    return isinstance(node.op, OpFromGraph) and type(node.op) is not OpFromGraph


def _written_out(node: Apply) -> list[Tensor]:
    """Return the outputs of an `OpFromGraph`'s inner graph, built anew on the node's inputs."""
    outer = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
    for step in toposort(node.op.inner_outputs):
        rebuilt = step.op.make_node(*(outer.get(x, x) for x in step.inputs))
        outer.update(zip(step.outputs, rebuilt.outputs, strict=True))
    return [outer.get(output, output) for output in node.op.inner_outputs]


def shield_branches(outputs: list[Tensor]) -> list[Tensor]:
    """Keep a NaN in the branch that a switch did not take out of derivatives.

    Differentiating multiplies that branch's slope by a switch that is zero, and 0 × NaN is NaN.
    So every product with such a zero, at any remove, is made zero itself.
    """
    rebuilt: dict[Tensor, Tensor] = {}
    masks: set[Tensor] = set()  # the variables that a switch or a comparison can make zero
    for node in toposort(outputs):
        op = getattr(node.op, "scalar_op", None)
        inputs = [rebuilt.get(x, x) for x in node.inputs]
        results = node.outputs if inputs == node.inputs else node.op.make_node(*inputs).outputs

        # Only the numerator of a quotient can make it zero.
        operands = inputs[:1] if isinstance(op, ps.TrueDiv) else inputs
        masked = [x for x in operands if x in masks]
        if isinstance(op, ps.Mul | ps.TrueDiv):
            for factor in masked:
                results = [pt.switch(pt.eq(factor, 0), 0, results[0])]
        if isinstance(op, _MASKS) or (masked and isinstance(op, _PASSING_ZEROS)):
            masks.add(results[0])
        rebuilt.update(zip(node.outputs, results, strict=True))
    return [rebuilt.get(output, output) for output in outputs]
