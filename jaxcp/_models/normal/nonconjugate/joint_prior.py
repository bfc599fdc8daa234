"""Coupled families with one normal prior over the coefficients of all the segments.

Data and prior are rows of one least-squares problem, with a block of columns for each segment
and y last. It is solved by orthogonalising, which squares nothing, so offsets cost no accuracy.

With W the rows' weights, P the prior's precision and Q that problem's residual sum of squares,

    m(segmentation) ~ |P|^(1/2) |P + X'WX|^(-1/2) |W|^(1/2) (b + Q/2)^-(a + n/2).

`TwoPhases` is the prior of Jadamus-Hacura, `Walk` that of Lee and Heghinian, and `Exchangeable`
that of Schoeman (2.7.1) and (3.2.24).
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._models.contract import Conditional
from jaxcp._models.normal.conjugate import PooledSquares
from jaxcp._models.normal.nonconjugate.base import Case, Nonconjugate, Point, weights_of
from jaxcp._models.weights import bare, log_root
from jaxcp._numerics import least_squares, moments
from jaxcp._numerics.least_squares import Factor, Solved
from jaxcp._numerics.moments import Moments
from jaxcp._numerics.quadrature import several_peaks
from jaxcp._numerics.special import lgamma, log
from jaxcp._numerics.trees import repeat, take
from jaxcp._numerics.triangular import cholesky


def rows_of(data: Moments, intercept: bool) -> Array:
    """Rows of [1, x, y], or of [x, y], with the products of `data` but for its residual."""
    weight, mean, scatter = least_squares.unpack(data)
    found = least_squares.factor(weight, mean, scatter)
    rows = found.upper * jnp.where(found.lost, 0, jnp.sqrt(found.pivots))[:, None]
    level = (
        jnp.sqrt(jnp.where(weight > 0, weight, 1))
        * (weight > 0)
        * jnp.pad(mean, (1, 0), constant_values=1)
    )
    rows = jnp.concatenate([level[None], jnp.pad(rows, ((0, 0), (1, 0)))])
    return rows if intercept else rows[:, 1:]


def orthogonalise(rows: Array) -> Factor:
    """Modified Gram-Schmidt."""
    index = jnp.arange(rows.shape[1])

    def step(rest: Array, j: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        products = jnp.sum(rest[:, j, None] * rest, 0)
        pivot = jnp.where(products[j] > 0, products[j], 1)
        multipliers = jnp.where(index > j, products / pivot, 0)
        found = pivot, products[j] <= 0, multipliers + (index == j)
        return rest - jnp.outer(rest[:, j], multipliers), found

    rest, found = lax.scan(step, rows, index[:-1])
    return Factor(*found, jnp.sum(rest[:, -1] ** 2))


def in_blocks(placement: Array, rows: Array) -> Array:
    """For each segment j, `rows[j]` in the blocks of columns that `placement[j]` weighs."""
    wide = placement[:, None, :, None] * rows[:, :, None, :-1]
    wide = jnp.concatenate([wide.reshape(*rows.shape[:2], -1), rows[:, :, -1:]], 2)
    return wide.reshape(-1, wide.shape[-1])


def _log_diagonal(root: Array) -> Array:
    return jnp.sum(log(jnp.abs(jnp.diagonal(root, axis1=-2, axis2=-1))))


def prior_rows(mean: Array, precision: Array) -> Array:
    """The triangular rows that stand for a normal prior."""
    root = cholesky(precision).T
    return jnp.concatenate([root, (root @ mean)[:, None]], 1)


class JointPrior(Nonconjugate):
    """`coefficients` is flat, and only makes the statistics. A subclass has the prior."""

    def _prior(self, case: Case, point: Point, weights: Array) -> tuple[Array, Array]:
        """The prior's rows, and half the log determinant of its precision."""
        raise NotImplementedError

    def _lines(self, slots: int) -> Array | None:
        """The prior mean of each segment's coefficients, if there is one."""
        raise NotImplementedError

    @property
    def _shared(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("variance",) if self.variances == "one" and self.variance is None else ()

    @property
    def _proper(self) -> bool:
        return not self.spent and (self.noise == "gamma" or self.variance is not None)

    @property
    def _comparable(self) -> bool:
        return True

    @property
    def _min_size(self) -> int:
        return 1

    def _training_size(self, count: int) -> int:
        return max(self.spent + 1, count + 1)

    def _case(self, families: Any, segments: Moments, power: ArrayLike) -> Case:
        flat, slots, held = self.coefficients, len(segments.weight), bare(segments)
        own = jax.vmap(lambda data: flat.fit(data, 1.0))(held)
        parts = (take(held, j) for j in range(slots))
        whole = flat.fit(functools.reduce(moments.merge, parts), 1.0)
        most, lines = jnp.broadcast_to(whole.residual, slots), self._lines(slots)
        if lines is not None:
            lines = lines if flat.intercept else jnp.pad(lines, ((0, 0), (1, 0)))
            most = jax.vmap(least_squares.about)(held, lines)
        rows = jax.vmap(lambda data: rows_of(data, flat.intercept))(held)
        centred = jax.vmap(lambda data: least_squares.reduce(data).residual)(held)
        exact, freedom = own.residual <= own.rounding, segments.weight * power
        prepared = rows, centred, whole.residual <= whole.rounding
        return Case(families, segments, power, own.residual, most, exact, freedom, prepared)

    def _fitted(self, case: Case) -> Array:
        if self.variances == "free" or not self.scaled:
            rows = jnp.sum(case.segments.weight)
            return jnp.all(case.exact) & (rows > len(case.least) * self.coefficients.size)
        return case.prepared[2] & bool(self.spent)

    def _data_rows(self, case: Case, point: Point, weights: Array, blocks: int) -> Array:
        rows = case.prepared[0] * jnp.sqrt(case.power * weights)[:, None, None]
        return in_blocks(jnp.eye(len(weights), blocks, dtype=rows.dtype), rows)

    def _factor(self, case: Case, point: Point, weights: Array) -> tuple[Factor, Array]:
        prior, volume = self._prior(case, point, weights)
        variance = self._variance_at(point)
        if not self.scaled and variance is not None:
            prior, volume = prior * jnp.sqrt(variance), volume + len(prior) * log(variance) / 2
        blocks = (prior.shape[1] - 1) // self.coefficients.size
        data = self._data_rows(case, point, weights, blocks)
        return orthogonalise(jnp.concatenate([data, prior])), volume

    def _pool_at(self, case: Case, point: Point, offsets: Array) -> PooledSquares:
        weights, sizes = weights_of(offsets), case.power * case.segments.weight
        found, volume = self._factor(case, point, weights)
        volume -= (jnp.sum(log(found.pivots)) + jnp.sum(sizes * offsets)) / 2
        volume += case.power * jnp.sum(log_root(case.segments))
        residual = found.residual + case.power * jnp.sum(weights * case.prepared[1])
        return PooledSquares(
            jnp.sum(sizes) - self.spent, volume, residual, jnp.zeros_like(residual)
        )

    def _solve_at(self, case: Case, point: Point, offsets: Array) -> Solved:
        mean, root = least_squares.solve(self._factor(case, point, weights_of(offsets))[0])
        size = self.coefficients.size
        return Solved(mean.reshape(-1, size), root.reshape(-1, size, len(mean)))


class TwoPhases(JointPrior):
    """A full precision across two phases. No change has its first diagonal block."""

    mean: Array  # (2, coefficients)
    precision: Array

    @property
    def _most_changes(self) -> int | None:
        return 1

    def _lines(self, slots: int) -> Array:
        return self.mean[:slots]

    def _prior(self, case: Case, point: Point, weights: Array) -> tuple[Array, Array]:
        phase = jnp.repeat(jnp.arange(len(weights)), self.coefficients.size)
        tied = (phase[:, None] == phase[None, :]) | case.present[-1]
        precision = jnp.where(tied, self.precision[: len(phase), : len(phase)], 0)
        rows = prior_rows(self._lines(len(weights)).ravel(), precision)
        return rows, _log_diagonal(rows)


class Walk(JointPrior):
    """Independent normal priors on the first coefficients and on each shift."""

    means: Array  # of the level, and of a shift
    rows: Array

    def _lines(self, slots: int) -> Array:
        steps = jnp.arange(slots, dtype=self.means.dtype)[:, None]
        return self.means[:1] + steps * self.means[1:]

    def _prior(self, case: Case, point: Point, weights: Array) -> tuple[Array, Array]:
        slots = len(weights)
        rows = self.rows[jnp.minimum(jnp.arange(slots), 1)]
        steps = jnp.eye(slots, dtype=rows.dtype) - jnp.eye(slots, k=-1, dtype=rows.dtype)
        return in_blocks(steps, rows), _log_diagonal(rows)


class Exchangeable(JointPrior):
    """coefficients ~ Normal(centre, variance / (spread x root.T @ root)), with a flat centre.

    `spread` holds the shape and rate of its gamma prior. Without them it is 1.
    """

    root: Array  # triangular
    spread: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def _shared(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*super()._shared, "centre", *("precision",) * (self.spread is not None))

    def _lines(self, slots: int) -> None:
        return None

    def _scalars(self, slots: int) -> tuple[str, ...]:
        return ("spread",) * (self.spread is not None and slots > 1) + super()._scalars(slots)

    def _prior(self, case: Case, point: Point, weights: Array) -> tuple[Array, Array]:
        slots = len(weights)
        factors = jnp.sqrt(weights * jnp.exp(point["spread"]) if "spread" in point else weights)
        rows = factors[:, None, None] * jnp.pad(self.root, ((0, 0), (0, 1)))[None]
        gaps = jnp.pad(jnp.eye(slots, dtype=rows.dtype), ((0, 0), (0, 1)), constant_values=-1)
        return in_blocks(gaps, rows), _log_diagonal(rows)

    def _integrand(self, case: Case, point: Point) -> Array:
        value = super()._integrand(case, point)
        if self.spread is None or "spread" not in point:
            return value
        (shape, rate), at = self.spread, point["spread"]
        return value + shape * (at + log(rate)) - rate * jnp.exp(at) - lgamma(shape)

    def _axis(self, case: Case, point: Point, name: str) -> several_peaks.PeakRange:
        if self.spread is None or name != "spread":
            return super()._axis(case, point, name)
        shape, rate = self.spread
        changes = jnp.sum(case.present, dtype=shape.dtype) - 1
        shape = shape + changes * self.coefficients.size / 2
        high = jnp.log(shape / rate) + 1
        return several_peaks.PeakRange(high - 32, high, shape, jnp.full_like(high, 1e3))

    def _laws_at(self, case: Case, point: Point, source: Any) -> Conditional:
        found = super()._laws_at(case, point, source)
        mean, root = take(self._solve_at(case, point, self._offsets(case, point)), -1)
        centre = self._level_at(case, point).around(mean, jnp.sum(root**2, -1))
        return found._replace(
            laws=found.laws | {"centre": self._named(repeat(centre, len(source)))}
        )

    def _drawn(self, key: Array, case: Case, point: Point, solved: Solved) -> dict[str, Array]:
        lines, slots = super()._drawn(key, case, point, solved)[self.name], len(case.least)
        drawn = {self.name: lines[:-1], "centre": repeat(lines[-1], slots)}
        if "spread" in point:
            drawn["precision"] = repeat(jnp.exp(point["spread"]), slots)
        return drawn
