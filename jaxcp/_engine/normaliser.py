"""The prior weight of the segmentations that `candidates` and `min_size` allow, in O(n)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine.exact import next_layer
from jaxcp._numerics.fusing import fused
from jaxcp._numerics.special import finite_or, logaddexp, logsumexp
from jaxcp._numerics.trees import overwrite, repeat
from jaxcp._priors.changes import SegmentationPrior


def prior_totals(prior: SegmentationPrior, size: Array) -> Array:
    """`log_totals` where every score is 0: only `min_size` ties the changes together."""
    return _totals(prior.log_odds, size, prior.min_size, len(prior.counts), prior.layered)


def _sums(log_odds: Array, least: Array, layers: int, layered: bool) -> Array:
    """Row k weighs the segmentations whose last change is at most k."""
    start = jnp.where(jnp.arange(layers) == 0, jnp.zeros_like(log_odds[0]), -jnp.inf)

    def step(sums: Array, k: Array) -> tuple[Array, None]:
        opened = next_layer(sums[jnp.maximum(k - least, 0)], layered)
        opened = jnp.where(k >= least, opened + log_odds[k], -jnp.inf)
        return overwrite(sums, logaddexp(sums[k - 1], opened)[None], k), None

    length = len(log_odds)
    return fused(lambda: lax.scan(step, repeat(start, length), jnp.arange(1, length))[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _totals(log_odds: Array, size: Array, least: Array, layers: int, layered: bool) -> Array:
    sums = _sums(log_odds, least, layers, layered)
    return jnp.where(size >= least, sums[jnp.maximum(size - least, 0)], -jnp.inf)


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
