"""Smooths of every numeric column beside NGBoost, on the default fit's real data and splits.

NGBoost is scored if `make peers` has installed it.
"""

import time
import warnings
from functools import partial

import pandas as pd
from default_fit import LOSS, REAL, SPLITS, held_out, split_rows

import bayesjoint as bj

from replicate import Report

#: The family, and whether the location and the scale have smooths or only straight terms.
MODELS = {
    "straight, normal": ("normal", False),
    "smooths, normal": ("normal", True),
    "smooths, Student t": ("student_t", True),
}


def smoothed(_, data, split):
    train, test, baseline = split_rows(data, split)
    numbers = train.drop(columns="y").select_dtypes("number").nunique()
    every = " + ".join([".", *(f"s(`{name}`)" for name in numbers.index[numbers > 2])])

    def measure(family, curved):
        start, terms = time.process_time(), every if curved else "."
        with warnings.catch_warnings(record=True) as said:
            found = bj.Model(f"y ~ {terms}", train, family, scale=terms).fit()
            seconds, gain = time.process_time() - start, found.logpdf(test).mean() - baseline
        return {"gain": gain, "seconds": seconds, "warned": bool(said)}

    return [(name, partial(measure, *model)) for name, model in MODELS.items()]


def table(report):
    cells = {"data": list(REAL), "split": list(range(SPLITS))}
    theirs = report.replicate("real", held_out, {"fit": ["NGBoost"]} | cells, 1)
    runs = pd.concat(
        [report.replicate("smooths", smoothed, cells, 1), theirs.assign(method="NGBoost")]
    )
    runs["lost"] = ~(runs["gain"] > -LOSS)  # a fit that raises has lost too
    means = runs.pivot_table("gain", "data", "method", aggfunc=lambda gain: gain.mean(skipna=False))
    by_model = runs.groupby("method", sort=False)
    found = {
        "fits": by_model.size(),
        "median gain": by_model["gain"].median().round(3),
        f"lose {LOSS}": by_model["lost"].sum(),
        "median CPU seconds": by_model["seconds"]
        .median()
        .round(2)
        .drop("NGBoost", errors="ignore"),
    }
    if "NGBoost" in means:
        wins = means.gt(means["NGBoost"], axis=0).sum().drop("NGBoost")
        found["data sets won from NGBoost"] = wins.astype(str) + f" of {len(means)}"
    return pd.DataFrame(found).loc[runs["method"].unique()].rename_axis("model").reset_index()


if __name__ == "__main__":
    report = Report(__doc__, "smooths.md")
    report.show("smooths", table(report))
