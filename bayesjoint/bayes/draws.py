"""What a sampler hands back, and how well its chains mixed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Objective

#: The leading dimensions of every variable of a posterior.
SAMPLE = ("chain", "draw")
#: A part with more group effects than this has them go unchecked, as some would fail by chance.
_MOST_EFFECTS = 200

#: Puts a mixture's components in the same order in all of (chains, draws, size) values of θ.
type Relabel = Callable[[Array], Array]
#: Keyword arguments of a sampler, some of which the user passes straight to nutpie.
type Settings = dict[str, Any]


@dataclass
class Draws:
    """(chains, draws, size) values of θ, with the sampler's statistics and settings."""

    objective: Objective
    theta: Array
    stats: xr.Dataset = field(default_factory=xr.Dataset)
    settings: Settings = field(default_factory=dict)

    @cached_property
    def params(self) -> xr.Dataset:
        """The draws in the user's units."""
        chains, draws, size = self.theta.shape
        pooled = self.objective.params(self.theta.reshape(-1, size))
        by_chain = {name: x.reshape(chains, draws, *x.shape[1:]) for name, x in pooled.items()}
        labelled = self.objective.spec.labelled(by_chain, self.objective.constants, SAMPLE)
        return labelled.assign_coords(chain=np.arange(chains), draw=np.arange(draws))

    @cached_property
    def mixing(self) -> dict[str, xr.Dataset]:
        """`mixing` of the parameters."""
        return mixing(self.params)


def mixing(posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return R-hat and the bulk ESS of each parameter (Vehtari and others, 2021)."""
    from arviz_stats.base import array_stats

    unchecked = [
        name
        for name, values in posterior.items()
        if str(name).endswith("_effect") and values.shape[-1] > _MOST_EFFECTS
    ]
    checked = posterior.drop_vars(unchecked)
    bulk_ess = partial(array_stats.ess, method="bulk")
    return {
        "r_hat": checked.map(_where_varying, statistic=array_stats.rhat),
        "ess_bulk": checked.map(_where_varying, statistic=bulk_ess),
    }


def _where_varying(values: xr.DataArray, statistic: Callable[..., Array]) -> xr.DataArray:
    """Return an ArviZ statistic of each element of a parameter, or NaN where it is constant."""
    chains, draws, *_ = values.shape
    elements = values.to_numpy().reshape(chains, draws, -1)
    varies = np.ptp(elements, axis=(0, 1)) > 0
    found = np.full(len(varies), np.nan)
    if varies.any():
        found[varies] = statistic(elements[..., varies], chain_axis=0, draw_axis=1)
    template = values.isel(chain=0, draw=0, drop=True)
    return template.copy(data=found.reshape(template.shape))
