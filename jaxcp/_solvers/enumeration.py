"""Exact inference by scoring every segmentation.

P(s | y) is in proportion to prior(s) m(s). There are about n^r / r! segmentations with r changes.
This is how Schoeman treats several changes, in sections 2.6 and 3.4.
"""

import numpy as np

from jaxcp._engine import direct
from jaxcp._engine.problem import Problem
from jaxcp._errors import InputError, warn
from jaxcp._models.adapters.bayes_factors import Trained
from jaxcp._numerics.backend import SHORT
from jaxcp._numerics.host import Floats, Indices, log_sum
from jaxcp._numerics.launch import run
from jaxcp._priors.changes import SegmentationPrior, conditioned
from jaxcp._solvers import intrinsic
from jaxcp._solvers.listing import EnumeratedSolution, Listed
from jaxcp._solvers.refusals import exact_fit, require_numbers

LIMIT = 3_000_000  # segmentations with two changes or more
_FEW = 4096  # segmentations, which take less time to score than their code does to optimise
_DOUBTFUL = 0.25  # a standard error of a log Bayes factor that earns a warning


def asked_counts(problem: Problem) -> list[int]:
    """The counts that have prior weight and room in the series."""
    prior = problem.prior
    room = min(int(problem.series.size) // int(prior.min_size) - 1, len(_candidates(problem)))
    return [r for r in range(room + 1) if not prior.layered or _weighted(prior, r)]


def _weighted(prior: SegmentationPrior, count: int) -> bool:
    return count < len(prior.counts) and bool(prior.counts[count] > -np.inf)


def _candidates(problem: Problem) -> Indices:
    least, size = int(problem.prior.min_size), int(problem.series.size)
    positions = np.flatnonzero(np.asarray(problem.prior.log_odds) > -np.inf)
    return positions[(positions >= least) & (positions <= size - least)].astype(np.int32)


def number_to_list(problem: Problem) -> float:
    """How many segmentations have two changes or more. Counting stops once it passes `LIMIT`."""
    positions, counts = _candidates(problem), set(asked_counts(problem))
    earlier = np.searchsorted(positions, positions - int(problem.prior.min_size), side="right")
    ending, total = np.ones(len(positions)), 0.0
    for count in range(2, max(counts, default=0) + 1):
        ending = np.minimum(np.concatenate([[0], np.cumsum(ending)])[earlier], 1e200)
        total += ending.sum() if count in counts else 0
        if total > LIMIT:
            break
    return total


def segmentations(problem: Problem, count: int) -> Indices:
    """Every segmentation with `count` changes that `candidates` and `min_size` allow."""
    positions = _candidates(problem)
    following = np.searchsorted(positions, positions + int(problem.prior.min_size))
    # ends[j] bounds change j, so that no start is listed that cannot be finished.
    ends = [len(positions)]
    for _ in range(count - 1):
        ends.insert(0, int(np.searchsorted(following, ends[0])))
    chosen, first = np.zeros((1, 0), np.int32), np.zeros(1, np.intp)
    for end in ends[:count]:
        options = np.maximum(end - first, 0)
        last = np.arange(options.sum()) - np.repeat(np.cumsum(options) - options - first, options)
        chosen = np.column_stack([np.repeat(chosen, options, 0), positions[last]])
        first = following[last]
    return chosen


def scores_of(problem: Problem, changes: Indices) -> Floats:
    """The log marginal likelihood, or fractional Bayes factor, of each row of `changes`."""
    length = max(64, 1 << (len(changes) - 1).bit_length())
    filled = np.pad(changes, ((0, length - len(changes)), (0, 0)), mode="edge")
    few = length <= _FEW and problem.series.length <= SHORT
    scores = run(direct.listed_scores, problem.without_prior, filled, quick_compile=few or None)
    return scores[: len(changes)]


def _score_all(problem: Problem) -> dict[int, Listed]:
    counts = asked_counts(problem)
    few = counts and counts[0] < 2
    splits = run(direct.split_scores, problem.without_prior) if few else np.zeros(0)
    scored = {}
    for count in counts:
        changes = segmentations(problem, count)
        if count < 2:
            scored[count] = Listed(changes, splits[changes.sum(1)])
        elif len(changes):
            scored[count] = Listed(changes, scores_of(problem, changes))
    return scored


def enumerate_all(problem: Problem) -> EnumeratedSolution:
    """Score the segmentations of every count asked for, and weigh them by the prior."""
    if isinstance(problem.model, Trained):
        return _enumerate_trained(problem._replace(model=problem.model.base), problem.model)
    return weigh(problem, _score_all(problem))


def require_trainable(problem: Problem, samples: int, cost: int = 1) -> None:
    """Refuse an intrinsic Bayes factor that would take too long."""
    number = number_to_list(problem) + len(_candidates(problem)) * (1 in asked_counts(problem))
    if number * samples * cost > intrinsic.LIMIT:
        raise InputError(
            f"With {samples:,} training samples each, an intrinsic Bayes factor takes at most "
            f"{intrinsic.LIMIT // (samples * cost):,} segmentations. Ask for fewer changes, give "
            "candidates= or Intrinsic(samples=), or use jaxcp.Fractional()."
        )


def _enumerate_trained(problem: Problem, factor: Trained) -> EnumeratedSolution:
    require_trainable(problem, factor.samples)
    scored, errors = _score_all(problem), {}
    for count, (changes, scores) in scored.items():
        finite = np.isfinite(scores)
        found = intrinsic.corrections(problem, factor, changes[finite])
        scores = scores.astype(np.float64)
        scores[finite] += found.values
        scored[count], errors[count] = Listed(changes, scores), found.errors[found.values > -np.inf]
    listing = weigh(problem, scored)
    error = sum(float(listing._probs(part) @ errors[r]) for r, part in listing.by_count.items())
    # Where no change is all but certain, it is the odds against it that are in doubt.
    error /= max(1 - listing.probability(np.zeros(0, np.int32)), 1e-12)
    drawn = any(part.any() for part in errors.values())
    listing.diagnostics["training_samples"] = factor.samples if drawn else "all"
    listing.diagnostics["log_bayes_factor_error"] = error
    if error > _DOUBTFUL:
        warn(
            f"The intrinsic Bayes factors come from {factor.samples:,} random training samples, "
            f"and their logarithms have a standard error of about {error:.2f}. Give Intrinsic more "
            'samples=, or use its "median".'
        )
    return listing


def weigh(problem: Problem, scored: dict[int, Listed]) -> EnumeratedSolution:
    """The posterior, from the scores of all the segmentations that the prior allows."""
    prior = problem.prior
    layers = len(prior.counts) if prior.layered else max(scored, default=0) + 1
    valid = np.full(layers, -np.inf)
    weighed = {}
    for count, (changes, scores) in scored.items():
        if not problem.model._proper and np.any(scores == np.inf):
            raise exact_fit()
        require_numbers(float(np.max(scores, initial=-np.inf)))
        odds = np.asarray(prior.log_odds, np.float64)[changes].sum(1)
        kept = scores > -np.inf
        valid[count] = log_sum(odds if problem.model._proper else odds[kept])
        weighed[count] = Listed(changes[kept], (odds + scores)[kept])
    prior = prior._replace(counts=np.broadcast_to(prior.counts, layers).astype(np.float64))
    terms = np.full(layers, -np.inf)
    for shift, log_weight in zip(prior.shifts, prior.shift_weights, strict=True):
        tilt = shift * np.arange(layers)
        counts = conditioned(prior, valid + tilt, on_host=True)
        terms = np.logaddexp(terms, counts + tilt + log_weight)
    return EnumeratedSolution(
        problem, {r: Listed(c, w + terms[r]) for r, (c, w) in weighed.items()}
    )
