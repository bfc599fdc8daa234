"""Turning a regression whose ARMA errors switch between regimes into one with independent errors.

The state is the last few errors u and then the last few innovations e, the newest first, and

    u[t] = coefficients[regime[t]] @ state[t - 1] + e[t].

A Kalman filter over every column gives Pole and Smith's transformation and its Jacobian. The last
axis of each array runs over cases: pairs of a split and a value of the coefficients.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._numerics import least_squares
from jaxcp._numerics.special import log


class FilteredRows(NamedTuple):
    """Beside the statistics, for each case."""

    log_jacobian: Any
    forecast: Any  # (cases, regime, column): of the next row, were it in that regime
    inflation: Any  # (cases, regime): that forecast's variance, over the innovations'


def _advance(state: Array, coefficients: Array, lags: int) -> Array:
    """The expected next state. The first `lags` entries are errors, and the rest innovations."""
    newest = sum(coefficients[i][None] * state[i] for i in range(len(state)))
    parts = [jnp.asarray(newest)[None], state[: lags - 1]]
    if len(state) > lags:
        parts += [jnp.zeros_like(state[:1]), state[lags:-1]]
    return jnp.concatenate(parts)


def whitened(
    table: Array,
    owners: Array,
    size: Array,
    regimes: Array,
    coefficients: Array,
    stationary: Array,
    *,
    lags: int,
) -> tuple[Any, FilteredRows]:
    """The moments about zero of the transformed columns of `table`, whose last is y.

    `owners[j]` is 1 for the columns that enter regime j and else 0. `stationary` is the covariance
    of the state before the first row.
    """
    depth, cases, columns = len(stationary), regimes.shape[1], table.shape[1]
    enters = ((jnp.arange(depth) == 0) | (jnp.arange(depth) == lags)).astype(table.dtype)

    def predicted(mean: Array, covariance: Array, chosen: Array) -> tuple[Array, Array]:
        moved = _advance(_advance(covariance, chosen, lags).swapaxes(0, 1), chosen, lags)
        return _advance(mean, chosen, lags), moved + jnp.outer(enters, enters)[..., None]

    def step(t: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        mean, covariance, products, volume = state
        above = regimes[t][None] == 1
        chosen = jnp.where(above, coefficients[1], coefficients[0])
        mean, covariance = predicted(mean, covariance, chosen)
        row = table[t][:, None] * jnp.where(above, owners[1][:, None], owners[0][:, None])
        error, variance = row - mean[0], covariance[0, 0]
        gain = covariance[0] / variance[None]
        return (
            mean + gain[:, None] * error[None],
            covariance - gain[:, None] * covariance[:1],
            products + error[:, None] * (error / variance[None])[None],
            volume + log(variance),
        )

    zeros = jnp.zeros((columns, cases), table.dtype)
    first = jnp.stack([zeros] * depth), stationary, jnp.stack([zeros] * columns), zeros[0]
    mean, covariance, products, volume = lax.fori_loop(0, size, step, first)
    means, covariances = jax.vmap(predicted, (None, None, 0))(mean, covariance, coefficients)
    statistics = jax.vmap(least_squares.pack, -1)(zeros[0] + size, zeros, products)
    forecast = jnp.moveaxis(means[:, 0], -1, 0)
    return (statistics,), FilteredRows(-volume / 2, forecast, covariances[:, 0, 0].T)
