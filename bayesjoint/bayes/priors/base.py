"""What the samplers ask of the prior of a whole model."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import NamedTuple

from bayesjoint.arrays import Array, Tensor
from bayesjoint.bayes.priors.coefficients import Start
from bayesjoint.data.scaling import Coordinates
from bayesjoint.families.parameters import PRECISION
from bayesjoint.likelihood.layout import Block
from bayesjoint.likelihood.random_terms import RandomTerm
from bayesjoint.spec import Spec

#: Under its lower bound, an intercept's log-prior falls by this times the squared shortfall.
#: A hard bound would make NUTS diverge.
BOUND_PENALTY = 50


class Place(NamedTuple):
    """A block of θ, with what a prior must know in order to build it.

    Attributes
    ----------
    name : str
        A prefix for its variables. The blocks of a mixture's components are numbered.
    at : slice
        Where it lies in θ.
    n, shared_n
        The total weight of the rows, as a number and as data of the PyMC model.
    """

    block: Block
    name: str
    at: slice
    n: float
    shared_n: Tensor


class Built(NamedTuple):
    """A block of θ in a PyMC model.

    Attributes
    ----------
    theta : tensor
        Its values.
    start : callable
        Maps values of the block to those of the unconstrained variables behind it.
    centred : tensor or None
        The data `Shrunk.centred`, if the block has them.
    centred_at : ndarray or None
        The entries of the whole θ that those flags belong to.
    """

    theta: Tensor
    start: Start
    centred: Tensor = None
    centred_at: Array | None = None


class ModelPrior(ABC):
    """A prior on every block of θ.

    Attributes
    ----------
    keep : tuple of str
        The terms that are not shrunk.
    coordinates : str
        The units of θ.
    theta : ndarray or None
        Where chains start, if the prior knows.
    model : hashable
        The `Objective.identity` that it belongs to, or None if it suits any.
    target_accept : float
        The default of that setting of NUTS.
    """

    keep: tuple[str, ...]
    coordinates: Coordinates
    theta: Array | None
    model: Hashable
    target_accept: float

    @abstractmethod
    def build(self, place: Place) -> Built:
        """Add a block's variables to the current PyMC model."""

    @abstractmethod
    def describe(self, spec: Spec) -> dict[str, str]:
        """Say in words what prior each part has."""

    @property
    @abstractmethod
    def arguments(self) -> dict[str, object]:
        """The ``prior`` and ``keep`` that give it again."""

    def optional(self, term: RandomTerm) -> bool:
        """Tell whether a random term may be out of the model."""
        return False


def no_start(theta: Array) -> dict[str, Array]:
    """Serve as the `Start` of a block that has no variables of its own."""
    return {}


def shrunk_parts(spec: Spec) -> list[str]:
    """Name the parts that a shrinkage prior can be given for."""
    return [name for name, part in spec.parts.items() if name in spec.designs or part == PRECISION]
