"""One block of a pruned recursion: the scores of the segments that end in it, and its two sweeps.

Such a segment begins at one of M starts that are *held* from earlier blocks, or at one of the
block's own T rows. Arrays over starts list the held ones first.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine.exact import next_layer, previous_layer, with_data
from jaxcp._models.contract import SegmentModel, Statistics
from jaxcp._numerics.fusing import fused
from jaxcp._numerics.special import decay, finite_or, log, masked_log
from jaxcp._numerics.trees import repeat, select, take, window

BLOCK = 64  # rows. It decides when starts are dropped, so it is the same on every back end.


class Held(NamedTuple):
    """The starts that a block inherits, in order."""

    starts: Array
    tails: Statistics  # of the rows from each start up to the block
    base: Array  # the score of those rows. Only gains on it are added up, which float32 can hold.
    weights: Array  # (layers, M): the log weight of all up to the block, less a common shift


class Scored(NamedTuple):
    """Scores [start, end] of the held starts and of the block's own."""

    far: Array
    near: Array
    tails: Statistics  # from every start to the end of the block


def joined(first: Statistics, second: Statistics) -> Statistics:
    """Two trees, end to end."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)


def size_terms(table: Array, ages: Array, odds: Array) -> tuple[Array, Array]:
    """The table's entries for the far and the near segments, given the held starts' ages."""
    return jax.vmap(lambda age: window(table, age + 1, BLOCK))(ages), near_terms(table, odds)


def near_terms(table: Array, odds: Array) -> Array:
    """The table's entries for the near segments: -inf where none can start."""
    short = jnp.concatenate([jnp.full(BLOCK - 1, -jnp.inf, table.dtype), table[1 : BLOCK + 1]])
    near = jax.vmap(lambda row: window(short, BLOCK - 1 - row, BLOCK))(jnp.arange(BLOCK))
    return jnp.where(odds[:, None] > -jnp.inf, near, -jnp.inf)


def score(model: SegmentModel, statistics: Statistics, terms: Array) -> Array:
    """The scores of a table of segments, given their terms for size."""
    return jax.vmap(jax.vmap(functools.partial(with_data, model)))(terms, statistics)


def score_block(
    model: SegmentModel, tails: Statistics, rows: Statistics, terms: tuple[Array, Array]
) -> Scored:
    """Score every segment that ends in the block whose rows have these statistics."""
    within = jnp.arange(BLOCK)

    def prepend(runs: Statistics, start: Array) -> tuple[Statistics, Statistics]:
        longer = jax.vmap(model.merge, (None, 0))(take(rows, start), runs)
        runs = select(within >= start, longer, runs)
        return runs, runs

    empty = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), model.empty(take(rows, 0)), rows)
    heads, runs = fused(lambda: lax.scan(prepend, repeat(empty, BLOCK), within, reverse=True))
    pairs = jax.vmap(jax.vmap(model.merge, (None, 0)), (0, None))
    # Here and below `fused` also makes XLA store a result. It would otherwise work it out again,
    # and not vectorised, inside each use.
    far = fused(lambda: score(model, pairs(tails, heads), terms[0]))
    near = fused(lambda: score(model, runs, terms[1]))
    tails = jax.vmap(model.merge, (0, None))(tails, take(heads, -1))
    return Scored(far, near, joined(tails, take(runs, (slice(None), -1))))


def score_blocks(
    model: SegmentModel, table: Array, blocks: tuple[Statistics, Statistics, Array, Array]
) -> tuple[Array, Array]:
    """The far and near scores of some blocks, from their tails, rows, odds and far terms."""

    def one(block: tuple[Statistics, Statistics, Array, Array]) -> tuple[Array, Array]:
        tails, rows, odds, far = block
        return score_block(model, tails, rows, (far, near_terms(table, odds)))[:2]

    return lax.map(one, blocks)


def reach(weights: Array, far: Array) -> Array:
    """The log weight that reaches each row from the held starts: (layers, T)."""
    terms = weights[:, :, None] + far[None]
    peak = finite_or(jnp.max(lax.stop_gradient(terms), 1), 0)
    return peak + masked_log(jnp.sum(fused(lambda: decay(terms - peak[:, None, :])), 1))


def close(previous: Array, reached: Array, near: Array, odds: Array, layered: bool) -> Array:
    """Add the block's own starts to `reached`, by sums in entry 0 and by maxima in any entry 1.

    `reached` is (1 or 2, layers, T). The result has a first column more: `previous`, which is the
    weight that closes at the row before the block.
    """
    steps = near + odds[:, None]
    State = tuple[Array, Array]  # a sum, held as total x exp(peak)

    def value(peak: Array, total: Array) -> Array:
        return select(jnp.arange(len(peak)) == 0, peak + log(total), peak)

    def open_at(start: Array, state: State) -> State:
        peak, total = state
        closed = value(*(part[:, :, jnp.maximum(start - 1, 0)] for part in state))
        closed = jnp.where(start == 0, previous, closed)
        entering = jax.vmap(lambda values: next_layer(values, layered))(closed)
        terms = entering[:, :, None] + steps[start][None, None, :]
        higher = jnp.maximum(peak, terms)
        lower = decay(jnp.minimum(peak, terms) - finite_or(higher, 0))
        return higher, jnp.where(terms > peak, total * lower + 1, total + lower)

    sums = fused(lambda: lax.fori_loop(0, BLOCK, open_at, (reached, jnp.ones_like(reached))))
    return jnp.concatenate([previous[:, :, None], value(*sums)], 2)


def transitions(weights: Array, entering: Array, far: Array, near: Array) -> tuple[Array, Array]:
    """P(start | a segment ends at this row in this layer), far and near: (layers, start, end)."""
    far, near = weights[:, :, None] + far[None], entering[:, :, None] + near[None]
    peak = jnp.maximum(*(jnp.max(lax.stop_gradient(terms), 1) for terms in (far, near)))
    peak = finite_or(peak, 0)[:, None, :]
    far, near = fused(lambda: (decay(far - peak), decay(near - peak)))
    total = jnp.sum(far, 1) + jnp.sum(near, 1)
    scale = 1 / jnp.where(total > 0, total, 1)[:, None, :]
    return far * scale, near * scale


def unwind(begun: Array, final: Array, near: Array, layered: bool) -> Array:
    """Add to `begun`, P(a segment begins here), the segments that also end in the block.

    `begun` is (layers, T + 1), the last column for the row after the block. `final` is the
    probability that the series ends at each row in each layer.
    """
    steps = jnp.pad(jnp.swapaxes(near, 1, 2), ((0, 0), (0, 0), (0, 1)))

    def end_at(step: Array, begun: Array) -> Array:
        end = BLOCK - 1 - step
        ended = previous_layer(begun[:, end + 1], layered) + final[:, end]
        return begun + ended[:, None] * steps[:, end]

    return fused(lambda: lax.fori_loop(0, BLOCK, end_at, begun))
