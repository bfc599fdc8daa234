"""Many series in one call of a kernel."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._detect.float32 import steadied_in_kernel
from jaxcp._detect.rounding import score_noise
from jaxcp._engine import direct, mixture, short
from jaxcp._engine.problem import ChangeProbs, Problem, pose
from jaxcp._models.adapters.by_position import bind
from jaxcp._models.contract import Model, Row, Series
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.fusing import mapped
from jaxcp._numerics.special import LOG_2PI, decay, finite_or, fold, lgamma, log
from jaxcp._numerics.trees import cast, take
from jaxcp._priors.changes import SegmentationPrior

_MOST_NOISE = 0.02  # nats of rounding in a score


class Solved(NamedTuple):
    """The exact posterior of each series, and what its point estimate needs besides."""

    marginals: ChangeProbs
    segment_probs: Any = None  # under a rate: as in `short.SegmentProbs`
    prior: SegmentationPrior | None = None  # under a rate
    best: Any = None  # under counts: as from `short.under_counts`


def serves(problem: Problem) -> bool:
    """Whether `solve_tile` can solve this kind of problem."""
    brief = problem.has_chains and problem.series.length <= short.LONGEST
    return problem.model._proper and (problem.at_most_one_change or brief)


def solve_tile(
    model: Model, series: Series, changes: Any, candidates: Array, min_size: Any
) -> Solved:
    """Solve each series. All the arguments but `min_size` have a leading axis.

    The evidence is NaN where float32 may not suffice. `detect` must then serve, since it can warn.
    """

    def one(item: tuple[Model, Series, Any, Array]) -> Solved:
        problem, gain = steadied_in_kernel(pose(*item, min_size))
        solved = _solved(problem)
        found = solved.marginals
        total = found.log_total - gain
        if total.dtype == jnp.float32:
            total = jnp.where(score_noise(problem) > _MOST_NOISE, jnp.nan, total)
        return solved._replace(marginals=found._replace(log_total=total))

    return mapped(one, (model, series, changes, candidates))


def _solved(problem: Problem) -> Solved:
    if problem.at_most_one_change:
        return Solved(direct.one_change(problem))
    if not problem.prior.layered:
        found = mixture.marginals(problem, solve=short.under_a_rate)
        return Solved(ChangeProbs(*found[:3]), found.segment_probs, problem.prior)
    if not problem.model._independent:  # the best segmentation of a mixture takes a search
        return Solved(mixture.marginals(problem))
    chain = mixture.chain_of(problem, take(mixture.components(problem), 0))
    marginals, best = short.under_counts(chain)
    return Solved(marginals, best=best)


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

    eps = jnp.finfo(dtype).eps

    def prior_of(y: Array) -> Any:
        family = cast(bind(cast(model, dtype), Series(Row(y), size), changes), dtype)
        return family._level_shift()

    mean, precision, shape, scale = mapped(prior_of, ys)
    power = shape + rows / 2
    stated = bool(jax.tree.leaves(model))

    def tables(precision: Array) -> tuple[Array, Array, Array]:
        first, second = 1 / (precision + left), 1 / (precision + jnp.maximum(rows - left, 0))
        return first, second, log_prior + log(first * second) / 2

    shared = tables(precision[0])

    def one(item: tuple[Array, ...]) -> tuple[Array, Array]:
        y, mean, precision, power, scale = item
        first, second, table = shared if stated else tables(precision)
        centred = jnp.where(left < rows, y - mean, 0)
        most = scale + _reduce(jnp.add, centred * centred) / 2
        total, before = _running_sum(centred)
        share = 1 - (before**2 * first + (total - before) ** 2 * second) * (0.5 / most)
        scores = table - power * log(jnp.where(share < eps, eps, share))
        peak = _reduce(jnp.maximum, scores)
        weights = decay(scores - peak)
        splits = jnp.where(left > 0, weights, 0)
        none, some = weights[0], _reduce(jnp.add, splits)
        return splits * (1 / (none + some)), jnp.stack([most, peak, none, some])

    change_probs, sums = mapped(one, (ys, mean, precision, power, scale))
    most, peak, none, some = sums.T
    mass = none + some
    constant = lgamma(power) - lgamma(shape) + shape * log(scale) - rows / 2 * LOG_2PI
    evidence = peak + log(mass) + log(precision) - power * log(most) + constant
    least_share = jnp.exp(-(peak - least_prior + log(precision + rows)) / power)
    safe = eps * power < tolerance * least_share
    safe &= precision == precision[0] if stated else True
    count_probs = jnp.stack([none / mass, some / mass][: len(prior.counts)], 1)
    return ChangeProbs(jnp.where(safe, evidence, jnp.nan), change_probs, count_probs)


def _reduce(operation: Callable[[Array, Array], Array], x: Array) -> Array:
    return (jnp.sum if operation is jnp.add else jnp.max)(fold(operation, x.reshape(64, -1), 0))


def _running_sum(x: Array) -> tuple[Array, Array]:
    """The sum, and for each entry the sum of those before it. XLA's `cumsum` is slow on CPU."""
    if tuning().sequential_scan:

        def step(total: Array, values: Array) -> tuple[Array, Array]:
            # Sums within a group do not wait for the groups before it.
            within = list(itertools.accumulate(values, initial=jnp.zeros_like(total)))
            return total + within[-1], total + jnp.stack(within[:-1])

        total, before = lax.scan(step, 0 * x[0], x.reshape(-1, 8))
        return total, before.reshape(-1)
    running = jnp.cumsum(x)
    return running[-1], running - x
