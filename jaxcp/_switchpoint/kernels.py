"""The density of one switchpoint, in pure JAX, for `switchpoint` and for the pure evidence.

The line is flat and the variance has the density 1 / variance, with a bend or without. Let q(g) be
the sum of squares of max(x - g, 0) around its own straight line, and R that of y. Then

    reference:  bend flat,                        p(g) ~ q^(-1/2) RSS^(-(n - 3)/2)
    auto:       bend ~ Normal(0, G variance / q), p(g) ~ (RSS + (R - RSS) / (1 + G))^(-(n - 2)/2)

where G is R over the noise variance of the best fit, and at least n. The first is
Schoeman (3.6.7), and its fractional Bayes factor (3.6.12).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._numerics.special import log
from jaxcp._numerics.trees import select, take
from jaxcp._switchpoint.least_squares import Gaps, SideLine, running_lines


class Rows(NamedTuple):
    """The first `size` rows by ascending x, in units of its range. Padding repeats the last."""

    from_first: Any  # x less the first x
    to_last: Any  # the last x less x: each is exact near its own end, where a line has few rows
    widths: Any  # from each x to the next
    rest: Any  # y around its straight line, and 0 in the padding
    size: Any
    floor: Any  # the sum of squares that rounding can leave


class Squares(NamedTuple):
    """Given g, the noise variance is (`shrinkage` x RSS + `added`) over a chi-square."""

    shrinkage: Any  # of the bend
    added: Any
    total: Any  # the same sum without a bend

    def of(self, residual: Any) -> Any:
        """That sum, for some RSS."""
        return self.shrinkage * residual + self.added


class Survey(NamedTuple):
    """Every gap between neighbouring x. Those that are not `real` borrow the numbers of one."""

    gaps: Gaps
    real: Any  # whether it has a width, and two distinct x on each side
    least: tuple[Any, Any]  # `Gaps.least`
    total: Any  # R
    ratio: Any  # G
    floor: Any

    def squares(self, reference: bool, power: Any = 1.0) -> Squares:
        """The terms of the density, at a power of the likelihood."""
        fading = 0 * self.ratio if reference else 1 / (1 + power * self.ratio)
        return Squares(1 - fading, fading * self.total + self.floor, self.total + self.floor)


def survey(rows: Rows) -> Survey:
    """The lines on both sides of each gap, from running sums, and the prior that they imply."""
    index = jnp.arange(len(rows.rest) - 1, dtype=jnp.int32)
    mirror, n = jnp.maximum(rows.size - 1 - index, 0), rows.size.astype(rows.rest.dtype)
    before = running_lines(rows.from_first[:-1], rows.rest[:-1])
    after = take(running_lines(rows.to_last[mirror], rows.rest[mirror]), jnp.maximum(mirror - 1, 0))
    gaps = Gaps(rows.widths, before, after)
    real = (rows.from_first[:-1] > 0) & (rows.widths > 0) & (rows.to_last[1:] > 0)
    gaps = select(real, gaps, take(gaps, jnp.argmax(real)))
    least, total = gaps.least(), jnp.sum(rows.rest**2)
    ratio = jnp.maximum(n, total * jnp.maximum(n - 4, 1) / (jnp.min(least[0]) + rows.floor))
    return Survey(gaps, real, least, total, ratio, rows.floor)


def log_density(squares: Squares, fit: tuple[Array, Array], freedom: Any, reference: bool) -> Array:
    """log p(g), less a constant, from `Gaps.fit` at g."""
    value = -freedom / 2 * log(squares.of(fit[0]) / squares.total)
    return value - log(fit[1]) / 2 if reference else value


def log_densities(
    gaps: Gaps, offsets: Array, squares: Squares, freedom: Any, *, reference: bool
) -> Array:
    """`log_density` at `offsets`, whose last axis runs over the gaps."""
    return jax.vmap(lambda at: log_density(squares, gaps.fit(at), freedom, reference))(offsets)


def in_cells(table: Array, offsets: Array, terms: Array, *, reference: bool) -> Array:
    """`log_densities`, with its other arguments as two arrays: each costs the host some time."""
    gaps = Gaps(table[0], SideLine(*table[1:7]), SideLine(*table[7:]))
    return log_densities(gaps, offsets, Squares(*terms[:3]), terms[3], reference=reference)


def bounded(rows: Rows, freedoms: Array, *, reference: bool) -> tuple[Survey, Array]:
    """The `survey`, and for each of `freedoms` about the largest log density in each gap."""
    found = survey(rows)
    squares = found.squares(reference)
    tops = jax.vmap(lambda f: log_density(squares, found.least, f, reference))(freedoms)
    least = jnp.min(found.least[0]), None
    return found._replace(least=least), jnp.where(found.real[None], tops, -jnp.inf)
