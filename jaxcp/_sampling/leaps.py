"""Proposals between the modes of a mean that all segments share.

Under changing variances the shared mean can settle on the level of any stretch of the series, while
the other segments explain the gap as noise. Given the changes it cannot leave, nor they given it.
So a mean is proposed from the fit to a random window, and judged with the changes summed out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._numerics.special import lgamma, logsumexp
from jaxcp._numerics.trees import take
from jaxcp._sampling.exact_draw import choose
from jaxcp._sampling.matrices import draw_wishart, factor, product

_PARTS = 1, 2, 4, 8, 16  # the series is cut into so many equal windows, each way as likely
_DF = 4  # of the Student-t proposals

# The windows' ends, as shares of the series, and how likely each is to be chosen.
STARTS = np.concatenate([np.arange(parts) / parts for parts in _PARTS])
STOPS = np.concatenate([np.arange(1, parts + 1) / parts for parts in _PARTS])
_LOG_WEIGHTS = np.log(STOPS - STARTS)
HEADS = np.arange(1, 16) / 16  # where the first segment may stop


class Students(NamedTuple):
    """A mixture of Student-t distributions, one for each window."""

    centres: Array
    precisions: Array
    whitens: Array
    log_dets: Array

    def draw(self, key: Array) -> Array:
        """One vector."""
        first, second = jax.random.split(key)
        dtype, size = self.centres.dtype, self.centres.shape[1]
        uniform = jax.random.uniform(first, dtype=dtype)
        centre, _, whiten, _ = take(self, choose(uniform, jnp.asarray(_LOG_WEIGHTS, dtype)))
        z = jax.random.normal(second, (_DF + size,), dtype)
        return centre + product(whiten.T, z[_DF:]) * lax.rsqrt(jnp.mean(z[:_DF] ** 2))

    def log_density(self, point: Array) -> Array:
        """Less a constant."""
        gaps = point[None] - self.centres
        squares = jnp.sum(gaps * jax.vmap(product)(self.precisions, gaps), 1)
        each = self.log_dets / 2 - (_DF + len(point)) / 2 * jnp.log1p(squares / _DF)
        return logsumexp(each + jnp.asarray(_LOG_WEIGHTS, each.dtype), 0)


class Wisharts(NamedTuple):
    """An even mixture of Wishart(df, 1 / inverse_scale)."""

    dfs: Array
    inverse_scales: Array

    def draw(self, key: Array) -> Array:
        """One matrix."""
        first, second = jax.random.split(key)
        chosen = jax.random.randint(first, (1,), 0, len(self.dfs))
        return draw_wishart(second, *take(self, chosen))[0]

    def log_density(self, matrix: Array) -> Array:
        """Less a constant."""
        size = len(matrix)
        halves = (self.dfs[:, None] - jnp.arange(size, dtype=matrix.dtype)[None]) / 2
        volumes = jax.vmap(factor)(self.inverse_scales / 2).log_det
        each = jax.vmap(wishart_kernel, (0, 0, None))(self.dfs, self.inverse_scales, matrix)
        return logsumexp(each + self.dfs / 2 * volumes - jnp.sum(lgamma(halves), 1), 0)


def wishart_kernel(df: Array, inverse_scale: Array, matrix: Array) -> Array:
    """The log density of Wishart(df, 1 / inverse_scale) at `matrix`, unnormalised."""
    return ((df - len(matrix) - 1) * factor(matrix).log_det - jnp.sum(inverse_scale * matrix)) / 2
