"""Least squares for two lines that meet at g, for every g at once, from running statistics.

Between two neighbouring x, the rows on each side are fixed. With d(g) the distance between the
two sides' own lines, and v(g) its variance over that of the noise, making them meet costs

    RSS(g) = RSS(before) + RSS(after) + d(g)² / v(g).

Every sum of squares here is a sum of positive terms, so none cancels, however small the noise.

The model is that of Schoeman, section 3.6.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcp._numerics.host import Floats
from jaxcp._numerics.quadrature.simpson import blocks


class SideLine(NamedTuple):
    """The line through the rows on one side of each gap."""

    size: Floats
    reach: Floats  # from their mean x to the gap
    scatter: Floats  # of x
    slope: Floats  # towards the gap
    level: Floats  # at their mean x
    residual: Floats


def running_lines(u: Any, y: Any, seen: int, totals: Any) -> tuple[SideLine, Any]:
    """The line up to each row of ascending `u`, after `seen` rows with `totals`. New totals too.

    The arrays are NumPy's or JAX's.
    """
    xp, ends = u.__array_namespace__(), []

    def summed(which: int, terms: Floats) -> tuple[Floats, Floats]:
        """The sums without each term, and with it."""
        sums = xp.cumsum(xp.concatenate([totals[which : which + 1], terms]))
        ends.append(sums[-1])
        return sums[:-1], sums[1:]

    earlier = xp.arange(seen, seen + len(u), dtype=u.dtype)
    size, divisor = earlier + 1, xp.maximum(earlier, 1)
    du, dy = u - summed(0, u)[0] / divisor, y - summed(1, y)[0] / divisor
    weight = earlier / size
    before, scatter = summed(2, weight * du * du)
    product_before, product = summed(3, weight * du * dy)
    # Each row adds its squared error of prediction, over that error's variance.
    error = dy - du * product_before / xp.where(before > 0, before, 1)
    safe = xp.where(scatter > 0, scatter, 1)
    residual = summed(4, weight * error * error * xp.where(scatter > 0, before / safe, 1))[1]
    line = SideLine(size, weight * du, scatter, product / safe, y - weight * dy, residual)
    return line, xp.stack(ends)


class Gaps(NamedTuple):
    """The stretches between neighbouring values of x, from the second value to the second-last."""

    low: Floats  # as x was given
    high: Floats
    width: Floats
    before: SideLine
    after: SideLine

    def take(self, index: Any) -> "Gaps":
        """Some of the gaps."""
        sides = (
            SideLine._make(field[index] for field in side) for side in (self.before, self.after)
        )
        return Gaps(self.low[index], self.high[index], self.width[index], *sides)

    def arms(self, offset: Any) -> tuple[Floats, Floats]:
        """How far a point in each gap is from the mean x before it, and from that after it."""
        return self.before.reach + offset, self.after.reach + (self.width - offset)

    def apart(self, offset: Any) -> tuple[Floats, Floats]:
        """d, as before minus after, and v."""
        (a, b), left, right = self.arms(offset), self.before, self.after
        distance = (left.level + left.slope * a) - (right.level + right.slope * b)
        spread = 1 / left.size + 1 / right.size + a * a / left.scatter + b * b / right.scatter
        return distance, spread

    def fit(self, offset: Any) -> tuple[Floats, Floats]:
        """The RSS of lines that meet there, and the determinant of their design's products."""
        (distance, spread), left, right = self.apart(offset), self.before, self.after
        determinant = left.size * right.size * (left.scatter * spread * right.scatter)
        return left.residual + right.residual + distance * distance / spread, determinant

    def bend(self, offset: Floats) -> Floats:
        """The least-squares change in slope of lines that meet there."""
        (distance, spread), (a, b) = self.apart(offset), self.arms(offset)
        pull = a / self.before.scatter - b / self.after.scatter
        return distance / spread * pull - self.before.slope - self.after.slope

    def crossing(self) -> Floats:
        """Where in each gap the two sides' own lines cross, or else the end nearer to that."""
        turn, xp = self.before.slope + self.after.slope, self.width.__array_namespace__()
        return xp.clip(-self.apart(0.0)[0] / xp.where(turn != 0, turn, 1), 0, self.width)

    def least(self) -> tuple[Floats, Floats]:
        """The least RSS in each gap, and about the least determinant."""
        # The RSS has one minimum, which is at the crossing. If that is outside, try both ends.
        crossing, xp = self.crossing(), self.width.__array_namespace__()
        near, far = self.fit(crossing), self.fit(xp.where(crossing > 0, 0, self.width))
        return xp.minimum(near[0], far[0]), xp.minimum(near[1], far[1])


class GapSweep:
    """The gaps of ascending `x`, in multiples of `unit`, a block of rows at a time.

    Only the totals between blocks are held. Making a block again is faster than fresh memory.
    """

    def __init__(self, x: Floats, y: Floats, unit: float) -> None:
        self._x, self._y, self._unit, self._parts = x, y, unit, blocks(len(x) - 1)
        self._before, self._after = np.zeros((2, len(self._parts), 5))
        for i in range(1, len(self._parts)):
            self._before[i] = self._forward(i - 1)[1]
            self._after[-i - 1] = self._backward(-i)[1]

    def __len__(self) -> int:
        return len(self._parts)

    def _forward(self, block: int) -> tuple[SideLine, Floats]:
        x, part = self._x, self._parts[block]
        u = (x[part] - x[0]) / self._unit
        return running_lines(u, self._y[part], part.start, self._before[block])

    def _backward(self, block: int) -> tuple[SideLine, Floats]:
        x, part = self._x, self._parts[block]
        rows = slice(part.stop, part.start, -1)
        u = (x[-1] - x[rows]) / self._unit
        return running_lines(u, self._y[rows], len(x) - 1 - part.stop, self._after[block])

    def gaps(self, block: int) -> Gaps:
        """Those of one block. Among ties there may be none."""
        x, part = self._x, self._parts[block]
        low, high = x[:-1][part], x[1:][part]
        after = SideLine._make(field[::-1] for field in self._backward(block)[0])
        gaps = Gaps(low, high, (high - low) / self._unit, self._forward(block)[0], after)
        real = (x[0] < low) & (low < high) & (high < x[-1])
        return gaps if real.all() else gaps.take(real)
