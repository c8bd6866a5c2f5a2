"""Distributions of the response. A module here that defines ``FAMILY`` is built in."""

import pkgutil
from importlib import import_module

from bayesjoint.families.base import Family
from bayesjoint.families.kernel import Kernel

_MODULES = [import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)]
_BUILT_IN = [module.FAMILY for module in _MODULES if hasattr(module, "FAMILY")]

#: The built-in parametric families by name, those with the fewest parameters first.
FAMILIES: dict[str, Family] = {
    family.name: family for family in sorted(_BUILT_IN, key=lambda family: len(family.parameters))
}

__all__ = ["FAMILIES", "Family", "Kernel"]
