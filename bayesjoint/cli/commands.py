"""What each command of the command line does."""

import io
import json
import re
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy

import bayesjoint as bj
from bayesjoint.cli import folders, output
from bayesjoint.diagnostics.notes import Remark, warn_of
from bayesjoint.errors import check_choice, printable
from bayesjoint.results.formats.container import replace_file
from bayesjoint.results.tables import distinct_name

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
    "Pass the data too.": "Pass the file too, by --data.",
    "original=True": "--original",
    "data=False": "--no-data",
    "by groups=,": "by --groups,",
    "summary() lists them": "--json lists them",
    "are in group_effects()": "are in Python's bj.load(file).group_effects()",
    "are in correlations()": "are in Python's bj.load(file).correlations()",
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


def _check_outputs(source: str, save: str | None, plot: str | None) -> None:
    """Refuse a bad destination before the work is done, not after."""
    for path in map(Path, filter(None, (save, plot))):
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(
                f"Cannot write {str(path)!r}: it is a folder, or its folder does not exist."
            )
        if (path.exists() and path.samefile(source)) or folders.holds(source, path):
            raise ValueError(f"Writing {str(path)!r} would overwrite the data.")
    if save and plot and Path(save).resolve() == Path(plot).resolve():
        raise ValueError("--save and --plot name the same file.")
    if plot and Path(plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError("--plot needs a name that ends in .png, .pdf or .svg.")


def _model(arguments: Namespace) -> "bj.Model":
    _check_outputs(arguments.file, arguments.save, arguments.plot)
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
    _report(result, arguments)


def sample(arguments: Namespace) -> None:
    """Sample a model and report it."""
    names = ("prior", "draws", "chains", "tune", "thin", "target_accept", "seed", "keep")
    _report(_model(arguments).sample(**{key: getattr(arguments, key) for key in names}), arguments)


def approximate(arguments: Namespace) -> None:
    """Approximate a model's posterior and report it."""
    given = {key: getattr(arguments, key) for key in ("prior", "draws", "seed", "keep")}
    _report(_model(arguments).approximate(**given), arguments)


def show(arguments: Namespace) -> None:
    """Report a saved result, with the warnings that it first gave."""
    _check_outputs(arguments.saved, None, arguments.plot)
    warn_of((result := bj.load(arguments.saved)).notes)
    _report(result, arguments)


def _facts(result: Any) -> dict[str, Any]:
    if isinstance(result, bj.Fit):
        names = ("loglik", "aic", "bic", "df", "tau", "tau_precision", "converged", "weak_penalty")
        return {key: getattr(result, key) for key in names}
    # The log-likelihood and the BIC belong to a point estimate.
    stats, found = result.idata["sample_stats"], {"loglik": None, "bic": None}
    if result.pareto_k is None:
        return found | {"divergences": int(stats["diverging"].sum())}
    checks = {str(k): min(np.asarray(x).item(), sys.float_info.max) for k, x in stats.attrs.items()}
    return found | {"divergences": None} | checks  # JSON has no infinity


def _records(table: pd.DataFrame) -> list[Any]:
    """Return a table's rows, with null for what JSON has no number for."""
    rows = table.replace([np.inf, -np.inf], np.nan).astype(object)
    return rows.where(rows.notna(), None).to_dict("records")


def _report(result: Any, arguments: Namespace) -> None:
    if arguments.json:
        table = result.summary().rename(columns={"mean": "estimate"}).reset_index()
        about = {"n": result.n, "family": result.spec.family.name, **_facts(result)}
        notes = [in_flags(note) for note in result.notes if not isinstance(note, Remark)]
        print(json.dumps(about | {"coefficients": _records(table), "warnings": notes}, indent=1))
    else:
        report = result._report(notes=False)
        print(report._replace(below=[in_flags(line) for line in report.below]).text(None))
    if getattr(arguments, "save", None):
        result.save(arguments.save, data=not arguments.no_data)
    if arguments.plot:
        _plot(result, arguments.plot)


def _plot(result: Any, path: str) -> None:
    """Draw in memory first, so that a failure leaves an old image whole."""
    import matplotlib

    matplotlib.use("Agg")
    image = io.BytesIO()
    try:
        bj.plots.overview(result).savefig(image, format=Path(path).suffix[1:].lower(), dpi=120)
    except ValueError as error:
        raise ValueError(f"Cannot draw {path!r}. {error}") from None
    replace_file(path, image.getvalue())


def effects(arguments: Namespace) -> None:
    """Print the covariates' average effects."""
    kind = arguments.kind or (
        "quantile" if arguments.q else "exceedance" if arguments.y else "mean"
    )
    given = {key: getattr(arguments, key) for key in ("q", "y", "by", "interval", "original")}
    data = arguments.file and _read(arguments)
    result = bj.load(arguments.saved)
    if arguments.file:
        data = folders.in_memory(data, [*result.spec.table.columns, arguments.by])
    table = bj.effects(result, arguments.x or None, kind, data=data, **given)
    if arguments.json:
        print(json.dumps(_records(table), indent=1))
    elif arguments.csv:
        sys.stdout.write(output.csv(table.iloc[:, :-4], table.iloc[:, -4:], header=True))
    else:
        text = table.to_string(index=False, float_format="{:.4g}".format)
        spec = result.spec
        of = spec.transform.name if arguments.original else ", ".join(spec.response.labels)
        print(
            printable(f"Average effects on the {kind} of {of}\n\n{text}\n\n{table.attrs['note']}")
        )


def predict(arguments: Namespace) -> None:
    """Write the mean and whatever else is asked for as CSV."""
    result, rows = bj.load(arguments.saved), _read(arguments, keep_empty=True)
    for name in arguments.id:
        check_choice("--id", name, map(str, rows.columns))
    each = partial(_predictions, result, arguments)
    tables = [each(rows)] if isinstance(rows, pd.DataFrame) else folders.in_order(rows, each)
    for k, (labels, numbers) in enumerate(tables):
        sys.stdout.write(output.csv(labels, numbers, header=not k))


def _predictions(result: Any, arguments: Namespace, frame: Any) -> tuple[Any, pd.DataFrame]:
    found: dict[str, Any] = {}
    interval = arguments.interval
    predicted = partial(result.predict, frame, original=arguments.original, interval=interval)
    asked = {"mean": ()} | {f"q{q:.15g}": ("quantile", q) for q in arguments.quantile}
    for name, own in asked.items():
        names = [name] if interval is None else [name, f"{name}_lower", f"{name}_upper"]
        values = predicted(*own)
        found |= zip(names, [values] if interval is None else values, strict=True)
    if arguments.z_scores:
        found |= {"z": (z := result.residuals(frame)), "centile": 100 * scipy.special.ndtr(z)}
    responses = result.spec.response.labels
    numbers = found
    if len(responses) > 1:
        numbers = {}
        for kind, values in found.items():
            for k, response in enumerate(responses):
                # Starting with the kind keeps a response's name from starting a formula in a sheet.
                name = f"{kind}_{output.in_name(response)}"
                numbers[distinct_name(name, numbers, f"{kind}_")] = values[:, k]
    labels = frame.rename(columns=str)[list(dict.fromkeys(arguments.id))]
    taken = {*numbers, *labels}
    renamed = {name: distinct_name(name, taken, "id_") for name in labels if name in numbers}
    return labels.rename(columns=renamed), pd.DataFrame(numbers)


def compare(arguments: Namespace) -> None:
    """Rank saved results."""
    results = {path: bj.load(path) for path in arguments.saved}
    table = bj.compare(results, groups=arguments.groups, score=arguments.score)
    digits = "{:.2f}" if arguments.score == "log" else "{:.4g}"
    print(printable(table.to_string(float_format=digits.format)))
