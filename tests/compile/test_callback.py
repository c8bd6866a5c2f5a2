"""The sampler's callback behaves as nutpie's own."""

import _thread
import signal
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from compiled import assert_agrees_with_pymc, call, target_of
from helpers import seed, short_sample
from numpy.testing import assert_allclose
from pytensor.raise_op import Assert

import bayesjoint as bj
from bayesjoint.compile import callback


class Awkward(bj.Prior):
    """It has transformed shapes, data of other types, a parameter check and an assertion."""

    def coefficients(self, part):
        k = len(part.term)
        share = pm.Dirichlet("share", np.ones(k))
        z = pm.ZeroSumNormal("z", shape=(2, k))[0]
        width = pm.Normal("width", 1)
        free = pm.CustomDist("free", logp=lambda value: -(value**2) / 2, shape=k)
        pm.Potential("checked", pm.distributions.dist_math.check_parameters(0 * width, width > -1))
        order = pm.Data("order", np.arange(k, dtype="int32")[::-1])
        cube = pytensor.shared(np.full((1, 1, k), 0.5))
        return Assert("too large")((z * pt.sqrt(share))[order] * cube[0, 0] + free, width < 5)


def test_a_prior_of_ones_own(data, monkeypatch):
    monkeypatch.setattr(sys, "unraisablehook", lambda what: pytest.fail(repr(what.exc_value)))
    model = bj.Model("y ~ a + b + d", data)
    pymc, point, compiled = target_of(model, Awkward())
    assert [value.shape for value in point.values()][1:3] == [(2,), (2, 2)]
    assert_agrees_with_pymc(pymc, point, compiled)
    assert call(compiled, point | {"width": -1.5})[:2] in [(3, -np.inf), (4, -np.inf)]
    assert call(compiled, point | {"width": 6.0})[0] == 1
    slope = short_sample(model, Awkward()).params["location"][1]
    assert_allclose(slope, model.fit(None).params["location"][1], atol=0.15)


def test_priors_that_differ_inside_a_distribution_share_no_code(data):
    class Mine(bj.Prior):
        def __init__(self, sd):
            self.sd = sd

        def coefficients(self, part):
            return pm.CustomDist("b", logp=lambda v: -((v / self.sd) ** 2) / 2, shape=1)

    for sd in (10.0, 0.001):
        assert_agrees_with_pymc(*target_of(bj.Model("y ~ a", data), Mine(sd)))


def test_a_discrete_prior_is_refused(data):
    class Spike(bj.Prior):
        def coefficients(self, part):
            return pm.Bernoulli("on", 0.5, shape=1) * pm.Normal("size", shape=1)

    with pytest.raises(ValueError, match="'on' is discrete"):
        bj.Model("y ~ a", data).sample(Spike())


@pytest.mark.parametrize("chains", [1, 2])
def test_an_interrupt_is_raised(data, chains, request):
    # A shell starts its background jobs with interrupts ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    sent = []

    def press(progress):
        if not sent and progress[0].finished_draws > 200:
            sent.append(_thread.interrupt_main())

    with pytest.raises(KeyboardInterrupt):
        bj.Model("y ~ 1", data).sample(
            draws=10**7, tune=100, chains=chains, seed=seed(), progress_callback=press
        )


def test_changed_internals_fall_back_on_nutpie(data, monkeypatch, caplog):
    model = bj.Model("y ~ 1", data)
    ours = short_sample(model, draws=500).summary()
    monkeypatch.setattr(callback, "CompiledPyMCModel", lambda other_fields: None)
    theirs = short_sample(model, draws=500).summary()
    assert "Compiling through nutpie" in caplog.text
    error = np.hypot(*(table["sd"] / np.sqrt(table["ess_bulk"]) for table in (ours, theirs)))
    assert (np.abs(ours["mean"] - theirs["mean"]) < 5 * error).all()
