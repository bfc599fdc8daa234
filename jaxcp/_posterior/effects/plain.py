"""A stand-in for a family that defines no parameters: the plain mean and variance of its rows."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._models.contract import Row, SegmentModel

_Moments = tuple[Array, Array, Array]  # for each column: the rows, their mean and their squares


class PlainMoments(SegmentModel):
    """The normal posterior under the reference prior, with two more degrees of freedom.

    They keep the moments finite in a segment of one or two rows. It scores no segment.
    """

    _commutative: ClassVar[bool] = True

    def statistics(self, row: Row) -> _Moments:
        y = row.y
        for size in (row.trials, row.exposure):
            y = y if size is None else y / jnp.where(size > 0, size, 1)
        return jnp.ones_like(y), y, jnp.zeros_like(y)

    def merge(self, left: _Moments, right: _Moments) -> _Moments:
        size, gap = left[0] + right[0], right[1] - left[1]
        share = right[0] / jnp.maximum(size, 1)
        return size, left[1] + share * gap, left[2] + right[2] + left[0] * share * gap**2

    def draw_parameters(self, key: Array, statistics: _Moments) -> dict[str, Array]:
        (size, mean, squares), keys = statistics, jax.random.split(key)
        variance = squares / 2 / jax.random.gamma(keys[0], (size + 1) / 2, dtype=size.dtype)
        noise = jax.random.normal(keys[1], mean.shape, mean.dtype)
        return {"mean": mean + noise * jnp.sqrt(variance / size), "variance": variance}

    def expected_value(self, parameters: dict[str, Array], row: Row) -> Array:
        return parameters["mean"]
