"""A family whose evidence has the posterior mean signal as a derivative.

Give row t a tilt e[t], and add to each segment's score the sum over its rows of e[t] times the
segment's expected signal at t. The log evidence then has the posterior mean signal as its
gradient at e = 0. A signal that is linear in the parameters makes that sum a statistic.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._errors import InputError
from jaxcp._models.adapters.base import Derived
from jaxcp._models.contract import Row, Statistics
from jaxcp._numerics.laws import Law
from jaxcp._numerics.trees import add, take


class Tilt(NamedTuple):
    """What stands in `Row.derived` for a `Tilted` family."""

    derived: Any
    tilt: Array


def _expectation(law: Law, inverted: bool) -> Array:
    """The mean of a parameter, or of its reciprocal."""
    given = law.arguments
    if law.name == "gamma":
        return 1 / ((given["a"] - 1) * given["scale"]) if inverted else given["a"] * given["scale"]
    if law.name == "beta":
        a, b = given["a"], given["b"]
        return (a + b - 1) / (a - 1) if inverted else a / (a + b)
    return given["loc"] if law.name in ("norm", "t") else jnp.zeros_like(next(iter(given.values())))


def _untilted(row: Row) -> Row:
    previous = row.previous and row.previous._replace(derived=row.previous.derived.derived)
    return row._replace(derived=row.derived.derived, previous=previous)


class Tilted(Derived):
    """`base`, for rows whose `derived` is a `Tilt`."""

    _pools: ClassVar[bool] = False

    @property
    def _proper(self) -> bool:  # type: ignore[override]
        return self.base._proper

    def _means(self, segments: Statistics, count: int) -> dict[str, Array]:
        if (given := self.base._signal_means(segments)) is not None:
            return given
        found = self.base._conditional(segments, jnp.ones(count, bool))
        inverts = self.base._signal_inverts or ()
        means = {name: _expectation(law, name in inverts) for name, law in found.laws.items()}
        if found.log_weights is None:
            return means
        weights = jnp.exp(found.log_weights)

        def averaged(values: Array) -> Array:
            return jnp.sum(
                weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim)) * values, 0
            )

        return jax.tree.map(averaged, means)

    def linearised(self, row: Row) -> tuple[Array, Any]:
        """A row's signal as offset + linear(means): the offset, and the map's transpose."""
        inverts = self.base._signal_inverts
        if inverts is None:
            raise InputError("This model's mean signal has no closed form. Use Posterior.fitted().")
        shapes = jax.eval_shape(lambda: self._means(take(self.base.statistics(row), None), 1))
        ones = jax.tree.map(lambda leaf: jnp.ones(leaf.shape[1:], leaf.dtype), shapes)

        def signal(means: dict[str, Array]) -> Array:
            return self.base._signal(
                {k: 1 / v if k in inverts else v for k, v in means.items()}, row
            )

        value, linear = jax.jvp(signal, (ones,), (ones,))
        return value - linear, jax.vjp(signal, ones)[1]

    def statistics(self, row: Row) -> Statistics:
        plain = _untilted(row)
        return self.base.statistics(plain), self.linearised(plain)[1](row.derived.tilt)[0]

    def empty(self, like: Statistics) -> Statistics:
        return self.base.empty(like[0]), jax.tree.map(jnp.zeros_like, like[1])

    def merge(self, left: Statistics, right: Statistics) -> Statistics:
        return self.base.merge(left[0], right[0]), add(left[1], right[1])

    def _gain(self, segments: Sequence[Statistics]) -> Array:
        plain, tilts = jax.tree.map(lambda *leaves: jnp.stack(leaves), *segments)
        means = self._means(plain, len(segments))
        return sum((jnp.sum(means[name] * tilts[name]) for name in means), jnp.zeros((), jnp.int8))

    def _size_term(self, size: Array, power: ArrayLike) -> Array:
        return self.base._size_term(size, power)

    def _data_term(self, statistics: Statistics, power: ArrayLike) -> Array:
        return self.base._data_term(statistics[0], power) + self._gain([statistics])

    def _log_joint(self, segments: Sequence[Statistics], power: ArrayLike) -> Array:
        return self.base._log_joint([plain for plain, _ in segments], power) + self._gain(segments)
