"""Random terms in tables: one line for a smooth, and a group's sds and correlations."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayesjoint.arrays import Array, Params
from bayesjoint.design.curves import Curve
from bayesjoint.design.design import Design
from bayesjoint.spec import Spec

#: Each random term's component, part, name and effective degrees of freedom.
type Edf = list[tuple[int, str, str, float]]

NOTE = "A smooth's line gives its sd over the rows, and not a slope."

#: A smooth's test has its edf rounded up as its rank, unless that is within this of the one below.
_EDF_SLACK = 0.05
#: A direction whose sd is under this share of the largest does not vary but for rounding.
_NULL = 1e-8


class ModelCurve(NamedTuple):
    """A smooth's curve, with where in the model it is."""

    component: int
    part: str
    design: Design
    curve: Curve


def owned(design: Design) -> Array:
    """Mark the columns that stand in a smooth's line, and not in their own."""
    marked = np.zeros(len(design.labels), bool)
    for curve in design.curves:
        marked[design.own_columns(curve)] = True
    return marked


def shown(spec: Spec, values: xr.Dataset) -> xr.Dataset:
    """Return what a summary lists of a dataset that is shaped as ``params``."""
    if not spec.random:
        return values
    found = {name: value for name, value in values.items() if name not in spec.random}
    for part, design in spec.designs.items():
        dim = f"{part}_term"
        fixed = values[part].isel({dim: ~owned(design)})
        names = [f"{part}_{key}" for key in ("smooth", "sd", "cor")]
        random = [values[name].rename({f"{name}_term": dim}) for name in names if name in values]
        found[part] = xr.concat([fixed, *random], dim)
    return xr.Dataset(found)


def coefficients(params: Params, part: str, design: Design, curve: Curve) -> Array:
    """Return the coefficients of `Design.whole`, along the last axis."""
    straight = params[part][..., design.own_columns(curve)]
    if not curve.width:
        return straight
    first = sum(other.width for other in design.curves[: design.place(curve)])
    basis = params[f"{part}_basis"][..., first : first + curve.width]
    return np.concatenate([straight, basis], axis=-1)


def _each_design(spec: Spec) -> Iterator[tuple[int, str, Design]]:
    """Yield each component's parts with their designs. The first component has no gate."""
    for component in range(spec.components):
        for part, design in spec.designs.items():
            if part != "gate" or component > 0:
                yield component, part, design


def each_curve(spec: Spec) -> Iterator[ModelCurve]:
    """Yield every smooth of every component."""
    for component, part, design in _each_design(spec):
        for curve in design.curves:
            yield ModelCurve(component, part, design, curve)


def of_component(spec: Spec, params: Params, component: int) -> Params:
    """Return one component's parameters, which keep their axis of draws."""
    if spec.components == 1:
        return params
    return {name: value[:, component] for name, value in params.items()}


def indexed(spec: Spec, table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Index a table by component, if there are several, and then by these columns."""
    table = table.set_index(["component", *names])
    return table.droplevel("component") if spec.components == 1 else table


def smooth_table(spec: Spec, params: Params, roots: Params, edf: Edf) -> pd.DataFrame:
    """Describe a fit's smooths, given its parameters and a root of their covariance."""
    edf_of_curves = {(component, part, name): df for component, part, name, df in edf}
    rows = []
    for component, part, design, curve in each_curve(spec):
        estimate = coefficients(of_component(spec, params, component), part, design, curve)[0]
        root = coefficients(of_component(spec, roots, component), part, design, curve)
        # This carries the coefficients to a vector whose length is the smooth's sd over the rows.
        size = curve.memory["size"]
        straight = len(design.own_columns(curve))
        # A straight column that is constant in the curve's rows adds nothing to it.
        straight_df = ((estimate[:straight] != 0) & size[:, :straight].any(axis=0)).sum()
        if estimate[straight:].any():
            shape = "curved"
        elif straight_df:
            shape = "straight"
        else:
            shape = "absent"
        df = straight_df + edf_of_curves.get((component, part, curve.name), 0.0)
        k = " × ".join(map(str, curve.memory["k"]))
        statistic, p_value = _wald(size @ estimate, root @ size.T, df)
        rows.append((component, part, curve.name, shape, df, k, statistic, p_value))
    names = ["component", "part", "term", "shape", "edf", "k", "statistic", "p_value"]
    return indexed(spec, pd.DataFrame(rows, columns=names), ["part", "term"])


def _wald(values: Array, root: Array, edf: float) -> tuple[float, float]:
    """Test a smooth's values in the directions in which they vary most, as Wood (2013) does."""
    _, sds, directions = np.linalg.svd(root, full_matrices=False)
    varying = int((sds > _NULL * sds.max(initial=0)).sum())
    rank = min(int(np.ceil(edf - _EDF_SLACK)), varying)
    if not rank:
        return np.nan, np.nan
    statistic = float(((directions[:rank] @ values / sds[:rank]) ** 2).sum())
    return statistic, float(scipy.special.chdtrc(rank, statistic))


def effect_table(spec: Spec, columns: dict[str, xr.Dataset]) -> pd.DataFrame:
    """Set the group effects in datasets shaped as ``params`` side by side."""
    frames = []
    for component, part, design in _each_design(spec):
        if not design.groups:
            continue
        labels = [
            (component, part, group.grouping, level, term)
            for group in design.groups
            for level in group.levels
            for term in group.inner.labels
        ]
        values = {
            key: np.atleast_2d(dataset[f"{part}_effect"])[component]
            for key, dataset in columns.items()
        }
        names = ["component", "part", "group", "level", "term"]
        frames.append(pd.DataFrame(labels, columns=names).assign(**values))
    if not frames:
        raise ValueError("The model has no group effects, such as (1 | g).")
    return indexed(spec, pd.concat(frames), ["part", "group", "level", "term"])
