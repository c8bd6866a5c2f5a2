"""What the sampler hands back."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesjoint.arrays import Array
from bayesjoint.likelihood.base import Objective

SAMPLE = ("chain", "draw")
_MOST_EFFECTS = 200  # more group effects go unchecked, as some would fail by chance


@dataclass
class Draws:
    """(chains, draws, size) values of θ, with the sampler's statistics and settings."""

    objective: Objective
    theta: Array
    stats: xr.Dataset = field(default_factory=xr.Dataset)
    settings: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def params(self) -> xr.Dataset:
        """The draws in the user's units."""
        chains, draws, size = self.theta.shape
        found = self.objective.params(self.theta.reshape(-1, size))
        found = {name: x.reshape(chains, draws, *x.shape[1:]) for name, x in found.items()}
        labelled = self.objective.spec.labelled(found, self.objective.constants, SAMPLE)
        return labelled.assign_coords(chain=np.arange(chains), draw=np.arange(draws))

    @cached_property
    def mixing(self) -> dict[str, xr.Dataset]:
        """`mixing` of the parameters."""
        return mixing(self.params)


def mixing(posterior: xr.Dataset) -> dict[str, xr.Dataset]:
    """Return R-hat and the bulk ESS of each parameter; NaN where it is constant."""
    from arviz_stats.base import array_stats

    def apply(function: Any, **settings: Any) -> xr.Dataset:
        def one(values: xr.DataArray) -> xr.DataArray:
            draws, template = values.to_numpy(), values.isel(chain=0, draw=0, drop=True)
            flat = draws.reshape(*draws.shape[:2], -1)
            varies, out = np.ptp(flat, axis=(0, 1)) > 0, np.full(template.size, np.nan)
            if varies.any():
                out[varies] = function(flat[..., varies], chain_axis=0, draw_axis=1, **settings)
            return template.copy(data=out.reshape(template.shape))

        return posterior.map(one)

    many = [
        k
        for k, v in posterior.items()
        if str(k).endswith("_effect") and v.shape[-1] > _MOST_EFFECTS
    ]
    posterior = posterior.drop_vars(many)
    return {
        "r_hat": apply(array_stats.rhat),
        "ess_bulk": apply(array_stats.ess, method="bulk"),
    }
