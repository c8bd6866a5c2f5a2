"""What a model says: its family, its formulas, and the rows it is fitted to.

A `Statement` holds the user's arguments. A `Spec` adds the rows, and the designs learnt from them.
`specify.py` makes both, and every layer above reads the model from its `Spec`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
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

#: A printed formula is cut short if its line has this many characters.
_LONGEST_LINE = 300


@dataclass(frozen=True)
class Statement:
    """The arguments of a model, apart from its rows.

    Attributes
    ----------
    formulas : dict
        The texts of ``formula``, ``scale``, ``skew`` and ``gate``, and of any ``nu`` and ``zero``.
    available : list of str
        The data's columns.
    reserved : list of str
        The columns that ``.`` and the selectors pass over: the weights and any row names.
    family : Family
        The distribution of the response, or of one component of a mixture.
    nu : float or None
        The tail parameter ν, if it is fixed.
    components : int
        The number of a mixture's components, and otherwise 1.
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
    response : Design
        The left of the formula, with one column for each response.
    designs : dict
        The design of each part that has a formula, by the part's name.
    skewed : ndarray or None
        With several responses, marks those whose skewness is estimated.
    table : Table
        The columns that the formulas read, in all the input rows.
    weights : ndarray
        The case weight of each input row.
    used : ndarray
        Marks the input rows that are fitted: those that are complete and have a positive weight.
    fitted_rows : int
        How many those are.
    total_weight : float
        The sum of their weights.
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
        table, _ = self.training()
        return ranges.learn(self.designs.values(), table)

    @cached_property
    def sds(self) -> dict[str, list[float]]:
        """The sd of each column in each part, and of each response."""
        if self.summaries:
            return self.summaries["sds"]
        table, _ = self.training()
        return {part: design.sds(table).tolist() for part, design in self.all_designs.items()}

    @cached_property
    def kind(self) -> kinds.Kind:
        """The kind of model."""
        return kinds.kind_of(self.family, len(self.response.labels), self.components)

    def require(self, feature: str, *facts: str, what: str = "") -> None:
        """Raise a `ValueError` unless this model has one of `kinds.FEATURES`.

        Parameters
        ----------
        feature : str
        *facts : str
            Conditions that hold and that only the caller knows, such as ``"penalised"``.
        what : str, optional
            The name by which the user asked for the feature, for the message.
        """
        holding = list(facts)
        if self.is_normal:
            holding.append("normal")
        if "scale" in self.designs and len(self.designs["scale"].labels) == 1:
            holding.append("constant scale")
        self.kind.require(feature, holding, what)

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
        transform = Transform.of(factor, coding.memory)
        transform.check(self.table.take(self.used))
        return transform

    @property
    def fixed(self) -> dict[str, float]:
        """The family's parameters that are given and not estimated."""
        return {} if self.nu is None else {"nu": self.nu}

    @property
    def estimated(self) -> list[Parameter]:
        """The family's parameters that are not `fixed`, the location first."""
        return [part for part in self.distribution.parts if part.name not in self.fixed]

    @cached_property
    def parts(self) -> dict[str, Parameter]:
        """Every part that has coefficients, in the order of θ."""
        location, *others = self.estimated
        candidates = [location, PRECISION, *others, GATE]
        # A part that is no scalar takes its shape from a formula, or from the kind of model.
        shaped = {*self.designs, *self.kind.dims}
        return {part.name: part for part in candidates if part.scalar or part.name in shaped}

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
        """Whether a factor with many levels is held as codes, and not as indicator columns."""
        if self.kind != kinds.JOINT or self.random:
            return False
        widths = [
            len(design.labels) for design in self.designs.values() if design.many_levels is not None
        ]
        # A design with more columns than half the rows is fitted by methods that need it dense.
        return bool(widths) and 2 * max(widths) <= self.fitted_rows

    @property
    def has_smooths(self) -> bool:
        """Whether any part has a smooth."""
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
        designs = self.designs.values()
        fixed_columns = sum(len(design.labels) for design in designs)
        curve_columns = sum(curve.width for design in designs for curve in design.curves)
        return fixed_columns + curve_columns

    def without_rows(self) -> Self:
        """Return the model with only the `summaries` of its rows, and only its terms' levels."""
        fitted_levels = {
            level
            for design in self.designs.values()
            for levels in design.levels.values()
            for level in levels
        }
        return replace(
            self,
            table=self.table.without_rows(fitted_levels),
            weights=np.zeros(0),
            used=np.zeros(0, bool),
            summaries={"ranges": self.ranges, "sds": self.sds},
        )

    def regrouped(self, table: Table) -> Self:
        """Return the model whose groups know only the levels in these rows."""
        designs = {part: design.regrouped(table) for part, design in self.designs.items()}
        return replace(self, designs=designs)

    @cached_property
    def covariates(self) -> list[str]:
        """The columns that predictions need."""
        return columns_of([design.formula for design in self.designs.values()])

    @cached_property
    def coords(self) -> dict[str, list[str] | list[int]]:
        """The labels along each dimension of the parameters, as xarray takes them."""
        coords: dict[str, list[str] | list[int]] = {"component": list(range(self.components))}
        for part, design in self.designs.items():
            coords[f"{part}_term"] = design.labels
        for name, labels in self.random.items():
            coords[f"{name}_term"] = labels
        coords["response"] = self.response.labels
        coords["response_2"] = self.response.labels

        parameters = (*self.designs, *self.random, *self.kind.dims)
        used = {dim for parameter in parameters for dim in self.dims(parameter)}
        return {dim: labels for dim, labels in coords.items() if dim in used}

    def dims(self, parameter: str) -> tuple[str, ...]:
        """Return the names of a parameter's dimensions, such as ``("component", "scale_term")``."""
        if parameter in self.kind.dims:
            return *self.kind.leading, *self.kind.dims[parameter]
        if parameter in self.designs or parameter in self.random:
            return *self.kind.leading, f"{parameter}_term"
        return self.kind.leading

    def labelled(
        self, params: Params, constants: dict[str, float], leading: tuple[str, ...] = ()
    ) -> xr.Dataset:
        """Return the parameters as a dataset, with the `constants` as its attributes.

        `leading` names the axes that come before each parameter's own, such as chain and draw.
        """
        variables = {
            name: ((*leading, *self.dims(name)), values) for name, values in params.items()
        }
        used = {dim for dims, _ in variables.values() for dim in dims}
        coords = {dim: labels for dim, labels in self.coords.items() if dim in used}
        return xr.Dataset(variables, coords, attrs=dict(constants))

    def describe(self) -> list[str]:
        """Return the lines that introduce the model in print."""
        family = self.family.name
        for name, value in self.fixed.items():
            family += f" ({name} = {value:g})"
        if self.components > 1:
            family = f"mixture of {self.components} {family}"

        lines = [f"Model: {family}, {self.fitted_rows} rows", f"  {self.formulas['formula']}"]
        for part, text in self.formulas.items():
            right_side = text.strip(" ~")
            # An intercept alone is the default, except that by default there is no zero part.
            is_default = right_side == "1" and part != "zero"
            if part != "formula" and not is_default:
                lines.append(f"  {part} ~ {right_side}")
        return [_shortened(line) for line in lines]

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
        self.require_rows()
        if self.used.all():
            return self.table, self.weights
        return self.table.take(self.used), self.weights[self.used]

    def require_rows(self) -> None:
        """Raise a `ValueError` unless the training rows are in memory."""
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
        """Return the rows in which the model can be evaluated.

        Parameters
        ----------
        data : frame, Table or None
            New data, or None for the model's own input rows.
        with_response : bool
            Whether a row needs its response as well as its covariates.

        Returns
        -------
        table : Table
            The usable rows.
        usable : ndarray
            Marks them among all the rows of `data`.
        """
        designs = list(self.designs.values())
        if with_response:
            designs.append(self.response)
        formulas = [design.formula for design in designs]

        if data is None:
            self.require_rows()
            table = self.table
        elif isinstance(data, Table):
            table = data
        else:
            uses = uses_of([design.formula for design in self.all_designs.values()])
            table = read_like(as_frame(data), columns_of(formulas), uses, self.table)

        usable = complete(formulas, table)
        if data is None and not self.used.all():
            # Input rows that were not fitted may hold an unseen level or an infinite value.
            for design in designs:
                usable[np.flatnonzero(usable)] = design.knows(table.take(usable))
        if not usable.all():
            table = table.take(usable)
        return table, usable


def _shortened(line: str) -> str:
    if len(line) < _LONGEST_LINE:
        return line
    ellipsis = " ..."
    return line[: _LONGEST_LINE - len(ellipsis)] + ellipsis
