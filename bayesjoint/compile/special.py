"""Special functions for graphs: Ops that state their derivatives, and a few stable forms."""

from collections.abc import Callable, Sequence
from hashlib import sha256
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.tensor.elemwise import Elemwise

from bayesjoint.arrays import Array, Tensor
from bayesjoint.compile import jets
from bayesjoint.compile.jit import jit, numba_form

#: Part of every cache key, so that compiled code never outlives the source it inlined.
JETS_HASH = sha256(Path(jets.__file__).read_bytes()).hexdigest()


class JetOp(ps.ScalarOp):
    """A function of `jets`, whose later outputs are the derivatives of its earlier ones.

    Parameters
    ----------
    name : str
        The function's name in `jets`.
    nin : int
        The number of its arguments.
    varying : int
        How many of the first arguments it is differentiated by.
    """

    __props__ = ("name", "nin", "varying")

    def __init__(self, name: str, nin: int, varying: int) -> None:
        self.name = name
        self.nin = nin
        self.varying = varying
        #: The arguments by which each output is differentiated: (), (0,), (1,), (0, 0) and so on.
        self.orders = [
            by for order in range(3) for by in combinations_with_replacement(range(varying), order)
        ]
        self.nout = len(self.orders)
        if name == "log_ndtr":  # Laplace priors run it on every draw, outside Numba
            self.nfunc_spec = (f"{__name__}.log_ndtr_of_array", nin, self.nout)

    def resolve_dtypes(self, input_dtypes: object) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Take doubles to one double per entry of the jet."""
        return ("float64",) * self.nin, ("float64",) * self.nout

    def impl(self, *inputs: float) -> tuple[float, ...]:
        """Evaluate outside Numba."""
        return getattr(jets, self.name)(*map(float, inputs))

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], grads: Sequence[Tensor]
    ) -> list[Tensor]:
        """Apply the chain rule, looking each output's derivative up among the later outputs."""
        jet = dict(zip(self.orders, outputs, strict=True))
        used = {
            by: grad
            for by, grad in zip(self.orders, grads, strict=True)
            if not isinstance(grad.type, DisconnectedType)
        }
        needs_third_derivative = any(len(by) == 2 for by in used)

        def gradient_in(i: int) -> Tensor:
            if i >= self.varying or needs_third_derivative:
                return grad_not_implemented(self, i, inputs[i])
            return ps.add(*[grad * jet[tuple(sorted((*by, i)))] for by, grad in used.items()])

        return [gradient_in(i) for i in range(len(inputs))]


def log_ndtr_of_array(x: Array) -> tuple[Array, ...]:
    """Return the jet of log Φ at each entry."""
    return tuple(_each_log_ndtr(np.ravel(x)).reshape(3, *np.shape(x)))


@jit
def _each_log_ndtr(x: Array) -> Array:
    out = np.empty((3, len(x)))
    for i in range(len(x)):
        out[0, i], out[1, i], out[2, i] = jets.log_ndtr(x[i])
    return out


@numba_form(JetOp)
def _funcify(
    op: JetOp, node: Apply | None = None, **kwargs: object
) -> tuple[Callable[..., tuple[float, ...]], str]:
    """Return the Op's Numba function, and the key under which to cache it."""
    return getattr(jets, op.name), sha256((op.name + JETS_HASH).encode()).hexdigest()


def _value(name: str, *inputs: Tensor, varying: int = 1) -> Tensor:
    """Return the graph of a jet's value, which is differentiable in the first `varying` inputs."""
    op = Elemwise(JetOp(name, len(inputs), varying))
    return op.make_node(*[pt.cast(x, "float64") for x in inputs]).outputs[0]


def log_ndtr(x: Tensor) -> Tensor:
    """Return log Φ(x), the log of the standard normal distribution function."""
    return _value("log_ndtr", x)


def log_t_cdf(x: Tensor, nu: Tensor) -> Tensor:
    """Return log T(x; ν), the log of Student's distribution function."""
    return _value("log_t_cdf", x, nu, varying=2)


def log_gamma_ratio(a: Tensor, h: Tensor) -> Tensor:
    """Return log Γ(a + h) - log Γ(a) - h log a, differentiable in `a`."""
    return _value("log_gamma_ratio", a, h)


def stirling_error(x: Tensor) -> Tensor:
    """Return log Γ(x) - (x - ½) log x + x - log √(2π), which is near 1/(12x)."""
    return _value("stirling_error", x)


def exprel(x: Tensor) -> Tensor:
    """Return (exp(x) - 1)/x, which is 1 at 0."""
    return _value("exprel", x)


def log1prel(x: Tensor) -> Tensor:
    """Return log(1 + x)/x, which is 1 at 0."""
    return _value("log1prel", x)


def log1mexp(x: Tensor) -> Tensor:
    """Return log(1 - exp(x)) for x ≤ 0, to full absolute precision."""
    return pt.log(-pt.expm1(x))


def log_gumbel_tail(x: Tensor, side: Tensor) -> Tensor:
    """Return log P(E ≤ exp(x)) if `side` is -1, and else log P(E > exp(x)), for E ~ Exp(1)."""
    # Beyond these ends, the lower tail is exp(x) or 1 to the last digit.
    lower = pt.switch(x < -36.0, x, log1mexp(-pt.exp(pt.clip(x, -37.0, 6.0))))
    upper = -pt.exp(pt.switch(side < 0, 0.0, x))  # kept from overflowing where it is not wanted
    return pt.switch(side < 0, lower, upper)
