"""A prediction with its interval."""

from typing import NamedTuple

from bayesjoint.arrays import Array


class _Ends(NamedTuple):
    """The fields of `Interval`. Only a subclass of a named tuple can have another attribute."""

    estimate: Array
    lower: Array
    upper: Array


class Interval(_Ends):
    """The named tuple ``(estimate, lower, upper)`` of a prediction with its equal-tailed interval.

    Attributes
    ----------
    note : str
        What the interval is, and whether it allows for the selection of terms.
    """

    note = ""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.note}"
