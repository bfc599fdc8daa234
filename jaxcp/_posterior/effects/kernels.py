"""The kernels behind the sizes of changes. No shape here depends on the length of the series."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._engine.statistics import running
from jaxcp._models.contract import Row, SegmentModel, Statistics
from jaxcp._numerics import splitmix
from jaxcp._numerics.trees import cast, select, take

_WIDEST_MATRIX = 32  # columns; past it, draws of a covariance matrix would fill memory


def statistics_of(model: SegmentModel, rows: Row) -> Statistics:
    """The statistics of each row."""
    return cast(jax.vmap(model.statistics)(rows), jnp.float64)


def merge_runs(
    model: SegmentModel, rows: Row, opens: Array, backward: Array, carried: Statistics
) -> Statistics:
    """For each row, its merge with those since the last row that `opens` a run.

    A run that is `backward` lists its rows from the last to the first. The statistics
    `carried` from an earlier call take the place of the first row's.
    """

    def merge(total: Any, item: Any) -> Any:
        (old, _), (new, back) = total, item
        return model.merge(select(back, new, old), select(back, old, new)), back

    later = jnp.arange(len(opens)) > 0
    items = select(later, statistics_of(model, rows), carried)
    return running(merge, take((items, backward), 0), (items, backward), opens | ~later)[0]


def draw_segments(
    model: SegmentModel, heads: Statistics, tails: Statistics, parts: Array, seeds: Array
) -> dict[str, Array]:
    """The family's `_draw` for each seed. The other arguments have the shape (seeds, slots).

    A slot holds nothing, its head, or its head and then its tail: `parts` is 0, 1 or 2.
    """

    def one(head: Statistics, tail: Statistics, parts: Array, seed: Array) -> dict[str, Array]:
        segments = select(parts == 2, jax.vmap(model.merge)(head, tail), head)
        segments = select(parts > 0, segments, cast(model.empty(take(head, 0)), jnp.float64))
        try:
            drawn = dict(model._draw(splitmix.key(seed), segments, parts > 0))
        except NotImplementedError:  # a user's family may call what needs JAX's own keys
            drawn = dict(model._draw(jax.random.key(seed), segments, parts > 0))
        if "covariance" in drawn and drawn["covariance"].shape[-1] > _WIDEST_MATRIX:
            del drawn["covariance"]
        return drawn

    return jax.vmap(one)(heads, tails, parts, seeds)


def signals_at(model: SegmentModel, parameters: dict[str, Array], rows: Row) -> Array:
    """The signal as (draws, sides, rows, *signal), from (draws, sides) and (draws, rows)."""

    def one(drawn: dict[str, Array], row: Row) -> Array:
        return jnp.asarray(model._signal(drawn, row), jnp.float64)

    return jax.vmap(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))(parameters, rows)
