"""What a model says: its family, its formulas, and the rows it is fitted to."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data.columns import read_like
from bayesjoint.data.formula import CONSTANT, columns_of, uses_of
from bayesjoint.data.frames import as_frame
from bayesjoint.data.table import Table
from bayesjoint.families import Family
from bayesjoint.terms.design import Design


@dataclass(frozen=True)
class Spec:
    """A checked model, with all its input rows.

    Attributes
    ----------
    formulas : dict
        The texts of ``formula``, ``scale``, ``skew`` and ``gate``.
    available, reserved : list of str
        The data's columns, and those that ``.`` and the selectors pass over.
    skewed : ndarray or None
        With several responses, those whose η is estimated.
    used : ndarray
        Marks the input rows that are complete and have a positive weight.
    strict : bool
        False for a model from a file whose formulas were read more leniently.
    """

    formulas: dict[str, str]
    available: list[str]
    reserved: list[str]
    family: Family
    nu: float | None
    components: int
    response: Design
    designs: dict[str, Design]
    skewed: Array | None
    table: Table
    weights: Array
    used: Array
    strict: bool = True

    @property
    def free_nu(self) -> bool:
        """Whether ν is estimated."""
        return "nu" in self.family.parameters and self.nu is None

    @cached_property
    def covariates(self) -> list[str]:
        """The columns that predictions need."""
        return columns_of([design.formula for design in self.designs.values()])

    def describe(self) -> list[str]:
        """Return the lines that introduce the model in print."""
        family = self.family.name + f" (nu = {self.nu or 0:g})" * (self.nu is not None)
        if self.components > 1:
            family = f"mixture of {self.components} {family}"
        lines = [f"Model: {family}, {self.used.sum()} rows", f"  {self.formulas['formula']}"]
        lines += [
            f"  {name} ~ {self.formulas[name].strip(' ~')}"
            for name in ("scale", "skew", "gate")
            if self.formulas[name].strip(" ~") != "1"
        ]
        return [line if len(line) < 300 else line[:296] + " ..." for line in lines]

    def check_mixture(self, what: str) -> None:
        """Refuse something that only a mixture has."""
        if self.components == 1:
            raise ValueError(f"{what} has no meaning for one component.")

    def constant(self) -> Design:
        """Return the design of an intercept alone."""
        return Design(CONSTANT, self.table)

    def training(self) -> tuple[Table, Array]:
        """Return the rows that are fitted, and their weights."""
        rows: Any = slice(None) if self.used.all() else self.used
        return self.table if self.used.all() else self.table.take(rows), self.weights[rows]

    def rows(self, data: Any, with_response: bool) -> tuple[Table, Array]:
        """Return the usable rows of new data, or of the input if None, and mark them."""
        names = [*self.covariates, *(self.response.formula.columns if with_response else [])]
        table = self.table if data is None else data
        if not isinstance(table, Table):
            uses = uses_of([design.formula for design in (self.response, *self.designs.values())])
            table = read_like(as_frame(data), list(dict.fromkeys(names)), uses, self.table)
        usable = table.complete(names)
        if data is None and not self.used.all():  # dropped rows may hold anything
            for design in [*self.designs.values(), *[self.response] * with_response]:
                usable[np.flatnonzero(usable)] = design.knows(table.take(usable))
        return table if usable.all() else table.take(usable), usable
