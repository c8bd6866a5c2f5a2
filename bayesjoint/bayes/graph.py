"""The PyMC model: priors on the blocks of θ, and the likelihood's own graph."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.bayes import precision
from bayesjoint.bayes.priors import NU_PRIOR, WEAK_SD, LassoPrior, Prior, Shrunk
from bayesjoint.compile import cache
from bayesjoint.compile.graphs import doubles
from bayesjoint.objectives.base import NU_BOUNDS, Block, Likelihood
from bayesjoint.objectives.joint import Joint
from bayesjoint.objectives.mixture import Mixture

type Start = Callable[[Array], dict[str, Any]]

_HELD = 1e50  # a rate above this holds its coefficient at zero
_STRONG = 10  # standard errors from zero, beyond which a coefficient is centred
_ALL_ERRORS = 300  # up to this size, standard errors allow for the coefficients at zero too


@dataclass
class Graph:
    """A PyMC model with the standardised coefficients as its variable ``theta``."""

    likelihood: Likelihood
    model: Any
    blocks: list[Tensor] = field(default_factory=list)
    starts: list[Start] = field(default_factory=list)
    centred: list[tuple[Tensor, Array]] = field(default_factory=list)

    def centre(self, theta: Array) -> None:
        """Centre the coefficients that this estimate puts many standard errors from zero."""
        likelihood = self.likelihood
        index = np.arange(len(theta)) if len(theta) <= _ALL_ERRORS else np.flatnonzero(theta)
        strong = np.zeros(len(theta), bool)
        if 0 < len(index) <= 3 * _ALL_ERRORS:
            values, vectors = np.linalg.eigh(likelihood.hessian(likelihood.evaluate(theta), index))
            variance = vectors**2 @ (1 / (likelihood.n * np.abs(values) + 1))
            strong[index] = theta[index] ** 2 > _STRONG**2 * variance
        for flags, entries in self.centred:
            flags.set_value(strong[entries].astype(float))

    def point(self, theta: Array) -> dict[str, Array]:
        """Return values of the unconstrained variables, by name, that give about this θ."""
        model, pieces = self.model, zip(self.starts, self.likelihood.slices, strict=True)
        given = {name: value for start, at in pieces for name, value in start(theta[at]).items()}
        shapes = {value.name: value.type.shape for value in model.value_vars}
        if any(None in shape for shape in shapes.values()):
            shapes |= {k: v for k, v in model.eval_rv_shapes().items() if k in shapes}
        return {
            value.name: np.broadcast_to(given.get(rv.name, 0.0), shapes[value.name])
            for rv, value in zip(model.free_RVs, model.value_vars, strict=True)
        }


@doubles()
def build(
    likelihood: Likelihood, priors: dict[str, Prior], keep: tuple[str, ...], explicit: bool = False
) -> Graph:
    """Build the model. Everything that depends on the rows is `pymc.Data`.

    With `explicit`, a mixture has its indicators as variables.
    """
    names, lasso = [block.name for block in likelihood.blocks], priors["location"]
    with pm.Model() as model:
        graph = Graph(likelihood, model)
        arrays = likelihood.graph_data() | {"w": likelihood.w, "n": np.array(likelihood.n)}
        data = {
            key: pm.Data(f"data_{key}", np.asarray(value, float)) for key, value in arrays.items()
        }
        size = likelihood.n, data["n"]
        for k, (block, at) in enumerate(zip(likelihood.blocks, likelihood.slices, strict=True)):
            name = block.name + (f"{names[:k].count(block.name)}" * (names.count(block.name) > 1))
            if isinstance(lasso, LassoPrior):
                theta, start = _penalty_block(name, block, lasso, at)
            elif block.name == "nu":
                theta, start = _nu_block(name)
            elif block.name == "precision":
                theta, start = precision.shrunk(priors["precision"], block.size, size)
            else:
                entries = at.start + np.flatnonzero(block.penalised(keep))
                flags = pm.Data(f"{name}_centred", np.zeros(len(entries)))
                graph.centred.append((flags, entries))
                theta, start = _shrunk_block(
                    name, block, priors.get(block.name), keep, (*size, flags)
                )
            if block.name != "nu" and np.isfinite(likelihood.lower[at]).any():
                # A steep wall, not a cliff, keeps the floor from causing divergences.
                below = likelihood.lower[at][0] - theta[0]
                pm.Potential(f"{name}_wall", -50 * pt.maximum(below, 0) ** 2)
            graph.blocks.append(theta)
            graph.starts.append(start)
        pm.Deterministic("theta", pt.concatenate(graph.blocks))
        _observe(likelihood, data, graph.blocks, explicit)
    return graph


def _observe(
    likelihood: Likelihood, data: dict[str, Tensor], blocks: list[Tensor], explicit: bool
) -> None:
    if explicit and isinstance(likelihood, Mixture):
        _observe_indicators(likelihood, data, blocks)
    elif isinstance(likelihood, Joint) and (likelihood.w == 1).all():
        values = likelihood.values(likelihood.graph_predictors(data, blocks))
        likelihood.family.pymc("y", *values, observed=data["y"])
    else:
        rows = likelihood.graph(data, blocks)
        pm.Potential("y", data["w"] * rows)


def _observe_indicators(mixture: Mixture, data: dict[str, Tensor], blocks: list[Tensor]) -> None:
    """Add ``indicator``, and the likelihood of each row under its own component."""
    if (mixture.w != 1).any():
        raise ValueError("indicators=True has no meaning with case weights.")
    log_weights, densities = mixture.graph_components(data, blocks)
    chosen = pm.Categorical("indicator", p=pt.exp(log_weights).T, shape=len(mixture.w))
    pm.Potential("y", densities[chosen, pt.arange(len(mixture.w))])


def _nu_block(name: str) -> tuple[Tensor, Start]:
    nu = pm.Gamma(f"{name}_free", *NU_PRIOR)
    return pt.log(nu)[None], lambda theta: {nu.name: np.clip(theta[0], 0, np.log(30))}


def _shrunk_block(
    name: str,
    block: Block,
    prior: Prior | None,
    keep: tuple[str, ...],
    facts: tuple[float, Tensor, Tensor],
) -> tuple[Tensor, Start]:
    shrunk = block.penalised(keep)
    part = Shrunk(name, np.unique(block.term_of[shrunk], return_inverse=True)[1], *facts)
    pieces = [pt.zeros(0)] if not block.size else []
    if not shrunk.all():
        pieces.append(pm.Normal(f"{name}_free", 0, WEAK_SD[block.name], shape=int((~shrunk).sum())))
    if prior is not None and shrunk.any():
        pieces.append(prior.coefficients(part))
    theta, order = pt.concatenate(pieces), np.argsort(shrunk, kind="stable")

    def start(values: Array) -> dict[str, Any]:
        rest = prior.start(part, values[shrunk]) if prior and shrunk.any() else {}
        return {f"{name}_free": values[~shrunk]} | rest

    return theta if (np.diff(order) > 0).all() else theta[np.argsort(order)], start


def _penalty_block(name: str, block: Block, prior: LassoPrior, at: slice) -> tuple[Tensor, Start]:
    """Flat variables, and minus the fit's penalty as a potential."""
    live = prior.rates[at] < _HELD
    start: Start = lambda values: {f"{name}_free": values[live]}  # noqa: E731
    if block.name == "nu" and prior.holds_nu:
        return pm.Data(f"{name}_held", prior.theta[at]), lambda values: {}
    if block.name == "nu":
        low, high = np.log(NU_BOUNDS)

        def start(values: Array) -> dict[str, Any]:
            inside = np.clip(values, low + 0.1, high - 0.1)
            return {f"{name}_free": np.log((inside - low) / (high - inside))}

        return pm.Uniform(f"{name}_free", low, high, shape=1), start
    if not live.any():
        return pt.zeros(block.size), lambda values: {}
    if block.name == "precision":
        theta, start = precision.flat(block.size)
    else:
        theta = pm.Flat(f"{name}_free", shape=int(live.sum()))
        theta = theta if live.all() else pt.zeros(block.size)[live].set(theta)
    _, first, term, sizes = np.unique(
        np.where(block.term_of < 0, -1 - np.arange(block.size), block.term_of),
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    norms = pt.abs(theta[first])
    if sizes.max() > 1:  # the tiny number gives a term at zero the subgradient 0
        norms = pt.sqrt(pt.zeros(len(first))[term].inc(theta**2) + 1e-300)
    rates = pm.Data(f"{name}_rates", np.where(live, prior.rates[at], 0)[first])
    ridge, tilt = pm.Data(f"{name}_ridge", prior.ridge[at]), pm.Data(f"{name}_tilt", prior.tilt[at])
    pm.Potential(
        f"{name}_penalty", -(rates * norms).sum() - ((ridge * theta / 2 + tilt) * theta).sum()
    )
    return theta, start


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
def label(graph: Graph) -> Any:
    """Add the parameters in the user's units, named and labelled as in ``Fit.params``."""
    likelihood, model = graph.likelihood, graph.model
    model.add_coords(likelihood.coords)
    with model:
        for name, value in likelihood.graph_params(model["theta"]).items():
            pm.Deterministic(name, value, dims=likelihood.dims[name])
    return model
