"""Explaining which segmentations were not valid, and why."""

import numpy as np

from jaxcp._engine.problem import Problem
from jaxcp._errors import InputError, warn
from jaxcp._inputs.timeline import Timeline
from jaxcp._solvers.solution import Solution


def _room(problem: Problem) -> int:
    """The most changes that `candidates` and `min_size` leave room for; -1 if no segment fits."""
    least, size = int(problem.prior.min_size), int(problem.series.size)
    count, last = 0, 0
    for position in np.flatnonzero(problem.prior.log_odds > -np.inf).tolist():
        if position - last >= least and size - position >= least:
            count, last = count + 1, position
    return count if size >= least else -1


def require_valid(solution: Solution) -> Solution:
    """Refuse a request that no segmentation meets, and say what would fit."""
    if solution.log_total != -np.inf:
        return solution
    problem = solution.problem
    room, prior = _room(problem), problem.prior
    setting = f"y has {solution.size} observed row(s), and a segment needs {int(prior.min_size)}"
    if room < 0:
        raise InputError(f'{setting}. Give more rows, lower min_size, or use prior="auto".')
    asked = np.flatnonzero(prior.counts > -np.inf)
    if len(asked) == 0:
        raise InputError(
            f"None of the counts asked for fits: {setting}, and b is above 1 for each. At most "
            f"{room} change(s) would fit. Ask for fewer changes, or give a smaller b."
        )
    if asked[0] > room:
        raise InputError(
            f"None of the counts asked for fits: {setting}. With these candidates, at most {room} "
            f"change(s) would fit. Ask for changes=range({room + 1}), or lower min_size."
        )
    if problem.model._proper:
        raise InputError("y is impossible under this model. Check it, or choose another model.")
    cause = problem.model._lost_because(False)
    raise InputError(
        f"No segmentation has a finite marginal likelihood under this improper prior"
        f"{f', because {cause}' if cause else ''}. {setting}; "
        "a segment may also be fitted exactly, have no events, or be too short for b. Use "
        'prior="auto", ask for fewer changes, or give a larger b.'
    )


def report_lost(solution: Solution, timeline: Timeline) -> None:
    """List the positions that an improper prior rules out, and warn if b or an exact fit did."""
    problem = solution.problem
    model, prior, size = problem.model, problem.prior, solution.size
    if model._proper:
        return
    position, least = np.arange(size), max(int(prior.min_size), model._min_size)
    allowed = (prior.log_odds[:size] > -np.inf) & (position >= least) & (position <= size - least)
    allowed &= not prior.layered or bool(np.any(prior.counts[1:] > -np.inf))
    lost = timeline.present[allowed & ~solution.reachable()]
    solution.diagnostics["lost_positions"] = lost.tolist()
    cause = model._lost_because(problem.fractions is not None)
    if len(lost) and cause:
        warn(
            f"Under this improper prior {len(lost)} of {allowed.sum()} positions cannot "
            f"be a change, because {cause}. They are listed in "
            'diagnostics["lost_positions"]. To keep them, use prior="auto".'
        )
