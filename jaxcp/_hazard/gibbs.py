"""Gibbs sampling of change times and exponents with the rate integrated out (Schoeman 5.60-5.63).

Each full conditional is the joint density along one bounded coordinate, drawn by slice sampling
from the whole range, so there is nothing to tune. The rate is then drawn from its gamma law.

Rounded times leave the rate no closed form, so it is one more coordinate: the log of the number of
events that the hazard expects, which is nearly independent of the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._hazard.curves import log_terms
from jaxcp._hazard.rate_prior import RatePrior
from jaxcp._hazard.risk_set import Rows
from jaxcp._hazard.shapes import Shape, log_exponent_prior
from jaxcp._numerics.trees import Frozen
from jaxcp._sampling.hierarchy import slice_draw

REACH = 12.0  # of the log of the expected events, around that of the observed ones

Position = dict[str, Array]


class Target(Frozen):
    """A posterior to sample. Rows censored at time 0 are padding."""

    shape: Shape
    rows: Rows
    resolution: float
    window: tuple[float, float]  # the range of the change times
    fixed: dict[str, float]
    prior: RatePrior


class HazardGibbsState(NamedTuple):
    """A draw, with the two sums through which the likelihood depends on all but the rate."""

    z: Position
    gain: Array
    exposure: Array
    rng_key: Array


def _sums(target: Target, position: Position) -> tuple[Array, Array]:
    """The sum of log h over exact events and the hazard that all units ran, at a rate of 1."""
    curve = target.shape._curve({**position, **target.fixed, "rate": 1.0})
    gain, exposure = log_terms(curve, target.rows._replace(latest=None))
    return gain.sum(), exposure.sum()


def _gamma(target: Target, exposure: Array) -> tuple[Array, Array]:
    """The shape and the inverse scale of the rate's conditional."""
    concentration, rate, power, _ = target.prior
    return concentration + power * target.rows.observed.sum(), rate + power * exposure


def _log_density(target: Target, position: Position) -> Array:
    gain, exposure = _sums(target, position)
    shape, inverse_scale = _gamma(target, exposure)
    if target.rows.latest is None:
        total = target.prior.power * gain - shape * jnp.log(inverse_scale)
    else:
        log_rate = position["expected"] - jnp.log(inverse_scale)
        curve = target.shape._curve({**position, **target.fixed, "rate": jnp.exp(log_rate)})
        total = target.prior.power * log_terms(curve, target.rows)[0].sum()
        total += target.prior.concentration * log_rate - jnp.exp(position["expected"])
        if "tau2" in position:  # as on the grid, they never share a unit of time
            first, second = (
                jnp.ceil((position[name] - target.window[0]) / target.resolution)
                for name in ("tau1", "tau2")
            )
            total = jnp.where(first < second, total, -jnp.inf)
    for name, bounds in target.shape._exponents().items():
        total += log_exponent_prior(position[name], *bounds)
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def _free(target: Target) -> list[str]:
    names = (*target.shape._exponents(), *target.shape._change_times())
    rate = [] if target.rows.latest is None else ["expected"]
    return [name for name in names if name not in target.fixed] + rate


def _range(target: Target, position: Position, name: str) -> tuple[Array | float, Array | float]:
    if name.startswith("beta"):
        return target.shape._exponents()[name]
    if name == "expected":
        centre = jnp.log(_gamma(target, jnp.zeros(()))[0])
        return centre - REACH, centre + REACH
    low, high = target.window
    return position["tau1"] if name == "tau2" else low, position["tau2"] if name == "tau1" else high


def _complete(target: Target, position: Position, key: Array) -> HazardGibbsState:
    key, draw = jax.random.split(key)
    gain, exposure = _sums(target, position)
    shape, inverse_scale = _gamma(target, exposure)
    z = dict(position)
    if "expected" in z:
        z["rate"] = jnp.exp(z.pop("expected")) / inverse_scale
    else:
        z["rate"] = jax.random.gamma(draw, shape, dtype=exposure.dtype) / inverse_scale
    return HazardGibbsState(z, gain, exposure, key)


def init(target: Target, key: Array) -> HazardGibbsState:
    """A start spread over the change times' prior, with exponents near 1."""
    key, draw = jax.random.split(key)
    shares = jax.random.uniform(draw, (4,), target.rows.exit.dtype, 0.01, 0.99)
    low, high = target.window
    taus = low + (high - low) * jnp.sort(shares[:2])
    position = dict(zip(target.shape._change_times(), taus, strict=False))
    for share, (name, (least, most)) in zip(
        shares[2:], target.shape._exponents().items(), strict=False
    ):
        least, most = max(least, 0.5), min(most, 2.0)
        position[name] = least + share * (most - least)
    position["expected"] = jnp.log(_gamma(target, jnp.zeros(()))[0]).astype(shares.dtype)
    return _complete(target, {name: position[name] for name in _free(target)}, key)


def step(target: Target, state: HazardGibbsState) -> HazardGibbsState:
    """One sweep over the exponents, the change times and the rate."""
    names, dtype = _free(target), target.rows.exit.dtype

    def named(vector: Array) -> Position:
        return dict(zip(names, vector, strict=True))

    # One loop over the coordinates, not a copy for each, so that the density is compiled once.
    def update(index: Array, vector: Array) -> Array:
        def along(value: Array) -> Array:
            return _log_density(target, named(vector.at[index].set(value)))

        low, high = jnp.array([_range(target, named(vector), name) for name in names], dtype)[index]
        value = slice_draw(jax.random.fold_in(sweep, index), along, vector[index], low, high)
        return vector.at[index].set(value)

    key, sweep = jax.random.split(state.rng_key)
    expected = jnp.log(state.z["rate"] * _gamma(target, _sums(target, state.z)[1])[1])
    vector = jnp.stack([state.z.get(name, expected) for name in names])
    return _complete(target, named(lax.fori_loop(0, len(names), update, vector)), key)


def chain(
    target: Target, seed: Array, index: Array, *, length: int
) -> tuple[Position, Array, Array]:
    """`length` successive draws, with their two sums."""

    def advance(
        state: HazardGibbsState, _: None
    ) -> tuple[HazardGibbsState, tuple[Position, Array, Array]]:
        state = step(target, state)
        return state, (state.z, state.gain, state.exposure)

    key = jax.random.fold_in(jax.random.key(seed), index)
    return lax.scan(advance, init(target, key), length=length)[1]
