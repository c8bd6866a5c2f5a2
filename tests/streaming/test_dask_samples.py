"""On Dask, the sample keeps the rare rows, and text means what it does in memory."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import generator, quiet
from numpy.testing import assert_allclose

import bayesjoint as bj
from bayesjoint import streaming
from bayesjoint.streaming import partitions
from bayesjoint.streaming.samples import Sample

N = 30_000


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(partitions, "SAMPLE_ROWS", 600)


@pytest.fixture(scope="module")
def rows():
    """Twelve rows are rare. An even sample of 600 would have none of them four times in five."""
    rng = generator()
    frame = pd.DataFrame({"x": rng.normal(size=N), "g": rng.choice(list("uvw"), N)})
    rare = frame.index.isin(rng.choice(np.flatnonzero(frame.g == "w"), 12, replace=False))
    amount = rng.gamma(2, np.exp(frame.x / 3))
    return frame.assign(
        events=1 * rare,
        in_level=np.where(frame.g == "w", rare, rng.poisson(2, N)),
        claims=amount * rare,
        sales=amount * ~rare,
        time=np.where(rare, rng.random(N), 1),
        status=np.where(rare, 2, rng.choice([0, 3], N)),
    )


RARE = {
    "events": {"formula": "events ~ x", "family": "poisson"},
    "events in one level": {"formula": "in_level ~ x + g", "family": "poisson"},
    "positives": {"formula": "claims ~ x", "family": "gamma", "zero": "x"},
    "zeros": {"formula": "sales ~ x", "family": "gamma", "zero": "x"},
    "uncensored rows": {"formula": "surv(time, status == 2) ~ x", "family": "weibull"},
}


@pytest.mark.parametrize("name", RARE)
def test_rare_rows_give_the_fit_in_memory(rows, name):
    with quiet(bj.FitWarning):
        model = bj.Model(data=dd.from_pandas(rows, npartitions=3), **RARE[name])
        found = model.fit(None).summary()
        known = bj.Model(data=rows, **RARE[name]).fit(None).summary()
    assert (np.abs(found["estimate"] - known["estimate"]) < 0.01 * known["se"]).all()
    assert_allclose(found["se"], known["se"], rtol=0.01)
    assert model._streamed.rows.passes <= 6


def test_a_fit_that_runs_out_of_passes_advises_only_on_what_the_model_has(rows, monkeypatch):
    monkeypatch.setattr(streaming, "_MOST_PASSES", 1)
    monkeypatch.setattr(streaming, "_CONVERGED_MOVE", 0)
    with pytest.warns(bj.FitWarning, match="after 1 passes"):
        fit = bj.Model("x ~ g", dd.from_pandas(rows, npartitions=3)).fit(None)
    (note,) = fit.notes
    assert note.code == "dask_not_converged"
    assert note.remedy == "Look for outlying rows, or use fewer terms."


def test_a_sample_keeps_its_quota_of_each_cell_and_its_chances_are_right():
    rng, counts = generator(), np.array([3, 40, 457])
    frame = pd.DataFrame({"cell": np.repeat(np.arange(3), counts)})
    sizes, totals = rng.uniform(1, 3, len(frame)), []
    for _ in range(150):
        first, second = (
            Sample.of(frame[half], sizes[half], 50, rng, frame[half].to_numpy().T, [10])
            for half in (slice(20), slice(20, None))
        )
        drawn, chances = (first + second).drawn()
        assert (np.bincount(drawn.cell) >= [3, 10, 10]).all()
        totals.append(np.bincount(drawn.cell, 1 / chances))
    error = np.std(totals, axis=0) / np.sqrt(len(totals))
    assert (np.abs(np.mean(totals, axis=0) - counts) <= 4.5 * error).all()


def outcome(formula, data, missing):
    """Return a fit's coefficients and rows, or its error, and its warnings but for any rows."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", bj.BayesjointWarning)
        try:
            fit = bj.Model(formula, data, missing=missing).fit(None)
        except ValueError as error:
            return str(error).partition(" (row")[0].rstrip("."), None
    notes = [str(w.message).partition(" (row")[0].rstrip(".") for w in said]
    return (fit.n, fit.params["location_term"].values.tolist(), notes), fit.params["location"]


#: The cells of a column in each of three partitions.
TEXTS = {
    "numbers": [["0.5", "4"], ["NA", " 1.5 ", "4"], ["", None, "n/a"]],
    "many numbers": [[f"{k}.25" for k in range(900)], ["7"], ["8", "?"]],
    "a word among numbers": [["1", "2"], ["3", "4"], ["5", "6", "7", "five"]],
    "numbers among words": [["b", "a"], ["10", "2"], ["NA", "", " a", "c"]],
    "booleans": [["TRUE", "FALSE"], ["true"], [None, "False"]],
}


@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.parametrize(("term", "missing"), [("t", "drop"), ("t", "raise"), ("C(t)", "drop")])
def test_text_means_what_it_does_in_memory(text, term, missing):
    if (text, term) == ("many numbers", "C(t)"):
        term = "log(t)"
    cells = np.concatenate([np.resize(np.array(own, object), 900) for own in TEXTS[text]])
    frame = pd.DataFrame({"t": cells, "y": generator().normal(size=len(cells))})
    found, estimates = outcome(f"y ~ {term}", dd.from_pandas(frame, npartitions=3), missing)
    known, known_estimates = outcome(f"y ~ {term}", frame, missing)
    assert found == known
    if estimates is not None:
        assert_allclose(estimates, known_estimates, atol=2e-3)


def test_an_ordered_factor_may_have_other_levels_in_each_file(tmp_path):
    rng = generator()
    for k, levels in enumerate((["mid", "low"], ["top", "low"], ["low", "mid", "top"])):
        grade = pd.Categorical(rng.choice(levels, 50), levels, ordered=True)
        y = rng.normal(size=50) if k else np.nan  # the first file's levels still come first
        pd.DataFrame({"grade": grade, "y": y}).to_parquet(tmp_path / f"{k}.parquet")
    found, estimates = outcome("y ~ grade", dd.read_parquet(tmp_path), "drop")
    known, known_estimates = outcome("y ~ grade", pd.read_parquet(tmp_path), "drop")
    assert found == known
    assert_allclose(estimates, known_estimates)
