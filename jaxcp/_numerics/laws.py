"""Closed-form distributions, described on the device and evaluated on the host."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._numerics.trees import Frozen, static


class Law(Frozen):
    """An array of univariate distributions: a name in `scipy.stats`, and its arguments."""

    name: str = static()
    arguments: dict[str, Array]


def law(name: str, **arguments: ArrayLike) -> Law:
    """A `Law` whose arguments are broadcast to one shape."""
    return Law(name, dict(zip(arguments, jnp.broadcast_arrays(*arguments.values()), strict=True)))
