"""Draw new responses from a result, a few draws and rows at a time."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from bayesjoint.arrays import Array, Params
from bayesjoint.data.table import Table
from bayesjoint.predict.predictor import Predictor
from bayesjoint.results import batches

#: The draws whose distributions are held at once.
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
    response_count = len(predictor.spec.response.labels)
    shape = [int(draws), len(usable)]  # in Python's integers, whose product cannot overflow
    if response_count > 1:
        shape.append(response_count)
    batches.check_size(f"{draws:,} draws of {len(usable):,} rows", math.prod(shape))
    responses = np.full(shape, np.nan)
    if not len(table):
        return responses

    chosen = rng.integers(available, size=draws)
    # In this order, a batch needs few distinct draws, each of which may be costly to prepare.
    order = np.argsort(chosen, kind="stable")
    places = np.flatnonzero(usable)
    for batch in np.array_split(order, math.ceil(draws / _DRAWS_AT_ONCE)):
        distinct, repeats = np.unique(chosen[batch], return_inverse=True)
        prepared = {name: value[repeats] for name, value in prepare(distinct).items()}
        # The rows of a new level share its effect, so that is drawn before the rows are divided.
        prepared, with_levels = predictor.with_new_effects(prepared, table, rng)
        draw = partial(_draw_responses, predictor, prepared, rng)
        by_row = batches.gather(draw, with_levels, predictor.breadth(prepared, with_levels))
        responses[np.ix_(batch, places)] = by_row.swapaxes(0, 1)
    return responses


def _draw_responses(
    predictor: Predictor, prepared: Params, rng: np.random.Generator, table: Table
) -> Array:
    """Return one response for each row and draw, as (rows, draws, ...)."""
    return predictor.predictive(prepared, table).random(rng).swapaxes(0, 1)
