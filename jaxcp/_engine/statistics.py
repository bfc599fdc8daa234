"""The statistics of runs of rows, from `merge` alone: nothing is subtracted, so nothing cancels."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine.problem import empty_statistics, row_statistics
from jaxcp._models.contract import SegmentModel, Series, Statistics
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.fusing import fused
from jaxcp._numerics.trees import repeat, select, take, window

Merge = Callable[[Statistics, Statistics], Statistics]


def width(statistics: Statistics) -> int:
    """How many numbers a tree of statistics holds."""
    return sum(leaf.size for leaf in jax.tree.leaves(statistics))


def by_doubling(merge: Merge, items: Statistics, reverse: bool = False) -> Statistics:
    """For each item, the merge of all up to it, or if `reverse` from it on, in log n wide steps.

    `merge` takes whole arrays. `associative_scan` does less arithmetic, but each of its levels has
    other shapes, and so code of its own: for a TPU it takes ten times as long to compile.
    """
    length = len(jax.tree.leaves(items)[0])
    position = jnp.arange(length, dtype=jnp.int32)

    def step(held: Statistics, reach: Array) -> tuple[Statistics, None]:
        twice = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf]), held)
        if reverse:
            merged = merge(held, window(twice, reach, length))
            return select(position < length - reach, merged, held), None
        merged = merge(window(twice, length - reach, length), held)
        return select(position >= reach, merged, held), None

    return lax.scan(step, items, 1 << position[: (length - 1).bit_length()])[0]


def prefixes(merge: Merge, empty: Statistics, items: Statistics) -> tuple[Statistics, Statistics]:
    """The merge of all the items, and for each item the merge of those before it."""
    if not tuning().sequential_scan:
        shifted = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), empty, items)
        before = by_doubling(jax.vmap(merge), shifted)
        return merge(take(before, -1), take(items, -1)), before
    return fused(lambda: lax.scan(lambda total, item: (merge(total, item), total), empty, items))


def suffixes(merge: Merge, empty: Statistics, items: Statistics) -> Statistics:
    """For each item, its merge with all that follow it."""
    if not tuning().sequential_scan:
        return by_doubling(jax.vmap(merge), items, reverse=True)
    return fused(
        lambda: lax.scan(lambda rest, item: (merge(item, rest),) * 2, empty, items, reverse=True)[1]
    )


def running(merge: Merge, empty: Statistics, items: Statistics, opens: Array) -> Statistics:
    """For each item, the merge of those from the last that `opens` a group up to itself."""
    if not tuning().sequential_scan:

        def join(left: Statistics, right: Statistics) -> Statistics:
            merged = jax.vmap(merge)(left[0], right[0])
            return select(right[1], right[0], merged), left[1] | right[1]

        return by_doubling(join, (items, opens))[0]

    def step(total: Statistics, item: tuple[Statistics, Array]) -> tuple[Statistics, Statistics]:
        return (select(item[1], item[0], merge(total, item[0])),) * 2

    return fused(lambda: lax.scan(step, empty, (items, opens))[1])


def running_sum(values: Array) -> Array:
    """`cumsum`, which XLA computes slowly on CPU, and compiles slowly for a TPU."""
    if not tuning().sequential_scan:
        return by_doubling(jnp.add, values)
    zero = jnp.zeros((), values.dtype)
    return fused(lambda: lax.scan(lambda total, value: (total + value,) * 2, zero, values)[1])


def triangle(merge: Merge, empty: Statistics, items: Statistics) -> Statistics:
    """Entry [j, i] is the merge of items i to j, and empty where i > j."""
    starts = jnp.arange(len(jax.tree.leaves(items)[0]))
    if not tuning().sequential_scan:
        each = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), repeat(items, len(starts)))
        each = select(starts[None] <= starts[:, None], each, empty)
        return by_doubling(jax.vmap(jax.vmap(merge)), each)

    def extend(runs: Statistics, end: Array) -> tuple[Statistics, Statistics]:
        runs = select(starts <= end, jax.vmap(merge, (0, None))(runs, take(items, end)), runs)
        return runs, runs

    return fused(lambda: lax.scan(extend, repeat(empty, len(starts)), starts)[1])


def whole(model: SegmentModel, series: Series) -> Statistics:
    """The statistics of the whole series."""
    return prefixes(model.merge, empty_statistics(model, series), row_statistics(model, series))[0]


def segment_tree(model: SegmentModel, series: Series) -> Statistics:
    """A tree for `between`. Row i is node n + i, and node j merges nodes 2j and 2j + 1."""
    leaves = row_statistics(model, series)
    left, right = slice(0, None, 2), slice(1, None, 2)

    def climb(_: Array, inner: Statistics) -> Statistics:
        nodes = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), inner, leaves)
        return jax.vmap(model.merge)(take(nodes, left), take(nodes, right))

    inner = repeat(empty_statistics(model, series), series.length)
    inner = lax.fori_loop(0, series.length.bit_length(), climb, inner)
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), inner, leaves)


def between(model: SegmentModel, tree: Statistics, start: Array, stop: Array) -> Statistics:
    """The statistics of rows start to stop - 1, from a `segment_tree`, in O(log n)."""
    length = len(jax.tree.leaves(tree)[0]) // 2
    State = tuple[Array, Array, Statistics, Statistics]

    def climb(_: Array, state: State) -> State:
        low, high, left, right = state
        left = select((low < high) & (low % 2 == 1), model.merge(left, take(tree, low)), left)
        joined = model.merge(take(tree, high - 1), right)
        right = select((low < high) & (high % 2 == 1), joined, right)
        return (low + 1) // 2, high // 2, left, right

    empty = jax.tree.map(jnp.asarray, model.empty(take(tree, 0)))
    state = start + length, stop + length, empty, empty
    _, _, left, right = lax.fori_loop(0, length.bit_length(), climb, state)
    return model.merge(left, right)


def segments(model: SegmentModel, tree: Statistics, size: Array, changes: Array) -> Statistics:
    """The statistics of each segment of one segmentation. Changes equal to `size` are padding."""
    edges = jnp.concatenate(
        [jnp.zeros(1, changes.dtype), changes, size[None].astype(changes.dtype)]
    )
    return jax.vmap(between, (None, None, 0, 0))(model, tree, edges[:-1], edges[1:])
