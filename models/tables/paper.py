"""A paper's figures beside the printed ones, on the screen and in CSV files."""

import json
from pathlib import Path

import pandas as pd

from replicate import FIGURES, ROOT, Report, cell_key, markdown, wide

#: By table, then cell, method and metric.
PRINTED = json.loads(Path(__file__).with_name("printed.json").read_text(encoding="utf-8"))
FOLDER = ROOT / "docs/papers/tables"


class Paper(Report):
    """Runs one paper's tables. With --docs each goes to a CSV file, with one line to a figure."""

    def __init__(self, description):
        super().__init__(description, FOLDER.relative_to(ROOT / "docs"))

    def publish(self, name, figures):
        """Print the figures after the paper's own, and write them if asked."""
        cells = [column for column in figures if column not in FIGURES]
        printed = [
            PRINTED.get(name, {})
            .get(cell_key({cell: row[cell] for cell in cells}), {})
            .get(row["method"], {})
            .get(row["metric"], float("nan"))
            for row in figures.to_dict("records")
        ]
        figures = figures.copy()
        figures.insert(figures.columns.get_loc("ours"), "printed", printed)
        print(f"## {name}\n\n{markdown(wide(figures))}\n", flush=True)
        if not self.options.docs or self.quick:
            return
        path = FOLDER / f"{name}.csv"
        if self.options.methods and path.exists():
            kept = pd.read_csv(path)
            figures = pd.concat([kept[~kept["method"].isin(figures["method"])], figures])
        figures.to_csv(path, index=False, float_format="%.5g")


def figures(table, **cell):
    """Stack a table of one row to a metric and one column to a method."""
    stacked = table.rename_axis(index="metric", columns="method").T.stack(future_stack=True)
    stacked = stacked.dropna().rename("ours").reset_index()
    return stacked.assign(**cell)[[*cell, *stacked]]


def coefficients(fits):
    """Return each named fit's coefficients by part, with its log-likelihood and BIC."""
    table = pd.DataFrame({name: fit.summary()["estimate"] for name, fit in fits.items()})
    *groups, _ = table.index.names
    parts = [
        figures(rows.droplevel(groups), part=" ".join(map(str, part)))
        for part, rows in table.groupby(groups, sort=False)
    ]
    scores = {name: {"loglik": fit.loglik, "BIC": fit.bic} for name, fit in fits.items()}
    return pd.concat([*parts, figures(pd.DataFrame(scores), part="all")])
