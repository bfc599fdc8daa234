"""Least squares from `Moments`, for any number of variables. The last one is the response.

A few variables are tuples of scalars, as in `moments`, and their elimination is unrolled. Past
`UNROLLED` that would take minutes to compile, so the mean is a vector, the scatter a full matrix
and the elimination a loop. Every function here takes both forms.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._numerics import moments
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.special import log

UNROLLED = 6


def _unrolled(data: Moments) -> bool:
    return isinstance(data.mean, tuple)


def pack(weight: Array, mean: Any, scatter: Any) -> Moments:
    """`Moments` from a vector and a matrix, in the form that suits their size."""
    if len(mean) > UNROLLED:
        return Moments(weight, mean, scatter)
    return Moments(weight, tuple(mean[i] for i in range(len(mean))), moments.lower(scatter))


def unpack(data: Any) -> tuple[Array, Array, Array]:
    """The weight, the means as a vector and the scatter as a matrix."""
    if _unrolled(data):
        return data.weight, jnp.stack(data.mean), moments.dense(data.scatter)
    return data


def of_point(values: Sequence[Array]) -> Moments:
    """The moments of one observation."""
    if len(values) <= UNROLLED:
        return moments.of_point(values)
    mean = jnp.stack(values)
    return pack(jnp.ones((), mean.dtype), mean, jnp.zeros(mean.shape * 2, mean.dtype))


def weighted(data: Any, power: ArrayLike) -> Moments:
    """The moments with every observation counted `power` times."""
    if _unrolled(data):
        return moments.weighted(data, power)
    return Moments(data.weight * power, data.mean, data.scatter * power)


def apart(left: Any, right: Any, between: Array) -> Moments:
    """`merge` in two parts, for `reduce`: the scatters' sum, and the gap with weight `between`."""
    if not _unrolled(left):
        return Moments(between, right.mean - left.mean, left.scatter + right.scatter)
    gap = tuple(b - a for a, b in zip(left.mean, right.mean, strict=True))
    rows = zip(left.scatter, right.scatter, strict=True)
    return Moments(between, gap, tuple(tuple(map(jnp.add, a, b)) for a, b in rows))


def about(data: Any, line: Array) -> Array:
    """The sum of squares around a known line, its intercept first."""
    if _unrolled(data):
        signs: list[Any] = [*(-line[i] for i in range(1, len(line))), 1]
        level = sum(s * mean for s, mean in zip(signs, data.mean, strict=True)) - line[0]
        within = sum(
            (1 + (i != j)) * signs[i] * signs[j] * entry
            for i, row in enumerate(data.scatter)
            for j, entry in enumerate(row)
        )
    else:
        weights = jnp.append(-line[1:], 1)
        level, within = weights @ data.mean - line[0], weights @ data.scatter @ weights
    return jnp.maximum(within, 0) + data.weight * level**2


class Reduced(NamedTuple):
    """The response regressed on the other variables."""

    log_determinant: Array  # of the regressors, with the resolution in place of a lost pivot
    lost: Array  # how many regressors the ones before them explain
    residual: Array
    total: Array  # the response's own sum of squares
    rounding: Array  # a residual no larger than this is an exact fit


class _Pivot(NamedTuple):
    value: Array
    lost: Array
    inverse: Array  # of the pivot before the extra row; 0 if that was lost
    gain: Array  # the extra row's share in the multipliers
    weight: Array  # what is left of the extra row's weight


@jax.jit
def _pivot(pivot: Array, diagonal: Array, extra: tuple[Array, Array, Array] | None) -> _Pivot:
    """One step of elimination. `extra` is the row's weight, its entry, and that entry at first.

    The row enters by a Givens rotation without square roots, so that it costs no accuracy even
    if it is 1e9 times the scatter.
    """
    resolution = float(jnp.finfo(pivot.dtype).eps) ** 0.75
    floor = resolution * diagonal
    kept = pivot > floor
    inverse = jnp.where(kept, 1 / jnp.where(kept, pivot, 1), 0)
    least = jnp.where(floor > 0, floor, 1)
    if extra is None:
        return _Pivot(jnp.where(kept, pivot, least), ~kept, inverse, inverse, inverse)
    weight, entry, first = extra
    pivot, added = jnp.where(kept, pivot, 0), weight * entry**2
    found = kept | (added > floor + weight * (resolution * first) ** 2)
    value = jnp.where(found, pivot + added, least)
    gain = jnp.where(found, weight * entry / value, 0)
    return _Pivot(value, ~found, inverse, gain, jnp.where(found, weight * pivot / value, weight))


def reduce(data: Any, *, origin: bool = False) -> Reduced:
    """Regress around the means, or with `origin` around zero."""
    total = data.scatter[-1][-1]
    if _unrolled(data):
        volume, lost, residual, level = _eliminate(data, origin)
    else:
        found = factor(*data, origin=origin)
        volume, lost = jnp.sum(log(found.pivots)), jnp.sum(found.lost, dtype=total.dtype)
        residual, level = found.residual, 0.0
    rounding = moments.rounding(total)
    if origin:
        raw = data.weight * data.mean[-1] ** 2
        total, rounding = total + raw, rounding + moments.rounding(moments.rounding(raw))
    return Reduced(volume, lost, residual + level, total, rounding)


def _eliminate(data: Moments, origin: bool) -> tuple[Array, Array, Array, Any]:
    rows, extra, weight = [list(row) for row in data.scatter], list(data.mean), data.weight
    volume = lost = jnp.zeros_like(rows[-1][-1])
    for j in range(len(rows) - 1):
        row = (weight, extra[j], data.mean[j]) if origin else None
        pivot = _pivot(rows[j][j], data.scatter[j][j], row)
        volume, lost, weight = volume + log(pivot.value), lost + pivot.lost, pivot.weight
        for i in range(j + 1, len(rows)):
            multiplier = rows[i][j] * pivot.inverse
            extra[i] = extra[i] - multiplier * extra[j]
            for k in range(j + 1, i + 1):
                rows[i][k] = rows[i][k] - multiplier * rows[k][j]
    residual = jnp.where(rows[-1][-1] < 0, 0, rows[-1][-1]) if len(rows) > 1 else rows[-1][-1]
    return volume, lost, residual, weight * extra[-1] ** 2 if origin else 0.0


class Factor(NamedTuple):
    """The regressors' products are upper[:, :-1].T @ diag(pivots) @ upper[:, :-1]."""

    pivots: Array
    lost: Array
    upper: Array  # unit triangular, with the response's column last
    residual: Array


@functools.partial(jax.jit, static_argnames="origin")
def factor(weight: Array, mean: Array, scatter: Array, *, origin: bool = False) -> Factor:
    """Elimination as a loop, on `unpack`ed moments."""
    index = jnp.arange(len(mean))
    State = tuple[Array, Array, Array]

    def step(state: State, j: Array) -> tuple[State, tuple[Array, Array, Array]]:
        rest, extra, weight = state
        row = jnp.where(index > j, rest[j], 0)
        pivot = _pivot(rest[j, j], scatter[j, j], (weight, extra[j], mean[j]) if origin else None)
        multipliers = row * pivot.inverse
        rest = rest - jnp.outer(multipliers, row)
        if origin:
            extra, weight = jnp.where(index > j, extra - multipliers * extra[j], 0), pivot.weight
            multipliers = multipliers + pivot.gain * extra
        return (rest, extra, weight), (pivot.value, pivot.lost, multipliers + (index == j))

    (rest, extra, weight), found = lax.scan(step, (scatter, mean, weight), index[:-1])
    residual = jnp.maximum(rest[-1, -1], 0) + (weight * extra[-1] ** 2 if origin else 0)
    return Factor(*found, residual)


class Solved(NamedTuple):
    """Given the variance, coefficients ~ Normal(mean, variance * root @ root.T)."""

    mean: Array
    root: Array


@jax.jit
def solve(found: Factor) -> Solved:
    """The least-squares coefficients, by back substitution."""
    size = len(found.pivots)
    identity = jnp.eye(size, dtype=found.upper.dtype)
    if not size:
        return Solved(found.pivots, identity)

    def step(inverse: Array, j: Array) -> tuple[Array, None]:
        return inverse.at[j].set(identity[j] - found.upper[j, :-1] @ inverse), None

    inverse, _ = lax.scan(step, jnp.zeros_like(identity), jnp.arange(size), reverse=True)
    return Solved(inverse @ found.upper[:, -1], inverse / jnp.sqrt(found.pivots)[None, :])


def with_intercept(slopes: Solved, weight: Array, mean: Array) -> Solved:
    """The line through `mean`, its intercept first."""
    level = 1 / jnp.sqrt(jnp.where(weight > 0, weight, 1))
    top = jnp.concatenate([level[None], -mean[:-1] @ slopes.root])
    rest = jnp.concatenate([jnp.zeros_like(slopes.mean)[:, None], slopes.root], 1)
    line = jnp.concatenate([(mean[-1] - mean[:-1] @ slopes.mean)[None], slopes.mean])
    return Solved(line, jnp.concatenate([top[None], rest]))
