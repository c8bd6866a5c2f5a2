"""Seeded, parallel, resumable replications, and their tables beside the printed figures.

A study is a function ``trial(rng, **cell)`` that simulates one sample and yields
``(method, measure)`` pairs. Calling a measure fits that method and returns its metrics.
"""

import argparse
import itertools
import json
import re
import sys
import warnings
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from rich.console import Console
from rich.progress import track

import bayesjoint as bj

ROOT = Path(__file__).parents[1]
PRINTED = json.loads((ROOT / "models/printed.json").read_text(encoding="utf-8"))
#: [mean, standard error or null] from a second, independent implementation of each estimator.
CHECKED = json.loads((ROOT / "models/checked.json").read_text(encoding="utf-8"))
#: The papers penalise coefficients in their own units, by LQA from the maximum likelihood fit.
PAPER = {"solver": "lqa", "standardize": False}


class Report:
    """Runs the tables of one script, prints them, and can write them into its page of the docs."""

    def __init__(self, description, page):
        parser = argparse.ArgumentParser(
            description=description, formatter_class=argparse.RawTextHelpFormatter
        )
        add = parser.add_argument
        add("--quick", action="store_true", help="one cell and two replications of each table")
        add("--replications", type=int, help="in place of each table's own number")
        add("--only", nargs="+", metavar="TABLE", help="run these tables alone")
        add("--methods", nargs="+", default=[], help="run these alone; --docs keeps the other rows")
        add("--data", type=Path, help="a folder with landrent.csv, stock04.csv and eyedata.csv")
        add("--jobs", type=int, default=-1, help="workers; the results do not depend on it")
        add("--runs", type=Path, default=ROOT / ".runs", help="finished replications, for resuming")
        add("--seed", type=int, default=0, help="draw other samples than those in the docs")
        add("--docs", action="store_true", help=f"write the tables into docs/{page}")
        self.options, self.page = parser.parse_args(), ROOT / "docs" / page
        self.quick, self.missed = self.options.quick, False

    def wants(self, name):
        """Tell whether this table is to be run."""
        return not self.options.only or name in self.options.only

    def data(self, name, package):
        """Read a data set that no Python package ships, or say where to get it."""
        path = (self.options.data or Path()) / f"{name}.csv"
        if path.exists():
            return bj.read_table(path)
        print(f"Skipped: {name} is in the R package {package}. Write it to {name}.csv in --data.\n")
        return None

    def replicate(self, name, trial, cells, replications):
        """Return one row per cell, replication and method, running only what is missing.

        `replications` is a number, or a function from a cell's settings to one.
        """
        grid = [
            dict(zip(cells, values, strict=True)) for values in itertools.product(*cells.values())
        ]
        grid = grid[len(grid) // 2 :][:1] if self.quick else grid
        count = 2 if self.quick else self.options.replications or replications
        methods = self.options.methods
        other = f" seed {self.options.seed}" * bool(self.options.seed)
        jobs = {
            f"{_key(cell)} #{i}{other}": (cell, i)
            for cell in grid
            for i in range(count(**cell) if callable(count) else count)
        }
        path = self.options.runs / bj.__version__ / f"{' '.join([name, *methods])}.jsonl"
        path.parent.mkdir(parents=True, exist_ok=True)
        saved = path.read_text() if path.exists() and not self.quick else ""
        done = dict(json.loads(line) for line in saved.splitlines() if line.endswith("]]"))
        missing = sorted(jobs.keys() - done.keys(), key=lambda key: (jobs[key][1], key))
        pool = Parallel(1 if self.quick else self.options.jobs, return_as="generator_unordered")
        results = pool(
            delayed(_run)(trial, name, key, jobs[key][0], self.quick, methods) for key in missing
        )
        quiet = not sys.stderr.isatty()
        for key, rows in track(
            results, name, len(missing), console=Console(stderr=True), disable=quiet
        ):
            done[key] = rows
            if not self.quick:
                with path.open("a") as file:  # the leading newline ends a line that was cut short
                    file.write("\n" + json.dumps([key, rows]))
        return pd.DataFrame(
            [
                cell | {"replication": i} | row
                for key, (cell, i) in jobs.items()
                for row in done[key]
            ]
        )

    def study(self, name, trial, cells, replications):
        """Show each metric as ``printed / ours (Monte Carlo standard error)``, then the checks."""
        if not self.wants(name):
            return
        runs, rows, checks = self.replicate(name, trial, cells, replications), [], []
        if runs.empty:
            return
        metrics = runs.columns.drop([*cells, "replication", "method", "failed"])
        for (*values, method), group in runs.groupby([*cells, "method"], sort=False):
            cell = dict(zip(cells, values, strict=True))
            printed, checked = (
                source.get(name, {}).get(_key(cell), {}).get(method, {})
                for source in (PRINTED, CHECKED)
            )
            row = cell | {"method": method, "runs": len(group)}
            entries = {m: _entry(group[m].dropna(), printed.get(m)) for m in metrics}
            rows.append(row | entries | {"failed": group["failed"].sum()})
            self.missed |= bool(group["failed"].all())
            checks += [
                row | {"metric": m, "printed": printed.get(m, "")} | _against(group[m], *check)
                for m, check in checked.items()
            ]
        self.show(name, pd.DataFrame(rows))
        if checks and not self.quick:
            self.show(f"{name}_check", pd.DataFrame(checks))
            self.missed |= any(check["verdict"] == "WORSE" for check in checks)

    def show(self, name, table, caption=""):
        """Print a table as Markdown, and write it between its markers in the docs if asked."""
        cells = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).to_numpy()]
        text = "\n".join("| " + " | ".join(map(_text, row)) + " |" for row in cells)
        text = f"{caption}\n\n{text}".strip()
        print(f"## {name}\n\n{text}\n", flush=True)
        if self.options.docs and not self.quick:
            marked = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
            partial = self.options.methods and "runs" in table
            page, found = marked.subn(
                lambda m: _merged(m[0], table) if partial else f"{m[1]}{text}\n{m[2]}",
                self.page.read_text("utf-8"),
            )
            if not found:
                raise SystemExit(f"{self.page} has no marker for the table {name}.")
            self.page.write_text(page, "utf-8")


def _merged(markdown, table):
    """Replace the rows of a Markdown table that have the same cell and method as a new one."""
    keys, header, lines = list(table.columns[: table.columns.get_loc("runs")]), None, []
    new = {tuple(_text(row[k]) for k in keys): row for row in table.to_dict("records")}
    for line in markdown.split("\n"):
        if line.startswith("|"):
            cells = [cell.strip() for cell in line.split("|")[1:-1]]
            header = header or cells
            if row := new.get(tuple(cells[header.index(k)] for k in keys)):
                line = "| " + " | ".join(_text(row.get(name, "")) for name in header) + " |"
        lines.append(line)
    return "\n".join(lines)


def _key(cell):
    return " ".join(map(_text, cell.values()))


def _text(value):
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.5g}"
    return str(value)


def _entry(values, printed):
    if not len(values):
        return ""
    error = values.sem()
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 5)) if 0 < error < np.inf else 2
    ours = (
        f"{values.mean():.{digits}f} ({error:.{digits}f})"
        if len(values) > 1
        else f"{values.item():.5g}"
    )
    return ours if printed is None else f"{printed:g} / {ours}"


def _against(values, mean, error):
    """Compare with a check, whose standard error is taken to be ours if it is not known."""
    z = (values.mean() - mean) / np.hypot(values.sem(), error or values.sem())
    lower_is_better = values.name.endswith(("MSE", "ME", "PE"))
    better = z < 0 if lower_is_better else z > 0 and values.name == "correct"
    return {
        "check": f"{mean:g} ({error:g})" if error else f"{mean:g}",
        "ours": _entry(values.dropna(), None),
        "z": round(z, 1) + 0.0,
        "verdict": "agrees" if abs(z) <= 3 else "better" if better else "WORSE",
    }


def _run(trial, name, key, cell, strict, methods):
    """Run one replication. A fit that does not converge, or raises unless `strict`, has failed."""
    rows, rng = [], np.random.default_rng(zlib.crc32(f"{name} {key}".encode()))
    for method, measure in trial(rng, **cell):
        if methods and method not in methods:
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", bj.BayesjointWarning)
            try:
                metrics = {metric: float(value) for metric, value in measure().items()}
            except ValueError:
                if strict:
                    raise
                metrics = {}
        failed = not metrics or any("optimiser stopped" in str(w.message) for w in caught)
        rows.append({"method": method, "failed": failed} | metrics)
    return key, rows


def selection(name, estimate, truth, error="MSE", weight=1.0):
    """Return the papers' metrics: zeros found (C), zeros in error (IC), and the squared error."""
    zero = np.asarray(estimate) == 0
    return {
        f"{name} C": (zero & (truth == 0)).sum(),
        f"{name} IC": (zero & (truth != 0)).sum(),
        f"{name} {error}": weight * ((np.asarray(estimate) - truth) ** 2).sum(),
    }


def uniform_columns(rng, n, stems, each=8):
    """Return U(-1, 1) covariates named by each stem and a number from 1."""
    names = [f"{stem}{j}" for stem in stems for j in range(1, each + 1)]
    return pd.DataFrame(rng.uniform(-1, 1, (n, len(names))), columns=names)


def terms(stem, coefficients):
    """Return the formula, without an intercept, of the columns whose coefficient is not zero."""
    return " + ".join(["0", *(f"{stem}{j + 1}" for j in np.flatnonzero(coefficients))])


def padded(estimates, size):
    """Spread labelled estimates over all the numbered columns, with zeros for those absent."""
    out = np.zeros((*estimates.shape[:-1], size))
    out[..., [int(label[1:]) - 1 for label in estimates[estimates.dims[-1]].values]] = estimates
    return out


def listed(fit):
    """Describe a fit in one row of a table: its likelihood, its BIC and each part's terms."""
    chosen = fit.summary().query("selected").reset_index()
    name = chosen["part"] + (" " + chosen["component"].astype(str) if "component" in chosen else "")
    words = (chosen["term"] + " " + chosen["estimate"].map("{:.3g}".format)).groupby(
        name, sort=False
    )
    return {"loglik": round(fit.loglik, 2), "BIC": round(fit.bic, 2)} | words.agg(
        ", ".join
    ).to_dict()


def beside_printed(table, fits):
    """List fits by name, after the paper's own."""
    rows = [{"method": f"printed {name}"} | row for name, row in PRINTED[table].items()]
    found = pd.DataFrame([*rows, *({"method": name} | listed(fit) for name, fit in fits.items())])
    return found[["method", *listed(fits["default"])]]
