"""Gibbs sampling of change times and exponents with the rate integrated out (Schoeman 5.60-5.63).

Each full conditional is the joint density along one bounded coordinate, drawn by slice sampling
from the whole range, so there is nothing to tune. The rate is then drawn from its gamma law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._hazard.curves import log_terms
from jaxcp._hazard.grid.kernels import RatePrior
from jaxcp._hazard.shapes import Shape, log_exponent_prior
from jaxcp._numerics.trees import Frozen

MOST_SHRINKS = 200

Position = dict[str, Array]


class Target(Frozen):
    """A posterior to sample. Rows censored at time 0 are padding."""

    shape: Shape
    times: Array
    observed: Array
    entry: Array | None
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
    curve = target.shape._curve({**position, **target.fixed, "rate": 1.0})
    gain, exposure = log_terms(curve, target.times, target.observed, target.entry)
    return gain.sum(), exposure.sum()


def _gamma(target: Target, exposure: Array) -> tuple[Array, Array]:
    """The shape and the inverse scale of the rate's conditional."""
    concentration, rate, power = target.prior
    return concentration + power * target.observed.sum(), rate + power * exposure


def _log_density(target: Target, position: Position) -> Array:
    gain, exposure = _sums(target, position)
    shape, inverse_scale = _gamma(target, exposure)
    total = target.prior.power * gain - shape * jnp.log(inverse_scale)
    for name, bounds in target.shape._exponents().items():
        total += log_exponent_prior(position[name], *bounds)
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


def _free(target: Target) -> list[str]:
    names = (*target.shape._exponents(), *target.shape._change_times())
    return [name for name in names if name not in target.fixed]


def _range(target: Target, position: Position, name: str) -> tuple[Array | float, Array | float]:
    if name.startswith("beta"):
        return target.shape._exponents()[name]
    low, high = target.window
    return position["tau1"] if name == "tau2" else low, position["tau2"] if name == "tau1" else high


def _complete(target: Target, position: Position, key: Array) -> HazardGibbsState:
    key, draw = jax.random.split(key)
    gain, exposure = _sums(target, position)
    shape, inverse_scale = _gamma(target, exposure)
    rate = jax.random.gamma(draw, shape, dtype=exposure.dtype) / inverse_scale
    return HazardGibbsState({**position, "rate": rate}, gain, exposure, key)


def init(target: Target, key: Array) -> HazardGibbsState:
    """A start spread over the change times' prior, with exponents near 1."""
    key, draw = jax.random.split(key)
    shares = jax.random.uniform(draw, (4,), target.times.dtype, 0.01, 0.99)
    low, high = target.window
    taus = low + (high - low) * jnp.sort(shares[:2])
    position = dict(zip(target.shape._change_times(), taus, strict=False))
    for share, (name, (least, most)) in zip(
        shares[2:], target.shape._exponents().items(), strict=False
    ):
        least, most = max(least, 0.5), min(most, 2.0)
        position[name] = least + share * (most - least)
    return _complete(target, {name: position[name] for name in _free(target)}, key)


def step(target: Target, state: HazardGibbsState) -> HazardGibbsState:
    """One sweep over the exponents, the change times and the rate."""
    names, dtype = _free(target), target.times.dtype
    Carry = tuple[Array, ...]

    def named(vector: Array) -> Position:
        return dict(zip(names, vector, strict=True))

    # One loop over the coordinates, not a copy for each, so that the density is compiled once.
    def update(index: Array, carry: Carry) -> Carry:
        vector, density, key = carry
        key, draw = jax.random.split(key)
        height = jax.random.uniform(jax.random.fold_in(draw, 0), (), dtype)
        level = density + jnp.log1p(-height)
        ranges = jnp.array([_range(target, named(vector), name) for name in names], dtype)

        def shrink(trial: Carry) -> Carry:
            tries, low, high, *_ = trial
            share = jax.random.uniform(jax.random.fold_in(draw, tries), (), dtype)
            value = low + share * (high - low)
            below = value < vector[index]
            reached = _log_density(target, named(vector.at[index].set(value)))
            return (
                tries + 1,
                jnp.where(below, value, low),
                jnp.where(below, high, value),
                value,
                reached,
            )

        *_, value, reached = lax.while_loop(
            lambda trial: (trial[-1] < level) & (trial[0] < MOST_SHRINKS),
            shrink,
            (jnp.int32(1), *ranges[index], vector[index], jnp.array(-jnp.inf, dtype)),
        )
        found = reached >= level
        moved = vector.at[index].set(jnp.where(found, value, vector[index]))
        return moved, jnp.where(found, reached, density), key

    vector = jnp.stack([state.z[name] for name in names])
    start = vector, _log_density(target, named(vector)), state.rng_key
    vector, _, key = lax.fori_loop(0, len(names), update, start)
    return _complete(target, named(vector), key)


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
