"""A problem as a mixture of chains: one for each rate, each b and each node of a quadrature.

    p(y) = sum over c of weight[c] p(y | chain c),

and any probability is the average of the chains', in proportion to the terms of that sum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine import exact, statistics
from jaxcp._engine.normaliser import prior_totals
from jaxcp._engine.problem import Problem
from jaxcp._models.adapters.base import Fraction, Indicator
from jaxcp._models.contract import SegmentModel, Statistics
from jaxcp._numerics.quadrature.branch_and_bound import CAPACITY, find_nodes
from jaxcp._numerics.special import finite_or, logaddexp, logsumexp
from jaxcp._numerics.trees import repeat, take
from jaxcp._priors.changes import conditioned

LogTotals = Callable[[Problem], Array]
LogTotal = Callable[["ChainMixture"], Array]

_PLANE = 4096  # chains over two scalars
_PLANE_DEPTH = 21.0  # nats below the peak; the chains beyond hold about 1e-9 of the posterior


class ChainMixture(NamedTuple):
    """What differs between the chains, stacked. A chain whose counts are all -inf is unused."""

    model: SegmentModel
    shift: Array
    counts: Array  # the normalised prior on the count, times the chain's weight in the mixture
    converged: Array


def chain_of(problem: Problem, component: ChainMixture) -> Problem:
    """One chain of the mixture. It works on NumPy arrays too."""
    odds = problem.prior.log_odds + component.shift
    prior = problem.prior._replace(
        log_odds=odds, counts=component.counts, shifts=None, shift_weights=None
    )
    return Problem(component.model, problem.series, prior)


def components(problem: Problem, *, log_totals: LogTotals = exact.log_totals) -> ChainMixture:
    """The chains of a problem whose segments are independent, or so given one or two scalars."""
    prior = problem.prior

    def for_rate(branch: tuple[Array, Array]) -> ChainMixture:
        shift, log_weight = branch
        shifted = problem._replace(prior=prior._replace(log_odds=prior.log_odds + shift))
        found = _for_one_rate(shifted, log_totals)
        return found._replace(shift=found.shift + shift, counts=found.counts + log_weight)

    return _flat_map(for_rate, (prior.shifts, prior.shift_weights))


def _flat_map(function: Callable[..., ChainMixture], items: object) -> ChainMixture:
    if len(jax.tree.leaves(items)[0]) == 1:
        return function(take(items, 0))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), lax.map(function, items))


def _scorer(model: SegmentModel, fraction: Array | None) -> SegmentModel:
    return model if fraction is None else Fraction(model, fraction)


def _given(
    start: ChainMixture, u: Array, log_weight: Array, fraction: Array | None
) -> ChainMixture:
    """`start` at one node of its family's lattice."""
    density, given = start.model._given(u)
    counts = start.counts + density + log_weight
    return start._replace(model=_scorer(given, fraction), counts=counts)


def _over_one(
    start: ChainMixture, whole: Statistics, fraction: Array | None, log_total: LogTotal
) -> tuple[ChainMixture, Array]:
    """The chains at the nodes of one shared scalar, and the log weight of each."""
    nodes = find_nodes(
        lambda u: log_total(_given(start, u, start.shift, fraction)),
        start.model._lattice(whole, fraction),
    )
    found = jax.vmap(_given, (None, 0, 0, None))(start, nodes.points, nodes.log_weights, fraction)
    found = found._replace(converged=found.converged & nodes.converged)
    return found, nodes.values + nodes.log_weights


def _over_two(start: ChainMixture, whole: Statistics, log_total: LogTotal) -> ChainMixture:
    """The chains of a family that, given one shared scalar, still shares another."""

    def inner(u: Array, log_weight: Array) -> tuple[ChainMixture, Array]:
        return _over_one(_given(start, u, log_weight, None), whole, None, log_total)

    def skipped(u: Array, log_weight: Array) -> tuple[ChainMixture, Array]:
        unused = _given(_given(start, u, log_weight, None), start.shift, log_weight, None)
        return repeat((unused, log_weight), CAPACITY)

    outer = find_nodes(
        lambda u: logsumexp(inner(u, start.shift)[1]), start.model._lattice(whole, None)
    )
    found, weights = lax.map(
        lambda node: lax.cond(node[1] > -jnp.inf, inner, skipped, *node),
        (outer.points, outer.log_weights),
    )
    converged = outer.converged & jnp.all(found.converged)
    weights, order = lax.top_k(lax.stop_gradient(weights.reshape(-1)), _PLANE)
    found, kept = take(found, jnp.divmod(order, CAPACITY)), weights > weights[0] - _PLANE_DEPTH
    return found._replace(
        counts=jnp.where(kept[:, None], found.counts, -jnp.inf),
        converged=jnp.broadcast_to(converged & ~kept[-1], _PLANE),
    )


def _for_one_rate(problem: Problem, log_totals: LogTotals) -> ChainMixture:
    model, prior, fractions = problem.model, problem.prior, problem.fractions
    whole = statistics.whole(model, problem.series)
    layer = jnp.arange(len(prior.counts))
    zero = jnp.zeros((), prior.counts.dtype)

    def count_terms(fraction: Array | None) -> Array:
        """What a count's weight needs beside its segments' scores: -inf if b is too small."""
        if fraction is None:
            return jnp.zeros_like(prior.counts)
        none = model._log_joint([whole], 1.0) - model._log_joint([whole], fraction)
        terms = jnp.zeros_like(prior.counts)
        if not model._independent:
            terms = model._fraction_terms(whole, layer.astype(zero.dtype), fraction)
        return finite_or(terms - none, -jnp.inf)

    def valid_totals(fraction: Array | None) -> Array:
        if model._proper:
            return prior_totals(prior, problem.series.size)
        scorer = _scorer(model if model._independent else model._given(zero)[1], fraction)
        totals = log_totals(problem._replace(model=Indicator(scorer, jnp.asarray(False))))
        return jnp.where(count_terms(fraction) > -jnp.inf, totals, -jnp.inf)

    def expand(fraction: Array | None, counts: Array) -> ChainMixture:
        counts = counts + count_terms(fraction)
        if model._independent:
            return repeat(
                ChainMixture(_scorer(model, fraction), zero, counts, jnp.asarray(True)), 1
            )

        def log_total(component: ChainMixture) -> Array:
            chain = lax.stop_gradient(chain_of(problem, component))
            return logsumexp(log_totals(chain) + chain.prior.counts)

        start = ChainMixture(model, zero, counts, jnp.asarray(True))
        if model._given(zero)[1]._independent:
            return _over_one(start, whole, fraction, log_total)[0]
        return _over_two(start, whole, log_total)

    if fractions is None or len(fractions) == 1:
        fraction = None if fractions is None else fractions[0]
        return expand(fraction, conditioned(prior, valid_totals(fraction)))
    counts = conditioned(prior, jnp.diagonal(lax.map(valid_totals, fractions)))
    each = jnp.where(layer[:, None] == layer[None, :], counts[None, :], -jnp.inf)
    return _flat_map(lambda branch: expand(*branch), (fractions, each))


def marginals(
    problem: Problem,
    *,
    log_totals: LogTotals = exact.log_totals,
    solve: Callable[[Problem], Any] = exact.marginals,
) -> Any:
    """The posterior of a problem, averaged over its chains. NaN if a quadrature failed.

    `solve` gives a chain's `log_total`, and after it any probabilities.
    """
    found = components(problem, log_totals=log_totals)
    if len(found.shift) == 1:
        return solve(chain_of(problem, take(found, 0)))
    solved = jax.jit(lambda component: solve(chain_of(problem, component)))  # to be traced once

    def absorb(mixed: Any, component: ChainMixture) -> Any:
        new = solved(component)
        total = logaddexp(mixed.log_total, new.log_total)
        share = jnp.exp(new.log_total - total)
        blended = jax.tree.map(lambda a, b: a + share.astype(a.dtype) * (b - a), mixed, new)
        return blended._replace(log_total=total)

    def step(mixed: Any, component: ChainMixture) -> tuple[Any, None]:
        used = jnp.any(component.counts > -jnp.inf)
        return lax.cond(used, absorb, lambda mixed, _: mixed, mixed, component), None

    start = jax.tree.map(jnp.zeros_like, solved.eval_shape(take(found, 0)))
    mixed, _ = lax.scan(step, start._replace(log_total=start.log_total - jnp.inf), found)
    return mixed._replace(log_total=jnp.where(jnp.all(found.converged), mixed.log_total, jnp.nan))
