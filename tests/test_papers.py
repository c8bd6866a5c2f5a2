"""The papers' tables agree with a second implementation, and their verdicts follow the rule."""

import json
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import generator

ROOT = Path(__file__).parents[1]
SECOND = json.loads((ROOT / "tests/reference/second-implementation.json").read_text("utf-8"))
#: How many figures of each table the second implementation gives.
FIGURE_COUNTS = {
    "skew_t_normal": 27,
    "lognormal": 12,
    "mixture": 18,
    "student": 12,
    "skew": 4,
    "alignment": 2,
    "estimation": 14,
    "selection": 6,
}


@pytest.fixture
def tables(monkeypatch):
    """Import a module of models/tables by name."""
    monkeypatch.syspath_prepend(ROOT / "models")
    return lambda name: import_module(f"tables.{name}")


def shortfall(metric, ours, se, theirs):
    """How far ours is on the wrong side of theirs, in standard errors of the difference."""
    mean, their_se = theirs
    z = (ours - mean) / np.hypot(se, their_se or se)
    if metric.endswith(("MSE", "ME", "PE")):
        return z
    return -z if metric == "correct" else abs(z)


@pytest.mark.parametrize(
    ("metric", "ours", "expected"),
    [
        ("scale MSE", 2.0, 2),  # an error is worse when larger
        ("scale MSE", 0.0, -2),
        ("correct", 2.0, -2),  # a share of correct fits when smaller
        ("correct", 0.0, 2),
        ("a0 = 0", 2.0, 2),  # and a test's size or power when it differs
        ("a0 = 0", 0.0, 2),
    ],
)
def test_a_shortfall_has_the_sign_of_the_worse_side(metric, ours, expected):
    assert shortfall(metric, ours, 0.3, (1.0, 0.4)) == pytest.approx(expected)


def test_every_table_of_the_second_implementation_is_counted():
    assert SECOND.keys() == FIGURE_COUNTS.keys()


@pytest.mark.parametrize("name", FIGURE_COUNTS)
def test_a_published_table_is_no_worse_than_the_second_implementation(name, tables):
    paper = tables("paper")
    figures = pd.read_csv(paper.FOLDER / f"{name}.csv")
    settings = [column for column in figures if column not in paper.FIGURES]
    cells = [paper.cell_key(cell) for cell in figures[settings].to_dict("records")]
    figures = figures.assign(cell=cells).set_index(["cell", "method", "metric"])
    assert figures.index.is_unique
    compared = 0
    for cell, methods in SECOND[name].items():
        for method, metrics in methods.items():
            for metric, theirs in metrics.items():
                key = (cell, method, metric)
                figure = figures.loc[key]
                assert shortfall(metric, figure["ours"], figure["se"], theirs) < 3, key
                # Neither a vague figure, nor one without its hardest samples, may pass that way.
                assert 0 < figure["se"] < figure["ours"] / 2, key
                assert figure["runs"] >= 20, key
                assert figure["failed"] == 0, key
                # An estimator with half the error of the same method is some other estimator.
                their_mean, _ = theirs
                assert figure["ours"] > their_mean / 2, key
                compared += 1
    assert compared == FIGURE_COUNTS[name]


@pytest.mark.manual
@pytest.mark.filterwarnings("ignore::bayesjoint.errors.BayesjointWarning")
@pytest.mark.parametrize(
    ("module", "trial", "name", "cell", "method", "runs"),
    [
        ("skew_t_normal", "trial", "skew_t_normal", {"nu": 3, "n": 200}, "scad", 40),
        ("lognormal", "trial", "lognormal", {"n": 200}, "scad", 60),
        ("skew_normal_mixture", "trial", "mixture", {"pi": 0.5, "n": 500}, "scad", 20),
        ("multivariate", "student", "student", {"s1": 0.1, "nu": 10, "rho": 0}, "MRCEI", 12),
        (
            "distribution_regression",
            "estimation",
            "estimation",
            {"case": 1, "errors": "t3"},
            "DR",
            100,
        ),
    ],
)
def test_an_estimator_is_no_worse_than_the_second_implementation(
    module, trial, name, cell, method, runs, tables
):
    simulate, rng = getattr(tables(module), trial), generator()
    found = pd.DataFrame([dict(simulate(rng, **cell))[method]() for _ in range(runs)])
    expected = SECOND[name][tables("paper").cell_key(cell)][method]
    assert expected
    for metric, theirs in expected.items():
        assert np.isfinite(found[metric]).all(), metric  # the mean would skip a NaN
        # Four, because these samples are drawn afresh under each seed.
        assert shortfall(metric, found[metric].mean(), found[metric].sem(), theirs) < 4, metric


def test_the_pages_show_what_the_files_hold(tables):
    pages = tables("pages").renewed()
    assert ROOT / "docs/papers/README.md" in pages
    for path, text in pages.items():
        assert path.read_text("utf-8") == text


def test_every_printed_figure_is_judged_once(tables):
    printed = [
        value
        for table in tables("paper").PRINTED.values()
        for cell in table.values()
        for method in cell.values()
        for metric, value in method.items()
        if metric != "seconds"  # the thesis's timings are not comparable
    ]
    assert len(printed) == 2213
    papers = tables("verdicts").PAPERS.values()
    judged = pd.concat(table.figures() for paper in papers for table in paper if table.file)
    assert sorted(judged.query("printed != 0")["printed"]) == pytest.approx(
        sorted(filter(None, printed)), rel=1e-4
    )


def test_the_rule(tables):
    verdicts = tables("verdicts")
    # With as many runs as the paper, three standard errors of the difference are 0.42.
    rows = [
        ("MSE", 1.0, 1.4, 0.1, True, False),
        ("MSE", 1.0, 1.45, 0.1, False, False),
        ("MSE", 1.0, 0.55, 0.1, False, True),
        ("MSE", 1.0, 2.1, 1.0, False, False),
        ("scale C", 4.0, 4.19, 0.001, True, False),
        ("scale C", 4.0, 4.3, 0.001, False, True),
        ("scale IC", 0.03, 0.0, 0.0, True, False),
        ("scale IC", 0.05, 0.0, 0.0, False, True),
        ("λ1 mean", 0.5, 0.9, 0.01, False, False),
    ]
    given = pd.DataFrame(rows, columns=["metric", "printed", "ours", "se", "match", "better"])
    found = verdicts.judged(given.drop(columns=["match", "better"]).assign(runs=100), 100)
    pd.testing.assert_frame_equal(found[given.columns], given)
    shares = [pd.DataFrame({"method": "DR", "match": np.arange(10) < k}) for k in (8, 7, 4, 3)]
    assert list(map(verdicts.verdict, shares)) == ["reproduces", "partly", "partly", "does not"]
    baselines_alone = pd.DataFrame({"method": ["DR", *["MR"] * 9], "match": np.arange(10) > 0})
    assert verdicts.verdict(baselines_alone) == "does not"


@pytest.mark.parametrize(
    "page", sorted((ROOT / "docs/papers").glob("*.md")), ids=lambda page: page.stem
)
def test_a_papers_page_is_short(page):
    assert len(page.read_text("utf-8").splitlines()) < 150
