"""A result in print, and in a notebook."""

from html import escape
from typing import Any, NamedTuple, Self

import pandas as pd

from bayesjoint.errors import check_count, printable
from bayesjoint.results import derived, links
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
        above, table, footer = body
        below = [*_correlations(spec, estimator), footer]
        if spec.has_groups:
            below.append("Each level's own effects are in group_effects().")
        below += [f"Note: {note}" for note in notes]
        return cls([*_model(spec), *above], table, below)

    def text(self, most_rows: int | None) -> str:
        """Return it as plain text."""
        if most_rows is not None:
            check_count("most_rows", most_rows)
        table = self.table.to_string(float_format=_number, na_rep="", max_rows=most_rows)
        below = [*self._cut(most_rows), *self.below]
        return printable("\n".join([*self.above, "", table if len(self.table) else "", "", *below]))

    def html(self) -> str:
        """Return it as HTML."""
        table = self.table.to_html(float_format=_number, na_rep="", max_rows=MOST_ROWS, escape=True)
        above = "<br>".join(map(escape, self.above))
        below = "<br>".join(map(escape, [*self._cut(MOST_ROWS), *self.below]))
        inner = f"<p>{above}</p>{table}<p>{below}</p>"
        # The classes and the spans keep MathJax from pairing up dollar signs in names.
        page = f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'
        return page.replace("$", "<span>$</span>")

    def _cut(self, most_rows: int | None) -> list[str]:
        """Say how many lines pandas takes out of the table. It keeps as many at each end."""
        total = len(self.table)
        if most_rows is None or total <= most_rows:
            return []
        hidden = total - max(most_rows // 2 * 2, 1)
        return [
            f"{hidden} of {total} lines are not shown. To see them all, use summary() or "
            "text(most_rows=None)."
        ]


def _model(spec: Spec) -> list[str]:
    """Return the lines that say what was fitted."""
    lines = spec.describe()
    if any(line.endswith(" ...") for line in lines):
        lines.append("  (a long formula is cut here, and is whole in spec.formulas)")
    if abs(spec.total_weight - spec.fitted_rows) > 1e-6 * spec.fitted_rows:
        lines.append(f"Case weights: the rows count as {spec.total_weight:.8g}")
    return [*lines, *links.describe(spec)]


def _correlations(spec: Spec, estimator: derived.Estimator) -> list[str]:
    responses = len(spec.response.labels)
    if responses == 1:
        return []
    if responses > _MOST_RESPONSES:
        return ["The residual correlations are in correlations()."]
    pairs: Any = derived.correlations(spec, estimator)["estimate"].items()
    words = "; ".join(f"{a} and {b} {r:.2f}" for (a, b), r in pairs)
    return [f"Residual correlations: {words}."]


def _number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"
