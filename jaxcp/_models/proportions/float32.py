"""The Beta and Dirichlet families for float32, in which their lgammas cancel badly.

With A the sum of the shapes a, q any fixed probabilities and r(a) = lgamma(a) - a log a + a,

    log B(a) - sum of a log q = sum of [a log(a / (A q)) - (a - A q) + r(a)] - r(A).

Each term on the right is small where the segment's proportions are near q.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._models.adapters.base import Steadied
from jaxcp._models.proportions.binomial import BetaProbability
from jaxcp._numerics.special import deviance, lgamma_remainder


def _shapes(family: Any, counted: Any, power: ArrayLike) -> Array:
    """The posterior's shapes, with the outcomes along the last axis."""
    if isinstance(family, BetaProbability):
        return jnp.stack(family._updated(counted, power))
    return family._completed(family.concentration + power * counted.counts)


class ProportionDeviance(Steadied):
    """Leaves out the likelihood at the probabilities `overall`, which all segmentations share."""

    def _log_beta(self, shapes: Array) -> Array:
        total = jnp.sum(shapes, -1, keepdims=True)
        terms = deviance(shapes, total * self.overall) + lgamma_remainder(shapes)
        return jnp.sum(terms) - jnp.sum(lgamma_remainder(total))

    def log_marginal(self, statistics: Any, power: ArrayLike = 1.0) -> Array:
        after, before = (_shapes(self.base, statistics, b) for b in (power, 0.0))
        return self._log_beta(after) - self._log_beta(before)


def as_deviance(family: Any, whole: Any) -> tuple[ProportionDeviance, Array]:
    """The family, and the log likelihood that its scores leave out of the `whole` series."""
    after, before = (_shapes(family, whole, power) for power in (1.0, 0.0))
    overall = lax.stop_gradient(after / jnp.sum(after, -1, keepdims=True))
    left_out = jnp.sum((after - before) * jnp.log(overall)) + whole.constant
    return ProportionDeviance(family, overall), left_out
