"""`RobustTrend`, and the prior that it takes from the series."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._models import weights
from jaxcp._models.contract import Assumptions, Model, Row, Rule, SegmentModel, Series
from jaxcp._models.robust_trend import outliers
from jaxcp._models.robust_trend.family import RobustTrendFamily
from jaxcp._models.robust_trend.weighted import WeightedFamily
from jaxcp._models.scales import clipped_mean

_LONGEST_LAG = 8
_GROWTH = 0.4, 1.0  # exponents of the variogram: of noise that settles, and of a random walk
_SWINGS = 10.0  # how many times the spread a wandering series must move, to pass as noise
_LEVEL_RANGE = 10.0  # the prior variance of a level, in units of the series' spread
_CORRELATIONS = np.linspace(0, 0.95, 20)


class RobustTrend(Model):
    """Flat or sloped segments, with white or autocorrelated noise and occasional outliers.

    It is one fixed explanation, where the default chooses among many. Each segment has its own
    level, slope, variance and autocorrelation, and so has each column. It has no settings: the
    prior is scaled from the series, and may improve between releases.

    >>> import jaxcp
    >>> y = [0.1, -0.2, 0.0, 40.0, 0.2, -0.1, 0.1, 0.0, 5.1, 4.8, 5.0, 5.2, 4.9, 5.1, 5.0]
    >>> jaxcp.detect(y, RobustTrend()).changes
    array([8])
    """

    _takes: ClassVar[tuple[str, ...]] = ("weights",)
    _vector: ClassVar[bool] = True

    def _assumptions(self) -> Assumptions:
        return Assumptions(degree=1, correlated=True)

    def _rules(self, rows: Row) -> list[Rule]:
        return weights.rules(rows)

    def _annotated(self, series: Series) -> Series:
        return series._replace(rows=series.rows._replace(derived=outliers.screened(series)))

    def _bind(self, series: Series) -> SegmentModel:
        rows = series.rows.derived
        rows = outliers.screened(series) if rows is None else rows
        centre = weights.average(series, rows.value)
        spread = weights.average(series, (rows.value - centre[None]) ** 2)
        constant = spread <= (4 * jnp.finfo(spread.dtype).eps * centre) ** 2
        unit = jnp.sqrt(jnp.where(constant, jnp.where(centre == 0, 1, centre**2), spread))
        resolution = 8 * jnp.finfo(spread.dtype).eps * (1 + jnp.abs(centre) / unit)
        calm = outliers.without_repeats(rows.calm / unit[None], rows.time, series.present)
        size = rows.time[-1].astype(jnp.int32) + 1
        noise = jax.vmap(_noise, (1, 0, None, None)) if centre.ndim else _noise
        scale, wandering, rho = noise(calm, resolution, size, outliers.variances(series, rows.time))
        scale = scale * weights.typical(series)
        return (RobustTrendFamily if series.rows.weights is None else WeightedFamily)(
            centre=centre,
            unit=unit,
            precision=scale / _LEVEL_RANGE,
            correlations=jnp.stack([jnp.zeros_like(rho), rho]),
            scales=jnp.stack([scale, scale * _SWINGS**wandering]),
            weights=jnp.full(2, 0.5, scale.dtype),
        )

    def _moved(self, offset: Any) -> Model:
        return self


def _noise(
    calm: Array, resolution: Array, size: Array, variances: Any
) -> tuple[Array, Array, Array]:
    """The variance's scale, how far the series wanders (0 to 1), and its autocorrelation.

    `calm` is in units of the series' standard deviation. If its variogram levels off, that level
    is the noise. If it keeps growing, the series has no noise level of its own, and the scale
    moves to the whole spread: a change must then be visible beside the series' own swings.
    """
    far = jnp.clip(size // 10, 2, _LONGEST_LAG)
    near = jnp.maximum(far // 4, 1)
    lags = jnp.stack([jnp.ones_like(far), near, far])
    variogram = jax.vmap(lambda lag: _variogram(calm, lag, resolution, size, variances))(lags)
    noisy = jnp.all(variogram > 0)
    noiseless = max(1e-6, 1000 * float(jnp.finfo(calm.dtype).eps))
    first, second, third = jnp.where(noisy, variogram, noiseless)
    near, far = near.astype(calm.dtype), far.astype(calm.dtype)
    growth = jnp.log(third / second) / jnp.log(far / near)
    wandering = jnp.clip((growth - _GROWTH[0]) / (_GROWTH[1] - _GROWTH[0]), 0, 1)
    level = jnp.where(size < outliers.FEWEST, 1, jnp.minimum(third, 1))
    return level ** (1 - wandering), wandering, _autocorrelation(third / first, far)


def _variogram(y: Array, lag: Array, resolution: Array, size: Array, variances: Any) -> Array:
    """The mean square of second differences at `lag`, scaled to the variance of white noise."""
    position = jnp.arange(len(y))
    squares = (y - 2 * y[position - lag] + y[position - 2 * lag]) ** 2 / 6
    used = (position >= 2 * lag) & (position < size)
    resolved = used & (squares > resolution**2)
    if variances is not None:
        squares *= 6 / (variances + 4 * variances[position - lag] + variances[position - 2 * lag])
    return clipped_mean(squares, used, resolved)


def _autocorrelation(ratio: Array, lag: Array) -> Array:
    """The AR(1) coefficient whose variogram at `lag` is `ratio` times that at lag 1.

    With x = rho^lag, the variogram is in proportion to (1 - x) (3 - x).
    """
    rho = jnp.asarray(_CORRELATIONS, ratio.dtype)
    ratios = (1 - rho**lag) * (3 - rho**lag) / ((1 - rho) * (3 - rho))
    passed = jnp.clip((ratio - ratios[:-1]) / (ratios[1:] - ratios[:-1]), 0, 1)
    return jnp.sum(passed) * rho[1]
