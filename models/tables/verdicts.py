"""Judge each printed table from its CSV file, by the rule in docs/papers/README.md."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tables.paper import FOLDER

ERRORS, TOLERANCE = 3, 0.05
#: The least share of matching figures that earns each verdict.
VERDICTS = {"reproduces": 0.8, "partly": 0.4, "does not": 0.0}
BASELINES = ("OLS", "MRCE", "ap. MRCE", "MR", "QR")
HIGHER_IS_BETTER = r"(?:.* )?C|TPR|TNR|correct"
SQUARED = r"(?:.* )?G?MSE|ME|PE"
LOWER_IS_BETTER = rf"{SQUARED}|(?:.* )?IC|bias|over|under"


@dataclass(frozen=True)
class Table:
    """A printed table, and where its figures are. With no `file` there is nothing to compare."""

    number: str
    subject: str
    why: str
    file: str | None = None
    #: A pandas query for its lines of the file.
    lines: str = "printed == printed"
    #: The paper's number of replications.
    runs: float = np.inf

    def figures(self):
        """Return its printed figures beside ours, judged."""
        return judged(pd.read_csv(FOLDER / f"{self.file}.csv").query(self.lines), self.runs)


def judged(figures, runs):
    """Mark the printed figures that ours `match`, and those that they miss but are `better` than.

    The paper's standard error is taken to be ours, scaled to its number of `runs`.
    """
    figures = figures.dropna(subset="printed")
    gap, allowed = figures["ours"] - figures["printed"], TOLERANCE * figures["printed"].abs()
    if "se" in figures:
        # A count that never varied could still differ in one replication more.
        se = figures["se"].where(figures["se"] > 0, 1 / figures["runs"])
        allowed = np.maximum(allowed, ERRORS * se * np.sqrt(1 + figures["runs"] / runs))
    match, metric = gap.abs() <= allowed, figures["metric"].str
    # A few wild samples inflate a squared error and its standard error alike.
    match &= ~metric.fullmatch(SQUARED) | (figures["ours"] / figures["printed"]).between(0.5, 2)
    better = np.where(gap > 0, *map(metric.fullmatch, (HIGHER_IS_BETTER, LOWER_IS_BETTER)))
    return figures.assign(match=match, better=better & ~match)


def verdict(figures):
    """Judge by the share that match, with the baselines or without, whichever is less."""
    proposed = figures[~figures["method"].isin(BASELINES)]
    share = min(figures["match"].mean(), proposed["match"].mean())
    return next(word for word, least in VERDICTS.items() if share >= least)


# Zeros on both sides would make any sparse fit look like any other.
NOT_ZERO = "printed != 0 or ours != 0"
RATES = "metric in ('TPR', 'TNR')"
UNPUBLISHED = "The data are unpublished"
SAME = "Errors and selection agree"
SMALL = "Close from n = 200; our errors are larger below that"
MIXED = "Close at n = 500; small samples have spurious maxima"
TENTH = "Our errors are a tenth smaller; we fit an intercept"
INTERCEPT = "With an intercept, the skewed fits have no lead"
CHOLESKY = "But for the Cholesky form's extra rejections"
SPARSER = "Our skewed fits are sparser"
KERNEL = "Our kernel fit is more accurate; the baselines agree"
FALSE_TERMS = "The kernel fit agrees; our baselines are sparser"
PAPERS = {
    "[Skew-t-normal](skew-t-normal.md)": [
        Table("1", "simulation", SMALL, "skew_t_normal", "nu == 3", 1000),
        Table("2", "simulation", SMALL, "skew_t_normal", "nu == 5", 1000),
        Table("3", "athletes", "The printed fit is worse than no covariates", "bmi", NOT_ZERO),
    ],
    "[Lognormal](lognormal.md)": [
        Table(
            "1", "simulation", "Printed errors beat the Cramér-Rao bound", "lognormal", runs=1000
        ),
        Table("2", "land rent", "The printed dispersion fits badly", "land_rent", NOT_ZERO),
    ],
    "[Mixture](skew-normal-mixture.md)": [
        Table("1", "location, scale", MIXED, "mixture", "metric.str.startswith('β')"),
        Table("2", "location, scale", MIXED, "mixture", "metric.str.startswith('γ')"),
        Table(
            "3",
            "skewness",
            "Within wide Monte Carlo error",
            "mixture",
            "metric.str.startswith('λ')",
        ),
        Table("4", "air quality", UNPUBLISHED),
    ],
    "[Multivariate](multivariate.md)": [
        Table("1", "t errors", SAME, "student", "s1 == 0.1 and metric == 'ME'", 50),
        Table("2", "t errors", SAME, "student", "s1 == 0.5 and metric == 'ME'", 50),
        Table("3", "t errors", SAME, "student", f"s1 == 0.1 and {RATES}", 50),
        Table("4", "t errors", SAME, "student", f"s1 == 0.5 and {RATES}", 50),
        Table("5", "timings", "They are from a machine of 2011"),
        Table("6", "stocks, B", "Other folds choose a sparser fit", "stock_coefficients", NOT_ZERO),
        Table("7", "stocks, error", "The data and the split are known", "stocks"),
        Table("8", "electricity", UNPUBLISHED),
        Table("9", "electricity", UNPUBLISHED),
        Table("10", "skew-t, error", TENTH, "skew", "s1 == 0.1 and metric == 'PE'", 50),
        Table("11", "skew-t, error", INTERCEPT, "skew", "s1 == 0.5 and metric == 'PE'", 50),
        Table("12", "skew-t, terms", SPARSER, "skew", f"s1 == 0.1 and {RATES}", 50),
        Table("13", "skew-t, terms", SPARSER, "skew", f"s1 == 0.5 and {RATES}", 50),
        Table("14", "eigenvector test", CHOLESKY, "alignment", "p == 2", 1000),
        Table("15", "eigenvector test", CHOLESKY, "alignment", "p == 3", 1000),
        Table("§4.5", "athletes", "But the test is invalid as it is used there", "athletes"),
    ],
    "[Distribution regression](distribution-regression.md)": [
        Table("1", "estimation", KERNEL, "estimation", "case < 3", 200),
        Table("2", "estimation", KERNEL, "estimation", "case == 3", 200),
        Table("3", "selection", FALSE_TERMS, "selection", "p == 10", 200),
        Table("4", "selection", FALSE_TERMS, "selection", "p == 50", 200),
        Table("5", "prediction", "Only the baselines agree, on two data sets", "prediction"),
        Table("6", "schools", "The printed kernel fit is least squares", "coleman"),
    ],
}


def summary():
    """Return a row for each table. Tables with one subject, verdict and reason share a row."""
    rows = []
    for paper, tables in PAPERS.items():
        for table in tables:
            row = {"paper": paper, "verdict": "not comparable"} | vars(table)
            if table.file:
                figures = table.figures()
                counts = figures[["match", "better"]].sum().to_dict()
                row |= counts | {"figures": len(figures), "verdict": verdict(figures)}
            rows.append(row)
    merged = pd.DataFrame(rows).groupby(["paper", "subject", "verdict", "why"], sort=False)
    counts = merged[["match", "better", "figures"]].sum().astype(int)
    found = counts.assign(number=merged["number"].agg(", ".join)).reset_index()
    share = found["match"].astype(str) + " of " + found["figures"].astype(str)
    return pd.DataFrame(
        {
            "Paper": found["paper"].mask(found["paper"].duplicated(), ""),
            "Table": found["number"] + ": " + found["subject"],
            "Verdict": found["verdict"],
            "Match": share.where(found["figures"] > 0, ""),
            "Better": found["better"].where(found["better"] > 0, ""),
            "Why": found["why"],
        }
    )
