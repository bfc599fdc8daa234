"""Which values, if any, a sampler draws beside the changes of a family."""

import jax

from jaxcp._engine import statistics
from jaxcp._engine.problem import Problem
from jaxcp._models.contract import SegmentModel
from jaxcp._sampling.covariance import SharedCovariance, shares_covariance
from jaxcp._sampling.hierarchy import Collapsed, Hierarchy, ScalarHierarchy
from jaxcp._sampling.scoring import lists_segments


def _given_scalar(problem: Problem) -> SegmentModel | None:
    """The kind of family that is left given a shared scalar, if there is one to draw."""
    if problem.fractions is not None or not problem.model._has_lattice(False):
        return None
    return jax.eval_shape(lambda m, u: m._given(u)[1], problem.model, problem.prior.counts[0])


def has_blocks(problem: Problem) -> bool:
    """Whether the segments are independent, or are so given values that can be drawn."""
    model = problem.model
    if model._independent or isinstance(model, Hierarchy) or shares_covariance(model):
        return True
    given = _given_scalar(problem)
    return given is not None and given._independent


def samples_scalar(problem: Problem) -> bool:
    """Whether reversible jump draws a shared scalar, which spares a quadrature in every move."""
    given = _given_scalar(problem) if lists_segments(problem.model) else None
    return given is not None and not lists_segments(given)


def hierarchy(problem: Problem, blocks: bool) -> Hierarchy:
    """The problem's family, as Gibbs sampling by `blocks` or else reversible jump sees it."""
    model = problem.model
    if isinstance(model, Hierarchy):
        return model
    if model._independent or not (blocks or samples_scalar(problem)):
        return Collapsed(model)
    if shares_covariance(model):
        return SharedCovariance(model)
    return ScalarHierarchy(model, model._lattice(statistics.whole(model, problem.series), None))
