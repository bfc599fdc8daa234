"""The segmentations over which a parameter is averaged: all of them if they are few, else draws."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp._errors import InputError
from jaxcp._marginals.mixtures import DRAWS, NEGLIGIBLE, distinct, heaviest, stratified
from jaxcp._numerics.host import Floats, Indices
from jaxcp._solvers import enumeration
from jaxcp._solvers.exact import ExactSolution
from jaxcp._solvers.listing import EnumeratedSolution
from jaxcp._solvers.solution import Solution, Trace, padded

MOST_LISTED = 100_000
_MOST_SCORED = 300_000
_FEWEST_DRAWS = 100
_MOST_NUMBERED = 10  # changes under a rate; among more, one doubtful change renumbers the rest
_MOST_RESOLVED = 4e9  # rows² x count, up to which the problem is solved anew for one count


class Ensemble(NamedTuple):
    """Segmentations, padded with the size of the series, and weights that sum to one."""

    changes: Indices
    weights: Floats
    draws: int | None = None  # how many draws they stand for; None if they are the whole posterior
    kept: Indices | None = None  # which of a sampler's draws they are, if it drew parameters too
    drawn: str = "segmentations"

    @property
    def notes(self) -> dict[str, Any]:
        """The diagnostics of what is averaged over them."""
        return {} if self.draws is None else {"draws": self.draws, "drawn": self.drawn}

    def between(self, first: int, stop: int, size: int) -> "Ensemble":
        """Only changes `first` to `stop` - 1 of each, with those that are then equal merged."""
        changes, weights = distinct(self.changes[:, first:stop], self.weights)
        return self._replace(changes=_widened(changes, size), weights=weights)

    def last(self, size: int) -> "Ensemble":
        """Only the last change of each."""
        latest = np.max(np.where(self.changes < size, self.changes, 0), 1, keepdims=True)
        return self._replace(changes=np.where(latest > 0, latest, size)).between(0, 1, size)

    def thinned(self, random: np.random.Generator) -> "Ensemble":
        """Draws in place of a list that is too long."""
        chosen = stratified(self.weights, DRAWS, random)
        changes, weights = distinct(self.changes[chosen], np.full(DRAWS, 1 / DRAWS))
        return Ensemble(changes, weights, min(self.draws or DRAWS, DRAWS))


def _widened(changes: Indices, size: int, count: int | None = None) -> Indices:
    slots = padded([np.zeros(changes.shape[1] if count is None else count, int)], size).shape[1]
    spare = ((0, 0), (0, slots - changes.shape[1]))
    return np.pad(changes.astype(np.int32), spare, constant_values=size)


def _of_draws(drawn: Sequence[Indices], size: int) -> Ensemble:
    table = padded(drawn, size)[: len(drawn)]
    return Ensemble(*distinct(table, np.full(len(drawn), 1 / len(drawn))), len(drawn))


def _of_trace(trace: Trace, chosen: Sequence[bool], size: int, condition: str) -> Ensemble:
    kept = np.flatnonzero(chosen)
    if len(kept) < min(_FEWEST_DRAWS, len(trace.changes)):
        raise InputError(
            f"Only {len(kept)} of the sampler's {len(trace.changes):,} draws have {condition}. "
            "Ask it for more draws, or fix the changes with changes= and candidates=."
        )
    table = padded([trace.changes[i] for i in kept.tolist()], size)[: len(kept)]
    return Ensemble(table, np.full(len(kept), 1 / len(kept)), len(kept), kept)


def single(solution: Solution, changes: Indices, sampled: bool) -> Ensemble:
    """One segmentation. If the quantity is `sampled`, the draws in which the sampler was there."""
    if sampled and (trace := solution.trace()):
        same = [np.array_equal(drawn, changes) for drawn in trace.changes]
        return _of_trace(trace, same, solution.size, "the changes that are given")
    return Ensemble(padded([changes], solution.size), np.ones(1))


def _scored(
    solution: ExactSolution, probs: dict[int, float]
) -> dict[int, tuple[Indices, Floats]] | None:
    """List what the recursions summed over, without the positions that have no probability."""
    problem = solution.problem
    possible = np.zeros(problem.series.length, bool)
    possible[: solution.size] = solution.change_probs > 1e-3 * NEGLIGIBLE * sum(probs.values())
    if sum(math.comb(int(possible.sum()), count) for count in probs) > _MOST_SCORED:
        return None
    odds = np.where(possible, problem.prior.log_odds, -np.inf)
    narrowed = problem._replace(prior=problem.prior._replace(log_odds=odds))
    found = {}
    for count in probs:
        changes = enumeration.segmentations(narrowed, count)
        if len(changes) > 1:
            scores = enumeration.scores_of(problem, changes).astype(np.float64)
            found[count] = changes, scores + odds[changes].sum(1)
        elif len(changes):
            found[count] = changes, np.zeros(1)
    return found


def _listed(solution: Solution, count: int | None) -> Ensemble | None:
    if solution.method != "exact" or not isinstance(solution, EnumeratedSolution | ExactSolution):
        return None
    every = enumerate(solution.count_probs().tolist())
    probs = {r: p for r, p in every if r == count or (count is None and p > NEGLIGIBLE / 100)}
    lists: Any = (
        solution.by_count if isinstance(solution, EnumeratedSolution) else _scored(solution, probs)
    )
    if not lists or not probs.keys() & lists.keys():
        return None
    tables, shares = [], []
    for r in sorted(probs.keys() & lists.keys()):
        changes, log_weights = lists[r]
        within = np.exp(log_weights - log_weights.max(), dtype=np.float64)
        kept = heaviest(within)
        tables.append(_widened(changes[kept], solution.size, max(probs)))
        shares.append(within[kept] / within.sum() * (probs[r] if count is None else 1))
    weights = np.concatenate(shares)
    return Ensemble(np.concatenate(tables), weights / weights.sum())


def whole(solution: Solution, seed: int) -> Ensemble:
    """The posterior over every count."""
    if trace := solution.trace():
        return _of_trace(trace, [True] * len(trace.changes), solution.size, "any changes")
    random = np.random.default_rng(seed)
    if listed := _listed(solution, None):
        return listed if len(listed.weights) <= MOST_LISTED else listed.thinned(random)
    return _of_draws(solution.draw(_affordable(solution), random), solution.size)


def _affordable(solution: Solution) -> int:
    return int(np.clip(2**20 // (1 + solution.change_probs.sum()), 512, DRAWS))


def _nearest(drawn: Indices, estimate: Indices, size: int) -> Indices:
    """Each change of `estimate`, moved to the nearest drawn one that is less than halfway on."""
    around = np.concatenate([[-size], drawn, [2 * size]])
    above = np.searchsorted(around, estimate)
    nearest = around[above - (estimate - around[above - 1] < around[above] - estimate)]
    gaps = np.diff(estimate, prepend=0, append=size)
    room = np.where(nearest < estimate, gaps[:-1], gaps[1:])
    return np.where(2 * np.abs(nearest - estimate) < room, nearest, estimate)


def _anchored(drawn: Sequence[Indices], estimate: Indices, size: int) -> Ensemble:
    moved = [_nearest(changes, estimate, size) for changes in drawn]
    return _of_draws(moved, size)._replace(drawn="the changes nearest to the point estimate's")


def of_count(
    solution: Solution, estimate: Indices, seed: int, with_count: Callable[[int], Solution] | None
) -> Ensemble:
    """The posterior given the count of `estimate`. `with_count` solves anew if it is rare."""
    size, count, random = solution.size, len(estimate), np.random.default_rng(seed)
    if trace := solution.trace():
        same = [len(drawn) == count for drawn in trace.changes]
        return _of_trace(trace, same, size, f"{count} change(s)")
    if count == 0:
        return single(solution, np.zeros(0, np.intp), False)
    if listed := _listed(solution, count):
        return listed if len(listed.weights) <= MOST_LISTED else listed.thinned(random)
    wanted = _affordable(solution)
    first = solution.draw(wanted, random)
    if count > _MOST_NUMBERED and not solution.problem.prior.by_count:
        return _anchored(first, estimate, size)
    drawn = [changes for changes in first if len(changes) == count]
    if wanted > len(drawn) >= _FEWEST_DRAWS / 8:
        more = min(int(1.1 * wanted * (wanted / len(drawn) - 1)) + 1, 8 * wanted)
        drawn += [changes for changes in solution.draw(more, random) if len(changes) == count]
    if len(drawn) < wanted / 4 and with_count is not None and size**2 * count <= _MOST_RESOLVED:
        return of_count(with_count(count), estimate, seed, None)
    if len(drawn) < _FEWEST_DRAWS:
        return _anchored(first, estimate, size)
    return _of_draws(drawn[:wanted], size)
