"""Codings, which turn one factor into columns: as a number, by its levels, or through a basis."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data import censoring, dates, limits
from bayesjoint.data.expressions import Factor
from bayesjoint.data.levels import as_factor
from bayesjoint.data.table import Table
from bayesjoint.errors import listing

#: Text with up to this many distinct labels is a factor, however few the rows.
_FEW_LEVELS = 10


@dataclass(frozen=True)
class Linear:
    """One column of numbers. The other codings are its subclasses.

    Attributes
    ----------
    factor : Factor
    keys : list of str
        The levels, or the names of a basis's columns. It is empty for one column of numbers.
    memory : dict
        What the factor's calls learnt from the training rows, such as means and knots.
    """

    factor: Factor
    keys: list[str]
    memory: dict[str, Any]

    @property
    def width(self) -> int:
        """The number of columns, with that of any reference level."""
        return len(self.keys) or 1

    def labels(self, skip: int) -> list[str]:
        """Name the columns, without the first if `skip` is 1."""
        if not self.keys:
            return [self.factor.label]
        # As in patsy, "T." marks a treatment contrast: the difference from the reference level.
        mark = "T." if skip else ""
        return [f"{self.factor}[{mark}{key}]" for key in self.keys[skip:]]

    def columns(self, table: Table) -> Sequence[Array] | Array:
        """Return the columns in some rows."""
        value = self.factor.evaluate(table, self.memory)
        if isinstance(value, pd.Categorical):
            name = self.factor.typed
            raise ValueError(f"Column {name!r} must hold numbers, not {listing(value, 2)}.")
        return (value,)

    def knows(self, table: Table) -> Array:
        """Mark the rows in which the columns are finite."""
        return np.isfinite(self.columns(table)).all(axis=0)


class Basis(Linear):
    """The columns of a polynomial or a spline."""

    def columns(self, table: Table) -> Sequence[Array]:
        """Return the basis in some rows."""
        return list(self.factor.evaluate(table, self.memory).values())


class Levels(Linear):
    """An indicator for each level. The levels are the `keys`."""

    def codes(self, table: Table) -> tuple[Array, pd.Categorical]:
        """Return each row's place among the keys, or -1 if it has none, and the factor."""
        value = as_factor(self.factor.evaluate(table, self.memory))
        places = pd.Index(self.keys).get_indexer(value.categories)
        # A missing value has the code -1, and so takes the appended entry.
        return np.append(places, -1)[value.codes], value

    def known_codes(self, table: Table) -> Array:
        """Return the `codes`, and refuse a new level."""
        codes, value = self.codes(table)
        unknown = codes < 0
        if not unknown.any():
            return codes
        undefined = value.isna()
        if undefined.any():
            raise ValueError(f"{self.factor.typed!r} is undefined in {table.where(undefined)}.")
        unseen = dict.fromkeys(np.asarray(value)[unknown].tolist())
        raise ValueError(
            f"Column {self.factor.typed!r} has the level {listing(unseen)}, which the model "
            f"was not fitted to. It knows {listing(self.keys, 10)}."
        )

    def columns(self, table: Table) -> Array:
        """Return the indicators in some rows."""
        return self.known_codes(table) == np.arange(len(self.keys))[:, None]

    def knows(self, table: Table) -> Array:
        """Mark the rows whose level was seen in training."""
        codes, _ = self.codes(table)
        return codes >= 0


class Limited(Linear):
    """A response that is censored or truncated."""

    def limits(self, table: Table) -> censoring.Limits:
        """Return what is known of the response in some rows."""
        recorded = self.factor.evaluate(table, self.memory)
        return censoring.limits(str(self.factor.function), recorded, self.factor.typed, table)

    def columns(self, table: Table) -> Sequence[Array]:
        """Return `Limits.y` as the one column."""
        return (self.limits(table).y,)

    def knows(self, table: Table) -> Array:
        """Mark the rows whose value is finite, and whose limits are possible."""
        recorded = self.factor.evaluate(table, self.memory)
        known = np.isfinite(recorded["y"])
        for at_fault in censoring.faults(str(self.factor.function), recorded).values():
            known &= ~at_fault
        return known


#: The codings, by the names that a saved file gives them.
CODINGS = {"linear": Linear, "basis": Basis, "levels": Levels, "limited": Limited}


def learn(factor: Factor, table: Table) -> Linear:
    """Fix a factor's coding on the training rows."""
    memory: dict[str, Any] = {}
    value = factor.evaluate(table, memory)
    if factor.function in censoring.CALLS:
        return Limited(factor, [], memory)
    if isinstance(value, np.ndarray):
        return Linear(factor, [], memory)
    if isinstance(value, dict):
        return Basis(factor, list(value), memory)
    levels = value.remove_unused_categories().categories.tolist()
    if factor.function not in ("C", "relevel"):
        _check_undeclared_levels(factor, levels, len(table))
    return Levels(factor, levels, memory)


def _check_undeclared_levels(factor: Factor, levels: list[str], rows: int) -> None:
    """Refuse text with so many distinct labels that it is more likely identifiers or dates."""
    most = min(limits.UNDECLARED_LEVELS, max(_FEW_LEVELS, rows // 2))
    if len(levels) <= most:
        return
    if dates.are_dates(levels):
        name = factor.label if factor.isidentifier() else f"`{factor.label}`"
        advice = f"it is no factor. Write date({name}) to count its dates in days"
    else:
        advice = "it looks like an identifier. Leave it out, as in '. - name'"
    raise ValueError(
        f"Column {factor.label!r} has {len(levels)} different labels in {rows} rows "
        f"({listing(levels, 3)}), so {advice}, or wrap its name in C() to use it as a factor."
    )
