"""A result in print, and in a notebook."""

from html import escape
from typing import Any, NamedTuple, Self

import pandas as pd

from bayesjoint.errors import printable
from bayesjoint.results import derived
from bayesjoint.spec import Spec

MOST_ROWS = 80  # of the table, by default
_MOST_RESPONSES = 5  # whose correlations are listed

#: What a kind of result says of itself: lines above its table, the table, and a line below it.
type Body = tuple[list[str], pd.DataFrame, str]


class Report(NamedTuple):
    """A table of coefficients, between the lines that go above and below it."""

    above: list[str]
    table: pd.DataFrame
    below: list[str]

    @classmethod
    def of(cls, spec: Spec, body: Body, estimator: derived.Estimator, notes: list[str]) -> Self:
        """Add the model, any residual correlations, and the notes."""
        above, table, below = body
        if 1 < len(spec.response.labels) <= _MOST_RESPONSES:
            pairs: Any = derived.correlations(spec, estimator)["estimate"].items()
            words = "; ".join(f"{a} and {b} {r:.2f}" for (a, b), r in pairs)
            below = f"Residual correlations: {words}.\n{below}"
        return cls([*spec.describe(), *above], table, [below, *(f"Note: {n}" for n in notes)])

    def text(self, most_rows: int | None) -> str:
        """Return it as plain text."""
        table = self.table.to_string(float_format=_number, na_rep="", max_rows=most_rows)
        lines = [*self.above, "", table if len(self.table) else "", "", *self.below]
        return printable("\n".join(lines))

    def html(self) -> str:
        """Return it as HTML."""
        table = self.table.to_html(float_format=_number, na_rep="", max_rows=MOST_ROWS, escape=True)
        above, below = ("<br>".join(map(escape, lines)) for lines in (self.above, self.below))
        inner = f"<p>{above}</p>{table}<p>{below}</p>"
        # The classes and the spans keep MathJax from pairing up dollar signs in names.
        page = f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'
        return page.replace("$", "<span>$</span>")


def _number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"
