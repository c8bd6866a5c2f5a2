import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesjoint as bj


def design(terms, data):
    spec = bj.Model(f"y ~ {terms}", data).spec
    found = spec.designs["location"]
    return pd.DataFrame(found.matrix(spec.table).T, columns=found.labels)


@pytest.mark.parametrize(
    "terms",
    [
        "a + b",
        "0 + a + g",
        "a * g - 1",
        "(a + b + c)**2 - a:b",
        "a / g",
        "a:g",
        "g * h",
        "np.log(a + 9) + I(b**2) + {c * d}",
        "bs(a, df=5) + poly(b, 3)",
        "center(a) + scale(b)",
        "C(k) + a",
        "C(g, levels=['w', 'u', 'v'])",
        "0 + g + h",
    ],
)
def test_designs_agree_with_formulaic(data, terms):
    data["h"], data["k"] = np.where(data.d > 0, "p", "q"), np.arange(200) % 3
    ours, theirs = design(terms, data), formulaic.model_matrix(terms, data)
    assert sorted(ours.columns) == sorted(theirs.columns)
    assert_allclose(ours[theirs.columns], theirs)


def test_dot_and_selectors(data):
    frame = data[["a", "b", "c", "y", "d"]].assign(w=1.0)
    labels = bj.Model("y ~ . - b", frame, weights="w").spec.designs["location"].labels
    assert labels == ["Intercept", "a", "c", "d"]
    assert list(design("0 + between(b, d)", frame)) == ["b", "c", "d"]
    assert list(design("0 + starts_with('c')", frame)) == ["c"]
    assert list(design("0 + log(x.y) + x.y", frame.assign(**{"x.y": frame.y}))) == [
        "log(x.y)",
        "x.y",
    ]


def test_frames_and_dicts_agree(data):
    inputs = [data, pl.DataFrame(data.to_dict("list")), data.to_dict("list"), data.convert_dtypes()]
    logliks = [bj.Model("y ~ a + g", given).fit(None).loglik for given in inputs]
    assert_allclose(logliks, logliks[0], rtol=1e-12)


@pytest.mark.parametrize(
    "term",
    [
        "open(PATH, 'w')",
        "np.save(PATH, a)",
        "a.tofile(PATH)",
        "I(a.tofile(PATH))",
        "{open(PATH, 'w')}",
        "I([open(PATH, 'w') for x in a])",
        "log(a, out=open(PATH, 'w'))",
        "I((lambda: open(PATH, 'w'))())",
        "I(a.__class__)",
        "bs(a, _state=b)",
        "I(a[0])",
        "log(a, b)",
        "I('x' * 99999999999)",
    ],
)
def test_a_formula_cannot_run_code(data, tmp_path, term):
    with pytest.raises(ValueError, match=r"cannot (call|contain)|no column|Cannot compute"):
        bj.Model("y ~ " + term.replace("PATH", repr(str(tmp_path / "x"))), data)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("terms", "arguments"),
    [
        (".**30", {}),
        ("*".join(f"x{i}" for i in range(30)), {}),
        ("bs(x0, df=1000000000)", {}),
        ("poly(x0, 9**9**9)", {}),
        ("C(x0):C(x1):C(x2):C(x3)", {}),
        ("x0", {"components": 10**9}),
    ],
)
def test_a_model_too_large_is_refused(terms, arguments):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 41))).add_prefix("x")
    with pytest.raises(ValueError, match="too large"):
        bj.Model(f"x40 ~ {terms}", frame, **arguments)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ otherr", "no column 'otherr'. Did you mean 'other'"),
        ("y ~ . - otherr", "Did you mean 'other'"),
        ("a + b", "needs a response"),
        ("y ~ a +", "Cannot read"),
        ("y ~ (a", "Cannot read"),
        ("y ~", "empty"),
        ("y ~ a^2", r"I\(x\*\*2\)"),
        ("y ~ (1 | g)", "'|' has no meaning"),
        ("g ~ a", "must hold numbers"),
        ("y ~ log(a)", r"'log\(a\)' is infinite or undefined"),
        ("y ~ log(g)", "needs numbers"),
        ("y ~ a + y", "response 'y'"),
    ],
)
def test_mistakes_are_named(data, formula, message):
    with pytest.raises(ValueError, match=message):
        bj.Model(formula, data)


@given(st.text("ab1 0+-*:/^()`'\".~,{}[]logIC=%", max_size=12))
def test_any_text_gives_a_model_or_a_value_error(shared_rows, text):
    try:
        assert bj.Model("y ~ " + text, shared_rows[["y", "a", "b"]]).spec.designs
    except ValueError as error:
        assert str(error)


def test_text_in_a_numeric_column(data):
    text = data.assign(a=data.a.astype(str))
    text.loc[4, "a"] = " n/a"
    with pytest.warns(bj.DataWarning, match="Dropped 1"):
        assert_allclose(
            bj.Model("y ~ a", text).fit(None).loglik,
            bj.Model("y ~ a", data.drop(4)).fit(None).loglik,
        )
    text.loc[4, "a"] = "1,5"
    with pytest.raises(ValueError, match="'a' looks numeric, but row 4 holds '1,5'"):
        bj.Model("y ~ a", text)


def test_an_identifier_is_no_factor(data):
    data["id"] = [f"P{i}" for i in range(200)]
    with pytest.raises(ValueError, match="'id' has 200 different labels"):
        bj.Model("y ~ .", data)
    assert "id" not in bj.Model("y ~ . - id", data).spec.covariates


def test_levels_mean_the_same_as_text_numbers_or_booleans(data):
    data["k"], data["flag"] = pd.Categorical(np.arange(200) % 3), data.a > 0
    fit = bj.Model("y ~ I(k == 2) + I(k == '1') + flag", data).fit(None)
    beta = fit.params["location"].values
    for k in ([2, 1, 0], ["2", " 1", "0"]):
        found = fit.predict({"k": k, "flag": [True, False, None]})
        assert_allclose(found, [beta[0] + beta[1] + beta[3], beta[0] + beta[2], np.nan])


@pytest.mark.parametrize(
    ("formula", "scale"), [("y ~ a:y", "1"), ("log(y) ~ y", "1"), ("y ~ a", "y")]
)
def test_the_response_is_no_covariate(data, formula, scale):
    with pytest.raises(ValueError, match="its own covariate"):
        bj.Model(formula, data, scale=scale)
