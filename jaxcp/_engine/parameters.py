"""The parameters' posterior given each of many segmentations, padded with the series' size."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._engine import statistics
from jaxcp._engine.problem import Problem
from jaxcp._models.contract import Conditional, Row, SegmentModel
from jaxcp._numerics.laws import Law
from jaxcp._numerics.trees import take


def _used(changes: Array, size: Array) -> Array:
    return jnp.concatenate([jnp.ones(1, bool), changes < size])


def conditionals(problem: Problem, changes: Array) -> Conditional:
    """The family's `_conditional` for each row of `changes`."""
    model, size = problem.model, problem.series.size
    tree = statistics.segment_tree(model, problem.series)

    def one(changes: Array) -> Conditional:
        return model._conditional(
            statistics.segments(model, tree, size, changes), _used(changes, size)
        )

    return jax.vmap(one)(changes)


def draw_parameters(problem: Problem, changes: Array, seed: Array) -> dict[str, Array]:
    """The family's `_draw` for each row of `changes`."""
    model, size = problem.model, problem.series.size
    tree = statistics.segment_tree(model, problem.series)

    def one(key: Array, changes: Array) -> dict[str, Array]:
        return model._draw(
            key, statistics.segments(model, tree, size, changes), _used(changes, size)
        )

    return jax.vmap(one)(jax.random.split(jax.random.key(seed), len(changes)), changes)


def predictives(problem: Problem, changes: Array, row: Row) -> Conditional | None:
    """The family's `_predictive` of one new row, for each row of `changes`."""
    model, size = problem.model, problem.series.size
    tree = statistics.segment_tree(model, problem.series)

    def one(changes: Array) -> Conditional | None:
        segments = statistics.segments(model, tree, size, changes)
        return model._predictive(segments, _used(changes, size), row)

    return jax.vmap(one)(changes)


def observations(model: SegmentModel, parameters: dict[str, Array], row: Row) -> Law | None:
    """The law of one new row, given each draw of one segment's parameters."""
    return jax.vmap(model._observation, (0, None))(parameters, row)


def signals(model: SegmentModel, parameters: dict[str, Array], segments: Array, rows: Row) -> Array:
    """The signal as (rows, *signal, draws). `segments[d, i]` holds row i in draw d."""

    def one(drawn: dict[str, Array], segment: Array, row: Row) -> Array:
        return jnp.asarray(model._signal(take(drawn, segment), row))

    return jax.vmap(jax.vmap(one, (0, 0, None), -1), (None, 1, 0))(parameters, segments, rows)
