"""Integrals of a function with one peak, at a fixed cost that suits a mapped kernel."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._numerics.quadrature.branch_and_bound import NEGLIGIBLE
from jaxcp._numerics.special import logaddexp, logsumexp

LogIntegrand = Callable[[Array], Array]

_PROBES, _ZOOMS = 12, 5  # each zoom narrows the range up to 5.5 times
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(56)
_FLAT = 1e-4  # a tail that falls more slowly than this has no integral


class Span(NamedTuple):
    """Where to integrate. If `unbounded`, the log integrand goes on as a line below `low`."""

    low: Array
    high: Array
    unbounded: Array


def _at_each(log_integrand: LogIntegrand, points: Array) -> Array:
    """The values at `points`, in a loop: mapped over many integrals, that stays in cache.

    Each value is carried for a step before it is stored, or XLA would not vectorise the step.
    """
    last, earlier = lax.scan(lambda held, v: (log_integrand(v), held), points[0], points)
    return jnp.concatenate([earlier[1:], last[None]])


def narrowed(log_integrand: LogIntegrand, span: Span, depth: float) -> tuple[Array, Array]:
    """The part of `span` outside which the integrand is `depth` nats below its peak."""

    def zoom(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        points = jnp.linspace(*ends, _PROBES, dtype=ends[0].dtype)
        values = lax.stop_gradient(_at_each(log_integrand, points))
        kept, gap = values >= jnp.max(values) - depth, (ends[1] - ends[0]) / (_PROBES - 1)
        low = jnp.min(jnp.where(kept, points, ends[1])) - gap
        high = jnp.max(jnp.where(kept, points, ends[0])) + gap
        return jnp.maximum(low, ends[0]), jnp.minimum(high, ends[1])

    low, high = lax.fori_loop(0, _ZOOMS, zoom, lax.stop_gradient((span.low, span.high)))
    # An end that was not moved is a bound of the integral, and has a derivative.
    return jnp.where(low > span.low, low, span.low), jnp.where(high < span.high, high, span.high)


def log_integral(log_integrand: LogIntegrand, span: Span) -> Array:
    """By Gauss-Legendre quadrature around the peak: -inf if the integral diverges below."""
    low, high = narrowed(log_integrand, span, NEGLIGIBLE)
    dtype = low.dtype
    points = low + (high - low) * jnp.asarray((_NODES + 1) / 2, dtype)
    values = _at_each(log_integrand, jnp.concatenate([points, jnp.stack([low, low + 1])]))
    inside = logsumexp(values[:-2] + jnp.asarray(np.log(_WEIGHTS / 2), dtype)) + jnp.log(high - low)
    cut = span.unbounded & (low <= span.low)
    slope = jnp.where(cut, values[-1] - values[-2], 1)
    tail = jnp.where(cut, values[-2] - jnp.log(jnp.maximum(slope, _FLAT)), -jnp.inf)
    return jnp.where(slope <= _FLAT, -jnp.inf, logaddexp(inside, tail))


class TrapezoidTable(NamedTuple):
    """A distribution on ascending points, with the trapezoid rule's normalised weights."""

    points: Array
    log_weights: Array
    below: Array  # the distribution function

    def draw(self, key: Array) -> Array:
        """One draw."""
        return jnp.interp(jax.random.uniform(key, dtype=self.below.dtype), self.below, self.points)


def tabulate(log_integrand: LogIntegrand, span: Span, size: int = 256) -> TrapezoidTable:
    """The distribution whose density is in proportion to the integrand."""
    low, high = narrowed(log_integrand, span, 18.0)
    points = jnp.linspace(low, high, size, dtype=low.dtype)
    values = jax.vmap(log_integrand)(points)
    heights = jnp.exp(values - jnp.max(values))
    below = jnp.cumsum(heights) - (heights + heights[0]) / 2
    values = values.at[jnp.array([0, -1])].add(-np.log(2).item())
    return TrapezoidTable(points, values - logsumexp(values), below / below[-1])
