"""Wu, Zhang and Xu: joint mean and dispersion models of the lognormal distribution.

    log E[y] = x'β,  log(Var[y]/E[y]²) = z'γ.

Table 1 simulates eight U(-1, 1) covariates per part, three of them active. Table 2 models the
rent of land planted to alfalfa.
"""

import sys
from functools import partial

import numpy as np
from replicate import PAPER, Report, beside_printed, padded, selection, terms, uniform_columns

import bayesjoint as bj

BETA = np.array([1.0, 1, 0, 0, 1, 0, 0, 0])
GAMMA = 0.8 * BETA


def trial(rng, n):
    data = uniform_columns(rng, n, "xz")
    data["y"] = bj.FAMILIES["lognormal"].random(
        data.filter(like="x") @ BETA, data.filter(like="z") @ GAMMA, seed=rng
    )

    def measure(support, *arguments, **options):
        model = bj.Model(f"y ~ {terms('x', support)}", data, "lognormal", scale=terms("z", support))
        params = model.fit(*arguments, **options).params
        # The generalised MSE weighs errors by E[xx'] = I/3.
        mean = selection("location", padded(params["location"], 8), BETA, "GMSE", 1 / 3)
        return mean | selection("scale", padded(params["scale"], 8), GAMMA, "GMSE", 1 / 3)

    for penalty in ("scad", "lasso", "hard"):
        yield penalty, partial(measure, np.ones(8), penalty, **PAPER)
    yield "default", partial(measure, np.ones(8))
    yield "oracle", partial(measure, BETA, None)


def land_rent(data):
    model = bj.Model("Y ~ .", data, "lognormal", scale=".")
    fits = {penalty: model.fit(penalty, **PAPER) for penalty in ("scad", "hard")}
    fits |= {"default": model.fit(), "no penalty": model.fit(None)}
    return beside_printed("land_rent", fits)


if __name__ == "__main__":
    report = Report(__doc__, "papers/lognormal.md")
    report.study("lognormal", trial, {"n": [100, 200, 300]}, 1000)
    if report.wants("land_rent") and (data := report.data("landrent", "alr4")) is not None:
        report.show("land_rent", land_rent(data))
    sys.exit(report.missed)
