"""Seeded, parallel, resumable replications, and their tables.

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
#: The columns of a table with one line to a figure. Any others are the settings of its cell.
FIGURES = ("method", "runs", "failed", "metric", "printed", "ours", "se")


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
        add("--methods", nargs="+", default=[], help="run these methods alone")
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

    def replicate(self, name, trial, cells, replications, **fewer):
        """Return one row per cell, replication and method, running only what is missing.

        `replications` is a number, or a function from a cell's settings to one. `fewer` gives the
        same for any costly method, which then sees only the first samples.
        """
        grid = [
            dict(zip(cells, values, strict=True)) for values in itertools.product(*cells.values())
        ]
        grid = grid[len(grid) // 2 :][:1] if self.quick else grid
        count = 2 if self.quick else self.options.replications or replications
        methods = self.options.methods
        other = f" seed {self.options.seed}" * bool(self.options.seed)
        jobs = {
            f"{cell_key(cell)} #{i}{other}": (cell, i)
            for cell in grid
            for i in range(_in_cell(count, cell))
        }
        path = self.options.runs / bj.__version__ / f"{' '.join([name, *methods])}.jsonl"
        path.parent.mkdir(parents=True, exist_ok=True)
        saved = path.read_text() if path.exists() and not self.quick else ""
        done = dict(json.loads(line) for line in saved.splitlines() if line.endswith("]]"))
        missing = sorted(jobs.keys() - done.keys(), key=lambda key: (jobs[key][1], key))
        pool = Parallel(1 if self.quick else self.options.jobs, return_as="generator_unordered")
        fewer = {} if self.options.replications else fewer
        results = pool(
            delayed(_run)(trial, name, key, *jobs[key], self.quick, methods, fewer)
            for key in missing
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

    def study(self, name, trial, cells, replications, **fewer):
        """Publish each metric's mean over the replications, with its Monte Carlo standard error."""
        if not self.wants(name):
            return
        runs, figures = self.replicate(name, trial, cells, replications, **fewer), []
        if runs.empty:
            return
        metrics = runs.columns.drop([*cells, "replication", "method", "failed"])
        for keys, group in runs.groupby([*cells, "method"], sort=False):
            row = dict(zip([*cells, "method"], keys, strict=True))
            row |= {"runs": len(group), "failed": group["failed"].sum()}
            self.missed |= bool(group["failed"].all())
            known = [metric for metric in metrics if group[metric].notna().any()]
            figures += [
                row | {"metric": metric, "ours": group[metric].mean(), "se": group[metric].sem()}
                for metric in known or metrics[:1]
            ]
        self.publish(name, pd.DataFrame(figures))

    def publish(self, name, figures):
        """Show a table that has one line to a figure."""
        self.show(name, wide(figures))

    def show(self, name, table, caption=""):
        """Print a table as Markdown, and write it between its markers in the docs if asked."""
        text = f"{caption}\n\n{markdown(table)}".strip()
        print(f"## {name}\n\n{text}\n", flush=True)
        if self.options.docs and not self.quick:
            if self.options.methods:
                raise SystemExit(f"{name} was not written: --methods leaves out some of its rows.")
            page = with_table(self.page.read_text("utf-8"), name, text)
            self.page.write_text(page, "utf-8")


def with_table(page, name, text):
    """Return a page with new text between the markers of one table."""
    marked = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    page, found = marked.subn(lambda match: f"{match[1]}\n{text}\n\n{match[2]}", page)
    if not found:
        raise SystemExit(f"The page has no marker for the table {name}.")
    return page


def markdown(table):
    cells = [list(table.columns), ["---"] * table.shape[1], *table.astype(object).to_numpy()]
    return "\n".join("| " + " | ".join(map(_text, row)) + " |" for row in cells)


def wide(figures):
    """Give each metric a column, of ``printed / ours (standard error)`` as far as those exist."""
    rows = {}
    for figure in figures.to_dict("records"):
        metric, entry = figure["metric"], _entry(figure)
        row = {k: v for k, v in figure.items() if k not in FIGURES[FIGURES.index("metric") :]}
        rows.setdefault(tuple(row.values()), row)[metric] = entry
    table = pd.DataFrame(rows.values())
    return table[sorted(table, key=lambda column: column == "failed")]


def cell_key(cell):
    return " ".join(map(_text, cell.values()))


def _text(value):
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.5g}"
    return str(value)


def _entry(figure):
    ours, error, printed = (figure.get(name, np.nan) for name in ("ours", "se", "printed"))
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 5)) if 0 < error < np.inf else 2
    text = _text(ours) if np.isnan(error) else f"{ours:.{digits}f} ({error:.{digits}f})"
    return text if np.isnan(printed) else f"{printed:g} / {text}"


def _in_cell(count, cell):
    return count(**cell) if callable(count) else count


def _run(trial, name, key, cell, number, strict, methods, fewer):
    """Run one replication. A fit that does not converge, or raises unless `strict`, has failed."""
    rows, rng = [], np.random.default_rng(zlib.crc32(f"{name} {key}".encode()))
    for method, measure in trial(rng, **cell):
        if (methods and method not in methods) or number >= _in_cell(
            fewer.get(method, np.inf), cell
        ):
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
