"""The distribution of the response in given rows, under each of several draws."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.families import Family, numerics


class Predictive:
    """A mixture over components for each draw and row.

    Parameters
    ----------
    values : dict
        The family's parameters, each broadcasting to (draws, components, rows...).
    log_weights : ndarray, optional
        The components' log-probabilities, broadcasting likewise.
    """

    def __init__(
        self, family: Family, values: dict[str, Array], log_weights: Array | None = None
    ) -> None:
        self.family, self.values = family, values
        self.log_weights = np.zeros(()) if log_weights is None else log_weights
        self.shape = np.broadcast_shapes(*(value.shape for value in values.values()))

    def part(self, name: str) -> Array:
        """Return a linear predictor as (draws, rows...), with any components last."""
        value = np.exp(self.log_weights) if name == "gate" else self.values[name]
        value = np.broadcast_to(value, self.shape)
        return value[:, 0] if self.shape[1] == 1 else np.moveaxis(value, 1, -1)

    def joint_logpdf(self, y: Array) -> Array:
        """Return the log of each component's probability times its density."""
        return self.log_weights + self.family.logpdf(y, **self.values)

    def logpdf(self, y: Array) -> Array:
        """Return the (draws, rows) log-densities."""
        terms = self.joint_logpdf(y)
        return terms[:, 0] if self.shape[1] == 1 else numerics.log_sum(terms, axis=1)

    def mean(self) -> Array:
        """Return the mean under each draw."""
        return (np.exp(self.log_weights) * self.family.mean(**self.values)).sum(axis=1)

    def sd(self) -> Array:
        """Return the standard deviation under each draw."""
        weights, means = np.exp(self.log_weights), self.family.mean(**self.values)
        between = np.nan_to_num(means - (weights * means).sum(axis=1, keepdims=True)) ** 2
        return np.sqrt((weights * (self.family.sd(**self.values) ** 2 + between)).sum(axis=1))

    def pooled(self) -> "Predictive":
        """Return the one mixture over all draws."""
        if self.shape[0] == 1:
            return self

        def pool(value: Array) -> Array:
            return np.broadcast_to(value, self.shape).reshape(1, -1, *self.shape[2:])

        values = {name: pool(value) for name, value in self.values.items()}
        return Predictive(self.family, values, pool(self.log_weights - np.log(self.shape[0])))

    def normal_score(self, y: Array) -> Array:
        """Return Φ⁻¹(F(y)) under each draw."""
        tails = self.family.tails(y, **self.values)
        return numerics.normal_score(*(numerics.log_sum(self.log_weights + t, 1) for t in tails))

    def quantile(self, q: float) -> Array:
        """Return the quantile of each draw's mixture."""
        if self.shape[1] == 1:
            return self.family.quantile(q, **self.values)[:, 0]

        def by_component(value: Array) -> Array:
            return np.moveaxis(np.broadcast_to(value, self.shape), 1, 0).reshape(self.shape[1], -1)

        values = [by_component(self.values[name]) for name in self.family.parameters]
        log_weights = by_component(self.log_weights)

        def tails(y: Array, rows: Array) -> tuple[Array, Array]:
            lower, upper = self.family.tails(y, *(value[:, rows] for value in values))
            chosen = log_weights[:, rows]
            return numerics.log_sum(chosen + lower), numerics.log_sum(chosen + upper)

        weights = np.exp(log_weights)
        centre = (weights * values[0]).sum(axis=0)
        width = (weights * (np.exp(values[1] / 2) + np.abs(values[0] - centre))).sum(axis=0)
        found = numerics.invert(tails, np.full(len(centre), q), centre, width, self.family.support)
        return found.reshape(self.shape[0], *self.shape[2:])

    def random(self, rng: np.random.Generator) -> Array:
        """Draw one response for each draw and row."""
        chosen = draw_components(rng, np.broadcast_to(self.log_weights, self.shape))[:, None]
        values = {
            name: np.take_along_axis(np.broadcast_to(value, self.shape), chosen, axis=1)[:, 0]
            for name, value in self.values.items()
        }
        return self.family.random(**values, size=None, seed=rng)


def draw_components(rng: np.random.Generator, log_weights: Array) -> Array:
    """Draw an index along the second axis, in proportion to exp(log_weights)."""
    total = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
    last = total[:, -1:]
    return (total < last * rng.random(last.shape)).sum(axis=1)
