"""The grid that serves each shape."""

from jaxcp._hazard.grid.bathtub import BathtubGrid
from jaxcp._hazard.grid.kernels import RatePrior
from jaxcp._hazard.grid.many_steps import ManySteps
from jaxcp._hazard.grid.one_bend import Bend, Flat
from jaxcp._hazard.grid.one_step import OneStep
from jaxcp._hazard.grid.step_counts import KnownSteps, StepOrNone
from jaxcp._hazard.risk_set import Lifetimes
from jaxcp._hazard.shapes import Bathtub, Constant, Shape, Step
from jaxcp._hazard.solution import Given, HazardSolution


def conjugate(data: Lifetimes, shape: Shape, power: float = 1.0) -> RatePrior:
    """The shape's prior on a rate, as numbers."""
    if not isinstance(shape.prior, str):
        return RatePrior(float(shape.prior.concentration), float(shape.prior.rate), power)
    if shape.prior == "reference":
        return RatePrior(0.0, 0.0, power)
    return RatePrior(1.0, data.exposure / data.events, power)


def solve(data: Lifetimes, shape: Shape, power: float = 1.0, given: Given = None) -> HazardSolution:
    """The posterior at this power of the likelihood, or given all the change times."""
    prior = conjugate(data, shape, power)
    if isinstance(shape, Constant):
        return Flat(data, prior)
    if not isinstance(shape, Step):
        return (BathtubGrid if isinstance(shape, Bathtub) else Bend)(data, shape, prior, given)
    counts = shape._counts() if given is None else {len(given): 1.0}
    if max(counts) == 0:
        return Flat(data, prior, "rate1")
    if max(counts) > 1:
        return ManySteps(data, counts, prior) if given is None else KnownSteps(data, prior, given)
    step = OneStep(data, shape.direction, prior, given)
    return StepOrNone(Flat(data, prior, "rate1"), step, counts) if 0 in counts else step
