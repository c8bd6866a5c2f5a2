"""What a solver returns, and the tolerances by which it stops.

A solver minimises the *cost*: the loss plus the penalty. It has converged when no group of θ
violates its optimality (Karush-Kuhn-Tucker) condition by more than a tolerance. A violation is
measured in standard deviations of one row's score, so no tolerance depends on the data's units.
"""

from dataclasses import dataclass
from typing import Literal

from bayesjoint.likelihood.base import Point

type Status = Literal["converged", "approximate", "stalled", "diverged", "saturated", "collapsed"]

#: The tolerance of a fit that is reported.
TIGHT = 1e-9
#: The tolerance of a fit that is only a start, or one of many to choose among.
LOOSE = 1e-5
#: A descent that rounding stops short of its tolerance has still converged, if it is within this.
ACCEPTABLE = 1e-6
#: The relative error of a cost, by which a step may seem to raise it.
ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a solver stopped, and why.

    Attributes
    ----------
    point : Point
        The objective, evaluated at the last θ.
    cost : float
        The loss plus the penalty there.
    status : str
        - "converged": the optimality conditions hold.
        - "approximate": a method that does not seek an optimum has done its work.
        - "stalled": the steps ran out, or none of them lowered the cost.
        - "diverged": θ is running to infinity, or the cost is not finite.
        - "saturated": more coefficients are nonzero than the solver was told to allow.
        - "collapsed": in some row a predictor, such as the scale's, is under its floor.
    hits : int
        How many starts of a search led here.
    """

    point: Point
    cost: float
    status: Status
    hits: int = 1

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold."""
        return self.status == "converged"
