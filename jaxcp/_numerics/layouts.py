"""Centred moments of any number of columns, in the layout that is fastest for that number.

A few columns are tuples of scalars, as in `moments`, so that a mapped kernel vectorises along the
mapped axis. Many are dense arrays. Where only its trace matters, a scatter is one number.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._numerics import moments
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.special import log
from jaxcp._numerics.triangular import cholesky

UNROLLED = 5  # columns; beyond this the unrolled code compiles too slowly

Vector = Any
Scatter = Any


def vector(values: Array) -> Vector:
    """A one-dimensional array in the layout for its length."""
    return tuple(values[i] for i in range(len(values))) if len(values) <= UNROLLED else values


def matrix(values: Array) -> Scatter:
    """A symmetric matrix in the layout for its size."""
    return moments.lower(values) if len(values) <= UNROLLED else values


def dense_vector(values: Vector) -> Array:
    """The inverse of `vector`."""
    return jnp.stack(values) if isinstance(values, tuple) else values


def dense_matrix(scatter: Scatter) -> Array:
    """The inverse of `matrix`."""
    return moments.dense(scatter) if isinstance(scatter, tuple) else scatter


def scaled(tree: Any, factor: ArrayLike) -> Any:
    """A vector or a scatter times a number."""
    return jax.tree.map(lambda leaf: leaf * factor, tree)


def gap(to: Vector, start: Vector) -> Vector:
    """`to` - `start`."""
    return jax.tree.map(jnp.subtract, to, start)


def of_point(values: Array, trace_only: bool) -> Moments:
    """The moments of one observation."""
    zero, size = jnp.zeros((), values.dtype), len(values)
    scatter = zero if trace_only else matrix(jnp.zeros((size, size), values.dtype))
    return Moments(zero + 1, vector(values), scatter)


def log_det(scatter: Scatter, ridge: Scatter | None = None) -> tuple[Array, Array]:
    """log |ridge + scatter|, and whether it is singular to rounding. With a ridge it never is."""
    total = scatter if ridge is None else jax.tree.map(jnp.add, scatter, ridge)
    if not isinstance(total, tuple):
        floor = moments.rounding(jnp.diag(total))
        total = total if ridge is None else total + jnp.diag(floor)
        roots = jnp.diag(cholesky(total))
        sound = roots**2 > (floor if ridge is None else 0)
        return 2 * jnp.sum(log(jnp.where(sound, roots, 1))), ~jnp.all(sound)
    leading, last, singular = moments.eliminate(total)
    floor = moments.rounding(total[-1][-1])
    pivots = [*leading, jnp.where(floor > 0, jnp.maximum(last, floor), 1)]
    # A logarithm costs more than the elimination, so one serves as many pivots as cannot overflow.
    group = 3 if last.dtype == jnp.float64 else 1
    value = jnp.zeros_like(last)
    if ridge is not None and group > 1:
        units = [row[-1] for row in ridge]
        pivots = [pivot * (1 / unit) for pivot, unit in zip(pivots, units, strict=True)]
        value = value + sum(log(unit) for unit in units)
    for start in range(0, len(pivots), group):
        value = value + log(math.prod(pivots[start : start + group]))
    return value, singular | (last <= floor)
