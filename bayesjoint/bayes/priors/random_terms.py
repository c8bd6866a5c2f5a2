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
from bayesjoint.likelihood.mixed.layout import MixedLayout, Placed

SD_DF, LKJ = 3.0, 2.0


def sd_scale(part: Parameter) -> float:
    """Return the scale of the sds' prior in a part: half the sd of its intercept's."""
    return (part.prior_sd or 0) / 2


def direction_df(width: int, row: int) -> float:
    """Return ν, where under LKJ this row of Λ points along (normal variables, a χ with ν df)."""
    return width + 2 * LKJ - 1 - row


def describe(part: Parameter, curves: bool, correlations: bool, optional: bool) -> str:
    """Say what prior a part's random terms have."""
    words = f"; random terms: sd ~ HalfStudentT({SD_DF:g}, {sd_scale(part):g})"
    words += f", correlations ~ LKJ({LKJ:g})" * correlations
    return words + ", each curve in with probability 1/2" * (curves and optional)


def _name(layout: MixedLayout, term: Placed) -> str:
    return f"{term.part.name}_{'curve' if term.is_curve else 'group'}{layout.terms.index(term)}"


def roots(layout: MixedLayout, term: Placed) -> tuple[Tensor, Start]:
    """Add the variables of a term's φ to the current PyMC model. Their start takes the whole θ."""
    import pymc as pm

    name, regulariser = _name(layout, term), term.term.regulariser
    shape = int(regulariser.is_sd.sum())
    sds = pm.HalfStudentT(f"{name}_sd", nu=SD_DF, sigma=sd_scale(term.part), shape=shape)
    if regulariser.is_sd.all():
        return sds, lambda theta: {sds.name: np.log(theta[term.roots])}
    rows, dfs = [sds[:1]], [direction_df(shape, i) for i in range(shape)]
    for i in range(1, shape):
        square = pm.ChiSquared(f"{name}_chi{i}", dfs[i], shape=1)
        row = pt.concatenate([pm.Normal(f"{name}_normal{i}", shape=i), pt.sqrt(square)])
        rows.append(sds[i] * row / pt.sqrt((row**2).sum()))

    def start(theta: Array) -> dict[str, Array]:
        factor = regulariser.factor(theta[term.roots])
        found = {sds.name: np.log(norms := np.linalg.norm(factor, axis=1))}
        for i in range(1, shape):
            found[f"{name}_normal{i}"] = factor[i, :i] / norms[i] * np.sqrt(dfs[i])
            found[f"{name}_chi{i}"] = np.log(dfs[i])
        return found

    return pt.concatenate(rows), start


def factor_entries(term: Placed, phi: Tensor) -> tuple[Array, Array, Tensor]:
    """Return the rows, columns and values of the term's part of T, where TT' is θ's covariance."""
    if term.is_curve:
        return term.at[:, 0], term.at[:, 0], term.term.regulariser.sds(phi)
    rows, columns = (term.at[:, places].ravel() for places in term.term.regulariser.places)
    return rows, columns, phi[np.tile(np.arange(len(rows) // len(term.at)), len(term.at))]


def build(layout: MixedLayout, optional: Callable[[Placed], bool]) -> tuple[Tensor, Start]:
    """Add all the random terms. Return their part of θ, and its start from the whole θ.

    The data ``random_information`` are zero until they are set to each coefficient's curvature.
    A coefficient is then centred as far as the rows determine it, anew at each value of its sd.
    """
    import pymc as pm

    first, count = layout.fixed.size, layout.coefficients - layout.fixed.size
    information = pm.Data("random_information", np.zeros(count))
    phis, starts = zip(*(roots(layout, term) for term in layout.terms), strict=True)
    rows, columns, values = zip(*map(factor_entries, layout.terms, phis), strict=True)
    ins = [
        pm.Bernoulli(f"{_name(layout, term)}_in", 0.5) if optional(term) else 1
        for term in layout.terms
    ]
    row, column = np.concatenate(rows) - first, np.concatenate(columns) - first
    value = pt.concatenate(values)
    width = pt.sqrt(1 + pt.zeros(count)[column].inc(information[row] * value**2))
    z = pm.Normal("random_z", 0, width, shape=count) / width
    value = pt.concatenate([on * own for on, own in zip(ins, values, strict=True)])
    theta = [pt.zeros(count)[row].inc(value * z[column]), *map(pt.mul, ins, phis)]

    def start(theta: Array) -> dict[str, Array]:
        found, h = np.zeros(layout.size), np.pad(information.get_value(), (first, 0))
        for term in layout.terms:
            factor = np.linalg.cholesky(term.term.regulariser.covariance(theta[term.roots]))
            own = np.linalg.solve(factor, theta[term.at][..., None])[..., 0]
            found[term.at] = own * np.sqrt(1 + (h[term.at][:, None] @ factor**2)[:, 0])
        named = {name: value for own in starts for name, value in own(theta).items()}
        return named | {"random_z": found[first : layout.coefficients]}

    return pt.concatenate(theta), start
