"""Levels whose rows are certain, beside random terms; and terms that are shrunk to nothing."""

import numpy as np
import pandas as pd
import pytest
from helpers import generator, quiet

import bayesjoint as bj

RANDOM_TERMS = ["(1 | site)", "s(x)"]
#: The response, the family, its other arguments, and the part in which level c is separated.
KINDS = {
    "zero counts": ("count ~ arm", "poisson", {}, "location"),
    "overdispersed zeros": ("count ~ arm", "negative_binomial", {}, "location"),
    "all censored": ("censored(level, lower=0) ~ arm", "normal", {}, "location"),
    "all behind the hurdle": ("cost ~ 1", "gamma", {"zero": "arm"}, "zero"),
}


@pytest.fixture(scope="module")
def rows():
    rng = generator()
    rows = pd.DataFrame({"arm": np.tile(list("abc"), 80), "site": rng.integers(10, size=240)})
    rows["x"] = rng.uniform(-2, 2, 240)
    mean = 3 * np.exp(0.3 * rng.normal(size=10)[rows.site] + 0.3 * np.sin(2 * rows.x))
    others = rows.arm != "c"
    rows["count"] = rng.poisson(mean * rng.gamma(5, 0.2, 240)) * others
    rows["level"] = np.maximum(mean + rng.normal(size=240), 0) * others
    rows["cost"] = rng.gamma(3, mean) * (rng.random(240) < 0.8) * others
    return rows


def model_of(kind, term, rows):
    formula, family, arguments, _ = KINDS[kind]
    return bj.Model(f"{formula} + {term}", rows, family, **arguments)


@pytest.mark.parametrize("term", RANDOM_TERMS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_default_fit_keeps_a_separated_factor(kind, term, rows):
    with quiet(bj.FitWarning):
        fit = model_of(kind, term, rows).fit()
    assert np.exp(fit.logpdf(rows[rows.arm == "c"])).mean() > 0.85


@pytest.mark.parametrize("term", RANDOM_TERMS)
@pytest.mark.parametrize("kind", KINDS)
def test_maximum_likelihood_warns_of_separation(kind, term, rows):
    with pytest.warns(bj.FitWarning, match=r"arm|no maximum|infinity"):
        model_of(kind, term, rows).fit(None)


def test_every_term_of_a_default_fit_adds_to_the_likelihood():
    """Many weak factors give the ridge a small variance, which leaves some of them almost zero."""
    rng = generator(1)
    rows = pd.DataFrame({f"f{k}": rng.choice(list("abcd"), 400) for k in range(12)})
    rows["y"] = 2 * (rows.f0 == "a") + 0.3 * (rows.f1 == "b") + rng.standard_t(4, 400)
    tests = bj.Model("y ~ .", rows, scale=".").fit().terms().dropna(subset="p_value")
    assert ("location", "f0") in tests.index
    assert (tests["p_value"] < 0.5).all()


@pytest.mark.parametrize("term", RANDOM_TERMS)
@pytest.mark.parametrize("stream", range(3))
def test_a_mixture_keeps_a_level_of_zeros_in_every_component(term, stream):
    rng = generator(10 + stream)
    rows = pd.DataFrame({"f": rng.choice(list("abcd"), 400), "site": rng.integers(20, size=400)})
    rows["x"] = rng.uniform(size=400)
    rows["y"] = rng.poisson(rng.choice([2, 15], 400)) * (rows.f != "d")
    with quiet(bj.FitWarning):
        fit = bj.Model(f"y ~ f + {term}", rows, "poisson", components=2).fit()
    assert fit.predict(rows[rows.f == "d"]).mean() < 0.2


@pytest.mark.parametrize("stream", range(3))
def test_a_number_that_separates_the_zeros_warns(stream):
    rng = generator(20 + stream)
    x = rng.uniform(size=400)
    rows = {"x": x, "y": rng.gamma(3, size=400) * (x < 0.7)}
    with pytest.warns(bj.FitWarning, match="no finite"):
        bj.Model("y ~ 1", rows, "gamma", zero="x").fit(None)
