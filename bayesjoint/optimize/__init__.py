"""The penalised maximum likelihood engine."""

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.families import FAMILIES
from bayesjoint.objectives import Joint, KernelLikelihood, Likelihood, Mixture, Multivariate
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import SCAD, Lasso
from bayesjoint.optimize.recipes import joint as single
from bayesjoint.optimize.recipes import kde as kernel
from bayesjoint.optimize.recipes import mixture as em
from bayesjoint.optimize.recipes.multivariate import grid as mrce
from bayesjoint.optimize.report import Estimate
from bayesjoint.parallel import one_blas_thread


def estimate(likelihood: Likelihood, options: Options) -> Estimate:
    """Maximise the penalised likelihood, by the method for its kind."""
    _check_meaning(likelihood, options)
    likelihood.family.retrace()
    with one_blas_thread(), np.errstate(all="ignore"):
        if isinstance(likelihood, Multivariate):
            found = mrce.fit(likelihood, options)
        elif isinstance(likelihood, Mixture):
            found = em.fit(likelihood, options)
        elif isinstance(likelihood, KernelLikelihood):
            found = single.fit(likelihood, options, kernel.begin)
        else:
            found = single.fit(likelihood, options, single.begin_joint)
    if found.failed:
        found.notes.append(
            "The optimiser stopped before the optimality conditions held, so the estimates "
            "are unreliable. Try fewer terms in the scale or skewness, or a larger tau."
        )
    return found


def rough_estimate(likelihood: Likelihood, keep: tuple[str, ...]) -> Array:
    """Return the default fit's θ, or with several responses one that is quicker to find."""
    options = Options(SCAD(), keep=keep)
    if isinstance(likelihood, Multivariate):
        level = float(np.log(likelihood.n) / likelihood.n)
        options = Options(Lasso(), tau=level, tau_precision=level, keep=keep)
    return estimate(likelihood, options).theta


def with_constants(likelihood: Likelihood, keep: tuple[str, ...]) -> Likelihood:
    """Return the likelihood with any bandwidth fixed as the default fit fixes it."""
    if isinstance(likelihood, KernelLikelihood):
        return kernel.begin(likelihood, Options(SCAD(), keep=keep)).likelihood
    return likelihood


def _check_meaning(likelihood: Likelihood, options: Options) -> None:
    several = isinstance(likelihood, Multivariate)
    normal = likelihood.family.logp is FAMILIES["normal"].logp and likelihood.independent
    constant_scale = isinstance(likelihood, Joint) and likelihood.blocks[1].size == 1
    if options.tau_precision is not None and not several:
        raise ValueError("tau_precision has no meaning with one response.")
    if options.solver == "lqa" and several:
        raise ValueError("solver='lqa' has no meaning with several responses, which use ECM.")
    if options.solver == "approximate" and not (several and normal and options.penalty):
        raise ValueError("solver='approximate' needs several normal responses and a penalty.")
    if options.select == "cp" and not (several or (normal and constant_scale)):
        raise ValueError("select='cp' needs several responses, or a normal one of constant scale.")
    if options.validation is not None and isinstance(likelihood, Mixture):
        raise ValueError("validation has no meaning for a mixture's component-wise tuning.")
