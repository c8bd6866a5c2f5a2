"""Every derivative written by hand agrees with the model's graph, at a random θ."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import generator, quiet, scale_of
from numpy.testing import assert_allclose
from scipy import stats

import bayesjoint as bj
from bayesjoint.optimize.shrinkage import Shrinkage

ONE, SEVERAL = "y ~ a + g + offset(b)", "y + other + mixed ~ a + g + offset(b)"
MIXED = {"formula": "mixed ~ a + offset(b)", "scale": "c", "components": 3, "gate": "d + g"}
CENSORED = "interval(low, high) ~ a"  # with rows that are exact, open at either end, or neither
MODELS = {
    **{
        name: {
            "formula": f"{'count' if family.support.has_steps else 'unit'} ~ a + g + offset(b / 9)",
            "family": name,
        }
        | scale_of(name, "c + offset(d / 9)")
        | ({"skew": "d"} if "skew" in family.parameters else {})
        for name, family in bj.FAMILIES.items()
    },
    "many levels": {"formula": "y ~ a + C(k) + b", "family": "student_t", "scale": "C(k) + c"},
    "a formula for nu": {"formula": ONE, "family": "student_t", "nu": "c"},
    "inflated zeros": {"formula": "count ~ a", "family": "negative_binomial", "zero": "b"},
    "hurdle": {"formula": "count ~ a", "family": "box_cox_t", "zero": "b", "nu": 5},
    **{
        f"censored {family}": {"formula": CENSORED, "family": family, "scale": "c"}
        for family in ("student_t", "weibull", "box_cox_normal", "gamma", "beta", "skew_normal")
    },
    "truncated": {"formula": "truncated(unit, lower=low - 0.05, upper=high + 0.05) ~ a"},
    "censored mixture": {"formula": CENSORED, "components": 2},
    "censored, with random terms": {"formula": CENSORED + " + (1 | k)"},
    "fixed nu": {"formula": ONE, "family": "skew_t", "nu": 4},
    "mixture with gates and free nu": MIXED | {"family": "skew_t_normal", "skew": "d"},
    "mixture with constant weights": MIXED | {"family": "student_t", "nu": 5, "gate": "1"},
    "random terms": {
        "formula": "y ~ s(a, k=5, by=g) + (1 + b | k) + (1 | g:k) + offset(b)",
        "family": "skew_t",
        "scale": "te(c, d, k=3) + (c || k)",
        "skew": "(1 | g)",
    },
    "mixture with random terms": MIXED
    | {"formula": "mixed ~ s(a, k=4) + (1 | k)", "gate": "s(d, k=4) + (1 | g)"},
    "several normal": {"formula": SEVERAL},
    "several with free nu": {"formula": SEVERAL, "family": "student_t"},
    "several, some skewed": {"formula": SEVERAL, "family": "skew_normal", "skew": "y + mixed"},
    "several skewed, with free nu": {"formula": SEVERAL, "family": "skew_t"},
    "kernel, mean": {"formula": ONE, "family": bj.Kernel(intercept="mean")},
    "kernel, median": {"formula": ONE, "family": bj.Kernel(intercept="median")},
}


def plain_function(inputs, outputs):
    return pytensor.function(
        inputs, outputs, mode=pytensor.Mode("py", "merge"), on_unused_input="ignore"
    )


@pytest.mark.parametrize("name", MODELS)
def test_an_objective_agrees_with_its_graph(data, name, monkeypatch):
    monkeypatch.setattr("bayesjoint.design.design._MANY_LEVELS", 4)
    rng, rows = generator(), data[:30].assign(unit=lambda d: d.y / 50, g=list("uvw") * 10)
    rows["k"], rows["count"] = np.arange(30) // 6, np.arange(30) % 4
    rows["low"] = (rows.unit - rows.k % 2 / 20).mask(rows.index % 5 == 0)
    rows["high"] = rows.unit.mask(rows.index % 5 == 1)
    model = bj.Model(data=rows, weights=rng.integers(1, 4, 30), **MODELS[name])
    objective = model._graph(model._prior("normal")).objective
    theta = rng.uniform(-0.3, 0.3, objective.size)
    theta[objective.layout.part("precision")] += np.eye(3)[np.triu_indices(3)][
        : objective.layout.part("precision").sum()
    ]
    theta[objective.layout.part("nu")] += 2 * (name != "sinh_arcsinh")
    theta[objective.layout.part("skew")] /= 1 + 99 * (name == "gev")  # so that no row is outside

    x, w = pt.vector(shape=theta.shape), pt.dvector()
    arrays = {key: pt.constant(value) for key, value in objective.graph_data().items()}
    total = w @ objective.graph(arrays | {"w": w}, [x[at] for at in objective.layout.slices])
    function = plain_function([x, w], [total, *pytensor.grad(total, [x, w])])
    point, (total, gradient, _) = objective.evaluate(theta), function(theta, objective.w)
    assert_allclose(-objective.n * point.loss, total, rtol=1e-10)
    assert_allclose(-objective.n * point.gradient, gradient, rtol=1e-7, atol=1e-7)

    for index in (np.arange(len(theta)), np.arange(1, len(theta), 2)):
        # The graph's gradients along a random line give curvatures, and each row's score.
        line = np.zeros(len(theta))
        line[index] = rng.normal(size=len(index))
        ends = (function(theta + step * line, objective.w) for step in (1e-6, -1e-6))
        _, curvature, scores = ((above - below) / 2e-6 for above, below in zip(*ends, strict=True))
        found = -objective.n * objective.hessian(point, index) @ line[index]
        assert_allclose(found, curvature[index], rtol=1e-5, atol=1e-4)
        # A kernel's intercept maximises nothing, and random terms make the rows dependent.
        if not (name.startswith("kernel") and 0 in index) and "random" not in name:
            along = line[index] @ objective.scores(point, index)
            found = objective.w @ along**2 / objective.n
            assert_allclose(found, np.cov(scores, aweights=objective.w, ddof=0), rtol=1e-5)

    if objective.spec.kind.has("surrogate"):
        thetas = np.array([theta, 0.9 * theta])
        expected = np.array([np.hstack(function(each, objective.w)[:2]) for each in thetas])
        assert_allclose(objective.log_likelihoods(thetas, True), expected, rtol=1e-7, atol=1e-7)
        assert_allclose(objective.log_likelihoods(thetas), expected[:, :1], rtol=1e-10)
        every = np.arange(objective.layout.coefficients)
        hessians = [objective.hessian(objective.evaluate(t), every) for t in thetas]
        assert_allclose(objective.mean_hessian(thetas), np.mean(hessians, axis=0), atol=1e-10)

    params = objective.params(x)
    for key, value in zip(params, plain_function([x], list(params.values()))(theta), strict=True):
        assert_allclose(objective.params(theta[None])[key][0], value, atol=1e-10, err_msg=key)


def test_the_weak_ridge_and_the_penalty_agree_with_the_priors_graph(data):
    data["y"] = stats.chi2.ppf((generator().permutation(200) + 0.5) / 200, 1)
    model = bj.Model("y ~ 1", data, "skew_normal", scale="c + g", skew="d")
    with quiet(bj.FitWarning):
        fit = model.fit("lasso", tau=0.01, adaptive=False)
    assert fit.weak_penalty
    objective, pymc = model._objective("standardised"), model.to_pymc(fit.prior)
    shrinkage = Shrinkage.over(objective, bj.Lasso(), ()).with_weak_penalty(objective).times(0.01)
    theta = generator(1).uniform(-0.3, 0.3, objective.size)
    at = {v.name: theta[s] for v, s in zip(pymc.value_vars, objective.layout.slices, strict=True)}
    logp, gradient = pymc.compile_fn([pymc.logp(), pymc.dlogp()], mode="FAST_COMPILE")(at)
    point = objective.evaluate(theta)
    sparse = shrinkage.each(shrinkage.slopes(theta) / shrinkage.norms(theta)) * theta
    assert_allclose(-logp / 200, point.loss + shrinkage.value(theta))
    assert_allclose(-gradient / 200, shrinkage.smooth_gradient(point) + sparse)
