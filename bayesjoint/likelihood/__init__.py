"""Each kind of model as a loss in θ, with its graph and its predictions."""

from bayesjoint import kinds
from bayesjoint.data.scaling import Coordinates
from bayesjoint.likelihood.base import Objective
from bayesjoint.likelihood.kernel.objective import KernelObjective
from bayesjoint.likelihood.mixed.objective import MixedObjective
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.likelihood.rows import RowObjective
from bayesjoint.predict.predictor import Predictor
from bayesjoint.spec import Spec

_OBJECTIVES: dict[kinds.Kind, type[Objective]] = {
    kinds.JOINT: RowObjective,
    kinds.MIXTURE: RowObjective,
    kinds.MULTIVARIATE: MultivariateObjective,
    kinds.KERNEL: KernelObjective,
}


def _objective_type(spec: Spec) -> type[Objective]:
    return MixedObjective if spec.random else _OBJECTIVES[spec.kind]


def build(spec: Spec, coordinates: Coordinates) -> Objective:
    """Return the objective of a model on its training rows."""
    table, w = spec.training()
    return _objective_type(spec)(spec, table, w, coordinates)


def predictor(spec: Spec) -> Predictor:
    """Return the predictor of a model, which may have no rows."""
    return _objective_type(spec).predictor_type(spec, spec.training)
