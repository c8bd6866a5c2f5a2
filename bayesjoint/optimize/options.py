"""What the user asks of a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesjoint.data.table import Table
from bayesjoint.errors import check_choice, check_count
from bayesjoint.objectives.base import Likelihood
from bayesjoint.optimize.penalties import PENALTIES, Penalty

CRITERIA = ("bic", "aic", "ebic", "gic", "cv", "cp")


@dataclass(frozen=True)
class Options:
    """The checked arguments of `Model.fit`."""

    penalty: Penalty | None
    tau: Any = None
    tau_precision: Any = None
    select: str | None = None
    adaptive: bool = True
    standardize: bool = True
    keep: tuple[str, ...] = ()
    solver: str = "newton"
    seed: int = 0
    n_jobs: int = 1
    folds: int = 5
    validation: Table | None = None

    def __post_init__(self) -> None:
        if self.select is not None:
            check_choice("select", self.select, CRITERIA)
        check_choice("solver", self.solver, ("newton", "lqa", "approximate"))
        check_count("folds", self.folds, 2)
        for name in ("tau", "tau_precision", "select", "validation"):
            if self.penalty is None and getattr(self, name) is not None:
                raise ValueError(f"{name} has no meaning without a penalty.")
        if self.validation is not None and self.select not in (None, "cv", "cp"):
            raise ValueError(f"validation has no meaning with select={self.select!r}.")

    def criterion(self, likelihood: Likelihood) -> str:
        """Name the criterion that tunes τ."""
        if self.validation is not None:
            return self.select or "cv"
        wide = likelihood.size // likelihood.y[0].size > len(likelihood.w)
        return self.select or ("ebic" if wide else "bic")


def as_penalty(penalty: str | Penalty | None) -> Penalty | None:
    """Look up a penalty by name."""
    if penalty is None or isinstance(penalty, Penalty):
        return penalty
    check_choice("penalty", penalty, PENALTIES)
    return PENALTIES[penalty]


def as_tau(argument: str, tau: Any) -> float | list[float] | None:
    """Check a τ, or a list of them."""
    if tau is None:
        return None
    values = np.asarray(tau)
    if values.dtype.kind not in "fiu" or values.ndim > 1 or not values.size:
        raise TypeError(f"{argument} must be a number or a list of numbers, not {tau!r}.")
    if not np.all((values >= 0) & np.isfinite(values)):
        raise ValueError(f"{argument} must be finite and not negative, not {tau!r}.")
    return values.astype(float).tolist()
