"""From a model's parameters to the distribution of its response in any rows."""

from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
import scipy

from bayesjoint.arrays import Array, Params
from bayesjoint.data.table import Table
from bayesjoint.families.parameters import LOG
from bayesjoint.objectives.predictive import Predictive
from bayesjoint.spec import Spec

_INTEGRATED_DRAWS = 400  # the most draws used where each costs a quadrature
_SCORED_DRAWS = 200  # each of which costs a density at 700 points
_MOST_LOG_NU = 50.0  # so that a row far outside the data has a ν that is positive and finite

#: What a prediction takes beyond the density.
type Needs = Literal["tails", "quantiles", "moments", "integrals", "scores"] | None


class Predictor:
    """Predicts for a row model. Parameters have a leading axis of draws.

    Parameters
    ----------
    training : callable
        Returns the fitted rows and their weights, which only some kinds ask for.
    """

    def __init__(self, spec: Spec, training: Callable[[], tuple[Table, Array]]) -> None:
        self.spec, self.family, self.training = spec, spec.distribution, training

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
        return len(prepared["location"]) * self.spec.components * len(self.spec.response.labels)

    def predictive(self, prepared: Params, table: Table | None) -> Predictive:
        """Return the distribution in these rows under each draw; if None, in one row of zeros."""
        values = {}
        for part in self.family.parts:
            found = prepared[part.name][..., None]
            if not part.scalar:
                found = self._part(part.name, prepared, table)
            if not part.scalar and part.link == LOG:
                found = np.exp(found.clip(-_MOST_LOG_NU, _MOST_LOG_NU))
            values[part.name] = found.reshape(len(found), -1, found.shape[-1])
        if "gate" not in prepared:
            return Predictive(self.family, values)
        logits = self._part("gate", prepared, table)
        return Predictive(self.family, values, scipy.special.log_softmax(logits, axis=1))

    def _part(self, part: str, prepared: Params, table: Table | None) -> Array:
        return self.linear(part, prepared[part], table)

    def linear(self, part: str, coefficients: Array, table: Table | None) -> Array:
        """Return a part's linear predictor, with the rows along the last axis."""
        if table is None:
            return np.zeros((*coefficients.shape[:-1], 1))
        design = self.spec.designs[part]
        return design.times(coefficients, table) + design.offset(table)
