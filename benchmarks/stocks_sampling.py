"""Sampler diagnostics with the defaults, on a VAR(1) of nine stocks with t errors."""

import pandas as pd

import bayesjoint as bj

from replicate import Report
from tables.multivariate import FORMULA, frame

if __name__ == "__main__":
    report = Report(__doc__, "multivariate.md")
    if (returns := report.data("stock04", "MRCE")) is not None:
        model = bj.Model(FORMULA, frame(returns.values[:-1], returns.values[1:]), "student_t")
        rows = []
        for prior in ("laplace", "horseshoe"):
            post = model.sample(prior, seed=1)
            table, divergent = post.summary(), int(post.idata["sample_stats"]["diverging"].sum())
            rows.append([prior, table["r_hat"].max(), round(table["ess_bulk"].min()), divergent])
        report.show(
            "stocks", pd.DataFrame(rows, columns=["prior", "R-hat", "bulk ESS", "divergent"])
        )
