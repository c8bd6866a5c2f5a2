"""The PyMC model: priors on the blocks of θ, and the likelihood's own graph."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesjoint.arrays import Array
from bayesjoint.bayes.nuts.whitening import Guide, whitened
from bayesjoint.bayes.priors import random_terms
from bayesjoint.bayes.priors.blocks import WALL, Built, ModelPrior, Place
from bayesjoint.compile import cache
from bayesjoint.compile.graphs import doubles
from bayesjoint.likelihood.base import Objective
from bayesjoint.likelihood.mixed.layout import RANDOM
from bayesjoint.likelihood.mixed.objective import MixedObjective

_STRONG = 10  # standard errors from zero, beyond which a coefficient is centred
_ALL_ERRORS = 300  # up to this size, standard errors allow for the coefficients at zero too


@dataclass
class Graph:
    """A PyMC model with the standardised coefficients as its variable ``theta``."""

    objective: Objective
    model: pm.Model
    blocks: list[Built]
    whitened: bool = False

    def centre(self, theta: Array) -> None:
        """Centre the coefficients that this estimate puts many standard errors from zero."""
        if self.whitened:
            return
        objective = self.objective
        if isinstance(objective, MixedObjective):
            random = slice(objective.rows.size, objective.layout.coefficients)
            self.model["random_information"].set_value(objective.information(theta)[random])
            objective, theta = objective.rows, theta[: random.start]
        index = np.arange(len(theta)) if len(theta) <= _ALL_ERRORS else np.flatnonzero(theta)
        strong = np.zeros(len(theta), bool)
        if 0 < len(index) <= 3 * _ALL_ERRORS:
            values, vectors = np.linalg.eigh(objective.hessian(objective.evaluate(theta), index))
            variance = vectors**2 @ (1 / (objective.n * np.abs(values) + 1))
            strong[index] = theta[index] ** 2 > _STRONG**2 * variance
        for block in self.blocks:
            if block.centred is not None:
                block.centred.set_value(strong[block.centred_at].astype(float))

    def point(self, theta: Array) -> dict[str, Array]:
        """Return values of the unconstrained variables, by name, that give about this θ."""
        model, pieces = self.model, zip(self.blocks, self.objective.layout.slices, strict=True)
        given = {
            name: value for block, at in pieces for name, value in block.start(theta[at]).items()
        }
        shapes = {value.name: value.type.shape for value in model.value_vars}
        if any(None in shape for shape in shapes.values()):
            shapes |= {k: v for k, v in model.eval_rv_shapes().items() if k in shapes}
        return {
            value.name: np.broadcast_to(given.get(rv.name, 0.0), shapes[value.name])
            for rv, value in zip(model.free_RVs, model.value_vars, strict=True)
        }


@doubles()
def build(
    objective: Objective, prior: ModelPrior, indicators: bool = False, guide: Guide | None = None
) -> Graph:
    """Build the model. Everything that depends on the rows is `pymc.Data`.

    With `indicators`, a mixture has those as variables. With a `guide`, θ is `whitened`.
    """
    layout, places = objective.layout, []
    names = [block.name for block in layout.blocks]
    with pm.Model() as model:
        arrays = objective.graph_data() | {"w": objective.w, "n": np.array(objective.n)}
        data = {
            key: pm.Data(f"data_{key}", np.asarray(x, int if key.startswith("entries") else float))
            for key, x in arrays.items()
        }
        for k, (block, at) in enumerate(zip(layout.blocks, layout.slices, strict=True)):
            name = block.name + (f"{names[:k].count(block.name)}" * (names.count(block.name) > 1))
            places.append(Place(block, name, at, objective.n, data["n"]))
        if guide:
            blocks = whitened(prior, places, guide, layout)
        else:
            blocks = [
                _random(layout, prior) if p.block.parameter == RANDOM else prior.build(p)
                for p in places
            ]
        for (block, name, at, *_), built in zip(places, blocks, strict=True):
            if not block.parameter.scalar and np.isfinite(layout.lower[at]).any():
                below = layout.lower[at][0] - built.theta[0]
                pm.Potential(f"{name}_wall", -WALL * pt.maximum(below, 0) ** 2)
        thetas = [built.theta for built in blocks]
        pm.Deterministic("theta", pt.concatenate(thetas))
        objective.observe(data, thetas, indicators)
    return Graph(objective, model, blocks, guide is not None)


def _random(layout: Any, prior: ModelPrior) -> Built:
    theta, start = random_terms.build(layout, prior.optional)
    return Built(theta, lambda own: start(np.pad(own, (layout.fixed.size, 0))))


def draw_prior(graph: Graph, draws: int, rng: np.random.Generator) -> Array:
    """Return (draws, size) values of θ from the prior."""
    if any(p.name.endswith(("_penalty", "_prior")) for p in graph.model.potentials):
        raise ValueError(
            "This prior is known only up to a constant, so it cannot be drawn from. That holds "
            "for fit.prior, and for the Laplace prior on a precision matrix."
        )
    with doubles(), cache.for_pytensor():
        return pm.draw(graph.model["theta"], draws, random_seed=rng).reshape(draws, -1)


@doubles()
def label(graph: Graph) -> pm.Model:
    """Add the parameters in the user's units, named and labelled as in ``Fit.params``."""
    objective, model = graph.objective, graph.model
    model.add_coords(objective.spec.coords)
    with model:
        for name, value in objective.params(model["theta"]).items():
            pm.Deterministic(name, value, dims=objective.spec.dims(name))
    return model
