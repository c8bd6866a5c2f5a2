"""What every kind of likelihood offers to the engines and the results."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import xarray as xr

from bayesjoint.arrays import Array, Tensor
from bayesjoint.data import scaling
from bayesjoint.data.scaling import Scaling
from bayesjoint.data.table import Table
from bayesjoint.errors import ExactFitError, listing
from bayesjoint.objectives.predictive import Predictive
from bayesjoint.spec import Spec
from bayesjoint.terms.design import Design

type Params = dict[str, Array]

#: At the upper bound a t likelihood is within about n/10⁶ of the normal's.
NU_BOUNDS = (0.5, 1e6)
_INTEGRATED_DRAWS = 400  # the most draws used where each costs a quadrature


@dataclass(frozen=True)
class Block:
    """The standardised coefficients θ of one part.

    The linear predictor is ``offset + θ @ x``, and the user's coefficients are
    ``stretch * scaling.to_user(θ)`` with `shift` added to the intercept.

    Attributes
    ----------
    term_of : ndarray
        For each coefficient, its place in `terms`, or -1 if it is never penalised.
    """

    name: str
    terms: list[str]
    term_of: Array
    scaling: Scaling
    stretch: float = 1.0
    shift: float = 0.0

    @classmethod
    def plain(cls, name: str, spread: Array | None = None) -> Self:
        """Make a block of unpenalised parameters, each θ/spread, that belong to no design."""
        spread = np.ones(1) if spread is None else spread
        size = len(spread)
        return cls(
            name,
            [],
            np.full(size, -1),
            Scaling(size, False, np.arange(size), 0 * spread, spread, []),
        )

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.term_of)

    def penalised(self, keep: Collection[str]) -> Array:
        """Mark the coefficients to shrink. `keep` holds terms, as ``"x"`` or ``"scale.x"``."""
        if not keep:
            return self.term_of >= 0
        kept = [i for i, term in enumerate(self.terms) if {term, f"{self.name}.{term}"} & {*keep}]
        return (self.term_of >= 0) & ~np.isin(self.term_of, kept)

    def to_user(self, theta: Array) -> Array:
        """Map θ, along the last axis, to the user's units."""
        coefficients = self.stretch * self.scaling.to_user(theta)
        coefficients[..., :1] += self.shift
        return coefficients

    def graph_to_user(self, theta: Tensor) -> Tensor:
        """Return the graph of `to_user`, which is affine."""
        origin = self.to_user(np.zeros(self.size))
        return origin + theta @ (self.to_user(np.eye(self.size)) - origin)


@dataclass(frozen=True)
class Point:
    """A likelihood evaluated at θ.

    Attributes
    ----------
    loss, gradient : float, ndarray
        Minus the log-likelihood per unit of weight, and its gradient.
    spread : ndarray
        About the root mean square of the rows' scores: the natural unit of `gradient`.
    rows : object
        Whatever the likelihood needs to form curvatures here.
    """

    theta: Array
    loss: float
    gradient: Array
    spread: Array
    rows: Any

    def distance(self, theta: Array) -> float:
        """Return the largest change from another θ, in standard errors from one row."""
        return float(np.abs((self.theta - theta) * self.spread).max())


class Likelihood(ABC):
    """A model on given rows, as a function of one vector θ of standardised coefficients.

    Attributes
    ----------
    blocks : list of Block
        The parts of θ, in order.
    y, w : ndarray
        The response and the case weights.
    lower, upper : ndarray
        Bounds on θ.
    dropped : list of str
        Describes the columns whose coefficients are held at zero.
    constants : dict
        Settings that predictions need beside the parameters.
    """

    blocks: list[Block]
    y: Array
    lower: Array
    upper: Array
    #: Whether the rows' terms are independent, as PSIS-LOO assumes.
    independent = True

    def __init__(self, spec: Spec, table: Table, w: Array, standardize: bool = True) -> None:
        self.spec, self.table, self.w, self.standardize = spec, table, w, standardize
        self.family, self.n = spec.family, float(w.sum())
        self.dropped: list[str] = []
        self.constants: dict[str, float] = {}
        self.y = self.response(table)
        self.check_support(table, self.y)

    def check_support(self, table: Table, y: Array) -> None:
        """Refuse responses that the family gives no density."""
        if self.family.positive and (y <= 0).any():
            raise ValueError(
                f"The {self.family.name} family needs a positive response, but "
                f"{self.spec.response.labels[0]!r} is zero or negative in {table.where(y <= 0)}."
            )

    def refit_on(self, rows: Array) -> Self:
        """Return the same model as if it had been given these rows alone."""
        return type(self)(self.spec, self.table.take(rows), self.w[rows], self.standardize)

    def response(self, table: Table) -> Array:
        """Return the response in some rows: a vector, or one column for each of several."""
        y = self.spec.response.matrix(table)
        return y[0] if len(y) == 1 else np.ascontiguousarray(y.T)

    @cached_property
    def slices(self) -> list[slice]:
        """Where each block lies in θ."""
        ends = np.cumsum([0, *(block.size for block in self.blocks)]).tolist()
        return [slice(a, b) for a, b in pairwise(ends)]

    @cached_property
    def owner(self) -> Array:
        """The block of each entry of θ."""
        return np.repeat(np.arange(len(self.blocks)), [block.size for block in self.blocks])

    @property
    def size(self) -> int:
        """The length of θ."""
        return len(self.owner)

    def part(self, name: str) -> Array:
        """Mark the entries of θ in the blocks of this name."""
        return np.array([block.name == name for block in self.blocks])[self.owner]

    @property
    def identity(self) -> Any:
        """What two likelihoods must share for a θ to mean the same in both."""
        units = [np.append(b.scaling.spread, b.stretch).astype("f4").tolist() for b in self.blocks]
        return self.family.name, self.spec.nu, self.coords, units

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each parameter."""
        dims: dict[str, tuple[str, ...]] = {name: (f"{name}_term",) for name in self.spec.designs}
        return dims | ({"nu": ()} if self.spec.free_nu else {})

    @property
    def coords(self) -> dict[str, list[Any]]:
        """The labels along each dimension."""
        return {f"{name}_term": design.labels for name, design in self.spec.designs.items()}

    def labelled(self, params: Params, leading: tuple[str, ...] = ()) -> xr.Dataset:
        """Label parameters that have these leading dimensions."""
        dims = {name: self.dims[name] for name in params}
        used = {dim for names in dims.values() for dim in names}
        coords = {dim: labels for dim, labels in self.coords.items() if dim in used}
        variables = {name: ((*leading, *dims[name]), value) for name, value in params.items()}
        return xr.Dataset(variables, coords, attrs=dict(self.constants))

    @abstractmethod
    def evaluate(self, theta: Array) -> Point:
        """Return the loss and its gradient."""

    @abstractmethod
    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives in these entries of θ, which must be in order."""

    @abstractmethod
    def score_covariance(self, point: Point, index: Array) -> Array:
        """Return the covariance of one row's score in these entries of θ."""

    @abstractmethod
    def unpack(self, theta: Array) -> Params:
        """Map a (draws, size) array of θ to named parameters in the user's units."""

    @abstractmethod
    def graph_data(self) -> dict[str, Array]:
        """Return the arrays that `graph` reads beside the weights "w"."""

    @abstractmethod
    def graph(self, data: dict[str, Tensor], blocks: list[Tensor]) -> Tensor:
        """Return each row's log-likelihood as a PyTensor graph in the blocks of θ."""

    @abstractmethod
    def graph_params(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the graph of `unpack` for one θ."""

    def errors(self, theta: Array, index: Array, root: Array) -> Params:
        """Carry the covariance R'R of these entries of θ to the parameters, by the delta method."""
        steps = np.zeros((len(root), self.size))
        steps[:, index] = 1e-3 * root
        above, below = self.unpack(theta + steps), self.unpack(theta - steps)
        found = {k: np.sqrt((((above[k] - below[k]) / 2e-3) ** 2).sum(axis=0)) for k in above}
        return {name: np.where(value > 0, value, np.nan) for name, value in found.items()}

    def prepare(self, params: Params) -> Params:
        """Add to draws of the parameters whatever `predictive` needs for any rows."""
        if self.spec.nu is None:
            return params
        return params | {"nu": np.full(len(params["location"]), self.spec.nu)}

    def most_draws(self, tails: bool) -> float:
        """Return how many draws a prediction may use, if it needs the `tails` or not."""
        return _INTEGRATED_DRAWS if tails and self.family.integrates else np.inf

    def breadth(self, prepared: Params) -> int:
        """Count the values that `predictive` holds for one row."""
        return len(prepared["location"]) * self.spec.components * self.y[0].size

    @abstractmethod
    def predictive(self, prepared: Params, table: Table) -> Predictive:
        """Return the distribution of the response in these rows, under each draw."""

    def held_out(self, params: Params, table: Table) -> Array:
        """Return the (draws, rows) log-densities of other rows."""
        constants = {name: np.array([value]) for name, value in self.constants.items()}
        return self.predictive(self.prepare(params | constants), table).logpdf(self.response(table))

    def _linear(self, name: str, coefficients: Array, table: Table) -> Array:
        design = self.spec.designs[name]
        return coefficients @ design.matrix(table) + design.offset(table)

    def _standardise(self, name: str, out: Array | None = None) -> tuple[Block, Array]:
        """Build one part's design, in `out` if given, and return its block and kept columns."""
        design: Design = self.spec.designs[name]
        x = design.matrix(self.table, out)
        found = scaling.standardise(x, self.w, design.term_of, design.intercept, self.standardize)
        if dead := np.setdiff1d(np.arange(len(x)), found.live).tolist():
            self.dropped.append(f"{listing(design.labels[i] for i in dead)} in {name}")
        term_of = design.term_of[found.live]
        term_of[: design.intercept] = -1
        return Block(name, design.terms, term_of, found), x[: len(found.live)]

    def _centre_and_spread(
        self, y: Array, label: str, shift_free: bool = False
    ) -> tuple[float, float]:
        """Return a robust centre and spread of one response, less its offset."""
        if y.min() == y.max():
            raise ExactFitError(
                f"The response {label!r} is constant, so its scale has no estimate."
            )
        intercept = self.spec.designs["location"].intercept
        centre = scaling.quantile(y, self.w, 0.5) if intercept or shift_free else 0
        return centre * intercept, scaling.robust_spread(y - centre, self.w)
