"""Parameters as tables, with one row for each coefficient or term."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesjoint.inference.covariance import Covariance, flatten, unflatten
from bayesjoint.inference.intervals import wald
from bayesjoint.spec import Spec


def coefficient_table(columns: dict[str, xr.Dataset]) -> pd.DataFrame:
    """Set datasets shaped as ``params`` side by side, with one row per coefficient."""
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
    like = {str(name): value.to_numpy()[None] for name, value in params.items()}
    found = unflatten(np.arange(flatten(like).size)[None], like)
    return params.copy(deep=False, data={name: value[0] for name, value in found.items()})


def covariance_table(params: xr.Dataset, covariance: Covariance) -> pd.DataFrame:
    """Label the covariance of the coefficients that vary."""
    at = coefficient_table({"at": places(params)})["at"]
    at = at[at.isin(covariance.entries)]
    root = covariance.root[:, covariance.entries.searchsorted(at)]
    return pd.DataFrame(root.T @ root, at.index, at.index)


def term_table(spec: Spec, params: xr.Dataset, covariance: Covariance) -> pd.DataFrame:
    """Test each term but the intercepts, in each component, and over all responses together."""
    at, root, rows = places(params), covariance.root, []
    for component in range(spec.components):
        own = {"component": component}
        for part, design in spec.designs.items():
            if part == "gate" and not component:  # the reference
                continue
            values, where = (
                found[part].isel(own, missing_dims="ignore").to_numpy() for found in (params, at)
            )
            for k, term in enumerate(design.terms):
                if not term.factors:
                    continue
                estimates, entries = (a[design.term_of == k].ravel() for a in (values, where))
                tested = np.isin(entries, covariance.entries) & (estimates != 0)
                columns = covariance.entries.searchsorted(entries[tested])
                test = (
                    wald(estimates[tested], root[:, columns])
                    if tested.any()
                    else (0, np.nan, np.nan)
                )
                rows.append((component, part, term.name, bool(estimates.any()), *test))
    names = ["component", "part", "term"]
    table = pd.DataFrame(rows, columns=[*names, "selected", "df", "statistic", "p_value"])
    return table.set_index(names).droplevel(["component"] * (spec.components == 1))
