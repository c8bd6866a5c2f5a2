"""One response, with a linear predictor for each of its location, scale and skewness."""

import math

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.data.table import Table
from bayesjoint.objectives.base import NU_BOUNDS, Block, Params
from bayesjoint.objectives.predictive import Predictive
from bayesjoint.objectives.regression import Regression
from bayesjoint.spec import Spec


class Joint(Regression):
    """y ~ family(μ = x'β, log σ² = z'γ, λ = w'α, ν), with θ = (β, γ, α, log ν)."""

    def __init__(self, spec: Spec, table: Table, w: Array, standardize: bool = True) -> None:
        super().__init__(spec, table, w, standardize)
        self._build([name for name in self.family.parameters if name != "nu"], spec.free_nu)
        centre, spread = self._centre_and_spread(
            self.linked_y - self.offsets[0], spec.response.labels[0]
        )
        self._rescale(0, spread, centre)
        if spec.designs["scale"].intercept:
            self._rescale(
                1, 1.0, 2 * math.log(spread) - np.average(self.offsets[1] + 0 * w, weights=w)
            )
        if spec.free_nu:
            self.blocks.append(Block.plain("nu"))
            self.offsets.append(np.zeros(1))
            self.lower[-1], self.upper[-1] = np.log(NU_BOUNDS)

    @property
    def linked_y(self) -> Array:
        """The response on the scale of the location."""
        return np.log(self.y) if self.family.positive else self.y

    @property
    def curvature(self) -> Array:
        """The kernel's output for each pair of predictors."""
        return self.family.kernel(len(self.blocks)).curvature

    def rows(self, arguments: Array) -> Array:
        """Run the family's kernel."""
        arguments[-1] = math.log(self.spec.nu or 1.0)
        return self.family.kernel(len(self.blocks))(arguments)

    def values(self, predictors: list[Tensor]) -> list[Tensor]:
        """Map the predictors' graphs to the family's parameters."""
        if self.spec.free_nu:
            return [*predictors[:-1], pt.exp(predictors[-1])]
        return predictors if self.spec.nu is None else [*predictors, np.float64(self.spec.nu)]

    def graph(self, data: dict[str, Tensor], blocks: list[Tensor]) -> Tensor:
        """Return the family's log-density at the predictors."""
        return self.family.logp(data["y"], *self.values(self.graph_predictors(data, blocks)))

    def unpack(self, theta: Array) -> Params:
        """Return the coefficients of each part, and ν."""
        return {
            block.name: np.exp(theta[..., at.start])
            if block.name == "nu"
            else block.to_user(theta[..., at])
            for block, at in zip(self.blocks, self.slices, strict=True)
        }

    def graph_params(self, theta: Tensor) -> dict[str, Tensor]:
        """Return the graph of `unpack`."""
        return {
            block.name: pt.exp(theta[..., at.start])
            if block.name == "nu"
            else block.graph_to_user(theta[..., at])
            for block, at in zip(self.blocks, self.slices, strict=True)
        }

    def predictive(self, prepared: Params, table: Table) -> Predictive:
        """Return the family at each row's predictors, for each draw and any components."""
        draws = len(prepared["location"])
        values = {
            name: prepared[name].reshape(draws, -1, 1)
            if name == "nu"
            else self._linear(name, prepared[name], table).reshape(draws, -1, len(table))
            for name in self.family.parameters
        }
        return Predictive(self.family, values)
