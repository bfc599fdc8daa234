"""The scales that an "auto" prior takes from the data. They follow its units and offset."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._models import weights
from jaxcp._models.contract import Series
from jaxcp._numerics.special import log


class Scales(NamedTuple):
    """Where one column lies, and two variances that are above zero even if it is constant."""

    centre: Array
    spread: Array  # of the whole column, changes included
    noise: Array  # within segments, of a row whose weight is 1

    @property
    def precision(self) -> Array:
        """The prior's weight, in observations, that lets a mean range over twice the spread."""
        return self.noise / (4 * self.spread)


def scales(series: Series, y: Array, time: Array | None = None) -> Scales:
    """The scales of the column `y`, around a locally constant level or, given `time`, line."""
    centre, typical = weights.average(series, y), weights.typical(series)
    spread = weights.average(series, (y - centre) ** 2)
    variances = jnp.ones_like(y) / weights.of(series.rows)
    if time is None:
        squares, lost = jnp.diff(y) ** 2 / (variances[1:] + variances[:-1]), 1
    else:
        squares, lost = _interpolation_errors(y, time, variances), 2
    resolution = (2 * jnp.finfo(y.dtype).eps * y[lost:]) ** 2 / variances[lost:]
    used = jnp.arange(len(squares)) < series.size - lost
    noise = clipped_mean(squares, used, used & (squares > resolution))
    constant = spread <= (4 * jnp.finfo(y.dtype).eps * centre) ** 2
    noiseless = jnp.where(constant, jnp.where(centre == 0, 1, centre**2), 1e-6 * spread)
    # Two rows always lie on a line, which says nothing of the noise.
    noiseless = jnp.where((series.size <= lost) & ~constant, spread, noiseless)
    noise = jnp.where((noise > 0) & ~constant, noise, typical * noiseless)
    return Scales(centre, jnp.maximum(spread, noise / typical), noise)


def _interpolation_errors(y: Array, time: Array, variances: Array) -> Array:
    """Each row's squared distance from the line through its neighbours, as a variance."""
    span = time[2:] - time[:-2]
    share = jnp.where(span > 0, (time[1:-1] - time[:-2]) / jnp.where(span > 0, span, 1), 0.5)
    error = (y[1:-1] - y[:-2]) - share * (y[2:] - y[:-2])
    return error**2 / (
        variances[1:-1] + share**2 * variances[2:] + (1 - share) ** 2 * variances[:-2]
    )


def clipped_mean(squares: Array, used: Array, nonzero: Array) -> Array:
    """A mean that steps and outliers barely move. It needs no sort, which is slow in XLA.

    Squares are cut at 36 times their geometric mean: 3.2 standard deviations for normal noise.
    """
    squares = jnp.where(nonzero, squares, 1)
    typical = jnp.exp(jnp.sum(log(squares)) / jnp.maximum(jnp.sum(nonzero, dtype=squares.dtype), 1))
    total = jnp.sum(jnp.where(nonzero, jnp.minimum(squares, 36 * typical), 0))
    return total / jnp.maximum(jnp.sum(used, dtype=squares.dtype), 1)
