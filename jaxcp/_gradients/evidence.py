"""The log evidence as a smooth function, and the posterior as its gradient."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine import direct, exact, mixture, statistics
from jaxcp._engine.problem import Problem, rows_at
from jaxcp._engine.pruned import gradient as pruned
from jaxcp._errors import InputError
from jaxcp._gradients import adjoint
from jaxcp._gradients.higher_order import smooth
from jaxcp._gradients.mean_signal import Tilt, Tilted
from jaxcp._models.adapters.base import Fraction, Indicator
from jaxcp._numerics.special import logaddexp, logsumexp
from jaxcp._numerics.trees import take
from jaxcp._priors.changes import conditioned

MAX_LISTED = 200_000


class Plan(NamedTuple):
    """What must be known of a problem before it is traced."""

    rows: int  # without the padding
    counts: tuple[int, ...] | None  # None under a rate
    capacity: int | None  # None for the exact recursion


class Nudges(NamedTuple):
    """Additions to each position's log weight, after the prior is normalised, and to the scores."""

    odds: Array | None = None
    signal: Array | None = None


def _nudged(problem: Problem, signal: Array | None) -> Problem:
    if signal is None:
        return problem
    rows = problem.series.rows
    series = problem.series._replace(rows=rows._replace(derived=Tilt(rows.derived, signal)))
    return problem._replace(model=Tilted(problem.model), series=series)


def _listed(problem: Problem, plan: Plan, nudges: Nudges) -> Array:
    prior, size = problem.prior, problem.series.size
    counts = [r for r in plan.counts or range(plan.rows) if r < plan.rows]
    if (
        plan.counts is None
        or sum(math.comb(plan.rows - 1, r) for r in counts if r > 1) > MAX_LISTED
    ):
        raise InputError(
            "This model must score every segmentation, and the pure functions list at most "
            f"{MAX_LISTED:,} with two changes or more. Give changes= as fewer counts."
        )
    problem = _nudged(problem, nudges.signal)
    splits = direct.split_scores(problem) if counts and counts[0] < 2 else None
    valid, totals = jnp.full((2, len(prior.counts)), -jnp.inf, prior.counts.dtype)
    for r in counts:
        if r < 2 and splits is not None:
            changes = jnp.arange(1, plan.rows)[:, None] if r else jnp.zeros((1, 0), int)
            scores = splits[1 : plan.rows] if r else splits[:1]
        else:
            changes = jnp.array(list(itertools.combinations(range(1, plan.rows), r)), jnp.int32)
            # Changes among the missing rows weigh nothing, but must not leave an empty segment.
            scores = direct.listed_scores(
                problem, jnp.where(changes[:, -1:] < size, changes, changes[:1])
            )
        sizes = jnp.diff(changes, axis=1, prepend=0, append=size)
        fits = jnp.all(sizes >= prior.min_size, 1) & (problem.model._proper | (scores > -jnp.inf))
        odds = jnp.where(fits, jnp.sum(prior.log_odds[changes], 1), -jnp.inf)
        nudge = 0 if nudges.odds is None else jnp.sum(nudges.odds[changes], 1)
        valid = valid.at[r].set(logsumexp(odds))
        totals = totals.at[r].set(logsumexp(jnp.where(odds > -jnp.inf, scores, 0) + odds + nudge))
    return logsumexp(totals + conditioned(prior, valid))


def _of_chain(chain: Problem, capacity: int | None) -> Array:
    if capacity is None:
        return smooth(adjoint.log_total, adjoint.log_total_and_gradient, chain)
    value = functools.partial(pruned.log_total, capacity=capacity)
    gradient = functools.partial(pruned.log_total_and_gradient, capacity=capacity)
    return smooth(value, gradient, pruned.thinned(chain, capacity))


def log_evidence(problem: Problem, plan: Plan, nudges: Nudges = Nudges()) -> Array:  # noqa: B008
    """The log weight of all segmentations. NaN if a quadrature did not converge."""
    total = _summed(problem, plan, nudges)
    if problem.fractions is None:
        return total
    # The engine weighs each segmentation against no change.
    model, b = problem.model, problem.fractions[0]
    whole = statistics.whole(model, problem.series)
    total += model._log_joint([whole], 1.0) - model._log_joint([whole], b)
    if model._proper or plan.counts or len(problem.prior.shifts) > 1:
        return total
    # A known rate is conditioned on the valid segmentations, whose total the engine holds fixed.
    valid = Indicator(Fraction(lax.stop_gradient(model), b), False)
    prior = problem.prior._replace(
        log_odds=problem.prior.log_odds + problem.prior.shifts[0], shifts=None, shift_weights=None
    )
    held = _of_chain(Problem(valid, lax.stop_gradient(problem.series), prior), plan.capacity)
    return total - (held - lax.stop_gradient(held))


def _summed(problem: Problem, plan: Plan, nudges: Nudges) -> Array:
    few = plan.counts is not None and plan.counts[-1] < 2
    if few or not problem.has_chains:
        return _listed(problem, plan, nudges)
    totals = exact.log_totals if plan.capacity is None else pruned.Searching(plan.capacity)
    found = mixture.components(problem, log_totals=lambda chain: totals(lax.stop_gradient(chain)))

    def of(component: mixture.ChainMixture) -> Array:
        chain = _nudged(mixture.chain_of(problem, component), nudges.signal)
        if nudges.odds is not None:
            chain = chain._replace(
                prior=chain.prior._replace(log_odds=chain.prior.log_odds + nudges.odds)
            )
        return _of_chain(chain, plan.capacity)

    if len(found.shift) == 1:
        return of(take(found, 0))
    nothing = jnp.full((), -jnp.inf, problem.prior.counts.dtype)

    def absorb(total: Array, component: mixture.ChainMixture) -> tuple[Array, None]:
        used = jnp.any(component.counts > -jnp.inf)
        return logaddexp(total, lax.cond(used, of, lambda _: nothing, component)), None

    total, _ = lax.scan(absorb, nothing, found)
    return total * jnp.where(jnp.all(found.converged), 1, jnp.nan)


def change_probs(problem: Problem, plan: Plan) -> Array:
    """P(a segment starts at each position)."""
    zeros = jnp.zeros_like(problem.prior.log_odds)
    return jax.grad(lambda odds: log_evidence(problem, plan, Nudges(odds=odds)))(zeros)


def mean_signal(problem: Problem, plan: Plan) -> Array:
    """The posterior mean of each row's expected value."""
    rows, tilted = rows_at(problem.model, problem.series), Tilted(problem.model)
    offset = jax.vmap(lambda row: tilted.linearised(row)[0])(rows)
    zeros = jnp.zeros_like(offset)
    return offset + jax.grad(lambda tilt: log_evidence(problem, plan, Nudges(signal=tilt)))(zeros)
