"""Curves of a model with group effects: the population's, unless a plot names the group."""

import copy
from collections.abc import Collection
from dataclasses import fields, replace

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.design.groups import Group
from bayesjoint.inference.effects.contrasts import effect_factors
from bayesjoint.plots.common import plain
from bayesjoint.results.base import Result
from bayesjoint.spec import Spec


class _Unseen(Group):
    """A group for which every row has a new level, so that its effects are integrated out.

    A made-up level would not do, since the same column may be in a fixed term too.
    """

    def codes(self, table: Table) -> Array:
        """Return -1 for every row."""
        return np.full(len(table), -1)


class Population:
    """A result that averages over its group effects, but for those of the levels that are named.

    Parameters
    ----------
    x, by : str
        The columns along a plot's axis and in its legend. A grouping column among them names
        levels. An `x` that is a covariate too, as in ``year + (1 | year)``, shows its trend.

    Attributes
    ----------
    result : Result
        What predicts the curves.
    averaged : list of str
        The groupings whose effects are integrated out.
    held : list of str
        The other covariates, which a curve holds at their median or mode.
    """

    def __init__(self, result: Result, x: str, by: str | None = None) -> None:
        spec = result.spec
        groups = [group for design in spec.designs.values() for group in design.groups]
        grouping_columns = {name for group in groups for name in _columns(group)}
        only_grouping = grouping_columns - _in_terms(spec)
        others = [name for name in spec.covariates if name not in (x, by)]

        # The columns whose levels the plot names, and those that each of these determines.
        named = set()
        if by is not None and by in grouping_columns:
            named.add(by)
        if x in only_grouping:
            named.add(x)
        self._implied = {name: _constant_within(spec, name, others) for name in named}
        known = named.union(*self._implied.values())

        self.held = [name for name in others if name not in known | only_grouping]
        unnamed = [group.grouping for group in groups if not _columns(group) <= known]
        self.averaged = list(dict.fromkeys(unnamed))
        self.result = _with_unseen_levels(result, self.averaged) if self.averaged else result

    def implied_by(self, name: str) -> list[str]:
        """List the columns that a named level determines, as a pupil does the school and sex."""
        return self._implied.get(name, [])

    @property
    def notes(self) -> list[str]:
        """What a title must say of the curves."""
        notes = []
        if self.averaged:
            groupings = plain(", ".join(self.averaged))
            notes.append(f"For the population, over all levels of {groupings}")
        if self.held:
            notes.append("Other covariates at their median or mode")
        return notes


def _columns(group: Group) -> set[str]:
    """Name the columns whose values label a group's levels."""
    return {name for factor in group.bar.by for name in factor.columns()}


def _in_terms(spec: Spec) -> set[str]:
    """Name the columns that the model reads other than as the labels of groups."""
    factors = []
    for design in spec.designs.values():
        factors += [*effect_factors(design), *design.formula.offsets]
    return {name for factor in factors for name in factor.columns()}


def _constant_within(spec: Spec, name: str, others: Collection[str]) -> list[str]:
    """List the `others` that have one value within each level of a column, in the fitted rows."""
    table, _ = spec.training()
    levels = table.factor(name).codes
    constant = []
    for other in others:
        values = pd.Series(table.exact.get(other, table.columns[other]))
        if values.groupby(levels).nunique().max() == 1:
            constant.append(other)
    return constant


def _as_unseen(group: Group) -> _Unseen:
    """Return the same group, but for which every level is new."""
    return _Unseen(**{field.name: getattr(group, field.name) for field in fields(group)})


def _with_unseen_levels(result: Result, groupings: Collection[str]) -> Result:
    """Return a copy of a result that integrates over the effects of these groupings."""
    designs = {}
    for part, design in result.spec.designs.items():
        designs[part] = copy.copy(design)
        designs[part].groups = [
            _as_unseen(group) if group.grouping in groupings else group for group in design.groups
        ]
    other = copy.copy(result)
    other.spec = replace(result.spec, designs=designs)
    return other
