"""Families in which the variance changes around coefficients that all segments have in common.

Given a common mean, each variance integrates out of its InverseGamma(a, b) prior:

    m(segmentation) ~ integral of prior(mean) prod (b + sum (y - mean)² / 2)^-(a + n/2) d mean.

Given instead the ratio of two variances, the segments are one weighted regression, and the integral
is over that ratio: Schoeman (2.7.7) for a mean, and (3.2.57) for a regression.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._models.contract import Conditional, Row, SegmentModel, Series
from jaxcp._models.normal.coefficients import Coefficients, Conjugate, Known
from jaxcp._models.normal.conjugate import NO_FREEDOM, Linear, OwnVariance, PooledSquares
from jaxcp._models.normal.nonconjugate.base import Case, Nonconjugate, Point, weights_of
from jaxcp._models.weights import bare, log_root
from jaxcp._models.weights import of as weight_of
from jaxcp._models.weights import typical as typical_weight
from jaxcp._numerics import least_squares, moments
from jaxcp._numerics.laws import law
from jaxcp._numerics.least_squares import Solved
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.quadrature import several_peaks
from jaxcp._numerics.quadrature.branch_and_bound import NEGLIGIBLE, Lattice
from jaxcp._numerics.special import LOG_2PI, lgamma, log, logsumexp
from jaxcp._numerics.trees import repeat, take

_SAMPLE = 256  # rows


class ChangingVariance(Nonconjugate):
    """At most one change. Given the variances, the two segments are one weighted regression."""

    @property
    def _shared(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.name,)

    @property
    def _comparable(self) -> bool:
        return self.noise != "reference"

    @property
    def _min_size(self) -> int:
        own = self.variances == "free" and self.noise == "reference"
        return self._unknown + 1 if own else 1

    def _training_size(self, count: int) -> int:
        return max((count + 1) * self._min_size, self._unknown + 1)

    def _case(self, families: Any, segments: Moments, power: ArrayLike) -> Case:
        flat = Coefficients(self.coefficients.slopes, intercept=self.coefficients.intercept)
        whole, held = self._merged(segments, jnp.ones_like(segments.weight)), bare(segments)

        def bounds(data: Moments, other: Moments) -> tuple[Array, ...]:
            if isinstance(self.coefficients, Known):
                fit = self.coefficients.fit(data, 1.0)
                return fit.residual, fit.residual, fit.residual <= fit.rounding, 0 * fit.residual
            own = least_squares.reduce(data, origin=not flat.intercept)
            line = flat.solve(other).mean
            most = least_squares.about(data, line if flat.intercept else jnp.pad(line, (1, 0)))
            most += flat.fit(whole, 1.0).residual
            most += self.coefficients.most(data) if self.coefficients.proper else 0
            return own.residual, most, own.residual <= own.rounding, own.lost

        least, most, exact, lost = jax.vmap(bounds)(held, take(held, slice(None, None, -1)))
        freedom = segments.weight * power - (0 if self.coefficients.proper else lost[::-1])
        return Case(families, segments, power, least, most, exact, freedom, flat.fit(whole, 1.0))

    def _fitted(self, case: Case) -> Array:
        if self.variances == "free" or isinstance(self.coefficients, Known):
            return super()._fitted(case)
        return case.prepared.residual <= case.prepared.rounding

    def _merged(self, segments: Moments, weights: Array) -> Moments:
        held = bare(segments)
        parts = [least_squares.weighted(take(held, j), weights[j]) for j in range(len(weights))]
        return parts[0] if len(parts) == 1 else moments.merge(*parts)

    def _prior_at(self, point: Point) -> Coefficients:
        variance = self._variance_at(point)
        return self.coefficients if variance is None else self.coefficients.rescaled(variance)

    def _pool_at(self, case: Case, point: Point, offsets: Array) -> PooledSquares:
        merged = self._merged(case.segments, weights_of(offsets))
        plain = self._replace(coefficients=self._prior_at(point), weighted=False)
        pool = plain._pool(merged, case.power)
        weights = case.power * case.segments.weight
        volume = pool.log_volume - jnp.sum(weights * offsets) / 2
        volume += case.power * jnp.sum(log_root(case.segments))
        return pool._replace(freedom=jnp.sum(weights) - self.spent, log_volume=volume)

    def _solve_at(self, case: Case, point: Point, offsets: Array) -> Solved:
        merged = self._merged(case.segments, weights_of(offsets))
        return repeat(self._prior_at(point).solve(merged), len(offsets))


class Peaks(NamedTuple):
    """Where a common mean may lie, and how sharp its log posterior can be there."""

    first: Array
    second: Array
    width: Array
    curvature: Array
    low: Array
    high: Array


class _Kernels(NamedTuple):
    """Given the mean, each variance is InverseGamma(shape, scale + weight (mean - level)² / 2)."""

    shape: Array
    scale: Array
    weight: Array
    level: Array

    def scale_at(self, mean: Array) -> Array:
        return self.scale + self.weight * (mean - self.level) ** 2 / 2

    def log_height(self, mean: Array) -> Array:
        return -jnp.sum(self.shape * log(self.scale_at(mean)))

    def mean_given(self, precisions: Array, centre: Any, precision: Any) -> tuple[Array, Array]:
        """The normal posterior of the mean, given the precisions of the segments."""
        weights = self.weight * precisions
        total = precision + jnp.sum(weights)
        return (precision * centre + jnp.sum(weights * self.level)) / total, lax.rsqrt(total)

    def climb(self, start: Array, centre: Any, precision: Any) -> tuple[Array, Array]:
        """The nearest peak by reweighted means, and the least deviation that it can have."""

        def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            return self.mean_given(self.shape / self.scale_at(state[0]), centre, precision)

        return lax.fori_loop(0, 16, step, (start, start))


class CommonMean(Linear):
    """Any number of changes, by quadrature over the mean. Its prior is not scaled by a variance."""

    shape: Array
    scale: Array
    peaks: Peaks | None = dataclasses.field(default=None, kw_only=True)
    _pools: ClassVar[bool] = False
    _takes_prior_list: ClassVar[bool] = True

    @property
    def _shared(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.name,)

    @property
    def _min_size(self) -> int:
        return 1 if self._proper else 2

    def _training_size(self, count: int) -> int:
        return 2 * (count + 1)

    def _lost_because(self, fractional: bool) -> str:
        return "a segment is fitted exactly"

    @property
    def _normal(self) -> tuple[Any, Any]:
        """The centre and precision of the mean's prior."""
        if not isinstance(self.coefficients, Conjugate):
            return 0.0, 0.0
        return self.coefficients.imaginary.mean[-1], self.coefficients.imaginary.weight

    def _log_prior(self, distance: Array) -> Array | float:
        precision = self._normal[1]
        return (log(precision) - LOG_2PI - precision * distance**2) / 2 if self._proper else 0.0

    def _kernels(self, stacked: Any, segments: Moments, power: ArrayLike) -> _Kernels:
        """With levels counted from the first segment's, so that an offset costs no accuracy."""
        data = bare(segments)
        weight, level = data.weight * power, data.mean[-1]
        scale = stacked.scale + power * data.scatter[-1][-1] / 2
        shape = jnp.where(weight > 0, stacked.shape + power * segments.weight / 2, 0)
        return _Kernels(shape, jnp.where(scale > 0, scale, 1), weight, level - level[0])

    def _nodes(self, kernels: _Kernels, origin: Array) -> tuple[Array, Array]:
        centre, precision = self._normal[0] - origin, self._normal[1]
        starts = jnp.where(kernels.weight > 0, kernels.level, 0)
        starts = jnp.append(starts, centre) if self._proper else starts
        found = jax.vmap(lambda start: kernels.climb(start, centre, precision))(starts)
        decay = jnp.maximum(2 * jnp.sum(kernels.shape) - 1, NO_FREEDOM)
        points, log_weights = several_peaks.between(*found, decay + self._proper)
        heights = jax.vmap(kernels.log_height)(points) + self._log_prior(points - centre)
        return points, log_weights + heights

    def log_marginal(self, statistics: Moments, power: ArrayLike = 1.0) -> Array:
        return self._log_joint([statistics], power)

    def _contribution(self, statistics: Moments, power: ArrayLike) -> Any:
        raise NotImplementedError("CommonMean scores whole segmentations only.")

    def _log_joint(self, segments: Sequence[Moments], power: ArrayLike) -> Array:
        return self._joint_each((self,) * len(segments), segments, power)

    def _joint_each(self, families: Any, segments: Sequence[Moments], power: ArrayLike) -> Array:
        priors, data = (jax.tree.map(lambda *a: jnp.stack(a), *t) for t in (families, segments))
        kernels = self._kernels(priors, data, power)
        present, rows = kernels.weight > 0, power * data.weight
        constants = lgamma(jnp.where(present, kernels.shape, 1)) - rows / 2 * LOG_2PI
        constants, data = constants + power * log_root(data), bare(data)
        if self._proper:
            constants += priors.shape * log(priors.scale) - lgamma(priors.shape)
        value = logsumexp(self._nodes(kernels, data.mean[-1][0])[1])
        value += jnp.sum(jnp.where(present, constants, 0))
        if self._proper:
            return value
        exact = data.scatter[-1][-1] <= 0
        valid = (jnp.sum(rows) > 1 + NO_FREEDOM) & ~jnp.any(exact & present)
        return jnp.where(jnp.all(exact), jnp.inf, jnp.where(valid, value, -jnp.inf))

    # The lattice's u is the t of a `Warp`: the mean near the peaks, and far off its logarithm.

    def _has_lattice(self, fractional: bool) -> bool:
        return self._proper and not fractional

    def _warp(self) -> several_peaks.Warp:
        assert self.peaks is not None
        return several_peaks.warp(self.peaks.first, self.peaks.second, self.peaks.width)

    def _lattice(self, whole: Moments, fraction: Array | None) -> Lattice:
        assert self.peaks is not None
        warp, rows = self._warp(), whole.weight + 2 * self.shape
        slope = 2.6 * warp.width / (1 + 1 / jnp.hypot(1, 2 * warp.half))
        curvature = self.peaks.curvature * slope**2 + rows
        reach = jnp.sqrt(2 * NEGLIGIBLE + 20) * lax.rsqrt(self._normal[1]) + 10 * warp.width
        return Lattice(
            low=warp.inverse(self.peaks.low - reach),
            high=warp.inverse(self.peaks.high + reach),
            # `curvature` is generous, and the lattice's own bound on a hidden peak is too.
            step=2 * jnp.pi / (jnp.sqrt(20 * curvature) + 75),
            curvature=curvature / 8,
        )

    def _given(self, u: Array) -> tuple[Array, SegmentModel]:
        mean, log_slope = self._warp().at(u)
        family = OwnVariance(Known(0, mean[None], False), 0, self.name, self.shape, self.scale)
        density = log_slope + self._log_prior(mean - self._normal[0])
        return density, family._replace(weighted=self.weighted)

    def located(self, blocks: Moments, sizes: Array, series: Series) -> "CommonMean":
        """The family with its `peaks`, from the moments of short blocks that have these `sizes`.

        They are sought as if each of a few rows had its own variance, and then each block.
        """
        (centre, precision), used = self._normal, blocks.weight > 0
        y, size, usual = series.rows.y, jnp.asarray(series.size), typical_weight(series)
        count, scatter = jnp.sum(used, dtype=y.dtype), blocks.scatter[-1][-1]
        shape = jnp.where(used, self.shape + sizes / 2, 0)
        fine = _Kernels(shape, self.scale / count + scatter / 2, blocks.weight, blocks.mean[-1])
        typical = log(self.scale + scatter / jnp.maximum(sizes, 1))
        typical = jnp.exp(jnp.sum(jnp.where(used, typical, 0)) / count)
        share = (size / _SAMPLE).astype(y.dtype)
        chosen = ((jnp.arange(_SAMPLE, dtype=y.dtype) + 0.5) * share).astype(size.dtype)
        rows, precisions = y[chosen], (jnp.ones_like(y) * weight_of(series.rows))[chosen]
        rough = _Kernels(jnp.full_like(rows, share / 2), typical, precisions, rows)
        starts = jnp.append(rows[:: _SAMPLE // 16], centre)
        peaks = jax.vmap(lambda start: rough.climb(start, centre, precision)[0])(starts)
        heights = jax.vmap(rough.log_height)(peaks) + self._log_prior(peaks - centre)
        first, near = peaks[jnp.argmax(heights)], 2 * jnp.sqrt(typical / usual)
        others = jnp.where(jnp.abs(peaks - first) > near, heights, -jnp.inf)
        peaks = jnp.stack(
            [first, jnp.where(others.max() > -jnp.inf, peaks[others.argmax()], first)]
        )
        closer = jax.vmap(lambda start: fine.climb(start, centre, precision)[0])(peaks)
        peaks = jnp.where(jnp.abs(closer - peaks) < near / 8, closer, peaks)
        # Only blocks that lie near a mean sharpen it, but a peak may lie between these probes.
        probes = jnp.concatenate([peaks, starts])
        sharpest = jax.vmap(lambda at: jnp.sum(shape * blocks.weight / fine.scale_at(at)))(probes)
        bound = jnp.sum(shape * blocks.weight / fine.scale)
        curvature = jnp.clip(2 * sharpest.max(), bound / 16, bound) + precision
        width = 3 * jnp.sqrt(size.astype(y.dtype) / curvature)
        y = jnp.append(jnp.where(jnp.arange(len(y)) < size, y, centre), centre)
        found = Peaks(peaks[0], peaks[1], width, curvature, y.min(), y.max())
        return self._replace(peaks=lax.stop_gradient(found))

    def _conditional_each(self, stacked: Any, segments: Moments, used: Array) -> Conditional:
        kernels = self._kernels(stacked, segments, 1.0)
        points, terms = self._nodes(kernels, bare(segments).mean[-1][0])
        shape, scales = jnp.where(used, kernels.shape, 1), jax.vmap(kernels.scale_at)(points)
        variance = law("invgamma", a=jnp.broadcast_to(shape, scales.shape), scale=scales)
        return Conditional({"variance": variance}, log_weights=terms - logsumexp(terms))

    def _predictive(self, segments: Moments, used: Array, row: Row) -> Conditional | None:
        kernels = self._kernels(repeat(self, len(used)), segments, 1.0)
        points, terms = self._nodes(kernels, bare(segments).mean[-1][0])
        shape = jnp.where(used, kernels.shape, 1)[None]
        width = jnp.sqrt(jax.vmap(kernels.scale_at)(points) / (shape * weight_of(row)))
        student = law(
            "t", df=2 * shape, loc=bare(segments).mean[-1][0] + points[:, None], scale=width
        )
        return Conditional({"y": student}, log_weights=terms - logsumexp(terms))

    def _draw_each(
        self, key: Array, stacked: Any, segments: Moments, used: Array
    ) -> dict[str, Array]:
        # A node serves only to draw the variances. The mean is then drawn given them.
        keys, origin = jax.random.split(key, 3), bare(segments).mean[-1][0]
        kernels = self._kernels(stacked, segments, 1.0)
        points, terms = self._nodes(kernels, origin)
        scale = kernels.scale_at(points[jax.random.categorical(keys[0], terms)])
        gamma = jax.random.gamma(keys[1], jnp.where(used, kernels.shape, 1), dtype=scale.dtype)
        mean, deviation = kernels.mean_given(
            gamma / scale, self._normal[0] - origin, self._normal[1]
        )
        mean = origin + mean + deviation * jax.random.normal(keys[2], dtype=scale.dtype)
        return {self.name: self._named(jnp.full((len(used), 1), mean)), "variance": scale / gamma}
