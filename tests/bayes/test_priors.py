"""The seam between a prior's definition and the samplers that read it."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from helpers import generator
from numpy.testing import assert_allclose

import bayesjoint as bj
from bayesjoint.bayes.gibbs import hierarchy, shrinkage, state


@pytest.mark.parametrize("prior", [bj.Horseshoe(1, 2, 8), bj.Laplace()], ids=str)
def test_both_samplers_give_the_hyperparameters_the_same_density(data, prior):
    model = bj.Model("y ~ a + b + g", data)
    chosen = model._prior(prior)
    built = model._graph(chosen)
    n = built.objective.n
    tables = hierarchy.arrange(built.objective.layout, chosen, n)
    for index, variable in enumerate(prior.variables(3, n).hyper):
        logs = generator().normal(size=4)
        # The graph's variable is in the declared unit, and is not a logarithm.
        density = pm.logp(built.model[f"location_{variable.name}"], np.exp(logs) / variable.unit)
        expected = density.eval(mode=pytensor.Mode("py", "fast_compile")) + logs
        found = [shrinkage.log_hyperprior(tables, index, value) for value in logs]
        assert_allclose(np.diff(found), np.diff(expected))


def test_the_gibbs_sampler_starts_an_interaction_with_its_margins(data):
    model = bj.Model("y ~ a * b + c", data)
    layout = model._objective("canonical").layout
    tables = hierarchy.arrange(layout, model._prior("spike_slab"), len(data))
    block = layout.block("location")
    names = [block.terms[term].name for term in block.term_of[1:]]
    theta = np.zeros(layout.size)
    theta[1 + names.index("a:b")] = 1
    start = state.unpack(tables, state.initial_state(tables, theta))
    included = dict(zip(names, start.local[1:], strict=False))
    assert included == {"a": 1, "b": 1, "c": 0, "a:b": 1}
