"""Terms that the rows cannot tell from the errors, or that are too large to have been meant.

These checks count levels and effects, and so come before anything large is built.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from bayesjoint.arrays import Array
from bayesjoint.data import limits
from bayesjoint.data.table import Table
from bayesjoint.design.design import Design
from bayesjoint.design.factors import Levels
from bayesjoint.design.groups import Group
from bayesjoint.errors import DataWarning, warn

#: A factor is refused if it has over this many columns, ...
_MOST_LONE_COLUMNS = 500
#: ... and has one for at least this share of the rows.
_NEARLY_EVERY_ROW = 0.9
#: A dense matrix of this order takes minutes to factorise as often as a fit does.
_SLOW_ORDER = 2500
#: One random term may have this many variances and correlations.
_MOST_VARIANCES = 500
#: Beyond this many, it is slow enough to warn of.
_SLOW_VARIANCES = 100
#: An eigenvalue of a correlation matrix below this is zero but for rounding.
_DEPENDENT = 1e-10


def check(designs: Mapping[str, Design], table: Table) -> None:
    """Refuse the parts' terms that have no estimate in these rows, and warn of doubtful ones."""
    effects_by_grouping = defaultdict[str, int](int)
    for part, design in designs.items():
        _check_factors(part, design, len(table))
        by_grouping = defaultdict[str, list[Group]](list)
        for group in design.groups:
            _check_size(group)
            by_grouping[group.grouping].append(group)
            effects_by_grouping[group.grouping] += group.width
        for groups in by_grouping.values():
            if sum(group.width for group in groups) >= len(table):
                _check_effect_per_row(part, groups, designs.get("scale"), table)
    _warn_of_crossing(effects_by_grouping)


def _check_factors(part: str, design: Design, rows: int) -> None:
    """Refuse a fixed factor with a level for nearly every row, and warn of one with very many."""
    for term in design.terms:
        if not any(isinstance(coding, Levels) for coding, _ in term.factors):
            continue
        counts = f"{term.name} has {term.width:,} columns in the {part}, for {rows:,} rows"
        if term.width > _MOST_LONE_COLUMNS and term.width >= _NEARLY_EVERY_ROW * rows:
            raise ValueError(
                f"{counts}, so it could fit each row by itself. Leave it out if it identifies the "
                "rows, and do not make a factor of a measurement. Otherwise merge its levels."
            )
        crowded = term.width > max(limits.UNDECLARED_LEVELS, rows / 2)
        if crowded or term.width > _SLOW_ORDER:
            warn(
                f"{counts}. The time of a fit grows with the cube of that number. A random "
                "effect, as in (1 | g), is much faster, and suits levels that have few rows.",
                DataWarning,
            )


def _check_size(group: Group) -> None:
    """Refuse a random effect whose covariance matrix has too many entries to estimate."""
    effects = group.regulariser.width
    variances = len(group.regulariser.is_sd)
    if variances > _MOST_VARIANCES:
        raise ValueError(
            f"{group.name} has {effects:,} effects for each level of {group.grouping!r}, and so "
            f"{variances:,} variances and correlations; the limit is {_MOST_VARIANCES}. The group "
            "goes to the right of the bar. For one variance over a factor f, write (1 | g:f)."
        )
    if variances > _SLOW_VARIANCES:
        warn(
            f"{group.name} has {variances:,} variances and correlations, which can take many "
            "minutes to estimate. For one variance over a factor f, write (1 | g:f).",
            DataWarning,
        )
    limits.check_memory(group.name, variances * effects * group.width)


def _warn_of_crossing(effects: Mapping[str, int]) -> None:
    """Warn if crossed groupings, with so many `effects` each, would make a fit slow."""
    smallest_first = sorted(effects, key=lambda grouping: effects[grouping])
    # Only the grouping with most effects is solved level by level.
    others = smallest_first[:-1]
    count = sum(effects[grouping] for grouping in others)
    if count > _SLOW_ORDER:
        warn(
            f"The {count:,} effects of {' and '.join(map(repr, others))} form a dense matrix, so "
            "a fit will be slow: its time grows with the cube of that number.",
            DataWarning,
        )


def _check_effect_per_row(
    part: str, groups: list[Group], scale: Design | None, table: Table
) -> None:
    """Judge the terms of one grouping that has at least as many effects as there are rows."""
    names = " + ".join(group.name for group in groups)
    grouping = groups[0].grouping
    rows = len(table)
    level_per_row = len(groups[0].seen) == rows
    if level_per_row:
        counts = f"{grouping!r} has a level for every one of the {rows} rows"
    else:
        counts = f"it has {sum(group.width for group in groups)} effects for {rows} rows"
    if part != "location":
        if level_per_row:
            raise ValueError(f"{names} in the {part} cannot be told from the errors: {counts}.")
        return
    if scale is None or not scale.labels:
        return  # the errors' variance is known, as for Poisson counts or in a meta-analysis
    if _mimics_errors(groups, scale, table):
        raise ValueError(
            f"{names} cannot be told from the errors, whose variance is estimated too: {counts}. "
            "Use fewer effects or a coarser group. Or leave the errors no free variance, by "
            "family='poisson' for counts or by scale='0 + offset(log(v))' for known variances v."
        )
    warn(
        f"{names} could fit every row exactly: {counts}. Only the pattern of the variances and "
        "covariances tells it from the errors, so its sds and the scale may be well off.",
        DataWarning,
    )


def _mimics_errors(groups: list[Group], scale: Design, table: Table) -> bool:
    """Tell whether a change in the effects' covariance can undo one in the errors' variance.

    The rows' covariance is V = ZGZ' + diag(σ²). It has a derivative in each entry of G, and one in
    each coefficient of the scale. They are confounded if the spans of those two sets intersect,
    which shows in the ranks of the matrix of products tr(∂V ∂V).
    """
    # In the subscripts, a and b are columns of Z, j and k entries of G, l a level, and r a row.
    z, dg = _columns_and_derivatives(groups, table)

    # With M = Z'Z in one level, the derivatives ZAZ' and ZBZ' have the product tr(AMBM) there.
    codes = groups[0].codes(table)
    m_by_level = np.zeros((codes.max() + 1, len(z), len(z)))
    np.add.at(m_by_level, codes, np.einsum("ar,br->rab", z, z))
    dg_times_m = dg[:, None] @ m_by_level
    of_effects = np.einsum("jlab,klba->jk", dg_times_m, dg_times_m, optimize=True)

    # A derivative in a coefficient of the scale is diagonal: σ² times that coefficient's column.
    offset = scale.offset(table)
    error_diagonals = scale.matrix(table) * np.exp(offset - offset.max())
    of_errors = error_diagonals @ error_diagonals.T

    effect_diagonals = np.einsum("jab,ar,br->jr", dg, z, z, optimize=True)
    between = effect_diagonals @ error_diagonals.T
    products = np.block([[of_effects, between], [between.T, of_errors]])
    return _rank(products) < _rank(of_effects) + _rank(of_errors)


def _columns_and_derivatives(groups: list[Group], table: Table) -> tuple[Array, Array]:
    """Return Z' for one grouping's terms together, and G's derivative in each free entry."""
    columns: list[Array] = []
    free_entries = []
    for group in groups:
        inner = group.inner.matrix(table)
        if group.bar.correlated:
            # Orthonormal columns give the same model, and keep the digits of one far from 0.
            inner = np.linalg.qr(inner.T).Q.T
        corner = len(columns)  # of this term's block in G
        free_entries += (corner + np.transpose(group.regulariser.places)).tolist()
        columns += list(inner)

    derivatives = np.zeros((len(free_entries), len(columns), len(columns)))
    for derivative, (i, j) in zip(derivatives, free_entries, strict=True):
        derivative[i, j] = 1.0
        derivative[j, i] = 1.0
    return np.array(columns), derivatives


def _rank(products: Array) -> int:
    """Return the rank of a matrix of inner products, whatever the lengths of its vectors."""
    lengths = np.sqrt(products.diagonal())
    lengths = np.where(lengths > 0, lengths, 1)
    correlations = products / np.outer(lengths, lengths)
    return int((np.linalg.eigvalsh(correlations) > _DEPENDENT).sum())
