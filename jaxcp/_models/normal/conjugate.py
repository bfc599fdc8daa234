"""Normal linear families: the variance changes with the coefficients, is shared, or is known.

Under a conjugate prior, with m = power x rows and Q the residual sum of squares,

    log m = log volume - m/2 log 2 pi + lgamma(a + m/2) - lgamma(a) + a log b
            - (a + m/2) log(b + Q/2).

Under the reference prior a = b = 0, and each flat coefficient takes one from m. A shared variance
adds up m, Q and the log volume over the segments first. See Schoeman (2.7.2) and (3.2.39) for a
shared variance, (2.7.5) and (3.2.65) for one in each segment, and Holbert, chapters II and III.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcp._models import weights
from jaxcp._models.contract import Conditional, Row, SegmentModel
from jaxcp._models.normal.coefficients import (
    Anchored,
    CoefficientFit,
    Coefficients,
    Conjugate,
    Known,
)
from jaxcp._numerics import moments
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.least_squares import Solved
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.quadrature.branch_and_bound import NEGLIGIBLE, Lattice
from jaxcp._numerics.special import LOG_2PI, lgamma, lgamma_remainder, log
from jaxcp._numerics.trees import repeat, static, take

NO_FREEDOM = 1e-6  # b x rows is often meant to be a whole number, and rounds to just above it


class Linear(SegmentModel):
    """What the normal families have in common. `name` is what users call the coefficients."""

    coefficients: Coefficients
    spent: int = static()  # degrees of freedom that a segment's flat coefficients take
    name: str = static()
    # For each column of x, whether a few adjacent rows can leave its coefficient unidentified.
    suspects: Array | None = dataclasses.field(default=None, kw_only=True)
    weighted: bool = static(default=False, kw_only=True)  # whether the rows have weights
    _commutative: ClassVar[bool] = True

    @property
    def _lagged(self) -> bool:  # type: ignore[override]
        return self.coefficients.anchored

    @property
    def _proper(self) -> bool:
        return self.coefficients.proper

    @property
    def _unknown(self) -> int:
        """How many coefficients a segment must identify."""
        return 0 if isinstance(self.coefficients, Known) else self.coefficients.size

    def _free_segments(self, count: Any) -> Any:
        """How many segments have unknown coefficients, given the count of changes."""
        if not isinstance(self.coefficients, Anchored):
            return count + 1
        free = count - (
            self.coefficients.before is not None and self.coefficients.after is not None
        )
        return free * (free > 0)

    @property
    def _min_size(self) -> int:
        return 1 if self._proper else max(self._unknown, 1)

    def _training_size(self, count: int) -> int:
        free = self._free_segments(count)
        return free * self._unknown + count + 1 - free

    def _lost_because(self, fractional: bool) -> str:
        own = self._independent and not isinstance(self, KnownVariance)
        causes = ["is too short for so small a b"] if fractional and own else []
        causes += ["is fitted exactly"] if own else []
        causes += self._collinear()
        return f"a segment {' or '.join(causes)}" if causes else "b is too small for a change"

    def _collinear(self) -> list[str]:
        if not self.coefficients.slopes:
            return []
        flags = [] if self.suspects is None else self.suspects.tolist()
        named = ", ".join(f"x[:, {j}]" for j, flag in enumerate(flags) if flag)
        return [f"has a constant or collinear regressor{f' ({named})' if named else ''}"]

    def statistics(self, row: Row) -> Moments:
        return weights.counted(self.coefficients.statistics(row), row)

    def merge(self, left: Moments, right: Moments) -> Moments:
        return weights.merge(self.coefficients.merge, left, right)

    def log_marginal(self, statistics: Moments, power: ArrayLike = 1.0) -> Array:
        return self._size_term(statistics.weight, power) + self._data_term(statistics, power)

    def _size_volume(self, weight: Array) -> Array:
        """The determinant term that the number of rows settles: none, if they have weights."""
        if self.weighted:
            return jnp.zeros_like(weight)
        return self.coefficients.intercept_volume(weight)

    def _fit(self, statistics: Any, power: ArrayLike) -> CoefficientFit:
        """The coefficients integrated out, with all of the volume but `_size_volume`."""
        data = weights.bare(statistics)
        fit = self.coefficients.fit(data, power)
        if not self.weighted:
            return fit
        level = self.coefficients.intercept_volume(data.weight * power)
        return fit._replace(log_volume=fit.log_volume + level + power * statistics.log_root)

    def _pool(self, statistics: Moments, power: ArrayLike) -> "PooledSquares":
        fit, weight = self._fit(statistics, power), statistics.weight * power
        volume = fit.log_volume + self._size_volume(weight)
        return PooledSquares(weight - self.spent * fit.free, volume, fit.residual, fit.rounding)

    def _named(self, coefficients: Any) -> Any:
        """Arrays whose last axis is the coefficients, without that axis for a plain mean."""
        return take(coefficients, (..., 0)) if self.name == "mean" else coefficients

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        line = parameters[self.name]
        return line if self.name == "mean" else line @ self.coefficients.design(row)

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        width = jnp.sqrt(parameters["variance"] / weights.of(row))
        return law("norm", loc=self._signal(parameters, row), scale=width)

    # Parameters. `stacked` is the family with an entry for each slot, since priors may differ.

    def _noise(self, stacked: Any, segments: Moments, used: Array) -> "Noise":
        """The posterior of each segment's variance."""
        raise NotImplementedError

    def _posterior(self, stacked: Any, segments: Moments, used: Array) -> tuple[Solved, "Noise"]:
        data = weights.bare(segments)
        solved = jax.vmap(lambda family, own: family.coefficients.solve(own))(stacked, data)
        return solved, self._noise(stacked, segments, used)

    def _conditional_each(self, stacked: Any, segments: Moments, used: Array) -> Conditional:
        (mean, root), noise = self._posterior(stacked, segments, used)
        spread = jnp.sum(root**2, -1)
        laws = {self.name: self._named(noise.around(mean, spread)), "variance": noise.law}
        if not self._shared and noise.shape is not None:
            return Conditional(laws)
        steps = jnp.diff(mean, axis=0), spread[1:] + spread[:-1]
        return Conditional(laws, {self.name: self._named(take(noise, np.s_[1:]).around(*steps))})

    def _draw_each(
        self, key: Array, stacked: Any, segments: Moments, used: Array
    ) -> dict[str, Array]:
        first, second = jax.random.split(key)
        (mean, root), noise = self._posterior(stacked, segments, used)
        variance = noise.draw(first, shared=bool(self._shared))
        normal = jnp.einsum("sij,sj->si", root, jax.random.normal(second, mean.shape, mean.dtype))
        drawn = mean + jnp.sqrt(variance)[:, None] * normal
        return {self.name: self._named(drawn), "variance": variance}

    def _predictive(self, segments: Moments, used: Array, row: Row) -> Conditional | None:
        (mean, root), noise = self._posterior(repeat(self, len(used)), segments, used)
        design = self.coefficients.design(row)
        spread = 1 / weights.of(row) + jnp.sum(jnp.einsum("i,sij->sj", design, root) ** 2, -1)
        return Conditional({"y": noise.around(mean @ design, spread)})


class PooledSquares(NamedTuple):
    """What a segment adds to the marginal likelihood of a variance."""

    freedom: Array
    log_volume: Array
    residual: Array
    rounding: Array


class Noise(NamedTuple):
    """Variances that are InverseGamma(shape, scale), or without a shape equal to `scale`."""

    shape: Array | None
    scale: Array

    @property
    def law(self) -> Law:
        if self.shape is None:
            return law("norm", loc=self.scale, scale=jnp.zeros_like(self.scale))
        return law("invgamma", a=self.shape, scale=self.scale)

    def around(self, mean: Array, spread: Array) -> Law:
        """The law of what is Normal(mean, variance x spread). These may have more axes."""
        wide = (..., *(None,) * (mean.ndim - self.scale.ndim))
        if self.shape is None:
            return law("norm", loc=mean, scale=jnp.sqrt(spread * self.scale[wide]))
        width = jnp.sqrt(spread * (self.scale / self.shape)[wide])
        return law("t", df=2 * self.shape[wide], loc=mean, scale=width)

    def draw(self, key: Array, shared: bool) -> Array:
        """One variance for each segment. If `shared`, they are multiples of one draw."""
        if self.shape is None:
            return self.scale
        shape = self.shape[:1] if shared else self.shape
        return self.scale / jax.random.gamma(key, shape, dtype=shape.dtype)


class KnownVariance(Linear):
    """The coefficients change, under a known variance."""

    variance: Array

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        weight = size * power
        constant = (weight - self.spent) / 2 * (LOG_2PI + log(self.variance))
        return self._size_volume(weight) - constant

    def _data_term(self, statistics: Moments, power: ArrayLike) -> Array:
        fit = self._fit(statistics, power)
        term = fit.log_volume - fit.residual * (0.5 / self.variance)
        if not self.coefficients.anchored:
            return term
        return term - (1 - fit.free) * self.spent / 2 * (LOG_2PI + log(self.variance))

    def _noise(self, stacked: Any, segments: Moments, used: Array) -> Noise:
        return Noise(None, stacked.variance)


def _reduced_lgamma(x: Array) -> Array:
    """lgamma(x) - x log x."""
    return lgamma_remainder(x) - x


class OwnVariance(Linear):
    """The coefficients and the variance change. The variance is InverseGamma(shape, scale)."""

    shape: Array
    scale: Array

    @property
    def _min_size(self) -> int:
        return 1 if self._proper else self._unknown + 1

    def _training_size(self, count: int) -> int:
        return self._free_segments(count) * self._unknown + count + 1

    def _prior_constant(self) -> Array | float:
        return self.shape * log(self.scale) - lgamma(self.shape) if self._proper else 0.0

    # In float32 lgamma(shape) and shape x log(scale) are too large to cancel accurately, so
    # shape x log(shape) is taken out of both. In float64 that division would only cost time.

    def _freedom_term(self, freedom: Array) -> Array:
        shape = self.shape + freedom / 2
        enough = self._proper | (shape > NO_FREEDOM)
        gamma = lgamma if shape.dtype == jnp.float64 else _reduced_lgamma
        term = gamma(jnp.where(enough, shape, 1)) - freedom / 2 * LOG_2PI + self._prior_constant()
        return jnp.where(enough, term, -jnp.inf)

    def _residual_term(self, freedom: Array, residual: Array, rounding: Array) -> Array:
        shape, scale = self.shape + freedom / 2, self.scale + residual / 2
        if shape.dtype != jnp.float64:
            scale = scale / jnp.where(shape > NO_FREEDOM, shape, 1)
        if self._proper:
            return -shape * log(scale)
        exact = residual <= rounding
        return jnp.where(exact, jnp.inf, -shape * log(jnp.where(exact, 1, scale)))

    def _of_pool(self, pool: PooledSquares) -> Array:
        fitted = self._residual_term(pool.freedom, pool.residual, pool.rounding)
        return pool.log_volume + self._freedom_term(pool.freedom) + fitted

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        if self.coefficients.anchored:
            return jnp.zeros_like(size)
        weight = size * power
        return self._size_volume(weight) + self._freedom_term(weight - self.spent)

    def _data_term(self, statistics: Moments, power: ArrayLike) -> Array:
        if self.coefficients.anchored:
            return self._of_pool(self._pool(statistics, power))
        fit = self._fit(statistics, power)
        freedom = statistics.weight * power - self.spent
        return fit.log_volume + self._residual_term(freedom, fit.residual, fit.rounding)

    def _noise(self, stacked: Any, segments: Moments, used: Array) -> Noise:
        pool = jax.vmap(lambda family, data: family._pool(data, 1.0))(stacked, segments)
        freedom = jnp.where(used, pool.freedom, 1)
        return Noise(stacked.shape + freedom / 2, stacked.scale + pool.residual / 2)


class SharedVariance(OwnVariance):
    """The coefficients change, under one unknown variance. Its lattice is over log precision."""

    _shared: ClassVar[tuple[str, ...]] = ("variance",)

    @property
    def _min_size(self) -> int:
        return 1 if self._proper else max(self._unknown, 1)

    def _training_size(self, count: int) -> int:
        free = self._free_segments(count)
        return free * self._unknown + max(count + 1 - free, 1)

    def _contribution(self, statistics: Moments, power: ArrayLike) -> PooledSquares:
        return self._pool(statistics, power)

    def _pooled(self, total: PooledSquares, power: ArrayLike) -> Array:
        return self._of_pool(total)

    def _noise(self, stacked: Any, segments: Moments, used: Array) -> Noise:
        pool = jax.vmap(lambda family, data: family._pool(data, 1.0))(stacked, segments)
        shape = self.shape + jnp.sum(jnp.where(used, pool.freedom, 0)) / 2
        scale = self.scale + jnp.sum(jnp.where(used, pool.residual, 0)) / 2
        return Noise(jnp.broadcast_to(shape, used.shape), jnp.broadcast_to(scale, used.shape))

    def _level_shift(self) -> tuple[Array, Array, Array, Array] | None:
        prior = self.coefficients
        if not isinstance(prior, Conjugate) or prior.slopes or self.weighted:
            return None
        return prior.imaginary.mean[-1], prior.imaginary.weight, self.shape, self.scale

    def _has_lattice(self, fractional: bool) -> bool:
        # A conjugate prior shrinks each power's residual differently, so the ratio has two sums.
        return not (fractional and self._proper)

    def _lattice(self, whole: Moments, fraction: Array | None) -> Lattice:
        share = 1.0 if fraction is None else 1 - fraction
        shape = self.shape + share * whole.weight / 2
        most = share * self.coefficients.most(weights.bare(whole))
        least = self.scale if self._proper else moments.rounding(moments.rounding(most))
        tail = 2 + 2 * NEGLIGIBLE / jnp.maximum(shape - 1, 0.5)
        return Lattice(
            low=jnp.log(shape / (self.scale + most)) - tail,
            high=jnp.log((4 * shape + 2 * NEGLIGIBLE) / least),
            # The trapezoid rule's error is |Gamma(shape + 2 pi i / step)| / Gamma(shape).
            step=2 * jnp.pi / (jnp.sqrt(52 * shape) + 14),
            curvature=shape,
        )

    def _given(self, u: Array) -> tuple[Array, SegmentModel]:
        density = self._prior_constant() + self.shape * u - self.scale * jnp.exp(u)
        fields = self.coefficients, self.spent, self.name, jnp.exp(-u)
        return density, KnownVariance(*fields, weighted=self.weighted)

    def _fraction_terms(self, whole: Moments, counts: Array, fraction: Array) -> Array:
        spent = self._free_segments(counts) * self.spent
        trained = (fraction * whole.weight - spent) / 2
        enough = trained > NO_FREEDOM
        trained = jnp.where(enough, trained, 1)
        shape = (1 - fraction) * whole.weight / 2
        gammas = lgamma(trained + shape) - lgamma(trained) - lgamma(shape)
        terms = gammas + trained * jnp.log(fraction) + shape * jnp.log1p(-fraction)
        return jnp.where(enough, terms, -jnp.inf)
