"""The prior under which a given lasso fit is the posterior mode: ``fit.prior``."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.bayes.priors.base import Built, ModelPrior, Place, no_start, shrunk_parts
from bayesjoint.bayes.priors.coefficients import Laplace, Prior
from bayesjoint.data.scaling import Coordinates
from bayesjoint.families.parameters import PRECISION
from bayesjoint.spec import Spec

#: A rate this large holds its coefficient at zero, and the coefficient gets no variable.
_INFINITE_RATE = 1e50
#: How far within its bounds a scalar's chain starts, on the scale of its link.
_START_MARGIN = 0.1


@dataclass(eq=False, repr=False)
class LassoPrior(ModelPrior):
    """The prior whose posterior mode is a given lasso fit: minus its penalty, as a log-density.

    It is flat in what the fit did not penalise, and in log ν between its bounds, so it has no
    prior predictive distribution.

    Attributes
    ----------
    rates, ridge, linear : ndarray
        The log-density is -Σ rate·‖term‖ - ½ Σ ridge·θ² - Σ linear·θ in the standardised θ.
    theta : ndarray
        The fit itself.
    held : tuple of str
        The scalars that stay at the fit's value, as ν does with several responses.
    """

    rates: Array
    ridge: Array
    linear: Array
    theta: Array = field()
    coordinates: Coordinates = field()
    model: Hashable = field()
    held: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    target_accept = Prior.target_accept

    def __repr__(self) -> str:
        return "Laplace(the rates of a lasso fit)"

    @property
    def tilt(self) -> Array:
        """Another name for `linear`."""
        return self.linear

    @property
    def standardize(self) -> bool:
        """Whether θ is standardised."""
        return self.coordinates != "raw"

    @property
    def arguments(self) -> dict[str, object]:
        """The prior itself, with no ``keep``, since it knows what the fit kept."""
        return {"keep": [], "prior": self}

    def build(self, place: Place) -> Built:
        """Add flat variables, and minus the penalty as a potential."""
        from bayesjoint.bayes.priors import precision  # which imports PyMC

        block = place.block
        if block.name in self.held:
            return _constant(place.name, self.theta[place.at])
        if block.parameter.scalar:
            return _uniform(place.name, *block.parameter.linked_bounds)
        is_free = self.rates[place.at] < _INFINITE_RATE
        if not is_free.any():
            return Built(pt.zeros(block.size), no_start)

        if block.parameter == PRECISION:
            built = precision.flat(block.size)
        else:
            built = _flat(place.name, is_free)
        self._add_penalty(place, built.theta, is_free)
        return built

    def _add_penalty(self, place: Place, theta: Tensor, is_free: Array) -> None:
        """Add minus a block's penalty to the model. Its numbers are data, so fits share code."""
        import pymc as pm

        first_columns, norms = _term_norms(theta, place.block.term_of)
        finite_rates = np.where(is_free, self.rates[place.at], 0)
        rates = pm.Data(f"{place.name}_rates", finite_rates[first_columns])
        ridge = pm.Data(f"{place.name}_ridge", self.ridge[place.at])
        linear = pm.Data(f"{place.name}_linear", self.linear[place.at])
        quadratic = (ridge * theta / 2 + linear) * theta
        pm.Potential(f"{place.name}_penalty", -(rates * norms).sum() - quadratic.sum())

    def describe(self, spec: Spec) -> dict[str, str]:
        """Say the same of every part, and name the scalars that are held."""
        words = dict.fromkeys(shrunk_parts(spec), f"{self!r}; flat where not penalised")
        return words | dict.fromkeys(self.held, "held at the fit's value")


Laplace.register(LassoPrior)  # it is built otherwise, but to a user it is a Laplace prior


def _term_norms(theta: Tensor, term_of: Array) -> tuple[Array, Tensor]:
    """Return the first column of each term, and the Euclidean norm of its coefficients."""
    size = len(term_of)
    # A coefficient outside every term gets a negative label of its own.
    labels = np.where(term_of < 0, -1 - np.arange(size), term_of)
    _, first_columns, term = np.unique(labels, return_index=True, return_inverse=True)
    if len(first_columns) == size:
        return first_columns, pt.abs(theta[first_columns])
    squares = pt.zeros(len(first_columns))[term].inc(theta**2)
    # The tiny number gives a term at zero the subgradient 0.
    return first_columns, pt.sqrt(squares + 1e-300)


def _constant(name: str, values: Array) -> Built:
    import pymc as pm

    return Built(pm.Data(f"{name}_held", values), no_start)


def _flat(name: str, is_free: Array) -> Built:
    """Add coefficients that are flat where they are free, and zero elsewhere."""
    import pymc as pm

    free = pm.Flat(f"{name}_free", shape=int(is_free.sum()))
    theta = free if is_free.all() else pt.zeros(len(is_free))[is_free].set(free)
    return Built(theta, lambda values: {free.name: values[is_free]})


def _uniform(name: str, low: float, high: float) -> Built:
    """Add a scalar that is uniform on the scale of its link."""
    import pymc as pm

    def start(values: Array) -> dict[str, Array]:
        inside = np.clip(values, low + _START_MARGIN, high - _START_MARGIN)
        # PyMC samples a bounded variable as the logit of its place in the interval.
        return {f"{name}_free": np.log((inside - low) / (high - inside))}

    return Built(pm.Uniform(f"{name}_free", low, high, shape=1), start)
