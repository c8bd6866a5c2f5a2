"""A cache never returns other code, and neither damage nor settings change an answer."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.testing import assert_allclose
from pytensor.compile.builders import OpFromGraph
from scipy import stats

import bayesjoint as bj
from bayesjoint.compile.graphs import fingerprint


def test_a_fingerprint_sees_constants_and_inner_graphs():
    def graphs(k):
        x, inner = pt.dvector(), pt.dvector()
        scan = pytensor.scan(lambda v: k * v, x, return_updates=False)
        table = np.where(np.arange(5000) == 2500, k, 0.0)
        outputs = k * x, OpFromGraph([inner], [k * inner])(x), scan, x @ table
        return [fingerprint([x], [output]) for output in outputs]

    assert graphs(2.0) == graphs(2.0)
    assert len({*graphs(2.0), *graphs(3.0)}) == 8


def test_a_family_follows_what_its_function_refers_to(data):
    known = {"nu": 3.0}

    def logp(y, location, scale):
        return bj.FAMILIES["student_t"].logp(y, location, scale, known["nu"])

    family = bj.Family(logp)
    model = bj.Model("y ~ a", data, family)
    for known["nu"] in (3.0, 9.0):
        same = bj.Model("y ~ a", data, "student_t", nu=known["nu"])
        assert_allclose(model.fit(None).loglik, same.fit(None).loglik)
    known["nu"] = 3.0
    for each in (family, bj.Family(logp)):
        assert_allclose(each.logpdf(2, 0, 0), stats.t.logpdf(2, 3))


def test_single_precision_settings_change_nothing(data):
    def logp(y, location, scale):
        return -0.9189385332046727 - scale / 2 - (y - location) ** 2 * pt.exp(-scale) / 2

    model = bj.Model("y ~ a + b", data, "student_t")
    point = model.to_pymc().initial_point()
    with pytensor.config.change_flags(floatX="float32", warn_float64="raise"):
        assert_allclose(bj.Family(logp).logpdf(1, 0, 0), stats.norm.logpdf(1), rtol=1e-14)
        built = model.to_pymc()
    assert_allclose(
        *(m.compile_logp(mode="FAST_COMPILE")(point) for m in (built, model.to_pymc())), rtol=1e-14
    )


GAMMA = """
import bayesjoint as bj, pytensor.tensor as pt
def logp(y, location, scale):  # gammaln takes it through PyTensor's Numba backend
    return -pt.gammaln(y + location + scale)
print(bj.Family(logp).logpdf(3, 0, 0).round(4), bj.FAMILIES["normal"].logpdf(0, 0, 0).round(4))
"""


def test_damage_to_pytensors_folder_or_no_home_costs_only_time(tmp_path):
    def run(**settings):
        env = {k: v for k, v in os.environ.items() if k != "PYTENSOR_FLAGS"} | settings
        found = subprocess.check_output([sys.executable, "-c", GAMMA], env=env, text=True)
        assert found.split() == ["-0.6931", "-0.9189"]

    run(HOME=str(tmp_path))
    entries = [entry for entry in tmp_path.rglob("numba/*") if entry.is_file()]
    assert len(entries) > 1
    for entry in entries:
        os.truncate(entry, 20)
    run(HOME=str(tmp_path))
    run(HOME=str(entries[0]))  # not even root can make a folder inside a file


def test_the_disk_cache_survives_rivals_and_damage(tmp_path):
    code = """
from bayesjoint.compile import jets
print(round(jets.log_ndtr(0.0)[0], 4), round(jets.log_gamma_ratio(1.0, 2.0)[0], 4))
"""
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}

    def run(count):
        command = [sys.executable, "-c", code]
        rivals = [subprocess.Popen(command, env=env, stdout=subprocess.PIPE) for _ in range(count)]
        assert [rival.communicate()[0].split() for rival in rivals] == [
            [b"-0.6931", b"0.6931"]
        ] * count

    run(2)
    entries = sorted(entry for entry in tmp_path.rglob("*") if entry.is_file())
    whole, half = [entry.read_bytes() for entry in entries], np.float64(0.5).tobytes()
    assert any(half in content for content in whole)
    altered = [content.replace(half, np.float64(0.7).tobytes()) for content in whole]
    for contents in (altered, whole[1:] + whole[:1], [content[:40] for content in whole]):
        for entry, content in zip(entries, contents, strict=True):
            entry.write_bytes(content)
        run(1)


def test_the_disk_cache_follows_an_upgrade_of_what_it_inlined(tmp_path):
    package = tmp_path / "bayesjoint"
    shutil.copytree(Path(bj.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    inner = "from bayesjoint.compile.jit import jit\nf = jit(lambda: {})\n"
    (package / "inner.py").write_text(inner.format(1))
    (package / "outer.py").write_text(
        "from bayesjoint.inner import f, jit\nh = jit(lambda: f())\ng = jit(lambda: h())\n"
        "print(g(), g.stats.cache_hits.total())\n"
    )

    def run():
        command = [sys.executable, "-B", "-m", "bayesjoint.outer"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [run(), run()] == [["1", "0"], ["1", "1"]]
    (package / "inner.py").write_text(inner.format(2))
    assert run() == ["2", "0"]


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


def test_the_first_compiling_says_why_once(caplog, monkeypatch):
    from bayesjoint.compile import cache, jets

    cache._say_why.cache_clear()
    monkeypatch.setattr(cache.CheckedCache, "_entry", None)  # so that nothing is found on disk
    for function in (jets.exprel, jets.log1prel):
        assert cache.CheckedCache(function.py_func).load_overload(None, function.targetctx) is None
    assert caplog.text.count("compiling its numerical code") == 1
