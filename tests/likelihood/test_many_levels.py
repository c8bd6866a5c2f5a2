"""A factor with many levels is looked up, and gives the answers of its dense columns."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import generator, quiet, seed
from numpy.testing import assert_allclose

import bayesjoint as bj
from bayesjoint.design import design
from bayesjoint.design.indexed import Indexed


def panel(n, levels):
    rng = generator()
    rows = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("xzu"))
    rows["g"], rows["h"] = rng.permutation(n) % levels, rng.choice(list("abc"), n)
    rows["same"], rows["w"] = rng.normal(size=levels)[rows.g], rng.integers(1, 4, n)
    rows["y"] = 2 * rng.normal(size=levels)[rows.g] + rows.x + np.exp(rows.z / 3) * rows.u
    return rows


@pytest.mark.parametrize("options", [{"penalty": None}, {}, {"standardize": False}], ids=str)
@pytest.mark.parametrize(
    "model",
    [
        {"formula": "y ~ I(x + 1e6) + C(g) + h + x:h", "scale": "z", "weights": "w"},
        {"formula": "y ~ 0 + C(g) + x + offset(z)", "family": "student_t"},
        {"formula": "y ~ same + C(g) + x", "scale": "C(g) + z"},
        {"formula": "y ~ C(g) + same", "family": "skew_normal"},
    ],
    ids=lambda model: model["formula"],
)
def test_answers_are_those_of_the_dense_design(monkeypatch, model, options):
    rows = panel(600, 12)
    with quiet():
        dense = bj.Model(data=rows, **model).fit(**options)
        monkeypatch.setattr(design, "_MANY_LEVELS", 10)
        fit = bj.Model(data=rows, **model).fit(**options)
        assert isinstance(fit.objective.operator("location"), Indexed)
        assert not isinstance(dense.objective.operator("location"), Indexed)
        assert fit.objective.dropped == dense.objective.dropped
        assert_allclose(fit.loglik, dense.loglik, rtol=1e-7)
        assert_allclose(fit.predict(rows), dense.predict(rows), atol=1e-4)
        assert_allclose(fit.spec.sds["location"], dense.spec.sds["location"], atol=1e-7)
        for kind in ("observed", "sandwich"):
            ours, theirs = (f.with_errors(kind).se["location"] for f in (fit, dense))
            assert_allclose(ours, theirs, rtol=1e-3)


def test_the_samplers_see_the_same_likelihood(monkeypatch):
    rows, arguments = panel(300, 12), {"formula": "y ~ C(g) + x", "scale": "z"}
    dense = bj.Model(data=rows, **arguments).approximate("normal", seed=seed()).summary()
    monkeypatch.setattr(design, "_MANY_LEVELS", 10)
    found = bj.Model(data=rows, **arguments).approximate("normal", seed=seed(1)).summary()
    assert (np.abs(found["mean"] - dense["mean"]) < 0.2 * dense["sd"]).all()


def test_no_dense_design_is_formed():
    rows = panel(30_000, 300)
    bj.Model("y ~ x + C(g)", rows[:1000]).fit(None)  # compiling takes memory too
    tracemalloc.start()
    fit = bj.Model("y ~ x + C(g)", rows).fit(None)
    fitted, peak = fit.predict(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 300 * len(rows) / 3
    x, y = (rows[name] - rows.groupby("g")[name].transform("mean") for name in "xy")
    assert_allclose(fitted, rows.y - y + x * (x @ y) / (x @ x), atol=1e-7)
