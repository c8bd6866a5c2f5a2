"""Distributions of the response, one module each."""

from bayesjoint.families import lognormal, normal, skew_normal, skew_t, skew_t_normal, student_t
from bayesjoint.families.base import Family
from bayesjoint.families.kernel import Kernel

#: The built-in parametric families, by name.
FAMILIES: dict[str, Family] = {
    module.FAMILY.name: module.FAMILY
    for module in (normal, student_t, skew_normal, skew_t_normal, skew_t, lognormal)
}

__all__ = ["FAMILIES", "Family", "Kernel"]
