"""Drawing a whole segmentation from the exact posterior of a chain of independent segments.

After the forward recursion, a segment that ends at row t began at row i with the probability
exp(entering[i] + s(i, t) - closing[t]). The draw walks back from the end (Fearnhead, 2006).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine import exact
from jaxcp._engine.problem import ChangeProbs, Problem
from jaxcp._sampling.range_table import Spans


class Tables(NamedTuple):
    """The forward sweep of a chain, and its posterior."""

    closing: Array
    marginals: ChangeProbs


def _scores(chain: Problem, spans: Spans, table: Array, starts: Array, stops: Array) -> Array:
    def score(start: Array, stop: Array) -> Array:
        statistics = spans.between(chain.model, start, stop)
        return exact.segment_score(chain.model, table, statistics, stop - start)

    return jax.vmap(score)(*jnp.broadcast_arrays(starts, stops))


def tables(chain: Problem, spans: Spans) -> Tables:
    """Both sweeps. At most one change needs only the two ends' segments, in O(n)."""
    if not chain.at_most_one_change:
        sweeps = lax.map(lambda back: exact.sweep(chain, back, False), jnp.array([False, True]))
        return Tables(sweeps[0], exact.combine(chain, sweeps[0], sweeps[1]).marginals)
    size, prior, length = chain.series.size, chain.prior, chain.series.length
    rows = jnp.arange(1, length + 1, dtype=jnp.int32)
    starts = jnp.concatenate([jnp.zeros_like(rows), jnp.maximum(size - rows, 0)])
    stops = jnp.concatenate([jnp.minimum(rows, size), jnp.full_like(rows, size)])
    heads, tails = _scores(chain, spans, exact.size_table(chain), starts, stops).reshape(2, -1)
    splits = jnp.roll(heads, 1) + tails[jnp.maximum(size - rows, 0)] + prior.log_odds
    second = jnp.full_like(heads, jax.nn.logsumexp(splits))  # read at the last row only
    forward, backward = (jnp.stack([a, second])[: len(prior.counts)] for a in (heads, tails))
    return Tables(forward, exact.combine(chain, forward, backward).marginals)


def choose(uniform: Array, log_weights: Array) -> Array:
    """An index in proportion to exp(log_weights), from one uniform number."""
    running = jnp.cumsum(jnp.exp(log_weights - jnp.max(log_weights)))
    index = jnp.sum(running < (1 - uniform) * running[-1], dtype=jnp.int32)
    return jnp.minimum(index, len(running) - 1)


class DrawnSegmentation(NamedTuple):
    """One segmentation."""

    changes: Array  # padded with the series' size
    log_probability: Array
    fitted: Array  # False if there were more changes than slots


def draw(uniforms: Array, chain: Problem, spans: Spans, closing: Array) -> DrawnSegmentation:
    """A draw in `len(uniforms) - 2` slots. Each segment's start is drawn given where it stops."""
    prior, size = chain.prior, jnp.asarray(chain.series.size, jnp.int32)
    capacity, step = len(uniforms) - 2, int(prior.layered)
    starts, table = jnp.arange(chain.series.length, dtype=jnp.int32), exact.size_table(chain)
    Walk = tuple[Array, Array, Array, Array, Array]

    def back(walk: Walk) -> Walk:
        drawn, stop, layer, changes, weight = walk
        opened = jnp.roll(closing[jnp.maximum(layer - step, 0)], 1) + prior.log_odds
        opened = jnp.where((layer >= step) & (starts > 0), opened, -jnp.inf)
        entering = jnp.where((layer == 0) & (starts == 0), 0, opened)
        scores = _scores(chain, spans, table, starts, stop)
        start = choose(uniforms[drawn], jnp.where(starts < stop, entering + scores, -jnp.inf))
        changes = jnp.where(start > 0, jnp.concatenate([start[None], changes[:-1]]), changes)
        weight += scores[start] + jnp.where(start > 0, prior.log_odds[start], 0)
        return drawn + 1, start, layer - step, changes, weight

    totals = closing[:, size - 1] + prior.counts
    layer = choose(uniforms[-1], totals)
    weight = prior.counts[layer] - jax.nn.logsumexp(totals)
    first = jnp.int32(0), size, layer, jnp.full(capacity, size), weight
    _, stop, _, changes, weight = lax.while_loop(
        lambda w: (w[1] > 0) & (w[0] <= capacity), back, first
    )
    return DrawnSegmentation(changes, weight, stop == 0)
