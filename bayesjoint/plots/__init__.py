"""Plots of fits and posteriors. Each returns matplotlib axes, or a figure if it has several."""

from bayesjoint.plots.coefficients import (
    agreement,
    heatmaps,
    inclusion,
    intervals,
    marginal_skewness,
    path,
)
from bayesjoint.plots.distribution import components, density, error_density, quantiles
from bayesjoint.plots.random_terms import group_effects, smooths
from bayesjoint.plots.residuals import overview, qq, worm

__all__ = [
    "agreement",
    "components",
    "density",
    "error_density",
    "group_effects",
    "heatmaps",
    "inclusion",
    "intervals",
    "marginal_skewness",
    "overview",
    "path",
    "qq",
    "quantiles",
    "smooths",
    "worm",
]
