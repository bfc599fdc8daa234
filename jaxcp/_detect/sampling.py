"""Setting up a sampler for a request, and the posterior that it gives."""

import functools
import math
from typing import Any

import numpy as np
from jax import Array

from jaxcp._detect.request import Request
from jaxcp._engine.problem import Problem
from jaxcp._errors import InputError
from jaxcp._models.contract import Series
from jaxcp._models.normal.normal import Normal
from jaxcp._models.normal.options import Gaussian
from jaxcp._numerics.backend import SHORT
from jaxcp._numerics.launch import run
from jaxcp._priors.changes import Counts, change_prior
from jaxcp._priors.hierarchical import Hierarchical
from jaxcp._sampling import choice, scoring
from jaxcp._sampling.gibbs import blocks
from jaxcp._sampling.hierarchy import Hierarchy
from jaxcp._sampling.jump import jump
from jaxcp._sampling.numpyro_model import NumPyroModel
from jaxcp._sampling.select import SampledModel
from jaxcp._sampling.settings import Gibbs, ReversibleJump
from jaxcp._sampling.state import Sampler
from jaxcp._sampling.uncollapsed import uncollapsed
from jaxcp._solvers import enumeration, mcmc
from jaxcp._solvers.listing import EnumeratedSolution
from jaxcp._solvers.sampled import Kept, SampledSolution
from jaxcp._solvers.solution import Solution

MAX_GIBBS_WORK = 1e8  # rows² x counts kept apart, in each draw
_MOST_LISTED = 8  # changes, for a family that compiles each count apart
_CORRELATED = 50_000  # segmentations that each need an integral over rho
_FLOAT32_OFFSET = 1e3  # standard deviations
_SETTINGS: dict[str, Any] = {"rjmcmc": ReversibleJump, "gibbs": Gibbs}

Settings = ReversibleJump | Gibbs


def named(method: Any) -> Settings | None:
    """The settings, if `method` names a sampler."""
    if isinstance(method, str) and method in _SETTINGS:
        return _SETTINGS[method]()
    return method if isinstance(method, ReversibleJump | Gibbs) else None


def _too_many_to_list(request: Request, most: int | None, limit: int = enumeration.LIMIT) -> bool:
    candidates = request.candidates
    places = len(candidates) if hasattr(candidates, "__len__") else len(request.data.rows.y) - 1
    counts = range((places if most is None else most) + 1)
    return any(math.comb(places, r) > limit for r in counts)


def _within_correlated_limit(request: Request) -> Request:
    """No sampler serves a `Hierarchical` prior with AR(1) errors, and each score is an integral."""
    changes = change_prior(range(2)) if request.changes is None else request.changes
    most = changes.counts[-1] if isinstance(changes, Counts) else math.inf
    if most > _MOST_LISTED or (most > 1 and _too_many_to_list(request, int(most), _CORRELATED)):
        raise InputError(
            f"With AR(1) errors, a Hierarchical prior takes at most {_MOST_LISTED} changes and "
            f"{_CORRELATED:,} segmentations of each count. Give changes= as a shorter range, give "
            'candidates=, or use prior="auto".'
        )
    return request._replace(changes=changes)


def prepared(request: Request, method: Any) -> Request:
    """The request, with a sampled family in place of its model's own if it needs one."""
    model, changes, y = request.data.model, request.changes, request.data.rows.y
    prior, most = getattr(model, "prior", None), None
    if isinstance(changes, Counts):
        most = changes.counts[-1]
    sampled = isinstance(model, Gaussian) and model._needs_gibbs(y.size // len(y), most)
    if isinstance(model, Gaussian) and isinstance(named(method), Gibbs):
        plain = model.before is None and model.after is None and model.proportional is False
        sampled = sampled or (plain and model.vary == "variance" and model.errors == "independent")
    if isinstance(prior, Hierarchical):
        exact = isinstance(model, Gaussian) and prior._integrated and named(method) is None
        if exact and getattr(model, "errors", "independent") != "independent":
            return _within_correlated_limit(request)
        sampled = sampled or not exact or _too_many_to_list(request, most)
    if not (sampled or isinstance(model, NumPyroModel)):
        return request
    if request.data.rows.weights is not None:
        raise InputError(
            "With these settings the model is sampled, and its sampler cannot take weights. Use "
            'vary="both", prior="auto" and method="auto", or ask for at most one change.'
        )
    if request.bayes_factor is not None:
        raise InputError(
            f"bayes_factor={request.bayes_factor!r} needs marginal likelihoods, which this model "
            "has only by sampling. Leave it out, and use a proper prior or fix the count."
        )
    if isinstance(changes, Counts) and changes.returning:
        raise InputError("Epidemic needs a family with a closed form. Use another prior or model.")
    far = np.abs(y.mean(0)) > _FLOAT32_OFFSET * y.std(0)
    if sampled and request.dtype == "float32" and np.any(far & (np.ptp(y, 0) > 0)):
        raise InputError(
            "y lies too far from 0, beside its spread, to be sampled in float32. Subtract its "
            'mean, or use dtype="float64".'
        )
    related = getattr(model, "proportional", False)
    if (most is None or most > 1) and related is not False and (related is not True or y.ndim > 1):
        raise InputError(
            "proportional= relates the two sides of one change. Give changes=1 or changes=range(2)."
        )
    return (
        request._replace(data=request.data._replace(model=SampledModel(model)))
        if sampled
        else request
    )


def only_sampled(problem: Problem) -> bool:
    """Whether the family has no closed form."""
    return isinstance(problem.model, Hierarchy | NumPyroModel)


def gibbs_work(problem: Problem) -> float:
    """About how many segments each draw scores."""
    size = int(problem.series.size)
    return size if problem.at_most_one_change else size**2 * len(problem.prior.counts)


def _require_blocks(problem: Problem) -> None:
    if problem.fractions is not None:
        raise InputError(
            "Gibbs sampling has no fractional Bayes factor, which several counts need under an "
            'improper prior. Use method="rjmcmc", fix the count, or use prior="auto".'
        )
    if not choice.has_blocks(problem):
        raise InputError(
            "Gibbs sampling needs segments that are independent given their shared parameters, "
            'and this model\'s are not. Use method="rjmcmc".'
        )
    if gibbs_work(problem) > MAX_GIBBS_WORK:
        most = math.isqrt(int(MAX_GIBBS_WORK / len(problem.prior.counts)))
        raise InputError(
            f"y has {int(problem.series.size):,} rows, and Gibbs sampling takes at most {most:,} "
            'for this prior on changes. Use method="rjmcmc".'
        )


def require_connected(asked: list[int]) -> None:
    """Refuse counts between which births and deaths, of one change or two, cannot pass."""
    if np.any(np.diff(asked) > 2):
        raise InputError(
            f"changes allows the counts {asked}, and reversible jump adds at most two changes at "
            "once. Give the counts between them some weight, or use another method."
        )


def _guided(problem: Problem, **sizes: Any) -> Sampler:
    """The sampler of a `NumPyroModel`, which looks for changes where a normal model sees them."""
    y: Array = problem.series.rows.y
    series = Series(type(problem.series.rows)(y), problem.series.size)
    guide = Problem(Normal()._bind(series), series, problem.prior) if y.ndim == 1 else None
    return uncollapsed(problem, guide, **sizes)


def job_of(problem: Problem, settings: Settings) -> mcmc.SamplingJob:
    """What the chains are to sample, if this sampler can serve the problem."""
    model, asked = problem.model, enumeration.asked_counts(problem)
    if isinstance(model, Hierarchy) and problem.fractions is not None:
        raise InputError(
            "Counts cannot be compared under this improper prior, since the model has no closed "
            'form for a Bayes factor. Fix the count with changes=, or use prior="auto".'
        )
    kernel: Any = _guided if isinstance(model, NumPyroModel) else jump
    if isinstance(settings, Gibbs):
        _require_blocks(problem)
        kernel = blocks
    else:
        require_connected(asked)
        if isinstance(model, NumPyroModel) and np.any(np.diff(asked) > 1):
            raise InputError(
                f"changes allows the counts {asked}, and a NumPyroModel adds one change at a time. "
                "Give the counts between them some weight."
            )
        listed = scoring.lists_segments(model) and not choice.samples_scalar(problem)
        if listed and len(asked) > 1 and not (model._proper or model._has_lattice(False)):
            raise InputError(
                "With these settings and an improper prior, reversible jump cannot tell how many "
                'segmentations of each count are valid. Fix the count, or use prior="auto".'
            )
        if listed and max(asked, default=0) > _MOST_LISTED:
            raise InputError(
                f"With these settings the model takes at most {_MOST_LISTED} changes by reversible "
                f"jump. Give changes= as a count or a range, such as range({_MOST_LISTED // 2})."
            )
    build = functools.partial(run, kernel, problem)
    sweeps = not (
        problem.at_most_one_change or (model._independent and len(problem.prior.shifts) == 1)
    )
    light = kernel is blocks and not sweeps and problem.series.rows.y.size <= SHORT
    # Without a closed form there is no estimate of what float32 would do to the scores.
    dtype = np.float64 if only_sampled(problem) else problem.series.float_type
    return mcmc.SamplingJob(build, asked, np.asarray, int(problem.series.size), light, dtype)


def solution_of(problem: Problem, kept: Kept, settings: Settings) -> SampledSolution:
    """The posterior that these draws give."""
    if isinstance(settings, Gibbs):
        scored = problem.model._independent and len(problem.prior.shifts) == 1
        return SampledSolution(problem, kept, "gibbs", scored)
    scored = not (only_sampled(problem) or choice.samples_scalar(problem))
    return SampledSolution(problem, kept, "rjmcmc", scored)


def solve(problem: Problem, settings: Settings, seed: int, progress: bool | None) -> Solution:
    """The posterior by one sampler."""
    job = job_of(problem, settings)
    kept = mcmc.sample(job, settings, seed, progress) if job.asked else None
    return EnumeratedSolution(problem, {}) if kept is None else solution_of(problem, kept, settings)
