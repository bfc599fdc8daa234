"""What all samplers have in common: a state, `start` and `step`."""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._numerics.trees import Frozen, overwrite, take
from jaxcp._sampling.hierarchy import NamedDraws, Values


class SamplerState(NamedTuple):
    """One draw. NumPyro collects `z`, and any other field that is named in `extra_fields`."""

    z: Values  # "count", "changes" (padded with the end of the series) and the sampled parameters
    log_density: Array
    tried: Array  # how often each kind of move was proposed on the way to this draw
    accepted: Array
    full: Array  # 1 if the chain met its capacity on the way, where the prior allows more
    places: Array
    values: Values
    rng_key: Array
    # These changes and more from the same conditional, with their log probabilities under it.
    others: tuple[Array, Array] | None = None
    change_probs: Array | None = None  # given the values from which this draw was made
    count_probs: Array | None = None


class Sampler(Frozen):
    """A Markov chain on segmentations with at most `capacity` changes."""

    kinds: ClassVar[tuple[str, ...]]  # the names of the moves

    def start(self, key: Array, share: Array) -> SamplerState:
        """A valid first state, or if none is found one whose `log_density` is -inf.

        Its values suit the rows at this `share` of the series, so that chains can start apart.
        """
        raise NotImplementedError

    def step(self, state: SamplerState) -> SamplerState:
        """The next draw."""
        raise NotImplementedError

    def report(self, values: Values) -> NamedDraws:
        """The sampled values as users know them."""
        raise NotImplementedError

    def shown(self, changes: Array, count: Array, values: Values) -> Values:
        """`SamplerState.z`. Unused slots repeat the last segment, so that all are numbers."""
        parameters, hyperparameters = self.report(values)
        slots = jnp.minimum(jnp.arange(len(changes) + 1), count)
        counted = {"count": count.astype(jnp.int32), "changes": changes}
        return counted | take(parameters, slots) | hyperparameters


class DrawBlock(NamedTuple):
    """Consecutive draws of one chain. The probabilities are sums over them."""

    z: Values
    log_density: Array
    tried: Array
    accepted: Array
    full: Array
    others: tuple[Array, Array] | None
    change_probs: Array | None
    count_probs: Array | None


def start(sampler: Sampler, seed: Array, share: Array) -> SamplerState:
    """The first state of the chain whose key is the pair of numbers `seed`."""
    state = sampler.start(jax.random.wrap_key_data(seed, impl="threefry2x32"), share)
    return state._replace(rng_key=jax.random.key_data(state.rng_key))


def advance(
    sampler: Sampler, state: SamplerState, steps: Array, *, most: int
) -> tuple[SamplerState, DrawBlock]:
    """Make `steps` draws, in buffers for `most`. The key is plain numbers, as from `start`."""

    def parts(state: SamplerState) -> tuple[tuple, tuple]:
        kept = state.z, state.log_density, state.tried, state.accepted, state.full, state.others
        return kept, (state.change_probs, state.count_probs)

    def step(
        i: Array, carried: tuple[SamplerState, tuple, tuple]
    ) -> tuple[SamplerState, tuple, tuple]:
        state = sampler.step(carried[0])
        kept, summed = parts(state)
        buffers = overwrite(carried[1], take(kept, None), i)
        return state, buffers, jax.tree.map(jnp.add, carried[2], summed)

    kept, summed = parts(state)
    buffers = jax.tree.map(lambda leaf: jnp.zeros((most, *leaf.shape), leaf.dtype), kept)
    state = state._replace(rng_key=jax.random.wrap_key_data(state.rng_key, impl="threefry2x32"))
    first = state, buffers, jax.tree.map(jnp.zeros_like, summed)
    state, buffers, sums = lax.fori_loop(jnp.zeros_like(steps), steps, step, first)
    return state._replace(rng_key=jax.random.key_data(state.rng_key)), DrawBlock(*buffers, *sums)


def advance_together(
    sampler: Sampler, states: SamplerState, steps: Array, *, most: int
) -> tuple[SamplerState, DrawBlock]:
    """`advance` for chains along the leading axis of `states`, as one wide program."""
    return jax.vmap(functools.partial(advance, most=most), (None, 0, None))(sampler, states, steps)
