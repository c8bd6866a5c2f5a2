import os
import subprocess
import sys

import joblib
import pandas as pd
from helpers import model_of

import bayesjoint as bj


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
