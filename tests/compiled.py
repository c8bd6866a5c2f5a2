"""Call the sampler's compiled log-density, as nutpie does."""

import ctypes

import numpy as np
from helpers import generator, quiet
from numpy.testing import assert_allclose

from bayesjoint.bayes.nuts import sampler


def target_of(model, prior):
    built = model._graph(model._prior(prior))
    with quiet():
        theta = model.fit(None).objective_terms["theta"]
    return built.model, built.point(theta), sampler._compile(built, theta).compiled


def call(compiled, point):
    """Return the status, value and gradient, as nutpie gets them."""
    x = np.concatenate([np.ravel(value) for value in point.values()])
    gradient, value = np.empty(len(x)), np.empty(1)
    pointers = [a.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for a in (x, gradient, value)]
    status = compiled.compiled_logp_func.ctypes(len(x), *pointers, compiled.user_data.ctypes.data)
    return status, value.item(), gradient


def assert_agrees_with_pymc(pymc, point, compiled):
    rng = generator()
    point = {name: value + rng.uniform(-0.2, 0.2, value.shape) for name, value in point.items()}
    expected = pymc.compile_fn([pymc.logp(), pymc.dlogp()], mode="FAST_COMPILE")(point)
    status, value, gradient = call(compiled, point)
    assert status == 0
    assert_allclose(value, expected[0], rtol=1e-10)
    assert_allclose(gradient, expected[1], rtol=1e-7, atol=1e-8)
