"""What a model says: its family, its formulas, and the rows it is fitted to."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesjoint import kinds
from bayesjoint.arrays import Array, Params
from bayesjoint.data.censoring import Limits
from bayesjoint.data.columns import read_like
from bayesjoint.data.formula import columns_of, complete, uses_of
from bayesjoint.data.frames import Data, as_frame
from bayesjoint.data.table import Table
from bayesjoint.design import ranges
from bayesjoint.design.design import Design
from bayesjoint.design.factors import Limited
from bayesjoint.design.ranges import Ranges
from bayesjoint.design.transforms import Transform
from bayesjoint.families import FAMILIES, Family
from bayesjoint.families.parameters import GATE, PRECISION, Parameter
from bayesjoint.families.zeros import WithZeros


@dataclass(frozen=True)
class Statement:
    """The arguments of a model, apart from its rows.

    Attributes
    ----------
    formulas : dict
        The texts of ``formula``, ``scale``, ``skew`` and ``gate``, and of any ``nu`` and ``zero``.
    available, reserved : list of str
        The data's columns, and those that ``.`` and the selectors pass over.
    strict : bool
        False for a model from a file of format 1, whose formulas were read more leniently.
    """

    formulas: dict[str, str]
    available: list[str]
    reserved: list[str]
    family: Family
    nu: float | None
    components: int
    strict: bool


@dataclass(frozen=True)
class Spec(Statement):
    """A checked model, with all its input rows unless it was saved without them.

    Attributes
    ----------
    skewed : ndarray or None
        With several responses, those whose η is estimated.
    used : ndarray
        Marks the input rows that are complete and have a positive weight.
    fitted_rows, total_weight
        How many those are, and the sum of their weights.
    indexed : bool
        Whether the table's index is the user's.
    summaries : dict
        `ranges` and `sds`, in a model that was saved without its rows.
    streamed : bool
        Whether its rows are on Dask.
    """

    response: Design
    designs: dict[str, Design]
    skewed: Array | None
    table: Table
    weights: Array
    used: Array
    fitted_rows: int
    total_weight: float
    indexed: bool = False
    summaries: dict[str, Ranges] = field(default_factory=dict)
    streamed: bool = False

    @property
    def all_designs(self) -> dict[str, Design]:
        """The design of the "response", and then those of the parts."""
        return {"response": self.response} | self.designs

    @cached_property
    def ranges(self) -> Ranges:
        """The range of the fitted rows in each numeric factor."""
        if not len(self.table):
            return self.summaries.get("ranges", {})
        return ranges.learn(self.designs.values(), self.training()[0])

    @cached_property
    def sds(self) -> dict[str, list[float]]:
        """The sd of each column in each part, and of each response."""
        if self.summaries:
            return self.summaries["sds"]
        table = self.training()[0]
        return {part: design.sds(table).tolist() for part, design in self.all_designs.items()}

    @cached_property
    def kind(self) -> kinds.Kind:
        """The kind of model."""
        return kinds.kind_of(self.family, len(self.response.labels), self.components)

    def require(self, feature: str, *facts: str, what: str = "") -> None:
        """Refuse a feature that this model lacks. `facts` are those that only the caller knows."""
        own = {
            "normal": self.is_normal,
            "constant scale": "scale" in self.designs and len(self.designs["scale"].labels) == 1,
        }
        self.kind.require(feature, [*facts, *filter(own.get, own)], what)

    @cached_property
    def distribution(self) -> Family:
        """The family, with any formula for ν and any extra zeros."""
        family = self.family.with_nu_formula() if "nu" in self.designs else self.family
        return WithZeros(family) if "zero" in self.designs else family

    @property
    def limited(self) -> Limited | None:
        """The response's coding, if it is censored or truncated."""
        coding = next(iter(self.response.codings.values()))
        return coding if isinstance(coding, Limited) else None

    @property
    def is_truncated(self) -> bool:
        """Whether rows beyond some limits were never seen."""
        return self.limited is not None and self.limited.factor.function == "truncated"

    @property
    def transform(self) -> Transform:
        """How a single response follows from its column. One that cannot be undone is refused."""
        self.require("original")
        ((factor, coding),) = self.response.codings.items()
        found = Transform.of(factor, coding.memory)
        found.check(self.table.take(self.used))
        return found

    @property
    def fixed(self) -> dict[str, float]:
        """The family's parameters that are given and not estimated."""
        return {} if self.nu is None else {"nu": self.nu}

    @property
    def estimated(self) -> list[Parameter]:
        """The family's other parameters."""
        return [part for part in self.distribution.parts if part.name not in self.fixed]

    @cached_property
    def parts(self) -> dict[str, Parameter]:
        """Every part that has coefficients, in the order of θ."""
        own = [part for part in (PRECISION,) if part.name in self.kind.dims]
        first, *rest = self.estimated
        known = {*self.designs, *self.kind.dims}
        parts = [first, *own, *rest, GATE]
        return {part.name: part for part in parts if part.scalar or part.name in known}

    @cached_property
    def random(self) -> dict[str, list[str]]:
        """The labels of the random terms' parameters, such as ``location_sd``, by their names."""
        return {
            f"{part}_{key}": labels
            for part, design in self.designs.items()
            for key, labels in design.random_labels.items()
        }

    @property
    def is_normal(self) -> bool:
        """Whether the response is normal, with no limits, and no mixture of normals."""
        normal = self.family.has_density_of(FAMILIES["normal"])
        return normal and self.components == 1 and not self.limited

    @property
    def has_many_levels(self) -> bool:
        """Whether a factor's columns are to be looked up, and never formed."""
        widths = [len(d.labels) for d in self.designs.values() if d.many_levels is not None]
        plain = self.kind == kinds.JOINT and not self.random
        return bool(plain and widths and 2 * max(widths) <= self.fitted_rows)

    @property
    def has_smooths(self) -> bool:
        """Whether any part has one."""
        return any(design.curves for design in self.designs.values())

    @property
    def has_groups(self) -> bool:
        """Whether any part has random effects."""
        return any(design.groups for design in self.designs.values())

    def refuse_random(self, what: str, advice: str = "") -> None:
        """Refuse something in a model that has smooths or random effects."""
        if self.random:
            raise ValueError(
                f"{what} is not available with smooths or random effects. {advice}".strip()
            )

    def refuse_limits(self, what: str) -> None:
        """Refuse something for a response that is censored or truncated."""
        if self.limited:
            raise ValueError(
                f"{what} is not available for a censored or truncated response. Use the "
                "log-density, which allows for that."
            )

    @cached_property
    def width(self) -> int:
        """The number of columns in all the parts, with those of their curves."""
        return sum(len(d.labels) + sum(c.width for c in d.curves) for d in self.designs.values())

    def without_rows(self) -> Self:
        """Return the model with only the `summaries` of its rows, and only its terms' levels."""
        levels = {x for d in self.designs.values() for keys in d.levels.values() for x in keys}

        def cleared(columns: dict[str, Any]) -> dict[str, Any]:
            return {
                name: column.set_categories([c for c in column.categories if c in levels])
                if isinstance(column, pd.Categorical)
                else column
                for name, column in columns.items()
            }

        table = self.table.take(np.zeros(0, int))
        table = replace(table, columns=cleared(table.columns), exact=cleared(table.exact))
        summaries = {"ranges": self.ranges, "sds": self.sds}
        return replace(
            self, table=table, weights=np.zeros(0), used=np.zeros(0, bool), summaries=summaries
        )

    def regrouped(self, table: Table) -> Self:
        """Return the model whose groups know only the levels in these rows."""
        return replace(self, designs={k: d.regrouped(table) for k, d in self.designs.items()})

    @cached_property
    def covariates(self) -> list[str]:
        """The columns that predictions need."""
        return columns_of([design.formula for design in self.designs.values()])

    @cached_property
    def coords(self) -> dict[str, list[str] | list[int]]:
        """The labels along each dimension of the parameters."""
        found: dict[str, list[str] | list[int]] = {"component": list(range(self.components))}
        found |= {f"{name}_term": design.labels for name, design in self.designs.items()}
        found |= {f"{name}_term": labels for name, labels in self.random.items()}
        found |= dict.fromkeys(("response", "response_2"), self.response.labels)
        names = (*self.designs, *self.random, *self.kind.dims)
        used = {dim for name in names for dim in self.dims(name)}
        return {dim: labels for dim, labels in found.items() if dim in used}

    def dims(self, parameter: str) -> tuple[str, ...]:
        """Return the dimensions of one of the parameters."""
        usual = (f"{parameter}_term",) if parameter in (*self.designs, *self.random) else ()
        return *self.kind.leading, *self.kind.dims.get(parameter, usual)

    def labelled(
        self, params: Params, constants: dict[str, float], leading: tuple[str, ...] = ()
    ) -> xr.Dataset:
        """Label parameters that have these leading dimensions."""
        variables = {name: ((*leading, *self.dims(name)), x) for name, x in params.items()}
        used = {dim for dims, _ in variables.values() for dim in dims}
        coords = {dim: labels for dim, labels in self.coords.items() if dim in used}
        return xr.Dataset(variables, coords, attrs=dict(constants))

    def describe(self) -> list[str]:
        """Return the lines that introduce the model in print."""
        family = self.family.name + "".join(f" ({k} = {v:g})" for k, v in self.fixed.items())
        if self.components > 1:
            family = f"mixture of {self.components} {family}"
        lines = [f"Model: {family}, {self.fitted_rows} rows", f"  {self.formulas['formula']}"]
        lines += [
            f"  {name} ~ {text.strip(' ~')}"
            for name, text in self.formulas.items()
            if name == "zero" or (name != "formula" and text.strip(" ~") != "1")
        ]
        return [line if len(line) < 300 else line[:296] + " ..." for line in lines]

    def observed(self, table: Table) -> Array:
        """Return the response in some rows: a vector, or one column for each of several."""
        y = self.family.support.rounded(self.response.matrix(table))
        return y[0] if len(y) == 1 else np.ascontiguousarray(y.T)

    def outcome(self, table: Table) -> Array | Limits:
        """Return what a likelihood takes of some rows: `observed`, or its limits."""
        y = self.observed(table)
        return self.limited.limits(table) if self.limited else y

    def training(self) -> tuple[Table, Array]:
        """Return the rows that are fitted, and their weights."""
        self._check_has_rows()
        if self.used.all():
            return self.table, self.weights
        return self.table.take(self.used), self.weights[self.used]

    def _check_has_rows(self) -> None:
        if not len(self.table) and self.streamed:
            raise ValueError(
                "This needs all the training rows at once, but they are on Dask. Do it with a "
                "sample of them in memory. A result still predicts the rows that you pass."
            )
        if not len(self.table):
            raise ValueError(
                "This needs the training rows, but the result was saved without them (data=False, "
                "or a fit on Dask). It can predict, score and simulate rows that you pass."
            )

    def rows(self, data: Data | Table | None, with_response: bool) -> tuple[Table, Array]:
        """Return the usable rows of new data, or of the input if None, and mark them."""
        designs = [*self.designs.values(), *[self.response] * with_response]
        names = columns_of([design.formula for design in designs])
        if data is None:
            self._check_has_rows()
        table: Any = self.table if data is None else data
        if not isinstance(table, Table):
            uses = uses_of([design.formula for design in self.all_designs.values()])
            table = read_like(as_frame(data), names, uses, self.table)
        usable = complete([design.formula for design in designs], table)
        if data is None and not self.used.all():  # dropped rows may hold anything
            for design in designs:
                usable[np.flatnonzero(usable)] = design.knows(table.take(usable))
        return table if usable.all() else table.take(usable), usable
