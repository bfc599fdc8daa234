"""Random keys that compile in a fraction of the time of JAX's own. They need 64-bit integers.

The generator is SplitMix64 (Steele, Lea and Flood, 2014): word i of a stream is a hash of the key
plus i times a constant. Each use of JAX's default, Threefry, unrolls into hundreds of operations.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

_STEP = np.uint64(0x9E3779B97F4A7C15)
_SPLIT, _FOLD = np.uint64(0xD1B54A32D192ED03), np.uint64(0x8CB92BA72F3D8DD7)  # streams apart


def _hash(z: Array) -> Array:
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = lax.mul(
            lax.bitwise_xor(z, lax.shift_right_logical(z, np.uint64(shift))), np.uint64(factor)
        )
    return lax.bitwise_xor(z, lax.shift_right_logical(z, np.uint64(31)))


def _words(state: Array, shape: tuple[int, ...]) -> Array:
    steps = lax.mul(lax.iota(jnp.uint64, math.prod(shape)), _STEP)
    return _hash(lax.add(steps, lax.add(state, _STEP))).reshape(shape)


def _state(key: Array) -> Array:
    return lax.bitcast_convert_type(key, jnp.uint64)


def _key(state: Array) -> Array:
    return lax.bitcast_convert_type(state, jnp.uint32)


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _key(_words(seed.astype(jnp.uint64), ())),
    split=lambda key, shape: _key(_words(_state(key) ^ _SPLIT, shape)),
    random_bits=lambda key, bits, shape: _words(_state(key), shape).astype(f"uint{bits}"),
    fold_in=lambda key, data: _key(_hash((_state(key) ^ _FOLD) + jnp.uint64(data) * _STEP)),
    name="splitmix64",
)


def key(seed: Array) -> Array:
    """A key for `jax.random`. Its `poisson` refuses all keys but JAX's own."""
    return jax.random.key(seed, impl=_SPLITMIX)
