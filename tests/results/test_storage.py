import datetime
import json
import os

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import gumbel
from helpers import KINDS, SAVED, model_of, quiet, seed
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bayesjoint as bj
from bayesjoint.results.formats import container

NAMES = [f"{kind}-{result}" for kind in KINDS for result in ("fit", "posterior")]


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


@pytest.mark.parametrize("name", NAMES)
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


def rewritten(path, **attrs):
    """Change a file's attributes, and give it the checksum that then fits."""
    tree = container.read(path)[0]
    tree.attrs |= attrs
    container.write(tree, path)
    return path


def test_a_newer_file(saved):
    with pytest.raises(ValueError, match="format 4, from a newer bayesjoint"):
        bj.load(rewritten(saved, bayesjoint_format=4))


@given(where=st.floats(0, 1, exclude_max=True), how=st.sampled_from(["flip", "zero", "cut"]))
def test_damage_is_found_before_anything_is_parsed(tmp_path_factory, where, how):
    whole = (SAVED / "format-2" / "joint-fit.nc").read_bytes()
    raw, at = bytearray(whole), int(where * len(whole))
    if how == "flip":
        raw[at] ^= 1
    else:  # a file cut so short that it shows no checksum is no netCDF file either
        raw[at : at + 512 if how == "zero" else None] = bytes(512 * (how == "zero"))
    assume(raw != whole and b"bayesjoint" in raw)
    (path := tmp_path_factory.mktemp("damage") / "fit.nc").write_bytes(raw)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ValueError, match="damaged"):
        if b"bayesjoint_checksum" in raw or b"bayesjoint sha256" in raw:
            patch.setattr(xr, "open_datatree", lambda *_, **__: pytest.fail("parsed"))
        bj.load(path)


@pytest.mark.parametrize("name", NAMES)
def test_a_result_without_its_rows_serves_new_ones(data, name, tmp_path):
    whole, new = bj.load(SAVED / f"{name}.nc"), data[:4].assign(b=[0, 1, None, 2])
    whole.save(tmp_path / "bare.nc", data=False)
    bj.load(tmp_path / "bare.nc").save(tmp_path / "again.nc")
    bare, raw = bj.load(tmp_path / "again.nc"), (tmp_path / "again.nc").read_bytes()
    assert not any(value.tobytes() in raw for value in whole.objective.y.ravel() if value % 1)
    assert repr(bare) == repr(whole)
    for ask in ("predict", "residuals"):
        near = new.assign(**dict.fromkeys(["y", "mixed"], whole.predict(new).reshape(4, -1)[:, 0]))
        assert_allclose(getattr(bare, ask)(near), getattr(whole, ask)(near), rtol=1e-6, atol=1e-6)
    assert bare.simulate(new, 3, seed()).shape == whole.simulate(new, 3, seed()).shape
    assert np.isnan(bare.logpdf(new.assign(a=np.nan))).all()
    for needs_rows in (
        bare.predict,
        lambda: bj.compare({"": bare}),
        lambda: bj.plots.density(bare, response=bare.spec.response.labels[0]),
    ):
        with pytest.raises(ValueError, match=r"saved without them \(data=False"):
            needs_rows()


def test_terms_are_restored_and_not_learnt_again(data, tmp_path):
    data["day"] = pd.date_range("2020-01-01", periods=200).strftime("%d/%m/%Y")
    terms = (
        "bs(a, df=5) + cr(b, df=3) + cc(c, df=3) + poly(d, 2) + scale(other) + center(date(day))"
    )
    fit = bj.Model(f"y ~ {terms} + C(g, Treatment('v'))", data).fit(None)
    fit.save(tmp_path / "fit.nc", data=False)
    assert b"02/01/2020" not in (tmp_path / "fit.nc").read_bytes()
    assert_array_equal(bj.load(tmp_path / "fit.nc").predict(data[1:3]), fit.predict(data[1:3]))


@pytest.mark.parametrize("folder", ["format-2", "format-3"])
def test_files_of_later_formats_open(folder):
    expected = json.loads((SAVED / folder / "expected.json").read_text())
    for name, logpdf in expected["logpdf"].items():
        assert_allclose(bj.load(SAVED / folder / name).logpdf(expected["rows"]), logpdf, rtol=1e-9)


@pytest.mark.parametrize(
    "name", ["smooths-fit", "tensor-fit-bare", "double-bar-fit", "smooths-posterior-bare"]
)
def test_random_terms_of_format_2_keep_their_bases_and_effects(name, tmp_path):
    """They have even knots on uneven values, an empty curve, and a factor beside ||."""
    folder = SAVED / "format-2" / "random-terms"
    expected = json.loads((folder / "expected.json").read_text())
    old = bj.load(folder / f"{name}.nc")
    old.save(tmp_path / "again.nc")
    again = bj.load(tmp_path / "again.nc")
    assert str(again) == str(old)
    for result in (old, again):
        with quiet(bj.DataWarning):  # some rows are there to be extrapolated to
            found = result.logpdf(expected["rows"])
        assert_allclose(found, expected["logpdf"][f"{name}.nc"], rtol=1e-9)
    if "bare" not in name:
        point = again.objective.evaluate(again.objective_terms["theta"])
        assert_allclose(-again.n * point.loss, expected["loglik"][f"{name}.nc"], atol=1e-2)


def test_an_old_posterior_compares_as_it_did():
    with quiet(bj.SamplingWarning):
        table = bj.compare({"old": bj.load(SAVED / "long-posterior.nc")})
    assert_allclose(table["elpd"], -82.85282347483813, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_an_old_files_theta_still_means_the_same(kind):
    """Its prior and its refits rest on standardised coordinates, which the file does not hold."""
    fit = bj.load(SAVED / f"{kind}-fit.nc")
    model = bj.Model._of(fit.spec)
    for name, value in fit.objective.params(fit.objective_terms["theta"][None]).items():
        assert_allclose(value[0], fit.params[name], rtol=1e-9, atol=1e-12)
    with quiet():
        again = model.fit(fit.options.penalty, ridge=0)
        table = bj.compare({"old": fit, "new": again}, folds=2)
    assert_allclose(table.loc["old", "elpd"], table.loc["new", "elpd"])
    assert np.isfinite(table["elpd"]).all()
    lasso = bj.load(SAVED / f"{kind}-lasso.nc")
    pymc, theta = bj.Model._of(lasso.spec).to_pymc(lasso.prior), lasso.prior.theta
    point = bj.Model._of(lasso.spec)._graph(lasso.prior).point(theta)
    gradient = pymc.compile_dlogp(jacobian=False, mode="FAST_COMPILE")(point)
    assert_allclose(gradient[theta != 0], 0, atol=1e-3)


def test_a_file_cannot_run_code(saved, tmp_path):
    about = json.loads(container.read(saved)[0].attrs["bayesjoint"])
    about["model"]["formulas"]["formula"] = f"y ~ I(open({str(tmp_path / 'x')!r}, 'w'))"
    with pytest.raises(ValueError, match="cannot call 'open'"):
        bj.load(rewritten(saved, bayesjoint=json.dumps(about)))
    assert not (tmp_path / "x").exists()
