"""What the user asks of a fit."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from bayesjoint import kinds
from bayesjoint.data.scaling import Coordinates
from bayesjoint.data.table import Table
from bayesjoint.errors import check_choice, check_count
from bayesjoint.likelihood.base import Objective
from bayesjoint.optimize.estimator import DEFAULT, PAPER, PLAIN, Estimator
from bayesjoint.optimize.penalties import PENALTIES, Penalty
from bayesjoint.optimize.size import too_many_columns

CRITERIA = ("bic", "aic", "ebic", "gic", "cv", "cp")

#: One value, a grid or one for each component, or None for the default grid.
type Tau = float | list[float] | None


@dataclass(frozen=True)
class Options:
    """The checked arguments of `Model.fit`, and whether `Fit.refit` is to follow it."""

    penalty: Penalty | None
    tau: Tau = None
    tau_precision: Tau = None
    select: str | None = None
    adaptive: bool = True
    standardize: bool = True
    keep: tuple[str, ...] = ()
    solver: str = "newton"
    seed: int = 0
    n_jobs: int = 1
    folds: int = 5
    validation: Table | None = None
    ridge: float | str = "auto"
    refit: bool = False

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
        is_number = isinstance(self.ridge, Real) and not isinstance(self.ridge, bool)
        is_valid = 0 <= float(self.ridge) < np.inf if is_number else self.ridge == "auto"
        if not is_valid:
            raise ValueError(f"ridge must be 'auto' or a number, 0 or more, not {self.ridge!r}.")
        if self.ridge not in (0, "auto") and not self.estimator.has_ridge:
            raise ValueError(
                "ridge has a meaning only in a penalised, adaptive, standardised Newton fit."
            )

    @property
    def estimator(self) -> Estimator:
        """What is maximised, and how."""
        if self.solver != "newton":
            return PAPER
        is_default = self.penalty is not None and self.adaptive and self.standardize
        return DEFAULT if is_default and self.ridge != 0 else PLAIN

    @property
    def coordinates(self) -> Coordinates:
        """What θ is to measure."""
        if self.estimator.ignores_coding:
            return "canonical"
        return "standardised" if self.standardize else "raw"

    @property
    def features(self) -> list[str]:
        """What it asks for that not every kind of model has."""
        asked = {
            "tau_precision": self.tau_precision is not None,
            "validation": self.validation is not None,
            "ridge": self.ridge not in (0, "auto"),
        }
        features = [name for name, is_asked in asked.items() if is_asked]
        return features + [name for name in (self.solver, self.select) if name in kinds.FEATURES]

    def criterion(self, objective: Objective) -> str:
        """Name the criterion that tunes τ."""
        if self.validation is not None:
            return self.select or "cv"
        responses = objective.y[0].size
        coefficients = objective.size // responses
        rows = len(objective.w)
        crowded = coefficients > rows
        if self.estimator.has_ridge and objective.spec.kind.has("ridge"):
            crowded |= too_many_columns(coefficients, rows, objective.n)
        return self.select or ("ebic" if crowded else "bic")


def as_penalty(penalty: str | Penalty | None) -> Penalty | None:
    """Look up a penalty by name."""
    if penalty is None or isinstance(penalty, Penalty):
        return penalty
    check_choice("penalty", penalty, PENALTIES)
    return PENALTIES[penalty]


def as_tau(argument: str, tau: ArrayLike | None) -> Tau:
    """Check a τ, or a list of them."""
    if tau is None:
        return None
    values = np.asarray(tau)
    if values.dtype.kind not in "fiu" or values.ndim > 1 or not values.size:
        raise TypeError(f"{argument} must be a number or a list of numbers, not {tau!r}.")
    if not np.all((values >= 0) & np.isfinite(values)):
        raise ValueError(f"{argument} must be finite and not negative, not {tau!r}.")
    return values.astype(float).tolist()
