"""Parameters as tables, with one row for each coefficient or term."""

from collections.abc import Container

import numpy as np
import pandas as pd
import xarray as xr

from bayesjoint.arrays import Array
from bayesjoint.design.design import Design
from bayesjoint.inference.covariance import Covariance, as_draw, flatten, unflatten
from bayesjoint.inference.intervals import wald
from bayesjoint.results import random_terms
from bayesjoint.spec import Spec


def distinct_name(name: str, taken: Container[str], prefix: str) -> str:
    """Return the name of a user's column, with a prefix if the table has that name already."""
    while name in taken:
        name = prefix + name
    return name


def coefficient_table(spec: Spec, columns: dict[str, xr.Dataset]) -> pd.DataFrame:
    """Set datasets shaped as ``params`` side by side, with one row per coefficient."""
    columns = {key: random_terms.shown(spec, values) for key, values in columns.items()}
    template = next(iter(columns.values()))
    outer_dims = [dim for dim in ("component", "response") if dim in template.dims]

    frames = []
    for name, parameter in template.items():
        if name == "gate" and parameter.shape[-1] == 1:
            continue  # a gate with only an intercept says the same as the weights
        frames.append(_lines_of(str(name), parameter, columns, outer_dims))
    table = pd.concat(frames)

    if "component" in outer_dims:
        table = table.sort_values("component", kind="stable")
        return table.set_index(["component", "part", "term"])
    return table.set_index(["part", "term", *outer_dims])


def _lines_of(
    name: str, parameter: xr.DataArray, columns: dict[str, xr.Dataset], outer_dims: list[str]
) -> pd.DataFrame:
    """Return one parameter's lines of `coefficient_table`, with their labels still as columns."""
    frame = pd.DataFrame({key: values[name].to_numpy().ravel() for key, values in columns.items()})
    # A label stays blank if the parameter lacks that dimension, as a constant ν has no term.
    frame = frame.assign(part=name, term="", **dict.fromkeys(outer_dims, ""))
    labels = np.meshgrid(*[parameter[dim].to_numpy() for dim in parameter.dims], indexing="ij")
    for dim, along_dim in zip(parameter.dims, labels, strict=True):
        frame[dim if dim in outer_dims else "term"] = along_dim.ravel()

    if name == "precision":  # which is symmetric
        in_upper_triangle = np.triu(np.ones(parameter.shape, bool))
        return frame[in_upper_triangle.ravel()]
    if name == "gate":  # whose reference is component 0
        return frame[frame["component"] > 0]
    return frame


def _flat_places(params: xr.Dataset) -> xr.Dataset:
    """Return each parameter's place among the flattened ones."""
    estimate = as_draw(params)
    places = unflatten(np.arange(flatten(estimate).size)[None], estimate)
    return params.copy(deep=False, data={name: value[0] for name, value in places.items()})


def covariance_table(spec: Spec, params: xr.Dataset, covariance: Covariance) -> pd.DataFrame:
    """Label the covariance of the coefficients that vary."""
    places = coefficient_table(spec, {"place": _flat_places(params)})["place"]
    places = places[places.isin(covariance.entries)]
    root = covariance.packed_root[:, covariance.entries.searchsorted(places)]
    return pd.DataFrame(root.T @ root, places.index, places.index)


def term_table(spec: Spec, params: xr.Dataset, covariance: Covariance) -> pd.DataFrame:
    """Test each term but the intercepts, in each component, and over all responses together."""
    estimates = as_draw(params)
    covariance_root = covariance.spread(covariance.packed_root, estimates, 0.0)
    lines = []
    for component in range(spec.components):
        for part, design in spec.designs.items():
            if part == "gate" and component == 0:  # the reference
                continue
            estimate = estimates[part]
            root = covariance_root[part]
            if "component" in params[part].dims:
                estimate = estimate[:, component]
                root = root[:, component]
            for k in _tested_terms(design):
                tested = _contrasts(design, k, estimate).ravel()
                test = wald(tested, _contrasts(design, k, root))
                lines.append((component, part, design.terms[k].name, tested.any(), *test))

    keys = ["component", "part", "term"]
    table = pd.DataFrame(lines, columns=[*keys, "selected", "df", "statistic", "p_value"])
    table = table.set_index(keys)
    return table if spec.components > 1 else table.droplevel("component")


def _tested_terms(design: Design) -> list[int]:
    """Return the places of the terms other than the intercept and the smooths' straight parts."""
    in_smooths = set(design.term_of[random_terms.owned(design)])
    return [k for k, term in enumerate(design.terms) if term.factors and k not in in_smooths]


def _contrasts(design: Design, k: int, coefficients: Array) -> Array:
    """Return what is zero if term k has no effect, for each row of (rows, columns, ...) values."""
    of_term = coefficients[:, design.term_of == k]
    if k in design.term_of[design.spans_one[:1]]:
        # This factor stands in for the intercept, so its levels are equal and not zero.
        of_term = np.diff(of_term, axis=1)
    return of_term.reshape(len(of_term), -1)
