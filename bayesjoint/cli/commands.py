"""What each command of the command line does. Each public function is the command of its name."""

import io
import json
import sys
from argparse import Namespace
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

import bayesjoint as bj
from bayesjoint.arrays import Array
from bayesjoint.cli import folders, output
from bayesjoint.cli.wording import in_flags
from bayesjoint.diagnostics.notes import Remark, warn_of
from bayesjoint.errors import check_choice, printable
from bayesjoint.results.formats.container import replace_file
from bayesjoint.results.tables import distinct_name

if TYPE_CHECKING:
    import dask.dataframe as dd

    from bayesjoint.results.fit import Fit
    from bayesjoint.results.posterior import Posterior

type _Result = Fit | Posterior

#: A table of effects ends in this many columns of numbers. Those before them are labels.
_EFFECT_NUMBERS = 4


def fit(arguments: Namespace) -> None:
    """Fit a model and report it."""
    result = _model(arguments).fit(
        None if arguments.penalty == "none" else arguments.penalty,
        tau=arguments.tau,
        tau_precision=arguments.tau_precision,
        select=arguments.select,
        ridge=arguments.ridge,
        keep=arguments.keep,
        seed=arguments.seed or 0,
    )
    _report(result, arguments)


def sample(arguments: Namespace) -> None:
    """Sample a model and report it."""
    result = _model(arguments).sample(
        arguments.prior,
        draws=arguments.draws,
        tune=arguments.tune,
        chains=arguments.chains,
        seed=arguments.seed,
        keep=arguments.keep,
        target_accept=arguments.target_accept,
        thin=arguments.thin,
    )
    _report(result, arguments)


def approximate(arguments: Namespace) -> None:
    """Approximate a model's posterior and report it."""
    result = _model(arguments).approximate(
        arguments.prior, draws=arguments.draws, seed=arguments.seed, keep=arguments.keep
    )
    _report(result, arguments)


def show(arguments: Namespace) -> None:
    """Report a saved result, with the warnings that it first gave."""
    _check_outputs(arguments.saved, save=None, plot=arguments.plot)
    result = bj.load(arguments.saved)
    warn_of(result.notes)
    _report(result, arguments)


def predict(arguments: Namespace) -> None:
    """Write the mean and whatever else is asked for as CSV."""
    result = bj.load(arguments.saved)
    rows = _read(arguments, keep_empty=True)
    for name in arguments.id:
        check_choice("--id", name, map(str, rows.columns))

    predictions = partial(_predictions, result, arguments)
    if isinstance(rows, pd.DataFrame):
        tables = iter([predictions(rows)])
    else:
        tables = folders.in_order(rows, predictions)
    for place, (labels, numbers) in enumerate(tables):
        sys.stdout.write(output.csv(labels, numbers, header=place == 0))


def effects(arguments: Namespace) -> None:
    """Print the covariates' average effects."""
    kind = arguments.kind or _implied_kind(arguments)
    data = None if arguments.file is None else _read(arguments)
    result = bj.load(arguments.saved)
    if data is not None:
        data = folders.in_memory(data, [*result.spec.table.columns, arguments.by])
    table = bj.effects(
        result,
        arguments.x or None,
        kind,
        data=data,
        q=arguments.q,
        y=arguments.y,
        by=arguments.by,
        interval=arguments.interval,
        original=arguments.original,
    )

    if arguments.json:
        print(json.dumps(_records(table), indent=1))
    elif arguments.csv:
        labels = table.iloc[:, :-_EFFECT_NUMBERS]
        numbers = table.iloc[:, -_EFFECT_NUMBERS:]
        sys.stdout.write(output.csv(labels, numbers, header=True))
    else:
        spec = result.spec
        response = spec.transform.name if arguments.original else ", ".join(spec.response.labels)
        title = f"Average effects on the {kind} of {response}"
        body = table.to_string(index=False, float_format="{:.4g}".format)
        print(printable("\n\n".join([title, body, table.attrs["note"]])))


def _implied_kind(arguments: Namespace) -> str:
    """Return the kind of effect that --q or --y asks for, without --kind."""
    if arguments.q:
        return "quantile"
    return "exceedance" if arguments.y else "mean"


def compare(arguments: Namespace) -> None:
    """Rank saved results."""
    results = {path: bj.load(path) for path in arguments.saved}
    table = bj.compare(results, groups=arguments.groups, score=arguments.score)
    digits = "{:.2f}" if arguments.score == "log" else "{:.4g}"
    print(printable(table.to_string(float_format=digits.format)))


# Reading


def _read(arguments: Namespace, keep_empty: bool = False) -> "pd.DataFrame | dd.DataFrame":
    """Return FILE as a pandas frame, or as a Dask frame if it is a folder."""
    options = {
        "delimiter": arguments.delimiter,
        "decimal": arguments.decimal,
        "encoding": arguments.encoding,
        "sheet": arguments.sheet,
    }
    if Path(arguments.file).is_dir():
        for name, value in options.items():
            if value is not None:
                raise ValueError(f"--{name} has no meaning for a folder of Parquet files.")
        return folders.read(arguments.file)
    if arguments.scheduler:
        raise ValueError("--scheduler needs a folder of Parquet files, and not one file.")
    frame = bj.read_table(arguments.file, keep_empty=keep_empty, **options)
    return frame.set_axis(range(1, len(frame) + 1))  # messages count rows from 1


def _model(arguments: Namespace) -> "bj.Model":
    """Return the model that the flags describe, once those for its output have been checked."""
    _check_outputs(arguments.file, arguments.save, arguments.plot)
    if Path(arguments.file).is_dir():
        if arguments.plot:
            raise ValueError("--plot needs all the rows at once. Put some in one file.")
        if arguments.command == "sample":
            raise ValueError(
                "sample needs all the rows at once. Put some in one file, or use approximate."
            )
    family = arguments.family
    if arguments.bandwidth is not None:
        if family != "kernel":
            raise ValueError("--bandwidth needs --family kernel.")
        family = bj.Kernel(arguments.bandwidth)
    return bj.Model(
        arguments.formula,
        _read(arguments),
        family,
        scale=arguments.scale,
        skew=arguments.skew,
        nu=arguments.nu,
        zero=arguments.zero,
        components=arguments.components,
        gate=arguments.gate,
        weights=arguments.weights,
    )


def _check_outputs(source: str, save: str | None, plot: str | None) -> None:
    """Refuse a bad destination before the work is done, not after."""
    destinations = [Path(name) for name in (save, plot) if name]
    for path in destinations:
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


# Reporting a result


def _report(result: _Result, arguments: Namespace) -> None:
    """Print a result, and save and draw it if that was asked for."""
    if arguments.json:
        print(json.dumps(_as_json(result), indent=1))
    else:
        report = result._report(notes=False)  # those have been printed as warnings
        report = report._replace(below=[in_flags(line) for line in report.below])
        print(report.text(most_rows=None))
    if getattr(arguments, "save", None):  # show has no such flag
        result.save(arguments.save, data=not arguments.no_data)
    if arguments.plot:
        _plot(result, arguments.plot)


def _as_json(result: _Result) -> dict[str, object]:
    summary = result.summary().rename(columns={"mean": "estimate"}).reset_index()
    statistics = _fit_statistics(result) if isinstance(result, bj.Fit) else _diagnostics(result)
    return {
        "n": result.n,
        "family": result.spec.family.name,
        **statistics,
        "coefficients": _records(summary),
        "warnings": [in_flags(note) for note in result.notes if not isinstance(note, Remark)],
    }


def _fit_statistics(result: "Fit") -> dict[str, object]:
    names = ("loglik", "aic", "bic", "df", "tau", "tau_precision", "converged", "weak_penalty")
    return {name: getattr(result, name) for name in names}


def _diagnostics(posterior: "Posterior") -> dict[str, object]:
    """Return NUTS's divergences, or the checks of an approximate posterior."""
    sample_stats = posterior.idata["sample_stats"]
    # The log-likelihood and the BIC belong to a point estimate.
    diagnostics: dict[str, object] = {"loglik": None, "bic": None, "divergences": None}
    if posterior.pareto_k is None:
        diagnostics["divergences"] = int(sample_stats["diverging"].sum())
        return diagnostics
    for name, value in sample_stats.attrs.items():
        number = np.asarray(value).item()
        diagnostics[str(name)] = min(number, sys.float_info.max)  # JSON has no infinity
    return diagnostics


def _records(table: pd.DataFrame) -> list[dict[Hashable, object]]:
    """Return a table's rows, with null for what JSON has no number for."""
    rows = table.replace([np.inf, -np.inf], np.nan).astype(object)
    return rows.where(rows.notna(), None).to_dict("records")


def _plot(result: _Result, path: str) -> None:
    """Write a result's overview. It is drawn in memory, so a failure leaves an old image whole."""
    import matplotlib

    matplotlib.use("Agg")
    image = io.BytesIO()
    image_format = Path(path).suffix.removeprefix(".").lower()
    try:
        bj.plots.overview(result).savefig(image, format=image_format, dpi=120)
    except ValueError as error:
        raise ValueError(f"Cannot draw {path!r}. {error}") from None
    replace_file(path, image.getvalue())


# Predicting


def _predictions(
    result: _Result, arguments: Namespace, frame: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the --id columns of some rows, and their predictions. No two columns share a name."""
    numbers = _predicted_columns(result, arguments, frame)
    responses = result.spec.response.labels
    if len(responses) > 1:
        numbers = _by_response(numbers, responses)

    id_columns = list(dict.fromkeys(arguments.id))
    labels = frame.rename(columns=str)[id_columns]
    taken = {*numbers, *id_columns}
    renamed = {name: distinct_name(name, taken, "id_") for name in id_columns if name in numbers}
    return labels.rename(columns=renamed), pd.DataFrame(numbers)


def _predicted_columns(
    result: _Result, arguments: Namespace, frame: pd.DataFrame
) -> dict[str, Array]:
    """Return the mean, and any quantiles, intervals and z-scores, by their columns' names."""
    requests: dict[str, tuple[str, float | None]] = {"mean": ("mean", None)}
    for q in arguments.quantile:
        requests[f"q{q:.15g}"] = ("quantile", q)

    columns = {}
    for name, (kind, q) in requests.items():
        predicted = result.predict(
            frame, kind, q, original=arguments.original, interval=arguments.interval
        )
        if arguments.interval is None:
            columns[name] = predicted
        else:
            columns[name], columns[f"{name}_lower"], columns[f"{name}_upper"] = predicted
    if arguments.z_scores:
        columns["z"] = result.residuals(frame)
        columns["centile"] = 100 * scipy.special.ndtr(columns["z"])
    return columns


def _by_response(predictions: dict[str, Array], responses: list[str]) -> dict[str, Array]:
    """Split predictions of several responses into one column for each."""
    columns: dict[str, Array] = {}
    for kind, values in predictions.items():
        for place, response in enumerate(responses):
            # Starting with the kind keeps a response's name from starting a formula in a sheet.
            name = f"{kind}_{output.in_name(response)}"
            columns[distinct_name(name, columns, f"{kind}_")] = values[:, place]
    return columns
