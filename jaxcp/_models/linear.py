"""Normal linear families: the variance changes with the coefficients, is shared, or is known.

Under a conjugate prior, with m = power x rows and Q the residual sum of squares,

    log m = log volume - m/2 log 2 pi + lgamma(a + m/2) - lgamma(a) + a log b
            - (a + m/2) log(b + Q/2).

Under the reference prior a = b = 0, and each flat coefficient takes one from m.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._models.coefficients import Coefficients, Solved
from jaxcp._models.contract import Conditional, Row, SegmentModel
from jaxcp._numerics import moments
from jaxcp._numerics.lattice import NEGLIGIBLE, Lattice
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.special import LOG_2PI, lgamma, log
from jaxcp._numerics.trees import static, take

_NO_FREEDOM = 1e-6  # b x rows is often meant to be a whole number, and rounds to just above it


class Linear(SegmentModel):
    """What the three families have in common. `name` is what users call the coefficients."""

    coefficients: Coefficients
    spent: int = static()  # degrees of freedom that a segment's flat coefficients take
    name: str = static()
    _commutative: ClassVar[bool] = True

    @property
    def _proper(self) -> bool:
        return self.coefficients.proper

    @property
    def _min_size(self) -> int:
        return 1 if self._proper else self.coefficients.slopes + 1

    def _training_size(self, count: int) -> int:
        return (count + 1) * (self.coefficients.slopes + 1)

    def _lost_because(self, fractional: bool) -> str:
        causes = ["is too short for so small a b"] if fractional and self._independent else []
        causes += ["is fitted exactly"] if self._independent else []
        causes += ["has a constant or collinear regressor"] if self.coefficients.slopes else []
        return f"a segment {' or '.join(causes)}" if causes else "b is too small for a change"

    def statistics(self, row: Row) -> Moments:
        return moments.of_point([*self.coefficients.regressors(row), row.y])

    def merge(self, left: Moments, right: Moments) -> Moments:
        return moments.merge(left, right)

    def log_marginal(self, statistics: Moments, power: ArrayLike = 1.0) -> Array:
        return self._size_term(statistics.weight, power) + self._data_term(statistics, power)

    def _named(self, coefficients: Any) -> Any:
        """Arrays of (segments, coefficients), without the second axis for a plain mean."""
        return take(coefficients, (slice(None), 0)) if self.name == "mean" else coefficients

    def _solve(self, segments: Moments) -> tuple[Solved, Array]:
        """Each segment's coefficients, and their variances in units of the noise's."""
        solved = jax.vmap(self.coefficients.solve)(segments)
        return solved, jnp.sum(solved.root**2, -1)

    def _draw_given(self, key: Array, segments: Moments, variance: Array) -> dict[str, Array]:
        (mean, root), _ = self._solve(segments)
        noise = jnp.einsum("sij,sj->si", root, jax.random.normal(key, mean.shape, mean.dtype))
        drawn = mean + jnp.sqrt(variance)[:, None] * noise
        return {self.name: self._named(drawn), "variance": variance}

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        line = jnp.atleast_1d(parameters[self.name])
        return line[0] + sum(
            line[i + 1] * x for i, x in enumerate(self.coefficients.regressors(row))
        )


class KnownVariance(Linear):
    """The coefficients change, under a known variance."""

    variance: Array

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        weight = power * size
        constant = (weight - self.spent) / 2 * (LOG_2PI + log(self.variance))
        return self.coefficients.intercept_volume(weight) - constant

    def _data_term(self, statistics: Moments, power: ArrayLike) -> Array:
        fit = self.coefficients.fit(statistics, power)
        return fit.log_volume - fit.residual * (0.5 / self.variance)

    def _conditional(self, segments: Moments, used: Array) -> Conditional:
        (mean, _), spread = self._solve(segments)
        normal = law("norm", loc=mean, scale=jnp.sqrt(self.variance * spread))
        steps = jnp.sqrt(self.variance * (spread[1:] + spread[:-1]))
        difference = law("norm", loc=jnp.diff(mean, axis=0), scale=steps)
        return Conditional({self.name: self._named(normal)}, {self.name: self._named(difference)})

    def _draw(self, key: Array, segments: Moments, used: Array) -> dict[str, Array]:
        return self._draw_given(key, segments, jnp.broadcast_to(self.variance, used.shape))


class OwnVariance(Linear):
    """The coefficients and the variance change. The variance is InverseGamma(shape, scale)."""

    shape: Array
    scale: Array

    @property
    def _min_size(self) -> int:
        return 1 if self._proper else self.coefficients.slopes + 2

    def _training_size(self, count: int) -> int:
        return (count + 1) * (self.coefficients.slopes + 2)

    def _prior_constant(self) -> Array | float:
        return self.shape * log(self.scale) - lgamma(self.shape) if self._proper else 0.0

    def _freedom_term(self, freedom: Array) -> Array:
        shape = self.shape + freedom / 2
        enough = self._proper | (shape > _NO_FREEDOM)
        term = lgamma(jnp.where(enough, shape, 1)) - freedom / 2 * LOG_2PI + self._prior_constant()
        return jnp.where(enough, term, -jnp.inf)

    def _residual_term(self, freedom: Array, residual: Array, rounding: Array) -> Array:
        shape = self.shape + freedom / 2
        if self._proper:
            return -shape * log(self.scale + residual / 2)
        exact = residual <= rounding
        return jnp.where(exact, jnp.inf, -shape * log(jnp.where(exact, 1, residual / 2)))

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        weight = power * size
        return self.coefficients.intercept_volume(weight) + self._freedom_term(weight - self.spent)

    def _data_term(self, statistics: Moments, power: ArrayLike) -> Array:
        fit = self.coefficients.fit(statistics, power)
        freedom = power * statistics.weight - self.spent
        return fit.log_volume + self._residual_term(freedom, fit.residual, fit.rounding)

    def _variance(self, segments: Moments, used: Array) -> tuple[Array, Array]:
        """The shape and scale of each segment's posterior variance."""
        residual = jax.vmap(lambda data: self.coefficients.fit(data, 1.0).residual)(segments)
        freedom = jnp.where(used, segments.weight - self.spent, 1)
        return self.shape + freedom / 2, self.scale + residual / 2

    def _student(self, mean: Array, spread: Array, shape: Array, scale: Array) -> Law:
        width = jnp.sqrt(spread * (scale / shape)[:, None])
        return self._named(law("t", df=2 * shape[:, None], loc=mean, scale=width))

    def _conditional(self, segments: Moments, used: Array) -> Conditional:
        (mean, _), spread = self._solve(segments)
        shape, scale = self._variance(segments, used)
        laws = {
            self.name: self._student(mean, spread, shape, scale),
            "variance": law("invgamma", a=shape, scale=scale),
        }
        if not self._shared:
            return Conditional(laws)
        steps = jnp.diff(mean, axis=0), spread[1:] + spread[:-1]
        return Conditional(laws, {self.name: self._student(*steps, shape[1:], scale[1:])})

    def _draw(self, key: Array, segments: Moments, used: Array) -> dict[str, Array]:
        first, second = jax.random.split(key)
        shape, scale = self._variance(segments, used)
        gamma = jax.random.gamma(first, shape[:1] if self._shared else shape, dtype=shape.dtype)
        return self._draw_given(second, segments, scale / gamma)


class _Pool(NamedTuple):
    freedom: Array
    log_volume: Array
    residual: Array
    rounding: Array


class SharedVariance(OwnVariance):
    """The coefficients change, under one unknown variance. Its lattice is over log precision."""

    _shared: ClassVar[tuple[str, ...]] = ("variance",)

    @property
    def _min_size(self) -> int:
        return 1 if self._proper else self.coefficients.slopes + 1

    def _training_size(self, count: int) -> int:
        return (count + 1) * (self.coefficients.slopes + 1) + 1

    def _contribution(self, statistics: Moments, power: ArrayLike) -> _Pool:
        fit = self.coefficients.fit(statistics, power)
        weight = power * statistics.weight
        volume = fit.log_volume + self.coefficients.intercept_volume(weight)
        return _Pool(weight - self.spent, volume, fit.residual, fit.rounding)

    def _pooled(self, total: _Pool, power: ArrayLike) -> Array:
        fitted = self._residual_term(total.freedom, total.residual, total.rounding)
        return total.log_volume + self._freedom_term(total.freedom) + fitted

    def _variance(self, segments: Moments, used: Array) -> tuple[Array, Array]:
        pool = jax.vmap(lambda data: self._contribution(data, 1.0))(segments)
        shape = self.shape + jnp.sum(jnp.where(used, pool.freedom, 0)) / 2
        scale = self.scale + jnp.sum(jnp.where(used, pool.residual, 0)) / 2
        return jnp.broadcast_to(shape, used.shape), jnp.broadcast_to(scale, used.shape)

    def _has_lattice(self, fractional: bool) -> bool:
        # A conjugate prior shrinks each power's residual differently, so the ratio has two sums.
        return not (fractional and self._proper)

    def _lattice(self, whole: Moments, fraction: Array | None) -> Lattice:
        share = 1.0 if fraction is None else 1 - fraction
        shape = self.shape + share * whole.weight / 2
        # No segmentation leaves more than the prior's own line does, or, if it is flat, no change.
        if self._proper:
            prior = self.coefficients.updated(whole, 0.0)
            firm = moments.merge(moments.weighted(prior, 1e6 * whole.weight / prior.weight), whole)
            most = whole.scatter[-1][-1] + moments.eliminate(firm.scatter).residual
            least = self.scale
        else:
            most = share * whole.scatter[-1][-1]
            least = moments.rounding(moments.rounding(most))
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
        return density, KnownVariance(self.coefficients, self.spent, self.name, jnp.exp(-u))

    def _fraction_terms(self, whole: Moments, counts: Array, fraction: Array) -> Array:
        spent = (counts + 1) * self.spent
        trained = (fraction * whole.weight - spent) / 2
        enough = trained > _NO_FREEDOM
        trained = jnp.where(enough, trained, 1)
        shape = (1 - fraction) * whole.weight / 2
        gammas = lgamma(trained + shape) - lgamma(trained) - lgamma(shape)
        terms = gammas + trained * jnp.log(fraction) + shape * jnp.log1p(-fraction)
        return jnp.where(enough, terms, -jnp.inf)
