"""A mixture's PyMC model with one categorical variable per row."""

import pymc as pm
import pytensor.tensor as pt

from bayesjoint.arrays import Tensor
from bayesjoint.likelihoods.mixture import Mixture


def observe(mixture: Mixture, data: dict[str, Tensor], blocks: list[Tensor]) -> None:
    """Add ``indicator``, and the likelihood of each row under its own component."""
    if (mixture.w != 1).any():
        raise ValueError("indicators=True has no meaning with case weights.")
    log_weights, densities = mixture.graph_components(data, blocks)
    chosen = pm.Categorical("indicator", p=pt.exp(log_weights).T, shape=len(mixture.w))
    pm.Potential("y", densities[chosen, pt.arange(len(mixture.w))])
