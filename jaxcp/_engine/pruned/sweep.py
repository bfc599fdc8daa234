"""The recursion over cells along a whole series, and its weights at the rows between them.

The weight of the segments that end at a row inside a run is a sum over all held starts. It is
estimated from a few: the run's own start, and a stratified sample of the earlier ones, drawn as
they weigh at the run's two ends and weighted by importance.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcp._engine import exact
from jaxcp._engine.problem import Problem, empty_statistics
from jaxcp._engine.pruned import recursion
from jaxcp._engine.pruned.recursion import PIECE, ClosedBlock, Held, Slots
from jaxcp._engine.pruned.settings import slots_for
from jaxcp._engine.statistics import Merge
from jaxcp._models.contract import SegmentModel, Statistics
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.fusing import mapped
from jaxcp._numerics.special import decay, finite_or, log, masked_log
from jaxcp._numerics.trees import select, take, window

_SAMPLED = 4


class Swept(NamedTuple):
    """`exact.sweep`'s result is `closing` + `offset`."""

    closing: Float[Array, "layers rows"]
    offset: Float[Array, " rows"]  # whole numbers
    own_share: Float[Array, "layers rows"]  # of the weight, from the start of the row's own run
    lost: Float[Array, " 2"]  # the probability of the starts that were displaced: most, and in all
    heads: Statistics = None  # as in `Runs`
    start: tuple[Held, Slots] | None = None  # of the recursion


class _Starts(NamedTuple):
    """For each [layer, start, run], a start that stands for others. The last is the run's own."""

    before: Statistics  # of the rows from the start up to the run
    row: Array
    log_weight: Array


def _sample(closed: ClosedBlock, slots: Slots, earlier: Array) -> tuple[Array, Array]:
    """Starts at even quantiles for each run, and their log multipliers, as [layer, start, run].

    `earlier` holds the chances at the block's first edge. Given a run, its own start is left out.
    """
    tile, dtype = tuning().tile, closed.closing.dtype
    own, within = slots.own * tile, jnp.arange(tile, dtype=jnp.int32)
    live = slots.live.at[slots.own].set(True)
    earlier = jnp.where(jnp.repeat(slots.live, tile)[None], earlier, 0)
    valid = (closed.closing > -jnp.inf).astype(dtype)
    alone = (
        lax.dynamic_slice_in_dim(closed.entering, own, tile, 1)
        + closed.scores[own + within, within][None]
    )
    total = jnp.concatenate([jnp.sum(earlier, 1, keepdims=True), valid[:, :-1]], 1) + valid
    total -= decay(jnp.minimum(alone - finite_or(closed.closing, 0), 0))
    levels = (jnp.arange(_SAMPLED, dtype=dtype)[None, :, None] + 0.5) / _SAMPLED * total[:, None]
    Sampled = tuple[Array, Array, Array]  # the chance so far; the starts picked, and their chances

    def among(first: Array, width: int, state: Sampled) -> Sampled:
        starts = first + jnp.arange(width, dtype=jnp.int32)
        entering = lax.dynamic_slice_in_dim(closed.entering, first, width, 1)
        right = recursion.chances(entering, window(closed.scores, first, width), closed.closing)
        left = jnp.concatenate(
            [lax.dynamic_slice_in_dim(earlier, first, width, 1)[:, :, None], right[:, :, :-1]], 2
        )
        either = left + jnp.where((starts[:, None] == own + within[None])[None], 0, right)
        if not tuning().sequential_scan:
            reached = jnp.cumsum(either, 1)
            picked = jnp.minimum(
                jnp.sum(reached[:, None] <= levels[:, :, None], 2, jnp.int32), width - 1
            )
            return reached[:, -1], picked.astype(dtype), jnp.take_along_axis(either, picked, 1)

        def one(state: Sampled, start: tuple[Array, Array]) -> tuple[Sampled, None]:
            (reached, picked, chance), (index, either) = state, start
            waiting = reached[:, None] <= levels
            return (
                reached + either,
                jnp.where(waiting, index, picked),
                jnp.where(waiting, either[:, None], chance),
            ), None

        return lax.scan(one, state, (starts.astype(dtype), jnp.moveaxis(either, 1, 0)))[0]

    state = jnp.zeros_like(total), jnp.zeros_like(levels), jnp.zeros_like(levels)
    reached, picked, chance = recursion.over_slots(among, live, state, not tuning().sequential_scan)
    some = (chance > 0) & (reached[:, None] > levels)
    multipliers = masked_log(
        jnp.where(some, total[:, None] / _SAMPLED / jnp.where(some, chance, 1), 0)
    )
    return picked.astype(jnp.int32), multipliers


def _starts(
    merge: Merge, empty: Statistics, held: Held, earlier: Array, slots: Slots, closed: ClosedBlock
) -> _Starts:
    tile = tuning().tile
    run, own = jnp.arange(tile, dtype=jnp.int32), slots.own * tile
    picked, multipliers = _sample(closed, slots, earlier)
    picked = jnp.concatenate([picked, jnp.broadcast_to(own + run, picked[:, :1].shape)], 1)
    weights = jax.vmap(lambda entering, picked: entering[picked])(closed.entering, picked)
    weights += jnp.pad(multipliers, ((0, 0), (0, 1), (0, 0)))
    run, inside = jnp.broadcast_to(run, picked.shape), picked // tile == slots.own
    near = take(closed.runs, (jnp.maximum(run - 1, 0), jnp.where(inside, picked - own, 0)))
    parts = select(~inside, take(held.tails, picked), empty), select(run > 0, near, empty)
    return _Starts(jax.vmap(jax.vmap(jax.vmap(merge)))(*parts), slots.rows[picked], weights)


def _estimates(
    model: SegmentModel,
    merge: Merge,
    table: Array,
    heads: Statistics,
    first: Array,
    starts: _Starts,
) -> tuple[Array, Array]:
    """The log weight of the segments that end at some rows of one run, and the own start's share.

    The rows begin at `first`, and `starts` are that run's in one layer.
    """
    width = len(jax.tree.leaves(heads)[0])

    def score(start: _Starts) -> Array:
        terms = window(table, first + 1 - start.row, width) + start.log_weight
        merged = jax.vmap(merge, (None, 0))(start.before, heads)
        return jax.vmap(functools.partial(exact.with_data, model))(terms, merged)

    terms = lax.map(score, starts) if tuning().sequential_scan else jax.vmap(score)(starts)
    peak = functools.reduce(lambda a, b: jnp.where(a > b, a, b), terms)
    parts = [decay(term - finite_or(peak, 0)) for term in terms]
    total = jnp.maximum(functools.reduce(jnp.add, parts), 1)
    return peak + log(total), parts[-1] / total


def _fill(
    estimate: Callable[[Array, Array], tuple[Array, Array]],
    edges: Array,
    filled: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Write `estimate(run, first row)` for a block's runs, `PIECE` rows at a time.

    A run's last row is left to the recursion. What lies past a run goes to the next block's first
    row, which is written later.
    """
    pieces = -(-jnp.maximum(jnp.diff(edges) - 1, 0) // PIECE)
    until, together = jnp.cumsum(pieces, dtype=jnp.int32), tuning().pieces

    def several(step: Array, filled: tuple[Array, Array]) -> tuple[Array, Array]:
        piece = step * together + jnp.arange(together, dtype=jnp.int32)
        run = jnp.minimum(jnp.sum(until[None] <= piece[:, None], 1, jnp.int32), len(pieces) - 1)
        first = jnp.minimum(edges[run] + (piece - until[run] + pieces[run]) * PIECE, edges[-1])
        rows = first[:, None] + jnp.arange(PIECE, dtype=jnp.int32)[None]
        rows = jnp.where(rows < edges[run + 1, None], rows, edges[-1])
        found = mapped(lambda place: estimate(*place), (run, first))
        return jax.tree.map(
            lambda a, b: a.at[:, rows].set(jnp.swapaxes(b, 0, 1), mode="promise_in_bounds"),
            filled,
            found,
        )

    return lax.fori_loop(jnp.int32(0), -(-until[-1] // together), several, filled)


def sweep(
    chain: Problem,
    table: Array,
    log_odds: Array,
    backward: ArrayLike,
    every_row: ArrayLike,
    capacity: int,
) -> Swept:
    """The recursion over the rows of finite `log_odds`. Both flags are traced.

    `backward` runs over the reversed series, and its layers count down from the largest count,
    with the prior on the count included. Without `every_row`, only the ends of runs are filled in.
    """
    model, prior, length = chain.model, chain.prior, chain.series.length
    layers, dtype, tile = len(prior.counts), log_odds.dtype, tuning().tile
    runs, merge = (
        recursion.runs_of(chain, log_odds, backward),
        recursion.merge_in_order(model, backward),
    )
    empty, table = empty_statistics(model, chain.series), jnp.pad(table, (0, PIECE))
    State = tuple[tuple[Held, Slots], Array, Swept]

    def advance(index: Array, state: State) -> State:
        (held, earlier), offset, swept = state
        block = runs.block(index)
        following, closed = recursion.step(
            chain, table, merge, (held, earlier), index, block, runs.number <= capacity
        )

        def fill(filled: tuple[Array, Array]) -> tuple[Array, Array]:
            starts = _starts(merge, empty, held, earlier.chances, following[1], closed)

            def estimate(run: Array, first: Array) -> tuple[Array, Array]:
                heads = window(runs.heads, first, PIECE)
                one = functools.partial(_estimates, model, merge, table, heads, first)
                own = take(starts, np.s_[:, :, run])
                return take(one(take(own, 0)), None) if layers == 1 else mapped(one, own)

            return _fill(estimate, block.edges, filled)

        # A loop of one step or none: a branch would copy the tables.
        wanted = jnp.any(jnp.diff(block.edges) > 1) & every_row
        closing, own_share = lax.fori_loop(
            jnp.int32(0),
            wanted.astype(jnp.int32),
            lambda _, filled: fill(filled),
            (swept.closing, swept.own_share),
        )
        ends = jnp.where(jnp.diff(block.edges) > 0, block.edges[1:] - 1, length)
        closing = closing.at[:, ends].set(closed.closing)
        lost = following[1].lost
        lost = jnp.stack([jnp.maximum(swept.lost[0], lost), swept.lost[1] + lost])
        return (
            following,
            offset + closed.shift,
            Swept(closing, swept.offset.at[index].set(offset), own_share, lost),
        )

    origin = jnp.where(jnp.arange(layers) == 0, jnp.zeros((), dtype), -jnp.inf)
    held = recursion.nothing_held(
        empty, jnp.where(backward, prior.counts[::-1], origin), slots_for(chain, capacity)
    )
    blank = jnp.zeros((layers, length + PIECE), dtype)
    swept = Swept(blank, jnp.zeros(length // tile, dtype), blank, jnp.zeros(2, dtype))
    swept = lax.fori_loop(jnp.int32(0), runs.blocks, advance, (held, jnp.zeros((), dtype), swept))[
        2
    ]
    return swept._replace(offset=swept.offset[runs.of_row // tile], heads=runs.heads, start=held)
