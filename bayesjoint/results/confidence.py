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

#: The steps of a search on a unit sphere. The last leaves an error of about 10⁻⁷.
_SEARCH_STEPS = 0.7 ** np.arange(24)
#: Above the arcsinh of any finite number, so that it ranks a y outside the support beyond all.
_OUTSIDE = 1000.0


def ends(quantity: Quantity, delta: Delta, interval: float, rows: batches.Rows) -> Array:
    """Return the quantity's interval in each row, along a last axis."""

    def answer(batch: Table) -> Array:
        with np.errstate(all="ignore"):
            return _Batch(quantity, delta, interval, batch).ends()

    # Each row of the covariance's root gives an error in every linear predictor.
    spec = quantity.spec
    predictors = spec.components * len(spec.response.labels) * len(spec.designs)
    cells_per_row = quantity.cells * delta.breadth(rows.table) + len(delta.loadings) * predictors
    return batches.gather(answer, rows.table, cells_per_row, rows.usable)


class _Batch:
    """The intervals in a few rows. Its methods return them as (2, rows...), the lower end first."""

    def __init__(self, quantity: Quantity, delta: Delta, interval: float, table: Table) -> None:
        self.quantity = quantity
        self.delta = delta
        self.table = table
        _, upper_probability = intervals.ends(interval)
        self.z = float(ndtri(upper_probability))
        self.probes = delta.probes(table)
        #: The distributions under the probes. The first draw is the estimate.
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
            at_points = [self._log_odds_interval(y) for y in quantity.points(self.table)]
            log_odds = quantity.joined(at_points)
            limits = expit(-log_odds if quantity.is_upper_tail else log_odds)
        elif quantity.kind == "quantile":
            at_points = [self._quantile_interval(float(q)) for q in quantity.points(self.table)]
            limits = quantity.undone(quantity.joined(at_points))
        else:
            values = quantity.each(self.probes.predictive, self.table)
            limits = self._linked_interval(values, *quantity.bounds)
        # An upper tail or a decreasing transform has swapped the ends.
        return np.sort(np.moveaxis(limits, 0, -1), axis=-1)

    def _margins(self, values: Array) -> Array:
        """Return ∓z standard errors of a quantity, from its values under the probes."""
        se = self.delta.standard_errors(self.probes.slopes(values), self.part_errors)
        return np.multiply.outer([-self.z, self.z], se)

    def _linked_interval(self, values: Array, low: float, high: float) -> Array:
        """Apply the delta method on the scale that takes a quantity's range to the whole line."""
        link = intervals.link_between(low, high)
        linked = link.forward(values)
        limits = link.inverse(linked[0] + self._margins(linked))
        estimate = values[0]
        is_at_bound = (estimate == low) | (estimate == high)  # where the link is infinite
        return np.where(is_at_bound, estimate, limits)

    def _quantile_interval(self, q: float) -> Array:
        """Return the interval of the quantile q, on the scale of the response that was fitted."""
        support = self.family.support
        if not support.has_zero:
            return self._linked_interval(self.varied.quantile(q), support.low, support.high)

        # The quantile of a count, or of a response with zeros, stands still as the parameters
        # begin to move. Its interval comes from that of F there, as in Woodruff (1952).
        estimate = self.fitted.quantile(q)[0]
        log_odds = _log_odds_at(self.varied, estimate)
        margins = np.where(np.isfinite(log_odds[0]), self._margins(log_odds), 0.0)
        if self.is_plain:
            slope, _ = self._location_slopes(estimate)
            shifts = np.where(margins == 0, 0.0, margins / np.abs(slope))
            limits = self.fitted.shifted(location=np.nan_to_num(shifts)).quantile(q)
        else:
            levels = expit(logit(q) + np.nan_to_num(margins))
            limits = np.array([self.fitted.quantile(level)[0] for level in levels])
        return np.where(np.isnan(margins), np.nan, limits)

    def _log_odds_interval(self, y: Array) -> Array:
        """Return the interval of logit P(Y ≤ y)."""
        if self.is_plain and self.family.has_moving_end:
            return self._over_confidence_region(y)
        log_odds = _log_odds_at(self.varied, y)
        estimate = log_odds[0]
        margins = self._margins(log_odds)
        limits = estimate + margins
        if self.is_plain:
            # A thin tail falls far faster than a straight line in the log-odds. So the error is
            # taken as that shift of the location which has the same slope. For the normal family
            # this is the probit scale, for Weibull's the log-log, and for Poisson's the log-mean.
            slope, is_thin = self._location_slopes(y)
            shifts = margins / slope
            by_shift = is_thin & np.isfinite(shifts).all(axis=0)
            shifted = self.fitted.shifted(location=np.where(by_shift, shifts, 0.0))
            limits = np.where(by_shift, _log_odds_at(shifted, y), limits)
        return np.where(np.isinf(estimate), estimate, limits)

    def _location_slopes(self, y: Array) -> tuple[Array, Array]:
        """Return the slope of logit F(y) in the location, and where its smaller tail is thin.

        A tail is thin if its log is concave. Both are found by central differences.
        """
        spread = self.fitted.spread()[0].min(axis=0)
        step = STEP * (spread if self.family.support == REAL else np.minimum(spread, 1.0))
        shifted = self.fitted.shifted(location=np.multiply.outer([-1, 0, 1], step))
        log_lower, log_upper = shifted.tails(y)

        odds_before, odds_here, odds_after = log_lower - log_upper
        slope = (odds_after - odds_before) / (2 * step)
        tail_before, tail_here, tail_after = np.where(odds_here < 0, log_lower, log_upper)
        is_concave = tail_before + tail_after < 2 * tail_here
        return slope, is_concave

    def _over_confidence_region(self, y: Array) -> Array:
        """Return the least and greatest logit F(y) within z standard errors of the estimate.

        Beyond the end of the fitted support F has no slope, although parameters that are just as
        plausible reach further. So the ellipsoid of the row's linear predictors is searched.
        """
        parts = list(self.part_errors)
        # Shaped (parts, rows of the covariance's root, rows), since there is one component.
        errors = np.array([self.part_errors[part][:, 0] for part in parts])
        covariance = np.einsum("kri,lri->ikl", errors, errors)  # (rows, parts, parts)
        if not np.isfinite(covariance).all():
            return np.full((2, len(self.table)), np.nan)
        variances, axes = np.linalg.eigh(covariance)
        semi_axes = self.z * axes * np.sqrt(variances.clip(0))[:, None]

        def on_ellipsoid(unit_vectors: Array) -> Predictive:
            shifts = np.einsum("ikl,dil->kdi", semi_axes, unit_vectors)
            return self.fitted.shifted(**dict(zip(parts, shifts, strict=True)))

        def score(unit_vectors: Array) -> Array:
            return _extended_log_odds(on_ellipsoid(unit_vectors), y)

        shape = (len(self.table), len(parts))
        least = _maximise_on_sphere(lambda unit_vectors: -score(unit_vectors), shape)
        greatest = _maximise_on_sphere(score, shape)
        return _log_odds_at(on_ellipsoid(np.array([least, greatest])), y)


def _log_odds_at(predictive: Predictive, y: Array) -> Array:
    """Return logit F(y), from the logs of both tails, so that neither is lost to rounding."""
    log_lower, log_upper = predictive.tails(y)
    return log_lower - log_upper


def _extended_log_odds(predictive: Predictive, y: Array) -> Array:
    """Return arcsinh logit F(y), continued beyond the support so that a search has a slope there.

    Outside the support it is ±`_OUTSIDE` plus the arcsinh of y's distance from it, in sds.
    """
    log_odds = _log_odds_at(predictive, y)
    bottom = predictive.family.quantile(0, **predictive.values).min(axis=1)
    top = predictive.family.quantile(1, **predictive.values).max(axis=1)
    distance = (y - np.clip(y, bottom, top)) / predictive.spread().max(axis=1)
    outside = np.sign(log_odds) * _OUTSIDE + np.arcsinh(distance)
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
