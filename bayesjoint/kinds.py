"""The four kinds of model, and the one place that says what each supports."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from bayesjoint.families import Family, Kernel
from bayesjoint.families.elliptical import Elliptical

#: Each feature's row in the manual, and its refusal, in which {kind} names the kind of model.
FEATURES = {
    "scale": ("A `scale` formula", "A scale formula has no meaning for {kind}."),
    "skew": ("A `skew` formula", "A skew formula has no meaning for {kind}."),
    "nu": ("A `nu` formula", "A nu formula is not available for {kind}."),
    "zero": ("`zero=`", "zero is not available for {kind}."),
    "censored": ("A censored response", "A censored response is not available for {kind}."),
    "truncated": ("A truncated response", "A truncated response is not available for {kind}."),
    "original": ("`original=True`", "original=True is not available for {kind}."),
    "gate": ("A `gate` formula", "A gate formula has no meaning for one component."),
    "random": (
        "Smooths and random effects",
        "Smooths and random effects are not available for {kind}. A spline such as cr(x, df=4) "
        "or a factor is.",
    ),
    "membership": ("`membership`", "membership has no meaning for one component."),
    "indicators": ("`indicators=True`", "indicators=True has no meaning for one component."),
    "tau_precision": ("`tau_precision`", "tau_precision has no meaning with one response."),
    "given": ("`given=` and `correlations`", "{what} has no meaning with one response."),
    "ridge": ("The ridge", "ridge has no meaning with {kind}."),
    "lqa": ('`solver="lqa"`', "solver='lqa' has no meaning with {kind}, which use ECM."),
    "approximate": (
        '`solver="approximate"`',
        "solver='approximate' needs several normal responses and a penalty.",
    ),
    "validation": (
        "`validation=`",
        "validation has no meaning for {kind}'s component-wise tuning.",
    ),
    "cp": (
        '`select="cp"`',
        "select='cp' needs several responses, or a normal one of constant scale.",
    ),
    "surrogate": (
        "`approximate`, and the spike-and-slab prior",
        "approximate and the spike-and-slab prior are not available for {kind}. Use sample.",
    ),
    "dask": (
        "Rows on Dask",
        "Rows on Dask are not available for {kind}. Fit a sample of them in memory.",
    ),
    "psis": ("PSIS-LOO, in place of refitting", "The rows of {kind} are dependent."),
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
    leading, dims
        The dimensions that all its parameters have, and those of the parameters that it adds or
        shapes in a way of its own.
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
        return feature in self.features and {*self.features[feature]} <= {*facts}

    def require(self, feature: str, facts: Collection[str] = (), what: str = "") -> None:
        """Refuse a feature that the model lacks. `what` is the name that it was asked for by."""
        if not self.has(feature, facts):
            raise ValueError(FEATURES[feature][1].format(kind=self.noun, what=what or feature))


def _always(names: str) -> dict[str, tuple[str, ...]]:
    return dict.fromkeys(names.split(), ())


JOINT = Kind(
    "joint",
    "One response",
    "one response",
    _always("scale skew nu zero censored truncated original random ridge lqa validation")
    | _always("surrogate dask psis")
    | {"cp": ("normal", "constant scale")},
)
MIXTURE = Kind(
    "mixture",
    "Mixture",
    "a mixture",
    _always("scale skew nu censored original gate random membership indicators ridge lqa")
    | _always("surrogate dask psis"),
    leading=("component",),
    dims={"gate": ("gate_term",), "weights": ()},
)
MULTIVARIATE = Kind(
    "multivariate",
    "Several responses",
    "several responses",
    _always("tau_precision given validation cp psis") | {"approximate": ("normal", "penalised")},
    dims={
        "location": ("location_term", "response"),
        "precision": ("response", "response_2"),
        "skew": ("response",),
    },
    held=("nu",),
)
KERNEL = Kind("kernel", "Kernel", "family 'kernel'", _always("original ridge lqa validation"))
KINDS = (JOINT, MIXTURE, MULTIVARIATE, KERNEL)


def kind_of(family: Family, responses: int, components: int) -> Kind:
    """Return the kind of a model, or refuse one that would be of two kinds."""
    if responses > 1 and not isinstance(family, Elliptical):
        raise ValueError(
            f"Several responses have no meaning for family {family.name!r}. "
            "Choose normal, student_t, skew_normal or skew_t."
        )
    kind = MULTIVARIATE if responses > 1 else KERNEL if isinstance(family, Kernel) else JOINT
    if components > 1 and kind != JOINT:
        raise ValueError(f"components has no meaning for {kind.noun}.")
    return MIXTURE if components > 1 else kind


def table() -> str:
    """Return the manual's table of what each kind supports, in Markdown."""
    rows = [["", *(kind.title for kind in KINDS)], ["---"] * (1 + len(KINDS))]
    for feature, (title, _) in FEATURES.items():
        needs = [kind.features.get(feature, ("no",)) for kind in KINDS]
        rows.append([title, *(", ".join(facts) or "yes" for facts in needs)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


if __name__ == "__main__":
    print(table(), end="")
