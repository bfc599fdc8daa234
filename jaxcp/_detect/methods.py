"""The choice of a method of inference. `choose` makes it, and `solve` runs what was chosen."""

from typing import Any, Literal

import numpy as np

from jaxcp._detect import sampling
from jaxcp._engine.problem import Problem
from jaxcp._engine.pruned.settings import CAPACITY, Pruned
from jaxcp._errors import InputError
from jaxcp._sampling.choice import has_blocks
from jaxcp._sampling.settings import Gibbs, ReversibleJump
from jaxcp._solvers import enumeration
from jaxcp._solvers.exact import ExactSolution
from jaxcp._solvers.pruned import solution as pruned
from jaxcp._solvers.pruned.chains import shared_scalars
from jaxcp._solvers.solution import Solution

NAMES = ("auto", "exact", "pruned", "rjmcmc", "gibbs")
MAX_EXACT_WORK = 4e10  # rows² x counts kept apart: 200,000 rows under a rate
SLOW_WORK = 2e9  # plain segments scored: some seconds, and about 45,000 rows under one rate
_PASSES_IN_A_QUADRATURE = 20
_QUICK_GIBBS_WORK = 1e6  # beyond this, "auto" prefers reversible jump
_SHORT_LIST = 50_000  # segmentations

Method = Literal["enumeration", "recursion", "pruned"] | Pruned | ReversibleJump | Gibbs


def choose(problem: Problem, method: Any, pinned: bool = True) -> Method:
    """What is to run for `method=`. A method that cannot serve the problem is refused at once.

    An explicit prior has `pinned` the probabilities, so "auto" then stays exact for longer.
    """
    if not (isinstance(method, Pruned | ReversibleJump | Gibbs) or _is_name(method)):
        raise InputError(
            f"method={method!r} is not known. Use one of {', '.join(map(repr, NAMES))}, or the "
            "same with settings, as in jaxcp.Pruned(capacity=256)."
        )
    if settings := sampling.named(method):
        return settings
    if method == "auto":
        return _best(problem, pinned)
    if sampling.only_sampled(problem):
        raise InputError(
            f"method={method!r} cannot serve this model, which has no closed form. Use "
            '"auto", "gibbs" or "rjmcmc".'
        )
    if method == "exact":
        return _exact(problem)
    if not problem.has_chains:
        raise InputError(
            'method="pruned" needs segments that are independent, or are so given one shared '
            'number, and this model or prior on changes ties them further. Use method="auto".'
        )
    return method


def solve(
    problem: Problem, method: Any, seed: int, progress: bool | None, pinned: bool = True
) -> Solution:
    """The posterior by the method asked for."""
    chosen = choose(problem, method, pinned)
    if isinstance(chosen, ReversibleJump | Gibbs):
        return sampling.solve(problem, chosen, seed, progress)
    if chosen == "enumeration":
        return enumeration.enumerate_all(problem)
    if chosen == "recursion":
        return ExactSolution(problem)
    most = int(chosen.capacity) if isinstance(chosen, Pruned) else None
    return pruned.solve(problem, most, progress)


def _best(problem: Problem, pinned: bool) -> Method:
    """The choice of "auto": exact where that is quick, then pruning, then sampling."""
    if sampling.only_sampled(problem):
        quick = has_blocks(problem) and sampling.gibbs_work(problem) <= _QUICK_GIBBS_WORK
        return Gibbs() if quick else ReversibleJump()
    if _prefers_enumeration(problem):
        return "enumeration"
    if not problem.has_chains:
        return "enumeration" if _can_enumerate(problem) else ReversibleJump()
    if not (_pruning_pays(problem, pinned) or _exact_work(problem) > MAX_EXACT_WORK):
        return "recursion"
    # A quadrature over two scalars takes thousands of passes.
    return ReversibleJump() if shared_scalars(problem) > 1 else "pruned"


def _exact(problem: Problem) -> Method:
    if _prefers_enumeration(problem):
        return "enumeration"
    if problem.has_chains:
        size, layers = int(problem.series.size), len(problem.prior.counts)
        if _exact_work(problem) > MAX_EXACT_WORK:
            raise InputError(
                f"y has {size:,} rows, and the exact recursion takes at most "
                f"{int(np.sqrt(MAX_EXACT_WORK / layers)):,} for this prior on changes. "
                'Use method="pruned", or ask for at most one change.'
            )
        return "recursion"
    if not _can_enumerate(problem):
        raise InputError(
            f"This model must score every segmentation, and there are more than its limit of "
            f"{enumeration.LIMIT:,}. Ask for fewer changes, give candidates= or min_size=, or "
            'use method="rjmcmc".'
        )
    return "enumeration"


def _is_name(method: Any) -> bool:
    return isinstance(method, str) and method in NAMES


def _exact_work(problem: Problem) -> int:
    return int(problem.series.size) ** 2 * len(problem.prior.counts)


def _can_enumerate(problem: Problem) -> bool:
    return enumeration.number_to_list(problem) <= enumeration.LIMIT


def _prefers_enumeration(problem: Problem) -> bool:
    """Enumeration is O(n) up to one change, and for a few more it is quicker than a quadrature."""
    prior, model = problem.prior, problem.model
    if problem.at_most_one_change:
        return True
    few = prior.layered and (len(prior.counts) <= 4 or not model._proper)
    return few and not model._independent and enumeration.number_to_list(problem) <= _SHORT_LIST


def _pruning_pays(problem: Problem, pinned: bool) -> bool:
    """Whether the exact recursion would be slow, and pruning much quicker."""
    size, prior = int(problem.series.size), problem.prior
    chains = len(prior.shifts) * (1 if problem.fractions is None else len(problem.fractions))
    passes = chains * (1 if problem.model._independent else _PASSES_IN_A_QUADRATURE)
    work = size**2 * passes * problem.model._cost * (1 + len(prior.counts)) / 2
    return work > (SLOW_WORK if pinned else SLOW_WORK / 25) and size > 32 * (
        CAPACITY + 4 * len(prior.counts)
    )
