"""The joint posterior of each segment's coefficients, given each of many segmentations."""

import functools
from typing import Any

from jax import Array

from jaxcp._engine.parameters import map_segmentations
from jaxcp._engine.problem import Problem
from jaxcp._models.adapters.by_position import EachPrior
from jaxcp._models.contract import SegmentModel
from jaxcp._models.normal.conjugate import KnownVariance, Noise, OwnVariance, SharedVariance
from jaxcp._numerics.least_squares import Solved
from jaxcp._numerics.trees import repeat


def has_lines(model: SegmentModel) -> bool:
    """Whether, given the variances, the segments' coefficients are independent normals."""
    base = model.base if isinstance(model, EachPrior) else model
    return type(base) in (KnownVariance, OwnVariance, SharedVariance)


def lines(problem: Problem, changes: Array) -> tuple[Solved, Noise]:
    """For a family that `has_lines`, its coefficients and variances for each row of `changes`."""
    model: Any = problem.model
    slots = changes.shape[1] + 1
    listed = isinstance(model, EachPrior)
    base, stacked = (model.base, model._stacked(slots)) if listed else (model, repeat(model, slots))
    return map_segmentations(problem, functools.partial(base._posterior, stacked), changes)
