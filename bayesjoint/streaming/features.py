"""What a sample must agree with all the rows in, and how much each row matters to that."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.scaling import gram
from bayesjoint.data.table import Table
from bayesjoint.likelihood.base import checked_response
from bayesjoint.likelihood.row_models import RowModel
from bayesjoint.optimize.report import Estimate
from bayesjoint.spec import Spec

_NULL = 1e-9  # the variance of a combination of standardised columns that the sample lacks
_WHOLE_HESSIAN = 32  # coefficients, beyond which only its diagonal is matched


def columns(spec: Spec, part: str, table: Table) -> Array:
    """Return a part's columns, and then those of its curves."""
    design = spec.designs[part]
    x = design.matrix(table)
    return (
        np.vstack([x, *(curve.columns(table) for curve in design.curves)]) if design.curves else x
    )


class Whitening(NamedTuple):
    """Makes a part's columns and a constant orthonormal over a sample.

    The first `rank` rows of `root` are the directions that the sample has.
    """

    centre: Array
    root: Array
    rank: int

    @classmethod
    def of(cls, x: Array, w: Array) -> Self:
        """Learn it from a sample's columns."""
        centre = x @ (share := w / w.sum())
        matrix = gram(np.vstack([np.ones(len(w)), x - centre[:, None]]), share)
        sd, sizes = np.sqrt(matrix.diagonal()), np.append(1, np.abs(centre))
        sd = np.where(sd > 1e-12 * sizes, sd, np.maximum(sizes, 1))
        values, vectors = np.linalg.eigh(matrix / sd / sd[:, None])
        root = (vectors / np.sqrt(values.clip(_NULL))).T[::-1] / sd
        return cls(centre, root, int((values > _NULL).sum()))

    def __call__(self, x: Array) -> Array:
        """Return the whitened columns. A row outside the sample's span gets enormous ones."""
        return self.root[:, 1:] @ (x - self.centre[:, None]) + self.root[:, :1]


def whitenings(spec: Spec, table: Table, w: Array) -> dict[str, Whitening]:
    """Return each part's, over a sample."""
    return {part: Whitening.of(columns(spec, part, table), w) for part in spec.designs}


def leverages(spec: Spec, known: dict[str, Whitening], table: Table) -> Array:
    """Return how unusual each row's covariates are, which is about 1 on average."""
    total = sum((own(columns(spec, part, table)) ** 2).sum(axis=0) for part, own in known.items())
    return np.asarray(total) / sum(own.rank for own in known.values())


class Products(NamedTuple):
    """Features of some rows: the `plain` ones, then all products of the rows of each pair.

    Attributes
    ----------
    essential : int
        How many plain ones come first. With these alone, the gradient is matched.
    influences : ndarray
        The rows' squared scores and their curvatures in each predictor, times their leverages.
    """

    plain: list[Array]
    pairs: list[tuple[Array, Array, Array]]
    essential: int
    influences: Array

    def totals(self, w: Array) -> Array:
        """Return the weighted sum of each feature."""
        sums = [((left * w) @ right.T)[kept] for left, right, kept in self.pairs]
        return np.concatenate([*(x @ w for x in self.plain), *sums])

    def features(self) -> Array:
        """Return them all, as (features, rows)."""
        count = sum(map(len, self.plain))
        found = np.empty(
            (count + sum(kept.sum() for *_, kept in self.pairs), self.plain[0].shape[1])
        )
        np.concatenate(self.plain, out=found[:count])
        for left, right, kept in self.pairs:
            for i, j in np.argwhere(kept):
                found[count], count = left[i] * right[j], count + 1
        return found


@dataclass(frozen=True)
class Anchor:
    """An estimate, in the user's units, at which the rows are summed.

    Attributes
    ----------
    coefficients : list
        For each predictor of the row `model`, its part and the coefficients of its `columns`.
    """

    spec: Spec
    model: RowModel[Any]
    coefficients: list[tuple[str, Array]]
    whitenings: dict[str, Whitening]

    @classmethod
    def at(cls, spec: Spec, estimate: Estimate) -> Self:
        """Take the estimate from a sample. `spec` is the model without rows."""
        objective: Any = getattr(estimate.objective, "rows", estimate.objective)
        names, found = [block.name for block in objective.layout.blocks], []
        for k, name in enumerate(names):
            values = [
                estimate.params[key] for key in (name, f"{name}_basis") if key in estimate.params
            ]
            component = objective.layout.component_of(k)
            own = np.hstack([value.reshape(spec.components, -1)[component] for value in values])
            found.append((name, own if name in spec.designs else np.log(own)))
        return cls(spec, objective.model, found, whitenings(spec, objective.table, objective.w))

    def _arguments(self, table: Table, x: dict[str, Array]) -> Array:
        spec, ones = self.spec, np.ones(len(table))
        rows = [checked_response(spec, table)]
        for part, own in self.coefficients:
            rows.append(
                own @ x[part] + spec.designs[part].offset(table) if part in x else own * ones
            )
        rows += [value * ones for value in self.model.constants]
        if spec.limited:
            limits = spec.limited.limits(table)
            rows += spec.family.support.opened(limits.low, limits.high)
        return np.array(rows)

    def log_densities(self, table: Table) -> Array:
        """Return each row's term of the log-likelihood."""
        x = {part: columns(self.spec, part, table) for part in self.whitenings}
        return self.model.values(self._arguments(table, x), False)[0]

    def products(self, table: Table) -> Products:
        """Return the log-likelihood with its derivatives, and the moments that scale a penalty."""
        x = {part: columns(self.spec, part, table) for part in self.whitenings}
        out, ones = self.model.derivatives(self._arguments(table, x)), np.ones((1, len(table)))
        white = {part: own(x[part])[: own.rank] for part, own in self.whitenings.items()}
        u = [white.get(part, ones) for part, _ in self.coefficients]
        scores, curvatures = out[1 : 1 + len(u)], out[self.model.curvature.diagonal()]
        plain = [ones, out[:1], *(own * score for own, score in zip(u, scores, strict=True))]
        essential, pairs = sum(map(len, plain)), []
        plain += [scores**2, *white.values()]
        plain += [(x[part] - own.centre[:, None]) ** 2 for part, own in self.whitenings.items()]
        for k, m in combinations_with_replacement(range(len(u)), 2):
            if sum(map(len, u)) <= _WHOLE_HESSIAN:
                kept = np.ones((len(u[k]), len(u[m])), bool)
                left = u[k] * out[self.model.curvature[k, m]]
                pairs.append((left, u[m], np.triu(kept) if k == m else kept))
            elif k == m:
                plain.append(u[k] ** 2 * curvatures[k])
        sizes = np.array([np.einsum("ij,ij->j", own, own) for own in u])
        influences = np.vstack([scores**2 * sizes, np.abs(curvatures) * sizes])
        return Products(plain, pairs, essential, influences)
