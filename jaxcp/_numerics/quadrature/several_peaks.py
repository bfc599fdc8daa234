"""Quadrature at a fixed cost, for integrands with more than one peak and with long tails.

Each rule is uniform in a variable that grows as the logarithm of the distance from the peaks, so
that a peak of width 1e-3 and a tail of length 100 share a few dozen nodes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._numerics.special import finite_or, masked_log

DEPTH = 22.0  # nats below the peak that still count
_SURVEYS, _CLIMBS, _NODES = 3, 5, 64
_LEGENDRE = np.polynomial.legendre.leggauss(32)


class Warp(NamedTuple):
    """x(t), where 2t is the sum of asinh((x - peak) / width) over two peaks."""

    middle: Array
    half: Array  # half the distance between the peaks, in widths
    width: Array

    def at(self, t: Array) -> tuple[Array, Array]:
        """x, and log dx/dt."""
        z = jnp.tanh(t) * jnp.hypot(jnp.cosh(t), self.half)
        density = 1 / jnp.hypot(1, z - self.half) + 1 / jnp.hypot(1, z + self.half)
        return self.middle + self.width * z, jnp.log(2 * self.width / density)

    def inverse(self, x: Array) -> Array:
        """t."""
        z = (x - self.middle) / self.width
        return (jnp.arcsinh(z - self.half) + jnp.arcsinh(z + self.half)) / 2


def warp(first: Array, second: Array, width: Array) -> Warp:
    """The `Warp` for two peaks, which may be the same."""
    return Warp((first + second) / 2, jnp.abs(second - first) / (2 * width), width)


class WarpedGrid(NamedTuple):
    """The trapezoid rule in a `Warp`'s t."""

    warp: Warp
    t: Array

    def nodes(self) -> tuple[Array, Array]:
        """The points and their log weights."""
        points, log_slope = self.warp.at(self.t)
        return points, log_slope + jnp.log(self.t[1] - self.t[0])

    def draw(self, key: Array, log_terms: Array) -> Array:
        """A point from the density whose integral is the sum of exp(log_terms)."""
        terms = jnp.exp(log_terms - jnp.max(log_terms))
        # Spreading each node over its cell blurs the density, so it is first sharpened as much.
        bend = jnp.roll(terms, 1) + jnp.roll(terms, -1) - 2 * terms
        below = jnp.cumsum(jnp.pad(jnp.maximum(terms - bend / 24, 0), (1, 0)))
        step = self.t[1] - self.t[0]
        edges = jnp.append(self.t, self.t[-1] + step) - step / 2
        share = jax.random.uniform(key, dtype=terms.dtype)
        return self.warp.at(jnp.interp(share * below[-1], below, edges))[0]


class PeakRange(NamedTuple):
    """A logarithm whose peaks lie about between `low` and `high`.

    The log integrand falls on each side at last by at least `left` and `right` for each unit.
    """

    low: Array
    high: Array
    left: Array
    right: Array


def _grid(shape: Warp, low: Array, high: Array, nodes: int) -> WarpedGrid:
    ends = shape.inverse(low), shape.inverse(high)
    return lax.stop_gradient(WarpedGrid(shape, jnp.linspace(*ends, nodes, dtype=low.dtype)))


def around(peak: Array, shape: Array) -> WarpedGrid:
    """The rule for the logarithm of a variable that is about inverse gamma, with this mode."""
    deviation = jnp.minimum(lax.rsqrt(shape), 1)
    reach = jnp.minimum(7 * deviation + DEPTH / shape, _longest(peak))
    low = peak - jnp.minimum(8 * deviation, 4 + jnp.log1p(1 / shape))
    return _grid(warp(peak, peak, 2 * deviation), low, peak + reach, _NODES // 2)


def _longest(like: Array) -> float:
    """How far a logarithm may be followed before its exponential endangers products."""
    return float(np.log(jnp.finfo(like.dtype).max)) / 3


def _highest(probes: Array, values: Array) -> Array:
    """The two highest local maxima among the probes, or the only one twice."""
    fenced = jnp.pad(values, 1, constant_values=-jnp.inf)
    tops = jnp.where((values >= fenced[:-2]) & (values > fenced[2:]), values, -jnp.inf)
    best = jnp.argmax(tops)
    others = jnp.where(jnp.arange(len(probes)) == best, -jnp.inf, tops)
    return probes[jnp.stack([best, jnp.where(others.max() > -jnp.inf, others.argmax(), best)])]


def search(log_integrand: Callable[[Array], Array], axis: PeakRange) -> WarpedGrid:
    """The rule for the two highest peaks. `log_integrand` maps an array of points to values."""
    low, high, left, right = lax.stop_gradient(axis)
    probes = jnp.linspace(low, high, 6 * _SURVEYS, dtype=low.dtype)
    State = tuple[Array, Array, Array, Array]

    def visit(state: State, turn: Array) -> tuple[State, None]:
        # The first turns survey the probes. The rest are Newton's method, from differences over
        # about one standard deviation. They share a loop so that the integrand compiles once.
        values, peaks, deviations, _ = state
        step, surveying = jnp.minimum(deviations, 0.3), turn < _SURVEYS
        stencil = jnp.concatenate([peaks - step, peaks, peaks + step])
        points = jnp.where(surveying, lax.dynamic_slice(probes, (6 * turn,), (6,)), stencil)
        found = lax.stop_gradient(finite_or(log_integrand(points), -jnp.inf))
        values = jnp.where(jnp.arange(len(probes)) // 6 == turn, jnp.tile(found, _SURVEYS), values)
        below, at, above = found.reshape(3, 2)
        bend = jnp.maximum(finite_or(2 * at - below - above, 0) / step**2, 1e-2)
        limit = jnp.maximum(probes[1] - probes[0], 2) * 0.6 ** (turn - _SURVEYS).astype(low.dtype)
        move = jnp.clip(finite_or(above - below, 0) / (2 * step * bend), -limit, limit)
        peaks = jnp.where(surveying, _highest(probes, values), peaks + move)
        return (values, peaks, jnp.where(surveying, 1, lax.rsqrt(bend)), at), None

    start = probes, probes[:2], jnp.ones(2, low.dtype), probes[:2]
    (values, peaks, deviations, heights), _ = lax.scan(visit, start, jnp.arange(_SURVEYS + _CLIMBS))
    minor = heights < heights.max() - DEPTH - 5
    peaks = jnp.where(minor, peaks[::-1], peaks)
    deviations = jnp.minimum(jnp.where(minor, deviations[::-1], deviations), 1)
    shoulder = values > heights.max() - DEPTH
    first = jnp.minimum(jnp.min(peaks - 7 * deviations), jnp.where(shoulder, probes, jnp.inf).min())
    last = jnp.maximum(jnp.max(peaks + 7 * deviations), jnp.where(shoulder, probes, -jnp.inf).max())
    tails = jnp.minimum(DEPTH / jnp.stack([left, right]), _longest(low))
    shape = warp(peaks[0], peaks[1], 2 * deviations.min())
    return _grid(shape, first - tails[0], last + tails[1], _NODES)


def between(peaks: Array, deviations: Array, decay: Array) -> tuple[Array, Array]:
    """Points and log weights for any number of known peaks, and tails as |x|^-(1 + decay).

    Each peak has the line up to halfway to its neighbours, and a Gauss-Legendre rule on each side.
    """
    peaks, deviations, decay = lax.stop_gradient((peaks, deviations, decay))
    index = jnp.arange(len(peaks))
    gaps = peaks[None, :] - peaks[:, None]
    widths = 2 * jnp.min(jnp.hypot(deviations[None, :], gaps), 1)
    later = (gaps > 0) | ((gaps == 0) & (index[None, :] > index[:, None]))
    room = jnp.stack([jnp.where(side, jnp.abs(gaps), jnp.inf).min(1) for side in (later.T, later)])
    outer = jnp.arcsinh(12 + jnp.ptp(peaks) / widths) + jnp.minimum(DEPTH / decay, _longest(peaks))
    reach = jnp.where(room < jnp.inf, jnp.arcsinh(room / (2 * widths[None])), outer[None])
    span = jnp.arcsinh(reach / 2)[..., None]
    nodes, weights = (jnp.asarray(a, peaks.dtype)[None, None] for a in _LEGENDRE)
    inner = span * (nodes + 1) / 2
    t, widths = 2 * jnp.sinh(inner), widths[None, :, None]
    signs = jnp.asarray([-1, 1], peaks.dtype)[:, None, None]
    points = peaks[None, :, None] + signs * widths * jnp.sinh(t)
    log_weights = masked_log(span * weights * widths * jnp.cosh(inner) * jnp.cosh(t))
    return points.ravel(), log_weights.ravel()
