"""The statistics of any run of rows from one merge, whatever the length of the series."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine import statistics
from jaxcp._engine.problem import empty_statistics, row_statistics
from jaxcp._models.contract import SegmentModel, Series, Statistics
from jaxcp._numerics.trees import Frozen, select, static, take

_MOST_NUMBERS = 1 << 25


class Spans(Frozen):
    """A disjoint sparse table with `levels` levels or, if that is 0, a segment tree.

    Level l cuts the rows into pairs of blocks of 2^l. It holds the merge from each row of a left
    block to that block's end, and from the start of a right block to each of its rows.
    """

    table: Statistics
    levels: int = static()

    def between(self, model: SegmentModel, start: Array, stop: Array) -> Statistics:
        """The statistics of rows start to stop - 1: empty if there are none."""
        if not self.levels:
            return statistics.between(model, self.table, start, stop)
        length = len(jax.tree.leaves(self.table)[0]) // self.levels
        low, high = jnp.clip(start, 0, length - 1), jnp.clip(stop - 1, 0, length - 1)
        # The highest bit in which they differ, as the exponent of a float that cannot round up.
        differing = low ^ high
        top = (differing & ~(differing >> 1) | 1).astype(jnp.float32)
        level = (lax.bitcast_convert_type(top, jnp.int32) >> 23) - 127
        left, right = (entry(self.table, level * length + row) for row in (low, high))
        joined = select(low == high, left, model.merge(left, right))
        return select(start < stop, joined, model.empty(left))


def entry(table: Statistics, index: Array) -> Statistics:
    """`take` without the checks, for an index known to be in range."""
    return jax.tree.map(
        lambda leaf: leaf.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False),
        table,
    )


def spans(model: SegmentModel, series: Series) -> Spans:
    """The table of a series. One that would be too large gives way to a tree, in O(log n)."""
    length = series.length
    levels = max((length - 1).bit_length(), 1)
    if length * levels * statistics.width(empty_statistics(model, series)) > _MOST_NUMBERS:
        return Spans(statistics.segment_tree(model, series), 0)
    position, merge = jnp.arange(length, dtype=jnp.int32), jax.vmap(model.merge)
    Runs = tuple[Statistics, Statistics]

    def double(runs: Runs, block: Array) -> tuple[Runs, Statistics]:
        heads, tails = runs
        right, first = (position & block) > 0, position & -(2 * block)
        last = jnp.minimum(first + 2 * block, length) - 1
        longer_heads = select(right, merge(take(tails, first), heads), heads)
        extends = ~right & (first + block < length)
        longer_tails = select(extends, merge(tails, take(heads, last)), tails)
        return (longer_heads, longer_tails), select(right, heads, tails)

    rows = row_statistics(model, series)
    _, table = lax.scan(double, (rows, rows), 1 << jnp.arange(levels, dtype=jnp.int32))
    return Spans(jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), table), levels)
