"""`Model.approximate` on the skew-t-normal paper's design, and on held-out rows of real data."""

import time
import warnings
from functools import partial

import pandas as pd
from default_fit import REAL, split_rows, suitable
from shrinkage import scad, score

import bayesjoint as bj

from replicate import Report
from tables import skew_t_normal

MOST_ROWS, LOSS = 400, 0.25


def approximated(model, rng):
    """Return the posterior under the default prior, with its checks and its cost."""
    start = time.process_time()
    post = model.approximate(seed=rng, log_likelihood=False)
    return post, {
        "weights suffice": post.idata["sample_stats"].attrs["tempering_steps"] == 0,
        "k < 0.7": post.pareto_k < 0.7,
        "CPU seconds": time.process_time() - start,
    }


def paper(rng, n):
    model = skew_t_normal.model(skew_t_normal.simulate(rng, n, 3), 3)

    def measure():
        post, checks = approximated(model, rng)
        table = post.summary()
        return brief(score(table["mean"], table["lower"], table["upper"])) | checks

    def brief(scores):
        return {name: scores[name] for name in ("total MSE", "coverage, real")}

    yield "approximate", measure
    yield "scad", lambda: brief(scad(model))


def held_out(rng, data):
    train, test, baseline = split_rows(data, 0, MOST_ROWS)

    def measure(arguments):
        with warnings.catch_warnings(action="ignore"):
            model = bj.Model("y ~ .", train, **arguments)
            post, checks = approximated(model, rng)
            gain, by_fit = (found.logpdf(test).mean() - baseline for found in (post, model.fit()))
        return checks | {"gain": gain, "fit's gain": by_fit, "warned": bool(post.notes)}

    for name, arguments in suitable(train, test).items():
        if name != "kernel":
            yield name, partial(measure, arguments)


def real_table(report):
    runs = report.replicate("approximate_real", held_out, {"data": list(REAL)}, 1)
    runs = pd.concat([runs, runs.assign(method="all")])
    runs["lost"] = ~(runs["gain"] > -LOSS)  # a call that raises has lost too
    runs["silent"] = runs["lost"] & (runs["warned"] == 0)
    runs["fit lost"] = ~(runs["fit's gain"] > -LOSS)
    table = runs.groupby("method", sort=False).agg(
        **{
            "fits": ("lost", "size"),
            "weights suffice": ("weights suffice", "sum"),
            "k < 0.7": ("k < 0.7", "sum"),
            "median gain": ("gain", "median"),
            "least gain": ("gain", "min"),
            f"lose {LOSS}": ("lost", "sum"),
            "of those, silently": ("silent", "sum"),
            f"`fit` loses {LOSS}": ("fit lost", "sum"),
            "median CPU seconds": ("CPU seconds", "median"),
        }
    )
    table = table.round(2).round({"median CPU seconds": 1})
    return table.reset_index().rename(columns={"method": "model"})


if __name__ == "__main__":
    report = Report(__doc__, "approximate.md")
    report.study("approximate_paper", paper, {"n": [50, 100, 200]}, 100)
    if report.wants("real"):
        report.show("real", real_table(report))
