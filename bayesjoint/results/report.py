"""A result in print, and in a notebook."""

from html import escape
from typing import NamedTuple, Self

import pandas as pd

from bayesjoint.errors import check_count, printable
from bayesjoint.results import derived, links
from bayesjoint.spec import Spec

#: The most lines of the table that are printed, by default.
MOST_ROWS = 80
#: The most responses whose correlations are listed.
_MOST_RESPONSES = 5


class Body(NamedTuple):
    """What a fit or a posterior says of itself, above and below its table of coefficients."""

    headings: list[str]
    table: pd.DataFrame
    footer: str


class Report(NamedTuple):
    """A table of coefficients, between the lines that go above and below it."""

    above: list[str]
    table: pd.DataFrame
    below: list[str]

    @classmethod
    def of(cls, spec: Spec, body: Body, estimate_of: derived.EstimateOf, notes: list[str]) -> Self:
        """Add the model, any residual correlations, and the notes."""
        above = [*_model_lines(spec), *body.headings]
        below = [*_correlation_lines(spec, estimate_of), body.footer]
        if spec.has_groups:
            below.append("Each level's own effects are in group_effects().")
        below += [f"Note: {note}" for note in notes]
        return cls(above, body.table, below)

    def text(self, most_rows: int | None) -> str:
        """Return it as plain text."""
        if most_rows is not None:
            check_count("most_rows", most_rows)
        table = ""
        if len(self.table):
            table = self.table.to_string(float_format=_number, na_rep="", max_rows=most_rows)
        lines = [*self.above, "", table, "", *self._omission_lines(most_rows), *self.below]
        return printable("\n".join(lines))

    def html(self) -> str:
        """Return it as HTML."""
        table = self.table.to_html(float_format=_number, na_rep="", max_rows=MOST_ROWS, escape=True)
        above = "<br>".join(map(escape, self.above))
        below = "<br>".join(map(escape, [*self._omission_lines(MOST_ROWS), *self.below]))
        inner = f"<p>{above}</p>{table}<p>{below}</p>"
        # The classes and the spans keep MathJax from pairing up dollar signs in names.
        page = f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'
        return page.replace("$", "<span>$</span>")

    def _omission_lines(self, most_rows: int | None) -> list[str]:
        """Say how many lines pandas takes out of the table, if it takes any."""
        total = len(self.table)
        if most_rows is None or total <= most_rows:
            return []
        # pandas keeps as many lines at each end, and at least the first.
        shown = max(2 * (most_rows // 2), 1)
        hidden = total - shown
        return [
            f"{hidden} of {total} lines are not shown. To see them all, use summary() or "
            "text(most_rows=None)."
        ]


def _model_lines(spec: Spec) -> list[str]:
    """Return the lines that say what was fitted."""
    lines = spec.describe()
    if any(line.endswith(" ...") for line in lines):
        lines.append("  (a long formula is cut here, and is whole in spec.formulas)")
    if abs(spec.total_weight - spec.fitted_rows) > 1e-6 * spec.fitted_rows:
        lines.append(f"Case weights: the rows count as {spec.total_weight:.8g}")
    return [*lines, *links.describe(spec)]


def _correlation_lines(spec: Spec, estimate_of: derived.EstimateOf) -> list[str]:
    """Return a line on the residual correlations, if there are several responses."""
    responses = len(spec.response.labels)
    if responses == 1:
        return []
    if responses > _MOST_RESPONSES:
        return ["The residual correlations are in correlations()."]
    correlations = derived.estimated_correlations(spec, estimate_of)
    pairs = [f"{first} and {second} {r:.2f}" for (first, second), r in correlations.items()]
    return [f"Residual correlations: {'; '.join(pairs)}."]


def _number(value: float) -> str:
    """Format to four significant digits, but spare thousands and millions an exponent."""
    return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.4g}"
