"""What is settled once for each row: whether it is stuck, an outlier, or a jump.

`stuck_rows` and `pulled_in` take NumPy arrays too, so the host needs no compiled code for them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._models.contract import Series
from jaxcp._numerics.trees import cast

BOUND = 2.5  # standard deviations, beyond which a value is an outlier and a difference a jump
FEWEST = 5  # readings; with fewer, noise cannot be told from signal

_WINDOW = 25  # rows on each side from which the local noise is taken; a square number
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
    stuck = stuck_rows(y.reshape(series.length, -1), present)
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


def stuck_rows(table: Any, present: Any) -> Any:
    """The rows that repeat the last reading, if readings are often held for a few rows.

    Ties must be far commoner next door than at a distance, as rounding alone does not make them.
    A run that outlasts the usual hold, such as an outage, is read again from there on.
    """
    xp = table.__array_namespace__()

    def ties(lag: int) -> Any:
        same = xp.all(table == xp.roll(table, lag, 0), 1)
        return same & present & (xp.arange(len(table)) >= lag)

    repeats = streak = ties(1)
    runs, depths, reached = xp.sum(present & ~repeats), 0, []
    for _ in range(_HOLD):
        longer = streak & xp.roll(streak, 1)
        reached.append(xp.sum(streak & ~longer))
        depths, streak = depths + streak, longer
    shares = xp.stack(reached) / runs  # of the runs that have at least 1, 2, ... repeats
    sticky = (xp.sum(repeats) > 2 * xp.sum(ties(_HOLD))) & (shares[_HOLD // 2] < 0.5)
    sticky &= 5 * xp.sum(repeats) > xp.sum(present)
    return repeats & (depths <= xp.sum(shares[:-1] > 0.05)) & sticky & (runs >= _READINGS)


def pulled_in(y: Any, size: Any, variances: Any = None) -> tuple[Any, Any, Any]:
    """The first `size` values with outliers pulled in to a bound; each bound; and the drift."""
    xp = y.__array_namespace__()
    position = xp.arange(len(y))
    inner, steps = (position > 0) & (position < size), y - xp.roll(y, 1)
    drift, overall = _typical_difference(steps, inner, size - 1)
    # How much noisier than usual a difference is, and at worst a running median.
    pair = widest = 1.0
    if variances is not None:
        pair = xp.sqrt((variances + xp.roll(variances, 1)) / 2)
        known = xp.pad(xp.where(position < size, variances, 0), 2)
        widest = xp.sqrt(functools.reduce(xp.maximum, (known[i:][: len(y)] for i in range(5))))
        overall = _typical_difference((steps - drift) / pair, inner, size - 1)[1]
    local = _local_noise(xp.abs(xp.where(inner, steps - drift, 0)) / pair, size)
    bound = BOUND * widest * xp.maximum(overall, local / _LOUDER)
    middle = _running_median(y, drift, size)
    outlier = (xp.abs(y - middle) > bound) & (size >= FEWEST)
    return xp.where(outlier, middle + xp.sign(y - middle) * bound, y), bound, drift


def _screened_column(y: Array, size: Array, variances: Array | None) -> tuple[Array, Array]:
    value, bound, drift = pulled_in(y, size, variances)
    position = jnp.arange(len(y))
    single = jnp.where((position > 0) & (position < size), value - jnp.roll(value, 1) - drift, 0)
    # A jump shows both between two rows and between the means of the pairs on either side.
    paired = single + (jnp.roll(single, 1) + jnp.roll(single, -1)) / 2
    jump = jnp.minimum(jnp.abs(single), jnp.abs(paired)) > 2**0.5 * bound
    return value, jnp.cumsum(jnp.where(jump, 0, single))


def _typical_difference(differences: Any, used: Any, count: Any) -> tuple[Any, Any]:
    """The median difference, and the standard deviation of white noise with these quartiles.

    If the quartiles are tied, the 5% and 95% points serve. If those are too, there is no noise.
    """
    xp = differences.__array_namespace__()
    ordered = xp.sort(xp.where(used, differences, xp.inf), stable=False)
    last = xp.maximum(count - 1, 0)
    ranks = xp.stack([last // 2, (last + 2) // 4, xp.minimum((last + 19) // 20, last // 2)])
    low, high = (xp.where(count > 0, ordered[at], 0) for at in (ranks, last - ranks))
    width = high - low
    return (low[0] + high[0]) / 2, xp.where(width[1] > 0, width[1] / 1.908, width[2] / 4.652)


def _local_noise(distances: Any, size: Any) -> Any:
    """The noise's standard deviation just before each row or just after it, whichever is more.

    No step, outlier or pair of outliers touches both of two differences that are three apart. For
    normal noise the smaller of the two averages 0.661 standard deviations.
    """
    xp, length = distances.__array_namespace__(), len(distances)
    position, root = xp.arange(length), round(_WINDOW**0.5)
    smaller = xp.minimum(distances, xp.roll(distances, -3))
    sums = xp.pad(xp.where((position > 0) & (position < size - 3), smaller, 0), _WINDOW + 3)
    for step in (1, root):  # a running total would lose its digits to one wild value
        sums = sum(sums[i * step : len(sums) - (root - 1 - i) * step] for i in range(root))

    def mean(first: int) -> Any:
        count = xp.minimum(position + first + _WINDOW, size - 3) - xp.maximum(position + first, 1)
        return sums[first + _WINDOW + 3 :][:length] / xp.maximum(count, _WINDOW / 2).astype(
            sums.dtype
        )

    return xp.maximum(mean(-_WINDOW - 3), mean(-1)) / 0.661


def _running_median(y: Any, drift: Any, size: Any) -> Any:
    """The median of five rows along the drift, or of three at the ends. It keeps steps intact."""
    xp = y.__array_namespace__()
    position = xp.arange(len(y))
    centre = xp.clip(position, 1, size - 2)
    low = xp.maximum(xp.where(position > size - 3, size - 3, 0), 0)
    high = xp.minimum(xp.where(position < 2, 2, size - 1), size - 1)
    near = (xp.minimum(xp.maximum(centre + step, low), high) for step in range(-2, 3))
    a, b, c, d, e = (y[at] + drift * (position - at).astype(y.dtype) for at in near)
    lower = xp.maximum(xp.minimum(a, b), xp.minimum(c, d))
    upper = xp.minimum(xp.maximum(a, b), xp.maximum(c, d))
    return xp.clip(e, xp.minimum(lower, upper), xp.maximum(lower, upper))
