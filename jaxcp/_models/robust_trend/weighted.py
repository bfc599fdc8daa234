"""The default family for rows with known precisions w: y = level + slope u + e / sqrt(w).

The AR(1) noise e and the priors are those of `family`, and so is Q, in terms of e. Q no longer
reads the same backwards. So u is counted from the pivot, the time at which the level and the slope
are independent given the variance. Under equal weights that is the middle of the segment.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._models.contract import Row
from jaxcp._models.robust_trend.family import NoiseFit, RobustTrendFamily
from jaxcp._numerics import moments
from jaxcp._numerics.backend import traced_once
from jaxcp._numerics.moments import Moments, Triangle
from jaxcp._numerics.special import log
from jaxcp._numerics.trees import add, select

Reading = tuple[Array, Array]  # sqrt(w), and y


class WeightedStatistics(NamedTuple):
    """Of consecutive readings. Time is counted from the first."""

    size: Array
    cloud: Moments  # of time and y, weighted
    moves: Triangle  # products of the differences in sqrt(w) (1, time, y), around the cloud's mean
    opening: Reading
    closing: Reading
    log_root: Array  # of prod sqrt(w)
    start: Array

    @property
    def last(self) -> Array:
        return self.closing[1]


def _around(mean: Any, time: ArrayLike, reading: Reading) -> tuple[Array, Array, Array]:
    """sqrt(w) (1, time, y) for one reading, measured from `mean`."""
    root, y = reading
    return root, root * (time - mean[0]), root * (y - mean[1])


def _recentred(moves: Triangle, old: Any, new: Any) -> Triangle:
    """`moves` around the mean `new` in place of `old`."""
    (ones,), (time, squares), (y, tilt, total) = moves
    a, b = old[0] - new[0], old[1] - new[1]
    times, ys = time + a * ones, y + b * ones
    return (
        (ones,),
        (times, squares + a * (time + times)),
        (ys, tilt + a * y + b * times, total + b * (y + ys)),
    )


class WeightedFamily(RobustTrendFamily):
    """`RobustTrendFamily`, whose variances are those of a row with the weight 1."""

    _commutative: ClassVar[bool] = False
    _cost: ClassVar[float] = 20.0

    def statistics(self, row: Row) -> Any:
        plain = super().statistics(row)
        size, y, zero = plain.size, plain.mean, jnp.zeros_like(plain.mean)
        cloud = moments.of_point([zero, y])._replace(weight=size * row.weights)
        reading, moves = (zero + jnp.sqrt(row.weights), y), moments.of_point([zero] * 3).scatter
        log_root = size * log(row.weights) / 2
        return WeightedStatistics(size, cloud, moves, reading, reading, log_root, plain.start)

    @traced_once
    def merge(self, left: Any, right: Any) -> Any:
        time, y = right.cloud.mean
        later = right.cloud._replace(mean=(time + left.size, y))
        cloud, both = moments.merge(left.cloud, later), left.size * right.size > 0
        before = _around(cloud.mean, left.size - 1, left.closing)
        after = _around(cloud.mean, left.size, right.opening)
        moves = add(
            _recentred(left.moves, left.cloud.mean, cloud.mean),
            _recentred(right.moves, later.mean, cloud.mean),
        )
        seam = tuple(b - a for a, b in zip(before, after, strict=True))
        return WeightedStatistics(
            size=left.size + right.size,
            cloud=cloud,
            moves=moments.plus_outer(moves, both.astype(y.dtype), seam),
            opening=select(left.size > 0, left.opening, right.opening),
            closing=select(right.size > 0, right.closing, left.closing),
            log_root=left.log_root + right.log_root,
            start=jnp.minimum(left.start, right.start),
        )

    def _fit(self, data: Any, power: Any, rho: Array, scale: Array, weight: Array) -> NoiseFit:
        n, (total, mean, scatter) = jnp.maximum(data.size, 1), data.cloud
        inner, ends = power * (1 - rho) ** 2, power * rho * (1 - rho) * jnp.sign(data.size)
        zero = jnp.zeros_like(total)
        plain = (total,), (zero, *scatter[0]), (zero, *scatter[1])
        form = jax.tree.map(lambda a, b: inner * a + power * rho * b, plain, data.moves)
        form = moments.plus_outer(form, ends, _around(mean, 0.0, data.opening))
        form = moments.plus_outer(form, ends, _around(mean, n - 1, data.closing))
        (ones,), (time, squares), (y, tilt, at_mean) = form
        pivot = time / jnp.where(ones > 0, ones, 1)
        return self._solved(
            n,
            mean[1],
            (at_mean, y, tilt - pivot * y, ones, jnp.maximum(squares - pivot * time, 0)),
            mean[0] + pivot - (n - 1) / 2,
            (power, rho, scale, weight),
        )

    @traced_once
    def log_marginal(self, statistics: Any, power: ArrayLike = 1.0) -> Array:
        return super().log_marginal(statistics, power) + power * jnp.sum(statistics.log_root)

    def _roots(self, segments: Any, row: Row) -> tuple[Any, Any]:
        return segments.closing[0][None], jnp.sqrt(row.weights)
