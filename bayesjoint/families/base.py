"""A family: one log-density graph, and everything that follows from it."""

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from bayesjoint.arrays import Array, Seed, Tensor
from bayesjoint.compile.graphs import doubles, fingerprint
from bayesjoint.compile.row_loop import RowKernel
from bayesjoint.errors import listing
from bayesjoint.families import numerics
from bayesjoint.parallel import over_rows

PARAMETERS = ("location", "scale", "skew", "nu")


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
        self, logp: Callable[..., Tensor], name: str | None = None, *, positive: bool = False
    ) -> None:
        if not callable(logp):
            raise TypeError(f"Family takes a log-density function first, not {logp!r}.")
        given = tuple(inspect.signature(logp).parameters)[1:]
        if given[:2] != PARAMETERS[:2] or given != tuple(p for p in PARAMETERS if p in given):
            raise ValueError(
                "A log-density takes y, location and scale, then optionally skew and nu, in that "
                f"order. After y, this one takes {listing(given) or 'nothing'}."
            )
        self.logp, self.positive, self.parameters = logp, positive, given
        self.name: str = name or getattr(logp, "__name__", "custom")
        self._kernels: dict[int, RowKernel] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_kernels": {}}

    def __repr__(self) -> str:
        return f"<Family {self.name}({', '.join(self.parameters)})>"

    @property
    def integrates(self) -> bool:
        """Whether the distribution function needs quadrature."""
        return type(self)._tails is Family._tails

    def kernel(self, varying: int) -> RowKernel:
        """Return the compiled rows, differentiated by the first `varying` parameters.

        Its arguments are y and the parameters, with log ν in place of ν.
        """
        if (kernel := self._kernels.get(varying)) is None:
            kernel = self._kernels[varying] = _kernel(self._trace(), varying)
        return kernel

    def retrace(self) -> None:
        """Read a user's `logp` again before its next use, since what it refers to may change."""
        if not str(getattr(self.logp, "__module__", "")).startswith("bayesjoint."):
            self._kernels = {}

    @doubles()
    def _trace(self) -> "_Trace":
        inputs = [pt.dscalar() for _ in range(1 + len(self.parameters))]
        key = fingerprint(inputs, [pt.as_tensor(self.logp(*inputs))])
        return _Trace(key, self.parameters, self.logp)

    def logpdf(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return the log-density at `y`."""
        y = np.asarray(y, float)
        outside = np.isinf(y) | (self.positive & (y <= 0))
        return np.where(outside, -np.inf, self._logpdf(y, *self._bind(args, kwargs)))

    def tails(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> tuple[Array, Array]:
        """Return log P(Y ≤ y) and log P(Y > y)."""
        y = np.asarray(y, float)
        with np.errstate(all="ignore"):
            lower, upper = self._tails(y, *self._bind(args, kwargs))
        below, above = y <= (0 if self.positive else -np.inf), y == np.inf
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
        if self.positive and kwargs.get("observed") is None:
            kwargs.setdefault("default_transform", pm.distributions.transforms.log)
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
        return pt.switch(y > 0, logp, -np.inf) if self.positive else logp

    def _pymc_random(self, *values: Array, rng: Any = None, size: Any = None) -> Array:
        return self.random(*values, size=size, seed=rng)

    def _support_point(self, rv: Tensor, size: Tensor, location: Tensor, *rest: Tensor) -> Tensor:
        return pt.zeros_like(rv) + (pt.exp(location) if self.positive else location)

    def _order(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
        rest = self.parameters[len(args) :]
        if len(args) > len(self.parameters) or set(kwargs) != set(rest):
            raise TypeError(f"The {self.name} family takes {listing(self.parameters)}, once each.")
        return [*args, *(kwargs[name] for name in rest)]

    def _bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Array]:
        self.retrace()
        values = [np.asarray(value, float) for value in self._order(args, kwargs)]
        if "nu" in self.parameters and np.any((values[-1] <= 0) | np.isinf(values[-1])):
            raise ValueError("nu must be positive and finite.")
        return values

    def _logpdf(self, y: Array, *values: Array) -> Array:
        if "nu" in self.parameters:
            values = (*values[:-1], np.log(values[-1]))
        return self.kernel(0).broadcast(y, *values)[0]

    def _log_mass(self, start: Array, side: Any, values: list[Array]) -> tuple[Array, Array]:
        """Return y and the log of its probability mass, at the nodes from `start` outwards."""
        location, scale = values[:2]
        spread = np.exp(scale / 2) + np.abs(start - location) / 16
        y = start + side * spread * numerics.NODES
        log_step = np.log(spread) + np.log(numerics.WEIGHTS)
        if self.positive:
            y, log_step = np.exp(y), log_step + y
        log_mass = self._logpdf(y, *values) + log_step
        return y, np.where(np.isnan(log_mass) & ~np.isnan(spread), -np.inf, log_mass)

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        # Integrating away from the location never crosses the cliff of a strongly skewed density.
        start = np.log(y) if self.positive else y
        side = np.where(start <= values[0], -1.0, 1.0)

        def tail(start: Array, side: Array, *values: Array) -> Array:
            return numerics.log_sum(self._log_mass(start, side, list(values))[1], axis=1)

        outer = np.minimum(integrate_rows(tail, start, side, *values), 0.0)
        inner = np.log1p(-np.exp(outer))
        return np.where(side < 0, outer, inner), np.where(side < 0, inner, outer)

    def _quantile(self, q: Array, *values: Array) -> Array:
        flat = [value.ravel() for value in values]

        def tails(y: Array, rows: Array) -> tuple[Array, Array]:
            return self.tails(y, *[value[rows] for value in flat])

        spread = np.exp(flat[1] / 2)
        return numerics.invert(tails, q.ravel(), flat[0], spread, self.positive).reshape(q.shape)

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        def moment(power: int, centre: Array, *values: Array) -> Array:
            total, farthest = np.zeros((2, len(centre)))
            for side in (-1.0, 1.0):
                y, log_mass = self._log_mass(values[0], side, list(values))
                terms = np.where(log_mass > -700, (y - centre) ** power * np.exp(log_mass), 0.0)
                total, farthest = total + terms.sum(axis=1), farthest + np.abs(terms[:, -1])
            # Mass that is still arriving at the last node means that the integral diverges.
            return np.where(farthest > 1e-6 * np.exp(power * values[1][:, 0] / 2), np.nan, total)

        mean = values[0] + integrate_rows(partial(moment, 1), values[0], *values)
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
    parameters: tuple[str, ...]
    logp: Callable[..., Tensor] = field(compare=False)


@lru_cache(256)
def _kernel(trace: _Trace, varying: int) -> RowKernel:
    has_nu, logp = "nu" in trace.parameters, trace.logp

    def row(*arguments: Tensor) -> Tensor:
        return logp(*arguments[:-1], pt.exp(arguments[-1])) if has_nu else logp(*arguments)

    return RowKernel(row, 1 + len(trace.parameters), range(1, 1 + varying), steady=has_nu)
