"""Draw new responses from a result, a few draws and rows at a time."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from bayesjoint.arrays import Array, Params
from bayesjoint.data.table import Table
from bayesjoint.predict.predictor import Predictor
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
    # In this order, a batch needs few distinct draws, each of which may be costly to prepare.
    order = np.argsort(chosen, kind="stable")
    places = np.flatnonzero(usable)
    for some in np.array_split(order, math.ceil(draws / _DRAWS_AT_ONCE)):
        distinct, repeats = np.unique(chosen[some], return_inverse=True)
        prepared = {name: value[repeats] for name, value in prepare(distinct).items()}
        prepared, marked = predictor.with_new_effects(prepared, table, rng)
        draw = partial(_responses, predictor, prepared, rng)
        responses_by_row = batches.gather(draw, marked, predictor.breadth(prepared, marked))
        found[np.ix_(some, places)] = responses_by_row.swapaxes(0, 1)
    return found


def _responses(
    predictor: Predictor, prepared: Params, rng: np.random.Generator, table: Table
) -> Array:
    return predictor.predictive(prepared, table).random(rng).swapaxes(0, 1)
