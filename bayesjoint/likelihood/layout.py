"""Where each part lies in θ, and how θ maps to named parameters. It knows nothing of rows."""

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Self

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.data.scaling import Scaling
from bayesjoint.design.design import Term
from bayesjoint.families.parameters import Parameter
from bayesjoint.likelihood.random_terms import RandomTerm


def consecutive(sizes: Iterable[int], start: int = 0) -> list[slice]:
    """Return slices of these sizes, each beginning where the one before it ends."""
    return [slice(first, end) for first, end in pairwise(accumulate(sizes, initial=start))]


@dataclass(frozen=True)
class Block:
    """The standardised coefficients θ of one part.

    The linear predictor is ``offset + θ @ x``, and the user's coefficients are
    ``stretch * scaling.to_user(θ)`` with `shift` added to the intercept.

    Attributes
    ----------
    term_of : ndarray
        For each coefficient, its place in `terms`, or -1 if it is never penalised.
    margins : mapping
        The terms that each term contains, by their places in `terms`.
    floor : float
        The least value of ``θ @ x`` in any row of a proper solution.
    """

    parameter: Parameter
    terms: list[Term]
    term_of: Array
    scaling: Scaling
    stretch: float = 1.0
    shift: float = 0.0
    margins: Mapping[int, list[int]] = field(default_factory=dict)
    floor: float = -np.inf

    @classmethod
    def plain(cls, parameter: Parameter, unit: Array | None = None) -> Self:
        """Make a block of unpenalised values, each θ/unit, that belong to no design."""
        unit = np.ones(1) if unit is None else unit
        size = len(unit)
        scaling = Scaling(size, False, np.arange(size), np.zeros(size), unit, [])
        return cls(parameter, [], np.full(size, -1), scaling)

    @property
    def name(self) -> str:
        """The part's name."""
        return self.parameter.name

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return len(self.term_of)

    def penalised(self, keep: Collection[str]) -> Array:
        """Mark the coefficients to shrink. `keep` holds terms, as ``"x"`` or ``"scale.x"``."""
        if not keep:
            return self.term_of >= 0
        kept = [
            k
            for k, term in enumerate(self.terms)
            if term.name in keep or f"{self.name}.{term.name}" in keep
        ]
        return (self.term_of >= 0) & ~np.isin(self.term_of, kept)

    def numbered(self, chosen: Array) -> tuple[Array, Array]:
        """Count the terms of these coefficients from 0.

        Return each one's term, and as rows the pairs of terms in which the first has the second
        among its margins.
        """
        terms, numbers = np.unique(self.term_of[chosen], return_inverse=True)
        listed = [(outer, inner) for outer, margins in self.margins.items() for inner in margins]
        pairs = np.array(listed, int).reshape(-1, 2)
        both_chosen = np.isin(pairs, terms).all(axis=1)
        return numbers, terms.searchsorted(pairs[both_chosen])

    def to_user(self, theta: Tensor) -> Tensor:
        """Map θ, along the last axis of an array or a graph, to the user's units."""
        if self.parameter.scalar:
            return self.parameter.link.inverse(theta[..., 0])
        return self.stretch * self.scaling.to_user(theta) + self.shift * self.scaling.constant


class Layout:
    """The blocks of θ, in order.

    Attributes
    ----------
    slices : list of slice
        Where each block lies.
    owner : ndarray
        The block of each entry.
    lower, upper : ndarray
        Bounds on each entry.
    terms : sequence of RandomTerm
        Any smooths' curves and group effects.
    variance_count : int
        How many entries at the end of θ are those terms' variance parameters φ.
    """

    terms: Sequence[RandomTerm] = ()
    variance_count = 0

    def __init__(self, blocks: list[Block]) -> None:
        sizes = [block.size for block in blocks]
        self.blocks = blocks
        self.size = sum(sizes)
        self.slices = consecutive(sizes)
        self.owner = np.repeat(np.arange(len(blocks)), sizes)
        bounds = np.array([block.parameter.linked_bounds for block in blocks])
        self.lower = bounds[self.owner, 0]
        self.upper = bounds[self.owner, 1]
        for block, at in zip(blocks, self.slices, strict=True):
            if block.scaling.intercept:
                self.lower[at.start] = block.parameter.least
        #: The place of the first block of each name. A mixture has one for each component.
        self._first: dict[str, int] = {}
        for k, block in enumerate(blocks):
            self._first.setdefault(block.name, k)

    @property
    def coefficients(self) -> int:
        """The number of entries that the likelihood depends on."""
        return self.size - self.variance_count

    def index(self, name: str) -> int:
        """Return the place of the first block of this name."""
        return self._first[name]

    def component_of(self, place: int) -> int:
        """Return a block's component. The first has no gate, since it is the reference."""
        name = self.blocks[place].name
        earlier = sum(block.name == name for block in self.blocks[:place])
        return earlier + 1 if name == "gate" else earlier

    def block(self, name: str) -> Block:
        """Return the first block of this name."""
        return self.blocks[self._first[name]]

    def at(self, name: str) -> slice:
        """Return where the first block of this name lies: nowhere, if there is none."""
        return self.slices[self._first[name]] if name in self._first else slice(0, 0)

    def part(self, name: str) -> Array:
        """Mark the entries of all the blocks of this name."""
        return np.array([block.name == name for block in self.blocks])[self.owner]

    def holding(self, name: str, value: float) -> Self:
        """Return the layout with a part's entries bounded above and below by this value."""
        held = self.part(name)
        other = copy.copy(self)
        other.lower = np.where(held, value, self.lower)
        other.upper = np.where(held, value, self.upper)
        return other

    def at_least(self, name: str, value: float) -> Self:
        """Return the layout with a part's lower bounds raised to this value."""
        other = copy.copy(self)
        other.lower = np.where(self.part(name), np.clip(value, self.lower, self.upper), self.lower)
        return other

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        """Map θ, along the last axis of an array or a graph, to parameters in the user's units."""
        pairs = zip(self.blocks, self.slices, strict=True)
        return {block.name: block.to_user(theta[..., at]) for block, at in pairs}
