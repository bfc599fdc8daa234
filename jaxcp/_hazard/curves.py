"""Every hazard, written once with its integral and that integral's inverse.

All arrays in a curve, and the times that it is given, are scalars or share one shape.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._numerics import special


class Arm(NamedTuple):
    """The factor (t / tau)^(beta - 1) on one side of `tau`."""

    tau: Array
    beta: Array


def _log_share(t: Array, arm: Arm) -> Array:
    """log(min(t, tau) / tau), and 0 at t = 0, which the caller masks."""
    return special.log(jnp.where(t > 0, jnp.minimum(t, arm.tau) / arm.tau, 1))


def _log_multiple(t: Array, arm: Arm) -> Array:
    return special.log(jnp.maximum(t, arm.tau) / arm.tau)


class BentHazard(NamedTuple):
    """A constant `rate`, joined without a jump to a Weibull hazard before it, after it, or both."""

    rate: Array
    early: Arm | None = None
    late: Arm | None = None

    def log_hazard(self, t: Array) -> Array:
        total = jnp.log(self.rate) + jnp.zeros_like(t)
        if (arm := self.early) is not None:
            at_zero = jnp.where(arm.beta < 1, jnp.inf, -jnp.inf)
            bend = (arm.beta - 1) * _log_share(t, arm)
            total += jnp.where((t > 0) | (arm.beta == 1), bend, at_zero)
        if (arm := self.late) is not None:
            total += (arm.beta - 1) * _log_multiple(t, arm)
        return total

    def cumulative(self, t: Array) -> Array:
        total = t if self.late is None else jnp.minimum(t, self.late.tau)
        if (arm := self.early) is not None:
            power = jnp.where(t > 0, jnp.exp(arm.beta * _log_share(t, arm)), 0)
            total = total - jnp.minimum(t, arm.tau) + arm.tau / arm.beta * power
        if (arm := self.late) is not None:
            total += arm.tau / arm.beta * (jnp.exp(arm.beta * _log_multiple(t, arm)) - 1)
        return self.rate * total

    def inverse(self, cumulative: Array) -> Array:
        """The time at which the cumulative hazard reaches this positive value."""
        rest, t = cumulative / self.rate, jnp.zeros_like(cumulative)
        start = jnp.zeros_like(self.rate)
        if (arm := self.early) is not None:
            whole, start = arm.tau / arm.beta, arm.tau
            t = arm.tau * jnp.minimum(rest / whole, 1) ** (1 / arm.beta)
            rest = jnp.maximum(rest - whole, 0)
        if (arm := self.late) is None:
            return t + rest
        flat = jnp.minimum(rest, arm.tau - start)
        return (
            t + flat + arm.tau * jnp.expm1(jnp.log1p((rest - flat) * arm.beta / arm.tau) / arm.beta)
        )


class StepHazard(NamedTuple):
    """`rates[j]` up to and including `taus[j]`, and the last rate after the last of them."""

    rates: tuple[Array, ...]
    taus: tuple[Array, ...]

    def log_hazard(self, t: Array) -> Array:
        total = jnp.log(self.rates[0]) + jnp.zeros_like(t)
        for tau, rate in zip(self.taus, self.rates[1:], strict=True):
            total = jnp.where(t > tau, jnp.log(rate), total)
        return total

    def cumulative(self, t: Array) -> Array:
        reached = [jnp.zeros_like(t), *(jnp.minimum(t, tau) for tau in self.taus), t]
        parts = (rate * (reached[j + 1] - reached[j]) for j, rate in enumerate(self.rates))
        return sum(parts, jnp.zeros_like(t))

    def inverse(self, cumulative: Array) -> Array:
        """The time at which the cumulative hazard reaches this value."""
        t = cumulative / self.rates[0]
        for tau, rate in zip(self.taus, self.rates[1:], strict=True):
            rest = cumulative - self.cumulative(tau)
            t = jnp.where(rest > 0, tau + rest / rate, t)
        return t


Curve = BentHazard | StepHazard


def log_terms(
    curve: Curve, times: Array, observed: Array, entry: Array | None
) -> tuple[Array, Array]:
    """For each lifetime, the log hazard at its event (0 if censored) and the hazard that it ran."""
    exposure = curve.cumulative(times)
    if entry is not None:
        exposure -= curve.cumulative(entry)
    return jnp.where(observed, curve.log_hazard(times), 0), exposure
