"""The distribution of the response in given rows, under each of several draws."""

from collections.abc import Iterable

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.censoring import Limits
from bayesjoint.families import Family, numerics
from bayesjoint.families.protocols import Function

#: The least log-tail of a value at its truncation limit, which gives a residual of about ±3.
_AT_LIMIT = -7.0
#: The most of a step that a smoothed quantile leaves unused, so that it rounds up to the count.
_MOST_UNUSED = 1 - 1e-9


class Predictive:
    """A mixture over components for each draw and row.

    Its arrays are (draws, components, rows...). With several responses, "rows..." is two axes: the
    rows and then the responses. A model that is no mixture has one component.

    Parameters
    ----------
    family : Family
        The distribution of each component.
    values : dict
        The family's parameters in its order, each broadcasting to (draws, components, rows...).
    log_weights : ndarray, optional
        The components' log-probabilities, broadcasting likewise.
    """

    def __init__(
        self, family: Family, values: dict[str, Array], log_weights: Array | None = None
    ) -> None:
        self.family = family
        self.values = values
        self.log_weights = np.zeros(()) if log_weights is None else log_weights
        self.shape = np.broadcast_shapes(*(value.shape for value in values.values()))

    @property
    def draws(self) -> int:
        """The number of draws."""
        return self.shape[0]

    @property
    def components(self) -> int:
        """The number of components."""
        return self.shape[1]

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The number of rows, and that of the responses if there are several."""
        return self.shape[2:]

    def _in_full(self, value: Array) -> Array:
        """Return a view of an array as (draws, components, rows...)."""
        return np.broadcast_to(value, self.shape)

    def part(self, name: str) -> Array:
        """Return a linear predictor as (draws, rows...), with any components last.

        For the gate, it returns the components' probabilities.
        """
        if name == "gate":
            value = np.exp(self.log_weights)
        elif name == "nu":
            value = np.log(self.values[name])
        else:
            value = self.values[name]
        value = self._in_full(value)
        return value[:, 0] if self.components == 1 else np.moveaxis(value, 1, -1)

    def spread(self) -> Array:
        """Return about the sd of each component, on the scale of the location."""
        spread = self.family.spread(list(self.values.values()))
        return self._in_full(self.family.support.linked_sd(spread, self.values))

    # Other distributions made from this one.

    def first_draw(self) -> "Predictive":
        """Return the distribution under the first draw alone."""
        values = {name: self._in_full(value)[:1] for name, value in self.values.items()}
        return Predictive(self.family, values, self._in_full(self.log_weights)[:1])

    def take(self, rows: Array) -> "Predictive":
        """Return the distribution in these rows, counting each response as a row of its own."""
        places = np.unravel_index(rows, self.row_shape)

        def taken(value: Array) -> Array:
            # Indexing the leading axes copies only these rows, as reshaping a view would not.
            rows_first = np.moveaxis(self._in_full(value), (0, 1), (-2, -1))
            return np.moveaxis(rows_first[places], 0, -1)

        values = {name: taken(value) for name, value in self.values.items()}
        return Predictive(self.family, values, taken(self.log_weights))

    def shifted(self, **shifts: Array) -> "Predictive":
        """Return the distribution with these added to its parameters, in every component.

        Each is (draws, rows...).
        """
        moved = {name: self.values[name] + shift[:, None] for name, shift in shifts.items()}
        return Predictive(self.family, self.values | moved, self.log_weights)

    def pooled(self, log_shares: Array | None = None) -> "Predictive":
        """Return one mixture, whose components are those of all the draws.

        The draws have equal shares of it, unless `log_shares` gives them as (draws, rows).
        """
        if self.draws == 1:
            return self

        def pool(value: Array) -> Array:
            return self._in_full(value).reshape(1, -1, *self.row_shape)

        values = {name: pool(value) for name, value in self.values.items()}
        of_draws = -np.log(self.draws) if log_shares is None else log_shares[:, None]
        return Predictive(self.family, values, pool(self.log_weights + of_draws))

    # Densities.

    def joint_logpdf(self, y: Array | Limits) -> Array:
        """Return the log of each component's probability times its likelihood."""
        if isinstance(y, Limits):
            return self.log_weights + self._limited_loglik(y)
        return self.log_weights + self.family.logpdf(y, **self.values)

    def _limited_loglik(self, limits: Limits) -> Array:
        """Return each component's log-likelihood of censored or truncated rows."""
        loglik = self._in_full(self.family.logpdf(limits.y, **self.values)).copy()
        rows = limits.low < limits.high
        values = {name: self._in_full(value)[..., rows] for name, value in self.values.items()}
        log_mass = self.family.log_mass(limits.low[rows], limits.high[rows], **values)
        if limits.truncated:
            # A row whose limits leave it no probability has no density either.
            loglik[..., rows] = np.where(log_mass > -np.inf, loglik[..., rows] - log_mass, -np.inf)
        else:
            loglik[..., rows] = log_mass
        return loglik

    def logpdf(self, y: Array | Limits) -> Array:
        """Return the (draws, rows) log-densities."""
        terms = self.joint_logpdf(y)
        return terms[:, 0] if self.components == 1 else numerics.log_sum(terms, axis=1)

    def marginal_logpdf(self, y: Array) -> Array:
        """Return each response's own log-density under each draw, whatever its limits."""
        return numerics.log_sum(self.log_weights + self.family.logpdf(y, **self.values), axis=1)

    # Moments, tails and quantiles.

    def moments(self, of: Function | None = None) -> tuple[Array, Array]:
        """Return the mean and sd under each draw: those of y, or of a function `of` it."""
        weights = np.exp(self.log_weights)
        means, sds = self.family.moments(of, **self.values)
        mean = (weights * means).sum(axis=1, keepdims=True)
        # The law of total variance. An infinite sd must stay so, even where a mean is NaN.
        between = np.nan_to_num(means - mean) ** 2
        variance = (weights * (sds**2 + between)).sum(axis=1)
        return mean[:, 0], np.sqrt(variance)

    def tails(self, y: Array) -> Array:
        """Return log P(Y ≤ y) and log P(Y > y) under each draw, along a first axis."""
        return self._over_components(self.family.tails(y, **self.values))

    def _over_components(self, log_tails: Iterable[Array]) -> Array:
        """Return the mixture's log-tails, from those of its components."""
        return np.array([numerics.log_sum(self.log_weights + tail, axis=1) for tail in log_tails])

    def normal_score(self, y: Array | Limits, uniform: Array) -> Array:
        """Return Φ⁻¹(F(y)) under each draw.

        Where y is a count or is censored, F is taken at the share `uniform` of the way through its
        step (Dunn and Smyth, 1996).
        """
        if not isinstance(y, Limits):
            tails = self._tails_within_step(self.family.support.previous(y), y, uniform)
        elif y.truncated:
            tails = self._over_components(self._truncated_tails(y))
        else:
            tails = self._tails_within_step(y.low, y.high, uniform)
        return numerics.normal_score(*tails)

    def _tails_within_step(self, low: Array, high: Array, share: Array) -> Array:
        """Return the log-tails at which F is this share of the way from F(low) to F(high)."""
        at_high = self.tails(high)
        if not (low < high).any():
            return at_high
        return np.logaddexp(at_high + np.log(share), self.tails(low) + np.log1p(-share))

    def _truncated_tails(self, limits: Limits) -> tuple[Array, Array]:
        """Return each component's log-tails, given that y lies between its limits."""
        within = self.family.log_mass(limits.low, limits.high, **self.values)
        below = self.family.log_mass(limits.low, limits.y, **self.values)
        above = self.family.log_mass(limits.y, limits.high, **self.values)
        # A value at its limit, as rounding gives, has the residual of one just inside.
        is_at_limit = (limits.y <= limits.low) | (limits.y >= limits.high)
        least = np.where(is_at_limit, _AT_LIMIT, -np.inf)
        return np.maximum(below - within, least), np.maximum(above - within, least)

    def quantile(self, q: float | Array) -> Array:
        """Return the quantile of each draw's mixture, at one q or one for each row."""
        if self.components == 1:
            return self.family.quantile(q, **self.values)[:, 0]

        def by_component(value: Array) -> Array:
            """Return (components, mixtures), with one mixture for each draw and row."""
            return np.moveaxis(self._in_full(value), 1, 0).reshape(self.components, -1)

        values = [by_component(self.values[name]) for name in self.family.parameters]
        log_weights = by_component(self.log_weights)

        def tails(y: Array, rows: Array) -> tuple[Array, Array]:
            lower, upper = self.family.tails(y, *(value[:, rows] for value in values))
            chosen = log_weights[:, rows]
            return numerics.log_sum(chosen + lower), numerics.log_sum(chosen + upper)

        # The search starts from the mean location, in steps that span the components.
        weights = np.exp(log_weights)
        locations = values[0]
        centre = (weights * locations).sum(axis=0)
        width = (weights * (self.family.spread(values) + np.abs(locations - centre))).sum(axis=0)

        shape = (self.draws, *self.row_shape)
        levels = np.broadcast_to(q, shape).ravel()
        return self.family.support.quantile(tails, levels, centre, width).reshape(shape)

    def smooth_quantile(self, q: float) -> Array:
        """Return a quantile that is continuous in the parameters, and so has a slope.

        For a count k, it is k less the share of the step at k that lies above q. Rounding it up
        gives k again. For a continuous response it is the quantile itself.
        """
        k = self.quantile(q)
        if not self.family.support.has_steps:
            return k
        log_foot, _ = self.tails((k - 1)[:, None])
        log_top, _ = self.tails(k[:, None])
        top = np.exp(log_top)
        unused = np.nan_to_num((top - q) / (top - np.exp(log_foot)))
        return k - np.clip(unused, 0, _MOST_UNUSED)

    def random(self, rng: np.random.Generator) -> Array:
        """Draw one response for each draw and row."""
        chosen = draw_components(rng, self._in_full(self.log_weights))[:, None]
        values = {
            name: np.take_along_axis(self._in_full(value), chosen, axis=1)[:, 0]
            for name, value in self.values.items()
        }
        return self.family.random(**values, size=None, seed=rng)


def draw_components(rng: np.random.Generator, log_weights: Array) -> Array:
    """Draw an index along the second axis, in proportion to exp(log_weights)."""
    cumulative = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
    total = cumulative[:, -1:]
    return (cumulative < total * rng.random(total.shape)).sum(axis=1)
