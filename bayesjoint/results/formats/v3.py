"""A result in format 3. The names here are the schema, whatever the classes come to hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesjoint.bayes.priors.coefficients import PRIORS
from bayesjoint.diagnostics.notes import ErrorNote, Note, Remark, as_note
from bayesjoint.families import Family
from bayesjoint.inference.covariance import Covariance, as_draw
from bayesjoint.optimize.options import Options
from bayesjoint.optimize.penalties import PENALTIES, Absent
from bayesjoint.results.formats import models
from bayesjoint.results.formats.learnt import Json

type Groups = dict[str, xr.Dataset]
type Fields = dict[str, Any]  # of a `Fit` or a `Posterior`, with its "kind" and "stand_in"

_DATA, _VALIDATION, _STAND_IN = "bayesjoint_data", "bayesjoint_validation", "bayesjoint_stand_in"
_SCALARS = ("loglik", "df", "converged", "tau", "tau_precision", "select", "weak_penalty")
_DATASETS = ("params", "se", "path_params", "initial")
_OBJECTIVE = ("rates", "ridge", "linear", "theta")
_NOTES = {"remarks": Remark, "error_notes": ErrorNote}
_OPTIONS = (
    "tau tau_precision select adaptive standardize ridge refit keep solver seed n_jobs folds"
).split()
#: The arguments of the built-in penalties and priors.
_FIELDS = {
    "lasso": (), "hard": (), "scad": ("a",), "mcp": ("gamma",),
    "normal": ("sd",), "laplace": ("rate",), "horseshoe": ("expected", "slab_scale", "slab_df"),
    "spike_slab": ("included", "excluded", "slab_shape", "slab_scale"),
}  # fmt: skip


def describe(fields: Fields, rows: bool) -> tuple[Json, Groups]:
    """Return a result's description and groups, with nothing by row unless `rows`."""
    model, data = models.describe(fields["spec"], rows)
    about, groups = (_of_fit if fields["kind"] == "fit" else _of_posterior)(fields, rows)
    if stand_in := fields["stand_in"]:
        groups[_STAND_IN] = xr.Dataset(
            {k: (("draw", f"{k}_entry"), v) for k, v in stand_in.items()}
        )
    about |= {"kind": fields["kind"], "notes": fields["notes"], "model": model}
    about["note_parts"] = [[n.code, n.cause, n.remedy] for n in map(as_note, fields["notes"])]
    for key, kind in _NOTES.items():
        about[key] = [note for note in fields["notes"] if isinstance(note, kind)]
    return about, groups | {_DATA: data}


def restore(about: Json, groups: Groups, family: Family | None) -> Fields:
    """Undo `describe`."""
    spec = models.restore(about["model"], groups.pop(_DATA), family)
    stand_in = {str(k): v.to_numpy() for k, v in groups.pop(_STAND_IN, xr.Dataset()).items()}
    estimates = groups["params" if about["kind"] == "fit" else "posterior"]
    for dim, labels in spec.coords.items():
        if estimates[dim].values.tolist() != labels:
            raise KeyError(f"the labels of {dim} do not match the formula")
    fields = (_to_fit if about["kind"] == "fit" else _to_posterior)(about, groups)
    if fields.get("covariance"):
        fields["covariance"] = fields["covariance"].with_levels(spec, as_draw(estimates))
    return fields | {
        "kind": about["kind"],
        "spec": spec,
        "notes": _read_notes(about),
        "stand_in": stand_in or None,
    }


def _of_fit(fit: Fields, rows: bool) -> tuple[Json, Groups]:
    given: Options = fit["options"]
    options = {name: getattr(given, name) for name in _OPTIONS} | {"validation": None}
    options["penalty"] = given.penalty and _named(given.penalty, given.penalty.name, PENALTIES)
    groups = {name: fit[name] for name in _DATASETS if fit[name] is not None}
    groups["objective"] = xr.Dataset({k: ("entry", fit["objective_terms"][k]) for k in _OBJECTIVE})
    if found := fit["covariance"]:
        arrays = {
            "entries": ("entry", found.entries),
            "deviations": (("row", "entry"), found.deviations),
        }
        groups["covariance"] = xr.Dataset(arrays, attrs={"kind": found.kind})
    if (path := fit["path"]) is not None:
        groups["path"] = xr.Dataset({k: ("step", np.array(v.tolist())) for k, v in path.items()})
    if given.validation is not None and rows:
        options["validation"], groups[_VALIDATION] = models.pack(given.validation)
    about = {
        "options": options,
        "selected_by": fit["selected_by"] and _of_settings(fit["selected_by"]),
        "edf": fit["edf"],
    }
    return {name: fit[name] for name in _SCALARS} | about, groups


def _to_fit(about: Json, groups: Groups) -> Fields:
    saved = {"ridge": 0, "refit": False} | about["options"]
    options: Json = {name: saved[name] for name in _OPTIONS} | {"keep": tuple(saved["keep"])}
    if penalty := saved["penalty"]:
        penalty = _built(penalty, PENALTIES) or Absent(penalty["name"])
    if saved["validation"]:
        options["validation"] = models.unpack(saved["validation"], groups[_VALIDATION])
    path = {
        name: column.values.tolist() for name, column in groups.get("path", xr.Dataset()).items()
    }
    covariance = None
    if (found := groups.get("covariance")) is not None:
        arrays = found["entries"].to_numpy(), found["deviations"].to_numpy()
        covariance = Covariance(found.attrs["kind"], *arrays)
    return {
        "covariance": covariance,
        "edf": [tuple(row) for row in about.get("edf", [])],
        "selected_by": about.get("selected_by") and _to_settings(about["selected_by"]),
        "options": Options(penalty, **options),
        "path": pd.DataFrame(path) if path else None,
        "objective_terms": {name: groups["objective"][name].to_numpy() for name in _OBJECTIVE},
        **{name: about[name] for name in _SCALARS},
        **{name: groups.get(name) for name in _DATASETS},
    }


def _of_settings(given: Mapping[str, Any]) -> Json:
    named, names = None, {type(prior): name for name, prior in PRIORS.items()}
    if isinstance(priors := given["prior"], Mapping):
        named = {
            part: _named(p, names.get(type(p), type(p).__name__.lower()), PRIORS)
            for part, p in priors.items()
        }
    # nutpie's own settings are kept if they are plain values.
    plain = int | float | str | list | np.generic
    return {k: value for k, value in given.items() if isinstance(value, plain)} | {"prior": named}


def _to_settings(saved: Json) -> Json:
    priors = {k: _built(named, PRIORS) for k, named in (saved["prior"] or {}).items()}
    return saved | {"prior": priors if priors and all(priors.values()) else None}


def _of_posterior(post: Fields, rows: bool) -> tuple[Json, Groups]:
    groups = {name: node.to_dataset() for name, node in post["idata"].children.items()}
    if not rows:
        groups = {
            k: groups[k] for k in ("posterior", "sample_stats", "standardised") if k in groups
        }
        groups["posterior"] = groups["posterior"].drop_dims("row", errors="ignore")
    return {"priors": post["priors"], "settings": _of_settings(post["settings"])}, groups


def _to_posterior(about: Json, groups: Groups) -> Fields:
    settings = _to_settings(about["settings"])
    return {"idata": xr.DataTree.from_dict(groups), "priors": about["priors"], "settings": settings}


def _named(value: object, name: str, known: Mapping[str, object]) -> Json:
    """Name a penalty or a prior, with its arguments if it is built in."""
    built_in = type(value) is type(known.get(name))
    return {
        "name": name,
        "fields": {k: getattr(value, k) for k in _FIELDS[name]} if built_in else None,
    }


def _built(named: Json, known: Mapping[str, object]) -> Any:
    return None if named["fields"] is None else type(known[named["name"]])(**named["fields"])


def _read_notes(about: Json) -> list[Note]:
    """Return the notes with their types. Earlier formats have only their text."""
    kinds = {text: kind for key, kind in _NOTES.items() for text in about.get(key, ())}
    texts = about["notes"]
    parts = about.get("note_parts", [["", text, ""] for text in texts])
    return [kinds.get(text, Note)(*own) for text, own in zip(texts, parts, strict=True)]
