"""Answers that a change of design must not move. Running this file writes them anew."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import quiet
from numpy.testing import assert_allclose

import bayesjoint as bj

FROZEN = Path(__file__).parent / "frozen"
JOINT = {"formula": "y ~ a + b + d + g", "scale": "c + d"}
SKEWED = JOINT | {"family": "skew_t_normal", "skew": "d", "nu": 5}
MIXTURE = {"formula": "mixed ~ a + b + d", "scale": "c", "components": 2}
SEVERAL = {"formula": "y + other + third ~ a + b + d + g"}
KERNEL = {"formula": "y ~ a + b + d + g", "family": "kernel"}
KINDS = {"joint": SKEWED, "mixture": MIXTURE, "several": SEVERAL, "kernel": KERNEL}
PLAIN = {"adaptive": False, "standardize": False}


def cases():
    """Yield a name, the arguments of the model and those of its fit."""
    for kind, model in {"joint": JOINT, "mixture": MIXTURE, "several": SEVERAL}.items():
        for family in (
            "normal",
            "student_t",
            "skew_normal",
            "skew_t",
            "skew_t_normal",
            "lognormal",
        ):
            if kind != "several" or family not in ("skew_t_normal", "lognormal"):
                for penalty in (None, "scad"):
                    yield (
                        f"{kind} {family} {penalty}",
                        model | {"family": family},
                        {"penalty": penalty},
                    )
    for kind, model in KINDS.items():
        for solver in ("newton", "approximate" if kind == "several" else "lqa"):
            for penalty in ("lasso", "scad", "mcp", "hard"):
                yield f"{kind} {penalty} by {solver}", model, {"penalty": penalty, "solver": solver}
        for select in ("aic", "ebic", "gic", "cv"):
            yield f"{kind} {select}", model, {"select": select, "folds": 3}
        yield f"{kind} plain", model, {"penalty": "lasso", "tau": 0.03} | PLAIN
        yield f"{kind} keep", model, {"keep": "d"}
        weighted = {"formula": model["formula"] + " + offset(c / 9)", "weights": "w"}
        yield f"{kind} weights and offset", model | weighted, {}
        wide = {"formula": model["formula"] + " + starts_with('noise')"}
        yield f"{kind} wide", model | wide, {}
        if kind != "mixture":
            yield f"{kind} validation", model, {"validation": True}
    yield "joint cp", {"formula": JOINT["formula"]}, {"select": "cp"}
    yield "joint splines", JOINT | {"formula": "y ~ cr(a, df=3) + poly(b, 2) + d:g"}, {}
    yield "joint weak ridge", SKEWED | {"formula": "half ~ d", "scale": "1"}, {"penalty": None}
    yield "several cp", SEVERAL | {"family": "student_t", "nu": 6}, {"select": "cp", "folds": 3}
    yield (
        "several one skewed",
        SEVERAL | {"family": "skew_normal", "skew": "y"},
        {"penalty": "lasso"},
    )
    yield "mixture gate", MIXTURE | {"gate": "c + d"}, {}
    for intercept in ("mean", "median"):
        family = bj.Kernel(adjust=1, start=intercept, intercept=intercept)
        yield f"kernel {intercept}", KERNEL | {"family": family}, {"penalty": None}


CASES = {name: (model, options | {"ridge": 0}) for name, model, options in cases()}
CASES |= {f"{kind} default": (model, {}) for kind, model in KINDS.items()}


def answer(name, rows):
    model, options = CASES[name]
    if options.get("validation"):
        rows, options = rows[:80], options | {"validation": rows[80:]}
    with quiet():
        fit = bj.Model(data=rows, **model).fit(**options)
        quantiles = fit.predict(rows[:2], "quantile", 0.9)
    table = fit.summary()
    finite = table.index.get_level_values("part") != "nu"  # flat, when its estimate is large
    return {
        "estimate": table["estimate"][finite].tolist(),
        "se": table["se"][finite].fillna(0).tolist(),
        "fit": [fit.loglik, fit.df, len(fit.notes), *np.ravel(quantiles)],
        "tau": [*np.ravel(fit.tau or 0), fit.tau_precision or 0],
    }


@pytest.fixture(scope="module")
def frozen():
    return pd.read_csv(FROZEN / "rows.csv"), json.loads((FROZEN / "answers.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_as_it_was(frozen, name):
    for key, found in answer(name, frozen[0]).items():
        assert_allclose(found, frozen[1][name][key], rtol=1e-4, atol=1e-6, err_msg=key)


if __name__ == "__main__":
    rows, lines = pd.read_csv(FROZEN / "rows.csv"), []
    for name in CASES:
        short = {k: [float(f"{x:.8g}") for x in v] for k, v in answer(name, rows).items()}
        lines.append(f"{json.dumps(name)}: {json.dumps(short)}")
    (FROZEN / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
