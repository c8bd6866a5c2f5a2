"""What a fit maximises, and how its penalty is tuned.

With ℓ the log-likelihood of n rows, and t_g the size of term g's k_g standardised coefficients,
the *plain* estimator and the papers' maximise

    ℓ(θ) - n Σ_g k_g p(t_g; τ_g).

The *default* estimator maximises

    ℓ(θ) - n Σ_g k_g p(t_g; τ_g) - ½ Σ_j θ_j²/v_j + ½ Σ_i h_i log σ²_i.

The third term is the ridge: a normal prior on each penalised slope and on some shapes' intercepts
(`ridge.py`). The fourth is the REML term: it gives back the leverage h_i that the location has used
in row i (`leverage.py`). The variances v are estimated with the pilot and are then fixed, while h
is updated for the chosen τ. A model with no penalised slope has neither term.

A mixture weights each component's penalty by its π. Smooths and random effects add their own normal
priors, and have their own REML term (`reml/`).
"""

from dataclasses import dataclass, replace

from bayesjoint.optimize.safeguards import ALWAYS, USUAL, Safeguard


@dataclass(frozen=True)
class Estimator:
    """The choices that make one way of estimating differ from another.

    Attributes
    ----------
    has_ridge : bool
        Whether the objective has the ridge and the REML term. A criterion then charges for
        effective degrees of freedom, and a term that the two penalties leave idle is dropped.
    ignores_coding : bool
        Whether interactions are orthogonalised against their main effects, and selected only with
        them. No reference level, origin or unit then changes the model.
    bounds_ties : bool
        Whether σ and ν stay above the values at which tied responses make the likelihood infinite.
    bounds_components : bool
        Whether a mixture's components have a floor under σ in every row.
    guards_curves : bool
        Whether a curve outside the location has a prior on its sd, and allows for heavy tails.
    seeks_agreement : bool
        Whether the search for maxima goes on until several starts agree, and warns if they do not.
    follows_paper : bool
        Whether the starts are the paper's own: one pilot, and rows drawn in their given order.
    safeguards : tuple of Safeguard
        What is tried, in order, when the search for maxima fails.
    """

    has_ridge: bool = False
    ignores_coding: bool = False
    bounds_ties: bool = False
    bounds_components: bool = True
    guards_curves: bool = False
    seeks_agreement: bool = False
    follows_paper: bool = False
    safeguards: tuple[Safeguard, ...] = USUAL


#: The penalised likelihood and nothing more. Without a penalty, that is maximum likelihood.
PLAIN = Estimator()
#: The same objective, by a paper's own algorithm. Its answers must not change.
PAPER = replace(PLAIN, bounds_components=False, follows_paper=True)
#: What ``Model.fit()`` uses unless it is told otherwise.
DEFAULT = Estimator(
    has_ridge=True,
    ignores_coding=True,
    bounds_ties=True,
    guards_curves=True,
    seeks_agreement=True,
    safeguards=ALWAYS,
)
