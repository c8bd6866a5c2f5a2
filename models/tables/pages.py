"""Renew what the papers' pages take from the CSV files: verdicts, short tables and plots."""

import pandas as pd

from replicate import markdown, with_table
from tables.paper import FOLDER
from tables.pictures import draw
from tables.verdicts import summary

#: By page, a file and the lines of it whose errors are summed.
ERRORS = {
    "skew-t-normal": ("skew_t_normal", "nu == 3"),
    "lognormal": ("lognormal", "n > 0"),
    "skew-normal-mixture": ("mixture", "pi == 0.5"),
}


def total_errors(file, lines):
    """Sum the squared errors of the parts, for SCAD as printed and for our methods."""
    figures = pd.read_csv(FOLDER / f"{file}.csv").query(f"{lines} and metric.str.endswith('MSE')")
    totals = figures.groupby(["method", "n"])[["printed", "ours"]].sum()
    columns = {"SCAD, printed": totals["printed"]["scad"], "SCAD, ours": totals["ours"]["scad"]}
    columns |= {f"`{name}`": totals["ours"][name] for name in ("default", "approximate", "oracle")}
    return pd.DataFrame(columns).map(lambda total: float(f"{total:.3g}")).reset_index()


def renewed():
    """Return each page's path, and its text with its table up to date."""
    tables = {"README": ("verdicts", summary())}
    tables |= {page: ("errors", total_errors(*source)) for page, source in ERRORS.items()}
    paths = {FOLDER.parent / f"{page}.md": table for page, table in tables.items()}
    return {
        path: with_table(path.read_text("utf-8"), name, markdown(table))
        for path, (name, table) in paths.items()
    }


if __name__ == "__main__":
    for path, text in renewed().items():
        path.write_text(text, "utf-8")
    draw()
