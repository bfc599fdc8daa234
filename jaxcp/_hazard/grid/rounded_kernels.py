"""Steps in rounded lifetimes, as a forward recursion over nodes of time and of the rate.

The d events of an interval that a step divides into the lengths u and v have the likelihood

    (1 - exp(-rate_before u - rate_after v))^d,

which ties the two rates together. So the rate is a hidden state on a grid, and a step is a
transition of it, as in the forward algorithm of a hidden Markov model. No two steps share one unit
of time: the data could not tell them from one.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._hazard import either
from jaxcp._hazard.grid.arm_kernels import log_failing_in
from jaxcp._hazard.rate_prior import RatePrior
from jaxcp._hazard.risk_set import RiskSet
from jaxcp._numerics import special
from jaxcp._numerics.backend import tuning

FEW = 40
NEGLIGIBLE = 20.0  # nats


class StepNodes(NamedTuple):
    """The times at which a step may be, in the order of the recursion."""

    unit: Any  # ascending: which unit of time holds the node
    exposure: Any  # the time at risk up to the node
    earlier: Any  # the events in earlier units, apart from the first interval's
    events: Any  # in the node's own unit
    before: Any  # the length of that unit on each side of the node
    after: Any
    weights: Any  # (nodes, most): the log prior mass of 1, 2, ... steps at the node


def log_volumes(data: RiskSet, widths: Any, most: int) -> Any:
    """(widths, most): the log volume of 1, 2, ... ascending times in different units of a width."""
    xp, unit = either.namespace(widths), data.resolution
    factors = [
        either.log(xp.where(widths > (j + 1e-3 * (j > 0)) * unit, widths - j * unit, 0) / data.span)
        - math.log(j + 1)
        for j in range(most)
    ]
    return xp.stack([sum(factors[: j + 1]) for j in range(most)], axis=1)


def count_priors(data: RiskSet, counts: dict[int, float], anywhere: bool) -> Any:
    """For each count, its log prior probability over the volume of its times, if they have one.

    Counts that need more units of time than the window has are left out.
    """
    xp, most = either.namespace(data.knots), max(counts)
    probs = xp.asarray([counts.get(count, 0.0) for count in range(most + 1)], data.knots.dtype)
    if not anywhere:
        return either.log(probs)
    volumes = xp.append(0, log_volumes(data, xp.asarray(data.span)[None], most)[0])
    probs = xp.where(xp.isfinite(volumes), probs, 0)
    return either.log(probs / probs.sum()) - xp.where(xp.isfinite(volumes), volumes, 0)


def step_nodes(data: RiskSet, taus: Any, weights: Any) -> tuple[StepNodes, StepNodes]:
    """The nodes forwards and backwards. Each ends with one that stands after all the data."""
    xp, held = either.namespace(taus), data.intervals
    assert held is not None
    unit = data.unit_of(taus)
    end = data.window[0] + unit * held.resolution
    own = xp.searchsorted(held.high, end - held.resolution / 2)  # or else the next with events
    after = xp.clip(end - taus, 0, held.resolution)
    # The first interval ends where the window starts, so it is wholly before every step.
    counted = held.events * (xp.arange(len(held.events)) > 0)
    events = xp.where(held.high[own] < end + held.resolution / 2, counted[own], 0)
    running = xp.cumsum(counted)
    earlier = (running - counted)[own]
    exposures, before = data.exposures(taus, data.gap(taus)), held.resolution - after
    later = running[-1] - earlier - events
    onward = StepNodes(unit, exposures[0], earlier, events, before, after, weights)
    back = StepNodes(-unit, exposures[1], later, events, after, before, weights)
    zero = xp.zeros_like(taus[:1])

    def closed(nodes: StepNodes) -> StepNodes:
        last = StepNodes(
            nodes.unit[-1:] + 1,
            data.before[-1:],
            running[-1:],
            zero,
            zero,
            zero,
            xp.full_like(weights[:1], -xp.inf),
        )
        return StepNodes(*map(xp.concatenate, zip(nodes, last, strict=True)))

    return closed(onward), closed(StepNodes(*(column[::-1] for column in back)))


class StepWeights(NamedTuple):
    """Log weights on (steps so far, rates) at the latest node."""

    ready: Any  # where the latest step is in an earlier unit, without this unit's events
    pending: Any  # where it is in this unit, with them
    unit: Any
    exposure: Any
    earlier: Any
    events: Any


def first_interval(data: RiskSet, logs: Any, prior: RatePrior) -> Any:
    """The log likelihood of the first interval's events, at each log(rate / pooled)."""
    held = data.intervals
    assert held is not None
    return prior.power * held.events[0] * log_failing_in(held.high[0] - held.low[0], logs, prior)


def start(first: Any, most: int) -> StepWeights:
    """The state before any node, from the log weights of the first rate."""
    xp = either.namespace(first)
    nothing, zero = xp.full((most + 1, len(first)), -xp.inf, first.dtype), xp.zeros((), first.dtype)
    ready = xp.concatenate([first[None], nothing[1:]])
    return StepWeights(ready, nothing, zero - xp.inf, zero, zero, zero)


def transition(node: StepNodes, old: Any, new: Any, prior: RatePrior, sign: int) -> Any:
    """The log likelihood of the node's own events, for log rates that broadcast.

    `sign` is 1 if the rate must rise, -1 if it must fall, and else 0.
    """
    xp = either.namespace(old)
    first = either.failing(xp.exp(old) * prior.pooled * node.before)
    second = either.failing(xp.exp(new) * prior.pooled * node.after)
    if xp is jnp:  # or XLA would compute each again for every pair
        first, second = lax.optimization_barrier((first, second))
    logs = prior.power * node.events * either.floored_log(first + (1 - first) * second)
    if sign == 0:
        return logs
    return logs + xp.where(sign * (new - old) < 0, -xp.inf, xp.where(new == old, 0, math.log(2)))


def _log_product(logs: Array, kernel: Array) -> Array:
    """log(exp(logs) @ exp(kernel)), with one exponential for each entry of the two."""

    def peak(values: Array, axis: int) -> Array:
        return lax.stop_gradient(values.max(axis, keepdims=True))

    by_count = special.finite_or(peak(logs, 1), 0)
    by_rate = peak(logs - by_count, 0)
    kernel = lax.optimization_barrier(kernel + by_rate.T)
    by_column = special.finite_or(peak(kernel, 0), 0)
    product = jnp.exp(logs - by_count - special.finite_or(by_rate, 0)) @ jnp.exp(kernel - by_column)
    least = jnp.finfo(logs.dtype).tiny ** 0.9
    return special.masked_log(jnp.where(product > least, product, 0)) + by_count + by_column


def _stepped(weights: Array, node: StepNodes, logs: Array, prior: RatePrior, sign: int) -> Array:
    """From log weights on (steps, old rates) to those on (steps, new rates).

    The old rate is mostly well known, so `FEW` neighbouring old rates are used alone where they are
    enough. A rate that is e^x times higher raises the node's likelihood by at most x nats for each
    event, which bounds what the others could add.
    """

    def over(old: Array, some: Array) -> Array:
        return _log_product(some, transition(node, old[:, None], logs[None], prior, sign))

    if sign or not tuning().threads:
        return over(logs, weights)
    fixed = lax.stop_gradient(weights)
    higher = jnp.maximum(logs[None] - logs[jnp.argmax(fixed, 1)][:, None], 0)
    bounds = fixed - special.finite_or(fixed.max(1, keepdims=True), 0)
    matters = (bounds + prior.power * node.events * higher > -NEGLIGIBLE).any(0)
    first, last = jnp.argmax(matters), len(logs) - jnp.argmax(matters[::-1])

    def few() -> Array:
        return over(*(lax.dynamic_slice_in_dim(a, first, FEW, -1) for a in (logs, weights)))

    return lax.cond(last - first <= FEW, few, lambda: over(logs, weights))


def advance(
    state: StepWeights,
    nodes: StepNodes,
    logs: Array,
    masses: Array,
    prior: RatePrior,
    resolution: Array,
    *,
    sign: int,
) -> tuple[StepWeights, tuple[Array, Array]]:
    """Run over `nodes`, for rates with these log(rate / pooled) and log prior `masses`.

    For each node it returns the log weights on (steps, rates) on arriving, and on (earlier steps,
    new rates) after a step there, which are still without the priors of that step and new rate.
    """
    each = (prior.power * log_failing_in(resolution, logs, prior))[None]
    rates, most = (prior.power * prior.pooled * jnp.exp(logs))[None], nodes.weights.shape[1]
    added = jnp.arange(most)[:, None] - jnp.arange(most)[None]  # steps at one node, less one

    @jax.checkpoint
    def visit(state: StepWeights, node: StepNodes) -> tuple[StepWeights, tuple[Array, Array]]:
        merged = special.logaddexp(state.ready + state.events * each, state.pending)
        merged += (node.earlier - state.earlier - state.events) * each
        onward, survival = node.unit > state.unit, -(node.exposure - state.exposure) * rates
        ready = jnp.where(onward, merged, state.ready) + survival
        pending = jnp.where(onward, -jnp.inf, state.pending) + survival
        moved = _stepped(ready[:-1], node, logs, prior, sign)
        weights = jnp.where(added >= 0, node.weights[added], -jnp.inf)
        entered = special.logsumexp(weights[:, :, None] + moved[None], 1) + masses[None]
        pending = pending.at[1:].set(special.logaddexp(pending[1:], entered))
        state = StepWeights(ready, pending, node.unit, node.exposure, node.earlier, node.events)
        return state, (ready, moved)

    return lax.scan(visit, state, nodes)
