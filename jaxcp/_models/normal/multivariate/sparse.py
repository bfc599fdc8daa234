"""Many columns, of which few leave their baseline: a spike and a slab for each segment's means.

In units of its noise, and measured from its baseline, column j has in a segment of n rows

    mean = 0 with the probability 1 - share, and else mean ~ Normal(0, slab[j] + 4 / n).

With z² = n x the square of the column's average, and S the squares around those averages,

    m = (2 pi)^(-n p / 2) exp(-S / 2) x the average over a few shares of
        prod over j of (1 - share) exp(-z² / 2) + share r exp(-r² z² / 2),

where r² = 1 / (5 + n slab[j]). The slab is wider in a short segment, where only a large shift can
show. The cost is linear in the number of columns p.

The prior is the spike and slab of Mitchell and Beauchamp (1988), here with a normal slab.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._errors import InputError
from jaxcp._models import weights
from jaxcp._models.contract import Conditional, Row, SegmentModel, Series
from jaxcp._models.scales import scales
from jaxcp._numerics import moments
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.special import LOG_2PI, decay, log, logsumexp

_NEAR = 3.0  # standard deviations, within which a row counts towards the baseline
_LEAST = 0.1  # the slab of a column that varies no more than its noise
_DOUBT = 12.0  # over n: how much an estimated variance widens the tail of z², at about z = 4


def bind(model: Any, series: Series) -> SegmentModel:
    """The family for `Normal(sparse=True)` on several columns."""
    y, usual = series.rows.y, weights.typical(series)
    size = jnp.maximum(series.size, 1).astype(y.dtype)
    if model.variance is None:
        noise = jax.vmap(lambda column: scales(series, column).noise, 1)(y) * (1 + _DOUBT / size)
    elif jnp.shape(model.variance) in ((), y.shape[1:]):
        noise = jnp.broadcast_to(model.variance, y.shape[1:])
    else:
        raise InputError(
            f"variance has shape {jnp.shape(model.variance)}, but sparse=True takes the columns as "
            f"independent. Give one number, or one for each of the {y.shape[1]} columns."
        )
    baseline = _baseline(series, noise)
    excess = weights.average(series, (y - baseline[None]) ** 2) / noise - 1 / usual
    slab = _LEAST / usual + 2 * jnp.maximum(excess, 0)
    return Sparse(baseline, jnp.sqrt(noise), slab, 1 / (usual * size))


def _baseline(series: Series, noise: Array) -> Array:
    """Each column's usual level: the mean of the rows near its median, found a few times over."""
    y, present = series.rows.y, series.present[:, None]
    counted = (jnp.ones_like(y[:, 0]) * weights.of(series.rows))[:, None]

    def step(_: Array, level: Array) -> Array:
        gaps = y - level[None]
        near = jnp.where(present & (counted * gaps**2 <= _NEAR**2 * noise[None]), counted, 0)
        total = jnp.sum(near, 0)
        return level + jnp.sum(near * gaps, 0) / jnp.where(total > 0, total, 1)

    ordered = lax.sort(jnp.where(present, y, jnp.inf), dimension=0, is_stable=False)
    return lax.fori_loop(0, 3, step, ordered[jnp.maximum(series.size - 1, 0) // 2])


class Sparse(SegmentModel):
    """`slab`, and the baselines' own `uncertainty`, are variances in units of the noise's."""

    baseline: Array
    unit: Array  # the standard deviation of each column's noise
    slab: Array
    uncertainty: Array
    _commutative: ClassVar[bool] = True

    @property
    def _cost(self) -> float:  # type: ignore[override]
        return 2.0 * self.unit.shape[-1]

    def statistics(self, row: Row) -> Any:
        z = (row.y - self.baseline) / self.unit
        zero = jnp.zeros((), z.dtype)
        return weights.counted(Moments(zero + weights.of(row), z, zero), row)

    def merge(self, left: Any, right: Any) -> Any:
        return weights.merge(moments.merge, left, right)

    def _slab(self, weight: Array) -> Array:
        return self.slab + 4 / jnp.where(weight > 0, weight, 1)

    def _mixture(self, weight: Array, mean: Array, power: ArrayLike = 1.0) -> tuple[Array, ...]:
        """The log of the average over the shares; each share's posterior; and P(slab | share)."""
        columns = len(mean)
        shares = jnp.asarray(np.geomspace(min(2 / columns, 0.5), 0.5, 3)[:, None], mean.dtype)
        root, half = (
            lax.rsqrt(1 + power * weight * self._slab(weight)),
            power * weight * mean**2 / 2,
        )
        # The slab's exponential is taken out, so that what is left cannot underflow.
        away = shares * root[None]
        either = away + (1 - shares) * decay(half * (root**2 - 1))[None]
        terms = jnp.sum(log(either), 1)
        total = logsumexp(terms)
        return total - math.log(len(shares)) - jnp.sum(half * root**2), terms - total, away / either

    def log_marginal(self, statistics: Any, power: ArrayLike = 1.0) -> Array:
        data, columns = weights.bare(statistics), len(self.unit)
        constant = statistics.weight * (jnp.sum(log(self.unit)) + columns * LOG_2PI / 2)
        within = columns * weights.log_root(statistics) - constant - data.scatter / 2
        return power * within + self._mixture(data.weight, data.mean, power)[0]

    def _chances(self, weight: Array, mean: Array) -> Array:
        """Each column's probability of the slab."""
        _, log_shares, given = self._mixture(weight, mean)
        return jnp.clip(jnp.exp(log_shares) @ given, 0, 1)

    def _means(self, data: Moments) -> tuple[Array, Array]:
        """A segment's means and their variances, first at the baseline and then away from it."""
        variance = 1 / (1 / self._slab(data.weight) + data.weight)
        means = jnp.stack(
            [self.baseline, self.baseline + self.unit * variance * data.weight * data.mean]
        )
        return means, jnp.stack([jnp.full_like(variance, self.uncertainty), variance])

    def _laws(self, segments: Any, extra: ArrayLike) -> tuple[Law, Array]:
        """The law of the means plus noise with the variance `extra`, and its mixture's weights."""
        data = weights.bare(segments)
        means, variances = jax.vmap(self._means, out_axes=1)(data)
        away = jax.vmap(self._chances)(data.weight, data.mean)
        width = self.unit[None, None] * jnp.sqrt(variances + extra)
        return law("norm", loc=means, scale=width), jnp.log(jnp.stack([1 - away, away]))

    def _conditional(self, segments: Any, used: Array) -> Conditional:
        # A column may be away from its baseline on both sides of a change without moving there. So
        # "moved" puts the same spike and slab on the difference between the two segments.
        (total, mean, _), (means, log_weights) = weights.bare(segments), self._laws(segments, 0.0)
        both = total[1:] + total[:-1]
        weight = total[1:] * total[:-1] / jnp.where(both > 0, both, 1)
        moved = jax.vmap(self._chances)(weight, jnp.diff(mean, axis=0))
        steps = {"moved": law("bernoulli", p=jnp.stack([moved, moved]))}
        return Conditional({"mean": means}, steps, log_weights)

    def _predictive(self, segments: Any, used: Array, row: Row) -> Conditional:
        found, log_weights = self._laws(segments, 1 / weights.of(row))
        return Conditional({"y": found}, log_weights=log_weights)

    def draw_parameters(self, key: Array, statistics: Any) -> dict[str, Array]:
        data, keys = weights.bare(statistics), jax.random.split(key, 3)
        _, log_shares, given = self._mixture(data.weight, data.mean)
        away = jax.random.bernoulli(keys[0], given[jax.random.categorical(keys[1], log_shares)])
        mean, variance = (jnp.where(away, part[1], part[0]) for part in self._means(data))
        noise = jax.random.normal(keys[2], mean.shape, mean.dtype)
        return {"mean": mean + self.unit * jnp.sqrt(variance) * noise}

    def expected_value(self, parameters: dict[str, Array], row: Row) -> Array:
        return parameters["mean"]

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return law("norm", loc=parameters["mean"], scale=self.unit / weights.of(row) ** 0.5)
