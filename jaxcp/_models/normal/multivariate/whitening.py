"""The coordinates in which a multivariate family works, and those that "auto" takes from data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._models import weights
from jaxcp._models.contract import Series
from jaxcp._models.scales import scales
from jaxcp._numerics.triangular import cholesky, invert_lower


class Frame(NamedTuple):
    """z = whiten @ (y - centre), and y = centre + colour @ z.

    A column that is not `kept` says nothing that the others do not, and its z is always 0.
    """

    centre: Array
    whiten: Array
    colour: Array
    kept: Array  # 1 or 0 for each column
    rank: Array
    log_jacobian: Array

    def inward(self, y: Array) -> Array:
        """The coordinates of one row."""
        return self.whiten @ (y - self.centre)


def frame(centre: Array, covariance: Array, kept: Array | None = None) -> Frame:
    """The frame in which `covariance` is the identity, over the columns that are `kept`."""
    kept = jnp.ones_like(centre) if kept is None else kept
    both = jnp.outer(kept, kept)
    root = cholesky(covariance * both + jnp.diag(1 - kept))
    inverse = invert_lower(root)
    log_jacobian = -jnp.sum(jnp.log(jnp.diag(root)))
    return Frame(centre, inverse * both, root * both, kept, jnp.sum(kept), log_jacobian)


def standardised(series: Series) -> Frame:
    """Each column centred and in units of its own spread."""
    y = series.rows.y
    centre = series.average(y)
    spread = series.average((y - centre[None]) ** 2)
    return frame(centre, jnp.diag(jnp.where(spread > 0, spread, 1)))


def spread_in(found: Frame, series: Series) -> Array:
    """The variance of the whole series in a frame, changes included, averaged over the columns."""
    z = jax.vmap(found.inward)(series.rows.y)
    z = z - weights.average(series, z)[None]
    return weights.average(series, jnp.sum(z**2, 1)) / found.rank


def around_noise(series: Series) -> Frame:
    """The frame in which the noise within segments is about white.

    A constant column, or a combination of earlier ones, is left out. Its exact fit would
    otherwise outweigh the evidence for a change, since a long segment gains more from it than two
    short ones.
    """
    y = series.rows.y
    found = jax.vmap(lambda column: scales(series, column), 1)(y)
    unit = jnp.sqrt(found.noise)
    correlation, lengths = _correlation(series, unit)
    kept, combinations = _independent_columns(correlation, series.size - 1)
    # Correlations from few rows are overfitted, and a prior that held them would favour changes.
    doubt = (6 * jnp.sum(kept) / jnp.maximum(series.size, 1).astype(y.dtype)) ** 4
    doubt = jnp.clip(doubt, _tolerance(y), 1)
    shrunk = jnp.where(jnp.eye(len(unit), dtype=bool), 1, (1 - doubt) * correlation)
    white = frame(found.centre, shrunk * jnp.outer(unit, unit), kept)
    derived = combinations * jnp.outer(unit * lengths, 1 / (unit * lengths)) @ white.colour
    return white._replace(colour=jnp.where(kept[:, None] > 0, white.colour, derived))


def _tolerance(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** (2 / 3)


def _correlation(series: Series, unit: Array) -> tuple[Array, Array]:
    """The correlations of the differences between rows, and the lengths that they divide by.

    Steps and outliers are scaled down as whole rows, which keeps any exact relation of columns.
    """
    y = series.rows.y
    steps = jnp.diff(y, axis=0)
    real = jnp.abs(steps) > 2 * jnp.finfo(y.dtype).eps * jnp.abs(y[1:])
    if (given := series.rows.weights) is not None:
        steps = steps * jnp.sqrt(2 / (1 / given[1:] + 1 / given[:-1]))[:, None]
    steps = jnp.where(real & series.present[1:, None], steps / unit[None], 0)
    most = 4.0 * len(unit) + 16
    steps = steps * jnp.sqrt(most / jnp.maximum(jnp.sum(steps**2, 1), most))[:, None]
    products = steps.T @ steps
    lengths = jnp.sqrt(jnp.where(jnp.diag(products) > 0, jnp.diag(products), 1))
    return products / jnp.outer(lengths, lengths), lengths


def _independent_columns(correlation: Array, rows: Array) -> tuple[Array, Array]:
    """Which columns to keep, and each of the others as a combination of those.

    Once there are as many columns as `rows`, an exact fit is no surprise and drops nothing.
    """
    columns = jnp.arange(len(correlation))

    def reduce(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        reduced, basis = state
        fresh = reduced[j, j] > _tolerance(reduced)
        keep = fresh | ((jnp.sum(basis) >= rows) & (correlation[j, j] > 0))
        pivot_row = jnp.where(fresh, reduced[j] / jnp.where(fresh, reduced[j, j], 1), 0)
        reduced = reduced - jnp.outer(reduced[:, j] - (columns == j), pivot_row)
        return (reduced, basis | (fresh & (columns == j))), keep

    (reduced, basis), kept = lax.scan(reduce, (correlation, columns < 0), columns)
    kept = kept | ((columns == 0) & ~jnp.any(kept))
    return kept.astype(correlation.dtype), jnp.where(basis[None, :], reduced.T, 0)
