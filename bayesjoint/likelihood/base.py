"""What every kind of model offers to the two engines."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from bayesjoint.arrays import Array, Params, Tensor
from bayesjoint.data import scaling
from bayesjoint.data.scaling import Coordinates, Scaling
from bayesjoint.data.table import Table
from bayesjoint.data.ties import Ties
from bayesjoint.errors import ExactFitError, listing
from bayesjoint.families.parameters import Parameter
from bayesjoint.likelihood.layout import Block, Layout
from bayesjoint.predict.predictor import Predictor
from bayesjoint.spec import Spec

_DELTA = 1e-3  # the step of the delta method, in standard errors


@dataclass(frozen=True)
class Point:
    """An objective evaluated at θ.

    Attributes
    ----------
    loss, gradient : float, ndarray
        Minus the log-likelihood per unit of weight, and its gradient.
    score_sd : ndarray
        About the root mean square of the rows' scores: the natural unit of `gradient`.
    saved
        What the objective keeps in order to form curvatures here.
    """

    theta: Array
    loss: float
    gradient: Array
    score_sd: Array
    saved: Any

    def distance(self, theta: Array) -> float:
        """Return the largest change from another θ, in standard errors from one row."""
        return float(np.abs((self.theta - theta) * self.score_sd).max())


def checked_response(spec: Spec, table: Table) -> Array:
    """Return the response in some rows, and refuse values that the family gives no density."""
    y, support = spec.observed(table), spec.distribution.support
    if spec.limited and support.excludes(y).any():
        y = spec.limited.limits(table).within(support.low, support.high)
    if (outside := support.excludes(y)).any():
        raise ValueError(
            f"The {spec.distribution.name} family needs {support.needs}, but "
            f"{spec.response.labels[0]!r} is {support.fault} in {table.where(outside)}. "
            f"{support.advice(y, bool(spec.limited))}".strip()
        )
    return y


class Objective(ABC):
    """A model's loss on given rows, as a function of one vector θ of standardised coefficients.

    `graph` is its specification, and the other derivatives are accelerators of it.

    Attributes
    ----------
    y, w, n
        The response, the case weights and their sum.
    dropped : list of str
        Describes the columns whose coefficients are held at zero.
    constants : dict
        Settings that predictions need beside the parameters.
    """

    layout: Layout
    predictor_type: ClassVar[type[Predictor]] = Predictor
    #: Those of a single response.
    ties: Ties | None = None

    def __init__(self, spec: Spec, table: Table, w: Array, coordinates: Coordinates) -> None:
        self.spec, self.table, self.w, self.coordinates = spec, table, w, coordinates
        self.family, self.n = spec.distribution, float(w.sum())
        self.dropped: list[str] = []
        self.constants: dict[str, float] = {}
        self.y = checked_response(spec, table)

    def refit_on(self, rows: Array) -> Self:
        """Return the same model as if it had been given these rows alone."""
        return type(self)(self.spec, self.table.take(rows), self.w[rows], self.coordinates)

    def as_fitted(self, constants: Mapping[str, float], theta: Array, penalised: bool) -> Self:
        """Return the objective with whatever was fixed before a fit solved for this θ."""
        return self

    @property
    def about_ties(self) -> str:
        """A sentence to add to a message about something that ties can cause, if there are any."""
        return f" Note that {self.ties}." if self.ties else ""

    @property
    def size(self) -> int:
        """The length of θ."""
        return self.layout.size

    @property
    def predictor(self) -> Predictor:
        """What turns this model's parameters into distributions."""
        return self.predictor_type(self.spec, lambda: (self.table, self.w))

    @property
    def identity(self) -> Hashable:
        """What two objectives must share for a θ to mean the same in both."""
        units = [
            np.append(b.scaling.sd, b.stretch).astype("f4").tobytes() for b in self.layout.blocks
        ]
        return self.family.name, self.spec.nu, repr(self.spec.coords), *units

    @abstractmethod
    def evaluate(self, theta: Array) -> Point:
        """Return the loss and its gradient."""

    @abstractmethod
    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives in these entries of θ, which must be in order."""

    @abstractmethod
    def _scores(self, point: Point, index: Array) -> Array:
        """Return `scores`, but for a constant in each entry."""

    def scores(self, point: Point, index: Array) -> Array:
        """Return the (entries, rows) scores in these entries of θ, less their means."""
        found = self._scores(point, index)
        return found - (found @ self.w / self.n)[:, None]

    def score_covariance(self, point: Point, index: Array) -> Array:
        """Return the covariance of one row's score in these entries of θ."""
        return scaling.gram(self.scores(point, index), self.w) / self.n

    @abstractmethod
    def graph_data(self) -> dict[str, Array]:
        """Return the arrays that `graph` reads beside the weights "w"."""

    @abstractmethod
    def graph(self, data: dict[str, Tensor], blocks: list[Tensor]) -> Tensor:
        """Return each row's log-likelihood as a PyTensor graph in the blocks of θ."""

    def clearance(self, theta: Array) -> Array:
        """Return how far each block's predictor stays above its floor, over all rows."""
        return np.full(len(self.layout.blocks), np.inf)

    def observe(self, data: dict[str, Tensor], blocks: list[Tensor], indicators: bool) -> None:
        """Add the likelihood, as ``y``, to the current PyMC model."""
        import pymc as pm

        pm.Potential("y", data["w"] * self.graph(data, blocks))

    def params(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the layout's parameters and any that depend on the rows too.

        θ is a (draws, size) array, or the graph of one vector.
        """
        return self.layout.unpack(theta)

    def deviations(self, theta: Array, index: Array, root: Array) -> Params:
        """Carry a root of the covariance of these entries of θ to the parameters (delta method)."""
        steps = np.zeros((len(root), self.size))
        steps[:, index] = _DELTA * root
        above, below = self.params(theta + steps), self.params(theta - steps)
        return {name: (above[name] - below[name]) / (2 * _DELTA) for name in above}

    def held_out(self, params: Params, table: Table) -> Array:
        """Return the (draws, rows) log-densities of other rows."""
        predictor = self.predictor
        found = predictor.predictive(predictor.prepare(params, self.constants), table)
        return found.logpdf(self.spec.outcome(table))

    def _standardise(self, part: Parameter, out: Array | None = None) -> tuple[Block, Array]:
        """Build one part's design, in `out` if given, and return its block and kept columns."""
        x = self.spec.designs[part.name].matrix(self.table, out)
        found = self._scaling(part, x, self._weights(part))
        return self._block_of(part, found), x[: len(found.live)]

    def _weights(self, part: Parameter) -> Array:
        """Return the weights of the rows, as far as they bear on a part."""
        return self.w

    def _scaling(self, part: Parameter, x: Array, w: Array) -> Scaling:
        """Standardise a part's columns in place."""
        d = self.spec.designs[part.name]
        return scaling.standardise(
            x, w, d.term_of, d.intercept, self.coordinates, d.margins, d.spans_one
        )

    def _block_of(self, part: Parameter, found: Scaling) -> Block:
        design = self.spec.designs[part.name]
        if dead := np.setdiff1d(np.arange(found.width), found.live).tolist():
            self.dropped.append(f"{listing(design.labels[i] for i in dead)} in {part.name}")
        sparse = np.array([term.regulariser == "sparse" for term in design.terms], bool)
        term_of = np.where(sparse[design.term_of], design.term_of, -1)[found.live]
        term_of[: found.intercept] = -1
        return Block(part, design.terms, term_of, found, margins=design.margins)

    def _centre_and_sd(
        self,
        y: Array,
        label: str,
        intercept: bool,
        shift_free: bool = False,
        w: Array | None = None,
    ) -> tuple[float, float]:
        """Return a robust centre and standard deviation of one response, less its offset."""
        if y.min() == y.max():
            raise ExactFitError(
                f"The response {label!r} is constant, so its scale has no estimate."
            )
        w = self.w if w is None else w
        centre = scaling.quantile(y, w, 0.5) if intercept or shift_free else 0
        return centre * intercept, scaling.robust_sd(y - centre, w)
