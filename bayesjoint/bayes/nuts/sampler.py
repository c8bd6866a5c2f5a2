"""Run NUTS with nutpie."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import nutpie
import xarray as xr

from bayesjoint import parallel
from bayesjoint.arrays import Array
from bayesjoint.bayes import diagnostics
from bayesjoint.bayes.draws import Draws
from bayesjoint.bayes.graph import Graph
from bayesjoint.compile import cache
from bayesjoint.compile.graphs import doubles

_MOST_LOW_RANK = 100  # variables; beyond it, adapting the metric costs more than it saves
_JITTER = 0.5  # in units of 1/√n, or of 1 if θ is whitened
_STATS = {
    "diverging": "diverging", "energy": "energy", "step_size": "step_size", "n_steps": "n_steps",
    "logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}  # fmt: skip


class _Target(NamedTuple):
    """What nutpie samples, a variable of its trace, and the map from rows of that to θ."""

    compiled: Any
    variable: str
    to_theta: Callable[[Array], Array]


def sample(
    graph: Graph,
    start: Array,
    rng: np.random.Generator,
    defaults: dict[str, Any],
    given: dict[str, Any],
    relabel: Callable[[Array], Array],
) -> Draws:
    """Run the chains from near `start`, and once more if they mix poorly and `thin` is not given.

    The second run changes only the `defaults`.
    """
    graph.centre(start)
    target = _compile(graph, start)

    def run(settings: dict[str, Any]) -> Draws:
        theta, stats = _draw(target, rng, **settings)
        return Draws(graph.objective, relabel(theta), stats, settings)

    draws = run(defaults | given)
    changes = None if "thin" in given else diagnostics.retry(draws)
    again = defaults | (changes or {}) | given
    return draws if again == draws.settings else run(again)


def _compile(graph: Graph, theta: Array) -> _Target:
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
    from bayesjoint.compile.callback import compile_model

    compiled, data = compile_model(graph.model, [value.shape for value in point.values()])
    centre = np.concatenate([value.ravel() for value in point.values()])

    def initial(seed: int) -> Array:
        noise = np.random.default_rng(seed).normal(size=len(centre))
        return centre + _JITTER * noise / (1 if graph.whitened else np.sqrt(graph.objective.n))

    bound = compiled.for_nutpie(data, len(centre), initial)
    bound._make_model(centre)  # meet a changed interface here, where there is a way round it
    return _Target(bound, "vector", lambda draws: compiled.theta(draws, *data))


def _draw(
    target: _Target, rng: np.random.Generator, draws: int, thin: int, **settings: Any
) -> tuple[Array, xr.Dataset]:
    """Return (chains, draws, size) values of θ, and their statistics."""
    defaults = {
        "adaptation": "low_rank" if target.compiled.n_dim <= _MOST_LOW_RANK else "diag",
        "progress_bar": parallel.interactive(),
        "cores": parallel.cores(),
    }
    with parallel.one_blas_thread():
        # Left to wait by itself, nutpie swallows Ctrl-C and returns the draws so far.
        running = nutpie.sample(
            target.compiled,
            draws=draws * thin,
            seed=int(rng.integers(2**63)),
            save_warmup=False,
            blocking=False,
            **defaults | settings,
        )
        try:
            trace = running.wait()
        except BaseException:
            running.cancel()
            raise
    kept = slice(thin - 1, None, thin)
    stats = trace["sample_stats"].to_dataset()[list(_STATS)].rename(_STATS).drop_attrs()
    values = trace["posterior"][target.variable].to_numpy()[:, kept]
    theta = target.to_theta(np.concatenate(values)).reshape(*values.shape[:2], -1)
    return theta, stats.isel(draw=kept).assign_coords(draw=np.arange(draws))
