"""Row models: the log-density of one row, as a function of a few linear predictors."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from bayesjoint.arrays import Array, Tensor
from bayesjoint.families import Family
from bayesjoint.families.parameters import Parameter
from bayesjoint.likelihood.layout import Block, Layout


class RowModel[L: Layout](ABC):
    """Graph in, graph out, with an accelerator for the derivatives.

    Attributes
    ----------
    parts : list of Parameter
        The parts that it needs a design for, each once.
    constants : list of float
        The linear predictors of the family's fixed parameters.
    curvature : ndarray
        The row of `derivatives` that holds the second derivative in each pair of predictors.
    ends : int
        How many limits of the response follow the constants among a row's arguments.
    """

    parts: list[Parameter]
    constants: list[float]
    curvature: Array
    ends = 0

    @abstractmethod
    def layout(self, blocks: dict[str, Block]) -> L:
        """Arrange the parts' blocks, one for each predictor."""

    @abstractmethod
    def graph(self, data: dict[str, Tensor], predictors: list[Tensor]) -> Tensor:
        """Return each row's log-density, given "y" and the `graph_data`."""

    def graph_data(self, ends: Array) -> dict[str, Array]:
        """Return what the graph reads of the response's limits."""
        return {}

    @abstractmethod
    def information(self, arguments: Array) -> Array:
        """Return each predictor's `Family.information`, as (predictors, rows)."""

    @abstractmethod
    def location_precision(self, arguments: Array) -> Array:
        """Return the factor, such as 1/σ², in each row's information on any location."""

    @abstractmethod
    def derivatives(self, arguments: Array) -> Array:
        """Map rows of y, the predictors and the constants to values, scores and curvatures."""

    @abstractmethod
    def values(self, arguments: Array, scores: bool) -> Array:
        """Return the leading rows of `derivatives` at less cost: the values, and any `scores`."""

    def observe(
        self, data: dict[str, Tensor], predictors: list[Tensor], w: Tensor | None, latent: bool
    ) -> None:
        """Add the rows to the current PyMC model, under any case weights `w`.

        With `latent`, what the graph sums out is a variable of the model.
        """
        import pymc as pm

        pm.Potential("y", self.graph(data, predictors) * (1 if w is None else w))

    def responsibilities(self, arguments: Array) -> Array:
        """Return the (components, rows) probabilities of membership."""
        return np.ones((1, arguments.shape[1]))

    def averages(
        self, layout: L, theta: Tensor, design: Callable[[str], Array], share: Array
    ) -> dict[str, Tensor]:
        """Return the parameters that are means over the rows, which have these shares."""
        return {}


class Plain(RowModel[Layout]):
    """y ~ family(μ = x'β, log σ² = z'γ, λ = w'α, ν), with θ = (β, γ, α, log ν)."""

    def __init__(self, family: Family, fixed: dict[str, float]) -> None:
        self.family, self._fixed = family, [np.float64(value) for value in fixed.values()]
        self.parts = [part for part in family.parts if part.name not in fixed]
        self.constants = [p.link.forward(fixed[p.name]) for p in family.parts if p.name in fixed]

    @property
    def curvature(self) -> Array:  # type: ignore[override]
        """That of the family's loop."""
        return self.family.row_loop(len(self.parts)).curvature

    def layout(self, blocks: dict[str, Block]) -> Layout:
        """Keep the family's order."""
        return Layout([blocks[part.name] for part in self.parts])

    def _values(self, predictors: list[Tensor]) -> list[Tensor]:
        pairs = zip(self.parts, predictors, strict=True)
        return [*(part.link.inverse(predictor) for part, predictor in pairs), *self._fixed]

    def graph(self, data: dict[str, Tensor], predictors: list[Tensor]) -> Tensor:
        """Return the family's log-density."""
        return self.family.logp(data["y"], *self._values(predictors))

    def information(self, arguments: Array) -> Array:
        """Ask the family."""
        found = self.family.information(*arguments[: 1 + len(self.family.parts)])
        return np.array(found[: len(self.parts)])

    def location_precision(self, arguments: Array) -> Array:
        """Multiply what each part `Parameter.log_precision_slope`."""
        pairs = zip(self.family.parts, arguments[1:], strict=False)
        return np.exp(
            sum(
                (p.log_precision_slope * x for p, x in pairs if p.log_precision_slope),
                0 * arguments[0],
            )
        )

    def derivatives(self, arguments: Array) -> Array:
        """Run the loop that is printed from the same graph."""
        return self.family.row_loop(len(self.parts))(arguments)

    def values(self, arguments: Array, scores: bool) -> Array:
        """Run the loop without derivatives, unless the scores are wanted."""
        varying = len(self.parts) * scores
        return self.family.row_loop(varying)(arguments)[: 1 + varying]

    def observe(
        self, data: dict[str, Tensor], predictors: list[Tensor], w: Tensor | None, latent: bool
    ) -> None:
        """Make y an observed variable if it can be, so that PyMC can simulate it too."""
        if w is None:
            self.family.pymc("y", *self._values(predictors), observed=data["y"])
        else:
            super().observe(data, predictors, w, latent)
