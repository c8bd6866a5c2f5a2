"""SCAD beside the Laplace and horseshoe posteriors, on the skew-t-normal paper's design."""

from functools import partial

import numpy as np

from replicate import Report
from tables.skew_t_normal import TRUTH, model, simulate


def score(estimate, lower, upper):
    truth = np.concatenate(list(TRUTH.values()))
    errors = ((estimate.values - truth) ** 2).reshape(3, -1).sum(axis=1)
    covered = (lower <= truth) & (truth <= upper)
    return {f"{part} MSE": error for part, error in zip(TRUTH, errors, strict=True)} | {
        "total MSE": errors.sum(),
        "coverage, real": covered[truth != 0].mean(),
        "coverage, zero": covered[truth == 0].mean(),
    }


def scad(joint):
    table = joint.fit().summary().fillna(0)  # a term left out has the interval [0, 0]
    return score(table["estimate"], *(table["estimate"] + z * table["se"] for z in (-1.645, 1.645)))


def trial(rng, n):
    joint = model(simulate(rng, n, 3), 3)

    def posterior(prior):
        settings = {"draws": 600, "chains": 1, "log_likelihood": False}
        table = joint.sample(prior, seed=rng, **settings).summary()
        return score(table["mean"], table["lower"], table["upper"])

    yield "scad", partial(scad, joint)
    for prior in ("laplace", "horseshoe"):
        yield prior, partial(posterior, prior)


if __name__ == "__main__":
    Report(__doc__, "sampling.md").study("shrinkage", trial, {"n": [100, 200]}, 100)
