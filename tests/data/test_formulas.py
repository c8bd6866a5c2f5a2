import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import generator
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
    ("habit", "plain"),
    [
        ("factor(k) + as.factor(g)", "C(k) + g"),
        ("factor(k, levels = c(2, 0, 1))", "C(k, levels=[2, 0, 1])"),
        ("C(g, Treatment('v'))", "C(g, levels=['v', 'u', 'w'])"),
        ("C(k, Treatment(reference=2))", "C(k, levels=[2, 0, 1])"),
        ("relevel(factor(g), ref = 'w')", "C(g, levels=['w', 'u', 'v'])"),
        ("Q('a') + log(Q('y2'))", "a + log(y2)"),
        ("poly(a, 2, raw=TRUE)", "a + I(a * a)"),
        ("scale(a, scale = F)", "center(a)"),
        ("I(-a^2) + I(2^-b)", "I(0 - a * a) + I(1 / 2**b)"),
        ("b + a %in% g", "b + a:g"),
        ("a %in% (b + c)", "a:b:c"),
        ("I(g %in% c('u', 'w')) + I(a + k %in% c(2))", "I(g != 'v') + I(a + (k == 2))"),
        (
            "I(a > 0 & b < 1) + I(!(a > 0) | k == 1)",
            "I((a > 0) * (b < 1)) + maximum(a <= 0, k == 1)",
        ),
        ("I(k %% 2) + I(k %/% 2) + sin(pi * a)", "I(k == 1) + I(k == 2) + sin(np.pi * a)"),
        ("splines::bs(a, 4) + I(k == 1L)", "bs(a, df=4) + I(k == 1)"),
        ("0 + starts_with('y') - y", "0 + y2"),
        ("(0 + a) + g", "0 + a + g"),
    ],
)
def test_habits_of_r_and_patsy_mean_what_they_do_there(data, habit, plain):
    data["k"], data["y2"] = np.arange(200) % 3, data.y**2
    assert_allclose(design(habit, data), design(plain, data))


@pytest.mark.parametrize(
    ("left", "responses"),
    [
        ("y - other", lambda d: [d.y - d.other]),
        ("log(y) - log(y + 1)", lambda d: [np.log(d.y / (d.y + 1))]),
        ("y - 1", lambda d: [d.y - 1]),
        ("-y", lambda d: [-d.y]),
        ("1/y", lambda d: [1 / d.y]),
        ("y * y", lambda d: [d.y**2]),
        ("(y + other) / 2", lambda d: [(d.y + d.other) / 2]),
        ("cbind(y, y + other)", lambda d: [d.y, d.y + d.other]),
        ("between(y, mixed) - other", lambda d: [d.y, d.mixed]),
        ("y + other + mixed - y", lambda d: [d.other, d.mixed]),
    ],
)
def test_the_left_side_is_a_list_or_arithmetic(data, left, responses):
    spec = bj.Model(f"{left} ~ a", data).spec
    assert_allclose(spec.response.matrix(spec.table), responses(data))


@pytest.mark.parametrize(
    "name",
    [
        "yield",
        "in",
        "lambda",
        "None",
        "TRUE",
        "T",
        "pi",
        "log",
        "a.1",
        ".x",
        "2nd",
        "x²",
        "µg",
        "ﬁt",
        "आयु",
    ],
)
def test_a_name_is_the_same_inside_a_call(data, name):
    frame = data.assign(**{name: data.y + 1, "μg": 1.0})
    found = design(f"0 + {name} + log({name}) + I({name}^2 > 400)", frame)
    assert list(found) == [name, f"log({name})", f"I({name} ** 2 > 400)"]
    assert_allclose(found.T, [frame[name], np.log(frame[name]), frame[name] > 20])


def test_the_dot_passes_over_row_names_and_warns_of_counters(data):
    frame = data[["y", "a"]].assign(rownames=np.arange(1, 201))
    assert list(design(".", frame)) == list(design(". - rownames", frame)) == ["Intercept", "a"]
    assert "rownames" in design(". + rownames", frame)
    for name, column in {
        "X": generator().permutation(200),
        "PatientID": 7 * frame.rownames,
    }.items():
        with pytest.warns(bj.DataWarning, match=f"'{name}', which seems only to number the rows"):
            assert name in design(".", frame.assign(**{name: column}))
        assert name in design(f". + {name}", frame.assign(**{name: column}))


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
    frame = pd.DataFrame(generator().normal(size=(100, 41))).add_prefix("x")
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
        ("y ~ a | g", "its own brackets"),
        ("y ~ a - b", r"b is not among those before it. To subtract, write I\(a - b\)"),
        ("y ~ -a", "a is not among"),
        ("y ~ a * (1 - b)", "b is not among"),
        ("y ~ . - log(a)", r"log\(a\) is not among"),
        ("y ~ a - offset(b)", r"offset\(-z\)"),
        ("y ~ I(a + offset(b))", "offset must be a whole term"),
        ("y ~ b + (a - 1)", "inside brackets"),
        ("y ~ 1/a", r"I\(1/x\)"),
        ("y ~ a/(1 + b)", "does not compute"),
        ("y ~ a * a", "does not compute"),
        ("y ~ a:1", "does not compute"),
        ("y ~ (a + 1)^2", r"I\(x\*\*2\)"),
        ("y ~ 2 * a", r"inside I\(\)"),
        ("y ~ a > 0", r"inside I\(\)"),
        ("y + other - a ~ b", r"inside I\(\)"),
        ("y + other / a ~ b", r"inside I\(\)"),
        ("starts_with('o') - a ~ b", r"inside I\(\)"),
        ("y ~ rcs(a, 3)", r"ns\(x"),
        ("y ~ log(y, 2)", "own covariate"),
        ("y ~ log(other, 2)", "log2"),
        ("y ~ ifelse(a > 0, 1, 0)", r"I\(x > 0\)"),
        ("y ~ poly(a, b, degree=2)", "one column"),
        ("y ~ C(g, 'v')", "levels="),
        ("y ~ C(g, Sum)", "levels="),
        ("y ~ factor(g, labels=c(1, 2, 3))", "levels="),
        ("y ~ C(g, Treatment('x'))", "reference 'x' is not one of 'u', 'v', 'w'"),
        ("y ~ I(g == c('u', 'v'))", "%in%"),
        ("y ~ I(a * b %% 2)", "brackets"),
        ("y ~ I(g > 'u')", "only with =="),
        ("y ~ relevel(g, ref=2)", "position"),
        ("y ~ d$a", "without its frame"),
        ("g ~ a", "must hold numbers"),
        ("y ~ log(a)", r"'log\(a\)' is infinite or undefined"),
        ("y ~ log(g)", "needs numbers"),
        ("y ~ a + y", "response 'y'"),
    ],
)
def test_mistakes_are_named(data, formula, message):
    with pytest.raises(ValueError, match=message):
        bj.Model(formula, data)


@given(st.text("ab1 0+-*:/^()`'\".~,{}[]logICcTQ=%&|!@\\", max_size=12))
def test_any_text_gives_a_model_or_a_value_error(shared_rows, text):
    try:
        assert bj.Model("y ~ " + text, shared_rows[["y", "a", "b"]]).spec.designs
    except ValueError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("formula", "scale"), [("y ~ a:y", "1"), ("log(y) ~ y", "1"), ("y ~ a", "y")]
)
def test_the_response_is_no_covariate(data, formula, scale):
    with pytest.raises(ValueError, match="its own covariate"):
        bj.Model(formula, data, scale=scale)
