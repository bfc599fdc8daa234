"""The prior weight of the segmentations that `candidates` and `min_size` allow, in O(n)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine.exact import next_layer
from jaxcp._engine.statistics import by_doubling, running_sum
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.fusing import fused
from jaxcp._numerics.special import decay, finite_or, logaddexp, logsumexp
from jaxcp._numerics.trees import overwrite, repeat
from jaxcp._priors.changes import SegmentationPrior


def prior_totals(prior: SegmentationPrior, size: Array) -> Array:
    """`log_totals` where every score is 0: only `min_size` ties the changes together."""
    return _totals(prior.log_odds, size, prior.min_size, len(prior.counts), prior.layered)


def _sums(log_odds: Array, least: Array, layers: int, layered: bool) -> Array:
    """Row k weighs the segmentations whose last change is at most k."""
    start = jnp.where(jnp.arange(layers) == 0, jnp.zeros_like(log_odds[0]), -jnp.inf)

    if not tuning().sequential_scan:
        return (_by_layers if layered else _by_ratios)(log_odds, least, start)

    def step(sums: Array, k: Array) -> tuple[Array, None]:
        opened = next_layer(sums[jnp.maximum(k - least, 0)], layered)
        opened = jnp.where(k >= least, opened + log_odds[k], -jnp.inf)
        return overwrite(sums, logaddexp(sums[k - 1], opened)[None], k), None

    length = len(log_odds)
    return fused(lambda: lax.scan(step, repeat(start, length), jnp.arange(1, length))[0])


def _by_layers(log_odds: Array, least: Array, start: Array) -> Array:
    """`_sums` with a step for each count, rather than for each row."""
    position = jnp.arange(len(log_odds))

    def step(sums: Array, _: None) -> tuple[Array, Array]:
        opened = jnp.where(position >= least, jnp.roll(sums, least) + log_odds, -jnp.inf)
        return by_doubling(logaddexp, opened), sums

    return lax.scan(step, jnp.zeros_like(log_odds), length=len(start))[1].T


def _by_ratios(log_odds: Array, least: Array, start: Array) -> Array:
    """`_sums` under a rate, by iterating all rows at once.

    The sums grow by 1 + odds[k] sums[k - least] / sums[k - 1]. Each step makes one more row
    exact, and the others forget their errors in a few steps unless the changes are tightly packed.
    """
    position = jnp.arange(len(log_odds))
    odds = jnp.where(position >= least, log_odds, -jnp.inf)
    State = tuple[Array, Array, Array]

    def step(state: State) -> State:
        sums = running_sum(state[1])
        since = jnp.roll(sums, 1) - jnp.roll(sums, least)
        growth = jax.nn.softplus(odds - jnp.where(position >= least, since, 0))
        noise = 4 * jnp.finfo(sums.dtype).eps * (1 + sums[-1]) * growth
        return state[0] + 1, growth, (least > 1) & jnp.any(jnp.abs(growth - state[1]) > noise)

    state = jnp.int32(0), jnp.zeros_like(odds), jnp.asarray(True)
    growth = lax.while_loop(lambda s: s[2] & (s[0] <= len(odds)), step, state)[1]
    return running_sum(growth)[:, None] + start[None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _totals(log_odds: Array, size: Array, least: Array, layers: int, layered: bool) -> Array:
    def tied() -> Array:
        sums = _sums(log_odds, least, layers, layered)
        return jnp.where(size >= least, sums[jnp.maximum(size - least, 0)], -jnp.inf)

    def free() -> Array:
        small = decay(-jnp.abs(log_odds))
        return jnp.sum(jnp.maximum(log_odds, 0) + jnp.log1p(small), keepdims=True)

    return tied() if layered else lax.cond(least == 1, free, tied)


@_totals.defjvp
def _slope(layers: int, layered: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By each position's prior probability. Transposing the loop would cost O(n) a step."""
    log_odds, size, least = primals
    position = jnp.arange(len(log_odds))
    totals = _totals(*primals, layers, layered)
    before = _sums(log_odds, least, layers, layered)[jnp.maximum(position - least, 0)]
    mirrored = _sums(
        log_odds[jnp.maximum(size - position, 0) % len(position)], least, layers, layered
    )
    after = mirrored[jnp.maximum(size - position - least, 0)]
    odds = jnp.where((position >= least) & (position <= size - least), log_odds, -jnp.inf)

    def probs(count: Array) -> Array:
        later = count - layered - jnp.arange(layers)
        both = logsumexp(jnp.where((later >= 0)[None, :], before + after[:, later], -jnp.inf), 1)
        return jnp.exp(both + odds - finite_or(totals[count], 0))

    return totals, jnp.sum(lax.map(probs, jnp.arange(layers)) * tangents[0][None, :], 1)
