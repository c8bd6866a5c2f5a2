"""Whether a model's centiles hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import scipy

from bayesjoint.arrays import Array
from bayesjoint.data.frames import Data
from bayesjoint.data.table import Table
from bayesjoint.errors import check_count
from bayesjoint.results import subgroups
from bayesjoint.results.base import Result
from bayesjoint.results.batches import Rows
from bayesjoint.results.residuals import fitted_rows, quantile_residuals
from bayesjoint.results.tables import distinct_name
from bayesjoint.spec import Spec

#: The most rows that are added by repeating each as often as its case weight says.
_MOST_COPIES = 200_000
#: A share is outside its range only by more than this, which rounding may leave.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Residuals:
    """The quantile residuals that a check rests on, with what makes them dependent.

    Attributes
    ----------
    values : ndarray
        Shaped (residuals, responses). A fitted row of weight 3 has three, as it is three rows.
    rows : ndarray
        The place of each residual's row in the input.
    weights : ndarray
        Ones, unless the case weights are fractions or are too large to repeat the rows by.
    clusters : ndarray
        For each grouping and residual, the level whose unknown effect it shares with others.
        Residuals that share none have -1.
    fitted_weight : float
        The number of rows to which the model was fitted, as their case weights count them.
    """

    values: Array
    rows: Array
    weights: Array
    clusters: Array
    fitted_weight: float

    @classmethod
    def of(cls, result: Result, data: Data | None, seed: int) -> Self:
        """Take the residuals of the fitted rows, or of the complete rows of other data."""
        check_count("seed", seed, 0)
        values = result.residuals(data, seed)
        values = values.reshape(len(values), -1)
        if data is None:
            return cls._of_fitted(result, values, seed)
        table, usable = result.spec.rows(data, True)
        if not len(table):
            raise ValueError("The data have no complete row.")
        rows = np.flatnonzero(usable)
        clusters = _clusters(result.spec, table)
        return cls(values[rows], rows, np.ones(len(rows)), clusters, result.spec.total_weight)

    @classmethod
    def _of_fitted(cls, result: Result, values: Array, seed: int) -> Self:
        """Keep the fitted rows of the input's residuals, each as often as its weight says."""
        table, weights = result.spec.training()
        rows = np.flatnonzero(result.spec.used)
        values = values[rows]
        are_counts = (weights % 1 == 0).all()
        if are_counts and 0 < weights.sum() - len(rows) <= _MOST_COPIES:
            copies = np.repeat(np.arange(len(rows)), weights.astype(int) - 1)
            values = np.vstack([values, _residuals_of_copies(result, table, copies, seed)])
            rows = np.append(rows, rows[copies])
            weights = np.ones(len(rows))
        no_clusters = np.zeros((0, len(rows)), int)
        return cls(values, rows, weights, no_clusters, result.spec.total_weight)

    def take(self, chosen: Array) -> Self:
        """Return some of the residuals."""
        return replace(
            self,
            values=self.values[chosen],
            rows=self.rows[chosen],
            weights=self.weights[chosen],
            clusters=self.clusters[:, chosen],
        )

    def of_response(self, place: int) -> Self:
        """Return those of one of several responses."""
        return replace(self, values=self.values[:, [place]])

    def divided(self, groups: subgroups.Subgroups) -> list[Self]:
        """Return the residuals of each subgroup of the same input."""
        codes = np.full(len(groups.used), -1)
        codes[groups.used] = groups.codes
        return [self.take(codes[self.rows] == k) for k in range(len(groups.labels))]

    def design_effects(self, q: Array) -> Array:
        """Return the variance of the share under each centile, over that for independent rows.

        With d = 1{z < Φ⁻¹(q)} - q in each row, it is Σ_levels (Σ d)² / Σ d², as in a
        cluster-robust score test. The excesses over 1 of several groupings are added.

        New rows share the errors of the fitted centiles too, which are at most those of a sample
        as large as the fitted one. That multiplies it by 1 + new rows/fitted rows.
        """
        ratios = np.ones(len(q))
        for levels in self.clusters:
            in_level = levels >= 0
            for k, nominal in enumerate(q):
                d = (self.values[:, 0] < scipy.special.ndtri(nominal)) - nominal
                level_sums = np.bincount(levels[in_level], d[in_level])
                # The sum of d_i d_j over the pairs of different rows in one level.
                cross_products = level_sums @ level_sums - d[in_level] @ d[in_level]
                ratios[k] += max(cross_products, 0) / (d @ d)
        new_rows = (self.clusters >= 0).any(axis=0).sum()
        return ratios * (1 + new_rows / self.fitted_weight)


def _clusters(spec: Spec, table: Table) -> Array:
    """Return `Residuals.clusters` for the rows of other data."""
    groups = {group.grouping: group for design in spec.designs.values() for group in design.groups}
    clusters = np.full((len(groups), len(table)), -1)
    if groups:
        is_new = ~fitted_rows(spec, table)
        for k, group in enumerate(groups.values()):
            clusters[k, is_new] = group.new_codes(table)[is_new]
    return clusters


def _residuals_of_copies(result: Result, table: Table, copies: Array, seed: int) -> Array:
    """Return residuals for further copies of the fitted rows, as (copies, responses).

    Each copy of a count needs its own random point in the step of F.
    """
    _, _, rng = np.random.default_rng(seed).spawn(3)  # the first two serve `Result.residuals`
    (batch,) = result._checked_at(table, result._prepared_for(table, "tails"), seed)
    rows = Rows.all_of(table.take(copies))
    question = partial(quantile_residuals, rng)
    values = result._ask(question, rows, with_y=True, prepared=batch.prepared)
    return values.reshape(len(copies), -1)


def coverage(
    result: Result,
    q: Sequence[float] = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97),
    *,
    data: Data | None = None,
    by: str | None = None,
    bands: int = 4,
    seed: int = 0,
) -> pd.DataFrame:
    """Set the share of rows under each fitted centile beside the nominal one.

    A row is under the centile q if its quantile residual is under Φ⁻¹(q), which allows for counts,
    zeros, censoring and group effects.

    Parameters
    ----------
    result : Fit or Posterior
    q : list of float
        The centiles, as probabilities.
    data : frame, optional
        Other rows, or the same ones with more columns.
    by : str, optional
        A column within whose levels to count, or within so many `bands` of its values.
    bands : int, default 4
    seed : int, default 0
        As for ``residuals``.

    Returns
    -------
    pandas.DataFrame
        Any `by` and ``response``; ``nominal`` and ``observed``; the number of ``rows``; and the
        ``lower`` and ``upper`` ends of the binomial range in which 95% of new samples would fall,
        and whether the observed share is ``outside`` it. The range is wider for new rows that
        share a group's effect. A `by` that has one of these names gets ``by_`` before it.
    """
    check_count("bands", bands)
    centiles = np.ravel(np.asarray(q, float))
    if not (centiles.size and (centiles > 0).all() and (centiles < 1).all()):
        raise ValueError(f"q must lie between 0 and 1, not {q!r}.")
    groups = subgroups.read(result, data, by, with_y=True, bands=bands)
    responses = result.spec.response.labels
    residuals = Residuals.of(result, data, seed).divided(groups)
    tables = [_shares_under(of_group, centiles, responses) for of_group in residuals]
    table = pd.concat(tables, ignore_index=True)
    if by is not None:
        lines_per_group = len(responses) * len(centiles)
        labels = [label for label in groups.labels for _ in range(lines_per_group)]
        table.insert(0, distinct_name(by, table.columns, "by_"), labels)
    return table


def _shares_under(residuals: Residuals, centiles: Array, responses: list[str]) -> pd.DataFrame:
    """Return the lines of `coverage` for one subgroup."""
    observed = np.column_stack(
        [
            np.average(residuals.values < z, axis=0, weights=residuals.weights)
            for z in scipy.special.ndtri(centiles)
        ]
    )
    rows = max(round(residuals.weights.sum()), 1)
    effective_rows = np.maximum(np.round(rows / residuals.design_effects(centiles)), 1)
    lower, upper = scipy.stats.binom.interval(0.95, effective_rows, centiles) / effective_rows
    table = pd.DataFrame(
        {
            "nominal": np.tile(centiles, len(responses)),
            "observed": observed.ravel(),
            "rows": rows,
            "lower": np.tile(lower, len(responses)),
            "upper": np.tile(upper, len(responses)),
        }
    )
    is_inside = table["observed"].between(table["lower"] - _ROUNDING, table["upper"] + _ROUNDING)
    table["outside"] = ~is_inside
    if len(responses) > 1:
        table.insert(0, "response", np.repeat(responses, len(centiles)))
    return table
