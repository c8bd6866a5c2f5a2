"""The commands and their flags."""

import argparse
from argparse import ArgumentParser

from bayesjoint import __version__

_ABOUT = "Regression for the location, scale and skewness of a response, with variable selection."
_EXAMPLES = {
    "fit": 'bayesjoint fit ais.csv "bmi ~ ." --family skew_t_normal --scale lbm --save a.nc',
    "approximate": 'bayesjoint approximate ais.csv "bmi ~ ." --scale . --seed 1 --plot a.png',
    "sample": 'bayesjoint sample ais.csv "bmi ~ lbm + ssf" --family student_t --seed 1 --save b.nc',
    "predict": "bayesjoint predict a.nc new.csv --quantile 0.05 0.95 > predictions.csv",
    "show": "bayesjoint show a.nc --plot a.png",
    "effects": "bayesjoint effects a.nc lbm --kind quantile --q 0.9",
    "compare": "bayesjoint compare a.nc b.nc",
}


def build_parser() -> ArgumentParser:
    """Return the parser of the whole command line."""
    parser = ArgumentParser(
        "bayesjoint",
        description=_ABOUT,
        epilog=_epilog(*_EXAMPLES.values()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, description: str) -> ArgumentParser:
        return commands.add_parser(
            name,
            help=description,
            description=description,
            epilog=_epilog(_EXAMPLES[name]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    _define_fit(command("fit", "select terms by penalised maximum likelihood"))
    _define_approximate(
        command("approximate", "draw from a quick, checked posterior, with inclusion")
    )
    _define_sample(command("sample", "draw from the posterior by NUTS"))
    _define_predict(command("predict", "write predictions as CSV, one line per row of FILE"))
    _define_show(command("show", "print a saved result again"))
    _define_effects(command("effects", "print each covariate's average effect"))
    _define_compare(command("compare", "rank saved results by out-of-sample log-density"))
    return parser


def _epilog(*examples: str) -> str:
    return "\n  ".join(["examples:", *examples])


def _define_fit(command: ArgumentParser) -> None:
    add = command.add_argument_group("penalty").add_argument
    add("--penalty", default="scad", choices=["scad", "lasso", "mcp", "hard", "none"])
    add("--tau", type=float, help="fix the penalty's size; by default it is tuned")
    add("--tau-precision", type=float, metavar="TAU", help="the same, for several responses")
    add("--select", choices=["bic", "aic", "ebic", "gic", "cv", "cp"], help="the tuning criterion")
    add(
        "--ridge", type=ridge, default="auto", help="the slopes' prior precision, or auto (default)"
    )
    _add_model(command)


def _define_approximate(command: ArgumentParser) -> None:
    add = command.add_argument_group("posterior").add_argument
    add("--prior", default="spike_slab", choices=["spike_slab", "horseshoe", "laplace", "normal"])
    add("--draws", type=int, default=4000, help="in all (default 4000)")
    _add_model(command)


def _define_sample(command: ArgumentParser) -> None:
    add = command.add_argument_group("sampler").add_argument
    add("--prior", default="horseshoe", choices=["horseshoe", "laplace", "normal"])
    add("--draws", type=int, default=1000, help="per chain (default 1000)")
    add("--chains", type=int, default=4)
    add("--tune", type=int, help="warm-up steps per chain (300 or 1000, to suit the model)")
    add("--thin", type=int, metavar="K", help="keep one transition in K")
    add("--target-accept", type=float, metavar="P", help="nearer 1 gives fewer divergences")
    _add_model(command)


def _define_predict(command: ArgumentParser) -> None:
    add = command.add_argument
    add("saved", metavar="SAVED", help="a file from --save")
    add("file", metavar="FILE")
    add("--quantile", type=float, nargs="+", default=[], metavar="Q")
    add("--original", action="store_true", help="undo a response such as log(y)")
    add("--interval", type=float, metavar="P", help="add the ends of each prediction's interval")
    add("--z-scores", action="store_true", help="add the quantile residual and centile of FILE's y")
    add("--id", nargs="+", default=[], metavar="COLUMN", help="copy these columns of FILE through")
    _add_reading(command)


def _define_show(command: ArgumentParser) -> None:
    add = command.add_argument
    add("saved", metavar="SAVED")
    add("--plot", metavar="PNG", help="draw the result and its residuals")
    add("--json", action="store_true", help="print one JSON object")


def _define_effects(command: ArgumentParser) -> None:
    add = command.add_argument
    add("saved", metavar="SAVED")
    add("x", nargs="*", metavar="COLUMN", help="by default, every covariate")
    add("--kind", choices=["mean", "sd", "quantile", "cdf", "exceedance"], help="default: mean")
    add("--q", "--quantile", type=float, nargs="+", help="the probabilities of quantiles")
    add("--y", type=float, nargs="+", help="the thresholds of cdf or exceedance")
    add("--by", metavar="COLUMN", help="average within the levels of this column")
    add("--interval", type=float, default=0.95, metavar="P")
    add("--original", action="store_true", help="undo a response such as log(y)")
    add("--data", dest="file", metavar="FILE", help="the rows to average over, if not the fitted")
    add("--csv", action="store_true", help="write CSV in place of the table")
    add("--json", action="store_true", help="write a JSON list in place of the table")
    _add_reading(command)


def _define_compare(command: ArgumentParser) -> None:
    add = command.add_argument
    add("saved", metavar="SAVED", nargs="+")
    add("--groups", metavar="COLUMN", help="hold out whole levels of this column")
    add("--score", choices=["log", "crps"], default="log")


def _add_model(command: ArgumentParser) -> None:
    """Add the arguments of every command that fits a model."""
    command.add_argument(
        "file",
        metavar="FILE",
        help="a CSV, Excel, Parquet, Feather or Stata file, or a Parquet folder",
    )
    command.add_argument(
        "formula", metavar="FORMULA", help='such as "y ~ ." or "y ~ s(x) + (1 | g)"'
    )

    add = command.add_argument_group("model").add_argument
    add(
        "--family",
        default="normal",
        help="normal (default), student_t, gamma, poisson, kernel, ...; a wrong name lists all",
    )
    add("--scale", default="1", metavar="TERMS", help="the terms of log sigma^2")
    add("--skew", default="1", metavar="TERMS", help="the terms of the skewness")
    add("--nu", type=_number_or_terms, help="a number fixes the tail parameter; or its log's terms")
    add("--zero", metavar="TERMS", help="the terms of the log-odds of an extra zero, such as 1")
    add("--bandwidth", type=float, metavar="H", help="fix the bandwidth of the kernel family")
    add("--components", type=int, default=1, metavar="M", help="2 or more make a mixture")
    add("--gate", default="1", metavar="TERMS", help="the terms of a mixture's weights")
    add("--weights", metavar="COLUMN", help="case weights")
    add("--keep", nargs="+", default=[], metavar="TERM", help="terms that are never shrunk")
    add("--seed", type=int)

    add = command.add_argument_group("output").add_argument
    add("--save", metavar="OUT", help="save the result, for predict and compare")
    add("--no-data", action="store_true", help="leave the rows out of the saved file")
    add("--plot", metavar="PNG", help="draw the result and its residuals")
    add("--json", action="store_true", help="print one JSON object in place of the table")
    _add_reading(command)


def _add_reading(command: ArgumentParser) -> None:
    """Add the flags of every command that reads a table."""
    group = command.add_argument_group("reading FILE (detected unless given)")
    group.add_argument("--delimiter", metavar="CHARACTER")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    group.add_argument("--encoding", metavar="NAME")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    group.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="for a folder: a Dask cluster's address, threads (default), processes or synchronous",
    )


def ridge(text: str) -> float | str:
    """Read the value of --ridge. A mistake in it is reported under this function's name."""
    return text if text == "auto" else float(text)


def _number_or_terms(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
