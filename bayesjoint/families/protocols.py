"""What the numerical methods need of a family, so that they need not import `Family`."""

from collections.abc import Callable, Sequence
from typing import Protocol

from bayesjoint.arrays import Array, Tensor
from bayesjoint.families.links import Link

#: An elementwise function of the response, such as the inverse of its transform.
type Function = Callable[[Array], Array]
#: ``tails(y, rows)`` returns log P(Y ≤ y) and log P(Y > y), given the row of each y.
type Tails = Callable[[Array, Array], tuple[Array, Array]]


class Range(Protocol):
    """The part of a `Support` that an integral reads."""

    @property
    def high(self) -> float:
        """The upper end."""

    @property
    def link(self) -> Link:
        """The map from y to the scale of the location."""

    def excludes(self, y: Tensor) -> Tensor:
        """Mark the impossible values."""


class Density(Protocol):
    """The part of a `Family` that is integrated or summed.

    Its `values` are the parameters in the family's order, which begins with the location.
    """

    @property
    def support(self) -> Range:
        """The values that y can take."""

    def spread(self, values: Sequence[Tensor]) -> Tensor:
        """Return about the sd of y on the scale of the location."""

    def _logpdf(self, y: Array, *values: Array) -> Array:
        """Return the log-density, without checking the arguments."""

    def _nodes(self, *values: Array) -> tuple[Array, Array]:
        """Return quadrature nodes in y, and the log of the probability that each stands for."""
