"""Type names and array helpers shared across the package."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
#: A PyTensor variable, or anything that converts to one. PyTensor's operators have no usable types.
type Tensor = Any
#: Parameters by name, each with a leading axis of draws.
type Params = dict[str, Array]
type Seed = int | np.random.Generator | None


@cache
def symmetric(size: int) -> Array:
    """Return the index that unfolds an upper triangle, stored row by row, into its matrix.

    For a size of 2 it is ``[[0, 1], [1, 2]]``, so ``triangle[symmetric(2)]`` is symmetric.
    """
    index = np.zeros((size, size), int)
    index[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.maximum(index, index.T)


def repeated(params: Params, count: int) -> Params:
    """Return one draw of the parameters as `count` equal draws, without copying it."""
    return {name: np.broadcast_to(x, (count, *x.shape[1:])) for name, x in params.items()}


def namespace(values: Tensor) -> Any:
    """Return NumPy or `pytensor.tensor`, so that one function serves for numbers and for graphs."""
    import pytensor.tensor as pt

    return pt if isinstance(values, pt.TensorVariable) else np
