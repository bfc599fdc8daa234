"""Many series in one call of a kernel."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcp._detect.float32 import steadied_in_kernel
from jaxcp._engine import direct, exact, mixture
from jaxcp._engine.problem import ChangeProbs, pose
from jaxcp._models.contract import Model, Row, Series
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.fusing import mapped
from jaxcp._numerics.special import LOG_2PI, decay, finite_or, fold, lgamma, log
from jaxcp._numerics.trees import take
from jaxcp._priors.changes import SegmentationPrior


def solve_tile(
    model: Model, series: Series, changes: Any, candidates: Array, min_size: Any
) -> ChangeProbs:
    """The exact posterior of each series. All but `min_size` have a leading axis."""

    def one(item: tuple[Model, Series, Any, Array]) -> ChangeProbs:
        problem, gain = steadied_in_kernel(pose(*item, min_size))
        found = (direct.one_change if problem.at_most_one_change else mixture.marginals)(problem)
        return found._replace(log_total=found.log_total - gain)

    return mapped(one, (model, series, changes, candidates))


def solve_rate_tile(
    model: Model, series: Series, changes: Any, candidates: Array, min_size: Any
) -> tuple[ChangeProbs, Array, SegmentationPrior]:
    """`exact.in_one_pass` for each series, and its prior. The arguments are `solve_tile`'s."""

    def one(item: tuple[Model, Series, Any, Array]) -> tuple[ChangeProbs, Array, SegmentationPrior]:
        problem, gain = steadied_in_kernel(pose(*item, min_size))
        chain = mixture.chain_of(problem, take(mixture.components(problem), 0))
        found, chances = exact.in_one_pass(chain)
        return found._replace(log_total=found.log_total - gain), chances, problem.prior

    return mapped(one, (model, series, changes, candidates))


def solve_level_tile(
    model: Model, ys: Array, size: Array, changes: Any, candidates: Array, min_size: Any
) -> ChangeProbs:
    """At most one change in a normal mean, for series of one size, from prefix sums.

    Faster than merging because a split needs one running sum. Prefix sums cancel when a step or
    the prior's distance dwarfs the noise: the evidence is then NaN, and `solve_tile` must serve.
    """
    dtype = ys.dtype
    prior = pose(model, Series(Row(ys[0]), size), changes, candidates, min_size).prior
    left = jnp.arange(ys.shape[1], dtype=dtype)
    rows = size.astype(dtype)
    log_prior = direct.split_prior(prior, size, jnp.ones(len(left), bool))
    tolerance = 1e-10 if dtype == jnp.float64 else 2e-3
    least_prior = jnp.min(finite_or(log_prior, 0))

    def one(y: Array) -> ChangeProbs:
        family = pose(model, Series(Row(y), size), changes, candidates, min_size).model
        mean, precision, shape, scale = family._level_shift()  # type: ignore[misc]
        centred = jnp.where(left < rows, y - mean, 0)
        most = scale + _reduce(jnp.add, centred * centred) / 2
        total, before = _running_sum(centred)
        # Under a stated prior these are the same for all series, and leave the loop.
        first, second = 1 / (precision + left), 1 / (precision + jnp.maximum(rows - left, 0))
        table = log_prior + log(first * second) / 2
        share = 1 - (before**2 * first + (total - before) ** 2 * second) * (0.5 / most)
        power, eps = shape + rows / 2, jnp.finfo(dtype).eps
        scores = table - power * log(jnp.where(share < eps, eps, share))
        peak = _reduce(jnp.maximum, scores)
        weights = decay(scores - peak)
        splits = jnp.where(left > 0, weights, 0)
        by_count = jnp.stack([weights[0], _reduce(jnp.add, splits)])
        mass = by_count[0] + by_count[1]
        constant = lgamma(power) - lgamma(shape) + shape * log(scale) - rows / 2 * LOG_2PI
        evidence = peak + log(mass) + log(precision) - power * log(most) + constant
        least_share = jnp.exp(-(peak - least_prior + log(precision + rows)) / power)
        safe = eps * power < tolerance * least_share
        count_probs = (by_count / mass)[: len(prior.counts)]
        return ChangeProbs(jnp.where(safe, evidence, jnp.nan), splits * (1 / mass), count_probs)

    return mapped(one, ys)


def _reduce(operation: Callable[[Array, Array], Array], x: Array) -> Array:
    return (jnp.sum if operation is jnp.add else jnp.max)(fold(operation, x.reshape(64, -1), 0))


def _running_sum(x: Array) -> tuple[Array, Array]:
    """The sum, and for each entry the sum of those before it. XLA's `cumsum` is slow on CPU."""
    if tuning().sequential_scan:
        return lax.scan(lambda total, value: (total + value, total), 0 * x[0], x, unroll=8)
    running = jnp.cumsum(x)
    return running[-1], running - x
