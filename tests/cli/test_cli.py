import ast
import io
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import seed
from numpy.testing import assert_allclose

import bayesjoint as bj
from bayesjoint.cli import main
from bayesjoint.cli.wording import in_flags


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
        "sample",
        "data.csv",
        "y ~ 1",
        "--draws",
        "50",
        "--chains",
        "2",
        "--seed",
        str(seed(1)),
        "--json",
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
        (["fit", "data.csv", "y ~ a", "--save", "a.png", "--plot", "./a.png"], "the same file"),
        (["predict", "data.csv", "data.csv"], "not a netCDF file"),
    ],
)
def test_a_mistake_is_one_line(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize(
    "content",
    ['a\n1\n""\n3\n', "a\n1\n\n3\n", "a,b\n1,1\n,\n3,1\n", "Title\n\na;b\n1;1\n;\n\n3;1\n"],
)
def test_predict_prints_a_line_for_each_record(run, data, content):
    fit = bj.Model("y ~ a", data).fit(None)
    fit.save("fit.nc")
    Path("new.csv").write_text(content)
    found = pd.read_csv(io.StringIO(run("predict", "fit.nc", "new.csv")[1]))["mean"]
    assert_allclose(found, fit.predict({"a": [1, None, 3]}))


def test_advice_can_be_followed(run):
    few = ["--draws", "50", "--tune", "100", "--thin", "1", "--seed", str(seed())]
    err = run("sample", "data.csv", "y ~ 1", "--prior", "laplace", "--target-accept", "0.01", *few)[
        2
    ]
    assert "Try --target-accept 0.999, or a simpler model" in err
    Path("marks.csv").write_text("y;x\n1,234;2\n")
    assert "Say which with --decimal." in run("fit", "marks.csv", "y ~ x")[2]
    assert "column 'tau_precision'" in run("fit", "data.csv", "y ~ tau_precision")[2]
    assert (
        "Bandwidth 0.5."
        in run(
            "fit",
            "data.csv",
            "y ~ a",
            "--family",
            "kernel",
            "--bandwidth",
            "0.5",
            "--penalty",
            "none",
        )[1]
    )


def test_every_message_names_flags_that_exist(capsys):
    """Except those that need an argument which only Python has, or that name formula syntax."""
    python_only = (
        r"solver=|adaptive=|indicators=|validation|cluster|fit\.prior|kind='quantile' needs|Only a"
        r"| by=| lower=|positive=True| knots=|mgcv's k=|give df=|y=frame|are in \w+\(\)"
    )
    for command in ("fit", "sample", "predict", "effects", "compare"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    flags, root, seen = (
        set(re.findall(r"--[\w-]+", capsys.readouterr().out)),
        Path(bj.__file__).parent,
        0,
    )
    for path in root.rglob("*.py"):
        if not {"plots", "sklearn.py", "commands.py", "wording.py"}.isdisjoint(
            path.relative_to(root).parts
        ):
            continue
        tree = ast.parse(path.read_text(encoding="utf-8"))
        docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            text = (
                node.value if isinstance(node, ast.Constant) and id(node) not in docstrings else 0
            )
            if (
                isinstance(text, str)
                and re.search(r"[a-z]+ [a-z]+ ", text)
                and not re.search(python_only, text)
            ):
                said = in_flags(text + "1" * text.endswith("="))
                assert set(re.findall(r"--[a-z][\w-]+", said)) <= flags, text
                assert not re.search(r"(?<![,(]) \w+=|the option|\b(fit|bj)\.[a-z]", said), text
                seen += said != text
    assert seen > 10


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
        ("from bayesjoint.cli import build_parser; build_parser().format_help()", "numpy"),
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


def test_approximate(run, data):
    arguments = ["y ~ a + d", "--scale", "c", "--seed", str(seed()), "--save", "a.nc", "--json"]
    status, out, _ = run("approximate", "data.csv", *arguments, "--plot", "a.png")
    post, found = bj.Model("y ~ a + d", data, scale="c").approximate(seed=seed()), json.loads(out)
    assert status == 0 and found["pareto_k"] == bj.load("a.nc").pareto_k < 0.7
    inclusion = [row["inclusion"] for row in found["coefficients"]]
    assert_allclose(inclusion, post.summary()["inclusion"], atol=0.06)


def test_zeros_a_formula_for_nu_and_original_units(data, tmp_path, capsys):
    path, saved = str(tmp_path / "rows.csv"), str(tmp_path / "fit.nc")
    data.assign(cost=data.y * (data.d > -0.5)).to_csv(path, index=False)
    options = ["--family", "box_cox_t", "--zero", "a", "--nu", "c", "--json"]
    assert main(["fit", path, "cost ~ a", *options]) == 0
    found = {
        (row["part"], row["term"]) for row in json.loads(capsys.readouterr().out)["coefficients"]
    }
    assert {("zero", "a"), ("nu", "c")} <= found
    assert main(["fit", path, "log(y) ~ a", "--save", saved]) == 0
    capsys.readouterr()
    assert main(["predict", saved, path, "--quantile", "0.5", "--original"]) == 0
    medians = [float(line.split(",")[1]) for line in capsys.readouterr().out.split()[1:]]
    np.testing.assert_allclose(medians, np.exp(bj.load(saved).predict()))


def test_a_file_without_rows_is_named_by_its_flag(run):
    run("fit", "data.csv", "y ~ a", "--save", "bare.nc", "--no-data")
    run("fit", "data.csv", "y ~ b", "--save", "whole.nc")
    status, _, err = run("compare", "bare.nc", "whole.nc")
    assert status and "--no-data" in err and "data=False" not in err
