"""The scores of short windows at every row, and from them the local evidence for a change.

With m(h, i) the score of the h rows from i on, the log Bayes factor for a change at i between two
windows of h rows is m(h, i - h) + m(h, i) - m(2h, i - h), as in a moving sum (Eichinger and Kirch,
2018). A window merges two of half its width, so each width costs one merge for each row.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxcp._engine.exact import with_data
from jaxcp._engine.problem import Problem, row_statistics
from jaxcp._models.contract import Statistics
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.fusing import fused
from jaxcp._numerics.trees import window

WIDTHS = (1, 2, 4, 8, 16, 32, 64)
MARGIN = WIDTHS[-1]
# Many changes can be probable together although none is alone. So the first candidates are chosen
# under odds that are at least these, and the recursion decides among them.
_LEAST_LOG_ODDS = -7.0


def window_scores(chain: Problem) -> Float[Array, "widths rows"]:
    """m(h, i) for each of `WIDTHS`: -inf if the window is not valid, but for `min_size`.

    There is a `MARGIN` of -inf at both ends.
    """
    model, series, widest = chain.model, chain.series, WIDTHS[-1]
    tile = min(series.length, tuning().working_set // 64)
    widths = jnp.array(WIDTHS, jnp.int32)
    terms = model._size_term(widths.astype(chain.prior.log_odds.dtype), 1.0)
    within = jnp.arange(tile + widest, dtype=jnp.int32)

    def in_tile(index: Array, table: Array) -> Array:
        first = jnp.minimum(index * tile, series.length - tile)

        def double(runs: Statistics, scale: tuple[Array, Array]) -> tuple[Statistics, Array]:
            width, term = scale
            scores = jax.vmap(with_data, (None, None, 0))(model, term, window(runs, 0, tile))
            later = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf[:widest]]), runs)
            doubled = jax.vmap(model.merge)(runs, window(later, width, len(within)))
            return doubled, jnp.where(
                first + within[:tile] + width <= series.size, scores, -jnp.inf
            )

        rows = row_statistics(model, series, first + within)
        scores = fused(lambda: lax.scan(double, rows, (widths, terms))[1])
        return lax.dynamic_update_slice_in_dim(table, scores, first + MARGIN, 1)

    table = jnp.full((len(WIDTHS), series.length + 2 * MARGIN), -jnp.inf, terms.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-series.length // tile)), in_tile, table)


def local_weights(scores: Float[Array, "widths rows"], log_odds: Array | None) -> Array:
    """About the log probability of a change, from its windows alone, at rows within the margins."""
    number = scores.shape[1] - 2 * MARGIN
    odds = jnp.full(number, _LEAST_LOG_ODDS, scores.dtype)
    odds = odds if log_odds is None else jnp.maximum(log_odds, odds)
    best = odds - 8
    for level, width in enumerate(WIDTHS[:-1]):
        factors = scores[level, width:] + (scores[level] - scores[level + 1])[:-width]
        factors = jnp.where(jnp.isnan(factors), -1e30, jnp.clip(factors, -1e30, 1e30))
        # A change also shows, more weakly, in the windows of the rows beside it.
        steps = {0, width // 2, -(width // 2)} | ({-1, 1} if width > 1 else set())
        moved = {step: factors[MARGIN - width + step :][:number] for step in sorted(steps)}
        rival = functools.reduce(jnp.maximum, moved.values())
        best = jnp.maximum(best, jnp.minimum(moved[0] + odds, 0) + moved[0] - rival)
    return best
