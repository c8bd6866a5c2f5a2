"""The distribution of the response in given rows, under each of several draws."""

from typing import Any

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.censoring import Limits
from bayesjoint.families import Family, numerics
from bayesjoint.families.integration import Function

_AT_LIMIT = -7.0  # a log-probability, which gives a residual of about ±3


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
        value = np.log(value) if name == "nu" else value
        value = np.broadcast_to(value, self.shape)
        return value[:, 0] if self.shape[1] == 1 else np.moveaxis(value, 1, -1)

    def spread(self) -> Array:
        """Return about the sd of each component, on the scale of the location."""
        values = self.values
        if self.family.support.discrete:  # a count's variance over its squared mean is 1/μ + α
            found = np.sqrt(np.exp(-values["location"]) + np.exp(values.get("scale", -np.inf)))
        else:
            found = self.family.spread([*values.values()])
        return np.broadcast_to(found, self.shape)

    def first_draw(self) -> "Predictive":
        """Return the distribution under the first draw alone."""
        values = {name: np.broadcast_to(x, self.shape)[:1] for name, x in self.values.items()}
        return Predictive(self.family, values, np.broadcast_to(self.log_weights, self.shape)[:1])

    def take(self, rows: Array) -> "Predictive":
        """Return the distribution in these rows, counting each response as a row of its own."""
        places = np.unravel_index(rows, self.shape[2:])

        def taken(value: Array) -> Array:
            whole = np.broadcast_to(value, self.shape)
            return np.moveaxis(np.moveaxis(whole, (0, 1), (-2, -1))[places], 0, -1)

        values = {name: taken(value) for name, value in self.values.items()}
        return Predictive(self.family, values, taken(self.log_weights))

    def shifted(self, **shifts: Array) -> "Predictive":
        """Return the distribution with these added to its parameters, in every component.

        Each is (draws, rows...).
        """
        moved = {name: self.values[name] + shift[:, None] for name, shift in shifts.items()}
        return Predictive(self.family, self.values | moved, self.log_weights)

    def joint_logpdf(self, y: Array | Limits) -> Array:
        """Return the log of each component's probability times its likelihood."""
        if not isinstance(y, Limits):
            return self.log_weights + self.family.logpdf(y, **self.values)
        found = np.broadcast_to(self.family.logpdf(y.y, **self.values), self.shape).copy()
        rows = y.low < y.high
        own = {k: np.broadcast_to(v, self.shape)[..., rows] for k, v in self.values.items()}
        mass = self.family.log_mass(y.low[rows], y.high[rows], **own)
        if y.truncated:  # a row whose limits leave it no probability has no density either
            mass = np.where(mass > -np.inf, found[..., rows] - mass, -np.inf)
        found[..., rows] = mass
        return self.log_weights + found

    def logpdf(self, y: Any) -> Array:
        """Return the (draws, rows) log-densities."""
        terms = self.joint_logpdf(y)
        return terms[:, 0] if self.shape[1] == 1 else numerics.log_sum(terms, axis=1)

    def marginal_logpdf(self, y: Array) -> Array:
        """Return each response's own log-density under each draw, whatever its limits."""
        return numerics.log_sum(Predictive.joint_logpdf(self, y), axis=1)

    def moments(self, of: Function | None = None) -> tuple[Array, Array]:
        """Return the mean and sd under each draw: those of y, or of a function `of` it."""
        weights, (means, sds) = np.exp(self.log_weights), self.family.moments(of, **self.values)
        mean = (weights * means).sum(axis=1, keepdims=True)
        between = np.nan_to_num(means - mean) ** 2
        return mean[:, 0], np.sqrt((weights * (sds**2 + between)).sum(axis=1))

    def pooled(self, log_shares: Array | None = None) -> "Predictive":
        """Return the one mixture over all draws, which may have (draws, rows) shares of it."""
        if self.shape[0] == 1:
            return self

        def pool(value: Array) -> Array:
            return np.broadcast_to(value, self.shape).reshape(1, -1, *self.shape[2:])

        values = {name: pool(value) for name, value in self.values.items()}
        shares = -np.log(self.shape[0]) if log_shares is None else log_shares[:, None]
        return Predictive(self.family, values, pool(self.log_weights + shares))

    def tails(self, y: Array) -> Array:
        """Return log P(Y ≤ y) and log P(Y > y) under each draw."""
        return self._mixed(self.family.tails(y, **self.values))

    def _mixed(self, tails: Any) -> Array:
        return np.array([numerics.log_sum(self.log_weights + tail, 1) for tail in tails])

    def normal_score(self, y: Array | Limits, uniform: Array) -> Array:
        """Return Φ⁻¹(F(y)) under each draw.

        Where y is a count or is censored, F is taken at the share `uniform` of the way through its
        step (Dunn and Smyth, 1996).
        """
        if isinstance(y, Limits) and y.truncated:
            return numerics.normal_score(*self._mixed(self._truncated_tails(y)))
        low, high = (
            (y.low, y.high) if isinstance(y, Limits) else (self.family.support.previous(y), y)
        )
        found = self.tails(high)
        if (low < high).any():
            found = np.logaddexp(found + np.log(uniform), self.tails(low) + np.log1p(-uniform))
        return numerics.normal_score(*found)

    def _truncated_tails(self, y: Limits) -> list[Array]:
        whole = self.family.log_mass(y.low, y.high, **self.values)
        # A value at its limit, as rounding gives, has the residual of one just inside.
        pieces = (
            self.family.log_mass(*ends, **self.values) for ends in ((y.low, y.y), (y.y, y.high))
        )
        at_limit = (y.y <= y.low) | (y.y >= y.high)
        return [
            np.maximum(piece - whole, np.where(at_limit, _AT_LIMIT, -np.inf)) for piece in pieces
        ]

    def smooth_quantile(self, q: float) -> Array:
        """Return a count's quantile k less the unused share of its step, so that it has a slope."""
        k = self.quantile(q)
        low, high = (np.exp(self.tails((k - back)[:, None])[0]) for back in (1, 0))
        return k - np.clip(np.nan_to_num((high - q) / (high - low)), 0, 1 - 1e-9)

    def quantile(self, q: float | Array) -> Array:
        """Return the quantile of each draw's mixture, at one q or one for each row."""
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
        width = (weights * (self.family.spread(values) + np.abs(values[0] - centre))).sum(axis=0)
        each = np.broadcast_to(q, (self.shape[0], *self.shape[2:])).ravel()
        found = numerics.invert(tails, each, centre, width, self.family.support)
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
