"""The hierarchical prior of smooths and group effects, on the standardised scale.

The coefficients are normal, as their regulariser says. Each sd is half-Student t, and a group's
correlations are LKJ (Lewandowski, Kurowicka and Joe, 2009).
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from bayesjoint.arrays import Array, Tensor
from bayesjoint.bayes.priors.coefficients import Start
from bayesjoint.families.parameters import Parameter
from bayesjoint.likelihood.layout import Layout
from bayesjoint.likelihood.mixed.layout import MixedLayout
from bayesjoint.likelihood.random_terms import GroupTerm, RandomTerm

#: The degrees of freedom of each sd's prior.
SD_DF = 3.0
#: The shape η of the correlations' prior. Above 1, it keeps them away from ±1.
LKJ = 2.0


def sd_scale(part: Parameter) -> float:
    """Return the scale of the sds' prior in a part: half the sd of its intercept's."""
    return (part.prior_sd or 0) / 2


def direction_df(width: int, row: int) -> float:
    """Return ν, where under LKJ this row of Λ points along (normal variables, a χ with ν df)."""
    return width + 2 * LKJ - 1 - row


def describe(part: Parameter, curves: bool, correlations: bool, optional: bool) -> str:
    """Say what prior a part's random terms have."""
    words = f"; random terms: sd ~ HalfStudentT({SD_DF:g}, {sd_scale(part):g})"
    if correlations:
        words += f", correlations ~ LKJ({LKJ:g})"
    if curves and optional:
        words += ", each curve in with probability 1/2"
    return words


def _name(layout: Layout, term: RandomTerm) -> str:
    """Return what the names of a term's PyMC variables begin with."""
    return f"{term.part.name}_{term.kind}{layout.terms.index(term)}"


def variance_parameters(layout: Layout, term: RandomTerm) -> tuple[Tensor, Start]:
    """Add the variables of a term's φ to the current PyMC model. Their start takes the whole θ."""
    import pymc as pm

    name = _name(layout, term)
    is_sd = term.regulariser.is_sd
    sds = pm.HalfStudentT(f"{name}_sd", nu=SD_DF, sigma=sd_scale(term.part), shape=int(is_sd.sum()))
    if is_sd.all():
        return sds, lambda theta: {sds.name: np.log(term.phi(theta))}
    assert isinstance(term, GroupTerm)  # a kind with other parameters needs a prior for them here
    return _with_correlations(name, term, sds)


def _with_correlations(name: str, term: GroupTerm, sds: Tensor) -> tuple[Tensor, Start]:
    """Return Λ's lower triangle. Each row is its sd times a direction: see `direction_df`."""
    import pymc as pm

    width = term.regulariser.width
    rows = [sds[:1]]
    for i in range(1, width):
        chi_squared = pm.ChiSquared(f"{name}_chi{i}", direction_df(width, i), shape=1)
        normals = pm.Normal(f"{name}_normal{i}", shape=i)
        direction = pt.concatenate([normals, pt.sqrt(chi_squared)])
        rows.append(sds[i] * direction / pt.sqrt((direction**2).sum()))

    def start(theta: Array) -> dict[str, Array]:
        factor = term.regulariser.factor(term.phi(theta))
        row_sds = np.linalg.norm(factor, axis=1)
        values = {sds.name: np.log(row_sds)}
        for i in range(1, width):
            df = direction_df(width, i)
            values[f"{name}_normal{i}"] = factor[i, :i] / row_sds[i] * np.sqrt(df)
            values[f"{name}_chi{i}"] = np.log(df)
        return values

    return pt.concatenate(rows), start


def factor_entries(term: RandomTerm, phi: Tensor) -> tuple[Array, Array, Tensor]:
    """Return the rows, columns and values of the term's part of T, where TT' is θ's covariance."""
    return term.regulariser.factor_entries(term.entries, phi)


def build(layout: MixedLayout, optional: Callable[[RandomTerm], bool]) -> tuple[Tensor, Start]:
    """Add all the random terms. Return their part of θ, and its start from the whole θ.

    The coefficients are Tu, where u is standard normal. The sampler's variable is z = u·s, where s²
    is about u's posterior precision, 1 + Σ_i h_i T_ij². So a coefficient is centred as far as the
    rows determine it, anew at each value of its sd. h is the data ``random_information``, which are
    zero until they are set to each coefficient's curvature.

    A term that is `optional` is multiplied by a Bernoulli variable.
    """
    import pymc as pm

    first = layout.fixed.size
    count = layout.coefficients - first
    information = pm.Data("random_information", np.zeros(count))
    phis, starts = zip(*(variance_parameters(layout, term) for term in layout.terms), strict=True)
    included = [
        pm.Bernoulli(f"{_name(layout, term)}_in", 0.5) if optional(term) else 1
        for term in layout.terms
    ]

    rows, columns, values = zip(*map(factor_entries, layout.terms, phis), strict=True)
    row = np.concatenate(rows) - first
    column = np.concatenate(columns) - first
    from_rows = pt.zeros(count)[column].inc(information[row] * pt.concatenate(values) ** 2)
    s = pt.sqrt(1 + from_rows)
    u = pm.Normal("random_z", 0, s, shape=count) / s

    included_values = pt.concatenate([on * own for on, own in zip(included, values, strict=True)])
    coefficients = pt.zeros(count)[row].inc(included_values * u[column])
    included_phis = [on * phi for on, phi in zip(included, phis, strict=True)]

    def start(theta: Array) -> dict[str, Array]:
        z = _sampled_coefficients(layout, theta, np.pad(information.get_value(), (first, 0)))
        of_phis = {name: value for own in starts for name, value in own(theta).items()}
        return of_phis | {"random_z": z[first : layout.coefficients]}

    return pt.concatenate([coefficients, *included_phis]), start


def _sampled_coefficients(layout: Layout, theta: Array, information: Array) -> Array:
    """Return the z of `build` that gives the coefficients in θ, at their own entries."""
    z = np.zeros(layout.size)
    for term in layout.terms:
        factor = np.linalg.cholesky(term.regulariser.covariance(term.phi(theta)))
        u = np.linalg.solve(factor, theta[term.entries][..., None])[..., 0]
        from_rows = (information[term.entries][:, None] @ factor**2)[:, 0]
        z[term.entries] = u * np.sqrt(1 + from_rows)
    return z
