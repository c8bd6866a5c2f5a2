"""Simulation-based calibration (Talts et al., 2018) of each family under the default priors.

Parameters are drawn from the prior and a response from them. If the sampler is right, the rank of
each true value among the posterior draws is uniform. The priors are on the standardised scale,
which must not move with the simulated response, so this script works below `Model`.
"""

import copy

import numpy as np
import pandas as pd
from scipy import stats

import bayesjoint as bj
from bayesjoint import sampling

from replicate import Report

ROWS, DRAWS, THIN, BINS = 50, 99, 5, 10
FAMILIES = ["lognormal", "normal", "skew_normal", "student_t", "skew_t", "skew_t_normal"]
PRIORS = {"sample": "horseshoe", "approximate": "spike_slab"}


def from_prior(rng, block, prior):
    """Draw one block's θ from the documented priors, written out apart from the package's."""
    if block.parameter.scalar:
        shape, rate = block.parameter.prior_gamma
        return np.log([rng.gamma(shape, 1 / rate)])
    terms = block.size - 1
    if prior == "horseshoe":
        scale = np.abs(rng.standard_cauchy() * rng.standard_cauchy(terms)) * 0.5 / np.sqrt(ROWS)
        scale /= np.sqrt(1 + scale**2 * rng.gamma(2) / 2)
    else:
        scale = (rng.random(terms) < rng.beta(2, 2)) * np.sqrt(0.25 / rng.gamma(1))
    return np.append(rng.normal(0, block.parameter.prior_sd), rng.normal(size=terms) * scale)


def drawn(call, objective, prior, rng):
    if call == "approximate":
        theta = sampling.by_approximation(objective, prior, DRAWS, rng)[0].theta
    else:
        settings = {"chains": 1, "draws": DRAWS, "thin": THIN}
        theta = sampling.by_nuts(objective, prior, rng, settings).theta
    return np.concatenate(theta)[:DRAWS]


def trial(rng, call, family):
    data = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=list("abc")).assign(
        y=rng.lognormal(0, 0.5, ROWS)
    )
    model = bj.Model("y ~ a + b", data, family, scale="c", skew="a" if "skew" in family else "1")
    objective = copy.copy(model._objective("standardised"))
    truth = np.concatenate(
        [from_prior(rng, block, PRIORS[call]) for block in objective.layout.blocks]
    )
    objective.y = objective.predictor.predictive(
        objective.params(truth[None]), objective.table
    ).random(rng)[0]

    def measure():
        theta = drawn(call, objective, model._prior(PRIORS[call]), rng)
        # Zeros tie, and a tie is broken at random.
        below = (theta < truth).sum(axis=0) + rng.integers((theta == truth).sum(axis=0) + 1)
        blocks, owner = objective.layout.blocks, objective.layout.owner
        ranks = {f"{blocks[k].name} {j}": below[j] for j, k in enumerate(owner)}
        losses = np.array([objective.evaluate(row).loss for row in theta])
        return ranks | {"loglik": (losses > objective.evaluate(truth).loss).sum()}

    yield PRIORS[call], measure


if __name__ == "__main__":
    report = Report(__doc__, "sampling.md")
    cells = {"call": list(PRIORS), "family": FAMILIES}
    runs, rows = report.replicate("calibration", trial, cells, 60), []
    for (call, family), group in runs.groupby(list(cells), sort=False):
        ranks = (
            group[~group["failed"]]
            .drop(columns=[*cells, "replication", "method", "failed"])
            .dropna(axis=1)
        )
        p = ranks.apply(
            lambda r: stats.chisquare(np.bincount(r.astype(int) // BINS, minlength=BINS)).pvalue
        )
        rows.append(
            {
                "call": call,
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
