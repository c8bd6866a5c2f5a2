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
from bayesjoint.design.lookup import Columns
from bayesjoint.families.parameters import LOG
from bayesjoint.predict.predictive import Predictive
from bayesjoint.spec import Spec

_INTEGRATED_DRAWS = 400  # the most draws used where each costs a quadrature
_SCORED_DRAWS = 200  # each of which costs a density at 700 points
_MOST_LOG_NU = 50.0  # so that a row far outside the data has a ν that is positive and finite

#: What a prediction takes beyond the density.
type Needs = Literal["tails", "quantiles", "moments", "integrals", "scores"] | None


def shift_of(part: str) -> str:
    """Name the optional parameter, (draws, components, rows), that is added to a part."""
    return f"{part} shift"


class Predictor:
    """Predicts for a row model. Parameters have a leading axis of draws.

    Parameters
    ----------
    training : callable
        Returns the fitted rows and their weights, which only some kinds ask for.
    """

    def __init__(self, spec: Spec, training: Callable[[], tuple[Table, Array]]) -> None:
        self.spec, self.family, self.training = spec, spec.distribution, training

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
        return params | {name: np.full(draws, value) for name, value in self.spec.fixed.items()}

    def without_rows(self, params: Params, constants: Mapping[str, float]) -> Params | None:
        """Return what must be saved in place of the training rows, if anything."""
        return None

    def most_draws(self, needs: Needs) -> float:
        """Return how many draws a prediction may use."""
        if needs == "scores":
            return _SCORED_DRAWS
        costly = {
            "tails": self.family.integrates,
            "quantiles": self.family.integrates or self.family.support.discrete,
            "moments": self.family.integrates_moments,
            "integrals": True,
        }
        return _INTEGRATED_DRAWS if needs and costly[needs] else np.inf

    def affordable(self, prepared: Params, table: Table) -> Params:
        """Return as many of the draws as these rows can be answered for."""
        return prepared

    def with_new_effects(
        self, prepared: Params, table: Table, rng: np.random.Generator
    ) -> tuple[Params, Table]:
        """Draw whatever these rows share, and so must be simulated before them."""
        return prepared, table

    def breadth(self, prepared: Params, table: Table) -> int:
        """Count the values that `predictive` holds for one of these rows."""
        distributions = self.spec.components * len(self.spec.response.labels)
        return len(prepared["location"]) * distributions + self._design_breadth()

    def _design_breadth(self) -> int:
        return sum(map(lookup.values_per_row, self.spec.designs.values()))

    def predictive(self, prepared: Params, table: Table | None) -> Predictive:
        """Return the distribution in these rows under each draw; if None, in one row of zeros."""
        values = {}
        for part in self.family.parts:
            found = prepared[part.name][..., None]
            if not part.scalar:
                found = self.part(part.name, prepared, table)
            if not part.scalar and part.link == LOG:
                found = np.exp(found.clip(-_MOST_LOG_NU, _MOST_LOG_NU))
            values[part.name] = found.reshape(len(found), -1, found.shape[-1])
        if "gate" not in prepared:
            return Predictive(self.family, values)
        logits = self.part("gate", prepared, table)
        return Predictive(self.family, values, scipy.special.log_softmax(logits, axis=1))

    def part(self, part: str, prepared: Params, table: Table | None) -> Array:
        """Return a part's linear predictor, as (draws, components or responses, rows)."""
        if table is None or part not in self.spec.designs:
            leading = self.coefficients(part, prepared).shape[:-1]
            return np.zeros((*leading, 1 if table is None else len(table)))
        found = self.spec.designs[part].offset(table)
        for name, columns in self.columns(part, table).items():
            found = found + columns.times(self.coefficients(name, prepared))
        return found + prepared.get(shift_of(part), 0.0)

    def columns(self, part: str, table: Table) -> dict[str, Columns]:
        """Return the columns of a part, by the name of the parameter that multiplies them."""
        return {part: lookup.columns(self.spec.designs[part], table)}

    def coefficients(self, name: str, params: Params) -> Array:
        """Return some coefficients, as (draws, components or responses, columns)."""
        value = params[name]
        return value if value.ndim == 3 else value[:, None]

    def linear(self, part: str, coefficients: Array, table: Table) -> Array:
        """Return the fixed terms of a part under these coefficients, with the rows last."""
        design = self.spec.designs[part]
        return lookup.columns(design, table).times(coefficients) + design.offset(table)

    def other_parameters(self, table: Table) -> list[str]:
        """Name the parameters that affect these rows, but not through a linear predictor."""
        return [part.name for part in self.family.parts if part.scalar]

    def spread(self, prepared: Params, table: Table) -> Array:
        """Return about the sd of each distribution, on the scale of the location."""
        return Predictor.predictive(self, prepared, table).spread()
