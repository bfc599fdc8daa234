"""The gradient of the exact recursion, in O(n) memory for each layer.

It is the sum over segments of each one's posterior probability times the gradient of its score.
The probabilities flow back from the end through the forward table, a tile at a time, and each
tile is scored again rather than stored.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine import exact
from jaxcp._engine import statistics as ranges
from jaxcp._engine.problem import Problem, empty_statistics, row_statistics
from jaxcp._models.contract import SegmentModel, Series, Statistics
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.fusing import fused, over_blocks
from jaxcp._numerics.special import decay, finite_or, fold, logsumexp
from jaxcp._numerics.trees import add, overwrite, select, take


class _Sums(NamedTuple):
    """The gradients so far. All but the first have a leading axis of blocks."""

    model: SegmentModel
    ends: Statistics  # of each row's merge with the rest of its block
    terms: Array  # of a tile's size terms, by its distance from the diagonal
    begun: Array  # (blocks, layers, T): P(a segment in this layer begins at this row)


def _accumulate(tree: Any, part: Any, block: Array) -> Any:
    return overwrite(tree, take(add(take(tree, block), part), None), block)


def log_total(chain: Problem) -> Array:
    """The log weight of all of a chain's segmentations."""
    return logsumexp(exact.log_totals(chain) + chain.prior.counts)


def log_total_and_gradient(chain: Problem) -> tuple[Array, Problem]:
    """`log_total`, and its gradient in the form of the chain."""
    model, series, prior = chain.model, chain.series, chain.prior
    tile, layers = tuning().tile, len(prior.counts)
    blocks, within = series.length // tile, jnp.arange(tile, dtype=jnp.int32)
    block_numbers = jnp.arange(blocks, dtype=jnp.int32)
    sizes = tile * block_numbers[:, None, None] + 1 + within[None, None, :] - within[None, :, None]

    def inputs(model: SegmentModel, columns: Any) -> tuple[Statistics, Array]:
        rows = row_statistics(model, Series(columns, series.size))
        rows = jax.tree.map(lambda leaf: leaf.reshape(blocks, tile, *leaf.shape[1:]), rows)
        return rows, exact.size_table(chain._replace(model=model))

    (rows, table), pull_inputs = jax.vjp(inputs, model, series.rows)
    empty = empty_statistics(model, series)
    terms = lax.map(lambda sizes: exact.look_up(table, sizes), sizes)
    ends = jax.vmap(lambda rows: ranges.suffixes(model.merge, empty, rows))(rows)

    closing = exact.sweep(chain, False, False)
    by_count = closing[:, series.size - 1] + prior.counts
    total = logsumexp(by_count)
    layer_probs = jnp.exp(by_count - total)
    entering = exact.next_layer(jnp.roll(closing, 1, 1), prior.layered) + prior.log_odds[None, :]
    last = jnp.where(
        (jnp.arange(series.length) == series.size - 1)[None, :], layer_probs[:, None], 0
    )
    entering, closing, last = (
        jnp.swapaxes(values.reshape(layers, blocks, tile), 0, 1)
        for values in (entering.at[0, 0].set(0), finite_or(closing, 0), last)
    )

    def scores_of(model: SegmentModel, terms: Array, statistics: Statistics) -> Array:
        return jax.vmap(jax.vmap(lambda t, s: exact.with_data(model, t, s)))(terms, statistics)

    def steps(start: Array, end: Array, scores: Array) -> Array:
        """Entry [k, i, t] is P(the segment began at i | one in layer k ends at t)."""
        return decay(
            jnp.minimum(entering[start][:, :, None] + scores[None] - closing[end][:, None, :], 1)
        )

    def retreat(block: Array, state: tuple[_Sums, Statistics]) -> tuple[_Sums, Statistics]:
        sums, d_rows = state
        live = (within[:, None] <= within[None, :]) & (block * tile + within < series.size)[None, :]

        def diagonal(
            model: SegmentModel, terms: Array, rows: Statistics, totals: Statistics
        ) -> Any:
            runs = jax.tree.map(
                lambda a: jnp.swapaxes(a, 0, 1), ranges.triangle(model.merge, empty, rows)
            )
            # An empty segment may have no finite gradient, and zero times that is NaN.
            scored = select(live, runs, take(rows, 0))
            scores = scores_of(model, jnp.where(live, terms, -jnp.inf), scored)
            gaps = ranges.suffixes(model.merge, empty, select(block_numbers < block, totals, empty))
            return scores, take(runs, 0), take(runs, (slice(None), -1)), gaps

        totals = take(ends, (slice(None), 0))
        (scores, heads, _, gaps), pull = jax.vjp(
            diagonal, model, terms[0], take(rows, block), totals
        )
        near = steps(block, block, scores)
        following = jnp.where(
            block + 1 < used, sums.begun[jnp.minimum(block + 1, blocks - 1)][:, 0], 0
        )

        def unwind(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Array]:
            (begun, following), (t, near, last) = state, row
            ended = exact.previous_layer(following, prior.layered) + last
            begun = begun + near * ended[:, None]
            return (begun, begun[:, t]), ended

        columns = within, jnp.moveaxis(near, 2, 0), last[block].T
        start = sums.begun[block], following
        (begun, _), ended = fused(lambda: lax.scan(unwind, start, columns, reverse=True))
        ended = ended.T

        def earlier(other: Array, state: tuple[_Sums, Statistics, Statistics]) -> Any:
            sums, d_heads, d_gaps = state

            def far(model: SegmentModel, terms: Array, ends: Any, gap: Any, heads: Any) -> Array:
                tails = jax.vmap(model.merge, (0, None))(ends, gap)
                pairs = jax.vmap(jax.vmap(model.merge, (None, 0)), (0, None))
                return scores_of(model, terms, pairs(tails, heads))

            parts = terms[block - other], take(ends, other), take(gaps, other + 1), heads
            scores, pull = jax.vjp(far, model, *parts)
            flow = steps(other, block, scores) * ended[:, None, :]
            d_model, d_terms, d_ends, d_gap, d_head = pull(jnp.sum(flow, 0))
            sums = _Sums(
                add(sums.model, d_model),
                _accumulate(sums.ends, d_ends, other),
                _accumulate(sums.terms, d_terms, block - other),
                _accumulate(sums.begun, fold(jnp.add, flow, 2), other),
            )
            return sums, add(d_heads, d_head), _accumulate(d_gaps, d_gap, other + 1)

        sums = sums._replace(begun=overwrite(sums.begun, begun[None], block))
        inner = sums, *jax.tree.map(jnp.zeros_like, (heads, gaps))
        sums, d_heads, d_gaps = fused(lambda: lax.fori_loop(jnp.int32(0), block, earlier, inner))
        flow = jnp.sum(near * ended[:, None, :], 0)
        d_model, d_terms, d_block, d_totals = pull((flow, d_heads, take(sums.ends, block), d_gaps))
        sums = _Sums(
            add(sums.model, d_model),
            jax.tree.map(lambda whole, part: whole.at[:, 0].add(part), sums.ends, d_totals),
            _accumulate(sums.terms, d_terms, jnp.int32(0)),
            sums.begun,
        )
        return sums, overwrite(d_rows, take(d_block, None), block)

    used = ((series.size + tile - 1) // tile).astype(jnp.int32)
    zeros = jax.tree.map(jnp.zeros_like, (_Sums(model, ends, terms, entering), rows))
    sums, d_rows = over_blocks(used, retreat, zeros, back=True)
    d_table = jnp.zeros_like(table).at[jnp.maximum(sizes, 0)].add(sums.terms)
    d_model, d_columns = pull_inputs((d_rows, d_table))
    d_odds = jnp.sum(sums.begun, 1).reshape(-1).at[0].set(0)
    d_prior = prior._replace(log_odds=d_odds, counts=layer_probs)
    return total, Problem(add(sums.model, d_model), series._replace(rows=d_columns), d_prior)
