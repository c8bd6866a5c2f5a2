import numpy as np
import pandas as pd
import pytest
from examples import crossing
from helpers import (
    FAMILIES,
    assert_optimal,
    generator,
    model_of,
    numeric_gradient,
    quiet,
    seed,
    slope,
    within,
)
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesjoint as bj


def components(data, theta):
    """log π_j + log f_j for y ~ a + b + d, scale c, gate d, with two normal components."""
    x = np.column_stack([np.ones(200), data[["a", "b", "d"]]])
    logit = theta[12] + theta[13] * data.d.values
    return np.array(
        [
            special.log_expit(sign * logit)
            + stats.norm.logpdf(data.mixed, x @ own[:4], np.exp((own[4] + own[5] * data.c) / 2))
            for sign, own in zip((-1, 1), theta[:12].reshape(2, 6), strict=True)
        ]
    )


def flat(params):
    return np.append(np.hstack([params["location"], params["scale"]]), params["gate"][1])


@pytest.mark.parametrize("solver", ["newton", "lqa"])
@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp", "hard"])
def test_the_penalty_is_weighted_by_the_mixing_weights(data, penalty, solver):
    fit = model_of("mixture", data, gate="d").fit(penalty, standardize=False, solver=solver)
    theta, (first, second) = flat(fit.params), fit.params["weights"].values
    tau = (
        np.repeat(fit.tau, [6, 6, 2])
        / np.abs(flat(fit.initial))
        * ([0, 1, 1, 1, 0, 1] * 2 + [0, 1])
    )
    score = numeric_gradient(lambda t: special.logsumexp(components(data, t), 0).mean(), theta)
    assert_optimal(
        score, theta, np.repeat([first, second, 1], [6, 6, 2]) * slope(penalty, np.abs(theta), tau)
    )
    assert first > second
    assert (theta == 0).any()


def test_errors_membership_and_quantiles(data):
    fit = model_of("mixture", data, gate="d").fit(None)
    theta = flat(fit.params)

    def loglik(t):
        return special.logsumexp(components(data, t), 0).sum()

    hessian = numeric_gradient(lambda t: numeric_gradient(loglik, t, 1e-4), theta, 1e-4)
    assert_allclose(flat(fit.se), np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-4)
    assert_allclose(fit.membership(), special.softmax(components(data, theta), 0).T, atol=1e-12)
    location = fit.predict(kind="location")
    sd = np.exp(fit.predict(kind="scale") / 2)
    weights = fit.predict(kind="gate")
    q = fit.predict(kind="quantile", q=0.4)
    assert_allclose((weights * stats.norm.cdf(q[:, None], location, sd)).sum(axis=1), 0.4)
    assert_allclose(
        fit.predict(kind="sd") ** 2,
        (weights * (sd**2 + location**2)).sum(axis=1) - fit.predict() ** 2,
    )


def test_tone_reaches_the_narrow_component(reference, r_data):
    known = reference["tone_mixture"]["best"]
    fit = bj.Model("tuned ~ stretchratio", r_data("tone"), components=2).fit(None)
    assert_allclose(fit.loglik, known["loglik"], atol=1e-6)
    assert_allclose(fit.params["weights"], known["weights"], atol=1e-5)
    assert_allclose(fit.params["location"], known["beta"], atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_separates_two_lines(data, family):
    with quiet(bj.FitWarning):
        fit = bj.Model(
            "z ~ a + b", data.assign(z=within(family, data.mixed)), family, components=2
        ).fit()
    assert fit.converged
    # Even the true model puts a row wrong now and then, where a tail reaches the other line.
    assert ((fit.membership()[:, 1] > 0.5) != (data.mixed != data.y)).sum() <= 4


def test_the_gate_selects_its_covariate_and_bic_counts_components():
    rng = generator()
    frame = pd.DataFrame(rng.normal(size=(400, 3)), columns=list("xuv"))
    second = rng.random(400) < special.expit(2 * frame.u - 1)
    frame["y"] = np.where(second, 4 - frame.x, frame.x) + 0.6 * rng.normal(size=400)
    gated = bj.Model("y ~ x", frame, components=2, gate="u + v").fit()
    assert (np.abs(gated.params["gate"][1] - [-1, 2, 0]) < 4 * gated.se["gate"][1])[:2].all()
    assert gated.params["gate"].sel(gate_term="v").sum() == 0
    with quiet(bj.FitWarning):
        bics = [bj.Model("y ~ x", frame, components=m).fit(None).bic for m in (1, 2, 3)]
    assert gated.bic < bics[1] == min(bics)


def test_a_collapsed_component_warns():
    y = np.append(generator().normal(size=100), [10.0] * 10)
    with pytest.warns(bj.FitWarning, match="Component 1 has collapsed onto about 10 rows"):
        fit = bj.Model("y ~ 1", {"y": y}, components=2).fit(None)
    assert fit.converged
    assert np.isfinite(fit.loglik)


def test_crossing_lines_give_one_answer_for_every_seed():
    model = bj.Model("y ~ x", crossing(), components=2)
    slopes = [model.fit(seed=seed(k)).params["location"][:, 1] for k in range(4)]
    assert_allclose(slopes, [slopes[0]] * 4, atol=1e-6)
    assert_allclose(np.sort(slopes[0]), [-2, 2], atol=0.15)
