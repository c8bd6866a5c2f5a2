"""Rows on Dask give the answers of the same rows in memory."""

import json
import os
import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import generator, quiet, seed
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import bayesjoint as bj
from bayesjoint.cli import main
from bayesjoint.streaming import moments, partitions
from bayesjoint.streaming.calibration import calibrated
from bayesjoint.streaming.samples import Sample

N = 24_000


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(partitions, "SAMPLE_ROWS", 4000)


@pytest.fixture(scope="module")
def rows():
    """The last rows have a level of their own, the largest b, and an outlier."""
    rng = generator()
    frame = pd.DataFrame(rng.normal(size=(N, 4)), columns=list("abcd"))
    frame["g"], frame["w"] = rng.choice(list("uvw"), N), rng.integers(0, 4, N)
    frame.loc[N - 4 :, ["g", "w"]], frame.loc[N - 1, "b"] = ("z", 1), 5.0
    noise = np.exp(0.3 * frame.c) * rng.standard_t(5, N)
    frame["y"] = 1 + frame.a + np.sin(2 * frame.b) + (frame.g == "v") + noise
    frame.loc[N - 9, "y"] = 300.0
    second = rng.random(N) < expit(frame.b - 1)
    frame["two"] = np.where(second, 5 - frame.a, frame.a) + rng.normal(size=N)
    frame["count"] = rng.poisson(np.exp(frame.a / 3) * rng.gamma(2, 0.5, N)) * (frame.d < 1)
    return frame


def lazy(frame):
    """Five partitions, of which the second is empty."""
    edges = [0, N // 5, N // 5, N // 2, N - 100, N]
    return dd.from_map(lambda a, b: frame[a:b], edges[:-1], edges[1:], meta=frame[:0])


def assert_same(fit, known):
    ours, theirs = fit.summary(), known.summary()
    assert ours["selected"].equals(theirs["selected"])
    assert (np.abs(ours["estimate"] - theirs["estimate"]) / theirs["se"]).max() < 0.01
    assert_allclose(ours["se"], theirs["se"], rtol=0.03)
    assert_allclose([fit.loglik, fit.bic], [known.loglik, known.bic], atol=0.5, rtol=0)
    assert fit.n == known.n and fit.converged


MODELS = {
    "factors and weights": {"formula": "y ~ a * g + d", "scale": "c + d", "weights": "w"},
    "skewed": {"formula": "y ~ a + d", "family": "skew_t_normal", "scale": "c", "skew": "d"},
    "smooths": {"formula": "y ~ a + s(b, k=10) + s(d, k=6)", "family": "student_t", "scale": "c"},
    "learnt calls": {"formula": "y ~ scale(a) + bs(b, df=6) + poly(d, 2)", "family": "student_t"},
    "smooth of a learnt call": {"formula": "y ~ a + s(scale(b), k=8)", "family": "student_t"},
    "mixture": {"formula": "two ~ a + d", "components": 2, "gate": "b + c"},
    "censored": {"formula": "censored(y, lower=0, upper=9) ~ a + g + offset(d / 9)", "scale": "c"},
    "counts": {"formula": "count ~ a + b", "family": "negative_binomial", "zero": "I(d > 0) + c"},
}


@pytest.mark.parametrize("name", MODELS)
def test_a_tuned_fit_is_the_one_in_memory(rows, name):
    with quiet(bj.FitWarning):
        model = bj.Model(data=lazy(rows), **MODELS[name])
        assert_same(model.fit(), bj.Model(data=rows, **MODELS[name]).fit())
    assert model._streamed.rows.passes <= 15


def test_other_estimates_of_incomplete_rows(rows):
    rows = rows.assign(a=rows.a.mask(rows.index % 50 == 0), g=rows.g.mask(rows.index < N // 5))
    rows["g"] = pd.Categorical(rows.g, ["w", "never", "z", "u", "v"])
    models = []
    for data in (lazy(rows), rows):
        with pytest.warns(bj.DataWarning, match="Dropped 5184 of 24000 rows .* 'a', 'g'"):
            models.append(bj.Model("y ~ a + g + d", data, "student_t", scale="c"))
    assert_same(*(model.fit(None) for model in models))
    assert_same(*(model.fit("lasso").refit() for model in models))
    with pytest.raises(ValueError, match="missing values in 'a'"):
        bj.Model("y ~ a", lazy(rows), missing="raise")


def test_a_rare_cell_of_an_interaction_is_not_taken_for_a_constant(rows):
    rows = rows.assign(p=1.0 * (rows.index % 97 == 5), q=1.0 * (rows.index % 89 == 7))
    assert_same(*(bj.Model("two ~ p * q", data).fit(None) for data in (lazy(rows), rows)))


def test_a_smooth_of_a_number_that_is_nearly_always_zero(rows):
    dose = np.zeros(N)
    dose[generator().choice(N, 24, replace=False)] = np.linspace(0.5, 9, 24)
    frame = rows.assign(dose=dose, y=rows.a + 5 * np.sin(dose))
    fit, known = (bj.Model("y ~ s(dose, k=12)", x).fit() for x in (lazy(frame), frame))
    some = frame[dose > 0]
    assert_allclose(fit.predict(some), known.predict(some), atol=0.01)
    ours, theirs = (x.spec.designs["location"].curves[0].memory for x in (fit, known))
    assert ours["k"] == [12] and ours["kurtosis"] == pytest.approx(theirs["kurtosis"])


def test_dates_that_dask_made_text_warn(rows):
    frame = rows.assign(day=(pd.Timestamp("2020-01-01") + pd.to_timedelta(rows.w, "D")).dt.date)
    with pytest.warns(bj.DataWarning, match=r"date\(day\)"):
        bj.Model("y ~ day", dd.from_pandas(frame, npartitions=2))


def test_a_folder_is_not_overwritten_and_a_partition_may_not_lack_a_column(rows, tmp_path):
    rows[:99].to_parquet(first := tmp_path / "a.parquet")
    rows[99:200].drop(columns="a").to_parquet(tmp_path / "b.parquet")
    assert main(["fit", str(tmp_path), "y ~ b", "--save", str(first)]) == 2
    assert len(pd.read_parquet(first)) == 99
    with pytest.raises(ValueError, match="lacks a column"):
        bj.Model("y ~ a", dd.read_parquet(tmp_path))


def test_few_rows_need_no_pass_to_fit(rows):
    model = bj.Model("y ~ a + g", dd.from_pandas(rows[:300], npartitions=3))
    assert_allclose(model.fit().loglik, bj.Model("y ~ a + g", rows[:300]).fit().loglik, rtol=1e-12)
    assert model._streamed.rows.passes == 2


def test_the_posterior(rows):
    arguments = {"formula": "y ~ a + d", "family": "student_t", "scale": "c"}
    post, known = (
        bj.Model(data=data, **arguments).approximate(seed=seed(k), log_likelihood=False)
        for k, data in enumerate((lazy(rows), rows))
    )
    ours, theirs = post.summary(), known.summary()
    assert_allclose(ours["inclusion"], theirs["inclusion"], atol=0.05)
    sure = theirs["inclusion"] == 1
    assert (np.abs(ours["mean"] - theirs["mean"]) < 0.15 * theirs["sd"])[sure].all()
    assert_allclose(ours["sd"][sure], theirs["sd"][sure], rtol=0.1)
    assert post.idata["sample_stats"].attrs["rows_gap"] < 0.1 and "observed_data" not in post.idata
    assert_same(post.select(), known.select())


def test_predictions_are_lazy(rows):
    fit, seen = bj.Model("two ~ a", rows, components=2).fit(None), []
    rows = rows.assign(a=rows.a.mask(rows.index == 3))
    frame = lazy(rows).map_partitions(lambda some: seen.append(len(some)) or some, meta=rows[:0])
    found = fit.predict(frame, "quantile", [0.1, 0.9], interval=0.9)
    assert not seen and list(found.columns[:3]) == ["q0.1", "q0.9", "q0.1_lower"]
    known = fit.predict(rows[-100:], "quantile", [0.1, 0.9], interval=0.9)
    assert_allclose(found.partitions[-1].compute(), np.hstack(known))
    parts = fit.predict(frame, "location").compute()
    assert list(parts) == ["location_0", "location_1"] and parts.index.equals(rows.index)
    assert_array_equal(parts, fit.predict(rows, "location"))
    assert_allclose(fit.logpdf(frame).compute(), fit.logpdf(rows))
    with pytest.raises(ValueError, match="no column 'a'"):
        fit.predict(frame[["b"]])


def test_a_result_holds_no_rows(rows, tmp_path):
    fit = bj.Model("y ~ a + g", lazy(rows)).fit()
    known = fit.predict().compute()["mean"]
    fit.save(path := tmp_path / "fit.nc")
    assert path.stat().st_size < 200_000 and len(pickle.dumps(fit)) < 50_000
    assert_allclose(bj.load(path).predict(rows), known)
    assert bj.load(path).n == N and f"{N} rows" in str(fit) and bj.plots.path(fit).axes
    for needs_rows in (
        fit.residuals,
        lambda: fit.with_errors("sandwich"),
        lambda: bj.compare({"fit": fit}),
        lambda: bj.plots.quantiles(fit, "a"),
    ):
        with pytest.raises(ValueError, match=r"on Dask.*sample"):
            needs_rows()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: bj.Model("y + two ~ a", d), "not available for several responses"),
        (lambda d: bj.Model("y ~ a", d, "kernel"), "not available for family 'kernel'"),
        (lambda d: bj.Model("y ~ (1 | g)", d), r"\(1 \| g\) is not available on Dask"),
        (lambda d: bj.Model("y ~ a", d, weights=np.ones(N)), "name of a column"),
        (lambda d: bj.Model("y ~ a", d, weights="e"), "weights names no column"),
        (lambda d: bj.Model("y ~ e", d), "no column 'e'"),
        (lambda d: bj.Model("y ~ C(a)", d), "over 500 different labels"),
        (lambda d: bj.Model("y ~ log(5 - b)", d), f"infinite or undefined in rows? {N - 1}"),
        (lambda d: bj.Model("y ~ cr(b, df=4)", d), r"whole column.*s\(x\)"),
        (lambda d: bj.Model("y ~ a", d[d.a > 99]), "0 usable row"),
        (lambda d: bj.Model("y ~ a", d).fit(select="cv"), "not available on Dask"),
        (lambda d: bj.Model("y ~ a", d).sample(), "Use approximate"),
        (lambda d: bj.Model("y ~ a", d).approximate(log_likelihood=True), "on Dask"),
    ],
)
def test_what_needs_all_rows_is_refused_by_name(rows, call, words, monkeypatch):
    monkeypatch.setattr(moments, "_MOST_GATHERED", 1000)
    with pytest.raises(ValueError, match=words):
        call(lazy(rows))


def test_one_bad_response_among_all_the_rows_is_named(rows):
    rows = rows.assign(count=rows["count"].astype(float).mask(rows.index == 20_000, 1.5))
    with pytest.raises(ValueError, match=r"a fraction in rows? 20000"):
        bj.Model("count ~ a", lazy(rows), "poisson")


@given(power=st.floats(0, 2), stream=st.integers(0, 999))
def test_a_sample_stands_for_its_rows(power, stream):
    rng = generator(stream)
    frame = pd.DataFrame({"x": rng.normal(size=6000)})
    sizes = 1 + np.abs(frame.x.to_numpy()) ** power
    halves = (
        Sample.of(frame[own], sizes[own], 900, rng) for own in (slice(2000), slice(2000, None))
    )
    drawn, chances = (next(halves) + next(halves)).drawn()
    assert len(drawn) == 900
    assert_allclose((1 / chances).sum(), 6000, rtol=0.2)
    features, totals = np.vander(drawn.x, 4).T, np.vander(frame.x, 4).sum(axis=0)
    w = calibrated(features, totals, np.ones(900), chances)
    assert_allclose(features @ w, totals, atol=1e-2)
    assert w.min() >= 1
    assert calibrated(features, totals * [1, -1, 1, 1], np.ones(900), chances) is None


def test_losing_a_worker_in_mid_fit_changes_nothing(rows, tmp_path):
    from distributed import Client, LocalCluster

    def read(k, folder):
        """The process ends, once, when the last partition is read for the third time."""
        if k == 3:
            (folder / str(count := len(os.listdir(folder)))).touch()
            if count == 2:
                os._exit(1)
        return pd.read_parquet(folder.parent / f"{k}.parquet")

    (folder := tmp_path / "reads").mkdir()
    for k in range(4):
        rows[k * 6000 : (k + 1) * 6000].to_parquet(tmp_path / f"{k}.parquet")
    frame = dd.from_map(read, range(4), folder=folder, meta=rows[:0])
    local = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "silence_logs": 50}
    with LocalCluster(threads_per_worker=1, **local) as cluster, Client(cluster):
        fit = bj.Model("y ~ a + g", frame, scale="c").fit()
    assert len(os.listdir(folder)) > 4
    with dask.config.set(scheduler="synchronous"):
        known = bj.Model("y ~ a + g", frame, scale="c").fit()
    assert_allclose(fit.summary()["estimate"], known.summary()["estimate"], rtol=1e-9)


def test_the_command_line_takes_a_folder(rows, tmp_path, capsys):
    lazy(rows).to_parquet(folder := str(tmp_path / "rows"), write_index=False)
    saved, options = str(tmp_path / "fit.nc"), ["--json", "--scheduler", "synchronous"]
    assert main(["fit", folder, "y ~ a + g", "--save", saved, *options]) == 0
    known = bj.Model("y ~ a + g", rows).fit()
    assert_allclose(json.loads(capsys.readouterr().out)["loglik"], known.loglik, atol=0.01)
    assert main(["predict", saved, folder]) == 0
    lines = capsys.readouterr().out.split()
    assert lines[0] == "mean"
    assert_allclose(np.array(lines[1:], float), known.predict(), atol=0.01)
    (tmp_path / "empty").mkdir()
    for arguments, words in [
        (["fit", str(tmp_path / "empty"), "y ~ a"], "holds no .parquet files"),
        (["fit", folder, "y ~ a", "--plot", str(tmp_path / "a.png")], "--plot needs all the rows"),
        (["fit", folder, "y ~ a", "--scheduler", "many"], "takes an address"),
        (["fit", folder, "y ~ a", "--sheet", "one"], "no meaning for a folder"),
        (["sample", folder, "y ~ a"], "use approximate"),
    ]:
        assert main(arguments) == 2 and words in capsys.readouterr().err


def test_a_basis_of_dates_in_text(rows):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta((100 * rows.b).round(), "D")
    rows = rows.assign(day=days.dt.strftime("%Y-%m-%d"))
    formula = "y ~ a + poly(date(day), 2)"
    assert_same(*(bj.Model(formula, own, "student_t").fit(None) for own in (lazy(rows), rows)))
