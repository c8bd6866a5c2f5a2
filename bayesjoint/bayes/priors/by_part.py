"""The usual prior of a model: a shrinkage prior for each part, and weak priors on the rest."""

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array
from bayesjoint.bayes.priors import random_terms
from bayesjoint.bayes.priors.base import Built, ModelPrior, Place
from bayesjoint.bayes.priors.coefficients import Prior, ScaleMixture, Shrunk, is_built_in
from bayesjoint.design.design import Design
from bayesjoint.families.parameters import PRECISION, Parameter
from bayesjoint.likelihood.random_terms import RandomTerm
from bayesjoint.spec import Spec


class ByPart(ModelPrior):
    """A shrinkage prior for each part, and each `Parameter`'s own prior for what is not shrunk.

    Intercepts and kept terms are N(0, prior_sd²), and a scalar such as ν is gamma.
    """

    coordinates = "canonical"
    theta = None
    model = None

    def __init__(self, priors: dict[str, Prior], keep: tuple[str, ...]) -> None:
        self.priors = priors
        self.keep = keep
        self.target_accept = max(prior.target_accept for prior in priors.values())

    @property
    def arguments(self) -> dict[str, object]:
        """The priors by part, and the terms that are not shrunk."""
        return {"keep": list(self.keep), "prior": self.priors}

    @property
    def built_in(self) -> bool:
        """Whether every part's prior is built in, so that `scale_mixture` gives it."""
        return all(map(is_built_in, self.priors.values()))

    @property
    def selects(self) -> bool:
        """Whether any part's prior can leave a term out."""
        return any(prior.selects for prior in self.priors.values())

    def scale_mixture(self, part: str) -> ScaleMixture:
        """Return a part's prior, which must be built in."""
        prior = self.priors[part]
        assert isinstance(prior, ScaleMixture)
        return prior

    def optional(self, term: RandomTerm) -> bool:
        """Tell whether a term is a curve that is not kept, in a part whose prior selects."""
        selects = self.priors[term.part.name].selects
        return selects and term.is_optional(self.keep)

    def shrunk(self, place: Place) -> tuple[Array, Shrunk]:
        """Mark a block's coefficients that its prior covers, and describe them to it."""
        import pymc as pm

        is_shrunk = place.block.penalised(self.keep)
        centred = pm.Data(f"{place.name}_centred", np.zeros(is_shrunk.sum()))
        terms, margins = place.block.numbered(is_shrunk)
        return is_shrunk, Shrunk(place.name, terms, place.n, place.shared_n, centred, margins)

    def build(self, place: Place) -> Built:
        """Add the variables of a scalar, of a precision matrix, or of a part's coefficients."""
        from bayesjoint.bayes.priors import precision  # which imports PyMC

        part = place.block.parameter
        if part.scalar:
            return _gamma_scalar(place.name, part)
        if part == PRECISION:
            return precision.shrunk(self.priors[place.name], place)
        return self._coefficients(place)

    def _coefficients(self, place: Place) -> Built:
        """Add the coefficients that are not shrunk, and ask the part's prior for the others."""
        import pymc as pm

        block = place.block
        is_shrunk, shrunk = self.shrunk(place)
        prior = self.priors.get(block.name) if is_shrunk.any() else None
        free_name = f"{place.name}_free"
        free_count = int((~is_shrunk).sum())

        pieces = []
        if free_count:
            pieces.append(pm.Normal(free_name, 0, block.parameter.prior_sd, shape=free_count))
        if prior is not None:
            pieces.append(prior.coefficients(shrunk))
        theta = pt.concatenate(pieces) if pieces else pt.zeros(0)

        # The free coefficients came first. Put each back in its column's place.
        columns = np.argsort(is_shrunk, kind="stable")
        if (np.diff(columns) < 0).any():
            theta = theta[np.argsort(columns)]

        def start(values: Array) -> dict[str, Array]:
            point = {free_name: values[~is_shrunk]}
            if prior is not None:
                point |= prior.start(shrunk, values[is_shrunk])
            return point

        return Built(theta, start, shrunk.centred, place.at.start + np.flatnonzero(is_shrunk))

    def describe(self, spec: Spec) -> dict[str, str]:
        """Name each prior, and those of the intercepts, scalars and random terms."""
        names = dict.fromkeys([*self.priors, *spec.parts])
        return {name: self._describe_part(spec, name) for name in names}

    def _describe_part(self, spec: Spec, name: str) -> str:
        part = spec.parts[name]
        if part.scalar:
            shape, rate = part.prior_gamma
            return f"Gamma(shape={shape:g}, rate={rate:g})"
        weak_prior = f"Normal(0, {part.prior_sd:g})" if part.prior_sd else ""
        if name not in self.priors:
            return weak_prior
        prior = self.priors[name]
        if name not in spec.designs:
            return repr(prior)

        design = spec.designs[name]
        words = self._describe_terms(name, design, weak_prior)
        if design.random_labels:
            has_curves = "basis" in design.random_labels
            has_correlations = "cor" in design.random_labels
            words += random_terms.describe(part, has_curves, has_correlations, prior.selects)
        return words

    def _describe_terms(self, part: str, design: Design, weak_prior: str) -> str:
        """Name a part's prior if it has terms to act on, and list those with the weak prior."""
        terms = [term.name for term in design.terms if term.factors]
        kept = [name for name in terms if is_kept(part, name, self.keep)]
        not_shrunk = ["intercept", *kept] if design.intercept else kept
        words = []
        if len(kept) < len(terms) or design.curves:
            words.append(repr(self.priors[part]))
        if not_shrunk:
            words.append(f"{', '.join(not_shrunk)}: {weak_prior}")
        return "; ".join(words) or "no coefficients"


def is_kept(part: str, term: str, keep: tuple[str, ...]) -> bool:
    """Tell whether `keep` names a part's term, as ``"x"`` or as ``"scale.x"``."""
    return term in keep or f"{part}.{term}" in keep


def _gamma_scalar(name: str, part: Parameter) -> Built:
    """Add a scalar with a gamma prior. θ holds its logarithm."""
    import pymc as pm

    value = pm.Gamma(f"{name}_free", *part.prior_gamma)
    lowest, highest = part.link.forward(np.array(part.sampler_starts))

    def start(theta: Array) -> dict[str, Array]:
        return {value.name: np.clip(theta[0], lowest, highest)}

    return Built(part.link.forward(value)[None], start)
