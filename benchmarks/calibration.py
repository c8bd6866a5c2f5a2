"""Simulation-based calibration (Talts et al., 2018) of each family under the default priors.

Parameters are drawn from the prior and a response from them. If the sampler is right, the rank of
each true value among the posterior draws is uniform. The priors are on the standardised scale,
which must not move with the simulated response, so this script works below `Model.sample`.
"""

import copy

import numpy as np
import pandas as pd
from replicate import Report
from scipy import stats

import bayesjoint as bj
from bayesjoint import optimize
from bayesjoint.bayes import graph, nuts
from bayesjoint.optimize.options import Options

ROWS, DRAWS, THIN, BINS = 50, 99, 5, 10


def from_prior(rng, block):
    """Draw one block's θ from the documented priors, written out apart from the PyMC model."""
    if block.parameter.scalar:
        shape, rate = block.parameter.prior_gamma
        return np.log([rng.gamma(shape, 1 / rate)])
    terms = block.size - 1
    scale = np.abs(rng.standard_cauchy() * rng.standard_cauchy(terms)) * 0.5 / np.sqrt(ROWS)
    slab = 2 / rng.gamma(2)
    return np.append(
        rng.normal(0, block.parameter.prior_sd),
        rng.normal(size=terms) * scale / np.sqrt(1 + scale**2 / slab),
    )


def trial(rng, family):
    data = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=list("abc")).assign(
        y=rng.lognormal(0, 0.5, ROWS)
    )
    model = bj.Model("y ~ a + b", data, family, scale="c", skew="a" if "skew" in family else "1")
    objective = copy.copy(model._objective("standardised"))
    truth = np.concatenate([from_prior(rng, block) for block in objective.layout.blocks])
    objective.y = objective.predictor.predictive(
        objective.params(truth[None]), objective.table
    ).random(rng)[0]

    def measure():
        start = optimize.estimate(objective, Options(bj.SCAD())).theta
        built = graph.build(objective, model._prior("horseshoe"))
        settings = {"tune": 400, "chains": 1, "target_accept": bj.Horseshoe.target_accept}
        settings |= {"draws": DRAWS, "thin": THIN}
        theta = nuts.sample(built, start, rng, {}, settings, lambda draws: draws).theta[0]
        ranks = {
            f"{objective.layout.blocks[k].name} {j}": (theta[:, j] < truth[j]).sum()
            for j, k in enumerate(objective.layout.owner)
        }
        losses = np.array([objective.evaluate(row).loss for row in theta])
        return ranks | {"loglik": (losses > objective.evaluate(truth).loss).sum()}

    yield "horseshoe", measure


if __name__ == "__main__":
    report = Report(__doc__, "sampling.md")
    runs, rows = report.replicate("calibration", trial, {"family": list(bj.FAMILIES)}, 100), []
    for family, group in runs.groupby("family", sort=False):
        ranks = (
            group[~group["failed"]]
            .drop(columns=["family", "replication", "method", "failed"])
            .dropna(axis=1)
        )
        p = ranks.apply(
            lambda r: stats.chisquare(np.bincount(r.astype(int) // BINS, minlength=BINS)).pvalue
        )
        rows.append(
            {
                "family": family,
                "simulations": len(group),
                "failed": group["failed"].sum(),
                "quantities": len(p),
                "90% coverage": round(((ranks >= 5) & (ranks <= 94)).mean(axis=None), 3),
                "least p": round(p.min(), 4),
                "Bonferroni p": round(min(1.0, p.min() * len(p)), 3),
            }
        )
    report.show("calibration", pd.DataFrame(rows))
