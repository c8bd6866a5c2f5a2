"""The four kinds of model, and the one place that says what each supports."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from bayesjoint.families import Family, Kernel
from bayesjoint.families.elliptical import Elliptical


class Feature(NamedTuple):
    """Something that only some kinds of model support.

    Attributes
    ----------
    title : str
        Its row in the manual's table.
    refusal : str
        The message for a model that lacks it. In that, {kind} names the kind of model, and {what}
        is the name by which the feature was asked for.
    """

    title: str
    refusal: str


#: Every feature, in the order of the manual's table.
FEATURES = {
    "scale": Feature("A `scale` formula", "A scale formula has no meaning for {kind}."),
    "skew": Feature("A `skew` formula", "A skew formula has no meaning for {kind}."),
    "nu": Feature("A `nu` formula", "A nu formula is not available for {kind}."),
    "zero": Feature("`zero=`", "zero is not available for {kind}."),
    "censored": Feature("A censored response", "A censored response is not available for {kind}."),
    "truncated": Feature(
        "A truncated response", "A truncated response is not available for {kind}."
    ),
    "original": Feature("`original=True`", "original=True is not available for {kind}."),
    "gate": Feature("A `gate` formula", "A gate formula has no meaning for one component."),
    "random": Feature(
        "Smooths and random effects",
        "Smooths and random effects are not available for {kind}. A spline such as cr(x, df=4) "
        "or a factor is.",
    ),
    "membership": Feature("`membership`", "membership has no meaning for one component."),
    "indicators": Feature("`indicators=True`", "indicators=True has no meaning for one component."),
    "tau_precision": Feature("`tau_precision`", "tau_precision has no meaning with one response."),
    "given": Feature("`given=` and `correlations`", "{what} has no meaning with one response."),
    "ridge": Feature("The ridge", "ridge has no meaning with {kind}."),
    "lqa": Feature('`solver="lqa"`', "solver='lqa' has no meaning with {kind}, which use ECM."),
    "approximate": Feature(
        '`solver="approximate"`',
        "solver='approximate' needs several normal responses and a penalty.",
    ),
    "validation": Feature(
        "`validation=`",
        "validation has no meaning for {kind}'s component-wise tuning.",
    ),
    "cp": Feature(
        '`select="cp"`',
        "select='cp' needs several responses, or a normal one of constant scale.",
    ),
    "surrogate": Feature(
        "`approximate`, and the spike-and-slab prior",
        "approximate and the spike-and-slab prior are not available for {kind}. Use sample.",
    ),
    "dask": Feature(
        "Rows on Dask",
        "Rows on Dask are not available for {kind}. Fit a sample of them in memory.",
    ),
    "psis": Feature("PSIS-LOO, in place of refitting", "The rows of {kind} are dependent."),
}


@dataclass(frozen=True)
class Kind:
    """A kind of model. Its objective and its recipe are looked up by `name`.

    Attributes
    ----------
    title, noun : str
        What the manual and a message call it.
    features : mapping
        The `FEATURES` that it has, each with the facts that must then hold of the model.
    leading : tuple of str
        The dimensions that all its parameters have first.
    dims : mapping
        The further dimensions of the parameters that it adds, or shapes in a way of its own.
    held : tuple of str
        The scalars that a penalised fit estimates first and then holds.
    """

    name: str
    title: str = field(compare=False)
    noun: str = field(compare=False)
    features: Mapping[str, tuple[str, ...]] = field(compare=False)
    leading: tuple[str, ...] = ()
    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict, compare=False)
    held: tuple[str, ...] = ()

    def has(self, feature: str, facts: Collection[str] = ()) -> bool:
        """Tell whether a model of this kind, of which these facts hold, has a feature."""
        return feature in self.features and all(fact in facts for fact in self.features[feature])

    def require(self, feature: str, facts: Collection[str] = (), what: str = "") -> None:
        """Refuse a feature that the model lacks. `what` is the name that it was asked for by."""
        if not self.has(feature, facts):
            refusal = FEATURES[feature].refusal
            raise ValueError(refusal.format(kind=self.noun, what=what or feature))


def _always(*features: str) -> dict[str, tuple[str, ...]]:
    """Return features that a kind has under no condition."""
    return dict.fromkeys(features, ())


JOINT = Kind(
    "joint",
    title="One response",
    noun="one response",
    features={
        **_always("scale", "skew", "nu", "zero", "random", "censored", "truncated", "original"),
        **_always("ridge", "lqa", "validation", "surrogate", "dask", "psis"),
        "cp": ("normal", "constant scale"),
    },
)
MIXTURE = Kind(
    "mixture",
    title="Mixture",
    noun="a mixture",
    features={
        **_always("scale", "skew", "nu", "gate", "random", "censored", "original"),
        **_always("membership", "indicators", "ridge", "lqa", "surrogate", "dask", "psis"),
    },
    leading=("component",),
    dims={"gate": ("gate_term",), "weights": ()},
)
MULTIVARIATE = Kind(
    "multivariate",
    title="Several responses",
    noun="several responses",
    features={
        **_always("tau_precision", "given", "validation", "cp", "psis"),
        "approximate": ("normal", "penalised"),
    },
    dims={
        "location": ("location_term", "response"),
        "precision": ("response", "response_2"),
        "skew": ("response",),
    },
    held=("nu",),
)
KERNEL = Kind(
    "kernel",
    title="Kernel",
    noun="family 'kernel'",
    features=_always("original", "ridge", "lqa", "validation"),
)
KINDS = (JOINT, MIXTURE, MULTIVARIATE, KERNEL)


def kind_of(family: Family, responses: int, components: int) -> Kind:
    """Return the kind of a model, or refuse one that would be of two kinds."""
    if responses > 1 and not isinstance(family, Elliptical):
        raise ValueError(
            f"Several responses have no meaning for family {family.name!r}. "
            "Choose normal, student_t, skew_normal or skew_t."
        )
    if responses > 1:
        kind = MULTIVARIATE
    elif isinstance(family, Kernel):
        kind = KERNEL
    elif components > 1:
        kind = MIXTURE
    else:
        kind = JOINT
    if components > 1 and kind != MIXTURE:
        raise ValueError(f"components has no meaning for {kind.noun}.")
    return kind


def table() -> str:
    """Return the manual's table of what each kind supports, in Markdown."""
    header = ["", *(kind.title for kind in KINDS)]
    rows = [header, ["---"] * len(header)]
    for name, feature in FEATURES.items():
        rows.append([feature.title, *(_table_cell(kind, name) for kind in KINDS)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _table_cell(kind: Kind, feature: str) -> str:
    if feature not in kind.features:
        return "no"
    conditions = kind.features[feature]
    return ", ".join(conditions) if conditions else "yes"


if __name__ == "__main__":
    print(table(), end="")
