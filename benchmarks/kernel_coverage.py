"""How often the kernel likelihood's 95% intervals cover, at n = 200 with three covariates."""

import numpy as np

import bayesjoint as bj

from replicate import Report
from tables.distribution_regression import simulate

BETA = np.array([3.0, 3, 3])


def wald(rng, errors):
    def measure():
        table = (
            bj.Model("y ~ .", simulate(rng, BETA, errors, 200), "kernel").fit(None).summary()[1:]
        )
        return {"coverage": (np.abs(table["estimate"] - BETA) < 1.96 * table["se"]).mean()}

    yield "standard errors", measure


def credible(rng, errors):
    def measure():
        model = bj.Model("y ~ .", simulate(rng, BETA, errors, 200), "kernel")
        table = model.sample("laplace", draws=600, tune=200, chains=1, seed=rng).summary(0.95)[1:]
        return {"coverage": ((table["lower"] < BETA) & (table["upper"] > BETA)).mean()}

    yield "pseudo-posterior", measure


if __name__ == "__main__":
    report, cells = Report(__doc__, "kernel.md"), {"errors": ["normal", "t3", "mixture"]}
    report.study("kernel_wald", wald, cells, 400)
    report.study("kernel_credible", credible, cells, 40)
