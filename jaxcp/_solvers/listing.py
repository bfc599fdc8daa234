"""A posterior held as a list of segmentations with their probabilities."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._engine.problem import Problem
from jaxcp._numerics.host import Floats, Indices, choose, log_sum
from jaxcp._solvers.solution import Solution


class Listed(NamedTuple):
    """Distinct segmentations with one count, and their finite, unnormalised log weights."""

    changes: Indices  # (segmentations, count)
    log_weights: Floats


class EnumeratedSolution(Solution):
    """Every segmentation that has any probability, by count."""

    def __init__(
        self, problem: Problem, by_count: dict[int, Listed], method: str = "exact"
    ) -> None:
        self.problem, self.method = problem, method
        self.by_count = {r: listed for r, listed in by_count.items() if len(listed.changes)}
        self._totals = {r: log_sum(listed.log_weights) for r, listed in self.by_count.items()}
        self._total = self.log_total = log_sum(np.array(list(self._totals.values())))
        self.diagnostics: dict[str, Any] = {}
        probs = np.zeros(self.size)
        for listed in self.by_count.values():
            weights = self._probs(listed)
            for column in listed.changes.T:
                probs += np.bincount(column, weights, self.size)
        self.change_probs = np.minimum(probs, 1)

    def _probs(self, listed: Listed) -> Floats:
        return np.exp(listed.log_weights - self._total)

    def count_probs(self) -> Floats:
        largest = max(len(self.problem.prior.counts) - 1, *self._totals)
        totals = np.array([self._totals.get(r, -np.inf) for r in range(largest + 1)])
        return np.exp(totals - self._total)

    def top(self, number: int, count: int) -> list[Indices]:
        if count not in self.by_count:
            return []
        changes, log_weights = self.by_count[count]
        if number == 1:
            return [changes[np.argmax(log_weights)]]
        return list(changes[np.argsort(-log_weights, kind="stable")[:number]])

    def probability(self, changes: Indices) -> float:
        if len(changes) not in self.by_count:
            return 0.0
        listed = self.by_count[len(changes)]
        return float(self._probs(listed)[np.all(listed.changes == changes, 1)].sum())

    def between(self, start: int, stop: int) -> float:
        inside = (
            self._probs(listed)[
                np.any((listed.changes >= start) & (listed.changes < stop), 1)
            ].sum()
            for listed in self.by_count.values()
        )
        return min(float(sum(inside)), 1.0)

    def draw(self, draws: int, random: np.random.Generator) -> list[Indices]:
        lists = list(self.by_count.values())
        chosen = choose(np.concatenate([listed.log_weights for listed in lists]), draws, random)
        firsts = np.cumsum([0] + [len(listed.changes) for listed in lists])
        owners = np.searchsorted(firsts, chosen, side="right") - 1
        return [lists[j].changes[i - firsts[j]] for i, j in zip(chosen, owners, strict=True)]

    def reachable(self) -> NDArray[np.bool_]:
        found = np.zeros(self.size, bool)
        for listed in self.by_count.values():
            found[listed.changes] = True
        return found
