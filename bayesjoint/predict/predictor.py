"""From a model's parameters to the distribution of its response in any rows."""

import copy
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Literal, Self

import numpy as np
import scipy

from bayesjoint.arrays import Array, Params
from bayesjoint.data.table import Table
from bayesjoint.design import lookup
from bayesjoint.design.design import Design
from bayesjoint.design.operator import DesignOperator
from bayesjoint.families.links import LOG
from bayesjoint.families.parameters import Parameter
from bayesjoint.predict.predictive import Predictive
from bayesjoint.spec import Spec

#: The most draws that are used where each costs a quadrature or a search.
_INTEGRATED_DRAWS = 400
#: The most draws for a CRPS, where each costs a density at about 700 points.
_SCORED_DRAWS = 200
#: The bound on |log ν|, so that a row far outside the data has a ν that is positive and finite.
_MOST_LOG_NU = 50.0

#: What a prediction needs beyond the density, which decides how many draws it can afford.
type Needs = Literal["tails", "quantiles", "moments", "integrals", "scores"] | None


def shift_of(part: str) -> str:
    """Name the optional parameter, (draws, components, rows), that is added to a part."""
    return f"{part} shift"


class Predictor:
    """Turns a model's parameters into the distribution of its response in any rows.

    Parameters have a leading axis of draws. They pass once through `prepare`, and the result is
    then given to `predictive` with each table of rows. This class serves one response, or a
    mixture. Subclasses add random terms, several responses and the kernel likelihood.

    Parameters
    ----------
    spec : Spec
        The model.
    training : callable
        Returns the fitted rows and their weights, which only some kinds ask for.
    """

    def __init__(self, spec: Spec, training: Callable[[], tuple[Table, Array]]) -> None:
        self.spec = spec
        self.family = spec.distribution
        self.training = training

    def reading(self, parts: Collection[str]) -> Self:
        """Return the predictor that reads the columns of these parts, and takes the others as 0."""
        designs = {name: design for name, design in self.spec.designs.items() if name in parts}
        return self if len(designs) == len(self.spec.designs) else self.with_designs(designs)

    def with_designs(self, designs: dict[str, Design]) -> Self:
        """Return the predictor of the same distribution, with its columns from other designs."""
        other = copy.copy(self)
        other.spec = replace(self.spec, designs=designs)
        return other

    def prepare(self, params: Params, constants: Mapping[str, float]) -> Params:
        """Add to the parameters whatever `predictive` needs for any rows."""
        draws = len(params["location"])
        fixed = {name: np.full(draws, value) for name, value in self.spec.fixed.items()}
        return params | fixed

    def without_rows(self, params: Params, constants: Mapping[str, float]) -> Params | None:
        """Return what must be saved in place of the training rows, if anything."""
        return None

    def most_draws(self, needs: Needs) -> float:
        """Return how many draws a prediction may use."""
        if needs == "scores":
            return _SCORED_DRAWS
        is_costly = {
            None: False,
            "tails": self.family.integrates,
            "quantiles": self.family.integrates or self.family.support.has_steps,
            "moments": self.family.integrates_moments,
            "integrals": True,
        }
        return _INTEGRATED_DRAWS if is_costly[needs] else np.inf

    def affordable(self, prepared: Params, table: Table) -> Params:
        """Return the draws, thinned if these rows make each of them costly. Here none does."""
        return prepared

    def with_new_effects(
        self, prepared: Params, table: Table, rng: np.random.Generator
    ) -> tuple[Params, Table]:
        """Draw the effects that rows share, before the rows are simulated. Here there are none."""
        return prepared, table

    def breadth(self, prepared: Params, table: Table) -> int:
        """Count the numbers that `predictive` holds for each row, to size a batch of rows."""
        distributions = self.spec.components * len(self.spec.response.labels)
        return len(prepared["location"]) * distributions + self._design_breadth()

    def _design_breadth(self) -> int:
        """Count the numbers that the designs hold for each row."""
        return sum(map(lookup.values_per_row, self.spec.designs.values()))

    def predictive(self, prepared: Params, table: Table | None) -> Predictive:
        """Return the distribution in these rows under each draw; if None, in one row of zeros."""
        values = {part.name: self._value(part, prepared, table) for part in self.family.parts}
        if "gate" not in prepared:
            return Predictive(self.family, values)
        logits = self.part("gate", prepared, table)
        return Predictive(self.family, values, scipy.special.log_softmax(logits, axis=1))

    def _value(self, part: Parameter, prepared: Params, table: Table | None) -> Array:
        """Return what the family takes for a part, as (draws, components, rows or 1)."""
        if part.scalar:
            value = prepared[part.name][..., None]
        else:
            value = self.part(part.name, prepared, table)
            if part.link == LOG:
                value = np.exp(value.clip(-_MOST_LOG_NU, _MOST_LOG_NU))
        return value.reshape(len(value), -1, value.shape[-1])

    def part(self, part: str, prepared: Params, table: Table | None) -> Array:
        """Return a part's linear predictor, as (draws, components or responses, rows)."""
        if table is None or part not in self.spec.designs:
            leading = self.coefficients(part, prepared).shape[:-1]
            rows = 1 if table is None else len(table)
            return np.zeros((*leading, rows))
        found = self.spec.designs[part].offset(table)
        for name, columns in self.columns(part, table).items():
            found = found + columns.matvec(self.coefficients(name, prepared))
        return found + prepared.get(shift_of(part), 0.0)

    def columns(self, part: str, table: Table) -> dict[str, DesignOperator]:
        """Return the columns of a part, by the name of the parameter that multiplies them."""
        return {part: lookup.columns(self.spec.designs[part], table)}

    def coefficients(self, name: str, params: Params) -> Array:
        """Return some coefficients, as (draws, components or responses, columns)."""
        value = params[name]
        return value if value.ndim == 3 else value[:, None]

    def linear(self, part: str, coefficients: Array, table: Table) -> Array:
        """Return the fixed terms of a part under these coefficients, with the rows last."""
        design = self.spec.designs[part]
        return lookup.columns(design, table).matvec(coefficients) + design.offset(table)

    def other_parameters(self, table: Table) -> list[str]:
        """Name the parameters that affect these rows, but not through a linear predictor."""
        return [part.name for part in self.family.parts if part.scalar]

    def spread(self, prepared: Params, table: Table) -> Array:
        """Return about the sd of each distribution, on the scale of the location."""
        return Predictor.predictive(self, prepared, table).spread()
