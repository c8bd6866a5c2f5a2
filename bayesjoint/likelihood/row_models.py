"""Row models: the log-density of one row, as a function of a few linear predictors."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.families import Family
from bayesjoint.families.parameters import Parameter
from bayesjoint.likelihood.layout import Block, Layout
from bayesjoint.likelihood.row_values import RowData, RowDerivatives, RowInputs

#: The highest derivative that is wanted: none, the scores, or the curvatures too.
type Order = Literal[0, 1, 2]


class RowModel[L: Layout](ABC):
    """One row's log-density: `graph` specifies it, and `derivatives` is its accelerator.

    Attributes
    ----------
    parts : list of Parameter
        The parts that it needs a design for, each once.
    constants : list of float
        The linear predictors of the family's fixed parameters.
    """

    parts: list[Parameter]
    constants: list[float]

    @abstractmethod
    def layout(self, blocks: dict[str, Block]) -> L:
        """Arrange the parts' blocks, one for each predictor."""

    @abstractmethod
    def graph(self, data: dict[str, Tensor], predictors: list[Tensor]) -> Tensor:
        """Return each row's log-density, given "y" and the `graph_data`."""

    def graph_data(self, row_data: RowData) -> dict[str, Array]:
        """Return the arrays that the graph reads beside y."""
        return {}

    @abstractmethod
    def derivatives(self, inputs: RowInputs, order: Order = 2) -> RowDerivatives:
        """Return each row's log-density, with its derivatives up to this `order` at least."""

    def log_density(self, inputs: RowInputs) -> Array:
        """Return each row's log-density alone."""
        return self.derivatives(inputs, order=0).value

    @abstractmethod
    def information(self, inputs: RowInputs) -> Array:
        """Return each predictor's `Family.information`, as (predictors, rows)."""

    @abstractmethod
    def location_precision(self, inputs: RowInputs) -> Array:
        """Return the factor, such as 1/σ², in the information on each location.

        It is (components, rows).
        """

    def responsibilities(self, inputs: RowInputs) -> Array:
        """Return the (components, rows) probabilities of membership."""
        return np.ones((1, len(inputs.y)))

    def observe(
        self, data: dict[str, Tensor], predictors: list[Tensor], w: Tensor | None, latent: bool
    ) -> None:
        """Add the rows to the current PyMC model, under any case weights `w`.

        With `latent`, what the graph sums out is a variable of the model.
        """
        import pymc as pm

        log_densities = self.graph(data, predictors)
        pm.Potential("y", log_densities if w is None else log_densities * w)

    def averages(
        self, layout: L, theta: Tensor, design: Callable[[str], Array], share: Array
    ) -> dict[str, Tensor]:
        """Return the parameters that are means over the rows, which have these shares."""
        return {}


class Plain(RowModel[Layout]):
    """y ~ family(μ = x'β, log σ² = z'γ, λ = w'α, ν), with θ = (β, γ, α, log ν).

    Parameters
    ----------
    fixed : dict
        The values of any of the family's last parameters that are given, and not estimated.
    """

    def __init__(self, family: Family, fixed: dict[str, float]) -> None:
        self.family = family
        self.parts = [part for part in family.parts if part.name not in fixed]
        self.constants = [
            part.link.forward(fixed[part.name]) for part in family.parts if part.name in fixed
        ]
        self._fixed = [np.float64(value) for value in fixed.values()]

    def layout(self, blocks: dict[str, Block]) -> Layout:
        """Put the blocks in the order of the family's parameters."""
        return Layout([blocks[part.name] for part in self.parts])

    def _parameters(self, predictors: list[Tensor]) -> list[Tensor]:
        """Return the family's parameters, from the linear predictors of the estimated ones."""
        pairs = zip(self.parts, predictors, strict=True)
        estimated = [part.link.inverse(predictor) for part, predictor in pairs]
        return [*estimated, *self._fixed]

    def graph(self, data: dict[str, Tensor], predictors: list[Tensor]) -> Tensor:
        """Return the family's log-density."""
        return self.family.logp(data["y"], *self._parameters(predictors))

    def derivatives(self, inputs: RowInputs, order: Order = 2) -> RowDerivatives:
        """Run a compiled loop: one that has both orders of derivatives, or one that has none."""
        varying = len(self.parts) if order else 0
        return RowDerivatives(self._run_loop(inputs, varying), varying)

    def _run_loop(self, inputs: RowInputs, varying: int) -> Array:
        """Return `RowDerivatives.packed`, differentiated by the first `varying` predictors."""
        return self.family.row_loop(varying)(inputs.packed)

    def information(self, inputs: RowInputs) -> Array:
        """Return the family's information on each estimated parameter."""
        of_all = self.family.information(inputs.y, *inputs.parameters)
        return np.array(of_all[: len(self.parts)])

    def location_precision(self, inputs: RowInputs) -> Array:
        """Return exp Σ_k a_k η_k, where a_k is part k's `Parameter.log_precision_slope`."""
        log_precision = np.zeros((1, len(inputs.y)))
        for part, predictor in zip(self.family.parts, inputs.parameters, strict=True):
            if part.log_precision_slope:
                log_precision += part.log_precision_slope * predictor
        return np.exp(log_precision)

    def observe(
        self, data: dict[str, Tensor], predictors: list[Tensor], w: Tensor | None, latent: bool
    ) -> None:
        """Make y an observed variable if it can be, so that PyMC can simulate it too."""
        if w is None:
            self.family.pymc("y", *self._parameters(predictors), observed=data["y"])
        else:
            super().observe(data, predictors, w, latent)
