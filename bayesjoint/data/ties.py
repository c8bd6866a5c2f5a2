"""Ties in a response, which give a continuous density something to spike on."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesjoint.arrays import Array

#: Equal responses are a coincidence unless they are at least this many, ...
_LEAST_ROWS = 5
#: ... and at least this share of all.
_LEAST_SHARE = 0.02
#: Beyond this many rows, a sample of them is looked at.
_MOST_ROWS = 50_000


@dataclass(frozen=True)
class Ties:
    """The commonest value of a response.

    Attributes
    ----------
    value, share : float
        The value, and its share of the weight.
    beside : float
        The larger share of the two values next to it.
    resolution : float
        The median gap between neighbouring values: 1 for whole numbers.
    """

    value: float
    share: float
    beside: float
    resolution: float

    @classmethod
    def find(cls, y: Array, w: Array) -> Self | None:
        """Describe the commonest value of y under the weights w, or return None if it is rare."""
        if not len(y):
            return None
        if len(y) > _MOST_ROWS:
            sample = np.random.default_rng(0).choice(len(y), _MOST_ROWS, replace=False)
            y = y[sample]
            w = w[sample]
        values, value_of_row = np.unique(y, return_inverse=True)
        counts = np.bincount(value_of_row, w)
        shares = counts / w.sum()
        mode = int(counts.argmax())
        if len(values) < 2 or counts[mode] < _LEAST_ROWS or shares[mode] < _LEAST_SHARE:
            return None
        neighbours = [k for k in (mode - 1, mode + 1) if 0 <= k < len(values)]
        return cls(
            value=float(values[mode]),
            share=float(shares[mode]),
            beside=float(shares[neighbours].max()),
            resolution=float(np.median(np.diff(values))),
        )

    def __str__(self) -> str:
        return f"{self.share:.0%} of the responses are tied at {self.value:g}"
