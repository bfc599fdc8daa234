"""The level of a column that wanders, given the changes: a random walk seen through noise.

If a forecast one row ahead has the variance v, the noise has theta v and a move (1 - theta)² v.
Kalman's smoother within a segment of n rows is then a mean with the weights theta^distance, which
are mirrored at both ends (Whittle 1963). That is exact but for terms in theta^n. Two filters of the
whole column give it for any segment.
"""

import math
from typing import Any

import numpy as np

from jaxcp._default import readings
from jaxcp._numerics.host import Floats, Indices, medians

_NEAR = 25  # rows on each side, from which v is taken
_JUMP = 3.0  # standard deviations
_NEGLIGIBLE = 1e-17


class Wander:
    """`values` has one entry for each reading, and `time` is the reading of each row.

    The drift of a `smooth` column wanders too. That of another is its segment's slope.
    """

    def __init__(self, values: Floats, time: Indices, theta: float, smooth: bool) -> None:
        self._time, self._theta, self._smooth = time, theta, smooth
        course = readings.smooth_course(values, theta) if smooth else np.zeros(len(values))
        self._course = course + np.mean(values - course)
        self._values = y = values - self._course
        reach = 1 + int(math.log(_NEGLIGIBLE) / math.log(theta)) if theta else 1
        self._powers = np.append(theta ** np.arange(reach), 0)
        # Entry i of these is of the rows before i, and of those from i on.
        self._before, self._after = self._filtered(y), self._filtered(y[::-1])[::-1]
        moves = np.diff(y) - medians(np.diff(y))
        bound = _JUMP * np.sqrt(_local_variance(moves))  # a jump would echo in later forecasts
        calm = np.append(0, np.cumsum(np.clip(moves, -bound, bound)))
        errors = calm[1:] - self._filtered(calm)[1:-1] / (1 - self._power(np.arange(1, len(y))))
        self._variances = _local_variance(np.append(errors[:1], errors) - medians(errors))

    def _filtered(self, y: Floats) -> Floats:
        return np.convolve(y, np.append(0, (1 - self._theta) * self._powers))[: len(y) + 1]

    def _power(self, exponents: Any) -> Floats:
        return self._powers.take(exponents, mode="clip")

    def levels(
        self, starts: Any, stops: Any, slopes: Any, rows: Any, random: np.random.Generator
    ) -> Floats:
        """A draw of the level at each of `rows`, in its segment or carried on past the end."""
        theta, power, before, after = self._theta, self._power, self._before, self._after
        first, end, asked = self._time[starts], self._time[stops - 1] + 1, self._time[rows]
        t = np.clip(asked, first, end - 1)
        head, tail, whole = power(t + 1 - first), power(end - t), power(end - first)
        total = before[t + 1] + after[t] - (1 - theta) * self._values[t]
        total += head * (after[first] - whole * after[end] - before[first])
        total += tail * (before[end] - whole * before[first] - after[end])
        level = total / (1 + theta - whole * (head + tail)) + self._course[asked]
        if not self._smooth:  # near an end, the mean lags behind a drift
            level += slopes * (asked - t + (tail - head) / ((1 - theta) * (1 + whole)))
        ends = head * power(t - first) + tail * power(end - 1 - t)
        share = theta * (1 - theta) * (1 + whole**2 + ends) / ((1 + theta) * (1 - whole**2))
        variance = self._variances[t] * (share + (1 - theta) ** 2 * np.abs(asked - t))
        return level + np.sqrt(variance) * random.standard_normal(level.shape)


def _local_variance(errors: Floats) -> Floats:
    """The mean square around each row, with jumps pulled in."""
    window, inside = np.ones(2 * _NEAR + 1), slice(_NEAR, -_NEAR)
    squares, counts = np.square(errors), np.convolve(np.ones(len(errors)), window)[inside]
    for _ in range(5):
        found = np.convolve(squares, window)[inside] / counts
        squares = np.minimum(squares, _JUMP**2 * found)
    return found
