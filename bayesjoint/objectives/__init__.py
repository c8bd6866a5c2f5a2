"""The four kinds of likelihood: parameters and a design to one log-likelihood per row."""

from bayesjoint.families import Kernel
from bayesjoint.objectives.base import Likelihood
from bayesjoint.objectives.joint import Joint
from bayesjoint.objectives.kde.objective import KernelLikelihood
from bayesjoint.objectives.mixture import Mixture
from bayesjoint.objectives.multivariate.objective import Multivariate
from bayesjoint.spec import Spec

__all__ = ["Joint", "KernelLikelihood", "Likelihood", "Mixture", "Multivariate", "build"]


def build(spec: Spec, standardize: bool) -> Likelihood:
    """Return the likelihood of a model on its training rows."""
    kind: type[Likelihood] = Joint
    if len(spec.response.labels) > 1:
        kind = Multivariate
    elif spec.components > 1:
        kind = Mixture
    elif isinstance(spec.family, Kernel):
        kind = KernelLikelihood
    return kind(spec, *spec.training(), standardize)
