"""Distributions of the response. A module here that defines ``FAMILY`` is built in."""

import pkgutil
from importlib import import_module

from bayesjoint.families.base import Family
from bayesjoint.families.kernel import Kernel


def _built_in() -> list[Family]:
    """Import each module of this package, and return the families that they define."""
    names = [found.name for found in pkgutil.iter_modules(__path__)]
    modules = [import_module(f"{__name__}.{name}") for name in names]
    families = [module.FAMILY for module in modules if hasattr(module, "FAMILY")]
    return sorted(families, key=lambda family: len(family.parameters))


#: The built-in parametric families by name, those with the fewest parameters first.
FAMILIES: dict[str, Family] = {family.name: family for family in _built_in()}

__all__ = ["FAMILIES", "Family", "Kernel"]
