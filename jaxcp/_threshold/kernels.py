"""Linear models for rows that fall into regimes, under many splits of the rows at once.

Arguments that are tuples have an entry for each regime. An array of regimes holds -1 in padding.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._engine import statistics as ranges
from jaxcp._models.contract import Row, Series
from jaxcp._models.normal import auto_prior
from jaxcp._models.normal.coefficients import Coefficients, conjugate, normal_terms
from jaxcp._models.normal.conjugate import OwnVariance, SharedVariance
from jaxcp._models.scales import Scales
from jaxcp._numerics import least_squares as squares
from jaxcp._numerics import moments
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.trees import add, repeat, select, take

Flats = tuple[Coefficients, ...]
Families = tuple[OwnVariance, ...]
Parts = tuple[Moments, ...]


def family(flat: Coefficients, prior: Any, series: Series | None, *, shared: bool) -> OwnVariance:
    """One regime's family. `prior` is the `Scales` of "auto", None for "reference", or stated."""
    kind = SharedVariance if shared else OwnVariance
    if prior is None:
        return kind(flat, flat.size, "coefficients", jnp.zeros(()), jnp.zeros(()))
    if isinstance(prior, Scales) and series is not None:
        local = auto_prior.local_prior(flat, series, prior)
        return kind(local, 0, "coefficients", jnp.ones_like(prior.noise), prior.noise)
    terms = normal_terms(prior.mean, prior.precision, flat.size, prior.scale.dtype)
    return kind(conjugate(flat, *terms), 0, "coefficients", prior.shape, prior.scale)


def _merge(left: Parts, right: Parts) -> Parts:
    return tuple(map(moments.merge, left, right))


def _points(flats: Flats, rows: tuple[Row, ...]) -> Parts:
    return tuple(jax.vmap(flat.statistics)(own) for flat, own in zip(flats, rows, strict=True))


def _empty(points: Parts) -> Parts:
    return jax.tree.map(jnp.zeros_like, take(points, 0))


def no_rows(flats: Flats, rows: tuple[Row, ...]) -> Parts:
    """The statistics of no row."""
    return _empty(_points(flats, take(rows, slice(1))))


def _assigned(points: Parts, regimes: Array) -> Parts:
    """Each point's statistics in its own regime, and none in the other."""
    empty = _empty(points)
    return tuple(select(regimes == j, own, empty[j]) for j, own in enumerate(points))


def extended(flats: Flats, rows: tuple[Row, ...], regimes: Array, total: Parts) -> Parts:
    """`total` with these rows added to their regimes."""
    return ranges.prefixes(_merge, total, _assigned(_points(flats, rows), regimes))[0]


def swept(
    flats: Flats, rows: tuple[Row, ...], start: Array, end: Array, before: Parts, after: Parts
) -> Parts:
    """For each k, the statistics once the first k rows have moved from `start` to `end`.

    `before` and `after` are those of the rows on either side of this block.
    """
    points = _points(flats, rows)
    moved = ranges.prefixes(_merge, before, _assigned(points, end))[1]
    waiting = ranges.suffixes(_merge, _empty(points), _assigned(points, start))
    return jax.vmap(lambda a, b: _merge(_merge(a, b), after))(moved, waiting)


def grouped(flats: Flats, rows: tuple[Row, ...], size: Any, regimes: Array) -> Parts:
    """The statistics under each column of `regimes`, whose shape is (rows, splits)."""
    points, splits = _points(flats, rows), regimes.shape[1]

    def step(i: Array, total: Parts) -> Parts:
        return jax.vmap(_merge)(total, _assigned(repeat(take(points, i), splits), regimes[i]))

    return lax.fori_loop(0, size, step, repeat(_empty(points), splits))


def sides(grid: Array, z: Array, *, g: Callable[[Array, Array], Any]) -> Array:
    """The regime of each row of `z` under each entry of `grid`, and -1 where g is NaN."""
    values = jax.vmap(jax.vmap(lambda pi, row: jnp.reshape(g(pi, row), ()), (None, 0)), (0, None))(
        grid, z
    )
    return jnp.where(jnp.isnan(values), -1, values > 0).astype(jnp.int8)


class LeastSquares(NamedTuple):
    """What a regime's own line leaves. An exact fit has a residual of 0."""

    residual: Any
    freedom: Any


def least_squares(flats: Flats, statistics: Parts) -> tuple[LeastSquares, ...]:
    """Each regime's fit under each split."""

    def one(flat: Coefficients, data: Moments) -> LeastSquares:
        found = squares.reduce(data, origin=not flat.intercept)
        resolution = data.weight * (4 * jnp.finfo(data.weight.dtype).eps * data.mean[-1]) ** 2
        residual = jnp.where(found.residual > found.rounding + resolution, found.residual, 0)
        return LeastSquares(residual, jnp.maximum(data.weight - flat.size + found.lost, 0))

    return jax.vmap(lambda parts: tuple(map(one, flats, parts)))(statistics)


def log_marginals(families: Families, statistics: Parts, power: Any = 1.0) -> Array:
    """Each split's log marginal likelihood: +inf for an exact fit, and -inf if it is not valid."""

    def one(parts: Parts) -> Array:
        shares = [own._contribution(data, power) for own, data in zip(families, parts, strict=True)]
        value = families[0]._pooled(functools.reduce(add, shares), power)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    return jax.vmap(one)(statistics)


class Conjugates(NamedTuple):
    """variance ~ InverseGamma(shape, scale); coefficients ~ Normal(mean, variance root root')."""

    mean: Any
    root: Any
    shape: Any
    scale: Any


def posteriors(families: Families, statistics: Parts) -> tuple[Conjugates, ...]:
    """Each regime's posterior under each split."""

    def one(parts: Parts) -> tuple[Conjugates, ...]:
        pools = [own._pool(data, 1.0) for own, data in zip(families, parts, strict=True)]
        if families[0]._shared:
            pools = [functools.reduce(add, pools)] * len(pools)
        return tuple(
            Conjugates(
                *own.coefficients.solve(data),
                own.shape + pool.freedom / 2,
                own.scale + pool.residual / 2,
            )
            for own, data, pool in zip(families, parts, pools, strict=True)
        )

    return jax.vmap(one)(statistics)
