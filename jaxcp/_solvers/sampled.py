"""A posterior held as the draws of Markov chains."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._engine import exact
from jaxcp._engine.problem import Problem
from jaxcp._models.adapters.base import Fraction, Indicator
from jaxcp._numerics.host import Floats, Indices, log_sum
from jaxcp._numerics.launch import run
from jaxcp._solvers.listing import EnumeratedSolution, Listed
from jaxcp._solvers.solution import Trace

_OFTEN = 20  # visits from which a segmentation's frequency is taken as measured


class Kept(NamedTuple):
    """What a run kept. Each array of `draws` has the shape (chains, draws, ...)."""

    draws: dict[str, NDArray[Any]]  # "count", "changes", "log_density" and the sampled values
    parameters: tuple[str, ...]
    hyperparameters: tuple[str, ...]
    visited: NDArray[Any]  # every segmentation drawn, padded: (draws, capacity)
    scores: Floats  # the log weight of each, given the values under which it was drawn
    change_probs: Floats
    count_probs: Floats
    diagnostics: dict[str, Any]

    def flat(self, name: str) -> NDArray[Any]:
        """The draws of one quantity, chain after chain."""
        return self.draws[name].reshape(-1, *self.draws[name].shape[2:])

    def trace(self) -> Trace:
        """The draws as results read them."""
        counts = self.flat("count")
        changes = [row[:count] for row, count in zip(self.flat("changes"), counts, strict=True)]
        parameters = {name: self.flat(name)[:, : counts.max() + 1] for name in self.parameters}
        shared = {name: self.flat(name) for name in self.hyperparameters}
        chains = len(self.draws["count"])
        return Trace(changes, parameters, shared, chains, {"lp": self.flat("log_density")})


class SampledSolution(EnumeratedSolution):
    """The segmentations that were drawn, weighed by how often.

    With `scored`, each draw's score is its segmentation's posterior weight. The scores then rank
    the segmentations, and the draws need only estimate their one normalising constant.
    """

    def __init__(self, problem: Problem, kept: Kept, method: str, scored: bool) -> None:
        size = int(problem.series.size)
        visited = np.ascontiguousarray(kept.visited[:, : np.sum(kept.visited.min(0) < size) + 1])
        rows = visited.view(f"V{visited.itemsize * visited.shape[1]}")[:, 0]
        _, first, which, visits = np.unique(rows, True, True, True)
        distinct, weights, often = visited[first], np.log(visits / len(visited)), visits >= _OFTEN
        probs = np.minimum(kept.change_probs[:size], 1)
        ranks = np.bincount(which, kept.scores) / visits
        self._measured = scored and visits[often].sum() >= 0.05 * len(visited)
        if self._measured:
            ranks += log_sum(weights[often]) - log_sum(ranks[often])
        elif not scored:
            if method != "gibbs":  # a joint density says little; prefer the probable changes
                odds = np.log(probs + 1e-9) - np.log(1 + 1e-9 - probs)
                ranks = np.append(odds, 0)[distinct].sum(1)
            ranks = np.where(often, weights, ranks - ranks.max() - np.log(len(visited)))
        counts = np.sum(distinct < size, 1)
        groups = {int(r): counts == r for r in np.unique(counts)}
        by_count = {r: Listed(distinct[rows, :r], weights[rows]) for r, rows in groups.items()}
        self._ranks = {r: ranks[rows] for r, rows in groups.items()}
        if method == "gibbs" and problem.at_most_one_change:
            by_count = _at_most_one(probs, float(kept.count_probs[0]))
            self._ranks = {r: listed.log_weights for r, listed in by_count.items()}
            self._measured = False
        super().__init__(problem, by_count, method)
        self._kept, self.log_total = kept, None
        self.change_probs, self.diagnostics = probs, dict(kept.diagnostics)

    def count_probs(self) -> Floats:
        prior, probs = self.problem.prior, self._kept.count_probs
        probs = np.trim_zeros(probs, "b")
        length = max(len(prior.counts), len(probs))
        return np.pad(probs, (0, length - len(probs))) / probs.sum()

    def top(self, number: int, count: int) -> list[Indices]:
        if count not in self.by_count:
            return []
        order = np.argsort(-self._ranks[count], kind="stable")
        return list(self.by_count[count].changes[order[:number]])

    def probability(self, changes: Indices) -> float:
        if not self._measured or len(changes) not in self.by_count:
            return super().probability(changes)
        same = np.all(self.by_count[len(changes)].changes == changes, 1)
        return min(float(np.exp(self._ranks[len(changes)][same]).sum()), 1.0)

    def reachable(self) -> NDArray[np.bool_]:
        """A position that was never drawn is not thereby lost."""
        problem = self.problem
        model, prior = problem.model, problem.prior
        if model._proper or not model._independent:
            return np.asarray(prior.log_odds[: self.size] > -np.inf)
        if problem.fractions is not None:
            asked = prior.counts > -np.inf if len(problem.fractions) > 1 else slice(None)
            model = Fraction(model, problem.fractions[asked].max())
        chain = problem._replace(model=Indicator(model, np.False_), fractions=None)
        return run(exact.marginals, chain).change_probs[: self.size] > 0

    @functools.cached_property
    def _trace(self) -> Trace:
        return self._kept.trace()

    def trace(self) -> Trace:
        return self._trace


def _at_most_one(change_probs: Floats, none: float) -> dict[int, Listed]:
    """With at most one change, the averaged probabilities are the whole posterior."""
    positions = np.flatnonzero(change_probs > 0)
    by_count = {1: Listed(positions[:, None], np.log(change_probs[positions]))}
    if none > 0:
        by_count[0] = Listed(np.zeros((1, 0), np.intp), np.log([none]))
    return by_count
