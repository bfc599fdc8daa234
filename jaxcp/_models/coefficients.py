"""Priors on one segment's coefficients, and what the data make of them.

A normal prior scaled by the variance is the same as imaginary observations. So it is held as
`Moments` of the regressors and y, and the posterior is their merge with the segment's.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._errors import InputError
from jaxcp._models.contract import Row
from jaxcp._numerics import moments
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.special import log
from jaxcp._numerics.trees import Frozen, static
from jaxcp._priors.conjugate import NormalInverseGamma


class Fit(NamedTuple):
    """What is left of a segment once its slopes and intercept are integrated out."""

    log_volume: Array  # the slopes' determinant term; -inf if they are not identified
    residual: Array  # the sum of squares, the prior's included
    rounding: Array  # a residual no larger than this is an exact fit


class Solved(NamedTuple):
    """Given the variance, coefficients ~ Normal(mean, variance * root @ root.T)."""

    mean: Array
    root: Array


class Coefficients(Frozen):
    """The prior on an intercept and `slopes` slopes. This one is flat."""

    slopes: int = static()
    proper: ClassVar[bool] = False

    def regressors(self, row: Row) -> list[Array]:
        """The regressors of one row: its x, or else powers of its time."""
        if row.x is None:
            return [row.time ** (i + 1) for i in range(self.slopes)]
        return [row.x[i] for i in range(self.slopes)]

    def updated(self, data: Moments, power: ArrayLike) -> Moments:
        """The moments of the posterior."""
        return moments.weighted(data, power)

    def intercept_volume(self, weight: ArrayLike) -> Array:
        """The intercept's determinant term, which depends on the segment's size alone."""
        return -log(jnp.where(jnp.greater(weight, 0), weight, 1)) / 2

    def fit(self, data: Moments, power: ArrayLike) -> Fit:
        """Integrate the coefficients out of likelihood^power."""
        scatter = self.updated(data, power).scatter
        pivots, residual, singular = moments.eliminate(scatter)
        volume = -sum((log(pivot) for pivot in pivots), jnp.zeros_like(residual)) / 2
        rounding = moments.rounding(scatter[-1][-1])
        return Fit(jnp.where(singular, -jnp.inf, volume), residual, rounding)

    def solve(self, data: Moments) -> Solved:
        """The posterior of the coefficients, the intercept first."""
        weight, means, triangle = self.updated(data, 1.0)
        level = 1 / jnp.sqrt(weight)
        if not self.slopes:
            return Solved(means[-1][None], level[None, None])
        centre, scatter = jnp.stack(means[:-1]), moments.dense(triangle)
        # Equilibrated, so that the units of the regressors cost no accuracy.
        unit = jnp.sqrt(jnp.diag(scatter)[:-1])
        factor = jnp.linalg.cholesky(scatter[:-1, :-1] / jnp.outer(unit, unit))
        root = jnp.linalg.inv(factor).T / unit[:, None]
        slopes = root @ (root.T @ scatter[:-1, -1])
        top = jnp.concatenate([level[None], -centre @ root])
        rest = jnp.concatenate([jnp.zeros_like(slopes)[:, None], root], 1)
        mean = jnp.concatenate([(means[-1] - centre @ slopes)[None], slopes])
        return Solved(mean, jnp.concatenate([top[None], rest]))


class Conjugate(Coefficients):
    """The normal prior that the `imaginary` observations stand for."""

    imaginary: Moments
    proper: ClassVar[bool] = True

    def prior(self, data: Moments) -> Moments:
        """The imaginary observations of the segment that has these data."""
        return self.imaginary

    def updated(self, data: Moments, power: ArrayLike) -> Moments:
        return moments.merge(self.prior(data), moments.weighted(data, power))

    def intercept_volume(self, weight: ArrayLike) -> Array:
        return -log(1 + weight / self.imaginary.weight) / 2

    def fit(self, data: Moments, power: ArrayLike) -> Fit:
        after, residual, _ = moments.eliminate(self.updated(data, power).scatter)
        before = moments.eliminate(self.prior(data).scatter).pivots
        zero = jnp.zeros_like(residual)
        volume = -sum((log(a / b) for a, b in zip(after, before, strict=True)), zero) / 2
        return Fit(volume, residual, zero)


class Local(Conjugate):
    """A prior on the line within its own segment: on the level at the middle, and on the rise.

    Each slope's variance is the level's over the regressor's variance in the segment. The
    diagonal of `imaginary.scatter` is a floor for segments in which a regressor is constant.
    """

    def prior(self, data: Moments) -> Moments:
        weight, mean, floor = self.imaginary
        share = weight / jnp.maximum(data.weight, 1)
        scatter = tuple(
            (*row[:-1], row[-1] + share * data.scatter[i][i]) for i, row in enumerate(floor[:-1])
        )
        return Moments(weight, (*data.mean[:-1], mean[-1]), (*scatter, floor[-1]))


def conjugate(prior: NormalInverseGamma, slopes: int) -> Conjugate:
    """The imaginary observations that an explicit prior stands for."""
    size = slopes + 1
    mean, precision = jnp.asarray(prior.mean), jnp.asarray(prior.precision)
    if mean.shape not in ((), (size,)) or precision.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"The prior's mean has shape {mean.shape} and its precision {precision.shape}, but the "
            f"model has {size} coefficient(s). Give ({size},) and ({size}, {size}), the "
            "intercept first, or numbers."
        )
    mean = jnp.broadcast_to(mean, (size,))
    if precision.ndim < 2:
        precision = jnp.diag(jnp.broadcast_to(precision, (size,)))
    weight = precision[0, 0]
    centre = precision[1:, 0] / weight
    within = precision[1:, 1:] - weight * jnp.outer(centre, centre)
    line = jnp.concatenate([jnp.eye(slopes, dtype=mean.dtype), mean[None, 1:]])
    means = (*(centre[i] for i in range(slopes)), mean[0] + centre @ mean[1:])
    return Conjugate(slopes, Moments(weight, means, moments.lower(line @ within @ line.T)))
