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


def may_stick(repeats: Any, size: Any) -> Any:
    """Whether enough of `size` rows repeat the one before for any to be taken as stuck."""
    return 5 * repeats > size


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
    sticky &= may_stick(xp.sum(repeats), xp.sum(present))
    return repeats & (depths <= xp.sum(shares[:-1] > 0.05)) & sticky & (runs >= _READINGS)


def pulled_in(y: Any, size: Any, variances: Any = None) -> tuple[Any, Any, Any]:
    """The first `size` values with outliers pulled in to a bound; each bound; and the drift.

    The rows lie along the last axis, so without `variances` y may hold several series.
    """
    xp = y.__array_namespace__()
    position = xp.arange(y.shape[-1])
    inner, steps = (position > 0) & (position < size), y - xp.roll(y, 1, -1)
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
    pulled = xp.minimum(xp.maximum(y, middle - bound), middle + bound)
    return xp.where(size >= FEWEST, pulled, y), bound, drift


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
    low, high = (
        xp.where(count > 0, ordered[..., at][..., None], 0) for at in (ranks, last - ranks)
    )
    quartiles, tails = (high[..., i, :] - low[..., i, :] for i in (1, 2))
    return (low + high)[..., 0, :] / 2, xp.where(quartiles > 0, quartiles / 1.908, tails / 4.652)


def _local_noise(distances: Any, size: Any) -> Any:
    """The noise's standard deviation just before each row or just after it, whichever is more.

    No step, outlier or pair of outliers touches both of two differences that are three apart. For
    normal noise the smaller of the two averages 0.661 standard deviations.
    """
    xp, length = distances.__array_namespace__(), distances.shape[-1]
    position, root = xp.arange(length), round(_WINDOW**0.5)
    smaller = xp.minimum(distances, xp.roll(distances, -3, -1))
    margin = xp.zeros((*distances.shape[:-1], _WINDOW + 3), distances.dtype)
    used = xp.where((position > 0) & (position < size - 3), smaller, 0)
    sums = xp.concatenate([margin, used, margin], -1)
    for step in (1, root):  # a running total would lose its digits to one wild value
        kept = sums.shape[-1] - (root - 1) * step
        sums = functools.reduce(xp.add, (sums[..., i * step :][..., :kept] for i in range(root)))
    first = xp.arange(-_WINDOW - 3, length - 1)  # of each window
    counts = xp.minimum(first + _WINDOW, size - 3) - xp.maximum(first, 1)
    means = sums[..., : len(first)] / (0.661 * xp.maximum(counts, _WINDOW / 2)).astype(sums.dtype)
    return xp.maximum(means[..., :length], means[..., -length:])


def _running_median(y: Any, drift: Any, size: Any) -> Any:
    """The median of five rows along the drift, or of three at the ends. It keeps steps intact."""
    xp = y.__array_namespace__()

    def of_three(a: Any, b: Any, c: Any) -> Any:
        return xp.minimum(xp.maximum(a, xp.minimum(b, c)), xp.maximum(b, c))

    a, b, c, d = (xp.roll(y, step, -1) + step * drift for step in (-2, -1, 1, 2))
    lower = xp.maximum(xp.minimum(a, b), xp.minimum(c, d))
    middle = of_three(y, lower, xp.minimum(xp.maximum(a, b), xp.maximum(c, d)))
    position = xp.arange(y.shape[-1])
    for centre, end in ((1, position < 2), (size - 2, position > size - 3)):
        near = y[..., xp.clip(centre + xp.arange(-1, 2), 0, len(position) - 1)]
        level = of_three(near[..., :1] + drift, near[..., 1:2], near[..., 2:] - drift)
        middle = xp.where(end, level + drift * (position - centre).astype(y.dtype), middle)
    return middle
