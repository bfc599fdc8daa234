"""Bayes factors of training samples, real and imaginary.

For a sample l, the factor is m(none on l) / m(s on l). It has the same arbitrary constants as the
whole series' factor, which it cancels. See Schoeman, section 1.3.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine import statistics
from jaxcp._engine.problem import Problem, empty_statistics, row_statistics
from jaxcp._models.contract import Statistics
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.trees import repeat, select, take


def no_change(problem: Problem, power: Array) -> Array:
    """log m(none, power)."""
    return problem.model._log_joint([statistics.whole(problem.model, problem.series)], power)


def real(problem: Problem, samples: Array, owners: Array, *, parts: int) -> Array:
    """log m(none) / m(s) on each sample of rows, which `owners` deals out to `parts` segments."""
    model = problem.model
    rows, empty = row_statistics(model, problem.series), empty_statistics(model, problem.series)

    def deal(segments: Statistics, entry: tuple[Array, Array]) -> tuple[Statistics, None]:
        grown = jax.vmap(model.merge, (0, None))(segments, take(rows, entry[0]))
        return select(jnp.arange(parts) == entry[1], grown, segments), None

    def one(sample: tuple[Array, Array]) -> Array:
        if model._sample_cost:
            chosen = take(problem.series.rows, sample[0])
            none = model._log_sample(chosen, sample[0], 0 * sample[1], 1)
            return none - model._log_sample(chosen, *sample, parts)
        dealt, _ = lax.scan(deal, repeat(empty, parts), sample)
        segments = [take(dealt, j) for j in range(parts)]
        together = functools.reduce(model.merge, segments)
        return model._log_joint([together], 1.0) - model._log_joint(segments, 1.0)

    width = statistics.width(empty) * (parts + 1) * (model._sample_cost or 1)
    step = max(1, tuning().working_set // width)
    return lax.map(one, (samples, owners), batch_size=1 << (step.bit_length() - 1))


def imaginary(problem: Problem, *, samples: tuple[tuple[int, int], ...]) -> Array:
    """The same on imaginary samples, each given as its number of segments and of rows."""
    model = problem.model
    whole = statistics.whole(model, problem.series)
    size = problem.series.size.astype(problem.prior.log_odds.dtype)

    def one(parts: int, rows: int) -> Array:
        split = model._log_joint([whole] * parts, rows / (parts * size))
        return model._log_joint([whole], rows / size) - split

    return jnp.stack([one(*sample) for sample in samples])
