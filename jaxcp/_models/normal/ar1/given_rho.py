"""A normal linear family given the correlation of its AR(1) errors.

    m = |R|^(-1/2) x the m of `conjugate` for the rows R^(-1/2) [design, y],

which is the integrand of Schoeman (3.7.6).
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._models.contract import Row, SegmentModel
from jaxcp._models.normal.ar1 import statistics as runs
from jaxcp._models.normal.ar1.statistics import Correlation, Lead, Run
from jaxcp._models.normal.conjugate import KnownVariance, PooledSquares, SharedVariance
from jaxcp._numerics import layouts, least_squares, moments
from jaxcp._numerics.laws import Law, law
from jaxcp._numerics.layouts import Vector
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.quadrature.branch_and_bound import Lattice
from jaxcp._numerics.special import LOG_2PI, log
from jaxcp._numerics.trees import static


class FilteredSegment(NamedTuple):
    """One segment, given its own rows and the earlier ones."""

    pool: PooledSquares
    cloud: Moments  # the posterior of its coefficients, as measured from the run's mean
    error: Array  # the mean of its last error
    spread: Array  # and that error's variance, in units of the family's


def raw(run: Run) -> Moments:
    """The statistics that a family with independent errors would have."""
    weight, mean, products = run.cloud
    return least_squares.pack(weight, layouts.dense_vector(mean), layouts.dense_matrix(products))


def next_row(family: SegmentModel, parameters: dict[str, Array], row: Row) -> Law:
    """The law of `row.y`, given the row before it and one segment's parameters."""
    rho, previous = parameters["rho"], row.previous
    error = previous.y - family._signal(parameters, previous)
    width = jnp.sqrt(parameters["variance"] * (1 - rho**2))
    return law("norm", loc=family._signal(parameters, row) + rho * error, scale=width)


class GivenRho(SegmentModel):
    """The priors and the variance of `plain`, a family with independent errors, on `Run`s.

    With `floors`, the prior on the coefficients is "auto", and local to each segment. The
    family's variance is that of the errors or, if `innovations`, of their innovations, which
    stays finite for a random walk or a series without noise.
    """

    plain: Any
    floors: Vector | None  # what is added to each regressor's variance within a segment
    innovations: bool = static()
    _lagged: ClassVar[bool] = True

    @property
    def _proper(self) -> bool:
        return self.plain._proper

    @property
    def _min_size(self) -> int:
        return self.plain._min_size

    def _training_size(self, count: int) -> int:
        return self.plain._training_size(count)

    def _lost_because(self, fractional: bool) -> str | None:
        return self.plain._lost_because(fractional)

    @property
    def _known(self) -> bool:
        return isinstance(self.plain, KnownVariance)

    @property
    def _own(self) -> bool:
        """Whether each segment has its own unknown variance."""
        return not self._known and not isinstance(self.plain, SharedVariance)

    def statistics(self, row: Row) -> Run:
        return runs.of_point(jnp.stack([*self.plain.coefficients.regressors(row), row.y]))

    def merge(self, left: Run, right: Run) -> Run:
        return runs.merge(left, right)

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return self.plain._signal(parameters, row)

    def _log_precision(self, at: Correlation) -> Array:
        """The log of the family's variance over the innovations'."""
        return jnp.zeros_like(at.rho) if self.innovations else -at.log_room

    def _precision(self, at: Correlation) -> Array:
        return jnp.ones_like(at.rho) if self.innovations else 1 / (at.below * at.above)

    def _prior(self, run: Run, at: Correlation) -> tuple[Moments, Array]:
        """The imaginary observations as measured from the run's mean, and their log determinant."""
        coefficients = self.plain.coefficients
        imaginary = coefficients.imaginary
        if self.floors is None:
            weight, mean, products = least_squares.unpack(imaginary)
            gap = layouts.gap(layouts.vector(mean), run.cloud.mean)
            found = Moments(weight, gap, layouts.matrix(products))
            return found, least_squares.reduce(imaginary).log_determinant
        # The prior is worth as many rows whatever rho is, and a row says less of a level near 1.
        weight = imaginary.weight * at.below**2 * self._precision(at)
        size, mean, products = run.cloud
        count, level = coefficients.slopes, imaginary.mean[-1] - mean[-1]
        zero = jnp.zeros_like(level)
        squared = [
            products[i][i] / jnp.maximum(size, 1) + (not coefficients.intercept) * mean[i] ** 2
            for i in range(count)
        ]
        diagonal = [weight * (squared[i] + self.floors[i]) for i in range(count)]
        volume = sum((log(entry) for entry in diagonal), zero)
        if not isinstance(mean, tuple):
            gap = jnp.stack([*[zero] * count, level])
            return Moments(weight, gap, jnp.diag(jnp.stack([*diagonal, zero]))), volume
        rows = tuple((*[zero] * i, entry) for i, entry in enumerate([*diagonal, zero]))
        return Moments(weight, (*[zero] * count, level), rows), volume

    def _filter(
        self, run: Run, at: Correlation, power: ArrayLike, lead: Lead, log_volume: Array
    ) -> FilteredSegment:
        """Integrate out one segment's coefficients. `log_volume` is the term of its `lead`."""
        coefficients, zero = self.plain.coefficients, jnp.zeros_like(at.rho)
        cloud = runs.whitened(run, at, power * self._precision(at), lead)
        prior, volume = self._prior(run, at) if coefficients.proper else (None, zero)
        if coefficients.intercept:
            cloud = cloud if prior is None else moments.merge(cloud, prior)
            level = 1 / cloud.weight
            volume = volume + log(level if prior is None else level * prior.weight)
        else:
            origin = layouts.scaled(run.cloud.mean, -1)
            products = moments.plus_outer(
                cloud.scatter, cloud.weight, layouts.gap(cloud.mean, origin)
            )
            if prior is not None:
                products = jax.tree.map(jnp.add, products, prior.scatter)
            cloud, level = Moments(cloud.weight, origin, products), zero
        found = runs.regress(cloud, layouts.gap(run.last, run.cloud.mean))
        rows = power * run.weight
        volume = log_volume + (volume - found.log_determinant + rows * self._log_precision(at)) / 2
        pool = PooledSquares(rows - self.plain.spent, volume, found.residual, zero)
        return FilteredSegment(pool, cloud, found.error, level + found.leverage)

    def _fresh_lead(self, at: Correlation, power: ArrayLike) -> tuple[Lead, Array]:
        """The lead of errors that start from their stationary distribution, and its term."""
        weight = power * self._precision(at) * at.below * at.above
        return Lead(jnp.zeros_like(weight), weight), power * at.log_room / 2

    def _closed(self, pool: PooledSquares) -> Array:
        """The log marginal likelihood of segments that have one variance."""
        if not self._known:
            return self.plain._of_pool(pool)
        variance = self.plain.variance
        misfit = pool.freedom * (LOG_2PI + log(variance)) + pool.residual / variance
        return pool.log_volume - misfit / 2


class Restarted(GivenRho):
    """Errors that start afresh in each segment, with a known correlation."""

    at: Correlation

    @property
    def _shared(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.plain._shared

    def _pool(self, run: Run, power: ArrayLike) -> PooledSquares:
        return self._filter(run, self.at, power, *self._fresh_lead(self.at, power)).pool

    def log_marginal(self, statistics: Run, power: ArrayLike = 1.0) -> Array:
        return self._size_term(statistics.weight, power) + self._data_term(statistics, power)

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        if not self._own:
            return jnp.zeros_like(size)
        return self.plain._freedom_term(power * size - self.plain.spent)

    def _data_term(self, statistics: Run, power: ArrayLike) -> Array:
        if self._shared:  # asked only whether the segment is valid, which any variance answers
            return self._given(jnp.zeros_like(self.at.rho))[1]._data_term(statistics, power)
        pool = self._pool(statistics, power)
        if self._known:
            term = self._closed(pool)
        else:
            fitted = self.plain._residual_term(pool.freedom, pool.residual, pool.rounding)
            term = pool.log_volume + fitted
        if self._proper:
            return term
        # Whether a fit is exact or a regressor collinear does not depend on rho.
        plain = self.plain._data_term(raw(statistics), power)
        return jnp.where(jnp.isfinite(plain), term, plain)

    def _lattice(self, whole: Run, fraction: Array | None) -> Lattice:
        lattice = self.plain._lattice(raw(whole), fraction)
        # Whitening multiplies a sum of squares by at most 4 times the precision.
        return lattice._replace(low=lattice.low - jnp.log(4) - self._log_precision(self.at))

    def _given(self, u: Array) -> tuple[Array, SegmentModel]:
        density, known = self.plain._given(u)
        return density, self._replace(plain=known)
