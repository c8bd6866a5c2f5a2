"""Format 2, read by rewriting it as format 3. What it reads must never change.

Its smooths all had even knots, and it stored only their ends and sizes, from which the bases are
rebuilt here. Its ``||`` made every column's effects independent, even the columns of one factor.
"""

from dataclasses import asdict

import numpy as np

from bayesjoint.design.splines import Splines
from bayesjoint.results.formats.learnt import Json, decode, encode


def migrate(about: Json) -> Json:
    """Return the description of format 3."""
    model = about["model"]
    random_terms = {}
    for part, encoded in model.get("random_terms", {}).items():
        memory = decode(encoded)
        curves = [[place, _curve(own)] for place, own in memory["curves"]]
        random_terms[part] = encode(memory | {"curves": curves, "independent_columns": True})
    return about | {"model": model | {"random_terms": random_terms}}


def _curve(memory: Json) -> Json:
    found = dict(memory)
    found["splines"] = [
        asdict(Splines.even(low, high, k, _is_cyclic(memory)))
        for (low, high), k in zip(found.pop("ends"), found["k"], strict=True)
    ]
    if not found["size"].size:  # an empty array lost its shape
        found["size"] = np.zeros((0, 0))
    return found


def _is_cyclic(memory: Json) -> bool:
    """Tell a cycle by its projection, which was on a constant alone, and not on a line too."""
    return memory["projection"].shape[1:] == (1,)
