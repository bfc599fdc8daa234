"""Priors on one segment's coefficients, and what the data make of them.

A normal prior scaled by the variance is the same as imaginary observations. So it is held as
`Moments` of the regressors and y, and the posterior is their merge with the segment's.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._errors import InputError
from jaxcp._models.contract import Row
from jaxcp._numerics import least_squares, moments
from jaxcp._numerics.least_squares import Solved
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.special import log
from jaxcp._numerics.trees import Frozen, select, static


class CoefficientFit(NamedTuple):
    """What is left of a segment once its slopes and intercept are integrated out."""

    log_volume: Array  # the slopes' determinant term; -inf if they are not identified
    residual: Array  # the sum of squares, the prior's included
    rounding: Array  # a residual no larger than this is an exact fit
    free: Any = 1.0  # 0 if the coefficients are known, and so take no degrees of freedom


class Coefficients(Frozen):
    """The prior on `slopes` slopes and, if there is one, an intercept. This one is flat."""

    slopes: int = static()
    intercept: bool = static(default=True, kw_only=True)
    anchored: ClassVar[bool] = False  # whether the prior depends on where the segment lies

    @property
    def proper(self) -> bool:
        return False

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.slopes + self.intercept

    def regressors(self, row: Row) -> list[Array]:
        """The regressors of one row: its x, or else powers of its time."""
        if row.x is None:
            return [row.time ** (i + 1) for i in range(self.slopes)]
        return [row.x[i] for i in range(self.slopes)]

    def design(self, row: Row) -> Array:
        """What multiplies each coefficient in one row."""
        regressors = self.regressors(row)
        one = jnp.ones_like(regressors[0] if regressors else row.y)
        return jnp.stack([one] * self.intercept + regressors)

    def statistics(self, row: Row) -> Any:
        """The statistics of one row."""
        point = least_squares.of_point([*self.regressors(row), row.y])
        return point if row.weights is None else point._replace(weight=row.weights)

    def merge(self, left: Any, right: Any) -> Any:
        """The statistics of two segments together."""
        return moments.merge(left, right)

    def rescaled(self, factor: ArrayLike) -> "Coefficients":
        """The prior with its precision multiplied by `factor`."""
        return self

    def intercept_volume(self, weight: Array) -> Array:
        """The determinant term that depends on the segment's size alone."""
        if not self.intercept:
            return jnp.zeros_like(weight)
        return -log(jnp.where(weight > 0, weight, 1)) / 2

    def fit(self, data: Moments, power: ArrayLike) -> CoefficientFit:
        """Integrate the coefficients out of likelihood^power."""
        found = least_squares.reduce(least_squares.weighted(data, power), origin=not self.intercept)
        volume = jnp.where(found.lost > 0, -jnp.inf, -found.log_determinant / 2)
        return CoefficientFit(volume, found.residual, found.rounding)

    def solve(self, data: Moments) -> Solved:
        """The posterior of the coefficients, the intercept first."""
        weight, mean, scatter = least_squares.unpack(data)
        slopes = least_squares.solve(
            least_squares.factor(weight, mean, scatter, origin=not self.intercept)
        )
        return least_squares.with_intercept(slopes, weight, mean) if self.intercept else slopes

    def most(self, whole: Moments) -> Array:
        """A bound on the residuals of any segmentation of the series, added up."""
        return least_squares.reduce(whole, origin=not self.intercept).total


class Conjugate(Coefficients):
    """The normal prior that the `imaginary` observations stand for.

    Without an intercept their means are zero, and only their scatter counts.
    """

    imaginary: Moments

    @property
    def proper(self) -> bool:
        return True

    def prior(self, data: Moments) -> Moments:
        """The imaginary observations of the segment that has these data."""
        return self.imaginary

    def rescaled(self, factor: ArrayLike) -> "Conjugate":
        return self._replace(imaginary=least_squares.weighted(self.imaginary, factor))

    def _share(self, weight: Array) -> Array:
        """The prior's share in the posterior of the level."""
        return self.imaginary.weight / (self.imaginary.weight + weight)

    def _updated(self, data: Moments, power: ArrayLike) -> Moments:
        weight = data.weight * power
        between = weight * self._share(weight) if self.intercept else weight
        return least_squares.apart(self.prior(data), least_squares.weighted(data, power), between)

    def intercept_volume(self, weight: Array) -> Array:
        if not self.intercept:
            return jnp.zeros_like(weight)
        return -log(1 + weight / self.imaginary.weight) / 2

    def fit(self, data: Moments, power: ArrayLike) -> CoefficientFit:
        after = least_squares.reduce(self._updated(data, power), origin=True)
        volume = (least_squares.reduce(self.imaginary).log_determinant - after.log_determinant) / 2
        return CoefficientFit(volume, after.residual, jnp.zeros_like(volume))

    def solve(self, data: Moments) -> Solved:
        between, gap, scatter = least_squares.unpack(self._updated(data, 1.0))
        slopes = least_squares.solve(least_squares.factor(between, gap, scatter, origin=True))
        if not self.intercept:
            return slopes
        mean = least_squares.unpack(data)[1] - self._share(data.weight) * gap
        return least_squares.with_intercept(slopes, self.imaginary.weight + data.weight, mean)

    def most(self, whole: Moments) -> Array:
        weight, mean, scatter = least_squares.unpack(self.imaginary)
        slopes = least_squares.solve(least_squares.factor(weight, mean, scatter))
        return least_squares.about(whole, least_squares.with_intercept(slopes, weight, mean).mean)


class Local(Conjugate):
    """Zellner's prior within each segment: the imaginary observations lie where its own do.

    They have the weight of `imaginary`, and y equal to its last mean. So the prior does not depend
    on how the regressors are scaled, shifted or mixed. The diagonal of `imaginary.scatter` is the
    precision of a slope on which the segment has no information.
    """

    def prior(self, data: Moments) -> Moments:
        weight, centre, floors = least_squares.unpack(self.imaginary)
        size, mean, scatter = least_squares.unpack(data)
        lost = least_squares.factor(size, mean, scatter, origin=not self.intercept).lost
        regressor = jnp.arange(len(mean)) < self.slopes
        if not self.intercept:
            scatter, mean = scatter + size * jnp.outer(mean, mean), jnp.zeros_like(mean)
        scatter = jnp.where(jnp.outer(regressor, regressor), scatter, 0)
        scatter = weight / jnp.where(size > 0, size, 1) * scatter
        floors = jnp.where(jnp.append(lost, False)[:, None], floors, 0)
        return least_squares.pack(weight, jnp.where(regressor, mean, centre), scatter + floors)

    def intercept_volume(self, weight: Array) -> Array:
        return -self.size / 2 * log(1 + weight / self.imaginary.weight)

    def fit(self, data: Moments, power: ArrayLike) -> CoefficientFit:
        found = least_squares.reduce(data, origin=not self.intercept)
        weight = data.weight * power
        explained = found.total - found.residual
        if self.intercept:
            explained = explained + data.weight * (data.mean[-1] - self.imaginary.mean[-1]) ** 2
        zero = jnp.zeros_like(explained)
        volume = found.lost / 2 * log(1 + weight / self.imaginary.weight) if self.slopes else zero
        return CoefficientFit(
            volume, (found.residual + self._share(weight) * explained) * power, zero
        )

    def most(self, whole: Moments) -> Array:
        return (
            whole.scatter[-1][-1] + whole.weight * (whole.mean[-1] - self.imaginary.mean[-1]) ** 2
        )


class Known(Coefficients):
    """Coefficients that are known. `vague` says whether the variance's prior is improper."""

    line: Array
    vague: bool = static()

    @property
    def proper(self) -> bool:
        return not self.vague

    def intercept_volume(self, weight: Array) -> Array:
        return jnp.zeros_like(weight)

    def fit(self, data: Moments, power: ArrayLike) -> CoefficientFit:
        residual = self.most(data) * power
        level = moments.rounding(data.weight * data.mean[-1] ** 2)
        rounding = moments.rounding(data.scatter[-1][-1] + level) * power
        return CoefficientFit(jnp.zeros_like(residual), residual, rounding, 0.0)

    def solve(self, data: Moments) -> Solved:
        return Solved(self.line, jnp.zeros(self.line.shape * 2, self.line.dtype))

    def most(self, whole: Moments) -> Array:
        return least_squares.about(
            whole, self.line if self.intercept else jnp.pad(self.line, (1, 0))
        )


class Marked(NamedTuple):
    """A segment's moments, and 1 or 0 for whether it holds the first row and the last."""

    moments: Moments
    first: Array
    last: Array

    @property
    def weight(self) -> Array:
        return self.moments.weight


class Anchored(Coefficients):
    """`free`, except in the first segment, the last or both, whose coefficients are known.

    A segment that is both the first and the last has those of `before`.
    """

    free: Coefficients
    before: Known | None
    after: Known | None
    anchored: ClassVar[bool] = True

    @property
    def proper(self) -> bool:
        return self.free.proper

    def statistics(self, row: Row) -> Marked:
        data = super().statistics(row)
        last = False if self.after is None else row.derived
        if last is None:
            raise InputError("after= needs a series that ends. Use before=, or use detect.")
        return Marked(data, *(jnp.asarray(flag, data.weight.dtype) for flag in (row.first, last)))

    def merge(self, left: Marked, right: Marked) -> Marked:
        merged = moments.merge(left.moments, right.moments)
        return Marked(merged, left.first + right.first, left.last + right.last)

    def rescaled(self, factor: ArrayLike) -> "Anchored":
        return self._replace(free=self.free.rescaled(factor))

    def _choose(self, data: Any, compute: Any) -> Any:
        chosen = compute(self.free)
        for known, flag in ((self.after, data.last), (self.before, data.first)):
            if known is not None:
                chosen = select(flag > 0, compute(known), chosen)
        return chosen

    def intercept_volume(self, weight: Array) -> Array:
        return jnp.zeros_like(weight)

    def fit(self, data: Any, power: ArrayLike) -> CoefficientFit:
        def whole_fit(prior: Coefficients) -> CoefficientFit:
            volume, residual, rounding, free = prior.fit(data.moments, power)
            volume = volume + prior.intercept_volume(data.weight * power)
            return CoefficientFit(volume, residual, rounding, jnp.full_like(residual, free))

        return self._choose(data, whole_fit)

    def solve(self, data: Any) -> Solved:
        return self._choose(data, lambda prior: prior.solve(data.moments))

    def most(self, whole: Any) -> Array:
        priors = (self.free, self.before, self.after)
        return jnp.sum(jnp.stack([p.most(whole.moments) for p in priors if p is not None]))


def normal_terms(mean: Any, precision: Any, size: int, dtype: Any) -> tuple[Array, Array]:
    """A prior's mean as a vector and its precision as a matrix, for `size` coefficients."""
    mean, precision = jnp.asarray(mean, dtype), jnp.asarray(precision, dtype)
    if mean.shape not in ((), (size,)) or precision.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"The prior's mean has shape {mean.shape} and its precision {precision.shape}, but the "
            f"model has {size} coefficient(s). Give ({size},) and ({size}, {size}), any "
            "intercept first, or numbers."
        )
    if precision.ndim < 2:
        precision = jnp.diag(jnp.broadcast_to(precision, (size,)))
    return jnp.broadcast_to(mean, (size,)), precision


def conjugate(flat: Coefficients, mean: Array, precision: Array) -> Conjugate:
    """The imaginary observations that a normal prior on these coefficients stands for."""
    if flat.intercept:
        weight = precision[0, 0]
        centre = precision[1:, 0] / weight
        within = precision[1:, 1:] - weight * jnp.outer(centre, centre)
        means, mean = jnp.append(centre, mean[0] + centre @ mean[1:]), mean[1:]
    else:
        weight, within = jnp.ones((), mean.dtype), precision
        means = jnp.zeros(flat.slopes + 1, mean.dtype)
    line = jnp.concatenate([jnp.eye(flat.slopes, dtype=mean.dtype), mean[None]])
    imaginary = least_squares.pack(weight, means, line @ within @ line.T)
    return Conjugate(flat.slopes, imaginary, intercept=flat.intercept)
