"""Plots of fits and posteriors. Each returns matplotlib axes, or a figure if it has several."""

from bayesjoint.plots.checks import qq, residuals, rootogram, worm
from bayesjoint.plots.coefficients import agreement, inclusion, intervals
from bayesjoint.plots.curves import effects, quantiles
from bayesjoint.plots.distribution import components, density, error_density
from bayesjoint.plots.overviews import compare, overview
from bayesjoint.plots.paths import path
from bayesjoint.plots.random_terms import group_effects, smooths
from bayesjoint.plots.responses import heatmaps, marginal_skewness

__all__ = [
    "agreement",
    "compare",
    "components",
    "density",
    "effects",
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
    "residuals",
    "rootogram",
    "smooths",
    "worm",
]
