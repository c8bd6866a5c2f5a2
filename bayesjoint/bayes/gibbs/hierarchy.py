"""A whole model's prior, as tables that compiled loops can read.

θ is cut into *groups*: runs of coefficients that share one local variable. They are a term under
the spike and slab or the horseshoe, and otherwise one coefficient. Given its local variable and
its block's hyperparameters, a group is N(0, vI). The tables are filled in from each prior's own
`ScaleMixture.variables`.
"""

from typing import NamedTuple

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.bayes.gibbs import random_terms
from bayesjoint.bayes.gibbs.random_terms import RandomPrior
from bayesjoint.bayes.priors.by_part import ByPart
from bayesjoint.bayes.priors.variables import Law, Variable, Variables
from bayesjoint.families.parameters import Parameter
from bayesjoint.likelihood.layout import Block, Layout

#: Each block has room for this many hyperparameters, so block k's begin at HYPER_PER_BLOCK · k.
HYPER_PER_BLOCK = 2
#: What fills the room that a block's prior leaves.
_UNUSED = Variable("unused", Law.CONSTANT)
#: The sd of a scalar. It is all but flat, since the scalar's own prior is part of the `Target`.
_SCALAR_SD = 100.0
#: The sd of a random term's coefficient, whose real prior precision is added to H instead.
_RANDOM_SD = 1e6


class Hierarchy(NamedTuple):
    """A whole model's prior.

    Attributes
    ----------
    edges : ndarray
        Where each group begins in θ, and then the number of coefficients.
    local_law, block : ndarray
        The `Law` of each group's local variable, and the number of its block.
    constant_sd : ndarray
        Each group's sd, where its law is constant.
    hyper_law, hyper_parameters, hyper_unit : ndarray
        The fields of each hyperparameter's `Variable`.
    margins : ndarray
        Pairs of groups, as rows: an interaction, and a margin without which it cannot be in.
    moves : ndarray
        The updates of one sweep. The groups are numbered from 0, the hyperparameters next, and
        the random terms last. Whatever is constant is left out.
    random : RandomPrior
        The prior of the smooths and group effects.
    """

    edges: Array
    local_law: Array
    block: Array
    constant_sd: Array
    hyper_law: Array
    hyper_parameters: Array
    hyper_unit: Array
    margins: Array
    moves: Array
    random: RandomPrior


class _Group(NamedTuple):
    """A group's first entry in θ, its local variable, and the number of its block."""

    start: int
    local: Variable
    block: int


def arrange(layout: Layout, prior: ByPart, n: float) -> Hierarchy:
    """Cut θ into groups, and tabulate their priors for a model of n rows."""
    groups: list[_Group] = []
    hyper: list[Variable] = []
    margins = [np.zeros((0, 2), int)]
    for number, (block, at) in enumerate(zip(layout.blocks, layout.slices, strict=True)):
        is_shrunk = block.penalised(prior.keep)
        terms, term_margins = block.numbered(is_shrunk)
        weak = Variable("sd", Law.CONSTANT, unit=_weak_sd(block.parameter))
        if is_shrunk.any():
            declared = prior.scale_mixture(block.name).variables(len(set(terms)), n)
        else:
            declared = Variables(local=weak)

        columns = _first_columns(block, is_shrunk, declared.by_term)
        # The variance parameters of random terms, which end θ, belong to no group.
        columns = columns[at.start + columns < layout.coefficients]
        if declared.local.law == Law.BERNOULLI:
            group_of_term = len(groups) + np.flatnonzero(is_shrunk[columns])
            margins.append(group_of_term[term_margins])
        for column in columns:
            local = declared.local if is_shrunk[column] else weak
            groups.append(_Group(at.start + column, local, number))
        hyper += declared.hyper
        hyper += [_UNUSED] * (HYPER_PER_BLOCK - len(declared.hyper))

    local_law = np.array([group.local.law for group in groups], int)
    hyper_law = np.array([variable.law for variable in hyper], int)
    random = random_terms.arrange(layout, prior.optional)
    return Hierarchy(
        edges=np.array([*(group.start for group in groups), layout.coefficients], int),
        local_law=local_law,
        block=np.array([group.block for group in groups], int),
        constant_sd=np.array([group.local.unit for group in groups], float),
        hyper_law=hyper_law,
        hyper_parameters=np.array([variable.parameters or (0, 0) for variable in hyper], float),
        hyper_unit=np.array([variable.unit for variable in hyper], float),
        margins=np.vstack(margins),
        moves=_moves(local_law, hyper_law, random),
        random=random,
    )


def _weak_sd(part: Parameter) -> float:
    """Return the prior sd of a part's coefficients that are not shrunk."""
    if part.scalar:
        return _SCALAR_SD
    return part.prior_sd or _RANDOM_SD


def _first_columns(block: Block, is_shrunk: Array, by_term: bool) -> Array:
    """Return the column of a block at which each of its groups begins."""
    if not by_term:
        return np.arange(block.size)
    begins_term = np.append(True, np.diff(block.term_of) != 0)
    return np.flatnonzero(begins_term | ~is_shrunk)


def _moves(local_law: Array, hyper_law: Array, random: RandomPrior) -> Array:
    """Return `Hierarchy.moves`. A random term comes once for each of its variance parameters."""
    groups = np.flatnonzero(local_law != Law.CONSTANT)
    hyper = np.flatnonzero(hyper_law != Law.CONSTANT)
    terms = np.arange(len(random.kind)).repeat(np.diff(random.phi_edges))
    first_hyper = len(local_law)
    first_term = first_hyper + len(hyper_law)
    return np.concatenate([groups, first_hyper + hyper, first_term + terms])
