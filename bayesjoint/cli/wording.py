"""Reword the library's messages for the command line, where arguments are flags."""

import re

#: The library's advice, and what it is on the command line.
_ADVICE = {
    "tau=None to tune it": "leave --tau out to tune it",
    "family=bj.Kernel(bandwidth=...)": "--bandwidth",
    "kind='quantile', with q=0.5": "--quantile 0.5",
    "Look at fit.path": "Try one with --tau",
    "(draws=, thin=)": "(--draws, --thin)",
    "Pass it again: bj.load(path, family=...)": "Only Python can load it",
    "tau_precision": "--tau-precision",
    "Pass the values themselves, as in groups=": "Only Python can take its values, as groups=",
    "Pass the data too.": "Pass the file too, by --data.",
    "scale='C(g)'": "--scale 'C(g)'",
    "scale='0 + offset(log(v))'": "--scale '0 + offset(log(v))'",
    "original=True": "--original",
    "data=False": "--no-data",
    "by groups=,": "by --groups,",
    "summary() lists them": "--json lists them",
    "are in group_effects()": "are in Python's bj.load(file).group_effects()",
    "are in correlations()": "are in Python's bj.load(file).correlations()",
}
#: The arguments that have a flag of the same name.
_FLAGS = "family|zero|select|prior|target_accept|sheet|decimal|encoding"
_OPTION = rf"\bthe option (?P<option>{_FLAGS})"
_ASSIGNMENT = rf"\b(?P<flag>{_FLAGS})=(?P<value>'[^']*'|[\d.]*\d)"
#: A quoted name is matched only so that nothing inside it is reworded.
_QUOTED_NAME = r"(?<!\w)'[^']*'"
_WORDING = re.compile("|".join([_OPTION, _ASSIGNMENT, *map(re.escape, _ADVICE), _QUOTED_NAME]))


def in_flags(message: str) -> str:
    """Reword the arguments that a message names as the flags that set them."""
    return _WORDING.sub(_reworded, message)


def _reworded(match: re.Match[str]) -> str:
    argument = match["option"] or match["flag"]
    if not argument:
        return _ADVICE.get(match[0], match[0])
    flag = "--" + argument.replace("_", "-")
    value = (match["value"] or "").strip("'")
    return f"{flag} {value}".strip()
