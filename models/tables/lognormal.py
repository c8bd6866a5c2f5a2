"""The tables of Wu, Zhang and Xu.

Table 1 simulates eight U(-1, 1) covariates per part, three of them active. Table 2 models the
rent of land planted to alfalfa.
"""

import sys
from functools import partial

import lognormal as paper
import numpy as np

import bayesjoint as bj

from tables.paper import Paper, coefficients
from tables.sparse import PENALTIES, scored, terms, uniform_columns

BETA = np.array([1.0, 1, 0, 0, 1, 0, 0, 0])
GAMMA = 0.8 * BETA
# The generalised MSE weighs errors by E[xx'] = I/3.
measure = partial(scored, truth={"location": BETA, "scale": GAMMA}, error="GMSE", weight=1 / 3)


def trial(rng, n):
    data = uniform_columns(rng, n, "xz")
    data["y"] = bj.FAMILIES["lognormal"].random(
        data.filter(like="x") @ BETA, data.filter(like="z") @ GAMMA, seed=rng
    )
    full, true = (
        paper.model(f"y ~ {terms('x', support)}", data, terms("z", support))
        for support in (np.ones(8), BETA)
    )
    for penalty in PENALTIES:
        yield penalty, lambda penalty=penalty: measure(paper.estimate(full, penalty))
    yield "default", lambda: measure(full.fit())
    yield "approximate", lambda: measure(full.approximate(seed=rng, log_likelihood=False))
    yield "oracle", lambda: measure(true.fit(None))


def land_rent(data):
    model = paper.model("Y ~ .", data, ".")
    fits = {penalty: paper.estimate(model, penalty) for penalty in ("scad", "hard")}
    return coefficients(fits | {"default": model.fit(), "no penalty": model.fit(None)})


def main():
    report = Paper(__doc__)
    report.study("lognormal", trial, {"n": [100, 200, 300]}, 1000, approximate=200)
    if report.wants("land_rent") and (data := report.data("landrent", "alr4")) is not None:
        report.publish("land_rent", land_rent(data))
    sys.exit(report.missed)
