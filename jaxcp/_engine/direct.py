"""Scoring whole segmentations directly. This serves every family, whatever its segments share.

    P(s | y) = prior(s) m(s) / the sum of that over all s,

where m(s) is the marginal likelihood of the segmentation s. For one change this is the posterior of
k in Schoeman's chapters 2 to 4, from the statistics of prefixes and suffixes.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxcp._engine import statistics
from jaxcp._engine.problem import ChangeProbs, Problem, empty_statistics, row_statistics
from jaxcp._models.contract import Statistics
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.special import finite_or, logsumexp
from jaxcp._numerics.trees import select, take
from jaxcp._priors.changes import SegmentationPrior, conditioned


def score(problem: Problem, segments: Sequence[Statistics], whole: Statistics) -> Array:
    """log m(s), or its fractional Bayes factor: +inf for an exact fit, and -inf if not valid."""
    model = problem.model
    value = model._log_joint(segments, 1.0)
    if problem.fractions is None:
        return value if model._proper else jnp.where(jnp.isnan(value), -jnp.inf, value)
    fraction = problem.fractions[min(len(segments), len(problem.fractions)) - 1]
    gain = none = value - model._log_joint(segments, fraction)
    if len(segments) > 1:
        none = model._log_joint([whole], 1.0) - model._log_joint([whole], fraction)
    return jnp.where(value == jnp.inf, value, finite_or(gain - none, -jnp.inf))


def split_scores(problem: Problem) -> Float[Array, " n"]:
    """The `score` of one change at each k, in O(n). Entry 0 is the score of no change."""
    model, series = problem.model, problem.series
    empty = empty_statistics(model, series)
    merge = model.merge

    def total(positions: Array) -> Statistics:
        return statistics.prefixes(merge, empty, row_statistics(model, series, positions))[0]

    def scores(at: Array, left: Statistics, right: Statistics, whole: Statistics) -> Array:
        # An empty segment may have no finite gradient, and zero times that is NaN.
        left, right = (select((at > 0) & (at < series.size), side, whole) for side in (left, right))
        return jax.vmap(lambda a, b: score(problem, [a, b], whole))(left, right)

    block = 1 << max(6, (tuning().working_set // statistics.width(empty)).bit_length() - 1)
    if block >= series.length:
        rows = row_statistics(model, series)
        whole, left = statistics.prefixes(merge, empty, rows)
        values = scores(
            jnp.arange(series.length), left, statistics.suffixes(merge, empty, rows), whole
        )
    else:
        # The statistics are made twice, a block at a time, rather than held for every row.
        blocks = jnp.arange(-(-series.length // block) * block).reshape(-1, block)
        totals, flip = lax.map(total, blocks), slice(None, None, -1)
        whole, before = statistics.prefixes(merge, empty, totals)
        _, after = statistics.prefixes(lambda a, b: merge(b, a), empty, take(totals, flip))

        def in_block(part: tuple[Array, Statistics, Statistics]) -> Array:
            rows = row_statistics(model, series, part[0])
            left = jax.vmap(merge, (None, 0))(part[1], statistics.prefixes(merge, empty, rows)[1])
            right = jax.vmap(merge, (0, None))(statistics.suffixes(merge, empty, rows), part[2])
            return scores(part[0], left, right, whole)

        values = lax.map(in_block, (blocks, before, take(after, flip))).reshape(-1)[: series.length]
    return jnp.where(jnp.arange(series.length) == 0, score(problem, [whole], whole), values)


def listed_scores(problem: Problem, changes: Int[Array, "listed count"]) -> Float[Array, " listed"]:
    """The `score` of each segmentation in `changes`."""
    model, series = problem.model, problem.series
    tree = statistics.segment_tree(model, series)
    whole = statistics.between(model, tree, jnp.zeros_like(series.size), series.size)
    count = changes.shape[1]

    def one(changes: Array) -> Array:
        segments = statistics.segments(model, tree, series.size, changes)
        return score(problem, [take(segments, j) for j in range(count + 1)], whole)

    step = max(1, tuning().working_set // (statistics.width(whole) * (count + 1)))
    return lax.map(one, changes, batch_size=1 << (step.bit_length() - 1))


def split_prior(prior: SegmentationPrior, size: Array, valid: Array) -> Array:
    """The log prior of one change at each k, and in entry 0 of none, given which are `valid`."""
    position = jnp.arange(len(valid))
    fits = valid & (position >= prior.min_size) & (position <= size - prior.min_size)
    odds = jnp.where(fits, prior.log_odds, -jnp.inf)
    none = jnp.where(valid[0] & (size >= prior.min_size), jnp.zeros_like(odds[0]), -jnp.inf)
    counts = conditioned(prior, jnp.stack([none, logsumexp(odds)])[: len(prior.counts)])
    return jnp.where(position == 0, counts[0], odds + (counts[1] if len(counts) > 1 else -jnp.inf))


def one_change(problem: Problem) -> ChangeProbs:
    """The posterior under a prior on counts that allows at most one change."""
    scores = split_scores(problem)
    valid = jnp.ones(len(scores), bool) if problem.model._proper else scores > -jnp.inf
    log_prior = split_prior(problem.prior, problem.series.size, valid)
    joint = jnp.where(log_prior > -jnp.inf, scores, 0) + log_prior
    peak = finite_or(lax.stop_gradient(jnp.max(joint)), 0)
    weights = jnp.exp(joint - peak)
    splits = jnp.where(jnp.arange(len(scores)) > 0, weights, 0)
    by_count = jnp.stack([weights[0], jnp.sum(splits)])[: len(problem.prior.counts)]
    mass = jnp.sum(by_count)
    return ChangeProbs(peak + jnp.log(mass), splits / mass, by_count / mass)
