"""The kernels of the grids. Each takes one tile of a fixed size, so that it compiles once.

With the hazard rate * g(t), the likelihood at power b is exp(b sum log g) rate^(b events)
exp(-rate b exposure), where the exposure is the integral of g over the time at risk. A gamma prior
on the rate then integrates out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._numerics import special


class RatePrior(NamedTuple):
    """The gamma prior of each rate (zeros for 1 / rate), and the power of the likelihood."""

    concentration: float
    rate: float
    power: float


def stretch(events: Array, exposure: Array, prior: RatePrior) -> Array:
    """The log marginal likelihood of a constant stretch, without the prior's constant."""
    shape = prior.concentration + prior.power * events
    return special.lgamma(shape) - shape * special.log(prior.rate + prior.power * exposure)


def one_step(counts: Array, before: Array, after: Array, prior: RatePrior) -> Array:
    """The log marginal likelihood of a step, from the events (2, n) and exposure on each side."""
    return stretch(counts[0], before, prior) + stretch(counts[1], after, prior)


def next_step(
    weights: Array, events: Array, exposure: Array, size: Array, prior: RatePrior, *, tile: int
) -> Array:
    """For each j < size, log sum over i < j of exp(weights[i] + the stretch from i to j).

    `events` and `exposure` are running totals at the nodes, whose number `tile` divides.
    """
    offsets = jnp.arange(tile)

    def column(j: Array, result: Array) -> Array:
        ends = [lax.dynamic_slice_in_dim(a, j * tile, tile) for a in (events, exposure)]

        def block(i: Array, total: Array) -> Array:
            def row(weight: Array, count: Array, time: Array, index: Array) -> Array:
                valid = index < j * tile + offsets
                gaps = jnp.maximum(ends[0] - count, 0), jnp.maximum(ends[1] - time, 0)
                return jnp.where(valid, weight + stretch(*gaps, prior), -jnp.inf)

            rows = [
                lax.dynamic_slice_in_dim(a, i * tile, tile) for a in (weights, events, exposure)
            ]
            terms = jax.vmap(row)(rows[0], rows[1], rows[2], i * tile + offsets)
            return special.logaddexp(total, special.logsumexp(terms, 0))

        total = lax.fori_loop(0, j + 1, block, jnp.full(tile, -jnp.inf, weights.dtype))
        return lax.dynamic_update_slice_in_dim(result, total, j * tile, 0)

    return lax.fori_loop(0, -(-size // tile), column, jnp.full_like(weights, -jnp.inf))


def arm_totals(rates: Array, gain: Array, excess: Array) -> Array:
    """(rates, taus): the log integral over beta of one arm's factor, from (betas, taus) tables."""
    return lax.map(lambda rate: special.logsumexp(gain - rate * excess, 0), rates)


def arm_masses(rates: Array, gain: Array, excess: Array, rest: Array) -> tuple[Array, Array]:
    """The posterior mass on (betas, taus) and on (rates, betas).

    `rest` (rates, taus) is the log weight of all that lies outside this arm.
    """
    logs = gain[None] - rates[:, None, None] * excess[None] + rest[:, None]
    # The barrier keeps XLA from computing the exponentials once for each sum.
    masses = lax.optimization_barrier(special.decay(logs))
    return special.fold(jnp.add, masses, 0), masses @ jnp.ones_like(gain[0])
