"""Small dense matrices by element-wise operations, which fuse where library calls would not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._numerics.moments import rounding
from jaxcp._numerics.special import log

_UNROLLED = 4


def product(left: Array, right: Array) -> Array:
    """A matrix times a matrix or a vector."""
    if right.ndim == 1:
        return jnp.sum(left * right[None, :], 1)
    return jnp.sum(left[:, :, None] * right[None, :, :], 1)


def quadratic(outer: Array, inner: Array) -> Array:
    """outer.T @ inner @ outer."""
    return product(outer.T, product(inner, outer))


class Whitener(NamedTuple):
    """A positive definite matrix A, as the triangle W for which W A W.T is the identity."""

    whiten: Array
    log_det: Array  # NaN if A is singular to rounding

    @property
    def inverse(self) -> Array:
        """The inverse of A."""
        return product(self.whiten.T, self.whiten)

    def solve(self, right: Array) -> Array:
        """The inverse of A, times `right`."""
        return product(self.whiten.T, product(self.whiten, right))


def factor(matrix: Array) -> Whitener:
    """Gaussian elimination."""
    size = len(matrix)
    index, identity = jnp.arange(size), jnp.eye(size, dtype=matrix.dtype)

    def eliminate(j: Array | int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        reduced, steps = pair
        multiples = jnp.where(index > j, reduced[:, j] / reduced[j, j], 0)
        return reduced - jnp.outer(multiples, reduced[j]), steps - jnp.outer(multiples, steps[j])

    pair = matrix, identity
    if size > _UNROLLED:
        pair = lax.fori_loop(0, size - 1, eliminate, pair)
    else:
        for j in range(size - 1):
            pair = eliminate(j, pair)
    pivots = jnp.sum(pair[0] * identity, 1)
    sound = pivots > rounding(jnp.sum(matrix * identity, 1))
    log_det = jnp.sum(jnp.where(sound, log(jnp.where(sound, pivots, 1)), jnp.nan))
    return Whitener(pair[1] * lax.rsqrt(pivots)[:, None], log_det)


def draw_normal(noise: Array, precision: Array, pull: Array) -> Array:
    """From standard `noise`, the normal vector whose mean is `pull` over `precision`."""
    whiten = factor(precision).whiten
    return product(whiten.T, product(whiten, pull) + noise)


def draw_wishart(key: Array, df: Array, inverse_scale: Array) -> Array:
    """One draw for each entry of `df`, whose mean is df over `inverse_scale`. Bartlett's method."""
    first, second = jax.random.split(key)
    size, dtype = inverse_scale.shape[-1], inverse_scale.dtype
    shapes = (df[:, None] - jnp.arange(size, dtype=dtype)[None, :]) / 2
    squares = jnp.maximum(2 * jax.random.gamma(first, shapes, dtype=dtype), jnp.finfo(dtype).tiny)
    triangles = jax.vmap(jnp.diag)(jnp.sqrt(squares))
    if size > 1:
        triangles += jnp.tril(jax.random.normal(second, inverse_scale.shape, dtype), -1)

    def one(triangle: Array, inverse_scale: Array) -> Array:
        root = product(triangle.T, factor(inverse_scale).whiten)
        return product(root.T, root)

    return jax.vmap(one)(triangles, inverse_scale)
