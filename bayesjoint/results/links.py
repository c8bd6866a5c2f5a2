"""What each part's coefficients add up to, in words for a report."""

from bayesjoint.families import FAMILIES
from bayesjoint.families.parameters import IDENTITY
from bayesjoint.spec import Spec

_LOG_VARIANCE = "log sigma^2"
_LOG_SQUARED_CV = "log(variance/mean^2)"
#: The families whose location is not on the scale of y, or whose scale is not log σ².
_LOCATION_AND_SCALE = {
    "lognormal": ("log mean", _LOG_SQUARED_CV),
    "gamma": ("log mean", _LOG_SQUARED_CV),
    "weibull": ("log lambda", "log(1/shape^2)"),
    "box_cox_normal": ("log mu", _LOG_VARIANCE),
    "box_cox_t": ("log mu", _LOG_VARIANCE),
    "beta": ("logit mean", "log(1/(a + b))"),
    "poisson": ("log mean", ""),
    "negative_binomial": ("log mean", "log alpha, where variance = mean + alpha mean^2"),
}


def describe(spec: Spec) -> list[str]:
    """Return a line that gives the link of each part that has one, if any has."""
    links = _of_location_and_scale(spec)
    if "zero" in spec.designs:
        if "location" in links:
            links["location"] += ", apart from the extra zeros"
        links["zero"] = "log-odds of an extra zero"
    links["nu"] = "log nu"
    if "gate" in spec.designs and spec.formulas["gate"].strip(" ~") != "1":
        links["gate"] = "log-odds against component 0"
    words = [f"{part} is {link}" for part, link in links.items() if part in spec.designs]
    return [f"Links: {'; '.join(words)}"] if words else []


def _of_location_and_scale(spec: Spec) -> dict[str, str]:
    """Return the links of the location and the scale, but not an identity or an unknown one."""
    family = spec.family
    if family.name not in FAMILIES or not family.has_density_of(FAMILIES[family.name]):
        return {}  # a user's log-density applies its own links
    if family.name not in _LOCATION_AND_SCALE:
        return {"scale": _LOG_VARIANCE} if family.support.link == IDENTITY else {}
    location, scale = _LOCATION_AND_SCALE[family.name]
    return {"location": location, "scale": scale}
