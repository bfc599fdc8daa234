"""The forward and backward recursions over all segmentations: O(n²) time, O(n) memory a layer.

With s(i, t) the score of rows i to t, and layer k counting the changes so far,

    closing[k, t]          = log sum_i exp(entering[k, i] + s(i, t))
    entering[k + 1, t + 1] = closing[k, t] + log_odds[t + 1],      entering[0, 0] = 0.

Under a rate there is one layer, which feeds itself. Every function here takes a chain.

These are the recursions of a product partition model: Barry and Hartigan (1992), Fearnhead (2006).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxcp._engine import statistics as ranges
from jaxcp._engine.problem import ChangeProbs, Problem, empty_statistics, row_statistics
from jaxcp._models.contract import SegmentModel, Statistics
from jaxcp._numerics.backend import traced_once, tuning
from jaxcp._numerics.fusing import fused, over_blocks
from jaxcp._numerics.special import decay, finite_or, fold, logsumexp, masked_log
from jaxcp._numerics.trees import overwrite, repeat, select, take, window


def size_table(chain: Problem) -> Float[Array, "n+1"]:
    """Each size's term of the score, and -inf for sizes that are not allowed, 0 among them."""
    sizes = jnp.arange(chain.series.length + 1)
    terms = chain.model._size_term(jnp.maximum(sizes, 1).astype(chain.prior.log_odds.dtype), 1.0)
    return jnp.where(sizes >= chain.prior.min_size, terms, -jnp.inf)


def look_up(table: Array, size: Array) -> Array:
    """The entries of a `size_table`, for sizes that may be negative."""
    return table.at[jnp.maximum(size, 0)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def with_data(model: SegmentModel, term: Array, statistics: Statistics) -> Array:
    """A segment's score, given the term for its size."""
    value = term + model._data_term(statistics, 1.0)
    return jnp.where(term > -jnp.inf, value, term) if model._proper else finite_or(value, -jnp.inf)


def segment_score(model: SegmentModel, table: Array, statistics: Statistics, size: Array) -> Array:
    """The score of one segment of `size` rows: -inf if it is not valid."""
    return with_data(model, look_up(table, size), statistics)


def next_layer(values: Array, layered: bool) -> Array:
    """Move each layer's values up by one change."""
    return (
        jnp.concatenate([jnp.full_like(values[:1], -jnp.inf), values[:-1]]) if layered else values
    )


def previous_layer(values: Array, layered: bool) -> Array:
    """Move each layer's probabilities down by one change."""
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])]) if layered else values


@traced_once
def _absorb(peak: Array, total: Array, terms: Array) -> tuple[Array, Array]:
    """Add exp(terms), summed over axis 1, to a sum held as total x exp(peak)."""
    higher = jnp.maximum(peak, fold(jnp.maximum, terms, 1))
    fresh = fold(jnp.add, decay(terms - higher[:, None]), 1)
    return higher, total * jnp.exp(peak - higher) + fresh


def sweep(chain: Problem, backward: ArrayLike, hard: ArrayLike) -> Float[Array, "layers n"]:
    """`closing`. Both flags are traced, so one compilation serves all.

    `backward` runs over the reversed series, and `hard` takes maxima in place of sums. The loops
    stop at the end of the data, so padding costs nothing.
    """
    return scored_sweep(chain, backward, hard, keep=False)[0]


def tiles_before(block: Any) -> Any:
    """How many tiles hold the segments that end before a block."""
    return block * (block + 1) // 2


def scored_sweep(
    chain: Problem, backward: ArrayLike, hard: ArrayLike, keep: bool = True
) -> tuple[Array, Any]:
    """`sweep`, and the scores of all segments as [tile, start, end].

    The tiles are in the order of their block of ends, and then of their block of starts.
    """
    model, series, prior = chain.model, chain.series, chain.prior
    tile, length, layers = tuning().exact_tile, series.length, len(prior.counts)
    dtype = prior.log_odds.dtype
    position = jnp.arange(length, dtype=jnp.int32)
    order = jnp.where(backward, (series.size - 1 - position) % length, position)
    rows, empty = row_statistics(model, series, order), empty_statistics(model, series)
    odds_after = prior.log_odds[jnp.where(backward, order, (position + 1) % length)]
    table, within = size_table(chain), position[:tile]
    score = jax.vmap(jax.vmap(functools.partial(with_data, model)))

    def merge(near: Statistics, far: Statistics) -> Statistics:
        if model._commutative:
            return model.merge(near, far)
        return select(backward, model.merge(far, near), model.merge(near, far))

    State = tuple[Statistics, Array, Array, Array, Any]

    def kept(strip: Any, scores: Array, starts: Array) -> Any:
        return overwrite(strip, scores[None], starts) if keep else None

    def advance(block: Array, state: State) -> State:
        # `tails[i]` covers row i up to this block; a segment is a tail and a head of the block.
        tails, terms, entering, closing, every = state
        first = block * tile
        # A tile's size terms depend on its distance from the diagonal alone, so each is made once.
        sizes = first + 1 + within[None, :] - within[:, None]
        terms = overwrite(terms, look_up(table, sizes)[None], block)
        runs = ranges.triangle(merge, empty, window(rows, first, tile))
        heads = take(runs, (slice(None), 0))

        def earlier(other: Array, sums: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            start = other * tile
            pairs = jax.vmap(jax.vmap(merge, (None, 0)), (0, None))
            joined = pairs(window(tails, start, tile), heads)
            scores = score(terms[block - other], joined)
            opened = lax.dynamic_slice_in_dim(entering, start, tile, 1)
            absorbed = _absorb(sums[0], sums[1], opened[:, :, None] + scores[None])
            return *absorbed, kept(sums[2], scores, other)

        lowest = jnp.full((layers, tile), jnp.finfo(dtype).min, dtype)
        # The loop copies what it carries, so it gets the tiles of this block alone.
        sums = lowest, jnp.zeros_like(lowest), jnp.full_like(terms, -jnp.inf) if keep else None
        peak, total, strip = fused(lambda: lax.fori_loop(jnp.int32(0), block, earlier, sums))
        odds = window(odds_after, first, tile)

        def close(opened: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            t, scores, peak, total, odds = row
            peak, total = _absorb(peak, total, opened + scores[None, :])
            value = peak + masked_log(jnp.where(hard, jnp.sign(total), total))
            following = next_layer(value, prior.layered) + odds
            return jnp.where(within[None, :] == t + 1, following[:, None], opened), value

        opened = lax.dynamic_slice_in_dim(entering, first, tile, 1)
        scores = score(terms[0].T, runs)
        strip = kept(strip, scores.T, block)
        steps = within, scores, peak.T, total.T, odds
        closed = fused(lambda: lax.scan(close, opened, steps)[1]).T
        opened = next_layer(closed, prior.layered) + odds[None, :]
        tails = jax.vmap(merge, (0, None))(tails, take(heads, -1))
        return (
            overwrite(tails, take(runs, -1), first),
            terms,
            lax.dynamic_update_slice_in_dim(entering, opened, first + 1, 1),
            lax.dynamic_update_slice_in_dim(closing, closed, first, 1),
            overwrite(every, strip, tiles_before(block)) if keep else None,
        )

    nothing = jnp.full((layers, length + 1), -jnp.inf, dtype)
    terms = jnp.zeros((length // tile, tile, tile), dtype)
    every = jnp.full((tiles_before(length // tile), tile, tile), -jnp.inf, dtype) if keep else None
    state = repeat(empty, length), terms, nothing.at[0, 0].set(0), nothing[:, 1:], every
    blocks = ((series.size + tile - 1) // tile).astype(jnp.int32)
    return over_blocks(blocks, advance, state)[3:]


def log_totals(chain: Problem) -> Float[Array, " layers"]:
    """The log weight of all segmentations in each layer, without the prior on the count."""
    return sweep(chain, False, False)[:, chain.series.size - 1]


class Combined(NamedTuple):
    """The two sweeps together."""

    marginals: ChangeProbs
    log_ordinals: Float[Array, "layers n"]  # [k, i]: log P(a change at i, with k changes before it)


def combine(
    chain: Problem, forward: Float[Array, "layers n"], backward: Float[Array, "layers n"]
) -> Combined:
    """The posterior, from the two sweeps."""
    prior, size, layers = chain.prior, chain.series.size, len(forward)
    by_count = forward[:, size - 1] + prior.counts
    log_total = logsumexp(by_count)
    position = jnp.arange(chain.series.length)
    after = backward[:, jnp.maximum(size - 1 - position, 0)]
    if prior.layered:
        counts = jnp.concatenate([prior.counts, jnp.full_like(prior.counts, -jnp.inf)])
        ahead = lax.map(
            lambda k: logsumexp(after + window(counts, k + 1, layers)[:, None], 0),
            jnp.arange(layers),
        )
    else:
        ahead = after + prior.counts[0]
    odds = prior.log_odds[None, :]
    ordinals = jnp.where(odds > -jnp.inf, jnp.roll(forward, 1, 1) + ahead - log_total + odds, odds)
    change_probs = jnp.minimum(jnp.sum(jnp.exp(ordinals), 0), 1)
    return Combined(ChangeProbs(log_total, change_probs, jnp.exp(by_count - log_total)), ordinals)


def marginals(chain: Problem) -> ChangeProbs:
    """The posterior of a chain."""
    sweeps = lax.map(lambda backward: sweep(chain, backward, False), jnp.array([False, True]))
    return combine(chain, sweeps[0], sweeps[1]).marginals


def block_scores(chain: Problem, first: Array) -> Float[Array, "tile n"]:
    """Entry [t, i] is the score of rows i to first + t, for one tile of ends."""
    model, series, tile = chain.model, chain.series, tuning().tile
    rows, empty = row_statistics(model, series), empty_statistics(model, series)
    starts, table = jnp.arange(series.length), size_table(chain)
    tails = ranges.suffixes(model.merge, empty, select(starts < first, rows, empty))

    def extend(runs: Statistics, end: Array) -> tuple[Statistics, Array]:
        runs = select(starts <= end, jax.vmap(model.merge, (0, None))(runs, take(rows, end)), runs)
        return runs, jax.vmap(segment_score, (None, None, 0, 0))(
            model, table, runs, end + 1 - starts
        )

    return fused(lambda: lax.scan(extend, tails, first + jnp.arange(tile))[1])


def log_weight(chain: Problem, changes: Array) -> Array:
    """The unnormalised log posterior of one segmentation, padded with the series' size."""
    model, prior, size = chain.model, chain.prior, chain.series.size
    segments = ranges.segments(model, ranges.segment_tree(model, chain.series), size, changes)
    sizes = jnp.diff(changes, prepend=0, append=size)
    scores = jax.vmap(segment_score, (None, None, 0, 0))(model, size_table(chain), segments, sizes)
    count = jnp.sum(changes < size)
    counts = prior.counts.at[count if prior.layered else 0].get(mode="fill", fill_value=-jnp.inf)
    odds = jnp.where(changes < size, prior.log_odds[changes], 0)
    return jnp.sum(jnp.where(sizes > 0, scores, 0)) + jnp.sum(odds) + counts
