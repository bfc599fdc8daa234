"""Exchangeable coefficients under AR(1) errors: Schoeman (2.7.33) to (2.7.35), and (3.7.2).

    y ~ Normal(design @ coefficients, variance x R),   R[i, j] = rho^|i - j|,
    each segment's coefficients ~ Normal(centre, variance / precision),   the centre flat.

Given rho, the rows (row - rho x the row before) / sqrt(1 - rho²) are independent. Within a segment
they come from its statistics. One more row at each change ties the two segments together. The rest
is `joint_prior.Exchangeable`, with atanh(rho) as one more scalar to integrate.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._models.contract import Conditional, Row
from jaxcp._models.normal.ar1 import statistics as runs
from jaxcp._models.normal.ar1.given_rho import next_row, raw
from jaxcp._models.normal.ar1.statistics import Correlation, Lead, Run
from jaxcp._models.normal.conjugate import PooledSquares
from jaxcp._models.normal.nonconjugate.base import Case, Point
from jaxcp._models.normal.nonconjugate.joint_prior import Exchangeable, in_blocks, rows_of
from jaxcp._numerics import layouts, least_squares
from jaxcp._numerics.laws import Law
from jaxcp._numerics.least_squares import Solved
from jaxcp._numerics.quadrature import several_peaks
from jaxcp._numerics.trees import add, repeat, static


def _correlation(point: Point) -> Correlation:
    reach = 12 if point["rho"].dtype == jnp.float64 else 5  # where the likelihood survives rounding
    return runs.correlation(jnp.clip(point["rho"], -reach, reach))


class ExchangeableAR1(Exchangeable):
    """With `restart`, the errors start afresh in each segment."""

    restart: bool = static(default=False, kw_only=True)
    _commutative: ClassVar[bool] = False
    _lagged: ClassVar[bool] = True

    @property
    def _shared(self) -> tuple[str, ...]:  # type: ignore[override]
        return (*super()._shared, "rho")

    def statistics(self, row: Row) -> Any:
        return runs.of_point(jnp.stack([*self.coefficients.regressors(row), row.y]))

    def merge(self, left: Any, right: Any) -> Any:
        return runs.merge(left, right)

    def _case(self, families: Any, segments: Any, power: ArrayLike) -> Case:
        return super()._case(families, jax.vmap(raw)(segments), power)._replace(segments=segments)

    def _scalars(self, slots: int) -> tuple[str, ...]:
        return (*super()._scalars(slots), "rho")

    def _axis(self, case: Case, point: Point, name: str) -> several_peaks.PeakRange:
        if name != "rho":
            return super()._axis(case, point, name)
        one = jnp.ones_like(case.least[0])
        return several_peaks.PeakRange(-4 * one, 4 * one, 2 * one, 2 * one)

    def _integrand(self, case: Case, point: Point) -> Array:
        log_room = -2 * jnp.logaddexp(point["rho"], -point["rho"]) + math.log(4)
        return super()._integrand(case, point) + log_room - math.log(2)

    def _whitened(self, case: Case, point: Point) -> Case:
        """The case with the independent rows that follow each segment's first."""
        at, zero = _correlation(point), jnp.zeros_like(point["rho"])

        def later(run: Run) -> tuple[Array, Array]:
            longer = run._replace(cloud=run.cloud._replace(weight=jnp.maximum(run.weight, 2)))
            found = runs.whitened(longer, at, 1 / (at.below * at.above), Lead(zero, zero))
            found = raw(run._replace(cloud=found._replace(mean=add(found.mean, run.cloud.mean))))
            rows = rows_of(found, self.coefficients.intercept)
            return rows * (run.weight > 1), least_squares.reduce(found).residual

        return case._replace(prepared=(*jax.vmap(later)(case.segments), case.prepared[2]))

    def _fresh(self, case: Case) -> Array:
        """Which segments' first errors have the stationary distribution."""
        return (jnp.arange(len(case.least)) == 0) | self.restart

    def _data_rows(self, case: Case, point: Point, weights: Array, blocks: int) -> Array:
        def full(end: Any) -> Array:
            values = jnp.pad(layouts.dense_vector(end), (1, 0), constant_values=1)
            return values[None, 1 - self.coefficients.intercept :]

        at, fresh, run = _correlation(point), self._fresh(case), case.segments
        own = jnp.eye(len(weights), blocks, dtype=weights.dtype)
        first = in_blocks(own, jax.vmap(full)(run.first))
        before = jnp.roll(in_blocks(own, jax.vmap(full)(run.last)), 1, 0)
        tied = (first - at.rho * before) / jnp.sqrt(at.below * at.above)
        seams = jnp.where(fresh[:, None], first, tied) * (case.power**0.5 * case.present)[:, None]
        return jnp.concatenate([super()._data_rows(case, point, weights, blocks), seams])

    def _pool_at(self, case: Case, point: Point, offsets: Array) -> PooledSquares:
        pool = super()._pool_at(self._whitened(case, point), point, offsets)
        steps = jnp.sum(case.segments.weight - (self._fresh(case) & case.present))
        volume = -case.power * steps * _correlation(point).log_room / 2
        return pool._replace(log_volume=pool.log_volume + volume)

    def _solve_at(self, case: Case, point: Point, offsets: Array) -> Solved:
        return super()._solve_at(self._whitened(case, point), point, offsets)

    def _drawn(self, key: Array, case: Case, point: Point, solved: Solved) -> dict[str, Array]:
        rho = repeat(_correlation(point).rho, len(case.least))
        return super()._drawn(key, case, point, solved) | {"rho": rho}

    def _predictive(self, segments: Any, used: Array, row: Row) -> Conditional | None:
        return None

    def _observation(self, parameters: dict[str, Array], row: Row) -> Law:
        return next_row(self, parameters, row)
