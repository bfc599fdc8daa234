"""Normal segments given their population: what a normal hierarchy scores segmentations with.

A row is y = design @ B + e, with q coefficients for each of p columns, and one of p and q is 1.
Coefficients are vectors of length d = p q, in coordinates in which x and y are centred.

Where a segment's coefficients b and its covariance cannot both be integrated out, b stays in the
state as noise: b = centre + root @ noise, with a centre and root that follow the segment's data.
Every row holds such noise, for the segment that would start there. Given all of it the segments
are independent, and each scores prior x likelihood x Jacobian over the density of its noise.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._models.contract import Row, SegmentModel
from jaxcp._numerics import moments
from jaxcp._numerics.special import LOG_2PI, finite_or, lgamma, log
from jaxcp._numerics.trees import Frozen, static
from jaxcp._sampling.matrices import Whitener, factor, product, quadratic
from jaxcp._sampling.range_table import entry

NOISE_WIDTH = 0.6  # of the logistic noise: about a standard normal, with heavier tails


class CentredMoments(NamedTuple):
    """Centred moments of the regressors and y."""

    weight: Array
    mean: Array
    scatter: Array
    ahead: Array  # the rows from the segment's start to the padded end; 0 if it is empty


class ModelShape(Frozen):
    """The shape of a normal linear model, and which parameters its segments have in common."""

    centre: Array  # of the regressors and y
    intercept: bool = static()
    slopes: int = static()
    common: bool = static()  # whether all segments have the same coefficients
    covariance: str = static()  # "shared", "own", or "proportional" to the first segment's
    scaled: bool = static()  # whether the coefficients' prior is in units of the covariance

    @property
    def columns(self) -> int:
        """p."""
        return self.centre.shape[-1] - self.slopes

    def regressors(self, row: Row) -> Array:
        """The row's x, or else powers of its time."""
        if row.x is not None:
            return row.x
        return jnp.array([row.time ** (i + 1) for i in range(self.slopes)], row.y.dtype)

    def _design(self, data: CentredMoments) -> Array:
        return jnp.concatenate(
            [jnp.ones(int(self.intercept), data.mean.dtype), data.mean[: self.slopes]]
        )

    def gram(self, data: CentredMoments) -> tuple[Array, Array]:
        """design.T @ design, and design.T @ y."""
        design, lead, s = self._design(data), int(self.intercept), self.slopes
        square = data.weight * jnp.outer(design, design)
        cross = data.weight * jnp.outer(design, data.mean[s:])
        if not s:
            return square, cross
        scatter = jnp.pad(data.scatter, ((lead, 0), (lead, 0)))
        return square + scatter[: lead + s, : lead + s], cross + scatter[: lead + s, lead + s :]

    def residual(self, data: CentredMoments, coefficients: Array) -> Array:
        """The sum of the residuals' outer products."""
        table = coefficients.reshape(-1, self.columns)
        gap = data.mean[self.slopes :] - product(table.T, self._design(data))
        within = data.scatter
        if self.slopes:
            contrast = jnp.concatenate([-table[int(self.intercept) :], jnp.ones_like(table[:1])])
            within = jnp.maximum(quadratic(contrast, within), 0)
        return within + data.weight * jnp.outer(gap, gap)

    def information(self, data: CentredMoments, precision: Array) -> tuple[Array, Array]:
        """The data's precision on the coefficients, and its product with their estimate."""
        square, cross = self.gram(data)
        return kron(square, precision), product(cross, precision).reshape(-1)


def kron(by_coefficient: Array, by_column: Array) -> Array:
    """The Kronecker product of two matrices of which one is 1 x 1."""
    return by_coefficient * by_column


class NormalSums(SegmentModel):
    """A family whose statistics are `CentredMoments`. It reads `ahead` from `Row.derived`."""

    layout: ModelShape
    _commutative: ClassVar[bool] = True

    def statistics(self, row: Row) -> CentredMoments:
        point = jnp.concatenate([self.layout.regressors(row), jnp.atleast_1d(row.y)])
        scatter = jnp.zeros((len(point), len(point)), point.dtype)
        return CentredMoments(
            jnp.ones((), point.dtype), point - self.layout.centre, scatter, row.derived
        )

    def merge(self, left: CentredMoments, right: CentredMoments) -> CentredMoments:
        weight, mean, scatter = moments.merge(left, right)
        return CentredMoments(weight, mean, scatter, jnp.maximum(left.ahead, right.ahead))


class Spread(NamedTuple):
    """A covariance's prior. InverseWishart(df, scale) is each segment's own, or the shared one's.

    A proportional precision is the shared one times `ratio`, or if that is None times a
    Gamma(ratio_shape, ratio_shape) number. Zero degrees of freedom or shape stand for no prior.
    """

    df: Array
    scale: Array
    ratio: Array | None
    ratio_shape: Array


class NormalSegments(NormalSums):
    """Independent segments with coefficients ~ Normal(mean, 1 / precision), or all equal to it."""

    mean: Array
    precision: Array  # (q, q) in units of the covariance if `conjugate`, and else (d, d)
    spread: Spread
    shared: Array  # the inverse of the shared covariance, or of a typical one
    noise: Array | None  # (rows + 1, d), by `CentredMoments.ahead`
    length: int = static()

    @property
    def conjugate(self) -> bool:
        """Whether coefficients and covariance integrate out together."""
        return is_conjugate(self.layout)

    def is_later(self, data: CentredMoments) -> Array:
        """Whether this is not the first segment."""
        return data.ahead < self.length

    def working_precision(self, data: CentredMoments, residual: Array) -> Array:
        """About the inverse of the segment's covariance. It is exact if that is not sampled."""
        df, scale, ratio, shape = self.spread
        if self.layout.covariance == "own":
            return (df + data.weight) * factor(scale + residual).inverse
        if self.layout.covariance == "shared":
            return self.shared
        if ratio is None:
            seen = self.layout.columns * data.weight
            ratio = (2 * shape + seen) / (2 * shape + jnp.sum(self.shared * residual))
        return self.shared * jnp.where(self.is_later(data), ratio, 1)

    def approximation(self, data: CentredMoments) -> tuple[Array, Whitener]:
        """The coefficients' posterior centre and precision, given a working covariance."""
        pull = product(self.precision, self.mean)

        def given(precision: Array) -> tuple[Array, Whitener]:
            information, seen = self.layout.information(data, precision)
            found = factor(information + self.precision)
            return found.solve(seen + pull), found

        if self.noise is None:
            return given(self.working_precision(data, self.spread.scale))
        rough, _ = given(self.shared)
        return given(self.working_precision(data, self.layout.residual(data, rough)))

    def reduced(self, data: CentredMoments) -> tuple[Array, Array]:
        """The log weight that the coefficients leave, and the residual that the covariance sees."""
        layout = self.layout
        if layout.common:
            return jnp.zeros_like(data.weight), layout.residual(data, self.mean)
        prior = factor(self.precision).log_det
        if self.conjugate:
            (square, cross), mean = layout.gram(data), self.mean.reshape(-1, layout.columns)
            found = factor(square + self.precision)
            table = found.solve(cross + product(self.precision, mean))
            residual = layout.residual(data, table) + quadratic(table - mean, self.precision)
            return layout.columns / 2 * (prior - found.log_det), residual
        coefficients, found = self.approximation(data)
        weight = (prior - found.log_det) / 2
        if self.noise is not None:
            noise = entry(self.noise, data.ahead.astype(jnp.int32))
            coefficients += product(found.whiten.T, noise)
            weight -= _noise_density(noise) + len(noise) / 2 * LOG_2PI
        gap = coefficients - self.mean
        weight -= jnp.sum(gap * product(self.precision, gap)) / 2
        return weight, layout.residual(data, coefficients)

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        columns, (df, scale, _, _) = self.layout.columns, self.spread
        if self.layout.covariance != "own":
            return size / 2 * (factor(self.shared).log_det - columns * LOG_2PI)
        proper = df > 0
        constant = df / 2 * factor(scale).log_det - _log_gamma(
            jnp.where(proper, df, columns), columns
        )
        gamma = jnp.vectorize(lambda rows: _log_gamma(df + rows, columns))(size)
        return gamma + jnp.where(proper, constant, 0) - size * (columns / 2 * math.log(math.pi))

    def _data_term(self, statistics: CentredMoments, power: ArrayLike) -> Array:
        weight, residual = self.reduced(statistics)
        df, scale, ratio, shape = self.spread
        if self.layout.covariance == "own":
            fit = -(df + statistics.weight) / 2 * factor(scale + residual).log_det
            return finite_or(weight + fit, -jnp.inf)
        half, seen = (
            jnp.sum(self.shared * residual) / 2,
            self.layout.columns * statistics.weight / 2,
        )
        if self.layout.covariance == "shared":
            return weight - half
        if ratio is None:
            some = jnp.where(shape > 0, shape, 1)
            constant = jnp.where(shape > 0, some * log(some) - lgamma(some), 0)
            later = constant + lgamma(shape + seen) - (shape + seen) * jnp.log(shape + half)
        else:
            later = seen * log(ratio) - ratio * half
        return finite_or(weight + jnp.where(self.is_later(statistics), later, -half), -jnp.inf)

    def log_marginal(self, statistics: CentredMoments, power: ArrayLike = 1.0) -> Array:
        return self._size_term(statistics.weight, power) + self._data_term(statistics, power)


def is_conjugate(layout: ModelShape) -> bool:
    """Whether the coefficients' prior is in units of their own segment's covariance."""
    return layout.scaled and not layout.common and layout.covariance != "proportional"


def needs_noise(layout: ModelShape, spread: Any) -> bool:
    """Whether each segment's coefficients stay in the state."""
    sampled = {"own": True, "shared": False, "proportional": spread.ratio is None}
    return sampled[layout.covariance] and not (layout.common or is_conjugate(layout))


def _noise_density(noise: Array) -> Array:
    size = jnp.abs(noise) / NOISE_WIDTH
    return -jnp.sum(size + 2 * log(1 + jnp.exp(-size)) + math.log(NOISE_WIDTH))


def _log_gamma(df: Array, columns: int) -> Array:
    """log Gamma_p(df / 2) less its constant, or -inf where it diverges."""
    halves = (df - jnp.arange(columns, dtype=df.dtype)) / 2
    return jnp.where(halves[-1] > 0, jnp.sum(lgamma(jnp.where(halves > 0, halves, 1))), -jnp.inf)


def draw_noise(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Noise from its own distribution, for the rows at which no segment starts."""
    return NOISE_WIDTH * jax.random.logistic(key, shape, dtype)
