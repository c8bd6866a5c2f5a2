"""How one factor of a term becomes columns: as a number, by its levels, or through a basis."""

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


@dataclass(frozen=True)
class Linear:
    """One column of numbers.

    Attributes
    ----------
    keys : list of str
        What tells the columns apart, if there are several.
    memory : dict
        What the factor's calls learnt from the training rows, such as means and knots.
    """

    factor: Factor
    keys: list[str]
    memory: dict[str, Any]

    def labels(self, skip: int) -> list[str]:
        """Name the columns, without the first if `skip` is 1."""
        mark = "T." * skip
        return [f"{self.factor}[{mark}{key}]" for key in self.keys[skip:]] or [self.factor.label]

    def columns(self, table: Table) -> Sequence[Array] | Array:
        """Return the columns in some rows."""
        value = self.factor.evaluate(table, self.memory)
        if isinstance(value, pd.Categorical):
            name = self.factor.typed
            raise ValueError(f"Column {name!r} must hold numbers, not {listing(value, 2)}.")
        return (value,)

    def knows(self, table: Table) -> Array:
        """Mark the rows that have columns."""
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
        return np.append(places, -1)[value.codes], value

    def known_codes(self, table: Table) -> Array:
        """Return the `codes`, and refuse a new level."""
        codes, value = self.codes(table)
        if (codes < 0).any():
            if (undefined := value.codes < 0).any():
                raise ValueError(f"{self.factor.typed!r} is undefined in {table.where(undefined)}.")
            unseen = dict.fromkeys(np.asarray(value)[codes < 0].tolist())
            raise ValueError(
                f"Column {self.factor.typed!r} has the level {listing(unseen)}, which the model "
                f"was not fitted to. It knows {listing(self.keys, 10)}."
            )
        return codes

    def columns(self, table: Table) -> Array:
        """Return the indicators in some rows."""
        return self.known_codes(table) == np.arange(len(self.keys))[:, None]

    def knows(self, table: Table) -> Array:
        """Mark the rows whose level was seen in training."""
        return self.codes(table)[0] >= 0


class Limited(Linear):
    """A response that is censored or truncated. Its column is `Limits.y`."""

    def limits(self, table: Table) -> censoring.Limits:
        """Return what is known of it in some rows."""
        found, factor = self.factor.evaluate(table, self.memory), self.factor
        return censoring.limits(str(factor.function), found, factor.typed, table)

    def columns(self, table: Table) -> Sequence[Array]:
        """Return that column."""
        return (self.limits(table).y,)

    def knows(self, table: Table) -> Array:
        """Mark the rows whose limits are possible."""
        found = self.factor.evaluate(table, self.memory)
        faults = censoring.faults(str(self.factor.function), found).values()
        return np.isfinite(found["y"]) & ~np.any([*faults], axis=0)


#: By the names that a saved file gives them.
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
    most = min(limits.UNDECLARED_LEVELS, max(10, len(table) // 2))
    if len(levels) > most and factor.function not in ("C", "relevel"):
        advice = "it looks like an identifier. Leave it out, as in '. - name'"
        if dates.are_dates(levels):
            name = factor.label if factor.isidentifier() else f"`{factor.label}`"
            advice = f"it is no factor. Write date({name}) to count its dates in days"
        raise ValueError(
            f"Column {factor.label!r} has {len(levels)} different labels in {len(table)} rows "
            f"({listing(levels, 3)}), so {advice}, or wrap its name in C() to use it as a factor."
        )
    return Levels(factor, levels, memory)
