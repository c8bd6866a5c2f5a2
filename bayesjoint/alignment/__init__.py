"""Chen's (2011, chapter IV) test that skewness lies along a principal axis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesjoint.alignment.full import known_errors, last_gain, observed_errors
from bayesjoint.alignment.profile import Profile
from bayesjoint.alignment.search import maximise
from bayesjoint.alignment.shapes import cholesky, eigen, givens
from bayesjoint.arrays import Array
from bayesjoint.data.frames import ROW_NAMES, aligned, as_column, as_frame
from bayesjoint.errors import check_choice, warn
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.parallel import one_blas_thread
from bayesjoint.specify import specify, state

#: A slant beyond this is as good as infinite for the chi-squared approximation.
STEEPEST = 200


@dataclass(frozen=True)
class AlignmentTest:
    """The result of `skew_alignment_test`.

    Attributes
    ----------
    statistic, pvalue, df
        The least of `statistics`, and its tail probability under χ² with p - 1 degrees of freedom.
    statistics : ndarray
        The likelihood-ratio statistic for each eigenvector, largest eigenvalue first.
    eigenvalues, eigenvectors, eigenvalue_se, eigenvector_se : ndarray
        Those of the unrestricted scale matrix, with the vectors as columns, and their asymptotic
        standard errors.
    location, skew : ndarray
        The unrestricted ξ and η.
    """

    statistic: float
    pvalue: float
    df: int
    statistics: Array
    eigenvalues: Array
    eigenvectors: Array
    eigenvalue_se: Array
    eigenvector_se: Array
    location: Array
    skew: Array

    def __repr__(self) -> str:
        columns = {
            "eigenvalue": self.eigenvalues,
            "se": self.eigenvalue_se,
            "statistic": self.statistics,
        }
        return (
            "Is the skewness vector proportional to an eigenvector?\n"
            f"statistic {self.statistic:.4g} on {self.df} df, p-value {self.pvalue:.3g}\n\n"
            + pd.DataFrame(columns).to_string(float_format="{:.4g}".format)
        )


def skew_alignment_test(
    data: Any, location: Any = None, *, parametrization: str = "givens"
) -> AlignmentTest:
    """Test whether a skew-normal's η is proportional to an eigenvector of its scale matrix Σ.

    The density is 2 φ_p(y - ξ; Σ) Φ(η'(y - ξ)). Under the null, one principal component is
    skew-normal and the others are normal. The statistic is the least of the p likelihood ratios.

    Parameters
    ----------
    data : frame, dict or (rows, p) array
        The variables. The hypothesis depends on their units.
    location : array, optional
        A *known* ξ, which gives the thesis's test. By default ξ is estimated under each
        hypothesis. Passing an estimate as if it were known rejects far too often.
    parametrization : {"givens", "cholesky"}, default "givens"
        How Σ is searched in each null fit's last climb: by rotation angles and eigenvalues, or by
        the modified Cholesky decomposition of its inverse. Both give the same statistics.

    Returns
    -------
    AlignmentTest
    """
    check_choice("parametrization", parametrization, ("givens", "cholesky"))
    frame = as_frame(pd.DataFrame(data) if isinstance(data, np.ndarray | list) else data)
    frame = frame.drop(columns=list(ROW_NAMES), errors="ignore")
    p = frame.shape[1]
    if not 2 <= p < len(frame) - 1:
        raise ValueError("The test needs at least two variables, and two more rows than variables.")
    if location is not None:
        if isinstance(location := as_column(location), pd.Series):
            location = aligned(location.rename(index=str), frame.columns, "location")
        location = np.asarray(location, float).ravel()
        if location.shape != (p,) or not np.isfinite(location).all():
            raise ValueError(f"location must be {p} finite numbers, one for each variable.")
    formulas = {"formula": ". ~ 1", "scale": "1", "skew": "1", "gate": "1"}
    spec = specify(state(formulas, frame, "skew_normal", None, 1, None), frame, True, None, "drop")
    objective = MultivariateObjective(spec, *spec.training(), "standardised")
    parametrise = givens if parametrization == "givens" else cholesky
    with one_blas_thread(), np.errstate(all="ignore"):
        profile = Profile(objective.y, location)
        nulls, best = maximise(profile)
        losses = np.array([null.loss for null in nulls])
        for j, null in enumerate(nulls):
            if not null.infinite:
                fit = profile.parameters(null, j)
                losses[j] -= last_gain(objective, fit, j, parametrise, profile.known)
        location, scatter, skew = profile.parameters(best, None)
        if profile.known:
            errors = known_errors(scatter, profile.n)
        else:
            errors = observed_errors(objective, location, scatter, skew, best.infinite)
    if best.infinite or skew @ scatter @ skew > STEEPEST**2:
        warn(
            "The unrestricted skewness runs to infinity, so the statistic uses the likelihood's "
            "supremum, and the chi-squared approximation is rough."
        )
    statistics = np.maximum(2 * profile.n * (losses - best.loss), 0)
    pvalue = float(stats.chi2.sf(statistics.min(), p - 1))
    return AlignmentTest(
        float(statistics.min()),
        pvalue,
        p - 1,
        statistics,
        *eigen(scatter),
        *errors,
        location,
        skew,
    )
