"""Families made from other families, so that one recursion serves several purposes."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._models.contract import Conditional, Row, SegmentModel, Statistics


class Derived(SegmentModel):
    """A family with the statistics of `base` and other scores."""

    base: SegmentModel
    _proper: ClassVar[bool] = False

    @property
    def _lagged(self) -> bool:  # type: ignore[override]
        return self.base._lagged

    @property
    def _commutative(self) -> bool:  # type: ignore[override]
        return self.base._commutative

    def statistics(self, row: Row) -> Statistics:
        return self.base.statistics(row)

    def empty(self, like: Statistics) -> Statistics:
        return self.base.empty(like)

    def merge(self, left: Statistics, right: Statistics) -> Statistics:
        return self.base.merge(left, right)


class Steadied(Derived):
    """`base`, less the likelihood at parameters that are `overall`, so that its scores cancel less.

    All segmentations share what is left out, and the parameters' posteriors are the same.
    """

    overall: Array
    _proper: ClassVar[bool] = True

    @property
    def _signal_inverts(self) -> tuple[str, ...] | None:  # type: ignore[override]
        return self.base._signal_inverts

    def _conditional(self, segments: Statistics, used: Array) -> Conditional:
        return self.base._conditional(segments, used)

    def _signal(self, parameters: dict[str, Array], row: Row) -> Array:
        return self.base._signal(parameters, row)

    def _signal_means(self, segments: Statistics) -> dict[str, Array] | None:
        return self.base._signal_means(segments)


class Fraction(Derived):
    """Scores a segment by m(1) / m(b), as in Schoeman (2.5.5). It is finite only if both are."""

    fraction: Array

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        return self.base._size_term(size, 1.0) - self.base._size_term(size, self.fraction)

    def _data_term(self, statistics: Statistics, power: ArrayLike) -> Array:
        whole = self.base._data_term(statistics, 1.0)
        return whole - self.base._data_term(statistics, self.fraction)


class Indicator(Derived):
    """Scores 0 for a valid segment, or with `exact` for one fitted exactly, and else -inf."""

    exact: ArrayLike

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        term = self.base._size_term(size, 1.0)
        return jnp.where(jnp.isfinite(term), jnp.zeros_like(term), -jnp.inf)

    def _data_term(self, statistics: Statistics, power: ArrayLike) -> Array:
        term = self.base._data_term(statistics, 1.0)
        kept = jnp.where(self.exact, term == jnp.inf, jnp.isfinite(term))
        return jnp.where(kept, jnp.zeros_like(term), -jnp.inf)
