"""Inputs that trouble similar tools, for every family and kind of model."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES, KINDS, generator, model_of, quiet, seed, short_sample, within
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayesjoint as bj
from bayesjoint.families.supports import REAL

every_kind = pytest.mark.parametrize("kind", KINDS)
skew_families = pytest.mark.parametrize("family", ["skew_normal", "skew_t_normal", "skew_t"])


def nu_for(family):
    return (
        {"nu": 1 if family == "sinh_arcsinh" else 8}
        if "nu" in bj.FAMILIES[family].parameters
        else {}
    )


@skew_families
def test_strong_skewness_and_its_mirror_image(family):
    rng = generator()
    x = rng.normal(size=300)
    y = x + bj.FAMILIES["skew_normal"].random(0, 0, 6, size=300, seed=rng)
    up, down = (
        bj.Model("y ~ x", {"x": x, "y": s * y}, family, **nu_for(family)).fit() for s in (1, -1)
    )
    assert up.loglik > bj.Model("y ~ x", {"x": x, "y": y}).fit().loglik + 10
    assert up.params["skew"] > 2
    for part in ("location", "skew"):
        assert_allclose(up.params[part], -down.params[part], rtol=1e-6)


@skew_families
def test_no_finite_maximum(family):
    y = stats.halfnorm.ppf((np.arange(30) + 0.5) / 30)  # random draws sometimes have one
    with pytest.warns(bj.FitWarning, match="no finite maximum"):
        fit = bj.Model("y ~ 1", {"y": y}, family, **nu_for(family)).fit(None)
    assert fit.converged
    assert 1 < fit.params["skew"] < 30
    assert "α²/50" in fit.weak_penalty


@pytest.mark.parametrize(
    ("formula", "family", "limit"),
    [
        ("y ~ a", "student_t", "normal"),
        ("y ~ a", "skew_t", "skew_normal"),
        ("y ~ a", "skew_t_normal", "skew_normal"),
        ("y + other ~ a", "student_t", "normal"),
    ],
)
def test_light_tails(data, formula, family, limit):
    data[["y", "other"]] = generator().beta(2, 3, (200, 2))
    fit = bj.Model(formula, data, family).fit(None)
    assert "nu is at its upper bound" in fit.text(notes=False)
    assert fit.converged
    assert_allclose(fit.loglik, bj.Model(formula, data, limit).fit(None).loglik, atol=1e-3)


@pytest.mark.parametrize("family", [name for name in FAMILIES if bj.FAMILIES[name].support == REAL])
@pytest.mark.parametrize("penalty", [None, "scad"])
def test_a_scale_over_many_orders_of_magnitude(family, penalty):
    rng = generator()
    x = rng.uniform(-1, 1, 300)
    y = 1 + np.exp(12 * x) * rng.normal(size=300)
    fit = bj.Model("y ~ x", {"x": x, "y": y}, family, scale="x", **nu_for(family)).fit(penalty)
    assert fit.converged
    assert_allclose(fit.params["scale"][1], 24, atol=1)


@every_kind
@pytest.mark.parametrize("exact", [lambda d: 3 + 0 * d.a, lambda d: 30 + 2 * d.a - d.b])
def test_a_constant_response_or_a_perfect_fit(data, kind, exact):
    data["y"] = data["mixed"] = np.exp(exact(data) / 10) if kind == "lognormal" else exact(data)
    with pytest.raises(ValueError, match=r"scale|precision"):
        model_of(kind, data).fit()


@every_kind
@pytest.mark.parametrize("column", ["a", "response"])
def test_infinite_values(data, kind, column):
    data.loc[[7, 9], ["y", "mixed"] if column == "response" else "a"] = np.inf
    with pytest.raises(ValueError, match=r"'(a|y|mixed)' is infinite or undefined in rows 7, 9"):
        model_of(kind, data)


def test_lognormal_support(data):
    data.loc[[3, 5], "y"] = 0, -1
    with pytest.raises(ValueError, match="'y' is zero or negative in rows 3, 5"):
        model_of("lognormal", data)


@every_kind
def test_missing_values(data, kind):
    covariate = "c" if "scale" in KINDS[kind] else "d"
    data["unused"] = np.nan
    data.loc[3, ["y", "mixed"]] = np.nan
    data.loc[8, covariate] = np.nan
    with pytest.warns(bj.DataWarning, match="Dropped 2 of 200 rows"):
        fit = model_of(kind, data).fit(None)
    assert_allclose(fit.loglik, model_of(kind, data.drop([3, 8])).fit(None).loglik)
    # A mean may not depend on the scale's columns, but an sd does.
    sds = fit.predict(kind="sd"), fit.predict(data, "sd")
    for found, absent in ((sds[0], [8]), (sds[1], [8]), (fit.logpdf(), [3, 8])):
        assert np.flatnonzero(np.isnan(found.reshape(200, -1)).any(axis=1)).tolist() == absent
    with pytest.raises(ValueError, match="missing values"):
        model_of(kind, data, missing="raise")


@every_kind
def test_constant_and_duplicated_columns(data, kind):
    data["one"], data["twin"] = 7.0, 2 * data.a + 1
    with pytest.warns(bj.DataWarning, match="'one', 'twin' in location"):
        fit = model_of(kind, data, "a + one + b + twin + d").fit()
    assert not fit.params["location"].sel(location_term=["one", "twin"]).any()
    assert_allclose(fit.predict(), model_of(kind, data).fit().predict())


@every_kind
def test_a_column_that_is_constant_within_a_fold(data, kind):
    data["rare"] = np.arange(200) == 0
    fit = model_of(kind, data, "a + b + rare").fit(None)
    with pytest.warns(bj.FitWarning, match="within a fold.*'rare'"):
        assert np.isfinite(bj.compare({"fit": fit}, folds=3)["elpd"]).all()
    with pytest.warns(bj.FitWarning) as caught:
        assert np.isfinite(model_of(kind, data, "a + b + rare").fit(select="cv", folds=2).loglik)
    assert any("'rare'" in str(warning.message) for warning in caught)


@every_kind
def test_units(data, kind):
    fit = model_of(kind, data).fit()
    other = data.assign(
        a=1e6 * data.a, b=data.b + 1e8, c=data.c / 1e6, y=1e6 * data.y, mixed=1e6 * data.mixed
    )
    moved = model_of(kind, other).fit()
    assert_array_equal(moved.summary()["selected"], fit.summary()["selected"])
    assert_allclose(
        moved.predict().T / 1e6 if kind != "multivariate" else moved.predict().T / [[1e6], [1]],
        fit.predict().T,
        rtol=1e-5,
        atol=1e-5,
    )


NAMES = [
    "km/h",
    "my var",
    "β",
    "chain",
    "draw",
    "scale",
    'it\'s "x"',
    "a`b",
    "__import__('os')",
    "$x$ <b>",
]


@every_kind
def test_awkward_names_stay_labels(data, kind, tmp_path):
    frame = pd.DataFrame(generator().normal(size=(200, len(NAMES))), columns=NAMES)
    frame = pd.concat([frame, data], axis=1)
    terms = " + ".join("`" + name.replace("`", "\\`") + "`" for name in NAMES) + " + a + b"
    fit = model_of(kind, frame, terms).fit(None)
    fit.save(tmp_path / "fit.nc")
    loaded = bj.load(tmp_path / "fit.nc")
    assert loaded.params["location_term"].values.tolist() == ["Intercept", *NAMES, "a", "b"]
    assert_allclose(loaded.predict(frame), fit.predict())
    assert "<b>" not in fit._repr_html_()


def test_awkward_names_survive_sampling(data, tmp_path):
    frame = data[["y", "a", "b", "c", "d"]].set_axis(
        ["chain", "draw", "km/h", "scale", "β"], axis=1
    )
    post = short_sample(
        bj.Model("chain ~ draw + `km/h` + β", frame, "skew_t_normal", scale="scale", nu=5)
    )
    post.save(tmp_path / "post.nc")
    assert bj.load(tmp_path / "post.nc").params["location_term"].values.tolist()[1:] == [
        "draw",
        "km/h",
        "β",
    ]


@every_kind
def test_prediction_rows(data, kind):
    fit = model_of(kind, data, "a + g + bs(b, df=4)").fit(None)
    whole = fit.predict(kind="quantile", q=0.3)
    assert_allclose(fit.predict(data.iloc[[5]], "quantile", 0.3), whole[[5]])
    shuffled = data.iloc[::-1, ::-1].assign(g=lambda d: pd.Categorical(d.g, ["w", "v", "u"]))
    assert_allclose(fit.predict(shuffled, "quantile", 0.3), whole[::-1])
    with pytest.raises(ValueError, match="'g' has the level 'new'"):
        fit.predict(data.assign(g="new"))


def wide_data(n=40, noise=1.0):
    rng = generator()
    frame = pd.DataFrame(rng.normal(size=(n, 100))).add_prefix("x")
    signal = 3 * frame.x0 - 2 * frame.x1 + 2.5 * frame.x2
    return frame.assign(y=signal + noise * rng.normal(size=n), other=signal + rng.normal(size=n))


def chosen(fit):
    return set(
        fit.summary().query("part == 'location' and selected").index.get_level_values("term")
    )


@pytest.mark.parametrize("family", [*FAMILIES, "kernel"])
def test_more_columns_than_rows(family):
    frame = wide_data()
    frame["y"] = within(family, frame.y)
    with quiet(bj.FitWarning):
        fit = bj.Model("y ~ starts_with('x')", frame, family).fit()
    assert (fit.select, fit.converged) == ("ebic", True)
    assert {"x0", "x1", "x2"} <= chosen(fit)
    assert len(chosen(fit)) <= 6
    assert fit.path["df"].max() < 30


@pytest.mark.parametrize(
    "arguments", [{"formula": "y + other ~ ."}, {"formula": "y ~ . - other", "components": 2}]
)
def test_more_columns_than_rows_with_several_responses_or_components(arguments):
    frame = wide_data(80)
    if "components" in arguments:
        frame["y"] += 25 * (np.arange(80) % 2)
    with quiet(bj.FitWarning):
        fit = bj.Model(data=frame, **arguments).fit()
    assert {"x0", "x1", "x2"} <= chosen(fit)
    assert len(chosen(fit)) <= 8


def test_a_choice_at_the_edge_warns_and_a_tiny_tau_explains(data):
    with pytest.warns(bj.FitWarning, match="edge of the grid"):
        model_of("joint", data).fit("lasso", tau=[0.1, 0.2, 0.3])
    model = bj.Model("y ~ starts_with('x')", wide_data())
    with pytest.raises(ValueError, match="larger tau"):
        model.fit("lasso", tau=1e-7)
    with pytest.raises(ValueError, match="101 unpenalised coefficients for 40 rows"):
        model.fit(None)


def test_objects_outlive_their_frame_and_process(data, tmp_path):
    def fit_inside(kind):
        return model_of(kind, data, "a + g + log(b + 9)").fit(None)

    fits = [fit_inside(kind) for kind in KINDS]
    new, expected = data.copy(), [fit.predict() for fit in fits]
    data.loc[:, "a"] = 0.0
    (tmp_path / "in").write_bytes(pickle.dumps((fits, new, expected)))
    code = (
        "import pickle, sys, numpy\n"
        "fits, new, expected = pickle.load(open(sys.argv[1], 'rb'))\n"
        "for fit, e in zip(fits, expected):\n"
        "    numpy.testing.assert_allclose([fit.predict(), fit.predict(new)], [e, e])"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "in"], check=True)


@every_kind
def test_seeds(data, kind):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    one, two = (model_of(kind, data).fit(seed=generator(3)) for _ in range(2))
    assert one.params.identical(two.params)
    assert_array_equal(one.simulate(seed=seed(5)), two.simulate(seed=generator(5)))
    assert not np.array_equal(one.simulate(seed=seed(5)), one.simulate(seed=seed(6)))
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@pytest.mark.parametrize("n", [40, 80])
def test_the_plain_lasso_with_more_columns_than_rows_finds_the_terms_or_warns(n):
    with quiet(bj.FitWarning):
        fit = bj.Model("y ~ starts_with('x')", wide_data(n, noise=0.3)).fit("lasso", adaptive=False)
    found = {"x0", "x1", "x2"} <= chosen(fit)
    assert found or (n < 80 and any("Use adaptive=True" in note for note in fit.notes))


@pytest.mark.parametrize(
    ("formula", "arguments"),
    [
        (
            "bmi ~ rcc + hg + ferr + lbm",
            {"family": "skew_t_normal", "scale": "lbm", "skew": "hg + lbm"},
        ),
        ("bmi ~ lbm", {"family": "skew_t", "scale": "lbm", "skew": "lbm"}),
        ("pcBfat ~ bmi + lbm", {"components": 3}),
        ("bmi + pcBfat ~ lbm + hg", {"family": "skew_t"}),
        ("ferr ~ sex + wt + hg", {"family": "kernel"}),
    ],
)
def test_a_search_ignores_the_order_of_rows_and_the_13th_digit(ais, formula, arguments):
    rng, numbers = generator(), ais.select_dtypes("number")
    nudged = ais.assign(**numbers * (1 + 1e-13 * rng.normal(size=numbers.shape)))
    with quiet(bj.FitWarning):
        fits = [
            bj.Model(formula, rows, **arguments).fit()
            for rows in (ais, ais.iloc[rng.permutation(len(ais))], nudged)
        ]
    for fit in fits[1:]:
        assert_allclose(fit.logpdf(ais), fits[0].logpdf(ais), atol=1e-4)
