import io
import json
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesjoint as bj
from bayesjoint.cli import main


@pytest.fixture
def run(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index=False)

    def call(*arguments):
        return main(arguments), *capsys.readouterr()

    return call


def test_fit_predict_and_compare(run, data):
    fit = bj.Model("y ~ a + b + g", data, "student_t", scale="c", nu=5).fit()
    options = [
        "--family",
        "student_t",
        "--scale",
        "c",
        "--nu",
        "5",
        "--save",
        "t.nc",
        "--plot",
        "t.png",
    ]
    status, out, err = run("fit", "data.csv", "y ~ a + b + g", *options, "--json")
    found = json.loads(out)
    assert (status, err, found["n"]) == (0, "", 200)
    assert_allclose([found["loglik"], found["bic"]], [fit.loglik, fit.bic])
    assert_allclose([row["estimate"] for row in found["coefficients"]], fit.summary()["estimate"])
    assert {"part": "location", "term": "a"}.items() <= found["coefficients"][1].items()
    predictions = pd.read_csv(
        io.StringIO(run("predict", "t.nc", "data.csv", "--quantile", "0.05", "0.95")[1])
    )
    assert_allclose(predictions[["q0.05", "q0.95"]], fit.predict(kind="quantile", q=[0.05, 0.95]))
    assert (
        "Maximum likelihood"
        in run("fit", "data.csv", "y ~ a", "--penalty", "none", "--save", "n.nc")[1]
    )
    lines = run("compare", "n.nc", "t.nc")[1].splitlines()
    assert [line.split()[0] for line in lines[-2:]] == ["t.nc", "n.nc"]


def test_sample_warns_on_standard_error(run, data):
    status, out, err = run(
        "sample", "data.csv", "y ~ 1", "--draws", "50", "--chains", "2", "--seed", "1", "--json"
    )
    assert status == 0
    assert_allclose(json.loads(out)["coefficients"][0]["estimate"], data.y.mean(), atol=0.2)
    assert "warning: The effective sample size" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", "y ~ a"], "No such file or directory: absent.csv"),
        (["fit", "data.csv", "y ~ otherr"], "Did you mean 'other'"),
        (["fit", "data.csv", "y ~ a", "--family", "t"], "student_t"),
        (["fit", "data.csv", "y ~ a", "--save", "data.csv"], "overwrite the data"),
        (["fit", "data.csv", "y ~ a", "--save", "absent/fit.nc"], "folder does not exist"),
        (["predict", "data.csv", "data.csv"], "not a netCDF file"),
    ],
)
def test_a_mistake_is_one_line(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_names_are_inert(run, data):
    names = {"y": "=SUM(A1);=1", "other": "[red]\x1b[2J", "a": "$\\frac$"}
    data[["y", "other", "a"]].rename(columns=names).to_csv("odd.csv", index=False)
    formula = f"`{names['y']}` + `{names['other']}` ~ ."
    status, out, _ = run(
        "fit", "odd.csv", formula, "--penalty", "none", "--save", "m.nc", "--plot", "m.png"
    )
    assert status == 0
    assert "[red]\\x1b[2J" in out
    header = run("predict", "m.nc", "odd.csv")[1].splitlines()[0]
    assert header == "mean_=SUM(A1)\\x3b=1,mean_[red]\\x1b[2J"


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("from bayesjoint.cli import _parser; _parser().format_help()", "numpy"),
        (
            "import bayesjoint as bj; bj.Model('y ~ 1', {'y': [1, 2, 4]}).fit()",
            "pymc arviz matplotlib nutpie",
        ),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, absent):
    check = f"{code}; import sys; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", check], check=True, capture_output=True, text=True
    )
    assert not set(absent.split()) & set(loaded.stdout.split())
