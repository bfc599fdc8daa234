"""What `RobustTrend` settles once for each row: whether it is stuck, an outlier, or a jump."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._models.contract import Series
from jaxcp._numerics.trees import cast

BOUND = 2.5  # standard deviations, beyond which a value is an outlier and a difference a jump
FEWEST = 5  # readings; with fewer, noise cannot be told from signal

_WINDOW = 25  # rows on each side from which the local noise is taken
_LOUDER = 1.5  # how far the local noise must exceed the overall noise to replace it
_HOLD = 8  # rows; a sensor sticks for less than this, and a level lasts longer
_READINGS = 20  # a series with fewer runs of equal values is read as levels


class Screened(NamedTuple):
    """The rows as the default family reads them. All but `time` and `stuck` have y's shape."""

    value: Array  # y, with outliers pulled in
    weight: Array  # 1, or 0 if the value says nothing new
    calm: Array  # `value` less its overall drift and its jumps
    time: Array  # the number of readings before this one; a stuck row repeats the last
    stuck: Array


def screened(series: Series) -> Screened:
    """Screen every column of a series."""
    y, present = series.rows.y, series.present
    stuck = _stuck(y.reshape(series.length, -1), present)
    time = jnp.cumsum(~stuck & present, dtype=jnp.int32) - 1
    screen, weight = _screened_column, ~stuck
    if y.ndim > 1:
        # Beside columns that vary, a constant one would only count against every change.
        varies = jnp.any((y != y[:1]) & present[:, None], 0)
        weight = weight[:, None] & (varies | ~jnp.any(varies))[None, :]
        screen = jax.vmap(screen, (1, None, None), 1)
    value, calm = screen(without_repeats(y, time, present), time[-1] + 1, variances(series, time))
    return cast(Screened(value[time], weight, calm[time], time, stuck), y.dtype)


def unscreened(series: Series) -> Screened:
    """Every row as it is, for a family whose prior was not taken from the series."""
    y = series.rows.y
    time = jnp.arange(series.length, dtype=y.dtype)
    return Screened(y, jnp.ones_like(y), y, time, jnp.zeros_like(time))


def without_repeats(table: Array, time: Array, present: Array) -> Array:
    """One row for each reading, and then zeros."""
    slots = jnp.where(present, time.astype(jnp.int32), len(table))
    return jnp.zeros_like(table).at[slots].set(table, mode="drop")


def variances(series: Series, time: Array) -> Array | None:
    """Each reading's variance over that of a row with the mean weight, if there are weights."""
    if (weights := series.rows.weights) is None:
        return None
    fresh = series.present & (jnp.diff(time, prepend=time[:1] - 1) > 0)
    found = without_repeats(series.average(weights) / weights, time, fresh)
    return jnp.where(found > 0, found, 1)


def _stuck(table: Array, present: Array) -> Array:
    """The rows that repeat the last, if ties are far commoner next door than at a distance."""

    def ties(lag: int) -> Array:
        same = jnp.all(table == jnp.roll(table, lag, 0), 1)
        return same & present & (jnp.arange(len(table)) >= lag)

    repeats = ties(1)
    sticky = jnp.sum(repeats) > 2 * jnp.sum(ties(_HOLD))
    return repeats & sticky & (jnp.sum(present & ~repeats) >= _READINGS)


def _screened_column(y: Array, size: Array, variances: Array | None) -> tuple[Array, Array]:
    position = jnp.arange(len(y))
    inner = (position > 0) & (position < size)
    drift, overall = _typical_difference(y - jnp.roll(y, 1), inner, size - 1)
    # How much noisier than usual a difference is, and at worst a running median.
    pair: ArrayLike = 1.0
    widest: ArrayLike = 1.0
    if variances is not None:
        pair = jnp.sqrt((variances + jnp.roll(variances, 1)) / 2)
        known = jnp.where(position < size, variances, 0)
        widest = jnp.sqrt(lax.reduce_window(known, -jnp.inf, lax.max, (5,), (1,), "SAME"))
        overall = _typical_difference((y - jnp.roll(y, 1) - drift) / pair, inner, size - 1)[1]

    def moves(values: Array) -> Array:
        return jnp.where(inner, values - jnp.roll(values, 1) - drift, 0)

    local = _local_noise(jnp.abs(moves(y)) / pair, size)
    bound = BOUND * widest * jnp.maximum(overall, local / _LOUDER)
    middle = _running_median(y, drift, size)
    outlier = (jnp.abs(y - middle) > bound) & (size >= FEWEST)
    value = jnp.where(outlier, middle + jnp.sign(y - middle) * bound, y)
    # A jump shows both between two rows and between the means of the pairs on either side.
    single = moves(value)
    paired = single + (jnp.roll(single, 1) + jnp.roll(single, -1)) / 2
    jump = jnp.minimum(jnp.abs(single), jnp.abs(paired)) > 2**0.5 * bound
    return value, jnp.cumsum(jnp.where(jump, 0, single))


def _typical_difference(differences: Array, used: Array, count: Array) -> tuple[Array, Array]:
    """The median difference, and the standard deviation of white noise with these quartiles.

    If the quartiles are tied, the 5% and 95% points serve. If those are too, there is no noise.
    """
    ordered = lax.sort(jnp.where(used, differences, jnp.inf), is_stable=False)
    last = jnp.maximum(count - 1, 0)
    ranks = jnp.stack([last // 2, (last + 2) // 4, jnp.minimum((last + 19) // 20, last // 2)])
    low, high = (jnp.where(count > 0, ordered[at], 0) for at in (ranks, last - ranks))
    width = high - low
    return (low[0] + high[0]) / 2, jnp.where(width[1] > 0, width[1] / 1.908, width[2] / 4.652)


def _local_noise(distances: Array, size: Array) -> Array:
    """The noise's standard deviation just before each row or just after it, whichever is more.

    No step, outlier or pair of outliers touches both of two differences that are three apart. For
    normal noise the smaller of the two averages 0.661 standard deviations.
    """
    length, position = len(distances), jnp.arange(len(distances))
    smaller = jnp.minimum(distances, jnp.roll(distances, -3))
    used = ((position > 0) & (position < size - 3)).astype(distances.dtype)
    padding = (0, 0), (_WINDOW + 3, _WINDOW)
    terms = jnp.stack([smaller * used, used])
    total, count = lax.reduce_window(terms, 0.0, lax.add, (1, _WINDOW), (1, 1), padding)
    mean = total / jnp.maximum(count, _WINDOW / 2)
    return jnp.maximum(mean[:length], mean[_WINDOW + 2 :][:length]) / 0.661


def _running_median(y: Array, drift: Array, size: Array) -> Array:
    """The median of five rows along the drift, or of three at the ends. It keeps steps intact."""
    position = jnp.arange(len(y))
    centre = jnp.clip(position, 1, size - 2)
    low = jnp.where(position > size - 3, size - 3, 0)
    high = jnp.where(position < 2, 2, size - 1)
    near = jnp.clip(centre[None, :] + jnp.arange(-2, 3)[:, None], low[None, :], high[None, :])
    a, b, c, d, e = y[near] + drift * (position[None, :] - near).astype(y.dtype)
    lower = jnp.maximum(jnp.minimum(a, b), jnp.minimum(c, d))
    upper = jnp.minimum(jnp.maximum(a, b), jnp.maximum(c, d))
    return jnp.clip(e, jnp.minimum(lower, upper), jnp.maximum(lower, upper))
