"""The variables of a prior, as data that a graph and a compiled loop can both read."""

from enum import IntEnum
from typing import NamedTuple

from bayesjoint.arrays import Tensor


class Law(IntEnum):
    """A family of distributions. It is an integer, so that compiled loops can branch on it."""

    #: Always 1.
    CONSTANT = 0
    #: Its probability is another variable of the prior.
    BERNOULLI = 1
    #: With rate 1.
    EXPONENTIAL = 2
    #: With scale 1.
    HALF_CAUCHY = 3
    #: Its parameters are the shape and the rate.
    GAMMA = 4
    #: Its parameters are the shape and the scale.
    INVERSE_GAMMA = 5
    #: Its parameters are the two shapes.
    BETA = 6


class Variable(NamedTuple):
    """The random variable ``unit * X``, where X follows the `law` with these `parameters`.

    In a PyMC model it is X that has the `name`, so a `unit` may depend on the number of rows.
    """

    name: str
    law: Law
    parameters: tuple[Tensor, ...] = ()
    unit: Tensor = 1.0

    def add_to_model(self, prefix: str, shape: int | None = None) -> Tensor:
        """Add X to the current PyMC model, as ``prefix_name``, and return ``unit * X``."""
        import pymc as pm

        name = f"{prefix}_{self.name}"
        match self.law:
            case Law.CONSTANT:
                return self.unit
            case Law.BERNOULLI:
                return pm.Bernoulli(name, *self.parameters, shape=shape)
            case Law.BETA:
                return pm.Beta(name, *self.parameters, shape=shape)
            case Law.EXPONENTIAL:
                standard = pm.Exponential(name, 1, shape=shape)
            case Law.HALF_CAUCHY:
                standard = pm.HalfCauchy(name, 1, shape=shape)
            case Law.GAMMA:
                standard = pm.Gamma(name, *self.parameters, shape=shape)
            case Law.INVERSE_GAMMA:
                standard = pm.InverseGamma(name, *self.parameters, shape=shape)
        return standard * self.unit


class Variables(NamedTuple):
    """All the variables on which a coefficient's prior sd depends.

    Attributes
    ----------
    local : Variable
        Each coefficient, or each term, has its own copy of this.
    hyper : tuple of Variable
        The hyperparameters, at most two, which all the coefficients of a part share.
    by_term : bool
        Whether the columns of a term share one copy of `local`.
    """

    local: Variable
    hyper: tuple[Variable, ...] = ()
    by_term: bool = False
