"""The statistics of a run of rows under AR(1) errors, and a filter along the segments.

For errors e with e[t] = rho e[t - 1] + innovation, the squared innovations after the first row are

  rho sum (e[t] - e[t - 1])² + (1 - rho)² sum e[t]² + rho (1 - rho) e[last]² - (1 - rho) e[first]²,

so four statistics serve every rho. The first row of a segment needs only the error before it,
which given the earlier rows is normal. That is all that the filter carries from one to the next.

The model is Schoeman's, of sections 2.7.5 and 3.7.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._numerics import layouts, moments
from jaxcp._numerics.layouts import Scatter, Vector
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.special import log
from jaxcp._numerics.trees import add, select
from jaxcp._numerics.triangular import cholesky, solve_lower


class Run(NamedTuple):
    """The regressors and y of adjacent rows."""

    cloud: Moments
    steps: Scatter  # the products of the differences between neighbours
    first: Vector
    last: Vector

    @property
    def weight(self) -> Array:
        return self.cloud.weight


def of_point(values: Array) -> Run:
    """The run of one row."""
    cloud = layouts.of_point(values, False)
    return Run(cloud, cloud.scatter, cloud.mean, cloud.mean)


def merge(left: Run, right: Run) -> Run:
    """Two runs, one after the other. Either may be empty."""
    some_left, some_right = left.weight > 0, right.weight > 0
    joined = (some_left & some_right).astype(left.weight.dtype)
    step = layouts.gap(right.first, left.last)
    return Run(
        moments.merge(left.cloud, right.cloud),
        moments.plus_outer(add(left.steps, right.steps), joined, step),
        select(some_left, left.first, right.first),
        select(some_right, right.last, left.last),
    )


class Correlation(NamedTuple):
    """rho, with 1 - rho and 1 + rho to full precision."""

    rho: Array
    below: Array
    above: Array
    log_room: Array  # log(1 - rho²)


def correlation(u: Array) -> Correlation:
    """rho = tanh(u)."""
    grown = jnp.exp(2 * u)
    below = 2 / (1 + grown)
    above = below * grown
    return Correlation((above - below) / 2, below, above, log(below * above))


class Lead(NamedTuple):
    """What is known of a segment's first error: its mean, and its precision in observations."""

    mean: Array
    weight: Array


def _lowered(point: Vector, amount: Array) -> Vector:
    """`point` with `amount` taken off its y."""
    if isinstance(point, tuple):
        return (*point[:-1], point[-1] - amount)
    return point - jnp.where(jnp.arange(len(point)) == len(point) - 1, amount, 0)


def whitened(run: Run, at: Correlation, weight: ArrayLike, lead: Lead) -> Moments:
    """Independent rows with the same likelihood, as measured from the run's mean.

    `weight` is the precision of an innovation, in observations.
    """
    rho, below, later = at.rho, at.below, jnp.maximum(run.weight - 1, 0)
    first, last = (layouts.gap(end, run.cloud.mean) for end in (run.first, run.last))
    total = jax.tree.map(lambda a, b: rho * b - a, first, last)  # of the later innovations
    inverse = 1 / jnp.maximum(later, 1)
    within = jax.tree.map(lambda a, b: rho * a + below**2 * b, run.steps, run.cloud.scatter)
    for factor, point in ((rho * below, last), (-below, first), (-inverse, total)):
        within = moments.plus_outer(within, factor, point)
    first = _lowered(first, lead.mean)
    size = lead.weight + weight * below**2 * later
    share = 1 / size
    mean = jax.tree.map(lambda a, b: (lead.weight * a + weight * below * b) * share, first, total)
    gap = jax.tree.map(lambda a, b: b - later * below * a, first, total)
    between = lead.weight * weight * share * inverse
    return Moments(size, mean, moments.plus_outer(layouts.scaled(within, weight), between, gap))


class Regressed(NamedTuple):
    """y regressed on the other variables, and the error that this leaves at one point."""

    log_determinant: Array
    residual: Array
    error: Array
    leverage: Array  # the part of that error's variance that is due to the slopes


def regress(cloud: Moments, point: Vector) -> Regressed:
    """Gaussian elimination, with `point` carried along. Pivots lost to rounding are raised."""
    rest: Any = layouts.gap(point, cloud.mean)
    if not isinstance(rest, tuple):
        floor = moments.rounding(jnp.diag(cloud.scatter))
        raised = cloud.scatter + jnp.diag(jnp.where(floor > 0, floor, 1))
        root = cholesky(raised[:-1, :-1])
        sides = jnp.stack([cloud.scatter[:-1, -1], rest[:-1]], 1)
        fit, reach = solve_lower(root, sides).T
        residual = jnp.maximum(cloud.scatter[-1, -1] - fit @ fit, floor[-1])
        volume = 2 * jnp.sum(log(jnp.diag(root)))
        return Regressed(volume, residual, rest[-1] - fit @ reach, reach @ reach)
    rows, rest = [list(row) for row in cloud.scatter], list(rest)
    volume = leverage = jnp.zeros_like(cloud.weight)
    for j in range(len(rows) - 1):
        floor = moments.rounding(cloud.scatter[j][j])
        pivot = jnp.where(floor > 0, jnp.maximum(rows[j][j], floor), 1)
        volume, leverage = volume + log(pivot), leverage + rest[j] ** 2 / pivot
        for i in range(j + 1, len(rows)):
            multiplier = rows[i][j] / pivot
            rest[i] = rest[i] - multiplier * rest[j]
            for k in range(j + 1, i + 1):
                rows[i][k] = rows[i][k] - multiplier * rows[k][j]
    residual = jnp.maximum(rows[-1][-1], moments.rounding(jnp.abs(cloud.scatter[-1][-1])))
    return Regressed(volume, residual, rest[-1], leverage)
