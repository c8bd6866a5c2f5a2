"""Predict with random terms.

A known level has its estimated effects. A new level's effects are unknown, so they add a normal
variable to the linear predictor, which is integrated out: in closed form for a normal location, by
quasi-Monte Carlo for a mixture's gates, and else by quadrature. To simulate rows that share a new
level, its effects are drawn instead.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from bayesjoint.arrays import Array, Params
from bayesjoint.data.censoring import Limits
from bayesjoint.data.table import Table
from bayesjoint.design.groups import Group
from bayesjoint.design.operator import Dense, DesignOperator, Sparse
from bayesjoint.families import FAMILIES, numerics
from bayesjoint.predict.predictive import Predictive
from bayesjoint.predict.predictor import Predictor

#: Even nodes over this many sds on each side, and no further apart than the errors' sd, integrate a
#: normal effect in the location to about six digits.
_REACH = 6.0
#: The numbers of such nodes to choose from. Each halves the spacing of the one before, so that a
#: row's answer hardly depends on the rows beside it.
_EVEN_NODES = (31, 61, 121, 241)
#: The number that is assumed in working out how many rows fit in a batch.
_USUAL_EVEN_NODES = 60
#: The number of Gauss-Hermite nodes, for the parts that move the density gently.
_HERMITE_NODES = {"scale": 11, "skew": 7, "nu": 7, "zero": 15}
#: The number of Sobol points for the gates.
_GATE_POINTS = 256
#: The most draws of a posterior that are used, where each needs its nodes.
_MOST_DRAWS = 200
#: Begins the names of simulated effects, and of no user's column.
_DRAWN = "\0drawn "


def _drawn_name(part: str, group: int) -> str:
    """Name the parameter that has a group's drawn effects, and the column of each row's level."""
    return f"{_DRAWN}{part}{group}"


class _Rule(NamedTuple):
    """A quadrature rule for a standard normal variable."""

    nodes: Array
    weights: Array


class Marginal(Predictive):
    """A `Predictive` in which each of a `population`'s components is a mixture over nodes."""

    population: Predictive

    def part(self, name: str) -> Array:
        """Return a linear predictor with the new levels' effects at zero."""
        return self.population.part(name)

    def joint_logpdf(self, y: Array | Limits) -> Array:
        """Return that of each of the population's components, summed over its nodes."""
        terms = super().joint_logpdf(y)
        draws, components, _ = self.population.shape
        by_node = terms.reshape(draws, components, -1, terms.shape[-1])
        return numerics.log_sum(by_node, 2)


class MixedPredictor(Predictor):
    """Adds each part's curves and group effects to its linear predictor."""

    def columns(self, part: str, table: Table) -> dict[str, DesignOperator]:
        """Add the columns of the curves and of the groups, in which a new level has no effect."""
        columns = super().columns(part, table)
        design = self.spec.designs[part]
        if "basis" in design.random_labels:
            bases = [curve.columns(table) for curve in design.curves]
            columns[f"{part}_basis"] = Dense(np.vstack(bases))
        if design.groups:
            of_groups = [group.columns(table) for group in design.groups]
            columns[f"{part}_effect"] = Sparse.joined(of_groups)
        return columns

    def part(self, part: str, prepared: Params, table: Table | None) -> Array:
        """Add any effects that were drawn for new levels."""
        linear = super().part(part, prepared, table)
        if table is None or part not in self.spec.designs:
            return linear
        for k, group in enumerate(self.spec.designs[part].groups):
            name = _drawn_name(part, k)
            if name in prepared:
                of_rows = prepared[name][..., table.columns[name], :]
                effects = (of_rows * group.inner.matrix(table).T).sum(axis=-1)
                linear = linear + effects.reshape(linear.shape) * group.is_new(table)
        return linear

    def other_parameters(self, table: Table) -> list[str]:
        """Add the covariances of any new levels' effects."""
        parts = self._with_new_levels(table)
        of_effects = [f"{part}_{key}" for part in parts for key in ("sd", "cor")]
        return [*super().other_parameters(table), *of_effects]

    def _covariances(self, part: str, prepared: Params) -> Iterator[tuple[Group, Array]]:
        """Yield each group with the covariance of one level's effects, in the last two axes."""
        sds = prepared[f"{part}_sd"]
        correlations = prepared.get(f"{part}_cor", np.zeros(0))
        # Each group takes its own from the front of those that are left.
        for group in self.spec.designs[part].groups:
            own_sds, sds = np.split(sds, [group.regulariser.width], axis=-1)
            own_correlations, correlations = np.split(correlations, [len(group.pairs.T)], axis=-1)
            yield group, group.covariance(own_sds, own_correlations)

    def with_new_effects(
        self, prepared: Params, table: Table, rng: np.random.Generator
    ) -> tuple[Params, Table]:
        """Draw each new level's effects, and add columns that say which rows share them."""
        effects = {}
        levels = {}
        for part in self._with_new_levels(table):
            for k, (group, covariance) in enumerate(self._covariances(part, prepared)):
                name = _drawn_name(part, k)
                levels[name] = group.new_codes(table)
                effects[name] = group.draw_levels(covariance, levels[name].max() + 1, rng)
        return prepared | effects, replace(table, columns=table.columns | levels)

    def _new_sds(self, part: str, prepared: Params, table: Table) -> Array:
        """Return the sd of the new levels' effects, as (draws, components, rows)."""
        variance = np.zeros(())
        for group, covariance in self._covariances(part, prepared):
            variance = variance + group.new_level_variance(covariance, table)
        return np.sqrt(variance).reshape(len(variance), -1, len(table))

    def _with_new_levels(self, table: Table) -> list[str]:
        """Name the parts that have effects yet to be integrated out."""
        if any(name.startswith(_DRAWN) for name in table.columns):
            return []
        return [
            part
            for part, design in self.spec.designs.items()
            if any(group.is_new(table).any() for group in design.groups)
        ]

    def _by_quadrature(self, table: Table) -> list[str]:
        """Name the parts whose new effects need nodes."""
        without_nodes = {"gate"}
        # A normal's variances simply add. But truncation acts on the rows of a level, and so
        # before its effects are integrated out.
        if self.family.has_density_of(FAMILIES["normal"]) and not self.spec.is_truncated:
            without_nodes.add("location")
        return [part for part in self._with_new_levels(table) if part not in without_nodes]

    def affordable(self, prepared: Params, table: Table) -> Params:
        """Thin a posterior's draws if each needs nodes."""
        if not self._by_quadrature(table):
            return prepared
        step = math.ceil(len(prepared["location"]) / _MOST_DRAWS)
        return {name: value[::step] for name, value in prepared.items()}

    def breadth(self, prepared: Params, table: Table) -> int:
        """Count the values held for one row, with those at the nodes and the curves' columns."""
        parts = self._by_quadrature(table)
        nodes = math.prod(_HERMITE_NODES.get(part, _USUAL_EVEN_NODES) for part in parts)
        if "gate" in self._with_new_levels(table):
            nodes = max(nodes, _GATE_POINTS)
        distributions = len(prepared["location"]) * self.spec.components * nodes
        designs = self.spec.designs.values()
        basis_columns = sum(curve.width for design in designs for curve in design.curves)
        # Working a basis out takes about three copies of it.
        return distributions + self._design_breadth() + 3 * basis_columns

    def predictive(self, prepared: Params, table: Table | None) -> Predictive:
        """Return the distribution in these rows, with the variance of any new level's effects."""
        population = super().predictive(prepared, table)
        if table is None:
            return population
        sds = {part: self._new_sds(part, prepared, table) for part in self._with_new_levels(table)}
        if not sds:
            return population
        if "gate" in sds:
            population.log_weights = _mean_weights(population.log_weights, sds["gate"])
        rules = {part: _rule(part, sds[part], population) for part in self._by_quadrature(table)}
        return _over_nodes(population, sds, rules)


def _over_nodes(population: Predictive, sds: Params, rules: dict[str, _Rule]) -> Marginal:
    """Mix a population's distribution over the product of the parts' quadrature rules."""
    nodes = np.array([*product(*(rule.nodes for rule in rules.values()))])
    log_weights = np.log([*product(*(rule.weights for rule in rules.values()))]).sum(axis=1)

    # Each value becomes (draws, components, nodes, rows).
    values = {name: value[:, :, None] for name, value in population.values.items()}
    for part, own_nodes in zip(rules, nodes.T, strict=True):
        effects = sds[part][:, :, None] * own_nodes[:, None]
        if part == "nu":  # its value is ν itself, and not its linear predictor
            values[part] = values[part] * np.exp(effects)
        else:
            values[part] = values[part] + effects
    if "location" in sds and "location" not in rules:
        with np.errstate(divide="ignore"):
            log_variance = 2 * np.log(sds["location"][:, :, None])
        values["scale"] = np.logaddexp(values["scale"], log_variance)

    draws, components, rows = population.shape

    def as_components(value: Array) -> Array:
        shape = draws, components, len(log_weights), rows
        return np.broadcast_to(value, shape).reshape(draws, -1, rows)

    log_shares = np.broadcast_to(population.log_weights, population.shape)[:, :, None]
    marginal = Marginal(
        population.family,
        {name: as_components(value) for name, value in values.items()},
        as_components(log_shares + log_weights[:, None]),
    )
    marginal.population = population
    return marginal


def _rule(part: str, sds: Array, population: Predictive) -> _Rule:
    """Return a rule that is fine enough for effects of these sds in one part."""
    if part in _HERMITE_NODES:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE_NODES[part])
        return _Rule(nodes, weights / weights.sum())
    steepness = 1 / population.spread()
    steepness = steepness * population.family.support.steepening(population.values.get("skew", 0))
    wanted = 4 * _REACH * np.median(sds * steepness, axis=0).max()
    count = next((count for count in _EVEN_NODES if count > wanted), _EVEN_NODES[-1])
    nodes = np.linspace(-_REACH, _REACH, count)
    return _Rule(nodes, scipy.special.softmax(-(nodes**2) / 2))


def _mean_weights(log_weights: Array, sds: Array) -> Array:
    """Average the mixing weights over independent normal effects in the gates, and take logs."""
    components = sds.shape[1]
    points = scipy.stats.qmc.Sobol(components, scramble=False).random(_GATE_POINTS)
    centred = points + 0.5 / _GATE_POINTS  # the first point is 0, whose quantile is infinite
    z = scipy.special.ndtri(centred)[:, None, :, None]
    return np.log(scipy.special.softmax(log_weights + sds * z, axis=2).mean(axis=0))
