"""The penalised maximum likelihood engine."""

import numpy as np

from bayesjoint.families import FAMILIES
from bayesjoint.likelihoods import Joint, KernelLikelihood, Likelihood, Mixture, Multivariate
from bayesjoint.optimize import em, kernel, mrce, single
from bayesjoint.optimize.options import Estimate, Options
from bayesjoint.parallel import one_blas_thread


def estimate(likelihood: Likelihood, options: Options) -> Estimate:
    """Maximise the penalised likelihood, by the method for its kind."""
    _check_meaning(likelihood, options)
    with one_blas_thread(), np.errstate(all="ignore"):
        if isinstance(likelihood, Multivariate):
            return mrce.fit(likelihood, options)
        if isinstance(likelihood, Mixture):
            return em.fit(likelihood, options)
        start = kernel.begin if isinstance(likelihood, KernelLikelihood) else single.begin_joint
        return single.fit(likelihood, options, start)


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
