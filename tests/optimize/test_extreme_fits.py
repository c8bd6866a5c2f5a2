"""Fits at the edges of a family: rare rows among many, huge counts and a moving end."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import generator, quiet
from scipy import stats

import bayesjoint as bj
from bayesjoint.optimize.recipes.starts.subsample import with_rare_rows

MANY = 40_000


def test_a_hurdle_with_rare_positives():
    rng = generator()
    cost = np.zeros(MANY)
    cost[rng.choice(MANY, 12, replace=False)] = rng.gamma(2, 500, 12)
    fit = bj.Model("cost ~ 1", {"cost": cost}, "gamma", zero="1").fit(None)
    assert np.exp(fit.params["location"].item()) == pytest.approx(cost.sum() / 12, rel=1e-4)


def test_survival_with_rare_events():
    time = generator(1).exponential(1000, MANY)
    rows = {"time": time.clip(max=1), "event": time < 1}
    fit = bj.Model("surv(time, event) ~ 1", rows, "weibull").fit(None)
    shape, _, scale = stats.weibull_min.fit(
        stats.CensoredData.right_censored(rows["time"], ~rows["event"]), 1, floc=0, scale=1000
    )
    law = stats.weibull_min(shape, scale=scale)
    known = np.where(rows["event"], law.logpdf(rows["time"]), law.logsf(1)).sum()
    assert fit.loglik == pytest.approx(known, abs=0.01)


def test_a_sample_keeps_a_rare_level_and_weighs_it_down():
    rng = generator(2)
    rows = pd.DataFrame({"y": rng.normal(size=MANY), "g": np.where(np.arange(MANY) < 7, "r", "u")})
    objective = bj.Model("y ~ g", rows).fit(None).objective
    sample = with_rare_rows(objective, np.sort(rng.choice(MANY, 2000, replace=False)), rng)
    is_rare = np.isin(sample.y, rows.y[:7])
    assert is_rare.sum() == 7
    assert sample.w[is_rare].sum() / sample.n == pytest.approx(7 / MANY, rel=0.01)


@pytest.mark.parametrize("mean", [5, 1e9, 1e13])
def test_the_negative_binomial_reaches_poissons_limit_at_any_mean(mean):
    rows = {"y": stats.binom.rvs(int(4 * mean), 0.25, size=300, random_state=generator(3))}
    poisson = bj.Model("y ~ 1", rows, "poisson").fit(None)
    wider = bj.Model("y ~ 1", rows, "negative_binomial").fit(None)
    assert wider.loglik > poisson.loglik - 0.01


def test_a_tiny_dispersion_of_huge_counts_is_not_called_poissons():
    rng = generator(4)
    y = rng.poisson(rng.gamma(1e7, 1e2, 400))
    fit = bj.Model("y ~ 1", {"y": y}, "negative_binomial").fit(None)
    assert fit.predict(kind="sd")[0] == pytest.approx(y.std(), rel=1e-3)
    assert not fit.notes


def test_a_group_that_outlives_the_follow_up_is_no_fault():
    arm = np.tile(list("abc"), 600)
    time = generator(5).exponential(np.where(arm == "c", 40, 1))
    rows = {"arm": arm, "time": time.clip(max=2), "event": time < 2}
    assert not bj.Model("surv(time, event) ~ arm", rows, "weibull").fit().notes


@pytest.mark.parametrize("stream", range(3))
def test_a_gev_with_smooths_in_every_part_has_a_maximum(stream):
    x, z, w, u = generator(10 + stream).uniform(size=(4, 800))
    law = stats.genextreme(0.3 - 0.6 * w**2, 4 * np.sin(9 * x), np.exp(2 * np.sin(np.pi * z)))
    rows = {"x": x, "z": z, "w": w, "y": law.ppf(u)}
    fit = bj.Model("y ~ s(x)", rows, "gev", scale="s(z)", skew="s(w)").fit(None)
    assert fit.weak_penalty is None
    assert fit.loglik > law.logpdf(rows["y"]).sum() - 5


@pytest.mark.parametrize("term", ["(1 | g)", "s(x)"])
def test_a_few_rows_above_a_limit_beside_a_random_term(term):
    rng = generator(6)
    rows = pd.DataFrame({"x": rng.normal(size=4000), "g": rng.integers(10, size=4000)})
    rows["y"] = np.maximum(rng.normal(-2.7, size=4000), 0)
    plain = bj.Model("censored(y, lower=0) ~ x", rows).fit(None)
    with quiet(bj.FitWarning):
        fit = bj.Model(f"censored(y, lower=0) ~ x + {term}", rows).fit(None)
    assert fit.loglik > plain.loglik - 1


@pytest.mark.parametrize("on_dask", [False, True])
def test_a_mixture_finds_a_small_far_component(on_dask):
    rng = generator(7)
    rows = pd.DataFrame({"x": rng.normal(size=MANY)})
    rows["y"] = np.where(rows.index % 2000, 1 + rows.x, 30) + rng.normal(size=MANY)
    data = dd.from_pandas(rows, npartitions=3) if on_dask else rows
    fit = bj.Model("y ~ x", data, components=2).fit()
    assert MANY * fit.params["weights"][1].item() == pytest.approx(20, abs=0.5)
    assert fit.loglik == pytest.approx(fit.logpdf(rows).sum(), abs=0.1)
