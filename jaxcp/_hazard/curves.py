"""Every hazard, written once with its integral and that integral's inverse.

All arrays in a curve, and the times that it is given, are scalars or share one shape.

The shapes are those of Schoeman, sections 5.2 and 5.3.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcp._hazard import either
from jaxcp._hazard.risk_set import Rows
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


def log_power_integral(low: Array, high: Array, arm: Arm) -> Array:
    """The log integral of the arm's factor from `low` to `high`, with no cancellation."""
    top = jnp.log(jnp.where(high > 0, high, arm.tau) / arm.tau)
    fall = arm.beta * jnp.log1p((high - low) / jnp.where(low > 0, low, 1))
    share = jnp.where((low > 0) | (high <= 0), either.log_failing(fall), 0)
    return jnp.log(arm.tau) - jnp.log(arm.beta) + arm.beta * top + share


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

    def between(self, low: Array, high: Array) -> Array:
        """H(high) - H(low), accurate however close they are."""
        total = jnp.zeros_like(low)
        for arm, inside, outside in (
            (self.early, jnp.minimum, jnp.maximum),
            (self.late, jnp.maximum, jnp.minimum),
        ):
            if arm is not None:
                ends = inside(low, arm.tau), inside(high, arm.tau)
                total += either.capped_exp(log_power_integral(*ends, arm), 0.5)
                low, high = outside(low, arm.tau), outside(high, arm.tau)
        return self.rate * (total + (high - low))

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

    def between(self, low: Array, high: Array) -> Array:
        """H(high) - H(low), accurate however close they are."""
        reached = [low, *(jnp.clip(tau, low, high) for tau in self.taus), high]
        parts = (rate * (reached[j + 1] - reached[j]) for j, rate in enumerate(self.rates))
        return sum(parts, jnp.zeros_like(low))

    def inverse(self, cumulative: Array) -> Array:
        """The time at which the cumulative hazard reaches this value."""
        t = cumulative / self.rates[0]
        for tau, rate in zip(self.taus, self.rates[1:], strict=True):
            rest = cumulative - self.cumulative(tau)
            t = jnp.where(rest > 0, tau + rest / rate, t)
        return t


Curve = BentHazard | StepHazard


def log_terms(curve: Curve, rows: Rows) -> tuple[Array, Array]:
    """For each lifetime, the log hazard at its event (0 if censored) and the hazard that it ran.

    For a rounded event the first is the log probability of failing within its interval.
    """
    exposure = curve.cumulative(rows.exit)
    if rows.entry is not None:
        exposure -= curve.cumulative(rows.entry)
    if rows.latest is None:
        return jnp.where(rows.observed, curve.log_hazard(rows.exit), 0), exposure
    within = curve.between(rows.exit, jnp.where(rows.observed, rows.latest, rows.exit))
    return jnp.where(rows.observed, either.log_failing(within), 0), exposure
