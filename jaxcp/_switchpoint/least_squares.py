"""Least squares for two lines that meet at g, for every g at once, from running statistics.

Between two neighbouring x, the rows on each side are fixed. With d(g) the distance between the
two sides' own lines, and v(g) its variance over that of the noise, making them meet costs

    RSS(g) = RSS(before) + RSS(after) + d(g)² / v(g).

Every sum of squares here is a sum of positive terms, so none cancels, however small the noise.

The model is that of Schoeman, section 3.6.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._engine.statistics import by_doubling, running_sum


class SideLine(NamedTuple):
    """The line through the rows on one side of each gap."""

    size: Any
    reach: Any  # from their mean x to the gap
    scatter: Any  # of x
    slope: Any  # towards the gap
    level: Any  # at their mean x
    residual: Any


def running_lines(u: Array, y: Array) -> SideLine:
    """The line up to each row of ascending `u`."""

    def summed(terms: Array) -> tuple[Array, Array]:
        """The sums without each term, and with it."""
        # Added one by one, the terms of a long series would be lost in float32.
        sums = by_doubling(jnp.add, terms) if terms.dtype == jnp.float32 else running_sum(terms)
        return jnp.concatenate([jnp.zeros_like(sums[:1]), sums[:-1]]), sums

    earlier = jnp.arange(len(u), dtype=u.dtype)
    size, divisor = earlier + 1, jnp.maximum(earlier, 1)
    du, dy = u - summed(u)[0] / divisor, y - summed(y)[0] / divisor
    weight = earlier / size
    before, scatter = summed(weight * du * du)
    product_before, product = summed(weight * du * dy)
    # Each row adds its squared error of prediction, over that error's variance.
    error = dy - du * product_before / jnp.where(before > 0, before, 1)
    safe = jnp.where(scatter > 0, scatter, 1)
    residual = summed(weight * error * error * jnp.where(scatter > 0, before / safe, 1))[1]
    return SideLine(size, weight * du, scatter, product / safe, y - weight * dy, residual)


class Gaps(NamedTuple):
    """Stretches between neighbouring values of x. The arrays are JAX's, or NumPy's in a result."""

    width: Any
    before: SideLine
    after: SideLine

    def arms(self, offset: Any) -> tuple[Any, Any]:
        """How far a point in each gap is from the mean x before it, and from that after it."""
        return self.before.reach + offset, self.after.reach + (self.width - offset)

    def apart(self, offset: Any) -> tuple[Any, Any]:
        """d, as before minus after, and v."""
        (a, b), left, right = self.arms(offset), self.before, self.after
        distance = (left.level + left.slope * a) - (right.level + right.slope * b)
        spread = 1 / left.size + 1 / right.size + a * a / left.scatter + b * b / right.scatter
        return distance, spread

    def fit(self, offset: Any) -> tuple[Any, Any]:
        """The RSS of lines that meet there, and the determinant of their design's products."""
        (distance, spread), left, right = self.apart(offset), self.before, self.after
        determinant = left.size * right.size * (left.scatter * spread * right.scatter)
        return left.residual + right.residual + distance * distance / spread, determinant

    def bend(self, offset: Any) -> Any:
        """The least-squares change in slope of lines that meet there."""
        (distance, spread), (a, b) = self.apart(offset), self.arms(offset)
        pull = a / self.before.scatter - b / self.after.scatter
        return distance / spread * pull - self.before.slope - self.after.slope

    def crossing(self) -> Any:
        """Where in each gap the two sides' own lines cross, or else the end nearer to that."""
        turn, xp = self.before.slope + self.after.slope, self.width.__array_namespace__()
        return xp.clip(-self.apart(0.0)[0] / xp.where(turn != 0, turn, 1), 0, self.width)

    def least(self) -> tuple[Any, Any]:
        """The least RSS in each gap, and about the least determinant."""
        # The RSS has one minimum, which is at the crossing. If that is outside, try both ends.
        crossing, xp = self.crossing(), self.width.__array_namespace__()
        near, far = self.fit(crossing), self.fit(xp.where(crossing > 0, 0, self.width))
        return xp.minimum(near[0], far[0]), xp.minimum(near[1], far[1])
