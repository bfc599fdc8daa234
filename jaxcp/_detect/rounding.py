"""How much rounding there is in a family's scores."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._engine import statistics
from jaxcp._engine.problem import Problem, empty_statistics, row_statistics
from jaxcp._models.contract import Statistics
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.fusing import mapped
from jaxcp._numerics.special import finite_or
from jaxcp._numerics.trees import select

_PIECES, _PARTS = 128, 4
_SECOND_DIFFERENCES = np.diff(np.eye(_PIECES), 2, 0)


def score_noise(problem: Problem, segment: Array | None = None) -> Array:
    """The rounding error of a score, in nats: the whole series', or a quarter's if that is worse.

    A run has the same score wherever it is cut and merged again, and the score is smooth in the
    power of the likelihood. So second differences over such cuts, and over tiny steps in that
    power, are rounding alone. A quarter shows a tight fit that a change hides from the whole,
    and so does a likely `segment`, given by its start and stop.
    """
    model, series = problem.model, problem.series
    empty, each = empty_statistics(model, series), series.length // _PIECES
    index, used = jnp.arange(_PIECES, dtype=jnp.int32), -(-series.size // each)
    powers = 1 - 1.1e-6 * index.astype(problem.prior.log_odds.dtype)

    def total(rows: Statistics) -> Statistics:
        return statistics.prefixes(model.merge, empty, rows)[0]

    if tuning().sequential_scan:  # a piece at a time, so that wide statistics are never all held
        places = jnp.arange(series.length, dtype=jnp.int32).reshape(_PIECES, each)
        pieces = mapped(lambda rows: total(row_statistics(model, series, rows)), places)
    else:
        rows = row_statistics(model, series)
        pieces = jax.vmap(total)(jax.tree.map(lambda a: a.reshape(-1, each, *a.shape[1:]), rows))

    def noise(span: Array) -> Array:
        inside = (span[0] <= index) & (index < span[1])
        own = select(inside, pieces, empty)
        before = statistics.prefixes(model.merge, empty, own)[1]
        runs = jax.vmap(model.merge)(before, statistics.suffixes(model.merge, empty, own))
        scores = jax.vmap(lambda run, power: model._log_joint([run], power))(runs, powers)
        # With `diff`, XLA would compute the scores' parts several times, and round them unalike.
        bends = jnp.matmul(_SECOND_DIFFERENCES.astype(scores.dtype), scores, precision="highest")
        squares, cut = bends**2 / 6, inside[1:-1]
        within = jnp.sum(jnp.where(cut, squares, 0)) / jnp.maximum(jnp.sum(cut), 8)
        return jnp.sqrt(jnp.maximum(jnp.mean(squares), within))

    edges = index[: _PARTS + 1] * used // _PARTS
    spans = jnp.stack([jnp.append(0, edges[:-1]), jnp.append(used, edges[1:])], 1)
    if segment is not None:
        spans = jnp.vstack([spans, jnp.stack([-(-segment[0] // each), segment[1] // each])])
    found = lax.map(noise, spans)
    # Under an improper prior a quarter may be too short to have a score.
    return jnp.maximum(found[0], jnp.max(finite_or(found[1:], 0)))
