"""The default family: a segment is flat or sloped, and its AR(1) noise has one of a few strengths.

In standard units, with u the time from the middle of a segment of n readings,

    y = level + slope u + e,      e[t] = rho e[t - 1] + Normal(0, v), stationary from the start,
    v ~ InverseGamma(1, scale),   level ~ Normal(0, v / precision),
    slope = 0 or, at even odds, Normal(0, 12 v / (precision n²)).

The exponent of the noise's density is -Q / 2v, with

    Q = (1 - rho)² sum e² + rho sum (e[t] - e[t - 1])² + rho (1 - rho) (e[first]² + e[last]²),

so one set of statistics serves every rho. Q reads the same backwards, which makes the level and
the slope independent given v. Columns are independent given the changes.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._models.contract import Conditional, Row, SegmentModel, Series
from jaxcp._models.robust_trend.arma import NEVER, ArmaStatistics, merged
from jaxcp._models.robust_trend.outliers import unscreened
from jaxcp._numerics.backend import traced_once
from jaxcp._numerics.laws import law
from jaxcp._numerics.special import LOG_2PI, decay, lgamma, log, logsumexp
from jaxcp._numerics.trees import take

STUCK_START = 1e-9  # a segment starts with a new reading; a finite weight keeps any request valid


class TrendStatistics(NamedTuple):
    """The statistics of consecutive readings, with an entry for each column."""

    size: Array
    mean: Array
    squares: Array  # around the mean
    tilt: Array  # the sum of u y
    moves: Array  # the sum of squared differences
    first: Array
    last: Array
    start: Array  # the time of the first row, which is half past if that row is stuck


class NoiseFit(NamedTuple):
    """A segment's posterior given rho. Precisions are in units of 1 / v."""

    level: Array
    level_precision: Array
    slope: Array
    slope_precision: Array
    flat_scale: Array  # of v, if the segment is flat
    sloped_scale: Array
    flat_weight: Array  # m is weight x scale^-shape, times what all components share
    slope_factor: Array  # the sloped weight over the flat one
    pivot: Array  # the time of the level, from the segment's middle


class _Components(NamedTuple):
    """The posterior of each (component, segment, *column), in standard units."""

    log_weights: Array
    rho: Array
    level: Array
    level_variance: Array  # in units of v
    slope: Array
    slope_variance: Array
    shape: Array
    scale: Array
    pivot: Array


class RobustTrendFamily(SegmentModel):
    """Standard units are (y - centre) / unit. The last three fields have an entry for each rho."""

    centre: Array
    unit: Array
    precision: Array
    correlations: Array
    scales: Array
    weights: Array
    _commutative: ClassVar[bool] = True  # `start` tells `merge` the order
    _cost: ClassVar[float] = 10.0  # of scoring a segment, in units of plain Normal's

    def _annotated(self, series: Series) -> Series:
        if series.rows.derived is not None:
            return series
        return series._replace(rows=series.rows._replace(derived=unscreened(series)))

    def statistics(self, row: Row) -> TrendStatistics:
        found, zero = row.derived, jnp.zeros_like(row.y)
        y = ((row.y if found is None else found.value) - self.centre) / self.unit
        if found is None:
            return TrendStatistics(zero + 1, y, zero, zero, zero, y, y, zero)
        return TrendStatistics(
            found.weight, y, zero, zero, zero, y, y, zero + found.time + found.stuck / 2
        )

    def empty(self, like: TrendStatistics) -> TrendStatistics:
        return super().empty(like)._replace(start=jnp.full_like(like.start, NEVER))

    # Under `jit` a method is traced once, however many kernels call it. That shortens start-up.

    @traced_once
    def merge(self, left: TrendStatistics, right: TrendStatistics) -> TrendStatistics:
        both = merged(
            *(ArmaStatistics._make((s.size, s.start, *s[1:7], None)) for s in (left, right))
        )
        return TrendStatistics._make((both.size, *both[2:8], both.start))

    def _fit(
        self, data: TrendStatistics, power: Any, rho: Array, scale: Array, weight: Array
    ) -> NoiseFit:
        n = jnp.maximum(data.size, 1)
        inner, moving, ends = power * (1 - rho) ** 2, power * rho, power * rho * (1 - rho)
        first, last, half = data.first - data.mean, data.last - data.mean, (n - 1) / 2
        # Q at the segment's mean, and half its derivatives in the level and the slope.
        at_mean = inner * data.squares + moving * data.moves + ends * (first**2 + last**2)
        tilt = inner * data.tilt + (moving + ends * half) * (last - first)
        on_slope = 2 * half * (inner * n * (n + 1) / 12 + moving + ends * half)
        form = at_mean, ends * (first + last), tilt, inner * n + 2 * ends, on_slope
        return self._solved(n, data.mean, form, jnp.zeros_like(n), (power, rho, scale, weight))

    def _solved(self, n: Array, mean: Array, form: Any, pivot: Array, noise: Any) -> NoiseFit:
        """The posterior, given the `form` of Q: its value, gradient and curvature at `mean`."""
        (at_mean, lift, tilt, on_level, on_slope), (power, rho, scale, weight) = form, noise
        lift = lift - self.precision * mean
        level_precision = self.precision + on_level
        slope_precision = self.precision * n * n / 12 + on_slope
        level_root, slope_root = lax.rsqrt(level_precision), lax.rsqrt(slope_precision)
        shift, slope = lift * level_root**2, tilt * slope_root**2
        flat = jnp.maximum(at_mean + self.precision * mean**2 - lift * shift, 0)
        sloped = jnp.maximum(flat - tilt * slope, 0)
        prior = weight * scale / self.scales[0] * jnp.exp(power / 2 * jnp.log(1 - rho * rho)) / 2
        return NoiseFit(
            level=mean + shift,
            level_precision=level_precision,
            slope=slope,
            slope_precision=slope_precision,
            flat_scale=scale + flat / 2,
            sloped_scale=scale + sloped / 2,
            flat_weight=prior * level_root,
            slope_factor=jnp.sqrt(self.precision / 12) * n * slope_root,
            pivot=pivot,
        )

    @traced_once
    def log_marginal(self, statistics: TrendStatistics, power: ArrayLike = 1.0) -> Array:
        size = power * statistics.size
        shape = 1 + size / 2

        def absorb(sums: tuple[Array, Array], noise: Any) -> tuple[tuple[Array, Array], None]:
            # The sum over components is total x exp(peak). A slope never fits worse than none.
            peak, total = sums
            fit = self._fit(statistics, power, *noise)
            top = -shape * log(fit.sloped_scale)
            flat = decay(-shape * log(fit.flat_scale) - top)
            new, higher = fit.flat_weight * (flat + fit.slope_factor), top > peak
            lower = decay(lax.select(higher, peak - top, top - peak))
            total = lax.select(higher, total * lower + new, total + new * lower)
            return (lax.select(higher, top, peak), total), None

        nothing = jnp.full_like(size, -1e30), jnp.zeros_like(size)
        (peak, total), _ = lax.scan(absorb, nothing, (self.correlations, self.scales, self.weights))
        shared = jnp.log(self.scales[0]) + jnp.log(self.precision) / 2
        shared += lgamma(shape) - size * (LOG_2PI / 2 + jnp.log(self.unit))
        opening = jnp.where(jnp.floor(statistics.start) < statistics.start, STUCK_START, 1)
        some = statistics.size > 0
        return jnp.sum(log(jnp.where(some, total, 1) * opening) + jnp.where(some, peak + shared, 0))

    def _components(self, segments: TrendStatistics) -> _Components:
        def one(data: TrendStatistics, rho: Array, scale: Array, weight: Array) -> _Components:
            power = jnp.sign(data.size)  # a segment without readings keeps its prior
            fit, shape = self._fit(data, power, rho, scale, weight), 1 + data.size / 2
            zero = jnp.zeros_like(shape)
            log_weight = jnp.log(fit.flat_weight)
            flat = _Components(
                log_weight - shape * jnp.log(fit.flat_scale),
                rho + zero,
                fit.level,
                1 / fit.level_precision,
                zero,
                zero,
                shape,
                fit.flat_scale,
                fit.pivot,
            )
            sloped = flat._replace(
                log_weights=(
                    log_weight + jnp.log(fit.slope_factor) - shape * jnp.log(fit.sloped_scale)
                ),
                slope=fit.slope,
                slope_variance=1 / fit.slope_precision,
                scale=fit.sloped_scale,
            )
            return jax.tree.map(lambda *pair: jnp.stack(pair), flat, sloped)

        each = jax.vmap(jax.vmap(one, (0, None, None, None), 1), (None, 0, 0, 0))
        found = each(segments, self.correlations, self.scales, self.weights)
        found = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)
        return found._replace(log_weights=found.log_weights - logsumexp(found.log_weights, 0)[None])

    def _student(self, found: _Components, mean: Array, variance: Array) -> Any:
        """The law, in y's units, of what is Normal(mean, variance x v) in standard units."""
        centre, unit = self.centre[None, None], self.unit[None, None]
        width = unit * jnp.sqrt(variance * found.scale / found.shape)
        return law("t", df=2 * found.shape, loc=centre + unit * mean, scale=width)

    def _conditional(self, segments: TrendStatistics, used: Array) -> Conditional:
        found = self._components(segments)
        scale = found.scale * self.unit[None, None] ** 2 / (1 - found.rho**2)
        laws = {
            "mean": self._student(found, found.level, found.level_variance),
            "variance": law("invgamma", a=found.shape, scale=scale),
        }
        return Conditional(laws, log_weights=found.log_weights)

    def _draw(self, key: Array, segments: TrendStatistics, used: Array) -> dict[str, Array]:
        keys, found = jax.random.split(key, 3), self._components(segments)
        chosen = jax.random.categorical(keys[0], found.log_weights, 0)[None]
        found = take(jax.tree.map(lambda leaf: jnp.take_along_axis(leaf, chosen, 0), found), 0)
        dtype, unit = found.shape.dtype, self.unit[None]
        variance = found.scale / jax.random.gamma(keys[1], found.shape, dtype=dtype)
        noise = jax.random.normal(keys[2], (2, *variance.shape), dtype) * jnp.sqrt(variance)[None]
        mean = self.centre[None] + unit * (found.level + noise[0] * jnp.sqrt(found.level_variance))
        slope = unit * (found.slope + noise[1] * jnp.sqrt(found.slope_variance))
        return {
            "mean": mean,
            "slope": slope,
            "intercept": mean
            - slope * (_first_time(segments) + (segments.size - 1) / 2 + found.pivot),
            "variance": variance * unit**2 / (1 - found.rho**2),
            "autocorrelation": found.rho,
        }

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return parameters["intercept"] + parameters["slope"] * row.derived.time

    def _signal_means(self, segments: TrendStatistics) -> dict[str, Array]:
        found, unit = self._components(segments), self.unit[None]
        central = found.level - found.slope * found.pivot
        level, slope = (jnp.sum(jnp.exp(found.log_weights) * a, 0) for a in (central, found.slope))
        middle = _first_time(segments) + (segments.size - 1) / 2
        return {
            "intercept": self.centre[None] + unit * (level - slope * middle),
            "slope": unit * slope,
        }

    def _ahead(self, row: Row, steps: ArrayLike) -> Row:
        """The row that comes `steps` after this one."""
        return row._replace(derived=row.derived._replace(time=row.derived.time + steps))

    def _roots(self, segments: Any, row: Row) -> tuple[Any, Any]:
        """The square roots of the weights of each segment's last reading, and of a new row."""
        return 1.0, 1.0

    def _predictive(self, segments: TrendStatistics, used: Array, row: Row) -> Conditional:
        found = self._components(segments)
        size, start, last = segments.size[None], _first_time(segments)[None], segments.last[None]
        half = jnp.maximum(size - 1, 0) / 2
        steps = jnp.where(size > 0, jnp.maximum(row.derived.time - (start + 2 * half), 1), 0)
        kept = jnp.where(size > 0, found.rho**steps, 0)  # the share of the last row's noise
        old, new = self._roots(segments, row)
        fresh, kept = (1 - kept**2) / (1 - found.rho**2) / new**2, kept * old / new
        reach = steps + (1 - kept) * (half - found.pivot)
        mean = (1 - kept) * found.level + reach * found.slope + kept * last
        variance = (1 - kept) ** 2 * found.level_variance + reach**2 * found.slope_variance
        variance += fresh
        return Conditional(
            {"y": self._student(found, mean, variance)}, log_weights=found.log_weights
        )


def _first_time(segments: TrendStatistics) -> Array:
    """The time of each segment's first reading."""
    return jnp.where(segments.size > 0, jnp.ceil(segments.start), 0)
