"""Gamma families whose shape is unknown: integrated out, or estimated for each segmentation.

    m(segmentation) = integral of prior(k) prod over segments of m(segment | k) dk,

with m given the shape k as in `gamma`. If the shape changes too, the integral is inside the
product. The estimate k = mean² / variance takes its place in Schoeman (4.2.32) to (4.2.35).
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._errors import InputError
from jaxcp._models.contract import Conditional, Row, SegmentModel
from jaxcp._models.rates.shared_scalar import SharedScalar
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.moments import rounding
from jaxcp._numerics.quadrature import one_peak
from jaxcp._numerics.special import lgamma, lgamma_remainder, log
from jaxcp._numerics.trees import Frozen, static, take

LEAST, GREATEST = 1e-13, 1e10  # the shapes that are integrated over


class GammaSums(NamedTuple):
    """Sums over a segment of y in its `Rates.unit`."""

    size: Array
    total: Array
    logs: Array
    squares: Array


class Rates(Frozen):
    """A Gamma(a, b) prior on the rate of y / `unit`. If `tied` it is on rate / shape instead."""

    a: Array
    b: Array
    unit: Array
    proper: bool = static()
    tied: bool = static()

    def sums(self, row: Row) -> GammaSums:
        y = row.y / self.unit
        return GammaSums(jnp.ones_like(y), y, log(jnp.where(y > 0, y, 1)), y * y)

    def _b(self, shape: Array) -> Array:
        return self.b / shape if self.tied else self.b

    def posterior(self, shape: Array, sums: GammaSums) -> tuple[Array, Array]:
        """The parameters of the rate's gamma posterior, in the units of y."""
        return self.a + shape * sums.size, (self._b(shape) + sums.total) * self.unit

    def size_term(self, shape: Array, weight: Array) -> Array:
        """With `data_term`, log m given the shape, arranged so that no large terms cancel."""
        events = shape * weight
        term = lgamma_remainder(self.a + events) - weight * (
            lgamma_remainder(shape) + log(self.unit)
        )
        if not self.proper:
            return term
        prior = self.a * (log((self.a + events) * self._b(shape)) - 1) - lgamma(self.a)
        return term + prior + events * log(1 + self.a / events)

    def data_term(self, shape: Array, sums: GammaSums, power: ArrayLike) -> Array:
        power = jnp.asarray(power, sums.size.dtype)
        size, total = jnp.maximum(sums.size, 1), jnp.where(sums.total > 0, sums.total, 1)
        spread = jnp.maximum(size * log(total / size) - sums.logs, 0)
        term = -power * (shape * spread + sums.logs)
        if not self.proper:
            return term
        b, total = self._b(shape), power * total
        return term - self.a * log(b + total) - shape * power * size * log(1 + b / total)

    def log_marginal(self, shape: Array, sums: GammaSums, power: ArrayLike) -> Array:
        weight = jnp.maximum(sums.size, 1) * power
        return self.size_term(shape, weight) + self.data_term(shape, sums, power)


class _OnRates(SegmentModel):
    rates: Rates
    _commutative: ClassVar[bool] = True
    _signal_inverts: ClassVar[tuple[str, ...] | None] = None

    @property
    def _proper(self) -> bool:
        return self.rates.proper

    def statistics(self, row: Row) -> GammaSums:
        return self.rates.sums(row)

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return parameters["shape"] / parameters["rate"]

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return law("gamma", a=parameters["shape"], scale=1 / parameters["rate"])


class GivenShape(_OnRates):
    """One node of the quadrature over a shared shape."""

    shape: Array

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        return self.rates.size_term(self.shape, size * power)

    def _data_term(self, statistics: GammaSums, power: ArrayLike) -> Array:
        return self.rates.data_term(self.shape, statistics, power)

    def log_marginal(self, statistics: GammaSums, power: ArrayLike = 1.0) -> Array:
        return self.rates.log_marginal(self.shape, statistics, power)


class SharedShape(_OnRates, SharedScalar):
    """All segments share a shape exp(v), drawn from `prior`. The series has `size` rows."""

    prior: Any
    size: Array
    _shared: ClassVar[tuple[str, ...]] = ("shape",)

    def _bounds(self) -> tuple[Array, Array]:
        support, dtype = getattr(self.prior, "support", None), self.size.dtype
        low, high = getattr(support, "lower_bound", 0), getattr(support, "upper_bound", math.inf)
        return jnp.asarray(low, dtype), jnp.asarray(high, dtype)

    def _span(self) -> one_peak.Span:
        low, high = self._bounds()
        ends = jnp.log(jnp.maximum(low, LEAST)), jnp.log(jnp.minimum(high, GREATEST))
        return one_peak.Span(*ends, low == 0)

    def _log_density(self, v: Array) -> Array:
        low, high = self._bounds()
        slack = 4 * jnp.finfo(v.dtype).eps
        return self.prior.log_prob(jnp.clip(jnp.exp(v), low * (1 + slack), high * (1 - slack))) + v

    def _curvature(self) -> Array:
        # A row's information about v is below 1, and the prior's is about 1 / its variance.
        points, log_weights, _ = one_peak.tabulate(self._log_density, self._span(), 64)
        weights = jnp.exp(log_weights)
        return self.size + 2 / (weights @ (points - weights @ points) ** 2)

    def _at(self, v: Array) -> GivenShape:
        return GivenShape(self.rates, jnp.exp(v))

    def _rate(self, v: Array, statistics: GammaSums) -> tuple[Array, Array]:
        return self.rates.posterior(jnp.exp(v), statistics)


class OwnShape(SharedShape):
    """Each segment draws its own shape from `prior`."""

    _shared: ClassVar[tuple[str, ...]] = ()

    @property
    def _min_size(self) -> int:
        return 1 if self._proper else 2

    def _has_lattice(self, fractional: bool) -> bool:
        return False

    def log_marginal(self, statistics: GammaSums, power: ArrayLike = 1.0) -> Array:
        return one_peak.log_integral(self._log_integrand(statistics, power), self._span())

    def _joint_each(
        self, families: Sequence[SharedScalar], segments: Sequence[GammaSums], power: ArrayLike
    ) -> Array:
        parts = [f.log_marginal(s, power) for f, s in zip(families, segments, strict=True)]
        return sum(parts[1:], parts[0])

    def _log_integrand(self, sums: GammaSums, power: ArrayLike) -> one_peak.LogIntegrand:
        return lambda v: self._log_density(v) + self._term(v, sums, power)

    def _conditional_each(self, stacked: Any, segments: GammaSums, used: Array) -> Conditional:
        # Each segment is a mixture with its own weights, which a `Conditional` cannot hold.
        raise InputError("A changing shape leaves no closed form for the parameters. Use sample().")

    def _draw_each(
        self, key: Array, stacked: Any, segments: GammaSums, used: Array
    ) -> dict[str, Array]:
        def one(key: Array, family: OwnShape, sums: GammaSums, used: Array) -> dict[str, Array]:
            first, second = jax.random.split(key)
            v = one_peak.tabulate(family._log_integrand(sums, 1.0), family._span()).draw(first)
            a, b = (jnp.where(used, part, 1) for part in family._rate(v, sums))
            return {"rate": jax.random.gamma(second, a, dtype=a.dtype) / b, "shape": jnp.exp(v)}

        return jax.vmap(one)(jax.random.split(key, len(used)), stacked, segments, used)


class MomentShapes(_OnRates):
    """Each segment's shape is its mean squared over its variance, and the rate's prior 1 / rate."""

    @property
    def _min_size(self) -> int:
        return 2

    def _lost_because(self, fractional: bool) -> str:
        return "a segment is constant, which leaves no estimate of the shape"

    def _estimate(self, sums: GammaSums) -> tuple[Array, Array]:
        """The shape, and whether there is an estimate."""
        size = jnp.maximum(sums.size, 1)
        scatter = sums.squares - sums.total**2 / size
        valid = scatter > rounding(sums.squares)
        shape = (sums.total / size) ** 2 * (size - 1) / jnp.where(valid, scatter, 1)
        return jnp.where(valid, shape, 1), valid

    def log_marginal(self, statistics: GammaSums, power: ArrayLike = 1.0) -> Array:
        shape, valid = self._estimate(statistics)
        return jnp.where(valid, self.rates.log_marginal(shape, statistics, power), -jnp.inf)

    def _shapes(self, segments: GammaSums) -> Array:
        return self._estimate(segments)[0]

    def _posterior(self, segments: GammaSums, used: Array) -> tuple[Array, Array]:
        a, b = self.rates.posterior(self._shapes(segments), segments)
        return jnp.where(used, a, 1), jnp.where(used, b, 1)

    def _conditional(self, segments: GammaSums, used: Array) -> Conditional:
        a, b = self._posterior(segments, used)
        return Conditional({"rate": law("gamma", a=a, scale=1 / b)})

    def _draw(self, key: Array, segments: GammaSums, used: Array) -> dict[str, Array]:
        a, b = self._posterior(segments, used)
        drawn = jax.random.gamma(key, a, dtype=a.dtype) / b
        return {"rate": drawn, "shape": self._shapes(segments)}


class MomentShape(MomentShapes):
    """The segments share one shape: their estimates, averaged by size."""

    _shared: ClassVar[tuple[str, ...]] = ("shape",)
    _pools: ClassVar[bool] = False

    def _shapes(self, segments: GammaSums) -> Array:
        mean = segments.size @ self._estimate(segments)[0] / jnp.sum(segments.size)
        return jnp.broadcast_to(mean, segments.size.shape)

    def _log_joint(self, segments: Sequence[GammaSums], power: ArrayLike) -> Array:
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *segments)
        value = jnp.sum(self.rates.log_marginal(take(self._shapes(stacked), 0), stacked, power))
        return jnp.where(jnp.all(self._estimate(stacked)[1]), value, -jnp.inf)
