"""A prior for a whole model, block by block: one `Prior` for each part, or a lasso fit's own."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.bayes.priors import random_terms
from bayesjoint.bayes.priors.coefficients import PRIORS, Laplace, Prior, Shrunk, SpikeSlab, Start
from bayesjoint.data.scaling import Coordinates
from bayesjoint.design.design import Design
from bayesjoint.errors import check_choice
from bayesjoint.families.parameters import PRECISION
from bayesjoint.likelihood.layout import Block
from bayesjoint.likelihood.mixed.layout import Placed
from bayesjoint.spec import Spec

#: Under a floor the log-density falls by this times the square: a cliff would cause divergences.
WALL = 50
_HELD = 1e50  # a rate above this holds its coefficient at zero
_INSIDE = 0.1  # how far within its bounds a chain starts


class Place(NamedTuple):
    """A block, the prefix of its variables, where it lies in θ, and the rows' weight."""

    block: Block
    name: str
    at: slice
    n: float
    shared_n: Tensor


class Built(NamedTuple):
    """A block's θ, and any flags that centre its entries `centred_at` of the whole θ."""

    theta: Tensor
    start: Start
    centred: Tensor = None
    centred_at: Array | None = None


class ModelPrior(ABC):
    """What the sampler asks of a prior.

    Attributes
    ----------
    keep, coordinates
        The terms that are not shrunk, and the units of θ.
    theta : ndarray or None
        Where chains start, if the prior knows.
    model : hashable
        The `Objective.identity` that it belongs to, or None if it suits any.
    """

    keep: tuple[str, ...]
    coordinates: Coordinates
    theta: Array | None
    model: Hashable
    target_accept: float

    @abstractmethod
    def build(self, place: Place) -> Built:
        """Add a block's variables to the current PyMC model."""

    @abstractmethod
    def describe(self, spec: Spec) -> dict[str, str]:
        """Say in words what prior each part has."""

    @property
    @abstractmethod
    def arguments(self) -> dict[str, object]:
        """The ``prior`` and ``keep`` that give it again."""

    def among(self, classes: Collection[type]) -> bool:
        """Tell whether each part's prior is of one of these very classes, and not a subclass."""
        return False

    def optional(self, term: Placed) -> bool:
        """Tell whether a random term may be out of the model."""
        return False


class ByPart(ModelPrior):
    """A shrinkage prior for each part, and the parameters' own priors for what is not shrunk."""

    coordinates, theta, model = "canonical", None, None

    def __init__(self, priors: dict[str, Prior], keep: tuple[str, ...]) -> None:
        self.priors, self.keep = priors, keep
        self.target_accept = max(prior.target_accept for prior in priors.values())

    @property
    def arguments(self) -> dict[str, object]:
        """The priors by part."""
        return {"keep": list(self.keep), "prior": self.priors}

    def among(self, classes: Collection[type]) -> bool:
        """Look at each part."""
        return all(type(prior) in classes for prior in self.priors.values())

    def optional(self, term: Placed) -> bool:
        """Let the spike and slab leave out the curves that are not kept."""
        selects = isinstance(self.priors[term.part.name], SpikeSlab)
        return selects and term.is_curve and not term.is_kept(self.keep)

    def shrunk(self, place: Place) -> tuple[Array, Shrunk]:
        """Mark a block's coefficients that its prior covers, and describe them to it."""
        import pymc as pm

        shrunk = place.block.penalised(self.keep)
        flags = pm.Data(f"{place.name}_centred", np.zeros(shrunk.sum()))
        terms, margins = place.block.numbered(shrunk)
        return shrunk, Shrunk(place.name, terms, place.n, place.shared_n, flags, margins)

    def build(self, place: Place) -> Built:
        """Add the variables that are not shrunk, and ask the part's prior for the others."""
        import pymc as pm

        from bayesjoint.bayes.priors import precision

        block, name, part = place.block, place.name, place.block.parameter
        if part.scalar:
            free = pm.Gamma(f"{name}_free", *part.prior_gamma)
            limits = part.link.forward(np.array(part.sampler_starts))
            return Built(
                part.link.forward(free)[None], lambda x: {free.name: np.clip(x[0], *limits)}
            )
        if part == PRECISION:
            return Built(
                *precision.shrunk(self.priors[name], block.size, (place.n, place.shared_n))
            )
        (shrunk, asked), prior = self.shrunk(place), self.priors.get(block.name)
        pieces = [pt.zeros(0)] if not block.size else []
        if not shrunk.all():
            pieces.append(pm.Normal(f"{name}_free", 0, part.prior_sd, shape=int((~shrunk).sum())))
        if prior and shrunk.any():
            pieces.append(prior.coefficients(asked))
        theta, order = pt.concatenate(pieces), np.argsort(shrunk, kind="stable")

        def start(values: Array) -> dict[str, Array]:
            rest = prior.start(asked, values[shrunk]) if prior and shrunk.any() else {}
            return {f"{name}_free": values[~shrunk]} | rest

        theta = theta if (np.diff(order) > 0).all() else theta[np.argsort(order)]
        return Built(theta, start, asked.centred, place.at.start + np.flatnonzero(shrunk))

    def describe(self, spec: Spec) -> dict[str, str]:
        """Name each prior, and those of the intercepts and scalars."""
        parts = spec.parts
        words = {}
        for name in dict.fromkeys([*self.priors, *parts]):
            part = parts[name]
            weak = f"Normal(0, {part.prior_sd:g})" if part.prior_sd else ""
            if part.scalar:
                words[name] = "Gamma(shape={:g}, rate={:g})".format(*part.prior_gamma)
            elif name in self.priors and name in spec.designs:
                words[name] = self._of_terms(name, spec.designs[name], weak)
            elif name in self.priors:
                words[name] = repr(self.priors[name])
            else:
                words[name] = weak
            if (design := spec.designs.get(name)) and (has := design.random_labels):
                optional = isinstance(self.priors[name], SpikeSlab)
                words[name] += random_terms.describe(part, "basis" in has, "cor" in has, optional)
        return words

    def _of_terms(self, part: str, design: Design, weak: str) -> str:
        """Name a part's prior if it has terms to act on, and the terms that have the `weak` one."""
        terms = [term.name for term in design.terms if term.factors]
        kept = [name for name in terms if name in self.keep or f"{part}.{name}" in self.keep]
        words = []
        if len(kept) < len(terms) or design.curves:
            words.append(repr(self.priors[part]))
        if exempt := ["intercept"] * design.intercept + kept:
            words.append(f"{', '.join(exempt)}: {weak}")
        return "; ".join(words) or "no coefficients"


@dataclass(eq=False, repr=False)
class LassoPrior(ModelPrior):
    """The prior whose posterior mode is a given lasso fit: minus its penalty, as a log-density.

    It is flat in what the fit did not penalise, and in log ν between its bounds, so it has no
    prior predictive distribution.

    Attributes
    ----------
    rates, ridge, linear : ndarray
        The log-density is -Σ rate·‖term‖ - ½ Σ ridge·θ² - Σ linear·θ in the standardised θ.
    theta : ndarray
        The fit itself.
    held : tuple of str
        The scalars that stay at the fit's value, as ν does with several responses.
    """

    rates: Array
    ridge: Array
    linear: Array
    theta: Array = field()
    coordinates: Coordinates = field()
    model: Hashable = field()
    held: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    target_accept = Prior.target_accept

    def __repr__(self) -> str:
        return "Laplace(the rates of a lasso fit)"

    @property
    def tilt(self) -> Array:
        """Another name for `linear`."""
        return self.linear

    @property
    def standardize(self) -> bool:
        """Whether θ is standardised."""
        return self.coordinates != "raw"

    @property
    def arguments(self) -> dict[str, object]:
        """Itself, which knows what the fit kept."""
        return {"keep": [], "prior": self}

    def build(self, place: Place) -> Built:
        """Add flat variables, and minus the penalty as a potential."""
        import pymc as pm

        from bayesjoint.bayes.priors import precision

        block, name, at = place.block, place.name, place.at
        live = self.rates[at] < _HELD
        if block.name in self.held:
            return Built(pm.Data(f"{name}_held", self.theta[at]), lambda _: {})
        if block.parameter.scalar:
            return _uniform(name, *block.parameter.linked_bounds)
        if not live.any():
            return Built(pt.zeros(block.size), lambda _: {})
        if block.parameter == PRECISION:
            built = Built(*precision.flat(block.size))
        else:
            free = pm.Flat(f"{name}_free", shape=int(live.sum()))
            theta = free if live.all() else pt.zeros(block.size)[live].set(free)
            built = Built(theta, lambda values: {free.name: values[live]})
        groups = np.where(block.term_of < 0, -1 - np.arange(block.size), block.term_of)
        _, first, group = np.unique(groups, return_index=True, return_inverse=True)
        theta, norms = built.theta, pt.abs(built.theta[first])
        if len(first) < block.size:  # the tiny number gives a term at zero the subgradient 0
            norms = pt.sqrt(pt.zeros(len(first))[group].inc(theta**2) + 1e-300)
        rates = pm.Data(f"{name}_rates", np.where(live, self.rates[at], 0)[first])
        ridge = pm.Data(f"{name}_ridge", self.ridge[at])
        smooth = (ridge * theta / 2 + pm.Data(f"{name}_linear", self.linear[at])) * theta
        pm.Potential(f"{name}_penalty", -(rates * norms).sum() - smooth.sum())
        return built

    def describe(self, spec: Spec) -> dict[str, str]:
        """Say the same of every part."""
        words = dict.fromkeys(shrunk_parts(spec), f"{self!r}; flat where not penalised")
        return words | dict.fromkeys(self.held, "held at the fit's value")


Laplace.register(LassoPrior)  # it is built otherwise, but to a user it is a Laplace prior


def _uniform(name: str, low: float, high: float) -> Built:
    import pymc as pm

    def start(values: Array) -> dict[str, Array]:
        inside = np.clip(values, low + _INSIDE, high - _INSIDE)
        return {f"{name}_free": np.log((inside - low) / (high - inside))}

    return Built(pm.Uniform(f"{name}_free", low, high, shape=1), start)


def shrunk_parts(spec: Spec) -> list[str]:
    """Name the parts that a shrinkage prior can be given for."""
    return [name for name, part in spec.parts.items() if name in spec.designs or part == PRECISION]


type PriorLike = str | Prior | LassoPrior | Mapping[str, str | Prior]


def resolve(prior: PriorLike, spec: Spec, keep: tuple[str, ...], default: str) -> ModelPrior:
    """Read the argument ``prior``. The parts that a mapping leaves out get the `default`."""
    if isinstance(prior, LassoPrior):
        spec.refuse_random("fit.prior")
        if keep:
            raise ValueError("keep has no meaning beside fit.prior. Pass it to fit instead.")
        return prior
    parts = shrunk_parts(spec)
    given = prior if isinstance(prior, Mapping) else dict.fromkeys(parts, prior)
    for part, choice in given.items():
        check_choice("a key of prior", part, parts)
        if isinstance(choice, LassoPrior):
            raise ValueError("fit.prior covers every part. Pass it alone, not in a dict.")
        if not isinstance(choice, Prior):
            check_choice("prior", choice, PRIORS)
    chosen = {part: given.get(part, default) for part in parts}
    priors = {part: PRIORS[c] if isinstance(c, str) else c for part, c in chosen.items()}
    if any(isinstance(choice, SpikeSlab) for choice in priors.values()):
        spec.require("surrogate")
        # An interaction that is always in needs its main effects to be.
        needed = [
            f"{part}.{design.terms[k].name}"
            for part, design in spec.designs.items()
            for outer, margins in design.margins.items()
            if {(name := design.terms[outer].name), f"{part}.{name}"} & {*keep}
            for k in margins
            if isinstance(priors[part], SpikeSlab)
        ]
        keep = tuple(dict.fromkeys([*keep, *needed]))
    return ByPart(priors, keep)
