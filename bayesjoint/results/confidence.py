"""A fit's confidence intervals for predictions, each on a scale that suits its quantity.

All agree with the delta method to the first order. They differ in how they bend, so as to stay
within the quantity's range without being cut off at its end.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import expit, logit, ndtri

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.families.supports import REAL
from bayesjoint.inference import intervals
from bayesjoint.inference.delta import STEP, Delta
from bayesjoint.predict.predictive import Predictive
from bayesjoint.results import batches
from bayesjoint.results.quantities import Quantity

_SEARCH_STEPS = 0.7 ** np.arange(24)  # on a unit sphere. The last leaves an error of about 10⁻⁷.
_OUTSIDE = 1000.0  # above the arcsinh of any finite number


def ends(quantity: Quantity, delta: Delta, interval: float, rows: batches.Rows) -> Array:
    """Return the quantity's interval in each row, along a last axis."""

    def answer(some: Table) -> Array:
        with np.errstate(all="ignore"):
            return _Batch(quantity, delta, interval, some).ends()

    table, usable = rows
    # Each row of the covariance's root gives an error in every part, and in the quantity.
    spec = quantity.spec
    errors = len(delta.loadings) * spec.components * len(spec.response.labels) * len(spec.designs)
    return batches.gather(answer, table, quantity.cells * delta.breadth(table) + errors, usable)


class _Batch:
    """The intervals in a few rows. Its methods return them as (2, rows...), the lower end first."""

    def __init__(self, quantity: Quantity, delta: Delta, interval: float, table: Table) -> None:
        self.quantity = quantity
        self.delta = delta
        self.table = table
        self.z = float(ndtri(intervals.ends(interval)[1]))
        self.probes = delta.probes(table)
        self.varied = quantity.conditioned(self.probes.predictive, table)
        self.part_errors = delta.part_errors(table)
        self.family = self.varied.family
        #: Whether the distribution is in one piece, which the location moves as a whole.
        self.is_plain = quantity.spec.components == 1 and "zero" not in quantity.spec.designs

    @cached_property
    def fitted(self) -> Predictive:
        """The distribution at the estimate."""
        return self.varied.first_draw()

    def ends(self) -> Array:
        """Return the interval that suits the quantity, along a last axis."""
        quantity = self.quantity
        if quantity.is_probability:
            log_odds = quantity.joined([self._log_odds(y) for y in quantity.points(self.table)])
            found = expit(-log_odds if quantity.is_upper_tail else log_odds)
        elif quantity.kind == "quantile":
            fitted_scale = [self._quantile(float(q)) for q in quantity.points(self.table)]
            found = quantity.undone(quantity.joined(fitted_scale))
        else:
            values = quantity.each(self.probes.predictive, self.table)
            found = self._within(values, *quantity.bounds)
        return np.sort(np.moveaxis(found, 0, -1), axis=-1)

    def _margins(self, values: Array) -> Array:
        """Return ∓z standard errors of a quantity, from its values under the probes."""
        se = self.delta.standard_errors(self.probes.slopes(values), self.part_errors)
        return np.multiply.outer([-self.z, self.z], se)

    def _within(self, values: Array, low: float, high: float) -> Array:
        """Apply the delta method on the scale that takes a quantity's range to the whole line."""
        link = intervals.link_between(low, high)
        linked = link.forward(values)
        found = link.inverse(linked[0] + self._margins(linked))
        return np.where((values[0] == low) | (values[0] == high), values[0], found)

    def _quantile(self, q: float) -> Array:
        support = self.family.support
        if not support.has_zero:
            return self._within(self.varied.quantile(q), support.low, support.high)

        # The quantile of a count, or of a response with zeros, stands still as the parameters
        # begin to move. Its interval comes from that of F there, as in Woodruff (1952).
        estimate = self.fitted.quantile(q)[0]
        log_odds = _log_odds_at(self.varied, estimate)
        margins = np.where(np.isfinite(log_odds[0]), self._margins(log_odds), 0.0)
        if self.is_plain:
            slope = self._location_slopes(estimate)[0]
            shifts = np.where(margins == 0, 0.0, margins / np.abs(slope))
            found = self.fitted.shifted(location=np.nan_to_num(shifts)).quantile(q)
        else:
            levels = expit(logit(q) + np.nan_to_num(margins))
            found = np.array([self.fitted.quantile(level)[0] for level in levels])
        return np.where(np.isnan(margins), np.nan, found)

    def _log_odds(self, y: Array) -> Array:
        """Return the interval of logit P(Y ≤ y)."""
        if self.is_plain and self.family.has_moving_end:
            return self._over_confidence_region(y)
        log_odds = _log_odds_at(self.varied, y)
        margins = self._margins(log_odds)
        found = log_odds[0] + margins
        if self.is_plain:
            # A thin tail falls far faster than a straight line in the log-odds. So the error is
            # taken as that shift of the location which has the same slope. For the normal family
            # this is the probit scale, for Weibull's the log-log, and for Poisson's the log-mean.
            slope, is_thin = self._location_slopes(y)
            shifts = margins / slope
            is_thin = is_thin & np.isfinite(shifts).all(axis=0)
            shifted = self.fitted.shifted(location=np.where(is_thin, shifts, 0.0))
            found = np.where(is_thin, _log_odds_at(shifted, y), found)
        return np.where(np.isinf(log_odds[0]), log_odds[0], found)

    def _location_slopes(self, y: Array) -> tuple[Array, Array]:
        """Return the slope of logit F(y) in the location, and where its smaller tail is thin.

        A tail is thin if its log is concave.
        """
        spread = self.fitted.spread()[0].min(axis=0)
        step = STEP * (spread if self.family.support == REAL else np.minimum(spread, 1.0))
        lower, upper = self.fitted.shifted(location=np.multiply.outer([-1, 0, 1], step)).tails(y)
        log_odds = lower - upper
        smaller = np.where(log_odds[1] < 0, lower, upper)
        return (log_odds[2] - log_odds[0]) / (2 * step), smaller[0] + smaller[2] < 2 * smaller[1]

    def _over_confidence_region(self, y: Array) -> Array:
        """Return the least and greatest logit F(y) within z standard errors of the estimate.

        Beyond the end of the fitted support F has no slope, although parameters that are just as
        plausible reach further. So the ellipsoid of the row's linear predictors is searched.
        """
        parts = list(self.part_errors)
        errors = np.array([self.part_errors[part][:, 0] for part in parts])
        covariance = np.einsum("kri,lri->ikl", errors, errors)
        if not np.isfinite(covariance).all():
            return np.full((2, len(self.table)), np.nan)
        variances, axes = np.linalg.eigh(covariance)
        semi_axes = self.z * axes * np.sqrt(variances.clip(0))[:, None]

        def at(points: Array) -> Predictive:
            shifts = np.einsum("ikl,dil->kdi", semi_axes, points)
            return self.fitted.shifted(**dict(zip(parts, shifts, strict=True)))

        shape = len(self.table), len(parts)
        least = _maximise_on_sphere(lambda points: -_height(at(points), y), shape)
        greatest = _maximise_on_sphere(lambda points: _height(at(points), y), shape)
        return _log_odds_at(at(np.array([least, greatest])), y)


def _log_odds_at(predictive: Predictive, y: Array) -> Array:
    lower, upper = predictive.tails(y)
    return lower - upper


def _height(predictive: Predictive, y: Array) -> Array:
    """Return what rises with F(y), and goes on rising as y leaves the support behind."""
    log_odds = _log_odds_at(predictive, y)
    bottom = predictive.family.quantile(0, **predictive.values).min(axis=1)
    top = predictive.family.quantile(1, **predictive.values).max(axis=1)
    beyond = (y - np.clip(y, bottom, top)) / predictive.spread().max(axis=1)
    outside = np.sign(log_odds) * _OUTSIDE + np.arcsinh(beyond)
    return np.where(np.isinf(log_odds), outside, np.arcsinh(log_odds))


def _maximise_on_sphere(function: Callable[[Array], Array], shape: tuple[int, int]) -> Array:
    """Return each row's best unit vector, as (rows, dimensions), by a compass search.

    `function` takes (points, rows, dimensions) and returns (points, rows).
    """
    rows, dimensions = shape
    compass = np.vstack([np.eye(dimensions), -np.eye(dimensions)])[:, None]
    candidates = compass.repeat(rows, axis=1)
    for step in _SEARCH_STEPS:
        best = candidates[function(candidates).argmax(axis=0), np.arange(rows)]
        moved = best + 0.9 * step * compass  # under 1, so that no move ends at the origin
        moved /= np.linalg.norm(moved, axis=-1, keepdims=True)
        candidates = np.concatenate([best[None], moved])
    return best
