"""What a sample must agree with all the rows in, and how much each row matters to that."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Self

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.scaling import gram
from bayesjoint.data.table import Table
from bayesjoint.likelihood.base import checked_response
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.likelihood.row_models import RowModel
from bayesjoint.likelihood.row_values import RowData, RowDerivatives, RowInputs
from bayesjoint.likelihood.rows import RowObjective
from bayesjoint.optimize.report import Estimate
from bayesjoint.spec import Spec

#: A combination of standardised columns with less variance than this is absent from the sample.
_NULL = 1e-9
#: A column whose sd is under this share of its mean is constant but for rounding.
_CONSTANT = 1e-12
#: Beyond this many coefficients, only the Hessian's diagonal is matched.
_WHOLE_HESSIAN = 32


def columns(spec: Spec, part: str, table: Table) -> Array:
    """Return a part's columns, and then those of its curves."""
    design = spec.designs[part]
    x = design.matrix(table)
    if not design.curves:
        return x
    return np.vstack([x, *(curve.columns(table) for curve in design.curves)])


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
        share = w / w.sum()
        centre = x @ share
        moments = gram(np.vstack([np.ones(len(w)), x - centre[:, None]]), share)
        sds = np.sqrt(moments.diagonal())
        sizes = np.append(1, np.abs(centre))
        units = np.where(sds > _CONSTANT * sizes, sds, np.maximum(sizes, 1))
        values, vectors = np.linalg.eigh(moments / units / units[:, None])
        smallest_first = (vectors / np.sqrt(values.clip(_NULL))).T / units
        return cls(centre, smallest_first[::-1], int((values > _NULL).sum()))

    def __call__(self, x: Array) -> Array:
        """Return the whitened columns. A row outside the sample's span gets enormous ones."""
        of_constant = self.root[:, :1]
        of_columns = self.root[:, 1:]
        return of_columns @ (x - self.centre[:, None]) + of_constant


def whitenings(spec: Spec, table: Table, w: Array) -> dict[str, Whitening]:
    """Return each part's `Whitening` over a sample."""
    return {part: Whitening.of(columns(spec, part, table), w) for part in spec.designs}


def leverages(spec: Spec, known: dict[str, Whitening], table: Table) -> Array:
    """Return how unusual each row's covariates are, which is about 1 on average."""
    total = sum((own(columns(spec, part, table)) ** 2).sum(axis=0) for part, own in known.items())
    return np.asarray(total) / sum(own.rank for own in known.values())


class Pair(NamedTuple):
    """The products of a row of `left` with a row of `right`, for each pair that is `kept`."""

    left: Array
    right: Array
    kept: Array


class Products(NamedTuple):
    """Features of some rows: the `plain` ones, and then the products of each of the `pairs`.

    Attributes
    ----------
    essential : int
        How many plain ones come first. With these alone, the gradient is matched.
    influences : ndarray
        The rows' squared scores and their curvatures in each predictor, times their leverages.
    """

    plain: list[Array]
    pairs: list[Pair]
    essential: int
    influences: Array

    def totals(self, w: Array) -> Array:
        """Return the weighted sum of each feature, without forming the products."""
        of_plain = [x @ w for x in self.plain]
        of_pairs = [((left * w) @ right.T)[kept] for left, right, kept in self.pairs]
        return np.concatenate([*of_plain, *of_pairs])

    def features(self) -> Array:
        """Return them all, as (features, rows)."""
        filled = sum(map(len, self.plain))
        products = sum(pair.kept.sum() for pair in self.pairs)
        features = np.empty((filled + products, self.influences.shape[1]))
        np.concatenate(self.plain, out=features[:filled])
        for left, right, kept in self.pairs:
            for i, j in np.argwhere(kept):
                features[filled] = left[i] * right[j]
                filled += 1
        return features


@dataclass(frozen=True)
class Anchor:
    """An estimate, in the user's units, at which the rows are summed.

    Attributes
    ----------
    coefficients : list
        For each predictor of the row `model`, its part and the coefficients of its `columns`. A
        part without a design has its linear predictor.
    """

    spec: Spec
    model: RowModel[Any]
    coefficients: list[tuple[str, Array]]
    whitenings: dict[str, Whitening]

    @classmethod
    def at(cls, spec: Spec, estimate: Estimate) -> Self:
        """Take the estimate from a sample. `spec` is the model without rows."""
        objective = estimate.objective
        if isinstance(objective, MixedObjective):
            objective = objective.rows
        assert isinstance(objective, RowObjective)

        coefficients = []
        for k, block in enumerate(objective.layout.blocks):
            component = objective.layout.component_of(k)
            names = [
                name for name in (block.name, f"{block.name}_basis") if name in estimate.params
            ]
            by_component = [estimate.params[name].reshape(spec.components, -1) for name in names]
            own = np.hstack(by_component)[component]
            if block.name not in spec.designs:
                own = block.parameter.link.forward(own)
            coefficients.append((block.name, own))
        known = whitenings(spec, objective.table, objective.w)
        return cls(spec, objective.model, coefficients, known)

    def _columns(self, table: Table) -> dict[str, Array]:
        return {part: columns(self.spec, part, table) for part in self.whitenings}

    def _inputs(self, table: Table, x: dict[str, Array]) -> RowInputs:
        """Return the row model's inputs in some rows, whose columns are `x`."""
        spec = self.spec
        inputs = RowInputs.allocate(
            checked_response(spec, table),
            RowData.read(spec, table),
            slice(None),
            len(self.coefficients),
            self.model.constants,
        )
        for k, (part, own) in enumerate(self.coefficients):
            if part in x:
                inputs.predictors[k] = own @ x[part] + spec.designs[part].offset(table)
            else:
                inputs.predictors[k] = own
        return inputs

    def log_densities(self, table: Table) -> Array:
        """Return each row's term of the log-likelihood."""
        return self.model.log_density(self._inputs(table, self._columns(table)))

    def products(self, table: Table) -> Products:
        """Return the log-likelihood with its derivatives, and the moments that scale a penalty."""
        x = self._columns(table)
        derivatives = self.model.derivatives(self._inputs(table, x))
        ones = np.ones((1, len(table)))
        white = {part: own(x[part])[: own.rank] for part, own in self.whitenings.items()}
        # The derivatives are taken in the coefficients of each predictor's whitened columns.
        designs = [white.get(part, ones) for part, _ in self.coefficients]
        scores = derivatives.scores
        curvatures = np.array([derivatives.curvature(k, k) for k in range(len(designs))])

        gradients = [design * score for design, score in zip(designs, scores, strict=True)]
        essential = [ones, derivatives.value[None], *gradients]
        squares = [(x[part] - own.centre[:, None]) ** 2 for part, own in self.whitenings.items()]
        plain = [*essential, scores**2, *white.values(), *squares]
        pairs = []
        if sum(map(len, designs)) <= _WHOLE_HESSIAN:
            pairs = _hessian_pairs(designs, derivatives)
        else:
            plain += [design**2 * own for design, own in zip(designs, curvatures, strict=True)]

        sizes = np.array([np.einsum("ij,ij->j", design, design) for design in designs])
        influences = np.vstack([scores**2 * sizes, np.abs(curvatures) * sizes])
        return Products(plain, pairs, sum(map(len, essential)), influences)


def _hessian_pairs(designs: list[Array], derivatives: RowDerivatives) -> list[Pair]:
    """Return the features whose sums are the upper triangle of the Hessian."""
    pairs = []
    for k, m in combinations_with_replacement(range(len(designs)), 2):
        kept = np.ones((len(designs[k]), len(designs[m])), bool)
        left = designs[k] * derivatives.curvature(k, m)
        pairs.append(Pair(left, designs[m], np.triu(kept) if k == m else kept))
    return pairs
