"""How each piece of a formula was typed, so that an error can quote it.

A term's *label* has one layout however it was typed, because saved files and ``keep=`` rely on it:
``I(a^2 | b)`` is labelled ``I(a ** 2 or b)``. A message should show the former.
"""

import ast
from collections.abc import Sequence
from itertools import accumulate

#: The attribute of a node that holds the expression's text, and the node's start and stop in it.
_ATTRIBUTE = "typed_at"


def record(code: ast.expr, words: Sequence[str], typed: Sequence[str]) -> None:
    """Note on each node of a tree where it stands in the formula.

    Parameters
    ----------
    code : ast.expr
        What Python parsed from the `words`, joined by single spaces.
    words, typed : list of str
        Each token as Python read it, and as it was typed with the space before it.
    """
    text = "".join(typed)
    typed_starts = [0, *accumulate(map(len, typed))]
    # Python counts a node's columns in bytes.
    word_starts = [0, *accumulate(len(word.encode()) + 1 for word in words)]
    place = dict(zip(word_starts, typed_starts, strict=True))
    for node in ast.walk(code):
        if isinstance(node, ast.expr):
            start = place.get(node.col_offset)
            stop = place.get((node.end_col_offset or 0) + 1)
            if start is not None and stop is not None:
                setattr(node, _ATTRIBUTE, (text, start, stop))


def as_typed(node: ast.expr) -> str:
    """Return a node's text in the formula, or Python's layout of one that nobody typed."""
    if not hasattr(node, _ATTRIBUTE):
        return ast.unparse(node)
    text, start, stop = getattr(node, _ATTRIBUTE)
    return text[start:stop].strip()
