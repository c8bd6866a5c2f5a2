import datetime
import json
import os
from pathlib import Path

import h5py
import pandas as pd
import pytest
import xarray as xr
from helpers import KINDS, model_of
from numpy.testing import assert_allclose, assert_array_equal
from test_families import gumbel

import bayesjoint as bj

SAVED = Path(__file__).parent / "saved"


@pytest.fixture
def saved(data, tmp_path):
    bj.Model("y ~ a", data).fit().save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_comes_back_whole(data, kind, tmp_path):
    data["w"] = 1 + (data.d > 0)
    fit = model_of(kind, data, "a + g + cr(b, df=3) + poly(d, 2)", weights="w").fit("lasso")
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.options == fit.options
    for name in ("params", "se", "initial", "path_params"):
        xr.testing.assert_equal(getattr(loaded, name), getattr(fit, name))
    pd.testing.assert_frame_equal(loaded.path, fit.path)
    assert_array_equal(loaded.prior.rates, fit.prior.rates)
    new = data[:5].assign(b=lambda d: d.b + 3)
    assert_allclose(loaded.predict(new, "quantile", 0.2), fit.predict(new, "quantile", 0.2))
    assert_allclose(loaded.logpdf(), fit.logpdf())


@pytest.mark.parametrize(
    "name", [f"{kind}-{result}" for kind in KINDS for result in ("fit", "posterior")]
)
def test_files_of_format_1_open(name):
    expected = json.loads((SAVED / "expected.json").read_text())[name]
    result = bj.load(SAVED / f"{name}.nc")
    assert_allclose(result.predict()[:3], expected["mean"], rtol=1e-9)
    assert_allclose(result.logpdf()[:3], expected["logpdf"], rtol=1e-9)


def test_a_file_keeps_the_meaning_that_its_formula_had(tmp_path):
    """It is y - b ~ 1/a - offset(c) + C(flag) + day + c %in% g, with y alone as the response."""
    new = {
        "y": [0.13, -0.54, -0.7],
        "a": [-0.13, 0.36, -1.27],
        "c": [0.1, 0.95, 0.04],
        "rownames": [1, 2, 3],
        "flag": [True, False, True],
        "g": list("uvw"),
        "day": [datetime.date(2020, 1, 1)] * 3,
    }
    expected = json.loads((SAVED / "expected.json").read_text())["lenient-fit"]
    bj.load(SAVED / "lenient-fit.nc").save(tmp_path / "again.nc")
    for fit in map(bj.load, (SAVED / "lenient-fit.nc", tmp_path / "again.nc")):
        assert_allclose(fit.predict(new), expected["mean"], rtol=1e-9)
        assert_allclose([fit.logpdf(new), fit.logpdf()[:3]], [expected["logpdf"]] * 2, rtol=1e-9)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions and links")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_saving_again_keeps_permissions_and_links(saved, data, mode):
    saved.chmod(mode)
    (link := saved.with_name("link.nc")).symlink_to(saved)
    bj.Model("y ~ b", data).fit().save(link)
    assert (link.is_symlink(), saved.stat().st_mode & 0o777) == (True, mode)
    assert bj.load(saved).spec.covariates == ["b"]
    os.mkfifo(pipe := saved.with_name("pipe"))
    with pytest.raises(ValueError, match="not a plain file"):
        bj.load(saved).save(pipe)


def test_a_family_of_ones_own_is_passed_again(data, tmp_path):
    fit = bj.Model("y ~ a", data, bj.Family(gumbel)).fit()
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"'gumbel'.*Pass it again"):
        bj.load(tmp_path / "fit.nc")
    assert_allclose(bj.load(tmp_path / "fit.nc", family=bj.Family(gumbel)).logpdf(), fit.logpdf())


def test_a_failed_write_leaves_the_old_file(saved, data, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        bj.Model("y ~ b", data).fit().save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_truncated_and_foreign_files(saved):
    saved.write_bytes(saved.read_bytes()[:5000])
    with pytest.raises(ValueError, match="cut short"):
        bj.load(saved)
    xr.Dataset({"a": 1}).to_netcdf(saved, engine="h5netcdf")
    with pytest.raises(ValueError, match="not one that bayesjoint saved"):
        bj.load(saved)


def test_a_newer_file(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["bayesjoint_format"] = 2
    with pytest.raises(ValueError, match="newer bayesjoint"):
        bj.load(saved)


def test_a_file_cannot_run_code(saved, tmp_path):
    with h5py.File(saved, "r+") as file:
        about = json.loads(file.attrs["bayesjoint"])
        about["model"]["formulas"]["formula"] = f"y ~ I(open({str(tmp_path / 'x')!r}, 'w'))"
        file.attrs["bayesjoint"] = json.dumps(about)
    with pytest.raises(ValueError, match="cannot call 'open'"):
        bj.load(saved)
    assert not (tmp_path / "x").exists()
