"""The Box-Cox t family of Rigby and Stasinopoulos (2006)."""

from scipy.special import stdtrit

from bayesjoint.arrays import Tensor
from bayesjoint.families import box_cox, student_t


def logp(y: Tensor, location: Tensor, scale: Tensor, skew: Tensor, nu: Tensor) -> Tensor:
    """Return the log of (y/μ)^λ t_ν(z)/(yσ T_ν(1/(σ|λ|))), with z = ((y/μ)^λ - 1)/(λσ)."""
    return box_cox.density(student_t.FAMILY, y, location, scale, skew, nu)


FAMILY = box_cox.BoxCox(logp, "box_cox_t", student_t.FAMILY, stdtrit)
