"""Curves of a model with group effects: the population's, unless a plot names the group."""

import copy
from collections.abc import Collection
from dataclasses import fields, replace

import numpy as np
import pandas as pd

from bayesjoint.arrays import Array
from bayesjoint.data.table import Table
from bayesjoint.design.groups import Group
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

        naming = {name for name in grouping_columns if name == by} | ({x} & only_grouping)
        self._implied = {
            name: _constant_within(spec.training()[0], name, others) for name in naming
        }
        known = naming.union(*self._implied.values())
        self.held = [name for name in others if name not in known | only_grouping]
        unnamed = [group.grouping for group in groups if not _columns(group) <= known]
        self.averaged = list(dict.fromkeys(unnamed))
        self.result = _with_unseen_levels(result, self.averaged) if unnamed else result

    def implied_by(self, name: str) -> list[str]:
        """List the columns that a named level settles, as a pupil settles the school and sex."""
        return self._implied.get(name, [])

    @property
    def notes(self) -> list[str]:
        """What a title must say of the curves."""
        found = []
        if self.averaged:
            found.append(
                f"For the population, over all levels of {plain(', '.join(self.averaged))}"
            )
        if self.held:
            found.append("Other covariates at their median or mode")
        return found


def _columns(group: Group) -> set[str]:
    return {name for factor in group.bar.by for name in factor.columns()}


def _in_terms(spec: Spec) -> set[str]:
    """Name the columns that the model reads other than as the labels of groups."""
    factors = []
    for design in spec.designs.values():
        formula = design.formula
        factors += [factor for term in formula.terms for factor in term]
        factors += [factor for smooth in formula.smooths for factor in smooth.factors]
        factors += [factor for bar in formula.bars for factor in bar.inner.factors]
        factors += formula.offsets
    return {name for factor in factors for name in factor.columns()}


def _constant_within(table: Table, name: str, others: Collection[str]) -> list[str]:
    """List the `others` that have one value within each level of a column."""
    levels = table.factor(name).codes
    return [
        other
        for other in others
        if pd.Series(table.exact.get(other, table.columns[other])).groupby(levels).nunique().max()
        == 1
    ]


def _with_unseen_levels(result: Result, groupings: Collection[str]) -> Result:
    designs = {}
    for part, design in result.spec.designs.items():
        designs[part] = copy.copy(design)
        designs[part].groups = [
            _Unseen(**{field.name: getattr(group, field.name) for field in fields(group)})
            if group.grouping in groupings
            else group
            for group in design.groups
        ]
    other = copy.copy(result)
    other.spec = replace(result.spec, designs=designs)
    return other
