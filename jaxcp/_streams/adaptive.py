"""The default model of a stream: it learns the noise as it goes, and assumes no level or unit.

Each possible segment predicts the next value from its own level m and scale s:

    y[t] = m + rho (y[t - 1] - m) + s z,      z ~ f.

The correlation rho and the shape f, a histogram, belong to the stream, and are learned from the
errors of its most probable segment. Every prediction uses earlier rows only, so their product is
a joint density. False alarms are rare if the segment that
has lasted predicts as well as the truth does, and this is why the shape is learned.

With weights, each y - m is first multiplied by the root of its row's weight.

A value's density is averaged over the interval that it may have been rounded from, so counts and
constant stretches need no model of their own.

A new segment draws its first value from a heavy-tailed density around the latest level, as an
outlier does. Columns are decorrelated as in the warm-up, and are then independent.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._models.contract import Row, Series
from jaxcp._models.robust_trend.model import RobustTrend
from jaxcp._models.scales import scales
from jaxcp._numerics.special import log
from jaxcp._numerics.trees import select
from jaxcp._numerics.triangular import cholesky, invert_lower

# The stream's noise.
_BINS = 64  # of equal width in z / (2 + |z|), so that they cover the whole line
_MEMORY = 2000.0  # rows over which the shape, the correlation and a level are averaged
_START = 10.0, 5.0  # rows that the starting shape and a correlation of 0 count for
_AFTER_ALARM = 500.0, 30.0  # the most that the two keep after an alarm: the noise may be new
_SMOOTHING = 1.3  # the half-width of an error in the histogram, times the root of its rows
_SETTLING = 1 / 20  # how fast the stream's scale follows that of its most probable segment
_MOST_CORRELATION = 0.995

# A segment.
_YOUNG = 10.0  # one of this many rows trusts the shape by half
_BOUND = 2.0  # errors beyond this many scales teach no more than those at it
_INHERITED = 4.0  # rows that the stream's scale counts for at first
_FADING = 0.93  # what is left of that weight after each row
_SCALE_MEMORY = 300.0  # rows
_MEAN_ERROR = 0.7979  # of a standard normal
_BLUR = 0.05  # the least half-width, in scales, over which a density is averaged

# Outliers and new levels.
_OUTLIERS = 2e-3  # the probability of a gross outlier
_JUMP = 4.0  # the median distance of either from the latest level, in scales


class Adaptive(RobustTrend):
    """What `Monitor()` uses. On a whole series it is `RobustTrend`, which can look ahead."""


class Standard(NamedTuple):
    """Standard units, from the warm-up: whiten @ (y - centre) has noise of about 1."""

    centre: Array
    whiten: Array
    log_jacobian: Array
    weight: Array | None = None  # of a row that has that noise, if there are weights

    def inward(self, row: Row, previous: Row) -> tuple[Array, "Roots"]:
        """One row in standard units."""
        y = jnp.sum(self.whiten * (row.y.reshape(-1) - self.centre)[None, :], 1)
        if self.weight is None:
            return y, Roots(1.0, 1.0)
        return y, Roots._make(jnp.sqrt(one.weights / self.weight) for one in (row, previous))


class Roots(NamedTuple):
    """The square roots of the weights of a row and of the one before, in standard units."""

    now: Any
    before: Any


class RunningNoise(NamedTuple):
    """What the stream has learned, with an entry for each column."""

    level: Array
    scale: Array
    last: Array  # the latest value
    resolution: Array  # the least difference between neighbours, if any has differed
    lagged: Array  # the sum of products of neighbouring deviations from the level
    squares: Array  # the sum of their squares
    counts: Array  # of the errors below each edge of the bins: (columns, bins + 1)


class Segments(NamedTuple):
    """What each slot has learned, of shape (slots, columns). All is 0 before its first row."""

    level: Array
    precision: Array  # of the level, in units of one row's
    deviation: Array  # of the last row from the level, with an outlier pulled in
    errors: Array  # the sum of absolute errors, the inherited ones included
    inherited: Array  # the mean error that it started from
    weight: Array  # the number of rows that this still counts for


def _edges(dtype: jnp.dtype) -> Array:
    """The bins' edges in z. The outermost are as good as infinite."""
    even = jnp.linspace(-1, 1, _BINS + 1, dtype=dtype)
    return 2 * even / jnp.maximum(1 - jnp.abs(even), 1e-12)


def _start(dtype: jnp.dtype) -> Array:
    """The shape before any row, at the edges: logistic, with the mean error of a normal."""
    return jax.nn.sigmoid(_edges(dtype) / 0.575)


def frame_of(sample: Series) -> Standard:
    """The standard units of a stream that starts like `sample`."""
    y = sample.rows.y.reshape(sample.length, -1)
    columns, weights = y.shape[1], sample.rows.weights
    weight = None if weights is None else 1 / sample.average(1 / weights)
    sample = sample._replace(rows=sample.rows._replace(weights=None))
    found = jax.vmap(lambda column: scales(sample, column), 1)(y)
    unit = jnp.sqrt(found.noise)
    steps = jnp.where(sample.present[1:, None], jnp.diff(y, axis=0) / unit[None], 0)
    most = 4.0 * columns + 16  # a step or an outlier counts as an ordinary large row
    steps = steps * jnp.sqrt(most / jnp.maximum(jnp.sum(steps**2, 1), most))[:, None]
    lengths = jnp.sqrt(jnp.sum(steps**2, 0))
    steps = steps / jnp.where(lengths > 0, lengths, 1)[None]
    doubt = jnp.clip((columns / jnp.maximum(sample.size, 1).astype(y.dtype)) ** 2, 1e-4, 1)
    root = cholesky(jnp.where(jnp.eye(columns, dtype=bool), 1, (1 - doubt) * (steps.T @ steps)))
    log_jacobian = -jnp.sum(jnp.log(jnp.diag(root) * unit))
    return Standard(y[0], invert_lower(root) / unit[None], log_jacobian, weight)


def initial(frame: Standard, sample: Series, capacity: int) -> tuple[RunningNoise, Segments]:
    """The noise before any row, and the empty slots."""
    y, zero = sample.rows.y.reshape(sample.length, -1), jnp.zeros_like(frame.centre)
    varies = jnp.any((y != y[:1]) & sample.present[:, None], 0)
    counts = jnp.broadcast_to(_START[0] * _start(y.dtype), (len(zero), _BINS + 1))
    noise = RunningNoise(zero, zero + varies, zero, zero, zero, zero + _START[1], counts)
    return noise, Segments(*[jnp.zeros((capacity, len(zero)), y.dtype)] * 6)


class _Errors(NamedTuple):
    error: Array
    scale: Array
    spread: Array  # the scale, widened by doubt about the level
    root: Any  # of the row's weight, by which these are multiplied
    lift: Array  # what a higher level would take off the error


def _correlation(noise: RunningNoise) -> Array:
    return jnp.clip(noise.lagged / noise.squares, -_MOST_CORRELATION, _MOST_CORRELATION)


def _rounding(value: Array) -> Array:
    return 64 * jnp.finfo(value.dtype).eps * (1 + jnp.abs(value))


def _least_scale(noise: RunningNoise) -> Array:
    """Rounding alone has this much error, so repeated values cannot shrink a scale to nothing."""
    return jnp.maximum(noise.resolution / 12**0.5, _rounding(noise.level))


def _stream_scale(noise: RunningNoise) -> Array:
    return jnp.maximum(noise.scale, _least_scale(noise))


def _own_scale(segment: Segments, size: Array) -> Array:
    return segment.errors / (_MEAN_ERROR * jnp.clip(size - 1 + segment.weight, 1, _SCALE_MEMORY))


def _errors(noise: RunningNoise, segment: Segments, size: Array, y: Array, roots: Roots) -> _Errors:
    rho = _correlation(noise)
    scale = jnp.maximum(_own_scale(segment, size), _least_scale(noise))
    lift = roots.now - rho * roots.before
    doubt = 1 + lift**2 / jnp.where(size > 0, segment.precision, 1)
    error = roots.now * (y - segment.level) - rho * segment.deviation
    return _Errors(error, scale, scale * jnp.sqrt(doubt), roots.now, lift)


def _below(counts: Array, size: Array, z: Array) -> Array:
    """P(error < z): the learned shape, mixed for a young segment with Student's t on 2 degrees."""
    position = (z / (2 + jnp.abs(z)) + 1) * (_BINS / 2)
    place = jnp.clip(position.astype(jnp.int32), 0, _BINS - 1)
    left, right = (
        counts.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for at in (place, place + 1)
    )
    learned = (left + (position - place.astype(z.dtype)) * (right - left)) / counts[-1]
    student = z * lax.rsqrt(2 + z * z) / 2
    return (size * learned + _YOUNG * student) / (size + _YOUNG)


def _density(noise: RunningNoise, size: Array, errors: _Errors, y: Array) -> Array:
    """The density of `y` under one slot. A rounded value has the mean over its interval."""
    half = jnp.maximum(errors.root * noise.resolution / 2, _BLUR * errors.spread)
    ends = ((errors.error + side) / errors.spread for side in (-half, half))
    low, high = (_below(noise.counts, size, z) for z in ends)
    usual = jnp.maximum(high - low - 8 * jnp.finfo(y.dtype).eps, 0) * errors.root / (2 * half)
    reach = _JUMP * _stream_scale(noise) / jnp.minimum(errors.root, 1.0)
    far = reach / (jnp.pi * (reach**2 + (y - noise.level) ** 2))  # Cauchy's
    return jnp.where(size > 0, (1 - _OUTLIERS) * usual + _OUTLIERS * far, far)


def _remembered(size: Array, memory: float) -> Array:
    return jnp.where(size > memory, 1 - 1 / memory, jnp.ones_like(size))


def _updated(
    noise: RunningNoise, segment: Segments, size: Array, errors: _Errors, y: Array
) -> Segments:
    """One slot after `y`: a Kalman step for the level, and the mean error for the scale."""
    rho, (error, scale, spread, root, lift) = _correlation(noise), errors
    # A young segment's scale may be far too small, so its bound is wide.
    bound = _BOUND * spread * (1 + (4 / jnp.maximum(size, 1)) ** 4)
    bounded = jnp.clip(error, -bound, bound)
    precision = _remembered(size, _MEMORY) * segment.precision + lift**2
    shift = lift * bounded / precision
    faded = (1 - _FADING) * segment.weight
    earlier = _remembered(size, _SCALE_MEMORY) * segment.errors - faded * segment.inherited
    later = Segments(
        level=segment.level + shift,
        precision=precision,
        deviation=rho * segment.deviation + jnp.clip(error, -2 * bound, 2 * bound) - root * shift,
        errors=earlier + jnp.abs(bounded) * scale / spread,
        inherited=segment.inherited,
        weight=segment.weight - faded,
    )
    typical, zero = _MEAN_ERROR * noise.scale, jnp.zeros_like(y)
    first = Segments(
        y, root**2 * (1 - rho**2), zero, _INHERITED * typical, typical, zero + _INHERITED
    )
    return select(size > 0, later, first)


def _advance(
    noise: RunningNoise, segment: Segments, size: Array, y: Array, roots: Roots
) -> tuple[Segments, Array]:
    errors = _errors(noise, segment, size, y, roots)
    return _updated(noise, segment, size, errors, y), _density(noise, size, errors, y)


def advance(
    noise: RunningNoise, segments: Segments, sizes: Array, y: Array, roots: Roots
) -> tuple[Segments, Array]:
    """Every slot after the row `y`, in standard units, and the log density that each gave it."""
    slots = jax.vmap(functools.partial(_advance, roots=roots), (None, 0, 0, None))
    segments, density = jax.vmap(slots, (0, 1, None, 0), 1)(noise, segments, sizes, y)
    return segments, jnp.sum(log(jnp.maximum(density, jnp.finfo(y.dtype).tiny)), 1)


def _kept(alarm: Array, rows: Array, most: float) -> Array:
    """The share of what `rows` rows taught that outlasts one more row."""
    return jnp.where(alarm, jnp.minimum(most / rows, 1), 1 - 1 / _MEMORY)


def _learn_shape(noise: RunningNoise, errors: _Errors, trust: Array, alarm: Array) -> RunningNoise:
    z, rows = errors.error / errors.spread, noise.counts[-1]
    # Each error is spread over an interval, which for rounded values reaches their neighbours'.
    smooth = _SMOOTHING * (1 + jnp.abs(z)) / jnp.sqrt(rows)
    half = jnp.maximum(errors.root * noise.resolution / (2 * errors.spread), smooth)
    shares = jnp.clip((_edges(z.dtype) - z) / (2 * half) + 0.5, 0, 1)
    kept, start = _kept(alarm, rows, _AFTER_ALARM[0]), _START[0] * _start(z.dtype)
    return noise._replace(counts=kept * noise.counts + (1 - kept) * start + trust * shares)


def _learn_correlation(
    noise: RunningNoise, deviation: Array, errors: _Errors, trust: Array, alarm: Array
) -> RunningNoise:
    rho, before = _correlation(noise), deviation / errors.scale
    now = rho * before + jnp.clip(errors.error / errors.scale, -_BOUND, _BOUND)
    # Large deviations count little, or a step would pass for correlation.
    weight = trust / (1 + (before**2 * (1 - rho**2) / 3) ** 2)
    rounded = trust * (errors.scale <= _least_scale(noise))  # such errors count as white
    kept = _kept(alarm, noise.squares, _AFTER_ALARM[1])
    return noise._replace(
        lagged=kept * noise.lagged + weight * before * now,
        squares=kept * noise.squares + (1 - kept) * _START[1] + weight * before**2 + rounded,
    )


def _learn(
    noise: RunningNoise, segment: Segments, size: Array, y: Array, alarm: Array, roots: Roots
) -> RunningNoise:
    errors = _errors(noise, segment, size, y, roots)
    trust = jnp.maximum(size - 1, 0) / (size + _YOUNG) * (noise.resolution > 0)
    noise = _learn_shape(noise, errors, trust, alarm)
    noise = _learn_correlation(noise, segment.deviation, errors, trust, alarm)
    gap = jnp.abs(y - noise.last)
    finer = (gap > _rounding(y)) & ((gap < noise.resolution) | (noise.resolution == 0))
    former, own = (jnp.maximum(s, _rounding(y)) for s in (noise.scale, _own_scale(segment, size)))
    settled = former * jnp.exp(_SETTLING * log(own / former))
    return noise._replace(
        level=jnp.where(size > 0, segment.level, y),
        scale=jnp.where(size > 0, settled, noise.scale),
        last=y,
        resolution=jnp.where(finer, gap, noise.resolution),
    )


def learn(
    noise: RunningNoise, segment: Segments, size: Array, y: Array, alarm: Array, roots: Roots
) -> RunningNoise:
    """The noise after `y`, given the slot that was the most probable before it."""
    return jax.vmap(functools.partial(_learn, roots=roots), (0, 0, None, 0, None))(
        noise, segment, size, y, alarm
    )
