"""Run NUTS with nutpie, compiling each model structure once per process."""

import dataclasses
from collections import OrderedDict
from typing import Any

import numpy as np
import nutpie
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from bayesjoint import parallel
from bayesjoint.arrays import Array
from bayesjoint.bayes.graph import Graph

_MOST_COMPILED = 16
_compiled: OrderedDict[Any, Any] = OrderedDict()
_JITTER = 0.5  # in units of 1/√n


def _structure(graph: Graph) -> Any:
    """Return a key that two models share only if they differ in nothing but their `pymc.Data`."""
    model, seen, key = graph.model, {}, []

    def identify(variable: Any) -> Any:
        if isinstance(variable, Constant):
            return str(variable.type), np.asarray(variable.data).tobytes() if variable.data is not None else None
        if isinstance(variable, SharedVariable):
            return variable.name, str(variable.type)
        return seen.get(variable)

    for node in toposort([*model.basic_RVs, *model.potentials, model["theta"]]):
        key.append((str(node.op), *map(identify, node.inputs)))
        for output in node.outputs:
            seen[output] = len(seen)
    return graph.likelihood.family.logp, *(str(v) for v in model.value_vars), *key


def _compile(graph: Graph) -> Any:
    key = _structure(graph)
    if key not in _compiled:
        _compiled[key] = nutpie.compile_pymc_model(graph.model, var_names=["theta"])
        while len(_compiled) > _MOST_COMPILED:
            _compiled.popitem(last=False)
    compiled = _compiled[key]
    used = {variable.name for variable in compiled.shared_var_keys}
    data = {v.name: v.get_value() for v in graph.model.data_vars if v.name in used}
    return compiled.with_data(**data)


def draw(
    graph: Graph, theta: Array, rng: np.random.Generator, **settings: Any
) -> tuple[Array, xr.Dataset]:
    """Sample from around θ. Return (chains, draws, size) values of θ, and the sampler's statistics."""
    compiled, start = _compile(graph), graph.start(theta)
    shapes = dict(zip(compiled.shape_info[0], compiled.shape_info[2], strict=True))
    centre = np.concatenate(
        [
            np.broadcast_to(start.get(rv.name, 0.0), shapes[value.name]).ravel()
            for rv, value in zip(graph.model.free_RVs, graph.model.value_vars, strict=True)
        ]
    )

    def initial(seed: int) -> Array:
        noise = np.random.default_rng(seed).normal(size=len(centre))
        return centre + _JITTER * noise / np.sqrt(graph.likelihood.n)

    defaults = {"progress_bar": parallel.interactive(), "cores": parallel.cores()}
    with parallel.one_blas_thread():
        trace = nutpie.sample(
            dataclasses.replace(compiled, initial_point_func=initial),
            seed=int(rng.integers(2**63)),
            save_warmup=False,
            **{"adaptation": "low_rank"} | defaults | settings,
        )
    stats = trace["sample_stats"].to_dataset()
    names = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}
    stats = stats[["diverging", "energy", "step_size", "n_steps", "maxdepth_reached", *names]]
    return trace["posterior"]["theta"].to_numpy(), stats.rename(names).drop_attrs()
