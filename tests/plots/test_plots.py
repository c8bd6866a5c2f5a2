import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import KINDS, SAVED, model_of, quiet
from numpy.testing import assert_allclose

import bayesjoint as bj


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("engine", ["fit", "posterior"])
@pytest.mark.parametrize("kind", KINDS)
def test_curves_are_the_models_own(kind, engine):
    result = bj.load(SAVED / f"{kind}-{engine}.nc")
    which = {"response": "y"} if kind == "multivariate" else {}
    upper, lower = bj.plots.quantiles(result, "a", [0.1, 0.9], **which).lines
    assert (lower.get_ydata() < upper.get_ydata()).all()
    curve = bj.plots.density(result, **which).lines[0]
    assert 0.85 < np.trapezoid(curve.get_ydata(), curve.get_xdata()) < 1.01
    points = bj.plots.qq(result).collections[-1].get_offsets()
    assert_allclose(np.sort(points[:, 1]), np.sort(result.residuals().ravel()))
    assert_allclose(
        bj.plots.worm(result).collections[-1].get_offsets()[:, 1], points[:, 1] - points[:, 0]
    )


@pytest.mark.parametrize("kind", KINDS)
def test_agreement_draws_both_engines(kind):
    figure = bj.plots.agreement(
        bj.load(SAVED / f"{kind}-fit.nc"), bj.load(SAVED / f"{kind}-posterior.nc")
    )
    figure.canvas.draw()
    assert {"MAP", "posterior mean"} <= {text.get_text() for text in figure.legends[0].texts}


@pytest.mark.parametrize("kind", KINDS)
def test_the_path_marks_the_choice_and_names_stay_text(data, kind):
    fit = model_of(kind, data.rename(columns={"a": r"$\frac$"}), r"`$\frac$` + b + d").fit()
    figure = bj.plots.path(fit)
    figure.canvas.draw()
    assert figure.axes[0].lines[-1].get_xdata()[0] == np.ravel(fit.tau)[0]


def test_plots_of_one_kind(data):
    fit = model_of("mixture", data).fit()
    points = bj.plots.components(fit, "a").collections[1].get_offsets()
    assert_allclose(points, data.loc[fit.membership()[:, 1] > 0.5, ["a", "mixed"]])
    curve = bj.plots.error_density(model_of("kernel", data).fit()).lines[0]
    assert 0.95 < np.trapezoid(curve.get_ydata(), curve.get_xdata()) < 1.001
    several = model_of("multivariate", data, family="skew_t").fit(None)
    precision = several.params["precision"].values
    partial = bj.plots.heatmaps(several).axes[1].images[0].get_array()
    assert_allclose(partial[0, 1], -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1]))
    variance = np.linalg.inv(precision)  # Azzalini and Capitanio (1999), section 4.1
    eta, rest = several.params["skew"].values, variance[1, 1] - variance[0, 1] ** 2 / variance[0, 0]
    slant = variance[0] @ eta / np.sqrt(variance[0, 0] * (1 + eta[1] ** 2 * rest))
    assert_allclose(bj.plots.marginal_skewness(several).lines[1].get_ydata()[0], slant)
    with pytest.raises(ValueError, match="response="):
        bj.plots.density(several)


@pytest.mark.parametrize("x", ["g", "flag", "day", "text"])
def test_quantiles_along_factors_and_dates(data, x):
    data["flag"], data["day"] = (
        data.a > 0,
        pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index, "D"),
    )
    data["text"] = data.day.dt.strftime("%d/%m/%Y")
    term = {"flag": "C(flag)", "text": "date(text)"}.get(x, x)
    fit = bj.Model(f"y ~ {term}", data, scale=term).fit(None)
    ax, expected = bj.plots.quantiles(fit, x, 0.9), fit.predict(kind="quantile", q=0.9)
    drawn = (
        ax.lines[0].get_ydata() if ax.lines else [s[0, 1] for s in ax.collections[1].get_segments()]
    )
    assert_allclose([min(drawn), max(drawn)], [expected.min(), expected.max()])
    ax.figure.canvas.draw()
    ticks = {label.get_text() for label in ax.get_xticklabels()}
    assert ticks >= {"g": {*"uvw"}, "flag": {"False", "True"}}.get(x, {"Feb"})


@pytest.mark.parametrize(
    ("response", "arguments"),
    [
        ("floor(exp(a))", {"family": "poisson"}),
        ("floor(90 * exp(a))", {"family": "negative_binomial"}),
        ("maximum(a, 0)", {"family": "gamma", "zero": "1"}),
        ("censored(a, lower=-1, upper=1)", {}),
        ("truncated(abs(a), lower=0)", {"family": "student_t", "nu": 9}),
    ],
)
def test_a_density_plot_has_the_area_of_its_bars(data, response, arguments):
    with quiet(bj.FitWarning):
        fit = bj.Model(f"{response} ~ b", data, **arguments).fit(None)
    ax = bj.plots.density(fit)
    (x, heights), bars = (
        ax.lines[0].get_data(),
        [(p.get_width(), p.get_height()) for p in ax.patches],
    )
    if ax.get_ylabel() == "probability":
        areas = heights.sum(), sum(height for _, height in bars)
    else:
        areas = np.trapezoid(heights, x), np.prod(bars, axis=1).sum()
    np.testing.assert_allclose(*areas, atol=0.08)
    labels = [text.get_text() for text in bj.plots.quantiles(fit, "b").get_legend().get_texts()]
    assert ("left-censored" in labels) == response.startswith("censored")
