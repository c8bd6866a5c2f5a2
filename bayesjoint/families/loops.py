"""Compile a family's graphs into row loops, which families with equal graphs share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache

import pytensor.tensor as pt

from bayesjoint.arrays import Tensor
from bayesjoint.compile.graphs import doubles, fingerprint
from bayesjoint.compile.row_loop import RowLoop
from bayesjoint.families.parameters import Parameter


def in_predictors(
    function: Callable[..., Tensor], leading: int, parts: tuple[Parameter, ...], varying: int
) -> RowLoop:
    """Return the loop of a function of the parameters, as one of their linear predictors.

    Parameters
    ----------
    function : callable
        Takes the `leading` arguments, and then the value of each part.
    leading : int
        How many arguments come before the parameters: y, and for a tail the side too.
    parts : tuple of Parameter
        The parameters, whose links lead from their values to their linear predictors.
    varying : int
        The loop differentiates by this many of the first linear predictors.
    """
    with doubles():
        inputs = [pt.dscalar() for _ in range(leading + len(parts))]
        graph = fingerprint(inputs, [pt.as_tensor(function(*inputs))])
    return _compile(_Traced(graph, leading, parts, function), varying)


@dataclass(frozen=True)
class _Traced:
    """A function that is compared by its graph, since what it refers to may change."""

    graph: Hashable
    leading: int
    parts: tuple[Parameter, ...]
    function: Callable[..., Tensor] = field(compare=False)


@lru_cache(256)
def _compile(traced: _Traced, varying: int) -> RowLoop:
    leading = traced.leading
    parts = traced.parts

    def row(*arguments: Tensor) -> Tensor:
        predictors = arguments[leading:]
        values = [part.link.inverse(x) for part, x in zip(parts, predictors, strict=True)]
        return traced.function(*arguments[:leading], *values)

    scalars = sum(part.scalar for part in parts)
    return RowLoop(row, leading + len(parts), range(leading, leading + varying), steady=scalars)
