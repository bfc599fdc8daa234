"""The parameters' posterior given each of many segmentations, padded with the series' size."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._models.contract import Conditional
from jaxcp._recursions import ranges
from jaxcp._recursions.problem import Problem


def _used(changes: Array, size: Array) -> Array:
    return jnp.concatenate([jnp.ones(1, bool), changes < size])


def conditionals(problem: Problem, changes: Array) -> Conditional:
    """The family's `_conditional` for each row of `changes`."""
    model, size = problem.model, problem.series.size
    tree = ranges.segment_tree(model, problem.series)

    def one(changes: Array) -> Conditional:
        return model._conditional(ranges.segments(model, tree, size, changes), _used(changes, size))

    return jax.vmap(one)(changes)


def draw_parameters(problem: Problem, changes: Array, seed: Array) -> dict[str, Array]:
    """The family's `_draw` for each row of `changes`."""
    model, size = problem.model, problem.series.size
    tree = ranges.segment_tree(model, problem.series)

    def one(key: Array, changes: Array) -> dict[str, Array]:
        return model._draw(key, ranges.segments(model, tree, size, changes), _used(changes, size))

    return jax.vmap(one)(jax.random.split(jax.random.key(seed), len(changes)), changes)
