"""Where a mixed model's random terms lie in θ, and how they map to named parameters."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array, Tensor, namespace
from bayesjoint.design.design import Design
from bayesjoint.families.parameters import Parameter
from bayesjoint.likelihood.layout import Block, Layout, consecutive
from bayesjoint.likelihood.random_terms import CurveTerm, GroupTerm, RandomTerm

#: The last block of a mixed model's θ, which has all the random coefficients and their variances.
RANDOM = Parameter("random")


class _Unplaced(NamedTuple):
    """A random term that has yet to be given its entries of θ.

    Attributes
    ----------
    grouping : str or None
        What divides the rows among its units, or None if its columns are dense.
    make : callable
        Takes the fields of `RandomTerm`, and returns the term.
    """

    block: int
    units: int
    width: int
    variance_count: int
    grouping: str | None
    make: Callable[..., RandomTerm]


def _unplaced_terms(block: int, design: Design, codings: list[Array]) -> list[_Unplaced]:
    """List the random terms of one block. Each kind of term is named here."""
    terms = []
    for curve in design.curves:
        if curve.width:
            count = len(curve.regulariser.is_sd)
            make_curve = partial(CurveTerm, curve=curve)
            terms.append(_Unplaced(block, curve.width, 1, count, None, make_curve))
    for group, coding in zip(design.groups, codings, strict=True):
        width = group.regulariser.width
        count = len(group.regulariser.is_sd)
        make_group = partial(GroupTerm, group=group, coding=coding)
        terms.append(_Unplaced(block, len(group.seen), width, count, group.grouping, make_group))
    return terms


class MixedLayout(Layout):
    """θ holds the fixed coefficients, the curves', the group effects, and then all of φ.

    The group effects go grouping by grouping, and within a grouping level by level. The grouping
    with the most effects comes last. No row has two of its levels, so its effects can be eliminated
    one level at a time.

    Parameters
    ----------
    fixed : Layout
        That of the model without its random terms.
    codings : mapping
        For each part, the `group_coding` of each of its groups.

    Attributes
    ----------
    dense : int
        How many entries have dense columns, and so where the group effects begin.
    groupings : dict
        The entries of each grouping's effects, as (levels, effects of one level).
    eliminated : ndarray
        The last of those, which has no levels if the model has no groups.
    """

    def __init__(
        self, fixed: Layout, designs: Mapping[str, Design], codings: Mapping[str, list[Array]]
    ) -> None:
        self.fixed = fixed
        self.designs = designs
        unplaced = []
        for k, block in enumerate(fixed.blocks):
            if block.name in designs:
                unplaced += _unplaced_terms(k, designs[block.name], codings[block.name])

        entries = self._place(unplaced)
        coefficient_count = sum(own.size for own in entries)
        variance_counts = [term.variance_count for term in unplaced]
        variance_entries = consecutive(variance_counts, fixed.size + coefficient_count)
        self.variance_count = sum(variance_counts)
        self.terms = [
            term.make(
                block=term.block,
                part=fixed.blocks[term.block].parameter,
                component=fixed.component_of(term.block),
                entries=own,
                variance_entries=of_variances,
                stretch=fixed.blocks[term.block].stretch,
            )
            for term, own, of_variances in zip(unplaced, entries, variance_entries, strict=True)
        ]

        random = Block.plain(RANDOM, np.ones(coefficient_count + self.variance_count))
        super().__init__([*fixed.blocks, random])
        self.lower[: fixed.size] = fixed.lower
        self.upper[: fixed.size] = fixed.upper

    def _place(self, terms: list[_Unplaced]) -> list[Array]:
        """Return each term's entries of θ, and set `dense`, `groupings` and `eliminated`."""
        entries = {}
        effect_counts = Counter[str]()
        end = self.fixed.size
        for k, term in enumerate(terms):
            size = term.units * term.width
            if term.grouping is None:
                entries[k] = np.arange(end, end + size).reshape(term.units, term.width)
                end += size
            else:
                effect_counts[term.grouping] += size
        self.dense = end

        self.groupings: dict[str, Array] = {}
        self.eliminated = np.zeros((0, 1), int)
        for grouping, size in reversed(effect_counts.most_common()):
            members = [k for k, term in enumerate(terms) if term.grouping == grouping]
            widths = [terms[k].width for k in members]
            by_level = np.arange(end, end + size).reshape(-1, sum(widths))
            for k, columns in zip(members, consecutive(widths), strict=True):
                entries[k] = by_level[:, columns]
            self.groupings[grouping] = by_level
            self.eliminated = by_level
            end += size
        return [entries[k] for k in range(len(terms))]

    @property
    def effects(self) -> slice:
        """Where all the group effects lie."""
        return slice(self.dense, self.coefficients)

    @property
    def curves(self) -> list[CurveTerm]:
        """The terms that are smooths' curves."""
        return [term for term in self.terms if isinstance(term, CurveTerm)]

    @property
    def groups(self) -> list[GroupTerm]:
        """The terms that are group effects."""
        return [term for term in self.terms if isinstance(term, GroupTerm)]

    def live(self, theta: Array) -> list[RandomTerm]:
        """List the terms that are in the model. The others have all of their φ at zero."""
        return [term for term in self.terms if term.is_in_model(theta)]

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the fixed coefficients, and the parameters of `Design.random_labels`."""
        xp = namespace(theta)
        params = self.fixed.unpack(theta[..., : self.fixed.size])
        is_mixture = "gate" in params

        by_component = defaultdict[str, list[Tensor]](list)
        for k, block in enumerate(self.fixed.blocks):
            design = self.designs.get(block.name)
            if design is None or not design.random_labels:
                continue
            component = self.fixed.component_of(k)
            slopes = params[block.name][..., component, :] if is_mixture else params[block.name]
            for key, value in self._parameters_of_block(theta, k, design, slopes).items():
                values = by_component[f"{block.name}_{key}"]
                if block.name == "gate" and component == 1:
                    values.append(xp.zeros_like(value))  # the reference component has no gate
                values.append(value)

        for name, values in by_component.items():
            params[name] = xp.stack(values, axis=-2) if is_mixture else values[0]
        return params

    def _parameters_of_block(
        self, theta: Tensor, k: int, design: Design, slopes: Tensor
    ) -> dict[str, Tensor]:
        """Join its terms' parameters. `slopes` are its fixed coefficients in the user's units."""
        xp = namespace(theta)
        by_term = {term.name: term.parameters(theta) for term in self.terms if term.block == k}
        pieces = defaultdict[str, list[Tensor]](list)
        for parameters in by_term.values():
            for key, value in parameters.items():
                pieces[key].append(value)

        # A smooth's size is its sd over the rows, and takes in its straight terms too.
        for curve in design.curves:
            coefficients = [slopes[..., design.own_columns(curve)]]
            if curve.width:
                coefficients.append(by_term[curve.name]["basis"])
            whitened = xp.concatenate(coefficients, axis=-1) @ curve.memory["size"].T
            pieces["smooth"].append(xp.sqrt((whitened**2).sum(axis=-1, keepdims=True)))
        return {key: xp.concatenate(pieces[key], axis=-1) for key in design.random_labels}
