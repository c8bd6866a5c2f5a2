"""Default fits and posteriors that a change of design must not move.

Running this file writes their answers anew.
"""

import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import quiet, seed
from numpy.testing import assert_allclose

import bayesjoint as bj

FROZEN = Path(__file__).parent / "frozen"
STRAIGHT = "x + z + u + g"

#: Each model's formula, its family and its other arguments.
MODELS = {
    "straight": (f"y ~ {STRAIGHT}", "normal", {"scale": "z + u"}),
    "interaction": ("y ~ z * g + x + I(x**2)", "student_t", {"scale": "z + g"}),
    "weights": (f"y ~ {STRAIGHT} + offset(u / 5)", "normal", {"scale": "z", "weights": "w"}),
    "many levels": ("y ~ x + z + C(firm)", "normal", {"scale": "z"}),
    "ties": (f"rounded ~ {STRAIGHT}", "student_t", {"scale": "z + u"}),
    "skewed": (f"y ~ {STRAIGHT}", "skew_normal", {"scale": "z", "skew": "u + z"}),
    "gamma": (f"size ~ {STRAIGHT}", "gamma", {"scale": "z + u"}),
    "beta": (f"share ~ {STRAIGHT}", "beta", {"scale": "u"}),
    "gev": (f"y ~ {STRAIGHT}", "gev", {"scale": "z"}),
    "poisson": (f"count ~ {STRAIGHT}", "poisson", {}),
    "negative binomial": (f"count ~ {STRAIGHT}", "negative_binomial", {"scale": "u"}),
    "inflated zeros": (f"visits ~ {STRAIGHT}", "negative_binomial", {"zero": "z + u"}),
    "hurdle": (f"cost ~ {STRAIGHT}", "gamma", {"zero": "z + u"}),
    "survival": (f"surv(time, event) ~ {STRAIGHT}", "weibull", {"scale": "z"}),
    "tobit": (f"censored(clipped, lower=0) ~ {STRAIGHT}", "normal", {"scale": "z"}),
    "truncated": (f"truncated(y, lower=-9) ~ {STRAIGHT}", "normal", {"scale": "z"}),
    "mixture": ("mixed ~ x + z + u", "normal", {"components": 2, "gate": "z + u"}),
    "smooths": ("y ~ s(x) + s(dose) + s(u) + z + g", "normal", {"scale": "s(z)"}),
    "smooths by level": ("y ~ s(x, by=g, k=8) + s(hour, period=24) + z", "student_t", {}),
    "tensor": ("y ~ te(x, z, k=5) + g", "normal", {}),
    "intercepts": (f"y ~ {STRAIGHT} + (1 | site)", "normal", {"scale": "z", "weights": "w"}),
    "slopes": (f"y ~ {STRAIGHT} + (1 + z | site)", "normal", {}),
    "crossed": (f"y ~ {STRAIGHT} + (z || site) + (1 | rater)", "student_t", {}),
    "groups in the scale": ("y ~ s(x) + z + (1 | site)", "normal", {"scale": "z + (1 | site)"}),
    "grouped counts": (f"count ~ {STRAIGHT} + (1 | site)", "negative_binomial", {}),
    "smooth counts with zeros": ("visits ~ s(x) + z + u", "poisson", {"zero": "z"}),
    "grouped hurdle": ("cost ~ x + z + u + (1 | site)", "gamma", {"zero": "s(z)"}),
    "frailty": ("surv(time, event) ~ s(x) + z + u + (1 | site)", "weibull", {}),
    "grouped mixture": ("mixed ~ x + z + (1 | site)", "normal", {"components": 2}),
    "dask": (f"y ~ {STRAIGHT}", "student_t", {"scale": "z + u", "weights": "w"}),
    "dask with a smooth": ("visits ~ s(x) + z + u", "poisson", {"zero": "z"}),
}
#: The model and the method of each posterior.
POSTERIORS = [
    ("straight", "approximate"),
    ("hurdle", "approximate"),
    ("tobit", "approximate"),
    ("intercepts", "approximate"),
    ("straight", "sample"),
]
DASK_COPIES = 70  # of the rows, which are then more than the sample that stands in for them


def model_named(name):
    formula, family, arguments = MODELS[name]
    rows = pd.read_csv(FROZEN / "grouped-rows.csv")
    data = rows
    if name.startswith("dask"):
        data = dd.from_pandas(pd.concat([rows] * DASK_COPIES, ignore_index=True), npartitions=3)
    return bj.Model(formula, data, family, **arguments), rows


def fit_answer(name):
    with quiet():
        model, rows = model_named(name)
        fit = model.fit()
        locations = fit.predict(rows[:3], "location", interval=0.9)
        log_densities = fit.logpdf(rows[:3])
    table = fit.summary().drop("nu", level="part", errors="ignore")  # ν is flat where it is large
    return {
        "estimate": table["estimate"].tolist(),
        "se": table["se"].fillna(0).tolist(),
        "fit": [fit.loglik, fit.df, len(fit.notes)],
        "rows": [*np.ravel(locations), *log_densities],
    }


def posterior_answer(name, method, **settings):
    with quiet():
        post = getattr(model_named(name)[0], method)(seed=seed(), **settings)
    table = post.summary()
    return {"mean": table["mean"].tolist(), "sd": table["sd"].tolist()}


@pytest.fixture(scope="module")
def frozen():
    return json.loads((FROZEN / "defaults.json").read_text())


@pytest.mark.parametrize("name", MODELS)
def test_a_default_fit_is_as_it_was(frozen, name):
    for key, found in fit_answer(name).items():
        assert_allclose(found, frozen[name][key], rtol=1e-3, atol=1e-5, err_msg=key)


@pytest.mark.parametrize(("name", "method"), POSTERIORS)
def test_a_posterior_is_as_it_was(frozen, name, method):
    """Chains differ between processors, so this allows for their Monte Carlo error."""
    found, known = posterior_answer(name, method), frozen[f"{name} by {method}"]
    sds = np.array(known["sd"])
    assert (np.abs(np.subtract(found["mean"], known["mean"])) < 0.25 * sds).all()
    assert_allclose(found["sd"], sds, rtol=0.3)


if __name__ == "__main__":
    answers = {name: fit_answer(name) for name in MODELS}
    for name, method in POSTERIORS:
        answers[f"{name} by {method}"] = posterior_answer(name, method, draws=8000)
    lines = []
    for name, answer in answers.items():
        short = {key: [float(f"{x:.8g}") for x in values] for key, values in answer.items()}
        lines.append(f"{json.dumps(name)}: {json.dumps(short)}")
    (FROZEN / "defaults.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
