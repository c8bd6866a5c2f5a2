"""The objective of a row model in which some part has a factor of many levels."""

from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.design import indexed
from bayesjoint.design.indexed import Indexed
from bayesjoint.families.parameters import Parameter
from bayesjoint.likelihood.base import Point
from bayesjoint.likelihood.layout import Block, Layout
from bayesjoint.likelihood.rows import CELLS, RowObjective


class IndexedObjective(RowObjective[Any, Layout]):
    """The same loss in the same θ, at a cost for each row that does not grow with the levels."""

    _designs: dict[str, Indexed]

    def _standardise_all(self, parts: list[Parameter]) -> dict[str, Block]:
        self._designs, blocks = {}, {}
        for part in parts:
            name, design = part.name, self.spec.designs.get(part.name)
            if design is None:
                blocks[name], x = Block.plain(part), np.ones((1, len(self.w)))
            elif design.many_levels is None:
                blocks[name], x = self._standardise(part)
            else:
                solve = partial(self._scaling, part)
                found, own = indexed.standardise(
                    design.indexed(self.table), self._weights(part), solve
                )
                blocks[name], self._designs[name] = self._block_of(part, found), own
                continue
            self._designs[name] = Indexed.plain(x)
        return blocks

    def _stretch_location(self, sd: float) -> None:
        self._designs["location"] *= sd

    def design(self, part: str) -> Any:
        """Return one part's standardised columns, as an `Indexed`."""
        return self._designs[part]

    def term_columns(self, entries: slice) -> tuple[Array, Array]:
        """Give a factor's columns once for each level."""
        k = self.layout.owner[entries.start]
        own = np.arange(entries.start, entries.stop) - self.layout.slices[k].start
        return self._designs[self.layout.blocks[k].name][own].distinct(self.w)

    @cached_property
    def x(self) -> Array:  # type: ignore[override]
        """The dense columns, which only the rows' own scores need."""
        return np.vstack([*map(np.asarray, self._designs.values())])

    def _pieces(self) -> list[tuple[Indexed, slice]]:
        return [*zip(self._designs.values(), self.layout.slices, strict=True)]

    def fill_predictors(self, theta: Array, rows: slice, out: Array) -> None:
        """Look the levels' effects up."""
        for k, (name, (x, at)) in enumerate(zip(self._designs, self._pieces(), strict=True)):
            out[k] = (theta[at] @ x + self.offsets[name])[rows]

    def evaluate(self, theta: Array) -> Point:
        """Return the loss and its gradient."""
        out = self.model.derivatives(self.arguments(theta, slice(0, len(self.w))))
        scores, share = out[1 : 1 + len(self._designs)], self.w / self.n
        pairs = zip(self._designs.values(), scores, strict=True)
        gradient = -np.concatenate([x @ (share * score) for x, score in pairs])
        sds = np.sqrt(scores**2 @ share)[self.layout.owner] * self._stretch
        return Point(theta, -out[0] @ share, gradient, np.maximum(sds, self._least_sd), (out,))

    def hessian(self, point: Point, index: Array) -> Array:
        """Return the loss's second derivatives in these entries of θ, which must be in order."""
        found, owner = np.empty((len(index), len(index))), self.layout.owner[index]
        xs = [x[index[owner == k] - at.start] for k, (x, at) in enumerate(self._pieces())]
        at = [slice(*owner.searchsorted([k, k + 1])) for k in range(len(xs))]
        for k, m in combinations_with_replacement(range(len(xs)), 2):
            w = -point.saved[0][self.model.curvature[k, m]] * self.w / self.n
            found[at[k], at[m]] = block = xs[k].cross(xs[m], w)
            found[at[m], at[k]] = block.T
        return found

    def log_likelihoods(self, thetas: Array, gradient: bool = False) -> Array:
        """Return each θ's log-likelihood, followed in its row by any `gradient`."""
        found, rows = [], slice(0, len(self.w))
        for first in range(0, len(thetas), step := max(CELLS // len(self.w), 1)):
            arguments = np.hstack([self.arguments(x, rows) for x in thetas[first : first + step]])
            out = self.model.values(arguments, gradient)
            out = out.reshape(len(out), -1, len(self.w)) * self.w
            slopes = [
                (x @ own.T).T for x, own in zip(self._designs.values(), out[1:], strict=False)
            ]
            found.append(np.column_stack([out[0].sum(axis=1), *slopes]))
        return np.vstack(found)

    def thinned(self, rows: Array) -> Self:
        """Return the objective of a few rows, in the same θ."""
        other = self._with_rows(rows)
        other._designs = {name: x.take(rows) for name, x in self._designs.items()}
        vars(other).pop("x", None)
        return other
