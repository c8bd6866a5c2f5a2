"""The default fit of 50 million rows from Parquet, and of a tenth of them, in new processes."""

import json
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayesjoint as bj

from replicate import Report

ROWS_PER_FILE, SIZES = 250_000, (5_000_000, 50_000_000)


def write(folder, files):
    """Three of the ten covariates move the location, and two the scale."""
    for k in range(files):
        rng = np.random.default_rng(k)
        x = pd.DataFrame(rng.normal(size=(ROWS_PER_FILE, 10))).add_prefix("x")
        noise = np.exp(0.2 * x.x2 - 0.1 * x.x3) * rng.standard_t(5, ROWS_PER_FILE)
        rows = x.assign(y=1 + x.x0 - 0.5 * x.x1 + 0.01 * x.x2 + noise)
        rows.to_parquet(folder / f"{k:04}.parquet", use_dictionary=False)


def measure(folder, files):
    import dask.dataframe as dd

    from bayesjoint.streaming import partitions

    paths, sent = sorted(Path(folder).iterdir())[:files], []
    bj.Model("y ~ .", pd.read_parquet(paths[0])[:20_000], "student_t", scale=".").fit()  # compiles
    reduce = partitions.Partitions.reduce

    def counting(self, task, stream=0):
        found = reduce(self, task, stream)
        sent.append([len(pickle.dumps(x)) for x in (task, found)])
        return found

    partitions.Partitions.reduce, start = counting, time.perf_counter()
    fit = bj.Model("y ~ .", dd.read_parquet(paths), "student_t", scale=".").fit()
    return {
        "rows": f"{fit.n:,}",
        "seconds": round(time.perf_counter() - start),
        "passes": len(sent),
        "peak memory, MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        "terms selected": int(fit.terms()["selected"].sum()),
        "to a worker in a pass, kB": round(max(task for task, _ in sent) / 1e3),
        "from a task, kB": " to ".join(f"{f(x for _, x in sent) / 1e3:,.0f}" for f in (min, max)),
    }


if __name__ == "__main__" and sys.argv[1:2] == ["--measure"]:
    print(json.dumps(measure(sys.argv[2], int(sys.argv[3]))))
elif __name__ == "__main__":
    report = Report(__doc__, "dask.md")
    counts = [2] if report.quick else [size // ROWS_PER_FILE for size in SIZES]
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder), max(counts))
        commands = ([sys.executable, __file__, "--measure", folder, str(count)] for count in counts)
        found = [json.loads(subprocess.check_output(command)) for command in commands]
    report.show("beyond_memory", pd.DataFrame(found))
