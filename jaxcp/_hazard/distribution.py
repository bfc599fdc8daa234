"""A hazard as a NumPyro distribution of lifetimes."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from jaxcp._hazard.curves import Curve


class Lifetime(Distribution):
    """The lifetime whose hazard is `curve`. `Shape.distribution` makes one."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.nonnegative
    pytree_data_fields = ("_curve",)

    def __init__(self, curve: Curve, *, validate_args: bool | None = None) -> None:
        self._curve = curve
        batch = jnp.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(curve)))
        super().__init__(batch_shape=batch, validate_args=validate_args)

    def _with(self, value: ArrayLike) -> tuple[Curve, Array]:
        """The curve and `value`, in one shape."""
        leaves, structure = jax.tree.flatten(self._curve)
        *leaves, spread = jnp.broadcast_arrays(*leaves, jnp.asarray(value) * 1.0)
        return jax.tree.unflatten(structure, leaves), spread

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        dtype = jnp.result_type(*jax.tree.leaves(self._curve))
        smallest = jnp.finfo(dtype).eps / 4  # the generator can return exactly 0
        reached = jax.random.exponential(key, self.shape(sample_shape), dtype)
        curve, reached = self._with(jnp.maximum(reached, smallest))
        return curve.inverse(reached)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        curve, t = self._with(value)
        return jnp.where(t < 0, -jnp.inf, curve.log_hazard(t) - curve.cumulative(t))

    def hazard(self, value: ArrayLike) -> Array:
        """h(t)."""
        curve, t = self._with(value)
        return jnp.where(t < 0, 0, jnp.exp(curve.log_hazard(t)))

    def cumulative_hazard(self, value: ArrayLike) -> Array:
        """H(t), which is minus the log probability of surviving t."""
        curve, t = self._with(value)
        return curve.cumulative(jnp.where(t < 0, 0, t))

    def cdf(self, value: ArrayLike) -> Array:
        return -jnp.expm1(-self.cumulative_hazard(value))

    def icdf(self, q: ArrayLike) -> Array:
        curve, probability = self._with(q)
        return curve.inverse(-jnp.log1p(-probability))
