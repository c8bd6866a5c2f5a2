"""How often `coverage` flags a centile of a model with group effects, when it is right or wrong."""

import numpy as np
import pandas as pd

import bayesjoint as bj

from replicate import Report

LEVELS = 150
ROWS = 3 * LEVELS
#: The formula and the family of each model.
MODELS = {
    "intercepts": ("y ~ x + (1 | g)", "normal"),
    "slopes": ("y ~ x + (1 + x | g)", "normal"),
    "crossed": ("y ~ x + (1 | g) + (1 | h)", "normal"),
    "counts": ("y ~ x + (1 | g)", "poisson"),
}


def simulate(rng, model, errors, effects, first_level=0):
    """Draw three rows for each level. Wrong errors are t with 2 df, or overdispersed counts."""
    g = np.arange(ROWS) % LEVELS
    h = rng.integers(20, size=ROWS)
    x = rng.normal(size=ROWS)
    mean = 0.5 * x + effects[0, g]
    if model == "slopes":
        mean += 0.7 * effects[1, g] * x
    if model == "crossed":
        mean += effects[1, h]
    if model == "counts":
        frailty = rng.exponential(size=ROWS) if errors == "wrong" else 1.0
        y = rng.poisson(np.exp(mean) * frailty)
    else:
        y = mean + (rng.standard_t(2, ROWS) if errors == "wrong" else rng.normal(size=ROWS))
    return pd.DataFrame({"y": y, "x": x, "g": g + first_level, "h": h + first_level})


def trial(rng, model, errors):
    formula, family = MODELS[model]
    effects = rng.normal(size=(2, LEVELS))
    fit = bj.Model(formula, simulate(rng, model, errors, effects), family).fit(None)
    same_levels = simulate(rng, model, errors, effects)
    new_levels = simulate(rng, model, errors, rng.normal(size=(2, LEVELS)), LEVELS)

    def flagged(data):
        return bj.coverage(fit, data=data)["outside"].mean()

    def shares():
        return {
            "fitted rows": flagged(None),
            "new rows": flagged(same_levels),
            "new levels": flagged(new_levels),
        }

    yield "fit", shares


if __name__ == "__main__":
    cells = {"model": list(MODELS), "errors": ["right", "wrong"]}
    Report(__doc__, "reading.md").study("mixed_checks", trial, cells, 50)
