"""Quantile residuals, and the parameters at which a model with group effects is checked.

A fitted row has pulled its group's estimated effect towards itself, so its residual about that
estimate is too small. But if the model is right, the data together with *one draw* of the effects
from their distribution given the data are distributed as the data together with the true effects.
Residuals at that draw are therefore independent and standard normal (Waagepetersen, 2006; Thygesen
and others, 2017).

A new row has had no say in the estimate, and misses it by the estimate's own error too. Its
distribution is the mixture over that error.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array, Params
from bayesjoint.data.censoring import Limits
from bayesjoint.data.formula import columns_of
from bayesjoint.data.table import Table
from bayesjoint.errors import DataWarning, warn
from bayesjoint.inference.covariance import Covariance
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.likelihood.random_terms import GroupTerm
from bayesjoint.likelihood.row_values import RowInputs
from bayesjoint.predict.predictive import Predictive
from bayesjoint.spec import Spec

#: A well-scaled random walk in d dimensions forgets its start in about 4d steps. This allows ten
#: times that.
_SWEEPS_PER_EFFECT = 40
#: The best step of such a walk is this many sds, over √d (Roberts, Gelman and Gilks, 1997).
_BEST_STEP = 2.4
#: How many pairs of opposite draws a new row's distribution is mixed over.
_ERROR_PAIRS = 50


class Batch(NamedTuple):
    """A mark on some rows, and the prepared parameters at which those are checked."""

    rows: Array
    prepared: Params


def quantile_residuals(
    rng: np.random.Generator, predictive: Predictive, y: Array | Limits
) -> Array:
    """Return Φ⁻¹(F(y)) for the mixture over the draws, at a random point of any step in F."""
    with np.errstate(divide="ignore"):
        return predictive.pooled().normal_score(y, rng.random(predictive.shape[2:]))[0]


def fitted_rows(spec: Spec, table: Table) -> Array:
    """Mark the rows of a table that the model was fitted to, which are known by their values."""
    if not len(spec.table):
        if len(table) == spec.fitted_rows and in_known_levels(spec, table).all():
            warn(
                "The result does not hold its training rows, so it takes these rows for new ones. "
                "If they are the fitted ones, their residuals are too small, since the group "
                "effects were estimated from them. Check a result that has its rows.",
                DataWarning,
            )
        return np.zeros(len(table), bool)
    training, _ = spec.training()
    if table is training:
        return np.ones(len(table), bool)
    found = _row_keys(spec, table).isin(_row_keys(spec, training))
    if found.all() or found.sum() == len(training):
        return found
    # Among other rows, a count, a zero or a censored value may equal a fitted one by chance.
    has_mass = spec.distribution.support.has_mass(spec.observed(table))
    if spec.limited:
        has_mass = has_mass | spec.limited.limits(table).censored
    return found & ~has_mass


def _row_keys(spec: Spec, table: Table) -> pd.MultiIndex:
    """Return a hash of each row's values, with the number of equal rows before it."""
    columns = {}
    for name in columns_of([design.formula for design in spec.all_designs.values()]):
        if spec.table.has_levels(name):
            columns[name] = table.factor(name)
        else:
            # The last digits may have been lost in a text file.
            mantissa, exponent = np.frexp(table.columns[name])
            columns[name] = np.ldexp(mantissa.round(10), exponent) + 0.0  # which turns -0 into 0
    hashes = pd.util.hash_pandas_object(pd.DataFrame(columns), index=False)
    return pd.MultiIndex.from_arrays([hashes, hashes.groupby(hashes).cumcount()])


def in_known_levels(spec: Spec, table: Table) -> Array:
    """Mark the rows that have a training level of any grouping."""
    groups = [group for design in spec.designs.values() for group in design.groups]
    return np.any([~group.is_new(table) for group in groups], axis=0)


def with_estimation_error(spec: Spec, estimate: Params, covariance: Covariance) -> Params:
    """Return normal draws about a fit, in the coefficients of the parts that have group effects.

    The fixed coefficients vary too, since their errors partly cancel those of the effects.
    """
    # Each row has one level of a grouping, so the levels may share their draws.
    root = covariance.packed_root
    # The draws stand in for a quadrature rule, so they are always the same.
    normal = np.random.default_rng(0).normal(size=(_ERROR_PAIRS, len(root)))
    normal /= np.sqrt((normal**2).mean(axis=0))
    errors = covariance.spread(np.vstack([normal, -normal]) @ root, estimate, 0.0)
    varying = {
        name
        for part, design in spec.designs.items()
        if design.groups
        for name in (part, f"{part}_basis", f"{part}_effect")
    }
    return {
        name: value + (errors[name] if name in varying else np.zeros_like(errors[name]))
        for name, value in estimate.items()
    }


@dataclass
class _Walk:
    """A Metropolis random walk in one term's effects b = Λu, where u is standard normal a priori.

    Given everything else the levels are independent, so each accepts or rejects its own step.

    Attributes
    ----------
    codes : ndarray
        Each row's level.
    factor : ndarray
        Λ, which is singular if an sd is zero or a correlation is ±1.
    design : ndarray
        What each row's predictor multiplies its level's u by, as (rows, effects).
    step_roots : ndarray
        For each level, a root of the covariance of its steps.
    u : ndarray
        The current state, as (levels, effects).
    """

    term: GroupTerm
    codes: Array
    factor: Array
    design: Array
    step_roots: Array
    u: Array

    @classmethod
    def start(
        cls, objective: MixedObjective, term: GroupTerm, theta: Array, information: Array
    ) -> Self:
        """Start at θ, with steps that suit the rows' `information` on the term's predictor."""
        levels, width = term.entries.shape
        codes = term.group.codes(objective.table)
        factor = term.regulariser.factor(term.phi(theta))
        design = term.columns(objective.table).values.T @ factor

        precision = np.tile(np.eye(width), (levels, 1, 1))
        for j in range(width):
            np.add.at(precision[:, j], codes, design * (information * design[:, j])[:, None])
        values, vectors = np.linalg.eigh(precision)
        step_roots = vectors / np.sqrt(values.clip(1))[:, None] * _BEST_STEP / np.sqrt(width)
        u = theta[term.entries] @ np.linalg.pinv(factor).T
        return cls(term, codes, factor, design, step_roots, u)

    def step(
        self,
        objective: MixedObjective,
        inputs: RowInputs,
        log_likelihood: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Move each level, update the rows' `inputs`, and return their weighted log-likelihoods."""
        steps = np.einsum("lij,lj->li", self.step_roots, rng.normal(size=self.u.shape))
        predictor = inputs.predictors[self.term.block]
        before = predictor.copy()
        predictor += (self.design * steps[self.codes]).sum(axis=1)
        proposed = _log_likelihood(objective, inputs)

        log_ratio = np.bincount(self.codes, proposed - log_likelihood, len(steps))
        log_ratio -= ((self.u + steps) ** 2 - self.u**2).sum(axis=1) / 2
        accepted = log_ratio > -rng.exponential(size=len(steps))
        self.u[accepted] += steps[accepted]
        moved = accepted[self.codes]
        predictor[:] = np.where(moved, predictor, before)
        return np.where(moved, proposed, log_likelihood)


def _log_likelihood(objective: MixedObjective, inputs: RowInputs) -> Array:
    return objective.w * objective.model.log_density(inputs)


def draw_group_effects(objective: MixedObjective, theta: Array, rng: np.random.Generator) -> Params:
    """Draw the group effects once, given the rows and the rest of θ.

    A normal approximation at the mode is poor where a level has only a few small counts, so this
    runs Metropolis-within-Gibbs on the exact distribution, from the mode.
    """
    terms = [term for term in objective.layout.groups if term.is_in_model(theta)]
    information = objective.expected(objective.evaluate(theta))
    walks = [
        _Walk.start(objective, term, theta, information[term.block, term.block]) for term in terms
    ]
    inputs = objective.inputs(theta)
    log_likelihood = _log_likelihood(objective, inputs)
    widest = max((term.regulariser.width for term in terms), default=0)
    for _ in range(_SWEEPS_PER_EFFECT * widest):
        for walk in walks:
            log_likelihood = walk.step(objective, inputs, log_likelihood, rng)

    drawn = theta.copy()
    for walk in walks:
        drawn[walk.term.entries] = walk.u @ walk.factor.T
    params = objective.params(drawn[None])
    return {name: value for name, value in params.items() if name.endswith("_effect")}
