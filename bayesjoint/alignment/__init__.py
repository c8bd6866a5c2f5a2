"""Chen's (2011, chapter IV) test that skewness lies along a principal axis.

The skew-normal density is 2 φ_p(y - ξ; Σ) Φ(η'(y - ξ)). *Hypothesis j* puts η along eigenvector j
of Σ, counted from the largest eigenvalue, and the hypothesis None leaves η free. The *slant* is
√(η'Ση), the skewness in units of the data's spread.

The likelihood has many local maxima, and its supremum is often at an infinite slant. `profile.py`
reduces it to a function of p or p + 1 numbers. `search.py` maximises that, at finite slants by
`interior.py` and at infinite ones by `boundary.py`, from the directions of `starts.py`. `full.py`
returns to all the parameters, for standard errors and for the parametrisations of `shapes.py`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from bayesjoint.alignment.full import asymptotic_errors, observed_errors, refinement_gain
from bayesjoint.alignment.profile import Maximum, Profile
from bayesjoint.alignment.search import maximise
from bayesjoint.alignment.shapes import PARAMETRISATIONS, Parametrise, eigen
from bayesjoint.arrays import Array
from bayesjoint.data.frames import ROW_NAMES, Data, aligned, as_column, as_frame
from bayesjoint.errors import check_choice, warn
from bayesjoint.likelihood.multivariate.objective import MultivariateObjective
from bayesjoint.parallel import one_blas_thread
from bayesjoint.specify import specify, state

#: A slant beyond this is as good as infinite for the chi-squared approximation.
_LARGEST_SLANT = 200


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
    data: Data, location: ArrayLike | None = None, *, parametrization: str = "givens"
) -> AlignmentTest:
    """Test whether a skew-normal's η is proportional to an eigenvector of its scale matrix Σ.

    The density is 2 φ_p(y - ξ; Σ) Φ(η'(y - ξ)). Under the null, one principal component is
    skew-normal and the others are normal. The statistic is the least of the p likelihood ratios
    (Chen, 2011, section 4.3).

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
    check_choice("parametrization", parametrization, tuple(PARAMETRISATIONS))
    frame = _checked_variables(data)
    known_location = None if location is None else _checked_location(location, frame.columns)
    objective = _skew_normal_objective(frame)

    # The searches step into regions where Φ underflows, and recover.
    with one_blas_thread(), np.errstate(all="ignore"):
        profile = Profile(objective.y, known_location)
        nulls, unrestricted = maximise(profile)
        null_losses = _refined_losses(objective, profile, nulls, PARAMETRISATIONS[parametrization])
        fit = profile.parameters(unrestricted, None)
        if profile.location_is_known:
            errors = asymptotic_errors(fit.scatter, profile.n)
        else:
            errors = observed_errors(objective, fit, unrestricted.infinite)

    if unrestricted.infinite or fit.skew @ fit.scatter @ fit.skew > _LARGEST_SLANT**2:
        warn(
            "The unrestricted skewness runs to infinity, so the statistic uses the likelihood's "
            "supremum, and the chi-squared approximation is rough."
        )
    statistics = np.maximum(2 * profile.n * (null_losses - unrestricted.loss), 0)
    statistic = float(statistics.min())
    df = profile.p - 1
    spectrum = eigen(fit.scatter)
    return AlignmentTest(
        statistic=statistic,
        pvalue=float(stats.chi2.sf(statistic, df)),
        df=df,
        statistics=statistics,
        eigenvalues=spectrum.values,
        eigenvectors=spectrum.vectors,
        eigenvalue_se=errors.values,
        eigenvector_se=errors.vectors,
        location=fit.location,
        skew=fit.skew,
    )


def _checked_variables(data: Data) -> pd.DataFrame:
    """Return the data as a frame without row names, and refuse one that is too small."""
    if isinstance(data, np.ndarray | list):
        data = pd.DataFrame(data)
    frame = as_frame(data).drop(columns=list(ROW_NAMES), errors="ignore")
    rows, variables = frame.shape
    if variables < 2 or rows < variables + 2:
        raise ValueError("The test needs at least two variables, and two more rows than variables.")
    return frame


def _checked_location(location: ArrayLike, variables: pd.Index) -> Array:
    """Return a given ξ as numbers in the order of the variables, by its labels if it has any."""
    column = as_column(location)
    if isinstance(column, pd.Series):
        column = aligned(column.rename(index=str), variables, "location")
    values = np.asarray(column, float).ravel()
    if len(values) != len(variables) or not np.isfinite(values).all():
        raise ValueError(
            f"location must be {len(variables)} finite numbers, one for each variable."
        )
    return values


def _skew_normal_objective(frame: pd.DataFrame) -> MultivariateObjective:
    """Return the skew-normal likelihood of all the variables, on their complete rows."""
    formulas = {"formula": ". ~ 1", "scale": "1", "skew": "1", "gate": "1"}
    statement = state(formulas, frame, "skew_normal", nu=None, components=1, weights=None)
    spec = specify(statement, frame, indexed=True, weights=None, missing="drop")
    table, w = spec.training()
    return MultivariateObjective(spec, table, w, "standardised")


def _refined_losses(
    objective: MultivariateObjective,
    profile: Profile,
    nulls: list[Maximum],
    parametrise: Parametrise,
) -> Array:
    """Return the loss under each hypothesis, after a last climb from each finite maximum."""
    losses = np.array([null.loss for null in nulls])
    for j, null in enumerate(nulls):
        if not null.infinite:
            fit = profile.parameters(null, j)
            losses[j] -= refinement_gain(objective, fit, j, parametrise, profile.location_is_known)
    return losses
