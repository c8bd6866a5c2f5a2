"""Run NUTS with nutpie."""

import logging
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import nutpie
import xarray as xr

from bayesjoint import parallel
from bayesjoint.arrays import Array
from bayesjoint.bayes import diagnostics
from bayesjoint.bayes.draws import Draws, Relabel, Settings
from bayesjoint.bayes.graph import Graph
from bayesjoint.compile import cache
from bayesjoint.compile.graphs import doubles

if TYPE_CHECKING:
    from nutpie.sample import CompiledModel

#: With more variables than this, adapting a low-rank metric costs more than it saves.
_MOST_LOW_RANK = 100
#: The sd of the noise on each chain's start, in units of 1/√n, or of 1 if θ is whitened.
_JITTER = 0.5
#: The statistics that are kept: nutpie's name for each, and ArviZ's.
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "logp": "lp",
    "depth": "tree_depth",
    "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}


class _Target(NamedTuple):
    """What nutpie samples, a variable of its trace, and the map from rows of that to θ."""

    compiled: "CompiledModel"
    variable: str
    to_theta: Callable[[Array], Array]


def sample(
    graph: Graph,
    start: Array,
    rng: np.random.Generator,
    defaults: Settings,
    given: Settings,
    relabel: Relabel,
) -> Draws:
    """Run the chains from near `start`, and once more if they mix poorly and `thin` is not given.

    The second run changes only the `defaults`, and never what the user has `given`.
    """
    graph.centre(start)
    target = _compile(graph, start)

    def run(settings: Settings) -> Draws:
        theta, stats = _draw(target, rng, **settings)
        return Draws(graph.objective, relabel(theta), stats, settings)

    first = run(defaults | given)
    if "thin" in given:
        return first
    changes = diagnostics.retry(first) or {}
    settings = defaults | changes | given
    return first if settings == first.settings else run(settings)


def _compile(graph: Graph, theta: Array) -> _Target:
    """Compile the log-density and its gradient, for chains that start near this θ."""
    model = graph.model
    if model.discrete_value_vars:
        raise ValueError(
            f"The prior's {model.discrete_value_vars[0].name!r} is discrete, but NUTS needs "
            "continuous variables. For the spike and slab, use approximate. Otherwise sum it out, "
            "or pass model.to_pymc(prior) to pymc.sample."
        )
    with doubles(), cache.for_pytensor():
        point = graph.point(theta)
        try:
            return _own_callback(graph, point)
        except Exception as error:  # a fault of the model itself will be raised again below
            logging.getLogger("bayesjoint").warning(
                "Compiling through nutpie, which is slower, after %.200r", error
            )
        compiled = nutpie.compile_pymc_model(
            model, initial_points=dict(point), jitter_rvs=set(), var_names=["theta"]
        )
    return _Target(compiled, "theta", lambda draws: draws)


def _own_callback(graph: Graph, point: dict[str, Array]) -> _Target:
    """Compile through `compile.callback`, which is cached but relies on nutpie's internals."""
    from bayesjoint.compile.callback import compile_model

    compiled, data = compile_model(graph.model, [value.shape for value in point.values()])
    start = np.concatenate([value.ravel() for value in point.values()])
    inverse_sd = 1 if graph.whitened else np.sqrt(graph.objective.n)

    def jittered_start(seed: int) -> Array:
        noise = np.random.default_rng(seed).normal(size=len(start))
        return start + _JITTER * noise / inverse_sd

    for_nutpie = compiled.for_nutpie(data, len(start), jittered_start)
    # If nutpie's interface has changed, fail here, where the caller has a way round it.
    for_nutpie._make_model(start)
    return _Target(for_nutpie, "vector", lambda draws: compiled.theta(draws, *data))


def _draw(
    target: _Target, rng: np.random.Generator, draws: int, thin: int, **settings: object
) -> tuple[Array, xr.Dataset]:
    """Return (chains, draws, size) values of θ, and their statistics."""
    trace = _run_nutpie(target.compiled, draws * thin, rng, settings)
    kept = slice(thin - 1, None, thin)
    values = trace["posterior"][target.variable].to_numpy()[:, kept]
    pooled = target.to_theta(np.concatenate(values))
    theta = pooled.reshape(*values.shape[:2], -1)

    stats = trace["sample_stats"].to_dataset()[list(_STATS)].rename(_STATS).drop_attrs()
    return theta, stats.isel(draw=kept).assign_coords(draw=np.arange(draws))


def _run_nutpie(
    compiled: "CompiledModel", draws: int, rng: np.random.Generator, settings: Settings
) -> xr.DataTree:
    defaults = {
        "adaptation": "low_rank" if compiled.n_dim <= _MOST_LOW_RANK else "diag",
        "progress_bar": parallel.interactive(),
        "cores": parallel.cores(),
    }
    with parallel.one_blas_thread():
        # Left to wait by itself, nutpie swallows Ctrl-C and returns the draws so far.
        running = nutpie.sample(
            compiled,
            draws=draws,
            seed=int(rng.integers(2**63)),
            save_warmup=False,
            blocking=False,
            **(defaults | settings),
        )
        try:
            return running.wait()
        except BaseException:
            running.cancel()
            raise
