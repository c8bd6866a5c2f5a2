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

#: The step of the delta method, in standard errors.
_DELTA = 1e-3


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
        What the objective keeps in order to form curvatures here. Each kind has its own type.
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
    y = spec.observed(table)
    support = spec.distribution.support
    if spec.limited and support.excludes(y).any():
        # A censored row's y only stands in for its interval, so any value in that will do.
        y = spec.limited.limits(table).within(support.low, support.high)
    outside = support.excludes(y)
    if outside.any():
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
    #: The tied values of a single response, if it has many.
    ties: Ties | None = None

    def __init__(self, spec: Spec, table: Table, w: Array, coordinates: Coordinates) -> None:
        self.spec = spec
        self.table = table
        self.w = w
        self.n = float(w.sum())
        self.coordinates = coordinates
        self.family = spec.distribution
        self.dropped: list[str] = []
        self.constants: dict[str, float] = {}
        self.y = checked_response(spec, table)

    def refit_on(self, rows: Array) -> Self:
        """Return the same model as if it had been given these rows alone."""
        return type(self)(self.spec, self.table.take(rows), self.w[rows], self.coordinates)

    def as_fitted(self, constants: Mapping[str, float], theta: Array, penalised: bool) -> Self:
        """Return the objective under a fit's settings, such as a kernel's bandwidth."""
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
        # Single precision keeps rounding from telling them apart.
        units = [
            np.append(block.scaling.sd, block.stretch).astype(np.float32).tobytes()
            for block in self.layout.blocks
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
        """Return `scores`, before their means are subtracted."""

    def scores(self, point: Point, index: Array) -> Array:
        """Return the (entries, rows) scores in these entries of θ, less their means."""
        scores = self._scores(point, index)
        means = scores @ self.w / self.n
        return scores - means[:, None]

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
        above = self.params(theta + steps)
        below = self.params(theta - steps)
        return {name: (above[name] - below[name]) / (2 * _DELTA) for name in above}

    def held_out(self, params: Params, table: Table) -> Array:
        """Return the (draws, rows) log-densities of other rows."""
        predictor = self.predictor
        prepared = predictor.prepare(params, self.constants)
        return predictor.predictive(prepared, table).logpdf(self.spec.outcome(table))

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
        design = self.spec.designs[part.name]
        return scaling.standardise(
            x,
            w,
            design.term_of,
            design.intercept,
            self.coordinates,
            design.margins,
            design.spans_one,
        )

    def _block_of(self, part: Parameter, found: Scaling) -> Block:
        """Return a part's block under this scaling, and record the columns that it drops."""
        design = self.spec.designs[part.name]
        dropped = np.setdiff1d(np.arange(found.width), found.live).tolist()
        if dropped:
            self.dropped.append(f"{listing(design.labels[i] for i in dropped)} in {part.name}")
        is_penalised = np.array([term.regulariser == "sparse" for term in design.terms], bool)
        term_of = np.where(is_penalised[design.term_of], design.term_of, -1)[found.live]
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
        """Return a robust centre and standard deviation of one response, less its offset.

        Without an `intercept` the centre is 0, and the sd is about 0 too, unless the likelihood is
        `shift_free`: unchanged by adding a constant to y.
        """
        if y.min() == y.max():
            raise ExactFitError(
                f"The response {label!r} is constant, so its scale has no estimate."
            )
        w = self.w if w is None else w
        centre = scaling.quantile(y, w, 0.5) if intercept or shift_free else 0.0
        sd = scaling.robust_sd(y - centre, w)
        return centre if intercept else 0.0, sd
