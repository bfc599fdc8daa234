"""Hazards as NumPyro distributions of lifetimes."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, Exponential, Gamma, LogNormal, Weibull, constraints
from numpyro.distributions.util import validate_sample

from jaxcp._hazard.curves import Arm, BentHazard, Curve


class ByHazard(Distribution):
    """A lifetime that is known by its cumulative hazard and that function's inverse."""

    support = constraints.nonnegative

    def cumulative_hazard(self, value: ArrayLike) -> Array:
        """H(t), which is minus the log probability of surviving t."""
        raise NotImplementedError

    def _inverse(self, cumulative: Array) -> Array:
        raise NotImplementedError

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        dtype = jnp.result_type(*jax.tree.leaves(self))
        smallest = jnp.finfo(dtype).eps / 4  # the generator can return exactly 0
        reached = jax.random.exponential(key, self.shape(sample_shape), dtype)
        return self._inverse(jnp.maximum(reached, smallest))

    def cdf(self, value: ArrayLike) -> Array:
        return -jnp.expm1(-self.cumulative_hazard(value))

    def icdf(self, q: ArrayLike) -> Array:
        return self._inverse(-jnp.log1p(-jnp.asarray(q)))


class Lifetime(ByHazard):
    """The lifetime whose hazard is `curve`. `Shape.distribution` makes one."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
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

    def _inverse(self, cumulative: Array) -> Array:
        curve, reached = self._with(cumulative)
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


class Splice(ByHazard):
    """The lifetime with the hazard of `before` up to `tau`, and that of `after` from there on.

    Its density is f1(t) up to tau, and f2(t) S1(tau) / S2(tau) after it, where f and S are the two
    densities and survival functions (Schoeman 2000, equation 5.32).
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"tau": constraints.positive}
    pytree_data_fields = ("before", "after", "tau")

    def __init__(
        self, before: Any, after: Any, tau: ArrayLike, *, validate_args: bool | None = None
    ) -> None:
        self.before, self.after, self.tau = before, after, jnp.asarray(tau) * 1.0
        batch = jnp.broadcast_shapes(before.batch_shape, after.batch_shape, jnp.shape(tau))
        super().__init__(batch_shape=batch, validate_args=validate_args)

    def _sides(self, value: ArrayLike) -> tuple[Array, Array, Array]:
        """tau, and `value` held to each side of it, in one shape."""
        shape = jnp.broadcast_shapes(self.batch_shape, jnp.shape(value))
        tau, t = jnp.broadcast_to(self.tau, shape), jnp.broadcast_to(value, shape)
        return tau, jnp.where(t <= tau, t, tau), jnp.where(t <= tau, tau, t)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        tau, early, late = self._sides(value)
        shift = _cumulative(self.after, tau) - _cumulative(self.before, tau)
        return jnp.where(late > tau, self.after.log_prob(late) + shift, self.before.log_prob(early))

    def hazard(self, value: ArrayLike) -> Array:
        """h(t)."""
        return jnp.exp(self.log_prob(value) + self.cumulative_hazard(value))

    def cumulative_hazard(self, value: ArrayLike) -> Array:
        """H(t), which is minus the log probability of surviving t."""
        tau, early, late = self._sides(jnp.maximum(value, 0))
        onward = _cumulative(self.after, late) - _cumulative(self.after, tau)
        return _cumulative(self.before, early) + onward

    def _inverse(self, reached: Array) -> Array:
        tau = self._sides(reached)[0]
        reached, joint = jnp.broadcast_to(reached, tau.shape), _cumulative(self.before, tau)
        onward = _cumulative(self.after, tau) + jnp.maximum(reached - joint, 0)
        early, late = (
            _inverse(self.before, jnp.minimum(reached, joint)),
            _inverse(self.after, onward),
        )
        return jnp.where(reached <= joint, early, late)


def _weibull(law: Any) -> Any:
    """NumPyro's exponential and Weibull as hazards, which keeps their far tails. Else `law`."""
    if isinstance(law, Exponential):
        return Lifetime(BentHazard(jnp.asarray(law.rate) * 1.0))
    if isinstance(law, Weibull):
        arm = Arm(jnp.asarray(law.scale) * 1.0, jnp.asarray(law.concentration) * 1.0)
        return Lifetime(BentHazard(arm.beta / arm.tau, arm, arm))
    return law


def _cumulative(law: Any, t: Array) -> Array:
    if isinstance(law := _weibull(law), ByHazard):
        return law.cumulative_hazard(t)
    if isinstance(law, Gamma):
        return -jnp.log(jax.scipy.special.gammaincc(law.concentration, law.rate * t))
    if isinstance(law, LogNormal):
        return -jax.scipy.special.log_ndtr((law.loc - jnp.log(t)) / law.scale)
    return -jnp.log1p(-law.cdf(t))


def _inverse(law: Any, reached: Array) -> Array:
    """The time at which the cumulative hazard reaches this value, by bisection of its logarithm."""
    if isinstance(law := _weibull(law), ByHazard):
        return law._inverse(reached)

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = _cumulative(law, jnp.exp(middle)) < reached
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    end = jnp.full_like(reached, 0.9 * jnp.log(jnp.finfo(reached.dtype).max))
    return jnp.exp(jax.lax.fori_loop(0, 64, halve, (-end, end))[1])
