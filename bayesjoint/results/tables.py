"""Parameters as tables, with one row for each coefficient or term."""

from collections.abc import Container

import numpy as np
import pandas as pd
import xarray as xr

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
    columns = {key: random_terms.shown(spec, found) for key, found in columns.items()}
    first, frames = next(iter(columns.values())), []
    extra = [dim for dim in ("component", "response") if dim in first.dims]
    for name, array in first.items():
        if name == "gate" and array.shape[-1] == 1:
            continue  # the weights say the same
        labels = np.meshgrid(*[array[dim].to_numpy() for dim in array.dims], indexing="ij")
        frame = pd.DataFrame(
            {key: found[name].to_numpy().ravel() for key, found in columns.items()}
        )
        frame = frame.assign(part=str(name), term="", **dict.fromkeys(extra, ""))
        for dim, values in zip(array.dims, labels, strict=True):
            frame[dim if dim in extra else "term"] = values.ravel()
        if name == "precision":
            frame = frame[np.triu(np.ones(array.shape, bool)).ravel()]
        frames.append(frame[frame["component"] > 0] if name == "gate" else frame)
    table = pd.concat(frames)
    if "component" in extra:
        return table.sort_values("component", kind="stable").set_index(
            ["component", "part", "term"]
        )
    return table.set_index(["part", "term", *extra])


def places(params: xr.Dataset) -> xr.Dataset:
    """Return each parameter's place among the flattened ones."""
    like = as_draw(params)
    found = unflatten(np.arange(flatten(like).size)[None], like)
    return params.copy(deep=False, data={name: value[0] for name, value in found.items()})


def covariance_table(spec: Spec, params: xr.Dataset, covariance: Covariance) -> pd.DataFrame:
    """Label the covariance of the coefficients that vary."""
    at = coefficient_table(spec, {"at": places(params)})["at"]
    at = at[at.isin(covariance.entries)]
    root = covariance.root[:, covariance.entries.searchsorted(at)]
    return pd.DataFrame(root.T @ root, at.index, at.index)


def term_table(spec: Spec, params: xr.Dataset, covariance: Covariance) -> pd.DataFrame:
    """Test each term but the intercepts, in each component, and over all responses together."""
    like = as_draw(params)
    roots, rows = covariance.spread(covariance.root, like, 0.0), []
    for component in range(spec.components):
        for part, design in spec.designs.items():
            if part == "gate" and not component:  # the reference
                continue
            # The estimate leads the root, so that contrasts are taken of both at once.
            both = np.concatenate([like[part], roots[part]])
            both = both[:, component] if "component" in params[part].dims else both
            in_smooths = set(design.term_of[random_terms.owned(design)])
            for k, term in enumerate(design.terms):
                if term.factors and k not in in_smooths:
                    own = both[:, design.term_of == k]
                    if k in design.term_of[design.spans_one[:1]]:  # it holds the intercept too
                        own = np.diff(own, axis=1)
                    own = own.reshape(len(own), -1)
                    rows.append((component, part, term.name, own[0].any(), *wald(own[0], own[1:])))
    names = ["component", "part", "term"]
    table = pd.DataFrame(rows, columns=[*names, "selected", "df", "statistic", "p_value"])
    return table.set_index(names).droplevel(["component"] * (spec.components == 1))
