"""The PyMC model: priors on the blocks of θ, and the likelihood's own graph."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.bayes.nuts.whitening import Guide, whitened
from bayesjoint.bayes.priors import random_terms
from bayesjoint.bayes.priors.base import BOUND_PENALTY, Built, ModelPrior, Place
from bayesjoint.bayes.priors.by_part import ByPart
from bayesjoint.compile import cache
from bayesjoint.compile.graphs import doubles
from bayesjoint.likelihood.base import Objective
from bayesjoint.likelihood.layout import Layout
from bayesjoint.likelihood.mixed.layout import RANDOM, MixedLayout
from bayesjoint.likelihood.mixed.objective import MixedObjective

#: A coefficient is centred if it is more than this many standard errors from zero.
_CENTRED_Z = 10
#: Up to this size of θ, those standard errors allow for the coefficients at zero too.
_MOST_WITH_ZEROS = 300
#: With more non-zero coefficients than this, none is centred, since their Hessian costs too much.
_MOST_NON_ZERO = 900


@dataclass
class Graph:
    """A PyMC model with the standardised coefficients as its variable ``theta``.

    Attributes
    ----------
    blocks : list of Built
        One for each block of the objective's layout.
    whitened : bool
        Whether its variables are those of `nuts.whitening`.
    """

    objective: Objective
    model: pm.Model
    blocks: list[Built]
    whitened: bool = False

    def centre(self, theta: Array) -> None:
        """Choose the centred form for the coefficients that the data pin down at this estimate.

        That changes the coordinates in which NUTS moves, and not the posterior.
        """
        if self.whitened:
            return
        objective = self.objective
        if isinstance(objective, MixedObjective):
            fixed_size = objective.rows.size
            information = objective.information(theta)[fixed_size : objective.layout.coefficients]
            self.model["random_information"].set_value(information)
            is_centred = _far_from_zero(objective.rows, theta[:fixed_size])
        else:
            is_centred = _far_from_zero(objective, theta)
        for block in self.blocks:
            if block.centred is not None:
                block.centred.set_value(is_centred[block.centred_at].astype(float))

    def point(self, theta: Array) -> dict[str, Array]:
        """Return values of the unconstrained variables, by name, that give about this θ."""
        starts: dict[str, Array] = {}
        for block, at in zip(self.blocks, self.objective.layout.slices, strict=True):
            starts |= block.start(theta[at])
        shapes = self._shapes()
        # A start has the name of its random variable, and the point that of the transformed one.
        return {
            value.name: np.broadcast_to(starts.get(variable.name, 0.0), shapes[value.name])
            for variable, value in zip(self.model.free_RVs, self.model.value_vars, strict=True)
        }

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shapes of the unconstrained variables, without compiling if that can be."""
        shapes = {value.name: value.type.shape for value in self.model.value_vars}
        if any(None in shape for shape in shapes.values()):
            shapes |= self.model.eval_rv_shapes()
        return shapes


def _far_from_zero(objective: Objective, theta: Array) -> Array:
    """Mark the coefficients of an estimate that are many standard errors from zero."""
    size = len(theta)
    index = np.arange(size) if size <= _MOST_WITH_ZEROS else np.flatnonzero(theta)
    is_far = np.zeros(size, bool)
    if 0 < len(index) <= _MOST_NON_ZERO:
        hessian = objective.hessian(objective.evaluate(theta), index)
        curvatures, directions = np.linalg.eigh(hessian)
        # The diagonal of (n|H| + I)⁻¹, which a standard normal prior keeps finite.
        variances = directions**2 @ (1 / (objective.n * np.abs(curvatures) + 1))
        is_far[index] = theta[index] ** 2 > _CENTRED_Z**2 * variances
    return is_far


@doubles()
def build(
    objective: Objective, prior: ModelPrior, indicators: bool = False, guide: Guide | None = None
) -> Graph:
    """Build the model. Everything that depends on the rows is `pymc.Data`.

    With `indicators`, a mixture has those as variables. With a `guide`, θ is `whitened`, and the
    prior must be built in.
    """
    layout = objective.layout
    with pm.Model() as model:
        data = _add_data(objective)
        places = _places(layout, objective.n, data["n"])
        if guide is None:
            blocks = [_add_block(prior, place, layout) for place in places]
        else:
            assert isinstance(prior, ByPart)
            blocks = whitened(prior, places, guide, layout)
        thetas = [block.theta for block in blocks]
        for place, theta in zip(places, thetas, strict=True):
            _add_lower_bound(place, theta, layout)
        pm.Deterministic("theta", pt.concatenate(thetas))
        objective.observe(data, thetas, indicators)
    return Graph(objective, model, blocks, whitened=guide is not None)


def _add_data(objective: Objective) -> dict[str, Tensor]:
    """Add the arrays that the likelihood reads, the weights "w" and their sum "n"."""
    arrays = objective.graph_data() | {"w": objective.w, "n": np.array(objective.n)}
    data = {}
    for key, values in arrays.items():
        is_index = key.startswith("entries")
        data[key] = pm.Data(f"data_{key}", np.asarray(values, int if is_index else float))
    return data


def _places(layout: Layout, n: float, shared_n: Tensor) -> list[Place]:
    """Describe each block. Blocks of the same part, as in a mixture, are numbered from 0."""
    names = [block.name for block in layout.blocks]
    places = []
    for number, (block, at) in enumerate(zip(layout.blocks, layout.slices, strict=True)):
        name = block.name
        if names.count(block.name) > 1:
            name += str(names[:number].count(block.name))
        places.append(Place(block, name, at, n, shared_n))
    return places


def _add_block(prior: ModelPrior, place: Place, layout: Layout) -> Built:
    if place.block.parameter != RANDOM:
        return prior.build(place)
    assert isinstance(layout, MixedLayout)
    theta, start = random_terms.build(layout, prior.optional)
    # That start reads this block at its place in the whole θ.
    return Built(theta, lambda values: start(np.pad(values, (place.at.start, 0))))


def _add_lower_bound(place: Place, theta: Tensor, layout: Layout) -> None:
    """Penalise a block's intercept for falling below its lower bound, if it has one."""
    lower = layout.lower[place.at]
    if place.block.parameter.scalar or not np.isfinite(lower).any():
        return
    shortfall = pt.maximum(lower[0] - theta[0], 0)
    pm.Potential(f"{place.name}_wall", -BOUND_PENALTY * shortfall**2)


def draw_prior(graph: Graph, draws: int, rng: np.random.Generator) -> Array:
    """Return (draws, size) values of θ from the prior."""
    potentials = [potential.name for potential in graph.model.potentials]
    if any(name.endswith(("_penalty", "_prior")) for name in potentials):
        raise ValueError(
            "This prior is known only up to a constant, so it cannot be drawn from. That holds "
            "for fit.prior, and for the Laplace prior on a precision matrix."
        )
    with doubles(), cache.for_pytensor():
        return pm.draw(graph.model["theta"], draws, random_seed=rng).reshape(draws, -1)


@doubles()
def label(graph: Graph) -> pm.Model:
    """Add the parameters in the user's units, named and labelled as in ``Fit.params``."""
    spec = graph.objective.spec
    model = graph.model
    model.add_coords(spec.coords)
    with model:
        for name, value in graph.objective.params(model["theta"]).items():
            pm.Deterministic(name, value, dims=spec.dims(name))
    return model
