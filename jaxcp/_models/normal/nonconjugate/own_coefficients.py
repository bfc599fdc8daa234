"""Coupled families in which each segment has its own coefficients, under its own prior.

    m(segmentation) = integral of prior(v) prod over segments of m(segment | v x its ratio) dv,

where v is the first variance, and m given a variance is that of `conjugate.KnownVariance`. A known
ratio is the model of Schoeman 2.7.2.2. `Directed` multiplies the integrand by the posterior
probability of the known sign over its prior probability, as in Holbert, chapter II.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.typing import ArrayLike

from jaxcp._models.contract import Conditional, Row, SegmentModel
from jaxcp._models.normal.coefficients import Coefficients, Marked
from jaxcp._models.normal.conjugate import (
    KnownVariance,
    Linear,
    OwnVariance,
    PooledSquares,
    SharedVariance,
)
from jaxcp._models.normal.nonconjugate.base import Case, Nonconjugate, Point
from jaxcp._models.weights import bare
from jaxcp._numerics import least_squares
from jaxcp._numerics.laws import law
from jaxcp._numerics.least_squares import Solved
from jaxcp._numerics.quadrature import several_peaks
from jaxcp._numerics.quadrature.branch_and_bound import Lattice
from jaxcp._numerics.special import LOG_2PI
from jaxcp._numerics.trees import select, static, take


def _weighted(data: Any, power: ArrayLike) -> Any:
    if isinstance(data, Marked):
        return data._replace(moments=least_squares.weighted(data.moments, power))
    return least_squares.weighted(data, power)


class OwnCoefficients(Nonconjugate):
    """For a known ratio of the variances, or one variance that does not scale the prior."""

    @property
    def _shared(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("variance",) if self.variances == "one" and self.variance is None else ()

    @property
    def _plain(self) -> Linear:
        """The conjugate family that needs as many rows."""
        fields = self.coefficients, self.spent, self.name
        if self.variance is not None:
            return KnownVariance(*fields, self.variance, weighted=self.weighted)
        family = OwnVariance if self.variances == "free" else SharedVariance
        return family(*fields, self.shape, self.scale, weighted=self.weighted)

    @property
    def _min_size(self) -> int:
        return self._plain._min_size

    def _training_size(self, count: int) -> int:
        return self._plain._training_size(count)

    def _case(self, families: Any, segments: Any, power: ArrayLike) -> Case:
        whole = self.merge(take(segments, 0), take(segments, -1))

        def bounds(family: OwnCoefficients, data: Any) -> tuple[Array, ...]:
            pool, prior = family._pool(data, 1.0), family.coefficients
            least, own = pool.residual, bare(data)
            if prior.proper:
                moments = own.moments if isinstance(own, Marked) else own
                least = least_squares.reduce(moments, origin=not prior.intercept).residual
            most = prior.most(bare(whole) if self.variances == "free" else own)
            return least, most, least <= pool.rounding, pool.freedom + (power - 1) * data.weight

        return Case(families, segments, power, *jax.vmap(bounds)(families, segments))

    def _priors(self, case: Case, point: Point, offsets: Array) -> Coefficients:
        """Each segment's prior, as one that its variance scales."""
        priors, variance = case.families.coefficients, self._variance_at(point)
        if self.scaled or variance is None:
            return priors
        return jax.vmap(lambda prior, f: prior.rescaled(f))(priors, variance * jnp.exp(offsets))

    def _pool_at(self, case: Case, point: Point, offsets: Array) -> PooledSquares:
        def one(prior: Coefficients, data: Any, offset: Array) -> PooledSquares:
            pool = self._replace(coefficients=prior)._pool(data, case.power)
            volume = pool.log_volume - pool.freedom * offset / 2
            return pool._replace(log_volume=volume, residual=pool.residual * jnp.exp(-offset))

        pools = jax.vmap(one)(self._priors(case, point, offsets), case.segments, offsets)
        return PooledSquares(*(jnp.sum(jnp.where(case.present, part, 0)) for part in pools))

    def _each(self, case: Case, point: Point, offsets: Array, power: ArrayLike) -> Solved:
        priors, segments = self._priors(case, point, offsets), _weighted(bare(case.segments), power)
        mean, root = jax.vmap(lambda prior, data: prior.solve(data))(priors, segments)
        return Solved(mean, root * jnp.exp(offsets / 2)[:, None, None])

    def _solve_at(self, case: Case, point: Point, offsets: Array) -> Solved:
        mean, root = self._each(case, point, offsets, 1.0)
        blocks = jnp.eye(len(mean), dtype=mean.dtype)[:, None, :, None] * root[:, :, None, :]
        return Solved(mean, blocks.reshape(*mean.shape, -1))

    def _has_lattice(self, fractional: bool) -> bool:
        return self._most_changes is None and not fractional

    def _lattice(self, whole: Any, fraction: Array | None) -> Lattice:
        return self._plain._lattice(whole, fraction)

    def _given(self, u: Array) -> tuple[Array, SegmentModel]:
        prior = self.coefficients.rescaled(jnp.exp(-u))
        return self._plain._replace(coefficients=prior)._given(u)


class Unscaled(OwnCoefficients):
    """Independent segments, each with a variance that does not scale its coefficients' prior."""

    @property
    def _independent(self) -> bool:
        return True

    @property
    def _most_changes(self) -> int | None:
        return None

    def _has_lattice(self, fractional: bool) -> bool:
        return False

    def _joint_each(self, families: Any, segments: Any, power: ArrayLike) -> Array:
        pairs = zip(families, segments, strict=True)
        return jnp.sum(
            jnp.stack([OwnCoefficients._joint_each(f, (f,), [s], power) for f, s in pairs])
        )

    def _conditional(self, segments: Any, used: Array) -> Conditional:
        return Conditional({})

    def _predictive(self, segments: Any, used: Array, row: Row) -> Conditional | None:
        return None

    def _draw(self, key: Array, segments: Any, used: Array) -> dict[str, Array]:
        def alone(key: Array, segment: Any) -> dict[str, Array]:
            return take(OwnCoefficients._draw(self, key, take(segment, None), used[:1]), 0)

        return jax.vmap(alone)(jax.random.split(key, len(used)), segments)


class Directed(OwnCoefficients):
    """One change in a mean, whose `sign` is known.

    Given the variances, the prior of the two means is cut to that side and normalised.
    """

    sign: int = static(default=1, kw_only=True)

    @property
    def _most_changes(self) -> int | None:
        return 1

    def _scalars(self, slots: int) -> tuple[str, ...]:
        scalars = super()._scalars(slots)
        needed = self.variance is None and self.scaled and slots > 1
        return scalars + ("level",) * needed

    def _shift(self, case: Case, point: Point, power: ArrayLike) -> tuple[Array, Array]:
        """The unrestricted mean and deviation of the shift, the second in units of the level's."""
        mean, root = self._each(case, point, self._offsets(case, point), power)
        deviation = jnp.sqrt(jnp.where(case.present[1], jnp.sum(root**2), 1))
        return jnp.where(case.present[1], mean[1, 0] - mean[0, 0], 0), deviation

    def _scores(self, case: Case, point: Point) -> Array:
        """How far the posterior and the prior shift lie on the known side, in those units."""
        after = jnp.divide(*self._shift(case, point, case.power))
        before = jnp.divide(*self._shift(case, point, 0.0)) if self._proper else 0 * after
        return self.sign * jnp.stack([after, before])

    def _integrand(self, case: Case, point: Point) -> Array:
        value, variance = super()._integrand(case, point), self._variance_at(point)
        if len(case.least) == 1 or variance is None:
            return value
        after, before = log_ndtr(self._scores(case, point) * lax.rsqrt(variance))
        return value + after - before

    def _rule(
        self, case: Case, point: Point, name: str, evaluate: Callable[[Array], Array]
    ) -> several_peaks.WarpedGrid:
        if name != "level" or not self.scaled:
            return super()._rule(case, point, name, evaluate)
        # A shift on the wrong side is cut back to zero, and adds to the residual.
        _, shape, scale, _ = self._level_posterior(case, point)
        after, before = jnp.minimum(self._scores(case, point), 0) ** 2
        shape, scale = jnp.maximum(shape, 1e-2), scale + (after - before) / 2
        return several_peaks.around(jnp.log(jnp.where(scale > 0, scale, 1) / shape), shape)

    def _laws_at(self, case: Case, point: Point, source: Any) -> Conditional:
        if len(case.least) == 1:
            return super()._laws_at(case, point, source)
        shift, deviation = self._shift(case, point, 1.0)
        deviation = deviation * jnp.sqrt(self._level_at(case, point).scale)
        edge = jnp.full(len(source) - 1, -shift / deviation)
        far = jnp.full_like(edge, self.sign * jnp.inf)
        low, high = (edge, far)[:: self.sign]
        return Conditional(
            {}, {"mean": law("truncnorm", a=low, b=high, loc=shift, scale=deviation)}
        )

    def _predictive(self, segments: Any, used: Array, row: Row) -> Conditional | None:
        return None

    def _drawn(self, key: Array, case: Case, point: Point, solved: Solved) -> dict[str, Array]:
        first, second = jax.random.split(key)
        free = super()._drawn(first, case, point, solved)["mean"]
        if len(free) == 1:
            return {"mean": free}
        variances, shift = jnp.sum(solved.root**2, (1, 2)), solved.mean[1, 0] - solved.mean[0, 0]
        deviation = self.sign * jnp.sqrt(jnp.sum(variances))
        shift = shift + deviation * _normal_above(second, -shift / deviation)
        shares = variances * jnp.asarray(np.array([-1, 1]), free.dtype) / jnp.sum(variances)
        return {"mean": select(case.present[1], free + shares * (shift - free[1] + free[0]), free)}


def _normal_above(key: Array, edge: Array) -> Array:
    """A standard normal draw above `edge`, however far out that is."""
    share = jax.random.uniform(key, dtype=edge.dtype, minval=jnp.finfo(edge.dtype).tiny)
    target = jnp.log(share) + log_ndtr(-edge)
    z = jnp.sqrt(edge**2 - 2 * jnp.log(share))
    for _ in range(3):  # Newton's method, since the tail's probability underflows
        tail = log_ndtr(-z)
        z = z + (tail - target) * jnp.exp(tail + (z**2 + LOG_2PI) / 2)
    return jnp.maximum(jnp.where(edge < 4, -ndtri(share * ndtr(-edge)), z), edge)
