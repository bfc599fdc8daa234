"""Grouping adjacent rows into cells, each of which one row represents.

Rows that share a cell must be alike as changes: they must have the same likely neighbours. So a
cell holds a small probability, and a short stretch of the random walk that the log probability
makes near a change. That length is the walk's quadratic variation, which for any one change is
about the same whether the change is sharp or vague.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._engine.pruned.settings import CAPACITY
from jaxcp._engine.statistics import running, running_sum
from jaxcp._numerics.special import decay, log

_MASS = 0.05  # the expected number of changes in a cell, at the usual capacity
_VARIATION = 2.0  # squared nats in a cell
_TWICE = 1.5e-4  # a cell's probability, times the prior probability of another change in it
_SLIGHT = 2e-4  # a row less probable than this adds nothing to the variation
_LEAST = -60.0  # log weights are raised to this, so that every cell has a median
_ONE = 1 << 24


class Cells(NamedTuple):
    """An entry for each row."""

    log_boost: Array  # added to a representative's log odds; -inf at the other rows
    owner: Array  # the row that represents this one
    share: Array  # of its cell's probability; a second change takes the cell's sum above one
    misjudged: Any = None  # the load that the row has for its errors in earlier rounds


def weights_of(log_weights: Array, allowed: Array) -> Array:
    """Probabilities that are above zero at every row where a segment may start."""
    return jnp.where(allowed, decay(jnp.minimum(jnp.fmax(log_weights, _LEAST), 0)), 0)


def fineness(capacity: int, length: int) -> float:
    """How many times finer than usual the cells are. Coarser ones would hide their own errors.

    The worst of many changes sets the error, so a long series would otherwise need another round.
    """
    return max(capacity / CAPACITY, 1) ** 0.5 * min(max(length / 65_536, 1) ** 0.25, 2)


def load_by_mass(weights: Array, log_odds: Array | None) -> Array:
    """The part of a cell that each row fills by its probability, and by that of a second change."""
    if log_odds is None:
        return weights / _MASS
    return jnp.maximum(
        weights / _MASS, jnp.sqrt(weights * decay(jnp.minimum(log_odds, 0)) / _TWICE)
    )


def load_by_variation(weights: Array) -> Array:
    """The part of a cell that each row fills by differing from the row before."""
    level = jnp.maximum(weights, _SLIGHT)
    return log(level / jnp.concatenate([level[:1], level[:-1]])) ** 2 / _VARIATION


def cut(weights: Array, doubles: Array, load: Array, alone: Array) -> Cells:
    """Cells that each take a `load` of one, but for rows that stand `alone`.

    A cell's median by `weights` represents it. Rows of weight zero are no candidates. `doubles`
    is the probability of a change at each row together with another in its cell.
    """
    length = len(weights)
    position = jnp.arange(length, dtype=jnp.int32)
    # Whole numbers add without rounding, and only their carries matter, so they may overflow.
    # The count starts anew at each lone row, so that cells stay as they are where weights do.
    anew = alone | jnp.roll(alone, 1) | (position == 0)
    load = (jnp.minimum(load, 1) * _ONE).astype(jnp.uint32)
    filled = running(jnp.add, jnp.uint32(0), load, anew) // _ONE
    opens = anew | (filled != jnp.roll(filled, 1))
    cell = running_sum(opens.astype(jnp.int32)) - 1
    reached = running(jnp.add, jnp.zeros((), weights.dtype), weights, opens)
    total = jax.ops.segment_max(reached, cell, length, indices_are_sorted=True)[cell]
    past_half = jnp.where(2 * reached >= total, position, length)
    owner = jax.ops.segment_min(past_half, cell, length, indices_are_sorted=True)[cell]
    total = jnp.where(total > 0, total, 1)
    # Each pair of changes is counted from both its rows.
    pairs = (
        jax.ops.segment_sum(jnp.where(owner == position, 0, doubles), cell, length, True)[cell]
        / total
        / 2
    )
    represents = (owner == position) & (weights > 0)
    boost = log(jnp.where(represents, total * (1 + pairs) / jnp.where(represents, weights, 1), 1))
    share = weights / total * (1 + 2 * pairs) / (1 + pairs)
    return Cells(jnp.where(represents, boost, -jnp.inf), owner, share)
