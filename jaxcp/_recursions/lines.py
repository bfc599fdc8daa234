"""The joint posterior of each segment's coefficients, given each of many segmentations."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcp._models.arranged import EachPrior
from jaxcp._models.contract import SegmentModel
from jaxcp._models.linear import KnownVariance, Noise, OwnVariance, SharedVariance
from jaxcp._numerics.squares import Solved
from jaxcp._numerics.trees import repeat
from jaxcp._recursions import ranges
from jaxcp._recursions.problem import Problem


def has_lines(model: SegmentModel) -> bool:
    """Whether, given the variances, the segments' coefficients are independent normals."""
    base = model.base if isinstance(model, EachPrior) else model
    return type(base) in (KnownVariance, OwnVariance, SharedVariance)


def lines(problem: Problem, changes: Array) -> tuple[Solved, Noise]:
    """For a family that `has_lines`, its coefficients and variances for each row of `changes`."""
    model: Any = problem.model
    size, slots = problem.series.size, changes.shape[1] + 1
    tree = ranges.segment_tree(model, problem.series)
    listed = isinstance(model, EachPrior)
    base, stacked = (model.base, model._stacked(slots)) if listed else (model, repeat(model, slots))

    def one(changes: Array) -> tuple[Solved, Noise]:
        used = jnp.concatenate([jnp.ones(1, bool), changes < size])
        return base._posterior(stacked, ranges.segments(model, tree, size, changes), used)

    return jax.vmap(one)(changes)
