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

#: A factor with over this many columns is refused, if it has one for this share of the rows.
_MOST_LONE_COLUMNS, _NEARLY_EVERY_ROW = 500, 0.9
#: A dense matrix of this order takes minutes to factorise as often as a fit does.
_SLOW_ORDER = 2500
_MOST_VARIANCES = 500  # with the correlations, in one random term
_SLOW_VARIANCES = 100
_DEPENDENT = 1e-10  # an eigenvalue of a correlation matrix that is zero but for rounding


def check(designs: Mapping[str, Design], table: Table) -> None:
    """Refuse the parts' terms that have no estimate in these rows, and warn of doubtful ones."""
    sizes = defaultdict[str, int](int)
    for part, design in designs.items():
        _check_factors(part, design, len(table))
        by_grouping = defaultdict[str, list[Group]](list)
        for group in design.groups:
            _check_size(group)
            by_grouping[group.grouping].append(group)
            sizes[group.grouping] += group.width
        for groups in by_grouping.values():
            if sum(group.width for group in groups) >= len(table):
                _check_effect_per_row(part, groups, designs.get("scale"), table)
    _warn_of_crossing(sizes)


def _check_factors(part: str, design: Design, rows: int) -> None:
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


def _warn_of_crossing(sizes: Mapping[str, int]) -> None:
    """Only the grouping with most effects is solved level by level."""
    others = sorted(sizes, key=sizes.__getitem__)[:-1]
    count = sum(sizes[grouping] for grouping in others)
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
    z, changes = _effects(groups, table)
    offset = scale.offset(table)
    by_scale = scale.matrix(table) * np.exp(offset - offset.max())  # each is the diagonal of a ∂V
    # With M = Z'Z in one level, the derivatives ZAZ' and ZBZ' have the product tr(AMBM) there.
    codes = groups[0].codes(table)
    by_level = np.zeros((codes.max() + 1, len(z), len(z)))
    np.add.at(by_level, codes, np.einsum("ar,br->rab", z, z))
    halves = changes[:, None] @ by_level
    of_effects = np.einsum("jlab,klba->jk", halves, halves, optimize=True)
    diagonals = np.einsum("jab,ar,br->jr", changes, z, z, optimize=True)
    of_errors = by_scale @ by_scale.T
    between = diagonals @ by_scale.T
    products = np.block([[of_effects, between], [between.T, of_errors]])
    return _rank(products) < _rank(of_effects) + _rank(of_errors)


def _effects(groups: list[Group], table: Table) -> tuple[Array, Array]:
    """Return Z' for one grouping's terms together, and G's derivative in each free entry."""
    columns: list[Array] = []
    entries = []
    for group in groups:
        own = group.inner.matrix(table)
        if group.bar.correlated:  # the model is the same, and a column far from 0 keeps its digits
            own = np.linalg.qr(own.T)[0].T
        entries += (len(columns) + np.transpose(group.regulariser.places)).tolist()
        columns += list(own)
    changes = np.zeros((len(entries), len(columns), len(columns)))
    for change, (i, j) in zip(changes, entries, strict=True):
        change[i, j] = change[j, i] = 1.0
    return np.array(columns), changes


def _rank(products: Array) -> int:
    sizes = np.sqrt(products.diagonal())
    sizes = np.where(sizes > 0, sizes, 1)
    correlations = products / np.outer(sizes, sizes)
    return int((np.linalg.eigvalsh(correlations) > _DEPENDENT).sum())
