"""The sparse designs that three of the papers simulate, and how they score an estimate."""

import numpy as np
import pandas as pd

PENALTIES = ("scad", "lasso", "hard")


def uniform_columns(rng, n, stems, each=8):
    """Return U(-1, 1) covariates named by each stem and a number from 1."""
    names = [f"{stem}{j}" for stem in stems for j in range(1, each + 1)]
    return pd.DataFrame(rng.uniform(-1, 1, (n, len(names))), columns=names)


def terms(stem, coefficients):
    """Return the formula, without an intercept, of the columns whose coefficient is not zero."""
    return " + ".join(["0", *(f"{stem}{j + 1}" for j in np.flatnonzero(coefficients))])


def padded(estimates, size=8):
    """Spread labelled estimates over all the numbered columns, with zeros for those absent."""
    out = np.zeros((*estimates.shape[:-1], size))
    out[..., [int(label[1:]) - 1 for label in estimates[estimates.dims[-1]].values]] = estimates
    return out


def presence(result):
    """Return each coefficient's chance of being in the model, which for a fit is 0 or 1."""
    if result.kind == "fit":
        return (result.params != 0).astype(float)
    return (result.idata["posterior"].to_dataset() != 0).mean(["chain", "draw"])


def selection(name, estimate, chance, truth, error="MSE", weight=1.0):
    """Return the papers' metrics: zeros found (C), zeros in error (IC), and the squared error."""
    zero = np.asarray(chance) <= 0.5
    return {
        f"{name} C": (zero & (truth == 0)).sum(),
        f"{name} IC": (zero & (truth != 0)).sum(),
        f"{name} {error}": weight * ((np.asarray(estimate) - truth) ** 2).sum(),
    }


def scored(result, truth, error="MSE", weight=1.0):
    """Return `selection` for each part that `truth` names, and whether the result warned."""
    found, chances = {}, presence(result)
    for part, real in truth.items():
        estimate, chance = padded(result.params[part]), padded(chances[part])
        found |= selection(part, estimate, chance, real, error, weight)
    return found | {"warned": bool(result.notes)}
