"""Families whose segments share one positive number that has no conjugate prior.

    m(segmentation) = integral of prior(v) prod over segments of m(segment | exp(v)) dv

The number is the shape in `gamma_shape`, and the gap to the shift in `shifted_exponential`.

See Schoeman, sections 4.2.2 and 4.2.2.1.1.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._models.contract import Conditional, SegmentModel, Statistics
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.quadrature import one_peak
from jaxcp._numerics.quadrature.branch_and_bound import NEGLIGIBLE, Lattice


class SharedScalar(SegmentModel):
    """Each segment has a rate with a gamma posterior given exp(v), which all segments share.

    A subclass says what follows from v. One segmentation integrates it out by `peak`, and the
    recursions run inside a lattice.
    """

    _commutative: ClassVar[bool] = True
    _pools: ClassVar[bool] = False
    _takes_prior_list: ClassVar[bool] = True

    def _span(self) -> one_peak.Span:
        """The range of v."""
        raise NotImplementedError

    def _log_density(self, v: Array) -> Array:
        """The log prior density of v."""
        raise NotImplementedError

    def _curvature(self) -> Array:
        """A bound on how sharp a peak of the log posterior of v can be."""
        raise NotImplementedError

    def _at(self, v: Array) -> SegmentModel:
        """The independent family that v leaves."""
        raise NotImplementedError

    def _term(self, v: Array, statistics: Statistics, power: ArrayLike) -> Array:
        """One segment's log marginal likelihood given v."""
        return self._at(v).log_marginal(statistics, power)

    def _rate(self, v: Array, statistics: Statistics) -> tuple[Array, Array]:
        """The shape and rate of the posterior of one segment's rate, given v."""
        raise NotImplementedError

    def _value(self, v: Array) -> Array:
        """The shared parameter as users know it."""
        return jnp.exp(v)

    def log_marginal(self, statistics: Statistics, power: ArrayLike = 1.0) -> Array:
        return self._joint_each([self], [statistics], power)

    def _log_joint(self, segments: Sequence[Statistics], power: ArrayLike) -> Array:
        return self._joint_each([self] * len(segments), segments, power)

    def _joint_each(
        self, families: Sequence["SharedScalar"], segments: Sequence[Statistics], power: ArrayLike
    ) -> Array:
        def log_integrand(v: Array) -> Array:
            terms = (f._term(v, s, power) for f, s in zip(families, segments, strict=True))
            return sum(terms, self._log_density(v))

        return one_peak.log_integral(log_integrand, self._span())

    # The trapezoid rule needs an integrand that dies away smoothly. So the lattice's u is v
    # within the span, and near each end v bends to approach it exponentially, over a few steps.

    def _has_lattice(self, fractional: bool) -> bool:
        return not fractional

    def _step(self) -> Array:
        return jax.lax.stop_gradient(2 * jnp.pi / (jnp.sqrt(52 * self._curvature()) + 14))

    def _lattice(self, whole: Statistics, fraction: Array | None) -> Lattice:
        span, step = self._span(), self._step()
        margin = 2 * step * (NEGLIGIBLE + 25)
        return Lattice(span.low - margin, span.high + margin, step, self._curvature())

    def _given(self, u: Array) -> tuple[Array, SegmentModel]:
        (low, high, _), bend = self._span(), 2 * self._step()
        above, below = (u - low) / bend, (high - u) / bend
        v = jnp.clip(u, low, high) + bend * (
            jax.nn.softplus(-jnp.abs(above)) - jax.nn.softplus(-jnp.abs(below))
        )
        slope = jax.nn.log_sigmoid(above) + jax.nn.log_sigmoid(below)
        slope += jnp.log(-jnp.expm1((low - high) / bend))
        return self._log_density(v) + slope, self._at(v)

    def _table(
        self, stacked: "SharedScalar", segments: Statistics, used: Array
    ) -> one_peak.TrapezoidTable:
        def log_integrand(v: Array) -> Array:
            terms = jax.vmap(lambda f, s: f._term(v, s, 1.0))(stacked, segments)
            return self._log_density(v) + jnp.sum(jnp.where(used, terms, 0))

        return one_peak.tabulate(log_integrand, self._span())

    def _conditional_each(self, stacked: Any, segments: Statistics, used: Array) -> Conditional:
        table = self._table(stacked, segments, used)
        shape, rate = jax.vmap(lambda v: _rates(stacked, v, segments, used))(table.points)
        shared = _hats(jnp.broadcast_to(self._value(table.points)[:, None], shape.shape))
        laws = {"rate": law("gamma", a=shape, scale=1 / rate), self._shared[0]: shared}
        return Conditional(laws, log_weights=table.log_weights)

    def _draw_each(
        self, key: Array, stacked: Any, segments: Statistics, used: Array
    ) -> dict[str, Array]:
        first, second = jax.random.split(key)
        v = self._table(stacked, segments, used).draw(first)
        shape, rate = _rates(stacked, v, segments, used)
        drawn = jax.random.gamma(second, shape, dtype=shape.dtype) / rate
        return {"rate": drawn, self._shared[0]: jnp.broadcast_to(self._value(v), used.shape)}


def _rates(stacked: Any, v: Array, segments: Statistics, used: Array) -> tuple[Array, Array]:
    shape, rate = jax.vmap(lambda f, s: f._rate(v, s))(stacked, segments)
    return jnp.where(used, shape, 1), jnp.where(used, rate, 1)


def _hats(points: Array) -> Law:
    """Triangles between neighbours along axis 0, whose mixture interpolates a density."""
    before = jnp.concatenate([points[:1], points[:-1]])
    after = jnp.concatenate([points[1:], points[-1:]])
    low = jnp.minimum(before, after)
    width = jnp.maximum(jnp.abs(after - before), jnp.finfo(points.dtype).eps * jnp.abs(points))
    width = jnp.where(width > 0, width, jnp.finfo(points.dtype).tiny ** 0.25)
    return law("triang", c=jnp.clip((points - low) / width, 0, 1), loc=low, scale=width)
