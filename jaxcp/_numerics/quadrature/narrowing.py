"""Quadrature over one real parameter for a single segmentation: fixed shapes, so it maps well."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._numerics.quadrature.branch_and_bound import NEGLIGIBLE
from jaxcp._numerics.special import finite_or, logsumexp

COARSE = 48  # nodes that give the integral
FINE = 192  # nodes that also draw the density
BUMP = 0.65  # bumps this many spacings wide, one on each node, add up to a smooth density
_FLATTEST = 1e-5  # a tail that falls more slowly than this is taken to diverge


class NarrowedRule(NamedTuple):
    """An integral, and the distribution that the integrand is in proportion to."""

    log_total: Array
    points: Array
    log_weights: Array  # normalised
    spacing: Array  # the distance between nodes, around each

    def draw(self, key: Array) -> Array:
        """One draw."""
        first, second = jax.random.split(key)
        node = jax.random.categorical(first, self.log_weights)
        within = jax.random.uniform(second, dtype=self.points.dtype) - 0.5
        return self.points[node] + within * self.spacing[node]


def over_nodes(function: Callable[[Array], Any], points: Array, wide: bool) -> Any:
    """`function` at each point: one after the other if it is `wide`, which saves memory."""
    return lax.map(function, points) if wide else jax.vmap(function)(points)


def integrate(
    log_integrand: Callable[[Array], Array],
    low: float,
    high: float,
    like: Array,
    *,
    nodes: int = COARSE,
    passes: int = 3,
    unbounded: bool = False,
    wide: bool = False,
) -> NarrowedRule:
    """The trapezoid rule in asinh(u), each pass cutting the range to where the last found mass.

    A pass narrows the range up to nodes / 2 times. If `unbounded`, the log integrand continues in a
    straight line beyond `low` and `high`, and the total is -inf unless both tails fall. The total
    is +inf if the integrand is so at a node. `like` gives the dtype.
    """
    limits = jnp.array([low, high], like.dtype)
    anchors = jnp.array([low, low + 1, high - 1, high], like.dtype)

    def evaluate(u: Array) -> tuple[Array, Array]:
        if not unbounded:
            return over_nodes(log_integrand, u, wide), jnp.asarray(True)
        inside = jnp.clip(u, low, high)
        values = over_nodes(log_integrand, jnp.concatenate([anchors, inside]), wide)
        ends = finite_or(values[:4], 0)
        falls = jnp.stack([ends[1] - ends[0], ends[2] - ends[3]])
        lost = jnp.where(u < low, falls[0], falls[1]) * jnp.abs(u - inside)
        return values[4:] - lost, jnp.all(falls > _FLATTEST)

    def narrow(ends: Array, _: None) -> tuple[Array, tuple[Array, ...]]:
        step = (ends[1] - ends[0]) / (nodes - 1)
        t = ends[0] + step * jnp.arange(nodes, dtype=like.dtype)
        grown = jnp.exp(t)
        points, spacing = (grown - 1 / grown) / 2, step * (grown + 1 / grown) / 2
        values, converges = evaluate(points)
        values = jnp.where(jnp.isnan(values), -jnp.inf, values) + jnp.log(spacing)
        kept = values >= jnp.max(values) - NEGLIGIBLE
        first = jnp.maximum(jnp.min(jnp.where(kept, t, ends[1])) - step, ends[0])
        last = jnp.minimum(jnp.max(jnp.where(kept, t, ends[0])) + step, ends[1])
        return lax.stop_gradient(jnp.stack([first, last])), (points, values, spacing, converges)

    reach = jnp.array([-1, 1], like.dtype) * NEGLIGIBLE / _FLATTEST if unbounded else limits
    _, found = lax.scan(narrow, jnp.arcsinh(reach), length=passes + unbounded)
    points, values, spacing, converges = (part[-1] for part in found)
    total = logsumexp(values)
    log_total = jnp.where(converges | (total == jnp.inf), total, -jnp.inf)
    return NarrowedRule(log_total, points, values - finite_or(total, 0), spacing)
