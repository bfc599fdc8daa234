"""The normal hierarchy: the full conditionals of everything that segments share or draw from.

See Schoeman (2.2.23), (2.2.40-41), (2.2.50-51) and (2.2.56).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._models.contract import Row, SegmentModel
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.trees import repeat, select, static, take
from jaxcp._numerics.triangular import invert_lower, solve_upper
from jaxcp._sampling import normal
from jaxcp._sampling.hierarchy import Cut, Hierarchy, NamedDraws, Values, slice_draw
from jaxcp._sampling.leaps import HEADS, STARTS, STOPS, Students, Wisharts, wishart_kernel
from jaxcp._sampling.matrices import draw_normal, draw_wishart, factor, product, quadratic
from jaxcp._sampling.normal import CentredMoments, NormalSegments, NormalSums, Spread, kron

_SCALE_REACH = 40.0  # the scale is sampled within so many nats of the noise


class PrecisionPrior(NamedTuple):
    """Wishart(df, 1 / inverse_scale). If 1 x 1, it is of the number that multiplies a matrix."""

    df: Array
    inverse_scale: Array


class ScalePrior(NamedTuple):
    """The density s^(shape - 1) exp(-rate s - floor / s) of a factor s on a matrix."""

    shape: Array
    rate: Array
    floor: Array


class Leaps(NamedTuple):
    """The proposal for a shared mean, and the heads of the series, which suggest a covariance."""

    means: Students
    heads: CentredMoments


class NormalPopulation(NormalSums, Hierarchy):
    """Normal segments under a population whose centre, precision and scale may each be unknown.

    A prior that is None marks a known quantity. `typical` is a covariance, which is the shared one
    if `known`. The user's coefficients are `outward` @ coefficients + `offset`.
    """

    mean: Array
    mean_precision: Array | None
    precision: Array
    precision_prior: PrecisionPrior | None
    spread: Spread
    scale_prior: ScalePrior | None
    typical: Array
    outward: Array
    offset: Array
    known: bool = static()
    name: str = static()  # what users call the coefficients
    vector: bool = static()  # whether y has an axis of columns
    length: int = static()
    least: int = static()  # the fewest rows in a segment; above 1 only under an improper prior

    @property
    def _proper(self) -> bool:
        # An improper prior on what all segments share cancels between counts.
        return self.least == 1

    @property
    def _min_size(self) -> int:
        return self.least

    @property
    def _shared(self) -> tuple[str, ...]:  # type: ignore[override]
        spread = ("variance", "covariance") if self.layout.covariance == "shared" else ()
        return (self.name,) * self.layout.common + spread

    def _start(self, key: Array, cut: Cut) -> Values:
        precision = jnp.ones((1, 1), self.mean.dtype)
        if self.precision_prior is not None:
            df, inverse_scale = self.precision_prior
            precision = df * factor(inverse_scale).inverse
        shared = factor(self.typical).inverse
        information, pulls = jax.vmap(self.layout.information, (0, None))(cut.segments, shared)
        mean = self.mean
        if self.mean_precision is not None:
            total, pull = cut.total((information, pulls))
            pull += product(self.mean_precision, mean)
            mean = factor(total + self.mean_precision).solve(pull)
        scale = jnp.ones((), mean.dtype) if self.scale_prior is None else self._typical_scale()
        values = {"mean": mean, "precision": precision, "scale": scale, "shared": shared}
        values |= {"inverses": repeat(shared, len(pulls)), "coefficients": repeat(mean, len(pulls))}
        if not normal.needs_noise(self.layout, self.spread):
            return values
        family = self._segments(values, jnp.zeros_like(mean[None]))
        return values | {"coefficients": jax.vmap(family.approximation)(cut.segments)[0]}

    @property
    def _has_modes(self) -> bool:
        return self.layout.common and self.mean_precision is not None

    @property
    def _leaps_shared(self) -> bool:
        """Whether the first segment's covariance is in the state, and must leap with the mean."""
        return self.layout.covariance != "own" and not self.known

    def _fit(self, window: CentredMoments) -> tuple[Array, Array]:
        """About the centre and the precision of the shared mean, if this were all the series."""
        assert self.mean_precision is not None
        inverse = factor(self.typical).inverse
        for _ in range(2):
            information, pull = self.layout.information(window, inverse)
            precision = information + self.mean_precision
            centre = factor(precision).solve(pull + product(self.mean_precision, self.mean))
            residual = self.layout.residual(window, centre)
            inverse = (window.weight + 1) * factor(self.typical + residual).inverse
        return centre, precision

    def _apart(self, values: Values, window: Any, cut: Cut) -> Values:
        if not self._has_modes:
            return values
        centre, precision = self._fit(window)
        mean = jnp.where(
            jnp.isfinite(factor(precision).log_det + jnp.sum(centre)), centre, values["mean"]
        )
        return values | {"mean": mean, "coefficients": repeat(mean, len(cut.used))}

    def _leaps(self, between: Callable[[Any, Any], Any]) -> Leaps | None:
        if not self._has_modes:
            return None
        centres, precisions = jax.vmap(self._fit)(between(STARTS, STOPS))
        found = Students(centres, precisions, *jax.vmap(factor)(precisions))
        # Where a window does not determine the mean, the whole series stands in for it.
        sound = jnp.isfinite(found.log_dets) & jnp.all(jnp.isfinite(centres), 1)
        return Leaps(select(sound, found, take(found, 0)), between(0 * HEADS, HEADS))

    def _covariances(self, found: Leaps, mean: Array) -> Wisharts:
        residuals = jax.vmap(self.layout.residual, (0, None))(found.heads, mean)
        columns = self.layout.columns
        return Wisharts(columns + found.heads.weight, columns * self.typical[None] + residuals)

    def _leap(self, key: Array, leaps: Leaps, values: Values) -> Values:
        first, second = jax.random.split(key)
        values = values | {"mean": leaps.means.draw(first)}
        if self._leaps_shared:
            values["shared"] = self._covariances(leaps, values["mean"]).draw(second)
        return values

    def _leap_weight(self, leaps: Leaps, values: Values) -> Array:
        assert self.mean_precision is not None
        mean, shared, gap = values["mean"], values["shared"], values["mean"] - self.mean
        weight = -jnp.sum(gap * product(self.mean_precision, gap)) / 2
        if self._leaps_shared:
            weight += wishart_kernel(self.spread.df, values["scale"] * self.spread.scale, shared)
            weight -= self._covariances(leaps, mean).log_density(shared)
        return weight - leaps.means.log_density(mean)

    def _typical_scale(self) -> Array:
        return 2 * jnp.trace(self.typical) / jnp.trace(self.spread.scale)

    def _precision(self, values: Values) -> Array:
        """The prior precision of the coefficients, in units of a covariance if it is scaled."""
        drawn = values["precision"]
        return drawn * self.precision if drawn.size == 1 else drawn

    def _segments(self, values: Values, noise: Array | None) -> NormalSegments:
        precision = self._precision(values)
        if self.layout.scaled and not normal.is_conjugate(self.layout):
            precision = kron(precision, values["shared"])
        spread = self.spread._replace(scale=values["scale"] * self.spread.scale)
        return NormalSegments(
            self.layout, values["mean"], precision, spread, values["shared"], noise, self.length
        )

    def _family(self, key: Array, values: Values, cut: Cut) -> SegmentModel:
        if not normal.needs_noise(self.layout, self.spread):
            return self._segments(values, None)
        noise = normal.draw_noise(key, (self.length + 1, len(self.mean)), self.mean.dtype)
        family = self._segments(values, noise)

        def implied(data: CentredMoments, coefficients: Array) -> Array:
            centre, (whiten, _) = family.approximation(data)
            return solve_upper(whiten.T, coefficients - centre)

        held = jax.vmap(implied)(cut.segments, values["coefficients"])
        # Unused slots write to entry 0, which no segment reads.
        rows = cut.segments.ahead.astype(jnp.int32)
        return family._replace(noise=noise.at[rows].set(jnp.where(cut.used[:, None], held, 0)))

    def _update(self, key: Array, values: Values, family: Any, cut: Cut) -> Values:
        keys, layout = jax.random.split(key, 5), self.layout
        ratios, inverses = self._draw_inverses(keys[0], family, cut)
        information, pulls = jax.vmap(layout.information)(cut.segments, inverses)
        noise = jax.random.normal(keys[1], (len(pulls) + 1, len(self.mean)), self.mean.dtype)
        values = dict(values)
        if layout.common:
            values["mean"] = self._draw_mean(noise[0], *cut.total((information, pulls)))
            coefficients = repeat(values["mean"], len(pulls))
        else:
            priors = repeat(family.precision, len(pulls))
            if family.conjugate:
                priors = jax.vmap(kron)(priors, inverses)
            pulls += jax.vmap(product, (0, None))(priors, values["mean"])
            coefficients = jax.vmap(draw_normal)(noise[1:], information + priors, pulls)
            weighted = jax.vmap(product)(priors, coefficients)
            values["mean"] = self._draw_mean(noise[0], *cut.total((priors, weighted)))
        gaps = coefficients - values["mean"][None, :]
        if self.precision_prior is not None:
            units = inverses if family.conjugate else repeat(values["shared"], len(gaps))
            values["precision"] = self._draw_precision(keys[2], gaps, units, cut)
        if layout.covariance != "own" and not self.known:
            values["shared"] = self._draw_shared(keys[3], values, coefficients, ratios, cut)
            inverses = ratios[:, None, None] * values["shared"][None]
        if self.scale_prior is not None:
            values["scale"] = self._draw_scale(keys[4], values, inverses, cut)
        return values | {"coefficients": coefficients, "inverses": inverses}

    def _draw_inverses(self, key: Array, family: NormalSegments, cut: Cut) -> tuple[Array, Array]:
        """Each segment's inverse covariance, and its ratio to the shared one."""
        df, scale, ratio, shape = family.spread
        sizes, ratios = cut.segments.weight, jnp.ones_like(cut.segments.weight)
        residuals = jax.vmap(family.reduced)(cut.segments)[1]
        if self.layout.covariance == "own":
            scales = jnp.where(cut.used[:, None, None], scale[None] + residuals, self.typical[None])
            return ratios, draw_wishart(key, jnp.where(cut.used, df + sizes, len(scale)), scales)
        if self.layout.covariance == "proportional":
            if ratio is None:
                shapes = jnp.where(cut.used, shape + len(scale) * sizes / 2, 1)
                rates = shape + jnp.sum(family.shared[None] * residuals, (1, 2)) / 2
                ratio = jax.random.gamma(key, shapes, dtype=shapes.dtype) / rates
            ratios = jnp.where(cut.used & family.is_later(cut.segments), ratio, ratios)
        return ratios, ratios[:, None, None] * family.shared[None]

    def _draw_mean(self, noise: Array, precision: Array, pull: Array) -> Array:
        if self.mean_precision is None:
            return self.mean
        pull += product(self.mean_precision, self.mean)
        return draw_normal(noise, precision + self.mean_precision, pull)

    def _draw_precision(self, key: Array, gaps: Array, units: Array, cut: Cut) -> Array:
        assert self.precision_prior is not None
        df, inverse_scale = self.precision_prior
        seen, squares = jnp.sum(cut.used).astype(df.dtype), jax.vmap(jnp.outer)(gaps, gaps)
        if inverse_scale.size == 1:
            weights = (
                kron(self.precision[None], units) if self.layout.scaled else self.precision[None]
            )
            seen, squares = seen * gaps.shape[1], jnp.sum(weights * squares, (1, 2), keepdims=True)
        return draw_wishart(key, (df + seen)[None], (inverse_scale + cut.total(squares))[None])[0]

    def _draw_shared(
        self, key: Array, values: Values, coefficients: Array, ratios: Array, cut: Cut
    ) -> Array:
        layout, seen = self.layout, cut.segments.weight
        squares = ratios[:, None, None] * jax.vmap(layout.residual)(cut.segments, coefficients)
        if layout.scaled and not layout.common:
            gaps = (coefficients - values["mean"][None, :]).reshape(len(seen), -1, layout.columns)
            squares += jax.vmap(quadratic, (0, None))(gaps, self._precision(values))
            seen += gaps.shape[1]
        df = self.spread.df + cut.total(seen)
        scale = values["scale"] * self.spread.scale + cut.total(squares)
        return draw_wishart(key, df[None], scale[None])[0]

    def _draw_scale(self, key: Array, values: Values, inverses: Array, cut: Cut) -> Array:
        assert self.scale_prior is not None
        (shape, rate, floor), (df, base, _, _) = self.scale_prior, self.spread
        own = self.layout.covariance == "own"
        shape += df * len(base) / 2 * (jnp.sum(cut.used).astype(df.dtype) if own else 1)
        rate += jnp.sum(base * (cut.total(inverses) if own else values["shared"])) / 2
        centre = jnp.log(self._typical_scale())

        def log_density(u: Array) -> Array:
            return shape * u - rate * jnp.exp(u) - floor * jnp.exp(-u)

        point, reach = jnp.log(values["scale"]), _SCALE_REACH
        return jnp.exp(slice_draw(key, log_density, point, centre - reach, centre + reach))

    def _report(self, values: Values) -> NamedDraws:
        def outward(coefficients: Array) -> Array:
            found = product(self.outward, coefficients) + self.offset
            return found[0] if self.name == "mean" and not self.vector else found

        covariances = jax.vmap(lambda inverse: factor(inverse).inverse)(values["inverses"])
        variances = jnp.diagonal(covariances, axis1=1, axis2=2)
        parameters = {
            self.name: jax.vmap(outward)(values["coefficients"]),
            "variance": variances if self.vector else variances[:, 0],
        }
        if self.vector:
            parameters["covariance"] = covariances
        population = {}
        if self.mean_precision is not None and not self.layout.common:
            population["prior_mean"] = outward(values["mean"])
        if self.precision_prior is not None:
            drawn = values["precision"]
            if drawn.size > 1:
                drawn = quadratic(invert_lower(self.outward.T).T, drawn)
            population["prior_precision"] = drawn if drawn.size > 1 else drawn[0, 0]
        if self.scale_prior is not None:
            population["prior_scale"] = values["scale"]
        return NamedDraws(parameters, population)

    def _signal(self, parameters: Values, row: Row) -> Array:
        line = parameters[self.name]
        if self.name == "mean":
            return line
        lead = int(self.layout.intercept)
        return jnp.sum(line[:lead]) + jnp.sum(line[lead:] * self.layout.regressors(row))

    def _observation(self, parameters: Values, row: Row) -> Law:
        return law(
            "norm", loc=self._signal(parameters, row), scale=jnp.sqrt(parameters["variance"])
        )
