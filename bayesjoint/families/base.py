"""A family: one log-density graph, and everything that follows from it."""

import inspect
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from bayesjoint.arrays import Array, Seed, Tensor
from bayesjoint.compile.graphs import doubles, fingerprint
from bayesjoint.compile.row_loop import RowLoop
from bayesjoint.errors import listing
from bayesjoint.families import numerics
from bayesjoint.families.parameters import LOG, PARAMETERS, Parameter
from bayesjoint.families.supports import POSITIVE, REAL, Support
from bayesjoint.parallel import over_rows

_QUADRATURE_ERROR = 1e-8


class Family:
    """A distribution of the response, defined by its log-density.

    Derivatives come from the graph. The distribution function, quantiles, moments and random
    draws come from integrating it, unless a subclass gives closed forms.

    Parameters
    ----------
    logp : callable
        ``logp(y, location, scale)``, optionally followed by ``skew`` and then ``nu``: the
        normalised log-density as an elementwise PyTensor expression, twice differentiable in the
        parameters. ``scale`` is log σ², ``skew`` is any real number and ``nu`` is positive.
    name : str, optional
        Defaults to the function's name.
    positive : bool, default False
        Whether y must be positive. ``location`` and σ are then on the scale of log y.
    support : Support, optional
        Another range of y, from `bayesjoint.families.supports`. ``location`` and σ are then on the
        scale of its link.

    Notes
    -----
    The numerical methods take the parameters in that order or by name, and broadcast them.

    Examples
    --------
    >>> import pytensor.tensor as pt
    >>> def gumbel(y, location, scale):
    ...     z = (y - location) * pt.exp(-scale / 2)
    ...     return -scale / 2 - z - pt.exp(-z)
    >>> round(float(Family(gumbel).mean(location=0, scale=0)), 6)
    0.577216
    """

    def __init__(
        self,
        logp: Callable[..., Tensor],
        name: str | None = None,
        *,
        positive: bool = False,
        support: Support | None = None,
    ) -> None:
        if not callable(logp):
            raise TypeError(f"Family takes a log-density function first, not {logp!r}.")
        given = tuple(inspect.signature(logp).parameters)[1:]
        if given[:2] != ("location", "scale") or given != tuple(
            p for p in PARAMETERS if p in given
        ):
            raise ValueError(
                "A log-density takes y, location and scale, then optionally skew and nu, in that "
                f"order. After y, this one takes {listing(given) or 'nothing'}."
            )
        if positive and support not in (None, POSITIVE):
            raise ValueError("positive=True has no meaning beside another support.")
        self.logp, self.parameters = logp, given
        self.parts = tuple(PARAMETERS[name] for name in given)
        self.support = support or (POSITIVE if positive else REAL)
        self.name: str = name or getattr(logp, "__name__", "custom")
        self._loops: dict[int, RowLoop] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_loops": {}}

    def __repr__(self) -> str:
        return f"<Family {self.name}({', '.join(self.parameters)})>"

    @property
    def positive(self) -> bool:
        """Whether y can be any positive number."""
        return self.support == POSITIVE

    @property
    def integrates(self) -> bool:
        """Whether the distribution function needs quadrature."""
        return type(self)._tails is Family._tails

    def row_loop(self, varying: int) -> RowLoop:
        """Return the compiled rows, differentiated by the first `varying` parameters.

        Its arguments are y and each parameter's linear predictor.
        """
        if (loop := self._loops.get(varying)) is None:
            loop = self._loops[varying] = _row_loop(self._trace(), varying)
        return loop

    def retrace(self) -> None:
        """Read a user's `logp` again before its next use, since what it refers to may change."""
        if not str(getattr(self.logp, "__module__", "")).startswith("bayesjoint."):
            self._loops = {}

    @doubles()
    def _trace(self) -> "_Trace":
        inputs = [pt.dscalar() for _ in range(1 + len(self.parameters))]
        key = fingerprint(inputs, [pt.as_tensor(self.logp(*inputs))])
        return _Trace(key, self.parts, self.logp)

    def logpdf(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return the log-density at `y`."""
        y = np.asarray(y, float)
        return np.where(
            self.support.excludes(y), -np.inf, self._logpdf(y, *self._bind(args, kwargs))
        )

    def tails(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> tuple[Array, Array]:
        """Return log P(Y ≤ y) and log P(Y > y)."""
        y = np.asarray(y, float)
        with np.errstate(all="ignore"):
            lower, upper = self._tails(y, *self._bind(args, kwargs))
        below, above = y <= self.support.low, y >= self.support.high
        lower = np.where(below, -np.inf, np.where(above, 0.0, lower))
        return lower, np.where(above, -np.inf, np.where(below, 0.0, upper))

    def logcdf(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return log P(Y ≤ y)."""
        return self.tails(y, *args, **kwargs)[0]

    def logsf(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return log P(Y > y)."""
        return self.tails(y, *args, **kwargs)[1]

    def cdf(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return P(Y ≤ y)."""
        return np.exp(self.logcdf(y, *args, **kwargs))

    def quantile(self, q: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return the y at which P(Y ≤ y) = q."""
        q = np.asarray(q, float)
        if not np.all((q >= 0) & (q <= 1)):
            raise ValueError("q must lie between 0 and 1.")
        return self._quantile(*np.broadcast_arrays(q, *self._bind(args, kwargs)))

    def mean(self, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return E[Y], or NaN where it does not exist."""
        with np.errstate(all="ignore"):
            return self._moments(*np.broadcast_arrays(*self._bind(args, kwargs)))[0]

    def sd(self, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return the standard deviation of Y, or inf where it does not exist."""
        with np.errstate(all="ignore"):
            return self._moments(*np.broadcast_arrays(*self._bind(args, kwargs)))[1]

    def random(
        self, *args: ArrayLike, size: Any = None, seed: Seed = None, **kwargs: ArrayLike
    ) -> Array:
        """Draw values, in the shape `size` or else that of the parameters."""
        values = np.broadcast_arrays(*self._bind(args, kwargs))
        shape = values[0].shape if size is None else size
        values = tuple(np.broadcast_to(value, shape) for value in values)
        return self._random(np.random.default_rng(seed), *values)

    def pymc(self, name: str, *args: Tensor, **kwargs: Any) -> Tensor:
        """Add the distribution to the current PyMC model.

        Keywords other than the parameters, such as ``observed`` and ``dims``, go to
        `pymc.CustomDist`.
        """
        import pymc as pm

        named = {key: kwargs.pop(key) for key in self.parameters if key in kwargs}
        if self.support.transform and kwargs.get("observed") is None:
            transform = getattr(pm.distributions.transforms, self.support.transform)
            kwargs.setdefault("default_transform", transform)
        return pm.CustomDist(
            name,
            *[pt.cast(value, "float64") for value in self._order(args, named)],
            logp=self._supported_logp,
            random=self._pymc_random,
            support_point=self._support_point,
            class_name=self.name,
            **kwargs,
        )

    def _supported_logp(self, y: Tensor, *values: Tensor) -> Tensor:
        logp = self.logp(y, *values)
        return logp if self.support == REAL else pt.switch(self.support.excludes(y), -np.inf, logp)

    def _pymc_random(self, *values: Array, rng: Any = None, size: Any = None) -> Array:
        return self.random(*values, size=size, seed=rng)

    def _support_point(self, rv: Tensor, size: Tensor, location: Tensor, *rest: Tensor) -> Tensor:
        return pt.zeros_like(rv) + self.support.link.inverse(location)

    def _order(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
        rest = self.parameters[len(args) :]
        if len(args) > len(self.parameters) or set(kwargs) != set(rest):
            raise TypeError(f"The {self.name} family takes {listing(self.parameters)}, once each.")
        return [*args, *(kwargs[name] for name in rest)]

    def _bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Array]:
        self.retrace()
        values = [np.asarray(value, float) for value in self._order(args, kwargs)]
        for part, value in zip(self.parts, values, strict=True):
            if part.link == LOG and POSITIVE.excludes(value).any():
                raise ValueError(f"{part.name} must be positive and finite.")
        return values

    def _logpdf(self, y: Array, *values: Array) -> Array:
        linked = [part.link.forward(value) for part, value in zip(self.parts, values, strict=True)]
        return self.row_loop(0).broadcast(y, *linked)[0]

    def _log_mass(self, start: Array, side: Any, values: list[Array]) -> tuple[Array, Array]:
        """Return y and the log of its probability mass, at the nodes from `start` outwards."""
        location, scale = values[:2]
        width = np.exp(scale / 2) + np.abs(start - location) / 16
        linked, link = start + side * width * numerics.NODES, self.support.link
        y, log_step = link.inverse(linked), np.log(width) + np.log(numerics.WEIGHTS)
        log_mass = self._logpdf(y, *values) + (log_step + link.log_slope(linked))
        lost = (np.isnan(log_mass) | self.support.excludes(y)) & ~np.isnan(width)
        return y, np.where(lost, -np.inf, log_mass)

    def _mass_at_top(self, *values: Array) -> Array:
        """Return the probability of values so near a finite upper end that they round to it."""
        if math.isinf(self.support.high):
            return np.zeros(len(values[0]))
        sides = [self._log_mass(values[0], side, list(values))[1] for side in (-1.0, 1.0)]
        missing = 1 - np.exp(sides).sum(axis=(0, 2))
        return np.where(np.abs(missing) > _QUADRATURE_ERROR, missing, 0.0)

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        # Integrating away from the location never crosses the cliff of a strongly skewed density.
        start = self.support.link.forward(y)
        side = np.where(start <= values[0], -1.0, 1.0)
        if math.isfinite(self.support.high):  # mass that rounds to the top cannot be integrated
            side = np.where(integrate_rows(self._mass_at_top, *values) != 0, -1.0, side)

        def tail(start: Array, side: Array, *values: Array) -> Array:
            return numerics.log_sum(self._log_mass(start, side, list(values))[1], axis=1)

        outer = np.minimum(integrate_rows(tail, start, side, *values), 0.0)
        inner = np.log1p(-np.exp(outer))
        return np.where(side < 0, outer, inner), np.where(side < 0, inner, outer)

    def _quantile(self, q: Array, *values: Array) -> Array:
        flat = [value.ravel() for value in values]

        def tails(y: Array, rows: Array) -> tuple[Array, Array]:
            return self.tails(y, *[value[rows] for value in flat])

        width = np.exp(flat[1] / 2)
        return numerics.invert(tails, q.ravel(), flat[0], width, self.support).reshape(q.shape)

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        def moment(power: int, centre: Array, *values: Array) -> Array:
            total, farthest = np.zeros((2, len(centre)))
            for side in (-1.0, 1.0):
                y, log_mass = self._log_mass(values[0], side, list(values))
                terms = np.where(log_mass > -700, (y - centre) ** power * np.exp(log_mass), 0.0)
                total, farthest = total + terms.sum(axis=1), farthest + np.abs(terms[:, -1])
            if (at_top := self._mass_at_top(*values)).any():
                total += at_top * (self.support.high - centre[:, 0]) ** power
            # Mass that is still arriving at the last node means that the integral diverges.
            return np.where(farthest > 1e-6 * np.exp(power * values[1][:, 0] / 2), np.nan, total)

        centre = self.support.link.inverse(values[0])
        mean = centre + integrate_rows(partial(moment, 1), centre, *values)
        sd = np.sqrt(integrate_rows(partial(moment, 2), mean, *values))
        return mean, np.where(np.isnan(sd) & ~np.isnan(sum(values)), np.inf, sd)

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        return self._quantile(np.asarray(rng.random(values[0].shape)), *values)


def integrate_rows(integral: Callable[..., Array], *arguments: Array) -> Array:
    """Broadcast the arguments and hand them to `integral` as columns, a few rows at a time."""
    arrays = np.broadcast_arrays(*arguments)
    flat = [array.reshape(-1, 1) for array in arrays]

    def chunk(rows: slice) -> Array:
        with np.errstate(all="ignore"):
            return integral(*[array[rows] for array in flat])

    pieces = over_rows(chunk, arrays[0].size, numerics.ROWS_PER_INTEGRAL)
    return np.concatenate(pieces).reshape(arrays[0].shape)


@dataclass(frozen=True)
class _Trace:
    """A log-density, compared by its graph and not by the function that wrote it."""

    fingerprint: Hashable
    parts: tuple[Parameter, ...]
    logp: Callable[..., Tensor] = field(compare=False)


@lru_cache(256)
def _row_loop(trace: _Trace, varying: int) -> RowLoop:
    def row(y: Tensor, *predictors: Tensor) -> Tensor:
        pairs = zip(trace.parts, predictors, strict=True)
        return trace.logp(y, *(part.link.inverse(predictor) for part, predictor in pairs))

    steady = sum(part.scalar for part in trace.parts)
    return RowLoop(row, 1 + len(trace.parts), range(1, 1 + varying), steady)
