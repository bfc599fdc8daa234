"""Which values, if any, a sampler draws beside the changes of a family."""

from jaxcp._models.contract import SegmentModel
from jaxcp._recursions import ranges
from jaxcp._recursions.problem import Problem
from jaxcp._sampling.covariance import SharedCovariance, shares_covariance
from jaxcp._sampling.hierarchy import Collapsed, Hierarchy, SharedScalar
from jaxcp._sampling.scoring import lists_segments


def has_blocks(model: SegmentModel) -> bool:
    """Whether the segments are independent, or are so given values that can be drawn."""
    given = isinstance(model, Hierarchy) or model._has_lattice(False) or shares_covariance(model)
    return model._independent or given


def samples_scalar(problem: Problem) -> bool:
    """Whether reversible jump draws a shared scalar, which spares a quadrature in every move."""
    model = problem.model
    return lists_segments(model) and problem.fractions is None and model._has_lattice(False)


def hierarchy(problem: Problem, blocks: bool) -> Hierarchy:
    """The problem's family, as Gibbs sampling by `blocks` or else reversible jump sees it."""
    model = problem.model
    if isinstance(model, Hierarchy):
        return model
    if model._independent or not (blocks or samples_scalar(problem)):
        return Collapsed(model)
    if shares_covariance(model):
        return SharedCovariance(model)
    return SharedScalar(model, model._lattice(ranges.whole(model, problem.series), None))
