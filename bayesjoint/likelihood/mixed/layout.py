"""Where a mixed model's random terms lie in θ, and how they map to named parameters."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesjoint.arrays import Array, Tensor, namespace
from bayesjoint.design.curves import Curve
from bayesjoint.design.design import Design
from bayesjoint.design.groups import Group
from bayesjoint.families.parameters import Parameter
from bayesjoint.likelihood.layout import Block, Layout

RANDOM = Parameter("random")


@dataclass(frozen=True, eq=False)
class Placed:
    """One random term of one block.

    Attributes
    ----------
    at : ndarray
        Its coefficients' entries of θ, as (units, width).
    roots : slice
        Those of its regulariser's φ.
    to_user : ndarray
        Carries a unit's coefficients, as a row, to the user's units.
    """

    term: Any
    block: int
    part: Parameter
    component: int
    at: Array
    roots: slice
    to_user: Array

    @property
    def is_curve(self) -> bool:
        """Whether it is a `Curve`, and not a `Group`."""
        return isinstance(self.term, Curve)

    def is_kept(self, keep: Collection[str]) -> bool:
        """Tell whether `keep` names this curve's smooth, as ``"s(x)"`` or ``"scale.s(x)"``."""
        name = self.term.smooth.name
        return name in keep or f"{self.part.name}.{name}" in keep


class MixedLayout(Layout):
    """θ holds the fixed coefficients, the curves', the group effects, and then every root φ.

    The effects of the grouping that has most come last, level by level. No row has two of its
    levels, so they are eliminated block by block.

    Parameters
    ----------
    codings : mapping
        For each part, the matrix that standardises the columns of each of its groups.

    Attributes
    ----------
    dense : int
        Where the group effects begin.
    eliminated : ndarray
        Those last effects, as (levels, effects of one level).
    """

    def __init__(
        self, fixed: Layout, designs: Mapping[str, Design], codings: Mapping[str, list[Array]]
    ) -> None:
        self.fixed, self.designs, self.terms = fixed, designs, list[Placed]()
        found: list[tuple[int, Curve | Group, Array]] = []
        for k, block in enumerate(fixed.blocks):
            if design := designs.get(block.name):
                found += [(k, curve, np.eye(1)) for curve in design.curves if curve.width]
                found += [(k, *own) for own in zip(design.groups, codings[block.name], strict=True)]
        places = self._place([term for _, term, _ in found])
        end = first_root = fixed.size + sum(at.size for at in places)
        for (k, term, coding), at in zip(found, places, strict=True):
            block, roots = fixed.blocks[k], slice(end, end := end + len(term.regulariser.is_sd))
            own = block.parameter, fixed.component_of(k), at, roots, block.stretch * coding
            self.terms.append(Placed(term, k, *own))
        super().__init__([*fixed.blocks, Block.plain(RANDOM, np.ones(end - fixed.size))])
        self.roots = end - first_root
        self.lower[: fixed.size], self.upper[: fixed.size] = fixed.lower, fixed.upper

    def _place(self, terms: list[Curve | Group]) -> list[Array]:
        sizes, places, end = Counter[str](), {}, self.fixed.size
        for k, term in enumerate(terms):
            if isinstance(term, Group):
                sizes[term.grouping] += term.width
            else:
                places[k] = np.arange(end, end := end + term.width)[:, None]
        self.dense, self.eliminated = end, np.zeros((0, 1), int)
        for grouping, size in reversed(sizes.most_common()):
            own = {k: t for k, t in enumerate(terms) if getattr(t, "grouping", "") == grouping}
            widths = [term.regulariser.width for term in own.values()]
            self.eliminated = np.arange(end, end := end + size).reshape(-1, sum(widths))
            places |= zip(own, np.hsplit(self.eliminated, np.cumsum(widths)[:-1]), strict=True)
        return [places[k] for k in range(len(terms))]

    def live(self, theta: Array) -> list[Placed]:
        """List the terms that are in the model. The others have every root at zero."""
        return [term for term in self.terms if theta[term.roots].any()]

    def unpack(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the fixed coefficients, and the parameters of `Design.random_labels`."""
        xp, found = namespace(theta), self.fixed.unpack(theta[..., : self.fixed.size])
        names = [block.name for block in self.fixed.blocks]
        pieces = defaultdict[str, list[Tensor]](list)
        for k, name in enumerate(names):
            component = self.fixed.component_of(k)
            if (design := self.designs.get(name)) and design.random_labels:
                slopes = found[name][..., component, :] if "gate" in names else found[name]
                for key, value in self._of_block(theta, k, design, slopes).items():
                    pieces[f"{name}_{key}"] += [0 * value] * (name == "gate" and component == 1)
                    pieces[f"{name}_{key}"].append(value)
        return found | {
            name: xp.stack(values, axis=-2) if "gate" in names else values[0]
            for name, values in pieces.items()
        }

    def _of_block(self, theta: Tensor, k: int, design: Design, slopes: Tensor) -> dict[str, Tensor]:
        xp, found = namespace(theta), defaultdict[str, list[Tensor]](list)
        placed = {term.term.name: term for term in self.terms if term.block == k}
        for curve in design.curves:
            whole = [slopes[..., design.own_columns(curve)]]
            if own := placed.get(curve.name):
                whole.append(theta[..., own.at[:, 0]] * own.to_user[0, 0])
                found["basis"].append(whole[1])
                found["roughness"].append(xp.abs(theta[..., own.roots]) * own.to_user[0, 0])
            values = xp.concatenate(whole, axis=-1) @ curve.memory["size"].T
            found["smooth"].append(xp.sqrt((values**2).sum(axis=-1, keepdims=True)))
        for group in design.groups:
            own, (i, j) = placed[group.name], group.pairs
            effects = theta[..., own.at] @ own.to_user
            found["effect"].append(effects.reshape((*theta.shape[:-1], own.at.size)))
            root = own.to_user.T @ group.regulariser.factor(theta[..., own.roots])
            found["sd"].append(sd := xp.sqrt((root**2).sum(axis=-1)))
            products = (root[..., i, :] * root[..., j, :]).sum(axis=-1)
            found["cor"].append(products / xp.maximum(sd[..., i] * sd[..., j], 1e-300))
        return {key: xp.concatenate(found[key], axis=-1) for key in design.random_labels}
