"""Criteria that choose τ. Each is on the scale of a deviance, and lower is better."""

from collections.abc import Callable

import numpy as np

from bayesjoint import parallel
from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.diagnostics.notes import Note
from bayesjoint.likelihood.base import Objective, checked_response
from bayesjoint.optimize.options import Options

#: What each information criterion charges for one coefficient out of p, given n rows: Akaike
#: (1974), Schwarz (1978), Chen and Chen (2008) with γ = 1, and Fan and Tang (2013).
PRICES: dict[str, Callable[[float, int], float]] = {
    "aic": lambda n, p: 2.0,
    "bic": lambda n, p: np.log(max(n, 2)),
    "ebic": lambda n, p: np.log(max(n, 2)) + 2 * np.log(max(p, 1)),
    "gic": lambda n, p: np.log(np.log(max(n, 3))) * np.log(max(n, p)),
}


def split(n: int, folds: int, seed: int) -> list[Array]:
    """Mark the held-out rows of each fold."""
    fold = np.random.default_rng(seed).permutation(n) % min(folds, n)
    return [fold == k for k in range(min(folds, n))]


def held_out_loss[L: Objective](
    objective: L, options: Options, losses: Callable[[L, Table], Array]
) -> tuple[Array, list[str]]:
    """Sum losses over the folds, or over the validation set, and note the columns lost in folds.

    ``losses(training, rows)`` fits every candidate and returns (candidates, rows) losses.
    """
    if options.validation is not None:
        if not len(options.validation):
            raise ValueError("validation has no complete row.")
        checked_response(objective.spec, options.validation)
        return losses(objective, options.validation).sum(axis=-1), []

    def fold(test: Array) -> tuple[Array, list[str]]:
        training = objective.refit_on(~test)
        found = losses(training, objective.table.take(test))
        return found @ objective.w[test], training.dropped

    tests = split(len(objective.w), options.folds, options.seed)
    results = parallel.run(fold, tests, options.n_jobs, "Cross-validating")
    total = np.sum([loss for loss, _ in results], axis=0)
    return total, fold_notes(objective, [dropped for _, dropped in results])


def fold_notes(objective: Objective, dropped: list[list[str]]) -> list[str]:
    """Name the columns that only some folds had to hold at zero."""
    in_any_fold = dict.fromkeys(columns for fold in dropped for columns in fold)
    lost = [columns for columns in in_any_fold if columns not in objective.dropped]
    if not lost:
        return []
    cause = f"Constant or duplicated within a fold, and held at zero there: {'; '.join(lost)}."
    return [Note("constant_in_fold", cause)]
