"""A family: one log-density graph, and everything that follows from it."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from bayesjoint.arrays import Array, Seed, Tensor, namespace
from bayesjoint.compile.row_loop import RowLoop
from bayesjoint.errors import check_choice, listing
from bayesjoint.families import integration, loops, masses, numerics
from bayesjoint.families.links import LOG
from bayesjoint.families.parameters import PARAMETERS, Parameter
from bayesjoint.families.protocols import Function
from bayesjoint.families.supports import POSITIVE, REAL, SUPPORTS, Support

#: A probability under which SciPy's functions lose digits, and then underflow.
_TINY = 1e-280
#: The log of a tail so near to 1 that the other tail should be computed in its place.
_NEARLY_ALL = -0.1

#: The shape of an array of draws, as NumPy takes it.
type Size = int | Sequence[int] | None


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

    A subclass gives a closed form by overriding ``_tails``, ``_quantile``, ``_moments`` or
    ``_random``. Each gets the parameters as checked arrays, in order.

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
        self.support = _choose_support(support, positive)
        self.parts = _parts_of(logp, self.support, parts)
        if tail is not None and (self.support.has_steps or not callable(tail)):
            raise ValueError("tail must be a function, and has no meaning for counts.")
        self.logp = logp
        self.tail = tail
        self.name: str = name or getattr(logp, "__name__", "custom")
        #: The compiled loops, by their function and by how many predictors vary.
        self._loops: dict[tuple[Callable[..., Tensor], int], RowLoop] = {}

    def __getstate__(self) -> dict[str, object]:
        # Compiled loops are found again from their graphs, so a copy need not carry them.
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
        """Whether a user wrote the log-density."""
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
        """Whether the mean and sd lack a closed form."""
        return type(self)._moments is Family._moments

    def with_nu_formula(self) -> Self:
        """Return the family in which log ν is a linear predictor, like the other parts."""
        other = copy.copy(self)
        other.parts = tuple(part.with_formula() if part.scalar else part for part in self.parts)
        return other

    def spread(self, values: Sequence[Tensor]) -> Tensor:
        """Return about the sd of y on the scale of the location, from arrays or graphs."""
        location = values[0]
        xp = namespace(location)
        if "scale" not in self.parameters:
            return xp.ones_like(location)
        scale = values[1]
        return xp.exp(scale / 2)

    def information(self, y: Array, *predictors: Array) -> list[Array]:
        """Return roughly how each row's information on each predictor varies from row to row.

        Constant factors do not matter, and what `Parameter.log_precision_slope` says is left out.
        """
        named = dict(zip(self.parameters, predictors, strict=False))
        found = {name: np.ones_like(y) for name in self.parameters}
        found |= self.support.information(named)
        for part in self.parts:
            if part.name == "nu" and not part.scalar and not part.log_precision_slope:
                found["nu"] = (3 + np.exp(named["nu"])) ** -2  # about that of Student's t
        return list(found.values())

    # The compiled loops, which the optimiser runs.

    def row_loop(self, varying: int) -> RowLoop:
        """Return the compiled log-density, differentiated by the first `varying` predictors.

        Its arguments are y and each parameter's linear predictor.
        """
        return self._loop(self.logp, varying, leading=1)

    def tail_loop(self, varying: int) -> RowLoop:
        """Return `row_loop` for `tail`, which takes the side after y."""
        assert self.tail is not None
        return self._loop(self.tail, varying, leading=2)

    def linked_logp(self, u: Tensor, *values: Tensor) -> Tensor:
        """Return the log-density of u, the link of y.

        A subclass may write this in u itself, to reach where y would round to an end of its range.
        """
        if self.support == REAL:
            return self.logp(u, *values)
        link = self.support.link
        return self._supported_logp(link.inverse(u), *values) + link.log_slope(u)

    def linked_loop(self, varying: int) -> RowLoop:
        """Return `row_loop` for `linked_logp`."""
        return self._loop(self.linked_logp, varying, leading=1)

    def _loop(self, function: Callable[..., Tensor], varying: int, leading: int) -> RowLoop:
        loop = self._loops.get((function, varying))
        if loop is None:
            loop = loops.in_predictors(function, leading, self.parts, varying)
            self._loops[function, varying] = loop
        return loop

    def retrace(self) -> None:
        """Read a user's `logp` again before its next use, since what it refers to may change."""
        if self.is_own:
            self._loops = {}

    # The distribution, for arrays.

    def logpdf(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return the log-density at `y`, or the log-probability of a count."""
        y = np.asarray(y, float)
        logpdf = self._logpdf(y, *self._bind(args, kwargs))
        return np.where(self.support.excludes(y), -np.inf, logpdf)

    def tails(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> tuple[Array, Array]:
        """Return log P(Y ≤ y) and log P(Y > y)."""
        y = np.asarray(y, float)
        with np.errstate(all="ignore"):
            lower, upper = self._tails(self.support.round_down(y), *self._bind(args, kwargs))
        is_below = self.support.below(y)
        is_above = y >= self.support.high
        lower = np.where(is_below, -np.inf, np.where(is_above, 0.0, lower))
        upper = np.where(is_above, -np.inf, np.where(is_below, 0.0, upper))
        return lower, upper

    def logcdf(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return log P(Y ≤ y)."""
        lower, _ = self.tails(y, *args, **kwargs)
        return lower

    def logsf(self, y: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return log P(Y > y)."""
        _, upper = self.tails(y, *args, **kwargs)
        return upper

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

    def log_mass(
        self, low: ArrayLike, high: ArrayLike, *args: ArrayLike, **kwargs: ArrayLike
    ) -> Array:
        """Return log P(low < Y ≤ high) of a continuous family, as a censored row's fit has it."""
        predictors = self._predictors(self._bind(args, kwargs))
        low, high, *predictors = np.broadcast_arrays(low, high, *predictors)
        starts, ends = self.support.opened(low.ravel(), high.ravel())
        by_part = np.reshape(predictors, (len(predictors), -1))
        (log_mass,) = masses.jets(self, starts, ends, by_part, varying=0)
        return np.where(starts < ends, log_mass, -np.inf).reshape(low.shape)

    def moments(
        self, of: Function | None, *args: ArrayLike, **kwargs: ArrayLike
    ) -> tuple[Array, Array]:
        """Return the mean and sd of Y, or else of a function `of` it."""
        values = np.broadcast_arrays(*self._bind(args, kwargs))
        with np.errstate(all="ignore"):
            return self._moments_of(of, *values) if of else self._moments(*values)

    def mean(self, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return E[Y], or NaN where it does not exist."""
        mean, _ = self.moments(None, *args, **kwargs)
        return mean

    def sd(self, *args: ArrayLike, **kwargs: ArrayLike) -> Array:
        """Return the standard deviation of Y, or inf where it does not exist."""
        _, sd = self.moments(None, *args, **kwargs)
        return sd

    def random(
        self, *args: ArrayLike, size: Size = None, seed: Seed = None, **kwargs: ArrayLike
    ) -> Array:
        """Draw values, in the shape `size` or else that of the parameters."""
        values = np.broadcast_arrays(*self._bind(args, kwargs))
        shape = values[0].shape if size is None else size
        values = tuple(np.broadcast_to(value, shape) for value in values)
        with np.errstate(all="ignore"):
            return self._random(np.random.default_rng(seed), *values)

    # The distribution, for PyMC.

    def pymc(self, name: str, *args: Tensor, **kwargs: Any) -> Tensor:
        """Add the distribution to the current PyMC model.

        Keywords other than the parameters, such as ``observed`` and ``dims``, go to
        `pymc.CustomDist`.
        """
        import pymc as pm

        named = {key: kwargs.pop(key) for key in self.parameters if key in kwargs}
        if kwargs.get("observed") is None:
            if self.support.dtype != "float64":
                kwargs.setdefault("dtype", self.support.dtype)
            if self.support.transform:
                transform = getattr(pm.distributions.transforms, self.support.transform)
                kwargs.setdefault("default_transform", transform)
        return pm.CustomDist(
            name,
            *[pt.cast(value, "float64") for value in self._in_order(args, named)],
            logp=self._supported_logp,
            random=self._pymc_random,
            support_point=self._support_point,
            class_name=self.name,
            **kwargs,
        )

    def _supported_logp(self, y: Tensor, *values: Tensor) -> Tensor:
        """Return `logp`, made -inf outside the support."""
        y = pt.cast(y, "float64")
        logp = self.logp(y, *values)
        if self.support == REAL:
            return logp
        return pt.switch(self.support.excludes(y), -np.inf, logp)

    def _pymc_random(
        self, *values: Array, rng: np.random.Generator | None = None, size: Size = None
    ) -> Array:
        return self.random(*values, size=size, seed=rng)

    def _support_point(self, rv: Tensor, size: Tensor, location: Tensor, *rest: Tensor) -> Tensor:
        """Return a typical value, at which PyMC starts an unobserved variable."""
        point = pt.zeros_like(rv) + self.support.link.inverse(location)
        return pt.cast(self.support.round_down(point), rv.dtype)

    # From a caller's arguments to the parameters.

    def _in_order[T](self, args: Sequence[T], kwargs: Mapping[str, T]) -> list[T]:
        """Return the parameters in the family's order, however they were passed."""
        by_name = self.parameters[len(args) :]
        if len(args) > len(self.parameters) or set(kwargs) != set(by_name):
            raise TypeError(f"The {self.name} family takes {listing(self.parameters)}, once each.")
        return [*args, *(kwargs[name] for name in by_name)]

    def _bind(self, args: Sequence[ArrayLike], kwargs: Mapping[str, ArrayLike]) -> list[Array]:
        """Return the parameters as checked arrays. Every public numerical method begins here."""
        self.retrace()
        values = [np.asarray(value, float) for value in self._in_order(args, kwargs)]
        for part, value in zip(self.parts, values, strict=True):
            if part.link == LOG and POSITIVE.excludes(value).any():
                raise ValueError(f"{part.name} must be positive and finite.")
        return values

    def _predictors(self, values: Sequence[Array]) -> list[Array]:
        """Return the parameters' linear predictors, which the compiled loops take."""
        return [part.link.forward(value) for part, value in zip(self.parts, values, strict=True)]

    # The general methods, which a subclass replaces where it has a closed form.

    def _logpdf(self, y: Array, *values: Array) -> Array:
        (logpdf,) = self.row_loop(0).broadcast(y, *self._predictors(values))
        return logpdf

    def _tails(self, y: Array, *values: Array) -> tuple[Array, Array]:
        """Return log P(Y ≤ y) and log P(Y > y), for y within the range."""
        if self.tail is None:
            return self.support.tails(self, y, *values)
        loop = self.tail_loop(0)
        predictors = self._predictors(values)

        # Only the smaller tail has all its digits, and it is nearly always away from the location.
        location = values[0]
        side = np.where(self.support.link.forward(y) > location, 1.0, -1.0)
        (log_tail,) = loop.broadcast(y, side, *predictors)
        is_larger = log_tail > _NEARLY_ALL
        if is_larger.any():
            side = np.where(is_larger, -side, side)
            (log_tail,) = loop.broadcast(y, side, *predictors)
        return numerics.both_tails(log_tail, side)

    def _log_tails(
        self, cdf: Array, sf: Array, y: Array, values: Sequence[Array]
    ) -> tuple[Array, Array]:
        """Return `_tails` from a closed form's P(Y ≤ y) and P(Y > y).

        Where one of those underflows, its log is found from the density.
        """
        side = np.where(cdf < sf, -1.0, 1.0)
        smaller = np.minimum(cdf, sf)
        lower, upper = numerics.both_tails(np.log(smaller), side)
        is_far = (smaller < _TINY) & ~self.support.excludes(y)
        if is_far.any():
            arguments = [np.broadcast_to(x, is_far.shape)[is_far] for x in (y, *values)]
            lower[is_far], upper[is_far] = self.support.far_tails(self, side[is_far], *arguments)
        return lower, upper

    def _quantile(self, q: Array, *values: Array) -> Array:
        """Return the quantiles, given arguments of one shape."""
        flat = [value.ravel() for value in values]
        location = flat[0]

        def tails(y: Array, rows: Array) -> tuple[Array, Array]:
            return self.tails(y, *[value[rows] for value in flat])

        found = self.support.quantile(tails, q.ravel(), location, self.spread(flat))
        return found.reshape(q.shape)

    def _nodes(self, *values: Array) -> tuple[Array, Array]:
        """Return quadrature nodes in y and their log-masses, given parameters as columns."""
        return integration.nodes(self, *values)

    def _moments(self, *values: Array) -> tuple[Array, Array]:
        """Return the mean and sd of y."""
        return self._moments_of(lambda y: y, *values)

    def _moments_of(self, of: Function, *values: Array) -> tuple[Array, Array]:
        """Return the mean and sd of a function `of` y."""
        return self.support.moments(self, of, values)

    def _random(self, rng: np.random.Generator, *values: Array) -> Array:
        """Draw one value for each entry of the parameters, by inversion."""
        uniform = np.asarray(rng.random(values[0].shape))
        return self._quantile(uniform, *values)


def _choose_support(support: str | Support | None, positive: bool) -> Support:
    """Return the support that `Family`'s arguments ask for."""
    if support is None:
        return POSITIVE if positive else REAL
    if not isinstance(support, Support):
        check_choice("support", support, SUPPORTS)
        support = SUPPORTS[support]
    if positive and support != POSITIVE:
        raise ValueError("positive=True has no meaning beside another support.")
    return support


def _parts_of(
    logp: Callable[..., Tensor], support: Support, replacements: Sequence[Parameter]
) -> tuple[Parameter, ...]:
    """Return the parts that a log-density's signature names after y."""
    given = list(inspect.signature(logp).parameters)[1:]
    required = ("location", "scale") if support == REAL else ("location",)
    expected = [name for name in PARAMETERS if name in given or name in required]
    if given != expected:
        raise ValueError(
            "A log-density takes y, location and scale, then optionally skew and nu, in that "
            f"order. After y, this one takes {listing(given) or 'nothing'}."
        )
    by_name = PARAMETERS | {"scale": support.scale_parameter}
    by_name |= {part.name: part for part in replacements}
    return tuple(by_name[name] for name in given)
