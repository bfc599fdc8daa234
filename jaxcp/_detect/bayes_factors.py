"""Putting a problem under a partial Bayes factor."""

from typing import Any

import numpy as np

from jaxcp._engine import training
from jaxcp._engine.problem import Problem
from jaxcp._errors import InputError
from jaxcp._models.adapters.bayes_factors import MeanLikelihood, Trained
from jaxcp._models.adapters.by_position import Returning, couples_neighbours
from jaxcp._models.contract import Model
from jaxcp._numerics.host import Floats
from jaxcp._numerics.launch import run
from jaxcp._priors.changes import MAX_COUNT
from jaxcp._priors.fractional import Fractional, ImaginarySample, Intrinsic, PosteriorMean
from jaxcp._solvers import enumeration

MAX_IMAGINARY = 20  # changes


def require_factor(factor: Any, *models: Model) -> Any:
    """Read `bayes_factor=`, which must suit the models."""
    known = Fractional | Intrinsic | ImaginarySample | PosteriorMean
    if factor is not None and not isinstance(factor, known):
        raise InputError(
            f"bayes_factor={factor!r} is not known. Use jaxcp.Fractional(b), jaxcp.Intrinsic(), "
            "jaxcp.ImaginarySample() or jaxcp.PosteriorMean()."
        )
    if isinstance(factor, Intrinsic | ImaginarySample) and any(map(_has_known_end, models)):
        raise InputError(
            f"{factor!r} trains on rows taken from anywhere, but before= and after= belong to the "
            "ends of the series. Use jaxcp.Fractional()."
        )
    return factor


def _has_known_end(model: Model) -> bool:
    known = any(getattr(model, end, None) is not None for end in ("before", "after"))
    return known and getattr(model, "vary", "variance") != "variance"


def serves_a_rate(factor: Any, size: int) -> bool:
    """Whether the factor treats all counts alike."""
    if isinstance(factor, Fractional):
        return factor._single(size) is not None
    return isinstance(factor, PosteriorMean)


def with_factor(problem: Problem, factor: Any, seed: int) -> Problem:
    """The problem under any partial Bayes factor."""
    if isinstance(factor, Fractional):
        return with_fractions(problem, factor)
    if isinstance(factor, PosteriorMean):
        return problem._replace(model=MeanLikelihood(problem.model))
    cost = problem.model._sample_cost if isinstance(factor, Intrinsic) else None
    if couples_neighbours(problem.model) and not cost:
        raise InputError(
            f"{factor!r} trains on rows taken apart, but in this model each depends on its "
            "neighbours. Use jaxcp.Fractional(). With AR(1) errors, Intrinsic() needs one variance "
            'and prior="reference".'
        )
    if isinstance(factor, Intrinsic):
        enumeration.require_trainable(problem, factor.samples, cost or 1)
        return problem._replace(model=Trained(problem.model, factor.average, factor.samples, seed))
    counts = problem.prior.counts + imaginary_terms(problem)
    return problem._replace(prior=problem.prior._replace(counts=counts))


def with_fractions(problem: Problem, factor: Fractional) -> Problem:
    """The problem under a fractional Bayes factor."""
    model, prior, size = problem.model, problem.prior, int(problem.series.size)
    if (single := factor._single(size)) is not None:
        if not (prior.layered or model._independent or model._proper):
            # A shared parameter ties the weights to the count, and b trains only so many changes.
            trained = (r for r in range(MAX_COUNT) if model._training_size(r) - 1 < single * size)
            prior = prior._replace(counts=np.zeros(max(trained, default=0) + 1), layered=True)
        return problem._replace(prior=prior, fractions=np.array([single]))
    asked = np.flatnonzero(prior.counts > -np.inf).tolist()
    fractions = np.full(len(prior.counts), 0.5)
    fractions[asked] = [factor._power(r, model._training_size(r), size) for r in asked]
    prior = prior._replace(counts=np.where(fractions <= 1, prior.counts, -np.inf))
    return problem._replace(prior=prior, fractions=np.minimum(fractions, 1))


def imaginary_terms(problem: Problem) -> Floats:
    """For each count, the log of the constant that the imaginary training sample fixes."""
    model, terms = problem.model, np.zeros(len(problem.prior.counts))
    counts = [r for r in enumeration.asked_counts(problem) if r > 0]
    if max(counts, default=0) > MAX_IMAGINARY:
        raise InputError(
            f"ImaginarySample takes at most {MAX_IMAGINARY} changes. Ask for fewer, or use "
            "jaxcp.Fractional()."
        )
    if counts:
        returning = isinstance(model, Returning)
        samples = tuple((2 if returning else r + 1, model._training_size(r)) for r in counts)
        terms[counts] = run(training.imaginary, problem, samples=samples)
    if not np.isfinite(terms).all():
        raise InputError(
            "No imaginary sample like y makes this prior proper: y is fitted exactly, or lacks "
            'some outcome altogether. Use prior="auto".'
        )
    return terms
