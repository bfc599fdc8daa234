"""`Ranks`: a change in distribution, with no family assumed.

Each row is replaced by u, its rank as a share of the series. With no change the u are uniform,
whatever the noise. A segment's m is a Bayes factor against that: a mixture of two.

- Location and scale. The normal scores z = inverse Phi(u) are normal with an unknown mean and
  variance, as under `Normal()`, against standard normal.
- Shape. The density of u is tilted by the first Legendre polynomials L[k], as in Neyman's smooth
  test (1937), with coefficients that are Normal(0, t). To second order in them,

      log factor = sum over k of t (sum L[k](u))² / (2 (1 + n t)) - log(1 + n t) / 2.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxcp._models.contract import Model, Row, SegmentModel, Series
from jaxcp._models.normal.multivariate import whitening
from jaxcp._models.scales import scales
from jaxcp._numerics.special import decay, log

_POLYNOMIALS = 6
_TILT = 0.1  # t
_SHAPE = 0.2  # the prior weight of the second factor
_PRECISION = 0.5  # of the prior on the mean score, in rows, if the series has no change
_QUANTILES = 257
_GOLDEN = 2654435769  # 2^32 over the golden ratio


class Ranked(NamedTuple):
    """What the family reads of a row. Each has y's shape."""

    share: Array  # u
    tested: Array  # for several columns, the u of their uncorrelated combinations
    used: Array  # 0 in a column that is constant, or that repeats others


class Ranks(Model):
    """Any change in the distribution of independent rows, from their ranks alone.

    No increasing transformation of a column changes the answer, so skew, heavy tails, outliers
    and ties do no harm. Its parameter "level" is about the segment's median, and a change
    in spread is told by the distance between its quartiles. `log_evidence` is a
    Bayes factor against rows in random order, and not a density of y.

    >>> import jaxcp, numpy as np
    >>> y = np.random.default_rng(0).standard_cauchy(200) + np.repeat([0, 4], 100)
    >>> jaxcp.detect(y, jaxcp.Ranks()).changes
    array([100])
    """

    _vector: ClassVar[bool] = True
    _ranked: ClassVar[bool] = True

    def _annotated(self, series: Series) -> Series:
        y = lax.stop_gradient(series.rows.y)
        ranked = _shares if y.ndim == 1 else jax.vmap(_shares, (1, None), 1)
        share = tested = ranked(y, series.size)
        used = jnp.ones(y.shape[1:], y.dtype)
        if y.ndim > 1:
            varies = jnp.any((y != y[:1]) & series.present[:, None], 0)
            scores = jnp.where(varies[None], ndtri(share), 0)
            frame = whitening.around_noise(Series(Row(scores), series.size))
            tested, used = ranked(jax.vmap(frame.inward)(scores), series.size), frame.kept
        found = Ranked(share, tested, jnp.broadcast_to(used, y.shape))
        return series._replace(rows=series.rows._replace(derived=found))

    def _bind(self, series: Series) -> SegmentModel:
        series = self._annotated(series) if series.rows.derived is None else series
        y, scores = series.rows.y, ndtri(series.rows.derived.tested)

        def column(y: Array, z: Array) -> tuple[Array, Array]:
            ordered = lax.sort(jnp.where(series.present, y, jnp.inf), is_stable=False)
            at = jnp.linspace(0, 1, _QUANTILES, dtype=y.dtype) * jnp.maximum(series.size - 1, 0)
            noise = jnp.clip(scales(series, z).noise, 1e-3, 1)
            return noise, ordered[jnp.round(at).astype(jnp.int32)]

        noise, quantiles = (column if y.ndim == 1 else jax.vmap(column, 1))(y, scores)
        return RankScores(noise, quantiles, series.rows.derived.used[0])

    def _moved(self, offset: Any) -> Model:
        return self


def _shares(y: Array, size: Array) -> Array:
    """Each row's rank as a share of the first `size`, and 1/2 in the padding.

    Tied rows are spread over the ranks that they share in steps of the golden ratio. That is more
    even than a random order, so a tie is never evidence of a change.
    """
    position = jnp.arange(len(y), dtype=jnp.int32)
    ordered, order = lax.sort((jnp.where(position < size, y, jnp.inf), position), is_stable=True)
    fresh = jnp.append(True, ordered[1:] > ordered[:-1])
    low = lax.cummax(jnp.where(fresh, position, 0))
    high = lax.cummin(jnp.where(jnp.roll(fresh, -1), position, len(y)), reverse=True)
    turns = (position - low).astype(jnp.uint32) * np.uint32(_GOLDEN) + np.uint32(1 << 31)
    rank = low.astype(y.dtype) + (high - low).astype(y.dtype) * (turns.astype(y.dtype) / 2.0**32)
    share = (rank + 0.5) / jnp.maximum(size, 1).astype(y.dtype)
    share = jnp.where(position < size, jnp.minimum(share, 1 - jnp.finfo(y.dtype).eps), 0.5)
    return jnp.zeros_like(y).at[order].set(share)


class RankSums(NamedTuple):
    """Sums over a segment, with an entry for each column."""

    size: Array
    scores: Array
    squares: Array
    polynomials: tuple[Array, ...]
    shares: tuple[Array, Array]  # of u and u², for the "level"


class RankScores(SegmentModel):
    """`noise` is the scores' variance within segments, which is about 1 if nothing changes."""

    noise: Array
    quantiles: Array  # of y, evenly spaced along the last axis
    used: Array
    _commutative: ClassVar[bool] = True
    _signal_inverts: ClassVar[tuple[str, ...] | None] = None

    @property
    def _cost(self) -> float:  # type: ignore[override]
        return 10.0 * self.noise.size

    def statistics(self, row: Row) -> RankSums:
        share, tested, _ = row.derived
        x, z = 2 * tested - 1, ndtri(tested)
        legendre = [jnp.ones_like(x), x]
        for k in range(1, _POLYNOMIALS):
            legendre.append(((2 * k + 1) * x * legendre[k] - k * legendre[k - 1]) / (k + 1))
        unit = tuple(math.sqrt(2 * k + 1) * legendre[k] for k in range(1, len(legendre)))
        return RankSums(legendre[0], z, z**2, unit, (share, share**2))

    def log_marginal(self, statistics: RankSums, power: ArrayLike = 1.0) -> Array:
        # Each factor is kept as weight x exp(exponent), which takes two logarithms in all.
        n, total, squares = (power * part for part in statistics[:3])
        precision, shape = _PRECISION * self.noise, 1 + n / 2
        scale = self.noise + jnp.maximum(squares - total**2 / (n + precision), 0) / 2
        stirling = (1 / 12 - (1 / 360 - 1 / 1800 / shape**2) / shape**2) / shape
        normal = shape * (log(shape / scale) - 1) + stirling + squares / 2
        on_normal = (
            (1 - _SHAPE)
            * self.noise
            * jnp.sqrt(2 * math.pi * precision / ((n + precision) * shape))
        )
        shrinkage = 1 / (1 + n * _TILT)
        tilted = (
            sum(part**2 for part in statistics.polynomials) * shrinkage * (power**2 * _TILT / 2)
        )
        on_tilted, first = _SHAPE * shrinkage ** (_POLYNOMIALS // 2), normal > tilted
        lower = decay(jnp.where(first, tilted - normal, normal - tilted))
        both = jnp.where(first, on_normal + on_tilted * lower, on_normal * lower + on_tilted)
        return jnp.sum(self.used * (jnp.where(first, normal, tilted) + log(both)))

    def draw_parameters(self, key: Array, statistics: RankSums) -> dict[str, Array]:
        """The value of y at the segment's mean rank, which is drawn with a median's standard error.

        That is sqrt(3) times the mean rank's own. A segment that lies apart from the others has
        the same ranks whatever its values, and its level is then exactly its median.
        """
        n, (total, squares) = statistics.size, statistics.shares
        variance = (jnp.maximum(squares - total**2 / n, 0) + 1 / 12 / n) / n
        mean = total / n + jnp.sqrt(3 * variance / n) * jax.random.normal(key, n.shape, n.dtype)
        grid = jnp.linspace(0, 1, _QUANTILES, dtype=n.dtype)
        read = jax.vmap(jnp.interp, (0, None, 0)) if n.ndim else jnp.interp
        return {"level": read(mean, grid, self.quantiles)}

    def expected_value(self, parameters: dict[str, Array], row: Row) -> Array:
        return parameters["level"]
