"""Predict with random terms. A new level's effects are integrated out."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import scipy

from bayesjoint.arrays import Array, Params
from bayesjoint.data.censoring import Limits
from bayesjoint.data.table import Table
from bayesjoint.design.groups import Group
from bayesjoint.design.lookup import Columns, Entry
from bayesjoint.families import FAMILIES, numerics
from bayesjoint.predict.predictive import Predictive
from bayesjoint.predict.predictor import Predictor

#: Even nodes over this many sds on each side, and no further apart than the errors' sd, integrate a
#: normal effect to about six digits.
_REACH, _MOST_NODES = 6.0, 241
#: Nodes, for the parts that move the density gently.
_HERMITE = {"scale": 11, "skew": 7, "nu": 7, "zero": 15}
_GATE_POINTS = 256
_DRAWN = "\0drawn "  # begins the names of simulated effects, and of no user's column
_MOST_DRAWS = 200  # of a posterior, where each needs its nodes


class Marginal(Predictive):
    """A `Predictive` in which each of a `population`'s components is a mixture over nodes."""

    population: Predictive

    def part(self, name: str) -> Array:
        """Return a linear predictor with the new levels' effects at zero."""
        return self.population.part(name)

    def joint_logpdf(self, y: Array | Limits) -> Array:
        """Sum over the nodes."""
        terms = super().joint_logpdf(y)
        return numerics.log_sum(terms.reshape(*self.population.shape[:2], -1, terms.shape[-1]), 2)


class MixedPredictor(Predictor):
    """Adds each part's curves and group effects to its linear predictor."""

    def columns(self, part: str, table: Table) -> dict[str, Columns]:
        """Add the columns of the curves and of the groups, in which a new level has no effect."""
        found = super().columns(part, table)
        design = self.spec.designs[part]
        if "basis" in design.random_labels:
            basis = np.vstack([curve.columns(table) for curve in design.curves])
            found[f"{part}_basis"] = Columns.in_full(basis)
        entries = []
        first = 0
        for group in design.groups:
            codes = group.codes(table)
            inner = group.inner.matrix(table) * (codes >= 0)
            places = first + len(inner) * codes.clip(0)
            entries += [Entry(places + k, values) for k, values in enumerate(inner)]
            first += group.width
        if entries:
            no_columns = np.zeros((0, len(table)))
            found[f"{part}_effect"] = Columns(first, no_columns, np.zeros(0, int), entries)
        return found

    def part(self, part: str, prepared: Params, table: Table | None) -> Array:
        """Add any effects that were drawn for new levels."""
        found = super().part(part, prepared, table)
        if table is None or part not in self.spec.designs:
            return found
        for k, group in enumerate(self.spec.designs[part].groups):
            if (key := f"{_DRAWN}{part}{k}") in prepared:
                drawn = prepared[key][..., table.columns[key], :]
                effects = (drawn * group.inner.matrix(table).T).sum(axis=-1)
                found = found + effects.reshape(found.shape) * (group.codes(table) < 0)
        return found

    def other_parameters(self, table: Table) -> list[str]:
        """Add the covariances of any new levels' effects."""
        parts = self._with_new_levels(table)
        of_effects = [f"{part}_{key}" for part in parts for key in ("sd", "cor")]
        return [*super().other_parameters(table), *of_effects]

    def _covariances(self, part: str, prepared: Params) -> Iterator[tuple[Group, Array]]:
        """Yield each group with the covariance of one level's effects, in the last two axes."""
        first, pair = 0, 0
        for group in self.spec.designs[part].groups:
            width, (i, j) = group.regulariser.width, group.pairs
            sds = prepared[f"{part}_sd"][..., first : (first := first + width)]
            found = np.zeros((*sds.shape, width)) + np.eye(width)
            if len(i):
                own = prepared[f"{part}_cor"][..., pair : (pair := pair + len(i))]
                found[..., i, j] = found[..., j, i] = own
            yield group, found * sds[..., None] * sds[..., None, :]

    def with_new_effects(
        self, prepared: Params, table: Table, rng: np.random.Generator
    ) -> tuple[Params, Table]:
        """Draw each new level's effects, and add columns that say which rows share them."""
        drawn, columns = {}, {}
        for part in self._with_new_levels(table):
            for k, (group, covariance) in enumerate(self._covariances(part, prepared)):
                codes = columns[key := f"{_DRAWN}{part}{k}"] = group.new_codes(table)
                values, vectors = np.linalg.eigh(covariance)
                z = rng.normal(size=(*values.shape[:-1], codes.max() + 1, values.shape[-1]))
                drawn[key] = z * np.sqrt(values.clip(0))[..., None, :] @ vectors.mT
        return prepared | drawn, replace(table, columns=table.columns | columns)

    def _new_sds(self, part: str, prepared: Params, table: Table) -> Array:
        """Return the sd of the new levels' effects, as (draws, components, rows)."""
        total = np.zeros(())
        for group, covariance in self._covariances(part, prepared):
            z = group.inner.matrix(table) * (group.codes(table) < 0)
            total = total + (covariance @ z * z).sum(axis=-2).clip(0)
        return np.sqrt(total).reshape(len(total), -1, len(table))

    def _with_new_levels(self, table: Table) -> list[str]:
        """Name the parts that have effects yet to be integrated out."""
        drawn = any(name.startswith(_DRAWN) for name in table.columns)
        designs = () if drawn else self.spec.designs.items()
        return [p for p, d in designs if any((g.codes(table) < 0).any() for g in d.groups)]

    def _integrated(self, table: Table) -> list[str]:
        """Name the parts whose new effects need nodes. A normal's variances simply add."""
        normal = self.family.has_density_of(FAMILIES["normal"])
        # Truncation acts on the rows of a level, and so before its effects are integrated out.
        closed = ("gate", "location") if normal and not self.spec.is_truncated else ("gate",)
        return [part for part in self._with_new_levels(table) if part not in closed]

    def affordable(self, prepared: Params, table: Table) -> Params:
        """Thin a posterior's draws if each needs nodes."""
        step = math.ceil(len(prepared["location"]) / _MOST_DRAWS) if self._integrated(table) else 1
        return {name: value[::step] for name, value in prepared.items()}

    def breadth(self, prepared: Params, table: Table) -> int:
        """Allow for the nodes, and for the curves' columns."""
        nodes = math.prod(_HERMITE.get(part, _MOST_NODES // 4) for part in self._integrated(table))
        gate = _GATE_POINTS if "gate" in self._with_new_levels(table) else 1
        columns = sum(curve.width for d in self.spec.designs.values() for curve in d.curves)
        distributions = len(prepared["location"]) * self.spec.components * max(nodes, gate)
        return distributions + self._design_breadth() + 3 * columns

    def predictive(self, prepared: Params, table: Table | None) -> Predictive:
        """Return the distribution in these rows, with the variance of any new level's effects."""
        population = super().predictive(prepared, table)
        if table is None or not (parts := self._with_new_levels(table)):
            return population
        sds = {p: self._new_sds(p, prepared, table) for p in parts}
        if "gate" in sds:
            population.log_weights = _mean_weights(population.log_weights, sds["gate"])
        rules = {p: _rule(p, sds[p], population) for p in self._integrated(table)}
        nodes = np.array([*product(*(rule[0] for rule in rules.values()))]).T
        log_weights = np.log([*product(*(rule[1] for rule in rules.values()))]).sum(axis=1)
        values = {name: value[:, :, None] for name, value in population.values.items()}
        for part, own in zip(rules, nodes, strict=True):
            effects = sds[part][:, :, None] * own[:, None]
            values[part] = (
                values[part] * np.exp(effects) if part == "nu" else values[part] + effects
            )
        if "location" in sds.keys() - rules.keys():
            with np.errstate(divide="ignore"):
                added = 2 * np.log(sds["location"][:, :, None])
            values["scale"] = np.logaddexp(values["scale"], added)
        draws, components, rows = population.shape

        def flat(value: Array) -> Array:
            shape = draws, components, len(log_weights), rows
            return np.broadcast_to(value, shape).reshape(draws, -1, rows)

        shares = np.broadcast_to(population.log_weights, population.shape)[:, :, None]
        values = {name: flat(value) for name, value in values.items()}
        found = Marginal(self.family, values, flat(shares + log_weights[:, None]))
        found.population = population
        return found


def _rule(part: str, sds: Array, population: Predictive) -> tuple[Array, Array]:
    """Return nodes and weights for a standard normal variable."""
    if part in _HERMITE:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_HERMITE[part])
        return nodes, weights / weights.sum()
    # Skewness steepens one side of the density. The nodes are doubled in steps, so that a row's
    # answer hardly depends on the rows beside it.
    steepness = 1 / population.spread()
    if not population.family.support.discrete:
        steepness = steepness * np.hypot(1, population.values.get("skew", 0))
    wanted = 4 * _REACH * np.median(sds * steepness, axis=0).max()
    count = next((n for n in (31, 61, 121) if n > wanted), _MOST_NODES)
    nodes = np.linspace(-_REACH, _REACH, count)
    return nodes, scipy.special.softmax(-(nodes**2) / 2)


def _mean_weights(log_weights: Array, sds: Array) -> Array:
    """Average the mixing weights over independent normal effects in the gates."""
    points = scipy.stats.qmc.Sobol(sds.shape[1], scramble=False).random(_GATE_POINTS)
    z = scipy.special.ndtri(points + 0.5 / _GATE_POINTS)[:, None, :, None]
    return np.log(scipy.special.softmax(log_weights + sds * z, axis=2).mean(axis=0))
