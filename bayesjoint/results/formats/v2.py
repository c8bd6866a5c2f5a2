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
        curves = [[place, _with_splines(curve)] for place, curve in memory["curves"]]
        random_terms[part] = encode(memory | {"curves": curves, "independent_columns": True})
    return about | {"model": model | {"random_terms": random_terms}}


def _with_splines(old: Json) -> Json:
    """Return what a smooth learnt, with its bases in place of the ends of their ranges."""
    memory = dict(old)
    ends = memory.pop("ends")
    memory["splines"] = [
        asdict(Splines.even(low, high, k, _is_cyclic(old)))
        for (low, high), k in zip(ends, memory["k"], strict=True)
    ]
    if not memory["size"].size:  # an empty array lost its shape
        memory["size"] = np.zeros((0, 0))
    return memory


def _is_cyclic(memory: Json) -> bool:
    """Tell a cycle by its projection, which was on a constant alone, and not on a line too."""
    return memory["projection"].shape[1:] == (1,)
