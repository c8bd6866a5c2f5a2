"""Read the forms of R's ``Surv``, as a right- or left-censored time or as an interval."""

import ast

from bayesjoint.data.spelling import as_typed

#: The arguments of R's function, in its order.
_ARGUMENTS = ("time", "time2", "event", "type", "origin")
_TYPES = ("right", "left", "interval", "counting", "interval2", "mstate")
_USAGE = "Write surv(time, event), surv(time, event, type='left') or interval(low, high)."


def rewrite(call: ast.Call) -> None:
    """Turn a call in place into ``surv(time, event, left=)`` or ``interval(low, high)``.

    Raises a `ValueError` for the forms that are neither.
    """
    given = _arguments(call)
    kind = _kind(call, given)
    time = given["time"]
    if "origin" in given:
        shifted = f"{as_typed(time)} - {as_typed(given['origin'])}"
        raise ValueError(
            f"{as_typed(call)} cannot have an origin. Subtract it from each time, as in {shifted}."
        )
    if kind == "counting":
        raise ValueError(
            f"{as_typed(call)} has delayed entry (left truncation) beside censoring, which is not "
            "supported. Leaving out the entry times would bias the fit, unless they are all zero. "
            "If no row is censored, write truncated(stop, lower=start)."
        )
    if kind == "mstate":
        raise ValueError(
            f"{as_typed(call)} is a multi-state model, which is not supported. For the hazard of "
            "one cause, censor the others, as in surv(time, cause == 'relapse')."
        )
    if kind == "interval":
        raise ValueError(
            f"{as_typed(call)} codes the kind of censoring in its event, which is not supported. "
            "Write interval(low, high), where low is missing in a left-censored row, high is "
            "missing in a right-censored one, and the two are equal for an exact time."
        )

    # With two arguments, R takes the second for whichever one the type needs.
    others = [given[name] for name in ("time2", "event") if name in given]
    if len(others) > 1 or (kind == "interval2" and not others):
        raise ValueError(f"{as_typed(call)} has the wrong number of columns. {_USAGE}")
    call.args = [time, others[0] if others else ast.Constant(1)]
    call.keywords = [ast.keyword("left", ast.Constant(True))] if kind == "left" else []
    if kind == "interval2":
        call.func = ast.Name("interval")


def _arguments(call: ast.Call) -> dict[str, ast.expr]:
    """Match the arguments as R does: by name first, and the rest by position."""
    given: dict[str, ast.expr] = {}
    for keyword in call.keywords:
        if keyword.arg not in _ARGUMENTS:
            raise ValueError(f"{as_typed(call)} has no argument {keyword.arg!r}. {_USAGE}")
        given[keyword.arg] = keyword.value
    free = [name for name in _ARGUMENTS if name not in given]
    given |= zip(free, call.args, strict=False)
    if len(call.args) > len(free) or "time" not in given:
        raise ValueError(f"{as_typed(call)} has the wrong number of columns. {_USAGE}")
    return given


def _kind(call: ast.Call, given: dict[str, ast.expr]) -> str:
    """Return the type of censoring, which R infers from the number of columns unless it is told."""
    if "type" not in given:
        return "counting" if "time2" in given and "event" in given else "right"
    kind = getattr(given["type"], "value", None)
    if kind not in _TYPES:
        raise ValueError(f"{as_typed(call)} has an unknown type. {_USAGE}")
    return str(kind)
