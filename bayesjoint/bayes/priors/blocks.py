"""Turn the arguments ``prior`` and ``keep`` into a prior on every block of θ."""

from collections.abc import Mapping

from bayesjoint.bayes.priors.base import ModelPrior, shrunk_parts
from bayesjoint.bayes.priors.by_part import ByPart, is_kept
from bayesjoint.bayes.priors.coefficients import PRIORS, Prior
from bayesjoint.bayes.priors.lasso import LassoPrior
from bayesjoint.errors import check_choice
from bayesjoint.spec import Spec

type PriorLike = str | Prior | LassoPrior | Mapping[str, str | Prior]


def resolve(prior: PriorLike, spec: Spec, keep: tuple[str, ...], default: str) -> ModelPrior:
    """Read the argument ``prior``. The parts that a mapping leaves out get the `default`."""
    if isinstance(prior, LassoPrior):
        spec.refuse_random("fit.prior")
        if keep:
            raise ValueError("keep has no meaning beside fit.prior. Pass it to fit instead.")
        return prior

    parts = shrunk_parts(spec)
    choices = prior if isinstance(prior, Mapping) else dict.fromkeys(parts, prior)
    given = {}
    for part, choice in choices.items():
        check_choice("a key of prior", part, parts)
        given[part] = _as_prior(choice)
    priors = {part: given.get(part, PRIORS[default]) for part in parts}

    if any(own.selects for own in priors.values()):
        spec.require("surrogate")
        keep = _with_margins(keep, spec, priors)
    return ByPart(priors, keep)


def _as_prior(choice: str | Prior) -> Prior:
    """Return one part's prior, given as an object or by name."""
    if isinstance(choice, LassoPrior):
        raise ValueError("fit.prior covers every part. Pass it alone, not in a dict.")
    if isinstance(choice, Prior):
        return choice
    check_choice("prior", choice, PRIORS)
    return PRIORS[choice]


def _with_margins(keep: tuple[str, ...], spec: Spec, priors: dict[str, Prior]) -> tuple[str, ...]:
    """Add to `keep` the margins of its interactions, in the parts whose prior selects.

    Such a prior lets an interaction in only with its margins, and a kept one is always in.
    """
    extended = list(keep)
    for part, design in spec.designs.items():
        for interaction, margins in design.margins.items():
            if is_kept(part, design.terms[interaction].name, keep) and priors[part].selects:
                extended += [f"{part}.{design.terms[margin].name}" for margin in margins]
    return tuple(dict.fromkeys(extended))
