"""Chains short enough to keep the score of every segment, so that one scoring answers everything.

Given that a segment ends at row t, it began at row i with the chance

    exp(entering[i] + s(i, t) - closing[t]),

whatever follows. Walking back from the end by these chances gives the changes and their count.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxcp._engine import exact
from jaxcp._engine.exact import tiles_before
from jaxcp._engine.problem import ChangeProbs, Problem
from jaxcp._numerics.fusing import apart
from jaxcp._numerics.host import Floats
from jaxcp._numerics.special import decay, finite_or

LONGEST = 2048  # rows: the scores then take 17 MB


class SegmentProbs(NamedTuple):
    """`ChangeProbs`, and the probability of each segment, in the tiles of `exact.scored_sweep`."""

    log_total: Float[Array, ""]
    change_probs: Float[Array, " n"]
    count_probs: Float[Array, " n"]
    segment_probs: Float[Array, "tiles starts ends"]


def strip(tiles: Floats, block: int) -> Floats:
    """The entries for the segments that end in one block, as [end, start]."""
    return tiles[tiles_before(block) : tiles_before(block + 1)].reshape(-1, tiles.shape[2]).T


def under_a_rate(chain: Problem) -> SegmentProbs:
    """The posterior of a chain with one layer, with the probability of every count."""
    size, length = chain.series.size, chain.series.length
    (closing,), scores = exact.scored_sweep(chain, False, False)
    position, dtype, tile = jnp.arange(length, dtype=jnp.int32), scores.dtype, scores.shape[1]
    ends, starts = np.tril_indices(length // tile)
    gathered = (np.arange(length // tile)[:, None] == starts[None]).astype(dtype)

    def by_end(values: Array) -> Array:
        return apart(lambda: values.reshape(-1, 1, tile)[ends], size)

    entering = jnp.where(position == 0, 0, jnp.roll(closing, 1) + chain.prior.log_odds)
    entering = apart(lambda: entering.reshape(-1, tile, 1)[starts], size)
    chances = decay(jnp.minimum(entering + scores - by_end(finite_or(closing, 0)), 0))
    State = tuple[Array, Array, Array, Array]

    def step(state: State) -> State:
        # `begun[i]` is the probability that the segment `count` from the end began at row i.
        count, ended, every_end, counts = state
        by_tile = jnp.einsum("pse,pe->ps", chances, by_end(ended)[:, 0], precision="highest")
        begun = jnp.matmul(gathered, by_tile, precision="highest").reshape(-1)
        earlier = jnp.where(position < length - 1, jnp.roll(begun, -1), 0)
        earlier = jnp.where(earlier > 1e-30, earlier, 0)  # denormal numbers are slow
        return count + 1, earlier, every_end + ended, counts.at[count].set(begun[0])

    zeros = jnp.zeros(length, dtype)
    state = jnp.int32(0), (position == size - 1).astype(dtype), zeros, zeros
    _, _, ended, counts = lax.while_loop(lambda state: jnp.sum(state[1]) > 1e-13, step, state)
    probs = jnp.where((position > 0) & (position < size), jnp.minimum(jnp.roll(ended, 1), 1), 0)
    segments = (chances * by_end(ended)).astype(jnp.float32)
    return SegmentProbs(closing[size - 1] + chain.prior.counts[0], probs, counts, segments)


def under_counts(chain: Problem) -> tuple[ChangeProbs, Array]:
    """The posterior of a chain with layers, and the best segmentation of the likeliest count.

    Its changes come last first, and then zeros.
    """
    flags = jnp.array([False, True, False]), jnp.array([False, False, True])
    sweeps, every = lax.map(lambda flag: exact.scored_sweep(chain, *flag), flags)
    found, scores = exact.combine(chain, sweeps[0], sweeps[1]).marginals, every[2]
    length, tile = chain.series.length, scores.shape[1]
    position = jnp.arange(length, dtype=jnp.int32)

    def back(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        layer, stop = state
        block, end = jnp.divmod(stop - 1, tile)
        row = scores[tiles_before(block) + position // tile, position % tile, end]
        weights = jnp.roll(sweeps[2, layer - 1], 1) + chain.prior.log_odds + row
        start = jnp.argmax(jnp.where((position > 0) & (position < stop), weights, -jnp.inf))
        start = jnp.where(layer > 0, start, 0).astype(jnp.int32)
        return (layer - 1, start), start

    last = jnp.argmax(found.count_probs), jnp.asarray(chain.series.size, jnp.int32)
    return found, lax.scan(back, last, length=len(chain.prior.counts) - 1)[1]
