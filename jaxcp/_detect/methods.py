"""Choosing a method of inference for a problem, and running it."""

from typing import Any

import numpy as np

from jaxcp._detect import choose_sampler
from jaxcp._engine.problem import Problem
from jaxcp._engine.pruned.recursion import Pruned
from jaxcp._errors import InputError
from jaxcp._sampling.settings import Gibbs, ReversibleJump
from jaxcp._solvers import capacity as pruning
from jaxcp._solvers import enumeration
from jaxcp._solvers.exact import ExactSolution
from jaxcp._solvers.pruned import shared_scalars
from jaxcp._solvers.solution import Solution

NAMES = ("auto", "exact", "pruned", "rjmcmc", "gibbs")
MAX_EXACT_WORK = 4e10  # rows² x counts kept apart: 200,000 rows under a rate
_SHORT_LIST = 50_000


def _is_name(method: Any) -> bool:
    return isinstance(method, str) and method in NAMES


def _exact_work(problem: Problem) -> int:
    return int(problem.series.size) ** 2 * len(problem.prior.counts)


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
        if _exact_work(problem) > MAX_EXACT_WORK:
            raise InputError(
                f"y has {size:,} rows, and the exact recursion takes at most "
                f"{int(np.sqrt(MAX_EXACT_WORK / layers)):,} for this prior on changes. "
                'Use method="pruned", or ask for at most one change.'
            )
        return ExactSolution(problem)
    if enumeration.number_to_list(problem) > enumeration.LIMIT:
        raise InputError(
            f"This model must score every segmentation, and there are more than its limit of "
            f"{enumeration.LIMIT:,}. Ask for fewer changes, give candidates= or min_size=, or "
            'use method="rjmcmc".'
        )
    return enumeration.enumerate_all(problem)


def _solve_pruned(problem: Problem, method: Any, seed: int, progress: bool | None) -> Solution:
    if not has_chains(problem):
        raise InputError(
            'method="pruned" needs segments that are independent, or are so given one shared '
            'number, and this model or prior on changes ties them further. Use method="auto".'
        )
    capacity = int(method.capacity) if isinstance(method, Pruned) else None
    return pruning.solve(problem, capacity, seed, progress)


def solve(problem: Problem, method: Any, seed: int, progress: bool | None) -> Solution:
    """The posterior by the method asked for."""
    if not (isinstance(method, Pruned | ReversibleJump | Gibbs) or _is_name(method)):
        raise InputError(
            f"method={method!r} is not known. Use one of {', '.join(map(repr, NAMES))}, or the "
            "same with settings, as in jaxcp.Pruned(capacity=256)."
        )
    if choose_sampler.wanted(problem, method):
        return choose_sampler.solve(problem, method, seed, progress)
    if isinstance(method, Pruned) or method == "pruned":
        return _solve_pruned(problem, method, seed, progress)
    if method != "auto" or _prefers_listing(problem):
        return solve_exactly(problem)
    if not has_chains(problem):
        if enumeration.number_to_list(problem) > enumeration.LIMIT:
            return choose_sampler.solve(problem, "rjmcmc", seed, progress)
    elif pruning.is_worthwhile(problem) or _exact_work(problem) > MAX_EXACT_WORK:
        if shared_scalars(problem) > 1:  # a quadrature over two takes thousands of passes
            return choose_sampler.solve(problem, "rjmcmc", seed, progress)
        return _solve_pruned(problem, method, seed, progress)
    return solve_exactly(problem)
