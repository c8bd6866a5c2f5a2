"""Draw new responses from a result, a few draws and rows at a time."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from bayesjoint.arrays import Array, Params, repeated
from bayesjoint.data.table import Table
from bayesjoint.objectives.predictor import Predictor
from bayesjoint.results import batches

_DRAWS_AT_ONCE = 250


def simulate(
    predictor: Predictor,
    prepare: Callable[[Array], Params],
    available: int,
    rows: batches.Rows,
    draws: int,
    rng: np.random.Generator,
) -> Array:
    """Return responses as (draws, rows...), each under one of the parameters' draws.

    Parameters
    ----------
    prepare : callable
        Returns the prepared parameters of the chosen draws, of which so many are `available`.
    """
    table, usable = rows
    responses = len(predictor.spec.response.labels)
    shape = (draws, len(usable), responses) if responses > 1 else (draws, len(usable))
    batches.check_size(f"{draws:,} draws of {len(usable):,} rows", math.prod(map(int, shape)))
    found = np.full(shape, np.nan)
    if not len(table):
        return found

    chosen = rng.integers(available, size=draws)
    estimate = prepare(np.zeros(1, int)) if available == 1 else None
    done = 0
    for some in np.array_split(chosen, math.ceil(draws / _DRAWS_AT_ONCE)):
        prepared = prepare(some) if estimate is None else repeated(estimate, len(some))
        prepared, marked = predictor.with_new_effects(prepared, table, rng)
        draw = partial(_responses, predictor, prepared, rng)
        responses_by_row = batches.gather(draw, marked, predictor.breadth(prepared, marked))
        found[done : done + len(some), usable] = responses_by_row.swapaxes(0, 1)
        done += len(some)
    return found


def _responses(
    predictor: Predictor, prepared: Params, rng: np.random.Generator, table: Table
) -> Array:
    return predictor.predictive(prepared, table).random(rng).swapaxes(0, 1)
