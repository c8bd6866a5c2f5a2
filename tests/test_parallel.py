import joblib
import pandas as pd
import pytest
from helpers import model_of, quiet

import bayesjoint as bj
from bayesjoint import parallel


def test_a_dask_cluster_gives_the_same_results(data):
    from distributed import Client, LocalCluster

    fits = {"fit": model_of("lognormal", data).fit()}
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 1,
        "threads_per_worker": 2,
    }
    with LocalCluster(**local) as cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        remote = bj.compare(fits, folds=4, n_jobs=-1)
    pd.testing.assert_frame_equal(remote, bj.compare(fits, folds=4), check_exact=True)


def test_the_multiprocessing_backend_gives_the_same_results(data):
    model = model_of("lognormal", data)
    with joblib.parallel_config(backend="multiprocessing"), quiet():
        fit = model.fit(select="cv", folds=2, n_jobs=2)
        table = bj.compare({"fit": fit}, folds=2, n_jobs=2)
    with quiet():
        pd.testing.assert_frame_equal(fit.path, model.fit(select="cv", folds=2).path)
        pd.testing.assert_frame_equal(table, bj.compare({"fit": fit}, folds=2))


def test_long_work_shows_one_bar_and_clears_it(monkeypatch, capsys):
    monkeypatch.setattr(parallel, "interactive", lambda: True)
    monkeypatch.setattr(parallel, "_BAR_DELAY", -1)
    found = parallel.run(lambda k: sum(parallel.run(abs, [k, -k], 1, "Inner")), [1, 2], 1, "Outer")
    shown = capsys.readouterr().err.split("\r")
    assert found == [2, 4]
    assert [line[:5] + line[-4:] for line in shown if line.strip()] == ["Outer 1/2", "Outer 2/2"]
    assert shown[-2].isspace()


@pytest.mark.parametrize("stream", [None, object()])
def test_work_runs_without_a_usual_standard_error(stream, monkeypatch):
    monkeypatch.setattr("sys.stderr", stream)
    assert parallel.run(abs, [-1, -2], 1, "Working") == [1, 2]
