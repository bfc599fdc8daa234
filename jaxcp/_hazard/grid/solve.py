"""The grid that serves each shape."""

import dataclasses

from jaxcp._hazard.grid.arms import ArmsGrid
from jaxcp._hazard.grid.many_steps import ManySteps
from jaxcp._hazard.grid.one_bend import Bend, Flat
from jaxcp._hazard.grid.one_step import OneStep
from jaxcp._hazard.grid.rounded_steps import RoundedSteps
from jaxcp._hazard.grid.step_counts import KnownSteps, StepOrNone
from jaxcp._hazard.rate_prior import rate_prior
from jaxcp._hazard.risk_set import RiskSet
from jaxcp._hazard.shapes import Bathtub, Constant, Shape, Step
from jaxcp._hazard.solution import Given, HazardSolution


def solve(
    data: RiskSet, shape: Shape, power: float = 1.0, given: Given = None, steps: int | None = None
) -> HazardSolution:
    """The posterior at this power of the likelihood, or given all the change times or `steps`."""
    prior, exact = rate_prior(data, shape, power), data.intervals is None
    if not isinstance(shape, Step):
        if isinstance(shape, Bathtub) or not exact:
            return ArmsGrid(data, shape, prior, given)
        return Flat(data, prior) if isinstance(shape, Constant) else Bend(data, shape, prior, given)
    shape = shape if steps is None else dataclasses.replace(shape, changes=steps)
    counts = shape._counts() if given is None else {len(given): 1.0}
    if max(counts) == 0:
        return (
            Flat(data, prior, "rate1")
            if exact
            else ArmsGrid(data, Constant(), prior, None, "rate1")
        )
    if not exact:
        return RoundedSteps(data, shape, prior, given)
    if max(counts) > 1:
        return ManySteps(data, counts, prior) if given is None else KnownSteps(data, prior, given)
    step = OneStep(data, shape, prior, given)
    return StepOrNone(Flat(data, prior, "rate1"), step, counts) if 0 in counts else step
