import os
import shutil
import subprocess
import sys
from pathlib import Path

import joblib
import pandas as pd
from helpers import model_of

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


def test_the_disk_cache_survives_rivals_and_damage(tmp_path):
    code = "from bayesjoint.families.jets import log_ndtr; print(round(log_ndtr(0.0)[0], 4))"
    settings = {
        "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        "stdout": subprocess.PIPE,
        "text": True,
    }

    def run(count):
        processes = [
            subprocess.Popen([sys.executable, "-c", code], **settings) for _ in range(count)
        ]
        assert [process.communicate()[0] for process in processes] == ["-0.6931\n"] * count

    run(2)
    for pattern in ("*.nbc", "*.nbi"):
        entries = list(tmp_path.rglob(pattern))
        assert entries
        for entry in entries:
            entry.write_bytes(entry.read_bytes()[:40])
        run(1)


def test_the_disk_cache_follows_an_upgrade_of_what_it_inlined(tmp_path):
    package = tmp_path / "bayesjoint"
    shutil.copytree(Path(bj.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "inner.py").write_text("from bayesjoint.jit import jit\nf = jit(lambda: 1)\n")
    (package / "outer.py").write_text(
        "from bayesjoint.inner import f, jit\nh = jit(lambda: f())\ng = jit(lambda: h())\n"
        "print(g(), g.stats.cache_hits.total())\n"
    )

    def run():
        command = [sys.executable, "-B", "-m", "bayesjoint.outer"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [run(), run()] == [["1", "0"], ["1", "1"]]
    (package / "inner.py").write_text("from bayesjoint.jit import jit\nf = jit(lambda: 2)\n")
    assert run() == ["2", "0"]


def test_long_work_shows_one_bar_and_clears_it(monkeypatch, capsys):
    monkeypatch.setattr(parallel, "interactive", lambda: True)
    monkeypatch.setattr(parallel, "_PATIENCE", -1)
    found = parallel.run(lambda k: sum(parallel.run(abs, [k, -k], 1, "Inner")), [1, 2], 1, "Outer")
    shown = capsys.readouterr().err.split("\r")
    assert found == [2, 4]
    assert [line[:5] + line[-4:] for line in shown if line.strip()] == ["Outer 1/2", "Outer 2/2"]
    assert shown[-2].isspace()


def test_a_second_process_compiles_nothing(data, tmp_path):
    data.to_csv(tmp_path / "data.csv")
    code = """
import bayesjoint as bj, numba.core.event, pandas
with numba.core.event.install_recorder("numba:compile") as recorder:
    bj.Model("y ~ a + b", pandas.read_csv("data.csv"), "student_t", nu=5).fit()
print(len(recorder.buffer))
"""
    runs = [subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path) for _ in range(2)]
    assert int(runs[1]) == 0
