"""Reports, plots and comparisons say what is true of the model, and what they leave out."""

import errno
import json
import os
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import SAVED, generator, quiet, seed
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import special, stats

import bayesjoint as bj
from bayesjoint.cli import main
from bayesjoint.results import links


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def words_in(drawn):
    """Return all the text of a plot, once it has been rendered."""
    drawn.figure.canvas.draw()
    return " ".join(" ".join(text.get_text() for text in drawn.findobj(Text)).split())


@pytest.fixture(scope="module")
def wide():
    """A model with 85 real effects."""
    rng = generator(1)
    rows = pd.DataFrame(rng.normal(size=(600, 85)), columns=[f"v{j:02}" for j in range(85)])
    return bj.Model("y ~ .", rows.assign(y=rows.sum(axis=1) + rng.normal(size=600)))


@pytest.mark.parametrize("most_rows", [1, 11, 80])
def test_a_report_counts_the_lines_that_it_cuts(wide, most_rows):
    fit = wide.fit(None)
    text = fit.text(most_rows=most_rows)
    shown = text.count("Intercept") + sum(f"v{j:02}" in text for j in range(85))
    assert f"{87 - shown} of 87 lines are not shown" in text
    assert "7 of 87 lines are not shown" in fit._repr_html_()
    assert "not shown" not in fit.text(most_rows=None)


def test_plots_of_coefficients_count_those_that_they_cut(wide):
    fit = wide.fit()
    assert "30 of 85. most_rows=None" in words_in(bj.plots.intervals(fit))
    assert len(bj.plots.intervals(fit, most_rows=None).axes[0].get_yticks()) == 85
    assert "10 of 85 are named" in words_in(bj.plots.path(fit))
    post = bj.load(SAVED / "joint-posterior.nc")
    assert "1 of 7" in words_in(bj.plots.intervals(post, most_rows=1))
    with pytest.raises(ValueError, match="most_rows"):
        bj.plots.intervals(fit, most_rows=0)


def test_many_responses_are_counted():
    rows = pd.DataFrame(generator(2).normal(size=(60, 10)), columns=list("abcdefghix"))
    fit = bj.Model("a + b + c + d + e + f + g + h + i ~ x", rows).fit(None)
    assert "first 8 of 9 responses" in words_in(bj.plots.intervals(fit))
    assert len(bj.plots.intervals(fit, most_rows=None).axes) == 9
    assert "first 6 of 9 responses" in words_in(bj.plots.overview(fit))
    assert "correlations()" in fit.text()


def test_rows_beyond_an_axis_are_counted(data):
    data["count"] = np.append(generator(3).poisson(3, 199), 500)
    with quiet():
        counts = bj.Model("count ~ 1", data, "poisson").fit(None)
        normal = bj.Model("count ~ 1", data).fit(None)
    beyond = (data["count"] > (ax := bj.plots.rootogram(counts)).lines[0].get_xdata()[-1]).sum()
    assert f"not shown: {beyond}," in words_in(ax)
    for fit in (counts, normal):
        assert "of 200" in words_in(bj.plots.density(fit))


def test_a_column_held_at_zero_is_counted(data):
    with quiet(bj.DataWarning):
        fit = bj.Model("y ~ a + copy", data.assign(copy=data.a)).fit(None)
    assert "at zero, not shown: 1" in fit.text()


@pytest.mark.parametrize("name", ["_SEX", r"$\frac$"])
def test_a_legend_has_any_name(data, name):
    data[name] = data.g.map({"u": "_u", "v": "$^$", "w": "w"})
    data["_a"] = data.a
    model = bj.Model(f"y ~ `_a` + `{name}`", data)
    for ax, expected in (
        (bj.plots.effects(model.fit(None), "_a", by=name), "= _u"),
        (bj.plots.path(model.fit()).axes[0], "_a"),
    ):
        assert expected in words_in(ax.get_legend())


def test_every_family_with_a_link_names_it(data):
    for name, family in bj.FAMILIES.items():
        spec = bj.Model("y ~ 1", {"y": [1, 2, 4] if name != "beta" else [0.1, 0.2, 0.4]}, name).spec
        words = "".join(links.describe(spec))
        assert ("location is log" in words) == (family.support.low == 0), name
        assert ("scale is log" in words) == ("scale" in family.parameters), name
        assert "log nu" not in words
    assert "nu is log nu" in links.describe(bj.Model("y ~ a", data, "student_t", nu="b").spec)[0]


def test_the_criterion_that_is_named_is_the_one_that_chose(data):
    data["pair"] = np.arange(200) // 2
    data["y"] += 2 * generator(4).normal(size=100)[data.pair]
    model = bj.Model("y ~ a + b + d + (1 | pair)", data)
    fit = model.fit()
    assert fit.select == "bic" and fit.path.equals(model.fit(select="bic").path)
    assert "validation rows" in bj.Model("y ~ a + d", data[:99]).fit(validation=data[99:]).text()


def test_only_a_prior_that_selects_is_said_to(data):
    model = bj.Model("y ~ a + b", data)
    assert model.priors("spike_slab", keep="location.a")["scale"] == "intercept: Normal(0, 3)"
    assert "intercept, a: " in model.priors(keep="location.a")["location"]
    for prior, selects in (
        ("spike_slab", True),
        ("normal", False),
        ({"location": "normal"}, False),
    ):
        with quiet(bj.SamplingWarning):
            post = model.approximate(prior, draws=100, seed=seed())
        assert ("selection" in post.text()) == selects
        assert ("selection" in post.predict(data[:1], interval=0.9).note) == selects


def test_rows_that_are_certain_are_scored_and_not_blamed():
    x = np.append(np.linspace(-3, 3, 200), [-40, -400])
    y = np.maximum(0, 3 * x + generator(5).normal(size=202))
    with quiet():
        post = bj.Model("censored(y, lower=0) ~ x", {"x": x, "y": y}).approximate(seed=seed())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = bj.compare({"tobit": post})
    logs = post.idata["log_likelihood"]["y"].to_numpy().reshape(-1, 202)
    assert table["high_k"].item() <= (logs.std(axis=0) > 0.4).sum() < 10
    assert len(caught) == (table["high_k"].item() > 0)
    unsmoothed = np.log(len(logs)) - special.logsumexp(-logs, axis=0)
    assert table["elpd"].item() == pytest.approx(unsmoothed.sum(), abs=0.3)


def test_leave_one_out_is_arvizs():
    post = bj.load(SAVED / "long-posterior.nc")
    with quiet(), warnings.catch_warnings(action="ignore", category=UserWarning):
        ours = bj.compare({"post": post})["elpd"].item()
        assert ours == pytest.approx(az.loo(post.add_log_likelihood().idata).elpd, abs=0.2)


def test_the_log_likelihood_for_arviz_has_the_case_weights(data):
    w = generator(6).integers(1, 4, 200)
    with quiet(bj.SamplingWarning):
        post = bj.Model("y ~ 1", data, weights=w).approximate(draws=100, seed=seed())
    draw = post.idata["posterior"].to_dataset().isel(chain=0, draw=0)
    expected = stats.norm.logpdf(data.y, draw["location"].item(), np.exp(draw["scale"].item() / 2))
    assert_allclose(post.idata["log_likelihood"]["y"][0, 0], w * expected)
    assert_allclose(post.idata["constant_data"]["weights"], w)
    assert f"count as {w.sum()}" in post.text()


@pytest.mark.parametrize("name", ["term", "contrast", "q", "estimate", "lower", "rows"])
def test_a_users_column_never_takes_the_name_of_ours(data, name, tmp_path, capsys):
    fit = bj.Model(f"y ~ a + {name}", data.rename(columns={"g": name})).fit(None)
    fit.save(saved := str(tmp_path / "fit.nc"))
    for table in (bj.effects(fit, "a", "quantile", [0.5], by=name), bj.coverage(fit, 0.5, by=name)):
        assert table.columns.is_unique
        assert table.get(f"by_{name}", table[name]).tolist() == ["u", "v", "w"]
    assert main(["effects", saved, "a", "--by", name, "--json"]) == 0
    first = json.loads(capsys.readouterr().out)[0]
    assert first["term"] == "a" and "u" in first.values()


def test_an_id_never_takes_the_name_of_a_prediction(data, tmp_path, capsys):
    bj.Model("y ~ a", data).fit(None).save(saved := str(tmp_path / "fit.nc"))
    data.assign(mean="x", id_mean="y").to_csv(path := str(tmp_path / "rows.csv"))
    assert main(["predict", saved, path, "--id", "mean", "id_mean", "g", "g"]) == 0
    assert capsys.readouterr().out.startswith("id_id_mean,id_mean,g,mean\nx,y,")


@pytest.mark.parametrize("flag", ["--plot", "--save"])
def test_a_failed_write_leaves_the_old_file_and_names_it(data, flag, tmp_path, monkeypatch, capsys):
    data.to_csv(path := str(tmp_path / "rows.csv"))
    (old := tmp_path / "old.png").write_bytes(b"as it was")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert main(["fit", path, "y ~ 1", flag, str(old)]) == 2
    assert f"No space left on device: {old}" in capsys.readouterr().err
    assert old.read_bytes() == b"as it was"
    assert sorted(os.listdir(tmp_path)) == ["old.png", "rows.csv"]
