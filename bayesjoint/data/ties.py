"""Ties in a response, which give a continuous density something to spike on."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesjoint.arrays import Array

_LEAST_ROWS, _LEAST_SHARE = 5, 0.02  # fewer equal responses are a coincidence
_MOST_ROWS = 50_000  # that are looked at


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
        """Return None unless many rows are tied."""
        if not len(y):
            return None
        if len(y) > _MOST_ROWS:
            some = np.random.default_rng(0).choice(len(y), _MOST_ROWS, replace=False)
            y, w = y[some], w[some]
        values, which = np.unique(y, return_inverse=True)
        weights = np.bincount(which, w)
        shares, k = weights / w.sum(), int(weights.argmax())
        if len(values) < 2 or weights[k] < _LEAST_ROWS or shares[k] < _LEAST_SHARE:
            return None
        beside = np.pad(shares, 1)[[k, k + 2]].max()
        return cls(*map(float, (values[k], shares[k], beside, np.median(np.diff(values)))))

    def __str__(self) -> str:
        return f"{self.share:.0%} of the responses are tied at {self.value:g}"
