"""A note on a result: what is doubtful about it, and what the user can do."""

from collections.abc import Iterable
from typing import Self

from bayesjoint.errors import warn


class Note(str):
    """A doubt about a result. It is the text of its cause and its remedy, and is warned of.

    Attributes
    ----------
    code : str
        Names the kind of doubt, such as ``"rival_optima"``, whatever its wording. It is empty in a
        note from a file of format 1 or 2.
    cause, remedy : str
        Whole sentences. The remedy may be empty, and names only parts that the model has.
    """

    code: str
    cause: str
    remedy: str

    def __new__(cls, code: str, cause: str, remedy: str = "") -> Self:
        """Join the cause and the remedy."""
        note = super().__new__(cls, f"{cause} {remedy}".strip())
        note.code = code
        note.cause = cause
        note.remedy = remedy
        return note

    def __getnewargs__(self) -> tuple[str, str, str]:  # type: ignore[override]
        return self.code, self.cause, self.remedy


class Remark(Note):
    """A note that is no reason to doubt a result, and so is printed but not warned of."""


class ErrorNote(Note):
    """A note on one kind of standard errors, which goes when they are replaced."""


def as_note(text: str) -> Note:
    """Return a note as it is, and other text as a note without a code."""
    return text if isinstance(text, Note) else Note("", text)


def warn_of(notes: Iterable[str]) -> None:
    """Warn of each note on a fit that is not a `Remark`."""
    for note in notes:
        if not isinstance(note, Remark):
            warn(note)
