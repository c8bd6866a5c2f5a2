"""The row models of a censored and of a truncated response.

Their arguments end with each row's two ends, which are infinite where they are open.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.families import masses
from bayesjoint.likelihood.row_models import Plain, RowModel


class _Limited(Plain):
    ends = 2

    def derivatives(self, arguments: Array) -> Array:
        """Join the family's loop and that of its probabilities."""
        return self._jets(arguments, len(self.parts))

    def values(self, arguments: Array, scores: bool) -> Array:
        """Leave the derivatives out, unless the scores are wanted."""
        varying = len(self.parts) * scores
        return self._jets(arguments, varying)[: 1 + varying]

    def _jets(self, arguments: Array, varying: int) -> Array:
        raise NotImplementedError

    def _masses(self, arguments: Array, varying: int) -> Array:
        return masses.jets(self.family, arguments[-2], arguments[-1], arguments[1:-2], varying)

    def graph_data(self, ends: Array) -> dict[str, Array]:
        """Sort the rows by their kind, so that the graph has no branch with an infinite end."""
        (low, high), closed = ends, np.isfinite(ends).sum(axis=0)
        kinds = {
            "exact": (low == high, {}),
            "open": (
                closed == 1,
                {"end": np.where(np.isinf(low), high, low), "side": 1 - 2.0 * np.isinf(low)},
            ),
            "between": ((closed == 2) & (low < high), {"low": low, "high": high}),
        }
        data = {}
        for kind, (rows, own) in kinds.items():
            if rows.any():
                data[f"entries_{kind}"] = np.flatnonzero(rows)
                data |= {name: value[rows] for name, value in own.items()}
        return data

    def _graph(self, data: dict[str, Tensor], predictors: list[Tensor]) -> Tensor:
        """Return the log-probability between each row's ends, or its density if they are equal."""
        family, values, total = self.family, self._values(predictors), pt.zeros_like(data["y"])
        terms: dict[str, Any] = {
            "exact": lambda rows, own: family.logp(data["y"][rows], *own),
            "open": lambda _, own: masses.tail_graph(family, data["end"], data["side"], own),
            "between": lambda _, own: masses.between_graph(family, data["low"], data["high"], own),
        }
        for kind, term in terms.items():
            if (rows := data.get(f"entries_{kind}")) is not None:
                total = total[rows].inc(term(rows, [v[rows] if v.ndim else v for v in values]))
        return total

    observe = RowModel.observe


class Censored(_Limited):
    """log f(y) where y is known, and else log P(low < Y ≤ high)."""

    def graph(self, data: dict[str, Tensor], predictors: list[Tensor]) -> Tensor:
        """Return each row's log-density or log-probability."""
        return self._graph(data, predictors)

    def _jets(self, arguments: Array, varying: int) -> Array:
        loop, exact = self.family.row_loop(varying), arguments[-2] == arguments[-1]
        out = np.empty((loop.size, len(exact)))
        out[:, exact] = loop(arguments.compress(exact, axis=1))
        out[:, ~exact] = self._masses(arguments.compress(~exact, axis=1), varying)
        return out

    def information(self, arguments: Array) -> Array:
        """Give a censored row the share of a known one's that its location's curvature has."""
        share = -self.derivatives(arguments)[self.curvature[0, 0]] / self.location_precision(
            arguments
        )
        known = arguments[-2] == arguments[-1]
        return super().information(arguments) * np.where(known, 1, share.clip(0, 1))


class Truncated(_Limited):
    """log f(y) - log P(low < Y ≤ high)."""

    def graph(self, data: dict[str, Tensor], predictors: list[Tensor]) -> Tensor:
        """Return each row's log-density, given that it lies within its limits."""
        return super().graph(data, predictors) - self._graph(data, predictors)

    def _jets(self, arguments: Array, varying: int) -> Array:
        return self.family.row_loop(varying)(arguments) - self._masses(arguments, varying)
