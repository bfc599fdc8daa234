"""The parameters' posterior given each of many segmentations, padded with the series' size."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._engine import statistics
from jaxcp._engine.problem import Problem
from jaxcp._models.contract import Conditional, Row, SegmentModel
from jaxcp._numerics.laws import Law
from jaxcp._numerics.trees import take


def map_segmentations(
    problem: Problem, function: Callable[..., Any], changes: Array, *mapped: Array
) -> Any:
    """`function(segments, used, *mapped)` for each row of `changes` and of each of `mapped`."""
    model, size = problem.model, problem.series.size
    tree = statistics.segment_tree(model, problem.series)

    def one(changes: Array, *more: Array) -> Any:
        used = jnp.concatenate([jnp.ones(1, bool), changes < size])
        return function(statistics.segments(model, tree, size, changes), used, *more)

    return jax.vmap(one)(changes, *mapped)


def conditionals(problem: Problem, changes: Array) -> Conditional:
    """The family's `_conditional` for each row of `changes`."""
    return map_segmentations(problem, problem.model._conditional, changes)


def draw_parameters(problem: Problem, changes: Array, seed: Array) -> dict[str, Array]:
    """The family's `_draw` for each row of `changes`."""
    keys, draw = jax.random.split(jax.random.key(seed), len(changes)), problem.model._draw
    return map_segmentations(problem, lambda held, used, key: draw(key, held, used), changes, keys)


def predictives(problem: Problem, changes: Array, row: Row) -> Conditional | None:
    """The family's `_predictive` of one new row, for each row of `changes`."""
    predictive = problem.model._predictive
    return map_segmentations(problem, lambda held, used: predictive(held, used, row), changes)


def draw_observations(
    model: SegmentModel, parameters: dict[str, Array], row: Row, seeds: Array
) -> Array:
    """A draw of one new row, given each draw of one segment's parameters."""
    keys = jax.vmap(jax.random.key)(seeds)
    return jax.vmap(model.draw_observation, (0, 0, None))(keys, parameters, row)


def observations(model: SegmentModel, parameters: dict[str, Array], row: Row) -> Law | None:
    """The law of one new row, given each draw of one segment's parameters."""
    return jax.vmap(model._observation, (0, None))(parameters, row)


def signals(model: SegmentModel, parameters: dict[str, Array], segments: Array, rows: Row) -> Array:
    """The signal as (rows, *signal, draws). `segments[d, i]` holds row i in draw d."""

    def one(drawn: dict[str, Array], segment: Array, row: Row) -> Array:
        return jnp.asarray(model._signal(take(drawn, segment), row))

    return jax.vmap(jax.vmap(one, (0, 0, None), -1), (None, 1, 0))(parameters, segments, rows)
