"""The "auto" prior of the normal linear models, and what else is read off a whole series."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._models import weights
from jaxcp._models.contract import Series
from jaxcp._models.normal.coefficients import Coefficients, Conjugate, Local
from jaxcp._models.scales import Scales, scales
from jaxcp._numerics import least_squares
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.special import log


def _table(flat: Coefficients, series: Series) -> Array:
    """The regressors and y as columns."""
    return jax.vmap(lambda row: jnp.stack([*flat.regressors(row), row.y]))(series.rows)


def _counted(series: Series) -> Array:
    """Each row's weight, which is 0 in the padding."""
    return series.present.astype(series.rows.y.dtype) * weights.of(series.rows)


def _moments(table: Array, counted: Array) -> tuple[Array, Array, Array]:
    """The moments of rows with these weights. A constant column has a scatter of exactly zero."""
    weight, column = jnp.sum(counted), counted[:, None]
    moved = jnp.where(column > 0, table - table[:1], 0)
    mean = jnp.sum(column * moved, 0) / jnp.where(weight > 0, weight, 1)
    centred = moved - mean[None]
    return weight, table[0] + mean, jnp.sum((column * centred)[:, :, None] * centred[:, None, :], 0)


def block_sizes(series: Series, rows: int) -> Array:
    """How many rows of data are in each consecutive block of `rows` rows."""
    starts = jnp.arange(0, series.length, rows)
    return jnp.clip(series.size - starts, 0, rows).astype(series.rows.y.dtype)


def _blocks(flat: Coefficients, series: Series, rows: int) -> tuple[Any, ...]:
    """The moments of consecutive blocks of `rows` rows."""
    extra = -series.length % rows
    table = jnp.pad(_table(flat, series), ((0, extra), (0, 0)), mode="edge")
    kept = jnp.pad(_counted(series), (0, extra)).reshape(-1, rows)
    return jax.vmap(_moments)(table.reshape(len(kept), rows, -1), kept)


def block_moments(flat: Coefficients, series: Series, rows: int) -> Moments:
    """The moments of consecutive blocks of `rows` rows. Those past the data are empty."""
    return jax.vmap(least_squares.pack)(*_blocks(flat, series, rows))


def suspects(flat: Coefficients, series: Series) -> Array:
    """For each regressor, whether a few adjacent rows can leave its coefficient unidentified."""
    rows, table = flat.size, _table(flat, series)
    last = table[jnp.maximum(series.size - 1 - jnp.arange(rows), 0)]
    unweighted = series._replace(rows=series.rows._replace(weights=None))
    parts = _blocks(flat, unweighted, rows), _moments(last, jnp.ones(rows, last.dtype))
    blocks = [jnp.concatenate([a, b[None]]) for a, b in zip(*parts, strict=True)]
    lost = jax.vmap(lambda *data: least_squares.factor(*data, origin=not flat.intercept).lost)(
        *blocks
    )
    return jnp.any(lost & (blocks[0] == rows)[:, None], 0).astype(table.dtype)


def _regression_noise(flat: Coefficients, series: Series) -> tuple[Array, Array]:
    """The variance around lines fitted to short blocks, and whether any block can measure it.

    Few blocks hold a change or an outlier, and those far above the typical one are left out.
    """
    blocks, sizes = _blocks(flat, series, flat.size + 3), block_sizes(series, flat.size + 3)
    found = jax.vmap(
        lambda *data: least_squares.reduce(least_squares.pack(*data), origin=not flat.intercept)
    )(*blocks)
    freedom = jnp.maximum(sizes - flat.size + found.lost, 0) * (sizes > 0)
    resolution = blocks[0] * (4 * jnp.finfo(freedom.dtype).eps * blocks[1][:, -1]) ** 2
    noisy = (freedom > 0) & (found.residual > 1e3 * found.rounding + resolution)
    variance = jnp.where(noisy, found.residual / jnp.maximum(freedom, 1), 1)

    def mean(values: Array, kept: Array) -> Array:
        weights = jnp.where(kept, freedom, 0)
        return jnp.sum(weights * values) / jnp.maximum(jnp.sum(weights), 1)

    typical = jnp.exp(mean(log(variance), noisy))
    for _ in range(3):
        typical = mean(variance, noisy & (variance <= 8 * typical))
    return typical * mean(noisy, freedom > 0), jnp.any(freedom > 0)


def linear_scales(flat: Coefficients, series: Series) -> Scales:
    """The scales of y around a line that holds locally. Without an intercept the centre is 0."""
    y, time = series.rows.y, series.rows.time
    if series.rows.x is None:
        return scales(series, y, time if flat.slopes else None)
    centre, spread, plain = scales(series, y)
    (noise, measured), usual = _regression_noise(flat, series), weights.typical(series)
    noise = jnp.where(
        noise > 0, noise, jnp.where(measured, jnp.minimum(1e-6 * spread * usual, plain), plain)
    )
    spread = jnp.maximum(spread, noise / usual)
    if flat.intercept:
        return Scales(centre, spread, noise)
    return Scales(jnp.zeros_like(centre), spread + centre**2, noise)


def local_prior(flat: Coefficients, series: Series, found: Scales) -> Local:
    """The prior under which a segment's line ranges over twice the spread of y."""
    table = _table(flat, series)
    centre = series.average(table)
    square = series.average((table - centre[None]) ** 2) if flat.intercept else 0
    constant = square <= (4 * jnp.finfo(table.dtype).eps * centre) ** 2
    square = jnp.where(constant, series.average(table**2), square)
    regressor = jnp.arange(flat.slopes + 1) < flat.slopes
    floors = jnp.where(regressor, found.precision * jnp.where(square > 0, square, 1), 0)
    line = least_squares.pack(
        found.precision, jnp.where(regressor, 0, found.centre), jnp.diag(floors)
    )
    return Local(flat.slopes, line, intercept=flat.intercept)


def whole_moments(flat: Coefficients, series: Series) -> Moments:
    """The moments of the whole series."""
    return least_squares.pack(*_moments(_table(flat, series), _counted(series)))


def global_prior(flat: Coefficients, series: Series, found: Scales) -> Conjugate:
    """`local_prior` as the whole series has it, for coefficients that segments share or pool."""
    imaginary = local_prior(flat, series, found).prior(whole_moments(flat, series))
    return Conjugate(flat.slopes, imaginary, intercept=flat.intercept)
