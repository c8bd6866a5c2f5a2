"""Growth centiles with a smooth in every part, beside the answers that gamlss gave."""

import json
import time

import numpy as np
import pandas as pd

import bayesjoint as bj

from replicate import ROOT, Report

GAMLSS = json.loads((ROOT / "tests/reference/responses.json").read_text())["centiles"]
FAMILIES = {"bccgo": "box_cox_normal", "bcto": "box_cox_t"}


def measure(rows, family, penalty):
    def fit(some):
        parts = dict.fromkeys(bj.FAMILIES[family].parameters[1:], "s(x)")
        return bj.Model("y ~ s(x)", some, family, **parts).fit(penalty)

    fold = np.arange(len(rows)) % 5
    held_out = np.concatenate([fit(rows[fold != k]).logpdf(rows[fold == k]) for k in range(5)])
    start = time.process_time()
    fit(rows)
    return f"{held_out.mean():.4f} in {time.process_time() - start:.2f} s"


if __name__ == "__main__":
    report, table = Report(__doc__, "responses.md"), []
    for case, theirs in GAMLSS.items():
        family, name = FAMILIES[case.split("_")[0]], case.split("_")[1]
        if (rows := report.data(name, "gamlss.data")) is not None:
            rows = rows.assign(y=rows.bmi, x=rows.age ** (1 / 3)) if "bmi" in rows else rows
            ours = [measure(rows, family, penalty) for penalty in ("scad", None)]
            peer = f"{theirs['heldout']:.4f} in {theirs['cpu_seconds']:.1f} s"
            table.append([name, len(rows), family, *ours, peer])
    if table:
        columns = ["data", "rows", "family", "`fit()`", "`fit(None)`", "gamlss"]
        report.show("centiles", pd.DataFrame(table, columns=columns))
