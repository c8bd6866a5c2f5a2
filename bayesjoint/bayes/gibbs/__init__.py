"""The posterior from a quadratic stand-in for the log-likelihood, corrected and checked.

The *surrogate* is the true prior times a sum of exponentiated quadratics, one for each mode of the
likelihood. A draw's *gap* is its true log-likelihood less the log of that sum, and so is its log
importance weight. The files, in the order in which `Approximation` uses them:

=========================  ====================================================================
`hierarchy`, `state`       The prior as tables, and a chain's state as a vector
`target`                   The true log-likelihood
`fitting`, `surrogate`     The quadratics
`sampler`                  Compiled Gibbs moves under the surrogate, which never touch the rows
`groups`, `conditional`    The main one of those moves, and the normal distribution behind it
`shrinkage`                For those moves, the shrinkage priors' densities and proposals
`random_terms`             The same for smooths and group effects
`correction`, `weights`    Importance weights, and the choice between them and exact moves
`tempering`, `metropolis`  The exact moves
=========================  ====================================================================
"""

from bayesjoint.bayes.gibbs.approximation import Approximation

__all__ = ["Approximation"]
