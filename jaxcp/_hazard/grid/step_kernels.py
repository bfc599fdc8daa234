"""The integrands of steps, as pure functions.

With exact times, a stretch of constant hazard that holds k events in a time at risk z has, at power
b of the likelihood and under a Gamma(alpha, beta) prior, the marginal likelihood

    beta^alpha / Gamma(alpha) * Gamma(alpha + b k) / (beta + b z)^(alpha + b k),

and stretches multiply (Schoeman 2000, equations 5.16 and 5.25).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array, lax

from jaxcp._hazard import either
from jaxcp._hazard.rate_prior import RatePrior
from jaxcp._numerics import special

# Nodes and weights for an integral from 0 to infinity, of a function that decays on a scale of
# about 1: the trapezoid rule in x, with s = exp(x - exp(-x)) (Takahasi and Mori 1974).
_X = np.arange(-3.0, 6.5, 0.2)
_TAIL_NODES = np.exp(_X - np.exp(-_X))
_TAIL_WEIGHTS = 0.2 * _TAIL_NODES * (1 + np.exp(-_X))


def stretch(events: Any, exposure: Any, prior: RatePrior) -> Any:
    """The log marginal likelihood of a constant stretch, less its share of `prior.offset`."""
    shape = prior.concentration + prior.power * events
    scaled = (prior.rate + prior.power * exposure) * prior.pooled
    single = scaled.dtype == np.float32  # which needs a form without cancellation
    own = special.lgamma_remainder(shape) if single else either.lgamma(shape) + shape
    if (
        isinstance(own, Array) and own.size < scaled.size
    ):  # or XLA would repeat it for each exposure
        own = lax.optimization_barrier(own)
    return prior.log_height + own - shape * either.floored_log(scaled / shape if single else scaled)


def log_ordered(a: Array, b: Array, low_rate: Array, high_rate: Array) -> Array:
    """log P(Gamma(a, low_rate) < Gamma(b, high_rate)), which is a beta distribution's CDF.

    It integrates the smaller tail of the logit's density. Unlike JAX's `betainc`, that has a
    gradient in a and b, and does not underflow.
    """
    lower = low_rate * b < high_rate * a
    a, b = jnp.where(lower, a, b), jnp.where(lower, b, a)
    x = jnp.where(lower, low_rate, high_rate) / (low_rate + high_rate)
    rest = jnp.where(lower, high_rate, low_rate) / (low_rate + high_rate)
    height = a * jnp.log(x * (a + b) / a) + b * jnp.log(rest * (a + b) / b)
    height += sum(s * special.lgamma_remainder(c) for s, c in ((-1, a), (-1, b), (1, a + b)))
    scale = 1 / (a * rest - b * x + jnp.sqrt((a + b) * x * rest))

    @jax.checkpoint
    def add(total: Array, node: Array) -> tuple[Array, None]:
        s = scale * node[0]
        fall = x * either.failing(s)
        if fall.dtype == jnp.float32:
            logs = jnp.log1p(-jnp.minimum(fall, 1 - 1e-7))
        else:
            logs = either.floored_log(1 - fall)
        return total + node[1] * jnp.exp(jnp.minimum(-a * s - (a + b) * logs, 0)), None

    rule = jnp.asarray(np.column_stack([_TAIL_NODES, _TAIL_WEIGHTS]), x.dtype)
    tail = height + jnp.log(scale * lax.scan(add, jnp.zeros_like(scale), rule)[0])
    return jnp.where(lower, tail, jnp.log(-jnp.expm1(jnp.minimum(tail, -1e-30))))


def one_step(
    events: tuple[Array, Array],
    exposures: tuple[Array, Array],
    prior: RatePrior,
    *,
    direction: str | None,
) -> Array:
    """The log marginal likelihood of a step, from the events and time at risk on each side.

    A direction doubles the prior on one order of the rates, and removes the other (equation 5.30).
    """
    total = stretch(events[0], exposures[0], prior) + stretch(events[1], exposures[1], prior)
    if direction is None:
        return total
    flip = -1 if direction == "down" else 1
    a, b = (prior.concentration + prior.power * count for count in events[::flip])
    low, high = ((prior.rate + prior.power * time) * prior.pooled for time in exposures[::flip])
    return total + float(np.log(2)) + log_ordered(a, b, low, high)


def next_step(
    weights: Array, events: Array, exposure: Array, size: Any, prior: RatePrior, *, tile: int
) -> Array:
    """For each j < size, log sum over i < j of exp(weights[i] + the stretch from i to j).

    `events` and `exposure` are running totals at the cells, whose number `tile` divides.
    """
    tiles = [a.reshape(-1, tile) for a in (weights, events, exposure, jnp.arange(len(weights)))]
    nothing = jnp.full(tile, -jnp.inf, weights.dtype)

    @jax.checkpoint
    def column(ends: list[Array]) -> Array:
        def row(weight: Array, count: Array, time: Array, index: Array) -> Array:
            gaps = jnp.maximum(ends[1] - count, 0), jnp.maximum(ends[2] - time, 0)
            return jnp.where(index < ends[3], weight + stretch(*gaps, prior), -jnp.inf)

        def add(total: Array, starts: list[Array]) -> tuple[Array, None]:
            def added() -> Array:
                return special.logaddexp(total, special.logsumexp(jax.vmap(row)(*starts), 0))

            return lax.cond(starts[3][0] <= ends[3][0], added, lambda: total), None

        return lax.cond(
            ends[3][0] < size, lambda: lax.scan(add, nothing, tiles)[0], lambda: nothing
        )

    return lax.map(column, tiles).ravel()


class Pass(NamedTuple):
    """Log weights by cell. Row c is for c changes before the cell, and for c up to its end."""

    arriving: Any
    leaving: Any


def runs(arriving: Any, widths: Any, count: int) -> Any:
    """Row c: the log weight that c changes come before a cell, and `count` - c fall in it."""
    rows = [
        arriving[c] + (count - c) * widths - float(scipy.special.gammaln(count - c + 1))
        for c in range(count)
    ]
    return either.namespace(widths).stack(rows)


def forward(first: Any, widths: Any, most: int, advance: Callable[[Any], Any]) -> Pass:
    """The recursion over the number of steps, for cells with these log prior masses.

    `first` is the stretch from 0 to each cell, and `advance` is `next_step` on the cells.
    """
    xp = either.namespace(first)
    arriving, leaving = [first], [xp.full_like(first, -xp.inf)]
    for count in range(1, most + 1):
        leaving.append(either.log_sums(runs(arriving, widths, count), 0))
        arriving.append(advance(leaving[-1]) if count < most else leaving[0])
    return Pass(xp.stack(arriving), xp.stack(leaving))
