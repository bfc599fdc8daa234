"""The coefficients of all segments under AR(1) errors: a backward pass after the filter.

Segment j has the coefficients `mean` + `root` @ z[j]. In units of the standard deviation, z[j] is
standard normal given the rows up to its end, and depends on later rows only through the first
error of the next segment. So, with independent standard normal noise,

    z[j] = `shift` + `link` @ z[j + 1] + `rest` @ noise[j].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._models.normal.ar1.given_rho import FilteredSegment
from jaxcp._models.normal.ar1.statistics import Run
from jaxcp._numerics import layouts, least_squares
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.trees import select, take


class Lines(NamedTuple):
    """The terms above, for each segment."""

    mean: Array
    root: Array
    shift: Array
    link: Array
    rest: Array


def _alone(run: Run, cloud: Moments, intercept: bool) -> tuple[Array, ...]:
    """`mean` and `root`; the first error's mean; and how the first and last errors fall with z."""
    centre, origin = layouts.dense_vector(cloud.mean), layouts.dense_vector(run.cloud.mean)
    factor = least_squares.factor(cloud.weight, centre, layouts.dense_matrix(cloud.scatter))
    slopes = least_squares.solve(factor)
    first, last = (layouts.dense_vector(end) - origin - centre for end in (run.first, run.last))
    reaches = [end[:-1] @ slopes.root for end in (first, last)]
    line = slopes
    if intercept:
        line = least_squares.with_intercept(slopes, cloud.weight, origin + centre)
        reaches = [jnp.concatenate([lax.rsqrt(cloud.weight)[None], reach]) for reach in reaches]
    return *line, first[-1] - first[:-1] @ slopes.mean, *reaches


def lines(
    segments: Run,
    found: FilteredSegment,
    tied: Array,
    rho: Array,
    precision: Array,
    intercept: bool,
) -> Lines:
    """The joint posterior. `tied` says whether a segment's errors run on into another."""
    alone = jax.vmap(_alone, (0, 0, None))(segments, found.cloud, intercept)
    mean, root, first_error, first, last = alone
    identity = jnp.eye(mean.shape[1], dtype=mean.dtype)

    def backward(error: Array, last: Array, next_error: Array, next_first: Array) -> tuple:
        doubt = 1 + precision * rho**2 * (last @ last)
        gain = rho * precision / doubt * last
        rest = identity - rho / (1 + lax.rsqrt(doubt)) * jnp.outer(gain, last)
        return -gain * (next_error - rho * error), jnp.outer(gain, next_first), rest

    following = jnp.roll(first_error, -1), jnp.roll(first, -1, 0)
    terms = jax.vmap(backward)(found.error, last, *following)
    return Lines(mean, root, *select(tied, terms, (0 * identity[0], 0 * identity, identity)))


def margins(found: Lines) -> tuple[Array, Array, Array]:
    """The coefficients' means and variances, and the variances of after minus before."""

    def step(later: tuple[Array, ...], line: Lines) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        mean, covariance, next_root = later
        own = jnp.sum((line.root @ line.rest) ** 2, 1)
        passed = line.root @ line.link
        spread, steps = (own + jnp.sum(a @ covariance * a, 1) for a in (passed, next_root - passed))
        mean = line.shift + line.link @ mean
        covariance = line.link @ covariance @ line.link.T + line.rest @ line.rest.T
        return (mean, covariance, line.root), (line.mean + line.root @ mean, spread, steps)

    last = take(found, -1)
    start = jax.tree.map(jnp.zeros_like, (last.shift, last.rest, last.root))
    mean, spread, steps = lax.scan(step, start, found, reverse=True)[1]
    return mean, spread, steps[:-1]


def draw(key: Array, found: Lines, variance: Array) -> Array:
    """One joint draw of the coefficients, given each segment's variance."""
    noise = jax.random.normal(key, found.mean.shape, found.mean.dtype)

    def step(later: Array, slot: tuple[Lines, Array]) -> tuple[Array, Array]:
        line, noise = slot
        z = line.shift + line.link @ later + line.rest @ noise
        return z, line.mean + line.root @ z

    slots = found, jnp.sqrt(variance)[:, None] * noise
    return lax.scan(step, jnp.zeros_like(noise[0]), slots, reverse=True)[1]
