"""Choosing a method of inference for a problem, and running it."""

from typing import Any

import numpy as np

from jaxcp._errors import InputError, require_choice
from jaxcp._recursions.problem import Problem
from jaxcp._results import enumeration
from jaxcp._results.chains import Chains
from jaxcp._results.solution import Solution

MAX_EXACT_WORK = 4e10  # rows² x counts kept apart: 200,000 rows under a rate
_SHORT_LIST = 50_000


def has_chains(problem: Problem) -> bool:
    """Whether the recursions apply, alone or inside a quadrature."""
    return problem.model._independent or problem.model._has_lattice(problem.fractions is not None)


def _prefers_listing(problem: Problem) -> bool:
    """Listing is O(n) up to one change, and for a few more it is quicker than a quadrature."""
    prior, model = problem.prior, problem.model
    if prior.layered and len(prior.counts) <= 2:
        return True
    few = prior.layered and (len(prior.counts) <= 4 or not model._proper)
    return few and not model._independent and enumeration.number_to_list(problem) <= _SHORT_LIST


def solve_exactly(problem: Problem) -> Solution:
    """Enumeration or the recursions. A problem too large for both is refused at once."""
    if _prefers_listing(problem):
        return enumeration.enumerate_all(problem)
    if has_chains(problem):
        size, layers = int(problem.series.size), len(problem.prior.counts)
        if size**2 * layers > MAX_EXACT_WORK:
            raise InputError(
                f"y has {size:,} rows, and the exact recursion takes at most "
                f"{int(np.sqrt(MAX_EXACT_WORK / layers)):,} for this prior on changes. "
                "Ask for at most one change, or cut the series."
            )
        return Chains(problem)
    if enumeration.number_to_list(problem) > enumeration.LIMIT:
        raise InputError(
            f"This model must score every segmentation, and there are more than its limit of "
            f"{enumeration.LIMIT:,}. Ask for fewer changes, or give candidates= or min_size=."
        )
    return enumeration.enumerate_all(problem)


def solve(problem: Problem, method: Any, seed: int, progress: bool | None) -> Solution:
    """The posterior by the method asked for."""
    require_choice("method", method, ("auto", "exact"))
    return solve_exactly(problem)
