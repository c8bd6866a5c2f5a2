"""The Box-Cox normal family: the LMS method of Cole and Green (1992)."""

from scipy.special import ndtri

from bayesjoint.arrays import Tensor
from bayesjoint.families import box_cox, normal


def logp(y: Tensor, location: Tensor, scale: Tensor, skew: Tensor) -> Tensor:
    """Return the log of (y/μ)^λ φ(z)/(yσ Φ(1/(σ|λ|))), with z = ((y/μ)^λ - 1)/(λσ)."""
    return box_cox.density(normal.FAMILY, y, location, scale, skew)


FAMILY = box_cox.BoxCox(logp, "box_cox_normal", normal.FAMILY, ndtri)
