"""The row models of a censored and of a truncated response.

Both need log P(low < Y ≤ high) for each row's limits, which are infinite where they are open.
"""

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.families import masses
from bayesjoint.likelihood.row_models import Plain, RowModel
from bayesjoint.likelihood.row_values import RowData, RowInputs


class _Limited(Plain):
    """A family's log-probability between limits, as a graph and as an accelerator."""

    def _log_probability(self, inputs: RowInputs, varying: int) -> Array:
        """Return it with its derivatives, packed as the family's loop packs a log-density's."""
        return masses.jets(self.family, inputs.low, inputs.high, inputs.parameters, varying)

    def graph_data(self, row_data: RowData) -> dict[str, Array]:
        """Sort the rows into three kinds, so that the graph has no branch with an infinite limit.

        A row is *exact* if its limits are equal, *open* if one is infinite, and else *between*.
        """
        low, high = row_data.limits
        finite_limits = np.isfinite(row_data.limits).sum(axis=0)
        is_exact = low == high
        is_open = finite_limits == 1
        is_between = (finite_limits == 2) & (low < high)

        data: dict[str, Array] = {}
        if is_exact.any():
            data["entries_exact"] = np.flatnonzero(is_exact)
        if is_open.any():
            is_lower_tail = np.isinf(low)
            data["entries_open"] = np.flatnonzero(is_open)
            data["end"] = np.where(is_lower_tail, high, low)[is_open]
            data["side"] = np.where(is_lower_tail, -1.0, 1.0)[is_open]
        if is_between.any():
            data["entries_between"] = np.flatnonzero(is_between)
            data["low"] = low[is_between]
            data["high"] = high[is_between]
        return data

    def _log_probability_graph(self, data: dict[str, Tensor], predictors: list[Tensor]) -> Tensor:
        """Return the log-probability between each row's limits, or its density if they agree."""
        family = self.family
        parameters = self._parameters(predictors)

        def parameters_in(rows: Tensor) -> list[Tensor]:
            return [value[rows] if value.ndim else value for value in parameters]

        total = pt.zeros_like(data["y"])
        if "entries_exact" in data:
            rows = data["entries_exact"]
            total = total[rows].inc(family.logp(data["y"][rows], *parameters_in(rows)))
        if "entries_open" in data:
            rows = data["entries_open"]
            tails = masses.tail_graph(family, data["end"], data["side"], parameters_in(rows))
            total = total[rows].inc(tails)
        if "entries_between" in data:
            rows = data["entries_between"]
            between = masses.between_graph(family, data["low"], data["high"], parameters_in(rows))
            total = total[rows].inc(between)
        return total

    def observe(
        self, data: dict[str, Tensor], predictors: list[Tensor], w: Tensor | None, latent: bool
    ) -> None:
        """Add the rows as a potential, since y does not have the family's own distribution."""
        RowModel.observe(self, data, predictors, w, latent)


class Censored(_Limited):
    """log f(y) where y is known, and else log P(low < Y ≤ high)."""

    def graph(self, data: dict[str, Tensor], predictors: list[Tensor]) -> Tensor:
        """Return each row's log-density or log-probability."""
        return self._log_probability_graph(data, predictors)

    def _run_loop(self, inputs: RowInputs, varying: int) -> Array:
        is_known = inputs.low == inputs.high
        of_known = super()._run_loop(inputs.where(is_known), varying)
        packed = np.empty((len(of_known), len(is_known)))
        packed[:, is_known] = of_known
        packed[:, ~is_known] = self._log_probability(inputs.where(~is_known), varying)
        return packed

    def information(self, inputs: RowInputs) -> Array:
        """Return a known row's information, times the share of it that a censored row keeps.

        That share is taken to be its curvature in the location, over the location's precision.
        """
        curvature = -self.derivatives(inputs).curvature(0, 0)
        share = (curvature / self.location_precision(inputs)).clip(0, 1)
        is_known = inputs.low == inputs.high
        return super().information(inputs) * np.where(is_known, 1, share)


class Truncated(_Limited):
    """log f(y) - log P(low < Y ≤ high)."""

    def graph(self, data: dict[str, Tensor], predictors: list[Tensor]) -> Tensor:
        """Return each row's log-density, given that it lies within its limits."""
        return super().graph(data, predictors) - self._log_probability_graph(data, predictors)

    def _run_loop(self, inputs: RowInputs, varying: int) -> Array:
        return super()._run_loop(inputs, varying) - self._log_probability(inputs, varying)
