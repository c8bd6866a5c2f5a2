"""A family: one log-density graph, and everything that follows from it."""

import copy
import inspect
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy.special import expit

from bayesjoint.arrays import Array, Seed, Tensor, namespace
from bayesjoint.compile.graphs import doubles, fingerprint
from bayesjoint.compile.row_loop import RowLoop
from bayesjoint.errors import check_choice, listing
from bayesjoint.families import integration, masses, numerics, summation
from bayesjoint.families.integration import Function
from bayesjoint.families.parameters import DISPERSION, LOG, PARAMETERS, Parameter
from bayesjoint.families.supports import POSITIVE, REAL, SUPPORTS, Support

_TINY = 1e-280  # a probability under which SciPy's functions lose digits, and then underflow


class Family:
    """A distribution of the response, defined by its log-density.

    Derivatives come from the graph. The distribution function, quantiles, moments and random
    draws come from integrating or summing it, unless a subclass gives closed forms.

    Parameters
    ----------
    logp : callable
        ``logp(y, location, scale)``, optionally followed by ``skew`` and then ``nu``: the
        normalised log-density as an elementwise PyTensor expression, twice differentiable in the
        parameters. ``scale`` is log σ², ``skew`` is any real number and ``nu`` is positive.
        Only a real response must have ``scale``.
    name : str, optional
        Defaults to the function's name.
    positive : bool, default False
        The same as ``support="positive"``.
    support : {"real", "positive", "unit", "counts"}, optional
        The range of y. ``location`` and σ are on the scale of y, log y, logit y or the log of the
        mean. For counts, `logp` is the log-probability and ``scale`` a log-dispersion.
    tail : callable, optional
        ``tail(y, side, location, ...)``: log P(Y ≤ y) where `side` is -1, and log P(Y > y) where it
        is 1, as an expression like `logp`. It spares a continuous family its integrals.
    parts : list of Parameter, optional
        Priors, bounds and starts to use in place of the usual ones of the same name.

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

    #: The parts on which the mean does not depend, so that it is predicted without their columns.
    ignored_by_mean: tuple[str, ...] = ()
    #: Whether the parameters set an end of the range of y.
    has_moving_end = False

    def __init__(
        self,
        logp: Callable[..., Tensor],
        name: str | None = None,
        *,
        positive: bool = False,
        support: str | Support | None = None,
        tail: Callable[..., Tensor] | None = None,
        parts: Sequence[Parameter] = (),
    ) -> None:
        if not callable(logp):
            raise TypeError(f"Family takes a log-density function first, not {logp!r}.")
        if support is not None and not isinstance(support, Support):
            check_choice("support", support, SUPPORTS)
            support = SUPPORTS[support]
        if positive and support not in (None, POSITIVE):
            raise ValueError("positive=True has no meaning beside another support.")
        self.support: Support = support or (POSITIVE if positive else REAL)
        given = tuple(inspect.signature(logp).parameters)[1:]
        needed = ("location", "scale")[: 1 + (self.support == REAL)]
        if given != tuple(name for name in PARAMETERS if name in (*given, *needed)):
            raise ValueError(
                "A log-density takes y, location and scale, then optionally skew and nu, in that "
                f"order. After y, this one takes {listing(given) or 'nothing'}."
            )
        if tail is not None and (self.support.discrete or not callable(tail)):
            raise ValueError("tail must be a function, and has no meaning for counts.")
        own = PARAMETERS | {p.name: p for p in (*[DISPERSION] * self.support.discrete, *parts)}
        self.logp, self.tail, self.parts = logp, tail, tuple(own[name] for name in given)
        self.name: str = name or getattr(logp, "__name__", "custom")
        self._loops: dict[tuple[Any, int], RowLoop] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_loops": {}}

    def __repr__(self) -> str:
        return f"<Family {self.name}({', '.join(self.parameters)})>"

    @property
    def positive(self) -> bool:
        """Whether y can be any positive number."""
        return self.support == POSITIVE

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of what the log-density takes after y."""
        return tuple(part.name for part in self.parts)

    @property
    def is_own(self) -> bool:
        """Whether a user wrote it."""
        return not str(getattr(self.logp, "__module__", "")).startswith("bayesjoint.")

    def has_density_of(self, other: "Family") -> bool:
        """Tell whether another family has the same log-density, as a copy of this one has."""
        return self.logp == other.logp

    @property
    def integrates(self) -> bool:
        """Whether the distribution function lacks a closed form."""
        return type(self)._tails is Family._tails and self.tail is None

    @property
    def integrates_moments(self) -> bool:
        """Whether the mean and sd do."""
        return type(self)._moments is Family._moments

    def with_nu_formula(self) -> Self:
        """Return the family in which log ν is a linear predictor, like the other parts."""
        other = copy.copy(self)
        other.parts = tuple(part.with_formula() if part.scalar else part for part in self.parts)
        return other

    def spread(self, values: Sequence[Tensor]) -> Tensor:
        """Return about the sd of y on the scale of the location, from arrays or graphs."""
        xp = namespace(values[0])
        return xp.exp(values[1] / 2) if "scale" in self.parameters else xp.ones_like(values[0])

    def information(self, y: Array, *predictors: Array) -> list[Array]:
        """Return roughly how each row's information on each predictor varies from row to row.

        Constant factors do not matter, and what `Parameter.log_precision_slope` says is left out.
        """
        found = [np.ones_like(y) for _ in self.parts]
        if self.support.discrete:
            found[0] = np.exp(predictors[0])
        if self.support.discrete and "scale" in self.parameters:  # as of the negative binomial
            odds = predictors[0] + predictors[1]
            found[:2] = found[0] * expit(-odds), expit(odds) ** 2
        if (nu := self.parts[-1]).name == "nu" and not (nu.scalar or nu.log_precision_slope):
            found[-1] = (3 + np.exp(predictors[-1])) ** -2  # as of Student's t
        return found

    def row_loop(self, varying: int) -> RowLoop:
        """Return the compiled rows, differentiated by the first `varying` parameters.

        Its arguments are y and each parameter's linear predictor.
        """
        return self._loop(self.logp, 1, varying)

    def tail_loop(self, varying: int) -> RowLoop:
        """Return the same for `tail`, which takes the side after y."""
        return self._loop(self.tail, 2, varying)

    def linked_logp(self, u: Tensor, *values: Tensor) -> Tensor:
        """Return the log-density of u, the link of y. A subclass may reach where y would round."""
        if self.support == REAL:
            return self.logp(u, *values)
        link = self.support.link
        return self._supported_logp(link.inverse(u), *values) + link.log_slope(u)

    def linked_loop(self, varying: int) -> RowLoop:
        """Return `row_loop` for `linked_logp`."""
        return self._loop(self.linked_logp, 1, varying)

    def _loop(self, graph: Any, leading: int, varying: int) -> RowLoop:
        if (loop := self._loops.get((graph, varying))) is None:
            with doubles():
                inputs = [pt.dscalar() for _ in range(leading + len(self.parts))]
                key = fingerprint(inputs, [pt.as_tensor(graph(*inputs))])
            trace = _Trace(key, leading, self.parts, graph)
            loop = self._loops[graph, varying] = _row_loop(trace, varying)
        return loop

    def retrace(self) -> None:
        """Read a user's `logp` again before its next use, since what it refers to may change."""
        if self.is_own:
            self._loops = {}

    def logpdf(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return the log-density at `y`, or the log-probability of a count."""
        y = np.asarray(y, float)
        return np.where(
            self.support.excludes(y), -np.inf, self._logpdf(y, *self._bind(args, kwargs))
        )

    def tails(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> tuple[Array, Array]:
        """Return log P(Y ≤ y) and log P(Y > y)."""
        y = np.asarray(y, float)
        with np.errstate(all="ignore"):
            at = np.floor(y) if self.support.discrete else y
            lower, upper = self._tails(at, *self._bind(args, kwargs))
        below, above = self.support.below(y), y >= self.support.high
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
        """Return the least y at which P(Y ≤ y) ≥ q."""
        q = np.asarray(q, float)
        if not np.all((q >= 0) & (q <= 1)):
            raise ValueError("q must lie between 0 and 1.")
        with np.errstate(all="ignore"):
            return self._quantile(*np.broadcast_arrays(q, *self._bind(args, kwargs)))

    def log_mass(self, low: ArrayLike, high: ArrayLike, *args: Any, **kwargs: Any) -> Array:
        """Return log P(low < Y ≤ high) of a continuous family, as a censored row's fit has it."""
        low, high, *rest = np.broadcast_arrays(low, high, *self._linked(self._bind(args, kwargs)))
        ends = self.support.opened(low.ravel(), high.ravel())
        found = masses.jets(self, *ends, np.reshape(rest, (len(rest), -1)), 0)[0]
        return np.where(ends[0] < ends[1], found, -np.inf).reshape(low.shape)

    def moments(self, of: Function | None, *args: Any, **kwargs: Any) -> tuple[Array, Array]:
        """Return the mean and sd of Y, or else of a function `of` it."""
        values = np.broadcast_arrays(*self._bind(args, kwargs))
        with np.errstate(all="ignore"):
            return self._moments_of(of, *values) if of else self._moments(*values)

    def mean(self, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return E[Y], or NaN where it does not exist."""
        return self.moments(None, *args, **kwargs)[0]

    def sd(self, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return the standard deviation of Y, or inf where it does not exist."""
        return self.moments(None, *args, **kwargs)[1]

    def random(
        self, *args: ArrayLike, size: Any = None, seed: Seed = None, **kwargs: ArrayLike
    ) -> Array:
        """Draw values, in the shape `size` or else that of the parameters."""
        values = np.broadcast_arrays(*self._bind(args, kwargs))
        shape = values[0].shape if size is None else size
        values = tuple(np.broadcast_to(value, shape) for value in values)
        with np.errstate(all="ignore"):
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
        if self.support.discrete and kwargs.get("observed") is None:
            kwargs.setdefault("dtype", "int64")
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
        logp = self.logp(y := pt.cast(y, "float64"), *values)
        return logp if self.support == REAL else pt.switch(self.support.excludes(y), -np.inf, logp)

    def _pymc_random(self, *values: Array, rng: Any = None, size: Any = None) -> Array:
        return self.random(*values, size=size, seed=rng)

    def _support_point(self, rv: Tensor, size: Tensor, location: Tensor, *rest: Tensor) -> Tensor:
        point = pt.zeros_like(rv) + self.support.link.inverse(location)
        return pt.cast(pt.floor(point), rv.dtype) if self.support.discrete else point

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

    def _linked(self, values: Sequence[Array]) -> list[Array]:
        return [part.link.forward(value) for part, value in zip(self.parts, values, strict=True)]

    def _logpdf(self, y: Array, *values: Array) -> Array:
        return self.row_loop(0).broadcast(y, *self._linked(values))[0]

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        if self.tail is None:
            return (summation if self.support.discrete else integration).tails(self, y, *values)
        loop, linked = self.tail_loop(0), self._linked(values)
        # Only the smaller tail has all its digits, and it is nearly always away from the location.
        side = np.where(self.support.link.forward(y) > values[0], 1.0, -1.0)
        if (larger := (found := loop.broadcast(y, side, *linked)[0]) > -0.1).any():
            side = np.where(larger, -side, side)
            found = loop.broadcast(y, side, *linked)[0]
        return numerics.both_tails(found, side)

    def _logs(
        self, cdf: Array, sf: Array, y: Array, values: Sequence[Array]
    ) -> tuple[Array, Array]:
        """Return `_tails` from their probabilities, or by the general method where those vanish."""
        side = np.where(cdf < sf, -1.0, 1.0)
        lower, upper = numerics.both_tails(np.log(least := np.minimum(cdf, sf)), side)
        if (far := (least < _TINY) & ~self.support.excludes(y)).any():
            own = (np.broadcast_to(value, far.shape)[far] for value in (y, *values))
            if self.support.discrete:
                found = integration.integrate_rows(
                    partial(summation.outwards, self), side[far], *own
                )
                lower[far], upper[far] = numerics.both_tails(found[0], side[far])
            else:
                lower[far], upper[far] = integration.tails(self, *own)
        return lower, upper

    def _quantile(self, q: Array, *values: Array) -> Array:
        flat = [value.ravel() for value in values]

        def tails(y: Array, rows: Array) -> tuple[Array, Array]:
            return self.tails(y, *[value[rows] for value in flat])

        found = numerics.invert(tails, q.ravel(), flat[0], self.spread(flat), self.support)
        return found.reshape(q.shape)

    def _nodes(self, *values: Array) -> tuple[Array, Array]:
        return integration.nodes(self, *values)

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        return self._moments_of(np.positive, *values)

    def _moments_of(self, of: Function, *values: Array) -> tuple[Array, Array]:
        if self.support.discrete:
            return summation.moments(self, of, values)
        return integration.moments(self._nodes, of, values)

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        return self._quantile(np.asarray(rng.random(values[0].shape)), *values)


@dataclass(frozen=True)
class _Trace:
    """A function of some `leading` arguments and the parameters, compared by its graph."""

    fingerprint: Hashable
    leading: int
    parts: tuple[Parameter, ...]
    function: Callable[..., Tensor] = field(compare=False)


@lru_cache(256)
def _row_loop(trace: _Trace, varying: int) -> RowLoop:
    first = trace.leading

    def row(*arguments: Tensor) -> Tensor:
        pairs = zip(trace.parts, arguments[first:], strict=True)
        return trace.function(*arguments[:first], *(part.link.inverse(x) for part, x in pairs))

    steady = sum(part.scalar for part in trace.parts)
    return RowLoop(row, first + len(trace.parts), range(first, first + varying), steady)
