"""Independent references and small tools that the tests share."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy import stats

import bayesjoint as bj

#: Set from pytest's --seed. Everything random in the tests goes through `seed` or `generator`.
SEED = 0
SAVED = Path(__file__).parent / "saved"
FAMILIES = list(bj.FAMILIES)
#: One model of each kind, as arguments for the `data` fixture.
KINDS = {
    "joint": {"formula": "y ~ {}", "family": "skew_t_normal", "scale": "c", "nu": 5},
    "lognormal": {"formula": "y ~ {}", "family": "lognormal", "scale": "c"},
    "mixture": {"formula": "mixed ~ {}", "scale": "c", "components": 2},
    "multivariate": {"formula": "y + other ~ {}", "family": "student_t", "nu": 6},
    "kernel": {"formula": "y ~ {}", "family": "kernel"},
}


#: What each criterion charges for a coefficient: Akaike (1974), Schwarz (1978), Chen and Chen
#: (2008) with γ = 1, and Fan and Tang (2013).
CRITERIA = {
    "aic": lambda n, p: 2,
    "bic": lambda n, p: np.log(n),
    "ebic": lambda n, p: np.log(n) + 2 * np.log(p),
    "gic": lambda n, p: np.log(np.log(n)) * np.log(max(n, p)),
}


def seed(stream=0):
    return 1000 * SEED + stream


def generator(stream=0):
    return np.random.default_rng(seed(stream))


def within(family, y):
    """Carry a response into a family's support, if it is not there."""
    support = (bj.FAMILIES[family] if family in FAMILIES else bj.FAMILIES["normal"]).support
    if not support.excludes(y).any():
        return y
    z = (y - y.mean()) / y.std()
    return np.round(20 * np.exp(z)) if support.has_steps else support.link.inverse(z)


def scale_of(family, formula):
    """Return the argument for a scale formula, if the family has a scale."""
    return {"scale": formula} if "scale" in bj.FAMILIES.get(family, family).parameters else {}


def model_of(kind, data, terms="a + b + d", **changes):
    arguments = KINDS[kind] | changes
    return bj.Model(arguments.pop("formula").format(terms), data, **arguments)


@contextmanager
def quiet(category=bj.BayesjointWarning):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        yield


def short_sample(model, prior="normal", **settings):
    """Sample too briefly for the diagnostics to pass."""
    with quiet(bj.SamplingWarning):
        brief = {"draws": 100, "tune": 200, "chains": 2, "seed": seed(1)}
        return model.sample(prior, **brief | settings)


def numeric_gradient(function, x, step=1e-6):
    moves = step * np.eye(len(x))
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in moves])


def numeric_hessian(function, x, step=3e-4):
    moves, out = step * np.eye(len(x)), np.zeros((len(x), len(x)))
    centre, axes = function(x), [function(x + h) + function(x - h) for h in moves]
    for i, j in zip(*np.triu_indices(len(x)), strict=True):
        both = function(x + moves[i] + moves[j]) + function(x - moves[i] - moves[j])
        out[i, j] = out[j, i] = (both - axes[i] - axes[j] + 2 * centre) / (2 * step**2)
    return out


def skew_t_normal_logpdf(y, location, scale, skew, nu):
    z = (y - location) / np.exp(scale / 2)
    return np.log(2) - scale / 2 + stats.t.logpdf(z, nu) + stats.norm.logcdf(skew * z)


def slope(penalty, t, tau):
    """p'(t; τ) as the papers print it."""
    return {
        "lasso": tau + 0 * t,
        "scad": np.where(t <= tau, tau, np.maximum(3.7 * tau - t, 0) / 2.7),
        "mcp": np.maximum(tau - t / 3, 0),
        "hard": 2 * np.maximum(tau - t, 0),
    }[penalty]


def assert_optimal(score, theta, slopes, atol=1e-6):
    """Hold the mean score to the subgradient conditions."""
    zero = theta == 0
    np.testing.assert_allclose(score[~zero], (slopes * np.sign(theta))[~zero], atol=atol)
    assert (np.abs(score[zero]) <= slopes[zero] + atol).all()
