"""Random terms in tables: one line for a smooth, and a group's sds and correlations."""

from collections.abc import Iterator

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
        dim, names = f"{part}_term", (f"{part}_{key}" for key in ("smooth", "sd", "cor"))
        pieces = [values[name].rename({f"{name}_term": dim}) for name in names if name in values]
        found[part] = xr.concat([values[part].isel({dim: ~owned(design)}), *pieces], dim)
    return xr.Dataset(found)


def coefficients(params: Params, part: str, design: Design, curve: Curve) -> Array:
    """Return the coefficients of `Design.whole`, along the last axis."""
    first = sum(other.width for other in design.curves[: design.place(curve)])
    basis = params.get(f"{part}_basis", params[part])[..., first : first + curve.width]
    return np.concatenate([params[part][..., design.own_columns(curve)], basis], axis=-1)


def each_curve(spec: Spec) -> Iterator[tuple[int, str, Design, Curve]]:
    """Yield every smooth, after its component, its part and that part's design."""
    for component in range(spec.components):
        for part, design in spec.designs.items():
            if part != "gate" or component:
                yield from ((component, part, design, curve) for curve in design.curves)


def of_component(spec: Spec, params: Params, component: int) -> Params:
    """Return one component's parameters, which keep their axis of draws."""
    return {k: v[:, component] for k, v in params.items()} if spec.components > 1 else params


def indexed(spec: Spec, table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Index a table by component, if there are several, and then by these columns."""
    table = table.set_index(["component", *names])
    return table.droplevel("component") if spec.components == 1 else table


def smooth_table(spec: Spec, params: Params, roots: Params, edf: Edf) -> pd.DataFrame:
    """Describe a fit's smooths, given its parameters and a root of their covariance."""
    rows, known = [], {(component, part, name): value for component, part, name, value in edf}
    for component, part, design, curve in each_curve(spec):
        own, root = (
            coefficients(of_component(spec, found, component), part, design, curve)
            for found in (params, roots)
        )
        size, count = curve.memory["size"], len(design.own_columns(curve))
        straight = (own[0, :count] != 0) & size[:, :count].any(axis=0)
        shape = "curved" if own[0, count:].any() else "straight" if straight.any() else "absent"
        df = straight.sum() + known.get((component, part, curve.name), 0.0)
        k = " × ".join(map(str, curve.memory["k"]))
        rows.append(
            (component, part, curve.name, shape, df, k, *_wald(size @ own[0], root @ size.T, df))
        )
    names = ["component", "part", "term", "shape", "edf", "k", "statistic", "p_value"]
    return indexed(spec, pd.DataFrame(rows, columns=names), ["part", "term"])


def _wald(values: Array, root: Array, edf: float) -> tuple[float, float]:
    """Test a smooth's values in the directions in which they vary most, as Wood (2013) does."""
    _, sds, directions = np.linalg.svd(root, full_matrices=False)
    rank = min(int(np.ceil(edf - 0.05)), int((sds > 1e-8 * sds.max(initial=0)).sum()))
    if not rank:
        return np.nan, np.nan
    statistic = float(((directions[:rank] @ values / sds[:rank]) ** 2).sum())
    return statistic, float(scipy.special.chdtrc(rank, statistic))


def effect_table(spec: Spec, columns: dict[str, xr.Dataset]) -> pd.DataFrame:
    """Set the group effects in datasets shaped as ``params`` side by side."""
    frames = []
    for component in range(spec.components):
        for part, design in spec.designs.items():
            if design.groups and (part != "gate" or component):
                rows = [
                    (component, part, group.grouping, level, term)
                    for group in design.groups
                    for level in group.levels
                    for term in group.inner.labels
                ]
                values = {
                    key: np.atleast_2d(found[f"{part}_effect"])[component]
                    for key, found in columns.items()
                }
                names = ["component", "part", "group", "level", "term"]
                frames.append(pd.DataFrame(rows, columns=names).assign(**values))
    if not frames:
        raise ValueError("The model has no group effects, such as (1 | g).")
    return indexed(spec, pd.concat(frames), ["part", "group", "level", "term"])
