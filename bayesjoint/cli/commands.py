"""What each command of the command line does."""

import json
import re
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import bayesjoint as bj
from bayesjoint.cli import folders
from bayesjoint.errors import Remark, printable

#: The library's advice, and what it is on the command line.
_ADVICE = {
    "tau=None to tune it": "leave --tau out to tune it",
    "family=bj.Kernel(bandwidth=...)": "--bandwidth",
    "kind='quantile', with q=0.5": "--quantile 0.5",
    "Look at fit.path": "Try one with --tau",
    "(draws=, thin=)": "(--draws, --thin)",
    "Pass it again: bj.load(path, family=...)": "Only Python can load it",
    "tau_precision": "--tau-precision",
    "Pass the values themselves, as in groups=": "Only Python can take its values, as groups=",
    "original=True": "--original",
    "(data=False)": "(--no-data)",
}
_FLAGS = "family|zero|select|prior|target_accept|sheet|decimal|encoding"
_WORDING = re.compile(
    rf"\b(?:the option (?P<option>{_FLAGS})|(?P<flag>{_FLAGS})=(?P<value>'[^']*'|[\d.]*\d))|"
    + "|".join(map(re.escape, _ADVICE))
    + r"|(?<!\w)'[^']*'"  # names, which stay as they are
)


def in_flags(message: str) -> str:
    """Reword the arguments that a message names as the flags that set them."""

    def reword(match: re.Match[str]) -> str:
        if name := match["option"] or match["flag"]:
            value = (match["value"] or "").strip("'")
            return f"--{name.replace('_', '-')} {value}".strip()
        return _ADVICE.get(match[0], match[0])

    return _WORDING.sub(reword, message)


def _read(arguments: Namespace, keep_empty: bool = False) -> Any:
    options = {
        key: getattr(arguments, key) for key in ("delimiter", "decimal", "encoding", "sheet")
    }
    if Path(arguments.file).is_dir():
        if given := [key for key, value in options.items() if value is not None]:
            raise ValueError(f"--{given[0]} has no meaning for a folder of Parquet files.")
        return folders.read(arguments.file)
    if arguments.scheduler:
        raise ValueError("--scheduler needs a folder of Parquet files, and not one file.")
    frame = bj.read_table(arguments.file, keep_empty=keep_empty, **options)
    return frame.set_axis(range(1, len(frame) + 1))  # messages count rows from 1


def _model(arguments: Namespace) -> "bj.Model":
    # Refuse a bad destination before the work is done, not after.
    for path in map(Path, filter(None, (arguments.save, arguments.plot))):
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(
                f"Cannot write {str(path)!r}: it is a folder, or its folder does not exist."
            )
        if (path.exists() and path.samefile(arguments.file)) or folders.holds(arguments.file, path):
            raise ValueError(f"Writing {str(path)!r} would overwrite the data.")
    if arguments.save and arguments.save == arguments.plot:
        raise ValueError("--save and --plot name the same file.")
    if arguments.plot and Path(arguments.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError("--plot needs a name that ends in .png, .pdf or .svg.")
    if Path(arguments.file).is_dir() and (arguments.plot or arguments.command == "sample"):
        what = "--plot" if arguments.plot else "sample"
        other = "" if arguments.plot else ", or use approximate"
        raise ValueError(f"{what} needs all the rows at once. Put some in one file{other}.")
    family = arguments.family
    if arguments.bandwidth is not None:
        if family != "kernel":
            raise ValueError("--bandwidth needs --family kernel.")
        family = bj.Kernel(arguments.bandwidth)
    options = {
        k: getattr(arguments, k)
        for k in ("scale", "skew", "nu", "zero", "components", "gate", "weights")
    }
    return bj.Model(arguments.formula, _read(arguments), family, **options)


def fit(arguments: Namespace) -> None:
    """Fit a model and report it."""
    result = _model(arguments).fit(
        None if arguments.penalty == "none" else arguments.penalty,
        seed=arguments.seed or 0,
        ridge=arguments.ridge,
        **{key: getattr(arguments, key) for key in ("tau", "tau_precision", "select", "keep")},
    )
    facts = ("loglik", "aic", "bic", "df", "tau", "tau_precision", "converged", "weak_penalty")
    _report(result, result.summary(), {key: getattr(result, key) for key in facts}, arguments)


def sample(arguments: Namespace) -> None:
    """Sample a model and report it."""
    names = ("prior", "draws", "chains", "tune", "thin", "target_accept", "seed", "keep")
    result = _model(arguments).sample(**{key: getattr(arguments, key) for key in names})
    _report_draws(result, int(result.idata["sample_stats"]["diverging"].sum()), {}, arguments)


def approximate(arguments: Namespace) -> None:
    """Approximate a model's posterior and report it."""
    names = ("prior", "draws", "seed", "keep")
    result = _model(arguments).approximate(**{key: getattr(arguments, key) for key in names})
    checks = result.idata["sample_stats"].attrs
    finite = {
        str(name): min(k, sys.float_info.max) for name, k in checks.items()
    }  # JSON has no inf
    _report_draws(result, None, finite, arguments)


def _report_draws(
    result: Any, divergences: int | None, more: dict[str, Any], arguments: Namespace
) -> None:
    # The log-likelihood and the BIC belong to a point estimate.
    facts = {"loglik": None, "bic": None, "divergences": divergences} | more
    _report(result, result.summary().rename(columns={"mean": "estimate"}), facts, arguments)


def _report(result: Any, table: pd.DataFrame, facts: dict[str, Any], arguments: Namespace) -> None:
    if arguments.json:
        rows = table.reset_index().astype(object)
        coefficients = rows.where(rows.notna(), None).to_dict("records")
        about = {"n": result.n, "family": result.spec.family.name, **facts}
        notes = [in_flags(note) for note in result.notes if not isinstance(note, Remark)]
        print(json.dumps(about | {"coefficients": coefficients, "warnings": notes}, indent=1))
    else:
        print(result.text(notes=False, most_rows=None))
    if arguments.save:
        result.save(arguments.save, data=not arguments.no_data)
    if arguments.plot:
        import matplotlib

        matplotlib.use("Agg")
        bj.plots.overview(result).savefig(arguments.plot, dpi=120)


def predict(arguments: Namespace) -> None:
    """Write the mean and any quantiles as CSV."""
    result, rows = bj.load(arguments.saved), _read(arguments, keep_empty=True)
    each = partial(_predictions, result, arguments.quantile, arguments.original)
    tables = [each(rows)] if isinstance(rows, pd.DataFrame) else folders.in_order(rows, each)
    for k, table in enumerate(tables):
        table.to_csv(sys.stdout, index=False, header=not k, na_rep="NA", lineterminator="\n")


def _predictions(result: Any, quantiles: list[float], original: bool, frame: Any) -> pd.DataFrame:
    predicted = partial(result.predict, frame, original=original)
    found = {"mean": predicted()} | {f"q{q:.15g}": predicted("quantile", q) for q in quantiles}
    responses = result.spec.response.labels
    if len(responses) > 1:
        # Starting with the kind keeps a response's name from starting a spreadsheet formula.
        found = {
            f"{kind}_{_one_cell(name)}": values[:, i]
            for kind, values in found.items()
            for i, name in enumerate(responses)
        }
    return pd.DataFrame(found)


def _one_cell(name: str) -> str:
    """Escape what a spreadsheet may take for the end of a cell, whatever its locale."""
    return printable(name).translate({ord(c): f"\\x{ord(c):02x}" for c in "\n;,"})


def compare(arguments: Namespace) -> None:
    """Rank saved results."""
    table = bj.compare({path: bj.load(path) for path in arguments.saved}, groups=arguments.groups)
    print(printable(table.to_string(float_format="{:.2f}".format)))
