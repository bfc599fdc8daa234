"""Quadrature over one parameter whose posterior may be narrow, far away, or have several peaks."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

CAPACITY = 256
NEGLIGIBLE = 30.0  # nats below the peak
_TOLERATED = 15.0  # the same, for what is left untried when the slots run out


class Lattice(NamedTuple):
    """Equally spaced nodes from `low` to `high`, fine enough for the trapezoid rule.

    No peak of the log integrand is sharper than `curvature`, which bounds what can hide between
    two nodes that have been tried.
    """

    low: Array
    high: Array
    step: Array
    curvature: Array


class Nodes(NamedTuple):
    """The nodes that matter, in `CAPACITY` slots. The others have weight zero."""

    points: Array
    log_weights: Array
    converged: Array  # False if the slots ran out too soon, or the integrand matters at `high`
    values: Array  # the log integrand at each point


def find_nodes(log_integrand: Callable[[Array], Array], lattice: Lattice) -> Nodes:
    """Branch and bound: halve whichever gap could hide the most, until none could matter."""
    lattice = lax.stop_gradient(lattice)
    last = jnp.ceil((lattice.high - lattice.low) / lattice.step)
    State = tuple[Array, Array, Array]  # nodes tried, their sorted lattice indices, their values

    def promise(state: State) -> Array:
        _, indices, values = state
        gaps = jnp.diff(indices)
        hidden = lattice.curvature * (gaps * lattice.step) ** 2 / 2
        bound = jnp.maximum(values[:-1], values[1:]) + hidden - jnp.max(values)
        return jnp.where(jnp.isfinite(gaps) & (gaps > 1), bound, -jnp.inf)

    def unfinished(state: State, depth: float = NEGLIGIBLE) -> Array:
        return (state[0] < 2) | (jnp.max(promise(state)) > -depth)

    def refine(state: State) -> State:
        tried, indices, values = state
        gap = jnp.argmax(promise(state))
        index = jnp.where(tried < 2, tried * last, (indices[gap] + indices[gap + 1]) // 2)
        value = lax.stop_gradient(log_integrand(lattice.low + index * lattice.step))
        indices, values = lax.sort((indices.at[tried].set(index), values.at[tried].set(value)))
        return tried + 1, indices, values

    unused = jnp.full(CAPACITY, jnp.inf, lattice.step.dtype)
    state = lax.while_loop(
        lambda state: unfinished(state) & (state[0] < CAPACITY),
        refine,
        (jnp.int32(0), unused, -unused),
    )
    _, indices, values = state
    kept = values > jnp.max(values) - NEGLIGIBLE
    return Nodes(
        points=lattice.low + jnp.where(kept, indices, indices[jnp.argmax(values)]) * lattice.step,
        log_weights=jnp.where(kept, jnp.log(lattice.step), -jnp.inf),
        converged=~unfinished(state, _TOLERATED) & ~jnp.any(kept & (indices == last)),
        values=jnp.where(kept, values, -jnp.inf),
    )
