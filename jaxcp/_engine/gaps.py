"""Closing the gaps that missing rows leave, on the device."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._engine.statistics import running_sum
from jaxcp._models.contract import Row, Series
from jaxcp._numerics.backend import padded_length
from jaxcp._numerics.trees import select, take


class Closed(NamedTuple):
    """The rows that are present, and how they lie among all rows."""

    series: Series  # of one harmless row if all are missing
    missing: Array
    place: Array  # in the series, of each row or the last one before it; -1 if there is none
    order: Array  # the row that each place holds


def without_gaps(rows: Row) -> Closed:
    """Drop the rows in which any column is NaN, and pad with the last that is left."""
    number = len(rows.y)
    gaps = [jnp.isnan(column).reshape(number, -1).any(1) for column in jax.tree.leaves(rows)]
    missing = functools.reduce(jnp.logical_or, gaps)
    # NaN goes before any arithmetic, where it would reach the gradient even if masked later.
    rows = jax.tree.map(lambda column: select(~missing, column, jnp.ones_like(column[0])), rows)
    place, length = running_sum((~missing).astype(jnp.int32)) - 1, padded_length(number)
    order = jnp.zeros(length, jnp.int32).at[jnp.where(missing, length, place)]
    held = order.set(jnp.arange(number, dtype=jnp.int32), mode="drop")
    held = held[jnp.clip(jnp.arange(length), 0, place[-1])]
    return Closed(Series(take(rows, held), jnp.maximum(place[-1] + 1, 1)), missing, place, held)
