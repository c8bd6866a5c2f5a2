"""Joint regression for location, scale and skewness, by penalised MAP and by NUTS.

Names are imported on first use, so that the command line's help is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayesjoint import families as families
    from bayesjoint import plots as plots
    from bayesjoint.alignment import skew_alignment_test as skew_alignment_test
    from bayesjoint.bayes.priors.coefficients import Horseshoe as Horseshoe
    from bayesjoint.bayes.priors.coefficients import Laplace as Laplace
    from bayesjoint.bayes.priors.coefficients import Normal as Normal
    from bayesjoint.bayes.priors.coefficients import Prior as Prior
    from bayesjoint.bayes.priors.coefficients import SpikeSlab as SpikeSlab
    from bayesjoint.data.files import read_table as read_table
    from bayesjoint.diagnostics.coverage import coverage as coverage
    from bayesjoint.errors import BayesjointWarning as BayesjointWarning
    from bayesjoint.errors import DataWarning as DataWarning
    from bayesjoint.errors import FitWarning as FitWarning
    from bayesjoint.errors import SamplingWarning as SamplingWarning
    from bayesjoint.families import FAMILIES as FAMILIES
    from bayesjoint.families import Family as Family
    from bayesjoint.families import Kernel as Kernel
    from bayesjoint.inference.comparison import agreement as agreement
    from bayesjoint.inference.comparison import compare as compare
    from bayesjoint.inference.effects import effects as effects
    from bayesjoint.model import Model as Model
    from bayesjoint.optimize.penalties import MCP as MCP
    from bayesjoint.optimize.penalties import SCAD as SCAD
    from bayesjoint.optimize.penalties import Hard as Hard
    from bayesjoint.optimize.penalties import Lasso as Lasso
    from bayesjoint.optimize.penalties import Penalty as Penalty
    from bayesjoint.results.fit import Fit as Fit
    from bayesjoint.results.loading import load as load
    from bayesjoint.results.posterior import Posterior as Posterior

__version__ = "0.1.0"

#: The public names, by the module that defines them. The imports above repeat this for editors.
_NAMES_BY_MODULE = {
    "alignment": ["skew_alignment_test"],
    "bayes.priors.coefficients": ["Horseshoe", "Laplace", "Normal", "Prior", "SpikeSlab"],
    "diagnostics.coverage": ["coverage"],
    "inference.comparison": ["agreement", "compare"],
    "data.files": ["read_table"],
    "errors": ["BayesjointWarning", "DataWarning", "FitWarning", "SamplingWarning"],
    "families": ["FAMILIES", "Family", "Kernel"],
    "inference.effects": ["effects"],
    "model": ["Model"],
    "optimize.penalties": ["MCP", "SCAD", "Hard", "Lasso", "Penalty"],
    "results.fit": ["Fit"],
    "results.posterior": ["Posterior"],
    "results.loading": ["load"],
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name in ("families", "plots", "sklearn"):
        return import_module(f"{__name__}.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_MODULE_OF[name]}")
    return getattr(module, name)


def __dir__() -> list[str]:
    return [*__all__, "families", "plots"]
