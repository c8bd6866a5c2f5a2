"""Run NUTS with nutpie, compiling each model structure once per process."""

from collections import OrderedDict
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from bayesjoint import parallel
from bayesjoint.arrays import Array
from bayesjoint.bayes import diagnostics
from bayesjoint.bayes.callback import Compiled, compile_model
from bayesjoint.bayes.draws import Draws
from bayesjoint.bayes.graph import Graph
from bayesjoint.bayes.relabel import relabel
from bayesjoint.likelihoods.mixture import Mixture

_MOST_COMPILED = 32
_MOST_LOW_RANK = 100  # variables; beyond it, adapting the metric costs more than it saves
_JITTER = 0.5  # in units of 1/√n
_STATS = {
    "diverging": "diverging", "energy": "energy", "step_size": "step_size", "n_steps": "n_steps",
    "logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate",
    "maxdepth_reached": "reached_max_treedepth",
}  # fmt: skip


_compiled: OrderedDict[Any, Compiled] = OrderedDict()


def _structure(graph: Graph) -> Any:
    """Return a key that two models share only if they differ in nothing but their `pymc.Data`."""
    model = graph.model
    seen = {variable: (i, str(variable.type)) for i, variable in enumerate(model.data_vars)}
    key: list[Any] = [graph.likelihood.family.logp, *map(str, model.value_vars), len(seen)]

    def identify(variable: Any) -> Any:
        if isinstance(variable, Constant) and variable.data is not None:
            return str(variable.type), np.asarray(variable.data).tobytes()
        return seen.get(variable)

    for node in toposort([*model.basic_RVs, *model.potentials, model["theta"]]):
        key.append((str(node.op), *map(identify, node.inputs)))
        seen |= {output: (len(key), str(i)) for i, output in enumerate(node.outputs)}
    return tuple(key)


def sample(
    graph: Graph,
    start: Array,
    rng: np.random.Generator,
    defaults: dict[str, Any],
    given: dict[str, Any],
) -> Draws:
    """Run the chains, and once more if they mix poorly and no thinning was `given`.

    The second run changes only the `defaults`.
    """

    def run(settings: dict[str, Any]) -> Draws:
        theta, stats = draw(graph, start, rng, **settings)
        if isinstance(graph.likelihood, Mixture):
            theta = relabel(graph.likelihood, theta, start)
        return Draws(graph.likelihood, theta, stats, settings)

    draws = run(defaults | given)
    again = None if "thin" in given else diagnostics.retry(draws)
    return run(defaults | again | given) if again else draws


def draw(
    graph: Graph, theta: Array, rng: np.random.Generator, draws: int, thin: int, **settings: Any
) -> tuple[Array, xr.Dataset]:
    """Return (chains, draws, size) values of θ, started near `theta`, and their statistics."""
    graph.centre(theta)
    model, key, start = graph.model, _structure(graph), graph.start(theta)
    compiled = _compiled[key] = _compiled.get(key) or compile_model(model)
    if len(_compiled) > _MOST_COMPILED:
        _compiled.popitem(last=False)
    data = [
        np.array(variable.get_value(borrow=True), float, order="C", copy=None)
        for variable in model.data_vars
    ]
    centre = np.concatenate(
        [np.broadcast_to(start.get(rv.name, 0.0), rv.type.shape).ravel() for rv in model.free_RVs]
    )

    def initial(seed: int) -> Array:
        noise = np.random.default_rng(seed).normal(size=len(centre))
        return centre + _JITTER * noise / np.sqrt(graph.likelihood.n)

    target = compiled.for_nutpie(data, len(centre), initial)
    defaults = {
        "adaptation": "low_rank" if len(centre) <= _MOST_LOW_RANK else "diag",
        "progress_bar": parallel.interactive(),
        "cores": parallel.cores(),
    }
    with parallel.one_blas_thread():
        trace = nutpie.sample(
            target,
            draws=draws * thin,
            seed=int(rng.integers(2**63)),
            save_warmup=False,
            **defaults | settings,
        )
    stats = trace["sample_stats"].to_dataset()[list(_STATS)].rename(_STATS).drop_attrs()
    kept = slice(thin - 1, stats.sizes["draw"] // thin * thin, thin)  # fewer after an interrupt
    vectors = trace["posterior"]["vector"].to_numpy()[:, kept]
    if not np.isfinite(vectors).all() or not vectors.size:
        raise KeyboardInterrupt  # nutpie swallows it, and pads the unfinished chains
    stats = stats.isel(draw=kept).assign_coords(draw=np.arange(vectors.shape[1]))
    thetas = compiled.theta(vectors.reshape(-1, len(centre)), *data)
    return thetas.reshape(*vectors.shape[:2], -1), stats
