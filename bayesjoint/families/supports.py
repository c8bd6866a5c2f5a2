"""The values that a response can take."""

import math
from dataclasses import dataclass

from bayesjoint.arrays import Tensor
from bayesjoint.families.parameters import IDENTITY, LOG, LOGIT, Link


@dataclass(frozen=True)
class Support:
    """An open interval.

    Attributes
    ----------
    link : Link
        From y to the scale of the location. Starts, integrals and quantiles are found there.
    needs, fault : str
        What a response must be, and what one outside is, for the error message.
    transform : str or None
        The name of the same link in `pymc.distributions.transforms`.
    """

    low: float
    high: float
    link: Link
    needs: str
    fault: str
    transform: str | None

    def excludes(self, y: Tensor) -> Tensor:
        """Mark the values outside, in an array or a graph. NaN is not among them."""
        return (y <= self.low) | (y >= self.high)


REAL = Support(-math.inf, math.inf, IDENTITY, "a finite response", "infinite", None)
POSITIVE = Support(0.0, math.inf, LOG, "a positive response", "zero or negative", "log")
UNIT = Support(0.0, 1.0, LOGIT, "a response between 0 and 1", "at or beyond those", "logodds")
