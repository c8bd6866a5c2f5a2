"""The README, docs, notebooks and scripts all run."""

import os
import re
import runpy
import shlex
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from helpers import seed

from bayesjoint.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAPERS = [
    "skew_t_normal",
    "lognormal",
    "skew_normal_mixture",
    "multivariate",
    "distribution_regression",
]
pytestmark = [
    pytest.mark.manual,
    pytest.mark.filterwarnings("default::bayesjoint.errors.BayesjointWarning"),
]


def reseeded(code):
    """Move each seed that an example names by pytest's --seed."""
    named = r"(seed=|random_state=|--seed |default_rng\()(\d+)"
    return re.sub(named, lambda match: f"{match[1]}{seed(int(match[2]))}", code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, scope = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", reseeded(text), re.DOTALL):
        if language == "python":
            exec(code, scope)
        for command in re.findall(r"^bayesjoint (.*)", code, re.MULTILINE):
            assert main(shlex.split(command)) == 0
    plt.close("all")
    for link in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", text):
        assert (page.parent / link).exists()


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebook(path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        cell.source = reseeded(cell.source)
    executed = NotebookClient(notebook, timeout=600).execute()
    assert any(
        "image/png" in out.get("data", ())
        for cell in executed.cells
        for out in cell.get("outputs", ())
    )


@pytest.mark.parametrize("name", PAPERS)
def test_paper(name, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "models")
    options = ["--quick", "--runs", str(tmp_path), "--data", str(ROOT.parent / "shared/data")]
    monkeypatch.setattr(sys, "argv", [name, *options, "--seed", str(seed())])
    with pytest.raises(SystemExit, match="False"):
        runpy.run_path(str(ROOT / "models" / f"{name}.py"), run_name="__main__")
    # A method that raises stops a quick run. In a short sample one may now and then not converge.
    assert max(failures(capsys.readouterr().out)) < 2


def failures(markdown):
    """Yield each entry of the columns called "failed"."""
    for table in re.findall(r"(?:^\|.*\|\n)+", markdown, re.MULTILINE):
        header, _, *rows = (line.strip("| ").split(" | ") for line in table.splitlines())
        yield from (int(row[-1]) for row in rows if header[-1] == "failed")


def test_a_method_that_always_raises_is_noticed(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        sys, "argv", ["paper", "--replications", "2", "--jobs", "1", "--runs", str(tmp_path)]
    )
    report = runpy.run_path(str(ROOT / "models/replicate.py"))["Report"]("", "none.md")

    def trial(rng, n):
        yield "sound", lambda: {"error": rng.normal()}
        yield "broken", lambda: {"error": float("no number")}

    report.study("toy", trial, {"n": [5]}, 2)
    assert list(failures(capsys.readouterr().out)) == [0, 2]
    assert report.missed
    report.quick = True
    with pytest.raises(ValueError, match="no number"):
        report.study("toy", trial, {"n": [5]}, 2)
