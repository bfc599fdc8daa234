"""Centred moments of a few variables: they merge without cancellation, whatever the offset.

Vectors and matrices are tuples of scalars, so that a mapped kernel has one plain array for each
entry and vectorises along the mapped axis.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

Triangle = tuple[tuple[Array, ...], ...]


class Moments(NamedTuple):
    """A weight, the means, and the sums of centred products.

    For a few variables `mean` is a tuple and `scatter` a `Triangle`. `layouts` has the others.
    """

    weight: Array
    mean: Any
    scatter: Any


def of_point(values: Sequence[Array]) -> Moments:
    """The moments of one observation."""
    zero = jnp.zeros_like(values[0])
    return Moments(zero + 1, tuple(values), tuple((zero,) * (i + 1) for i in range(len(values))))


def plus_outer(scatter: Any, weight: ArrayLike, v: Any) -> Any:
    """scatter + weight v v', for a triangle, a matrix or a trace."""
    if isinstance(scatter, tuple):
        return tuple(
            tuple(entry + weight * v[i] * v[j] for j, entry in enumerate(row))
            for i, row in enumerate(scatter)
        )
    if scatter.ndim:
        return scatter + jnp.outer(weight * v, v)
    return scatter + weight * (sum(entry**2 for entry in v) if isinstance(v, tuple) else v @ v)


@jax.jit
def merge(left: Any, right: Any) -> Moments:
    """The moments of two sets of observations together (Chan et al., 1979). Either may be empty."""
    weight = left.weight + right.weight
    share = right.weight / jnp.where(weight > 0, weight, 1)
    gap = jax.tree.map(jnp.subtract, right.mean, left.mean)
    mean = jax.tree.map(lambda a, d: a + share * d, left.mean, gap)
    within = jax.tree.map(jnp.add, left.scatter, right.scatter)
    return Moments(weight, mean, plus_outer(within, left.weight * share, gap))


def weighted(moments: Moments, power: ArrayLike) -> Moments:
    """The moments with every observation counted `power` times."""
    scatter = tuple(tuple(entry * power for entry in row) for row in moments.scatter)
    return Moments(moments.weight * power, moments.mean, scatter)


def dense(triangle: Triangle) -> Array:
    """The symmetric matrix with this lower triangle."""
    size = range(len(triangle))
    return jnp.array([[triangle[max(i, j)][min(i, j)] for j in size] for i in size])


def lower(matrix: Array) -> Triangle:
    """The lower triangle of a matrix."""
    return tuple(tuple(matrix[i, j] for j in range(i + 1)) for i in range(len(matrix)))


def rounding(value: Array) -> Array:
    """The size below which a difference of terms as large as `value` is rounding error."""
    return 64 * jnp.finfo(value.dtype).eps * value


class Elimination(NamedTuple):
    """The last variable regressed on the others."""

    pivots: tuple[Array, ...]  # positive; their product is the determinant of the regressors
    residual: Array
    singular: Array


@jax.jit
def eliminate(scatter: Triangle) -> Elimination:
    """Gaussian elimination, unrolled. A pivot lost to rounding is raised, and reported."""
    rows = [list(row) for row in scatter]
    pivots = []
    singular = jnp.asarray(False)
    for j in range(len(rows) - 1):
        floor = rounding(scatter[j][j])
        singular = singular | (rows[j][j] <= floor)
        pivots.append(jnp.where(floor > 0, jnp.maximum(rows[j][j], floor), 1))
        for i in range(j + 1, len(rows)):
            multiplier = rows[i][j] / pivots[j]
            for k in range(j + 1, i + 1):
                rows[i][k] = rows[i][k] - multiplier * rows[k][j]
    residual = rows[-1][-1]
    if pivots:
        residual = jnp.where(residual < 0, 0, residual)
    return Elimination(tuple(pivots), residual, singular)
