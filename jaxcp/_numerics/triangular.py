"""Cholesky factors and triangular solves as loops, in place of `jax.numpy.linalg`.

On CPU a batched LAPACK call hands its matrices to XLA's thread pool and waits for them, while it
holds a thread of that pool. As many such calls at once as there are cores wait for ever. So no
kernel calls LAPACK, and the linter bans it.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax


def _entry(array: Array, j: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, j, axis, keepdims=False)


@jax.custom_jvp
@jax.jit
def cholesky(matrix: Array) -> Array:
    """The lower triangle L with L L' = `matrix`. It holds NaN unless that is positive definite.

    Column j is (A[:, j] - L L[j]) / sqrt(its entry j), given the columns before it.
    """
    index = jnp.arange(len(matrix))

    def step(upper: Array, j: Array) -> tuple[Array, None]:
        rest = _entry(matrix, j) - _entry(upper, j, 1) @ upper
        row = jnp.where(index >= j, rest / jnp.sqrt(_entry(rest, j)), 0)
        return lax.dynamic_update_index_in_dim(upper, row, j, 0), None

    return lax.scan(step, jnp.zeros_like(matrix), index)[0].T


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dL = L tril(inv(L) dA inv(L)'), its diagonal halved. The loop's own would keep every step."""
    root = cholesky(*primals)
    inverse = invert_lower(root)
    inner = inverse @ (tangents[0] + tangents[0].T) @ inverse.T / 2
    return root, root @ (jnp.tril(inner) - jnp.diag(jnp.diag(inner)) / 2)


@jax.jit
def solve_lower(lower: Array, right: Array) -> Array:
    """The vector or matrix x with `lower` @ x = `right`, by forward substitution."""

    def step(found: Array, j: Array) -> tuple[Array, None]:
        row = _entry(lower, j)
        solved = (_entry(right, j) - row @ found) / _entry(row, j)
        return lax.dynamic_update_index_in_dim(found, solved, j, 0), None

    return lax.scan(step, jnp.zeros_like(right), jnp.arange(len(lower)))[0]


def solve_upper(upper: Array, right: Array) -> Array:
    """The same for an upper triangle."""
    return solve_lower(upper[::-1, ::-1], right[::-1])[::-1]


def invert_lower(lower: Array) -> Array:
    """The inverse of a lower triangle."""
    return solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype))
