"""How each kind of model is started, solved and tuned."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesjoint import kinds
from bayesjoint.arrays import Array
from bayesjoint.optimize import reml
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import SCAD
from bayesjoint.optimize.recipes import joint, kernel, mixture, multivariate
from bayesjoint.optimize.recipes.mixture.relabel import relabel
from bayesjoint.optimize.refit import refit
from bayesjoint.optimize.report import Estimate
from bayesjoint.spec import Spec


@dataclass(frozen=True)
class Recipe[O]:
    """The steps that differ between kinds, each a function of that kind's objective.

    Attributes
    ----------
    fit : callable
        Starts, solves and tunes.
    rough : callable
        Given the terms to keep, the options of the fit at which a sampler starts.
    with_constants : callable
        Returns the objective with whatever a fit under these options fixes before it solves.
    modes : callable
        Given the options, the local maxima under the ridge, best first, for a posterior.
    refit : callable
        Maximises the likelihood from a θ, in the entries that are marked.
    relabel : callable
        Brings draws of θ to the labelling of a reference θ.
    """

    fit: Callable[[O, Options], Estimate]
    rough: Callable[[O, tuple[str, ...]], Options] = lambda _, keep: Options(SCAD(), keep=keep)
    with_constants: Callable[[O, Options], O] = lambda objective, _: objective
    modes: Callable[[O, Options], Array] = lambda *_: np.empty((0, 0))
    refit: Callable[[Any, Array, Array], Estimate] = refit
    relabel: Callable[[O, Array, Array], Array] = lambda _, draws, reference: draws


_RECIPES: dict[kinds.Kind, Recipe[Any]] = {
    kinds.JOINT: Recipe(joint.fit, modes=joint.modes),
    kinds.MIXTURE: Recipe(mixture.fit, modes=mixture.modes, relabel=relabel),
    kinds.MULTIVARIATE: Recipe(multivariate.fit, rough=multivariate.rough),
    kinds.KERNEL: Recipe(kernel.fit, with_constants=kernel.with_bandwidth),
}
_MIXED = Recipe(reml.fit, modes=reml.modes, refit=reml.refit, relabel=reml.relabel)


def recipe(spec: Spec) -> Recipe[Any]:
    """Return the recipe for a model."""
    return _MIXED if spec.random else _RECIPES[spec.kind]
