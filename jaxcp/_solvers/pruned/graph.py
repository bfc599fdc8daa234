"""One pruned chain in terms of rows: each cell's probability is spread over its rows."""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jaxcp._engine.problem import Problem
from jaxcp._models.adapters.base import Indicator
from jaxcp._numerics.host import Floats, Indices
from jaxcp._solvers.graph import Graph
from jaxcp._solvers.pruned import refinement
from jaxcp._solvers.pruned.refinement import Refined
from jaxcp._solvers.pruned.runs import RunGraph


class PrunedGraph(Graph):
    """The posterior of a chain over its final cells."""

    def __init__(self, chain: Problem, found: Refined) -> None:
        self.cells, self.errors, self.capacity = found.cells, found.errors, found.capacity
        self._table, self._probs = found.table, found.change_probs
        odds = chain.prior.log_odds + found.cells.log_boost
        self._runs = RunGraph(chain, odds, found.table, found.forward, found.capacity)
        self._runs.follow(found.backward)
        super().__init__(chain, self._runs.by_count)

    def release(self) -> None:
        """Give up the memory of a chain that is too light to matter."""
        del self.cells, self._table, self._probs, self._runs
        self.walkable = False

    @property
    def change_probs(self) -> Floats:
        return self._probs

    @functools.cached_property
    def _shares(self) -> tuple[Floats, Floats, Floats]:
        """The running sum of the rows' shares; and where each cell begins in it, and its sum."""
        running = np.concatenate(
            [[0.0], np.cumsum(self.cells.share[: self.size], dtype=np.float64)]
        )
        owners, owner = self._runs.edges[1:-1], self.cells.owner[: self.size]
        low, high = (running[np.searchsorted(owner, owners, side)] for side in ("left", "right"))
        return running, low, high - low

    def _place(self, rows: Indices) -> tuple[Indices, Floats]:
        """The run that opens in the cell of each row, and the part of that cell before the row."""
        running, low, total = self._shares
        cell = np.maximum(np.searchsorted(low, running[rows], "right") - 1, 0)
        return cell + 1, np.clip((running[rows] - low[cell]) / total[cell], 0, 1)

    def windows(self, starts: Indices, stops: Indices) -> Floats:
        if self._runs.size == 1:
            return np.zeros(len(starts))
        (a, early), (b, late) = self._place(starts), self._place(stops)
        # The cells at the two ends are each inside with the probability of their part.
        corners = self._runs.windows(
            np.concatenate([a, a, a + 1, a + 1]), np.concatenate([b, b + 1, b, b + 1])
        ).reshape(4, -1)
        weights = np.stack(
            [(1 - early) * (1 - late), (1 - early) * late, early * (1 - late), early * late]
        )
        return np.where(a == b, (late - early) * corners[1], np.sum(weights * corners, 0))

    def draw(self, draws: int, random: np.random.Generator) -> list[Indices]:
        drawn, (running, low, total) = self._runs.draw(draws, random), self._shares
        runs, stops = np.concatenate(drawn), np.cumsum([len(changes) for changes in drawn])
        points = low[runs - 1] + total[runs - 1] * np.maximum(random.random(len(runs)), 1e-6) * (
            1 - 1e-6
        )
        rows, together = np.searchsorted(running, points, "right") - 1, np.ones(len(runs) + 1, bool)
        together[stops] = False
        # Two changes that came too close go back to their representatives, which are not.
        while len(
            close := np.flatnonzero(together[1:-1] & (np.diff(rows) < self.chain.prior.min_size))
        ):
            for side in (close, close + 1):
                rows[side] = self._runs.edges[runs[side]]
        return np.split(rows, stops[:-1])

    def count_probs(self) -> Floats:
        doubles = self._runs.change_probs[1:] @ (self._shares[2] - 1)
        return self._runs.count_probs(max(float(doubles), 0.0))

    @functools.cached_property
    def _likeliest(self) -> RunGraph:
        """The graph over the representatives and each cell's likeliest row, at their own odds."""
        owner, share = self.cells.owner, self.cells.share
        firsts = np.flatnonzero(np.diff(owner, prepend=-1))
        sizes = np.diff(firsts, append=len(owner))
        best = np.flatnonzero(
            (share == np.repeat(np.maximum.reduceat(share, firsts), sizes)) & (share > 0)
        )
        kept = self.cells.log_boost > -np.inf
        kept[best[np.diff(owner[best], prepend=-1) > 0]] = True
        odds = np.where(kept, self.chain.prior.log_odds, -np.inf)
        forward = refinement.swept(self.chain, self._table, odds, False, False, self.capacity)
        return RunGraph(self.chain, odds, self._table, forward, self.capacity)

    def mode(self) -> Indices:
        return self._likeliest.edges[self._likeliest.mode()].astype(np.intp)

    def ranked(self, layer: int) -> Iterator[tuple[float, Indices]]:
        for log_weight, changes in self._likeliest.ranked(layer):
            yield log_weight, self._likeliest.edges[changes].astype(np.intp)

    def reachable(self) -> NDArray[np.bool_]:
        # Small probabilities underflow, so this asks a chain that scores all valid segments alike.
        counts = np.where(self.by_count > -np.inf, self.chain.prior.counts, -np.inf)
        alike = Problem(
            Indicator(self.chain.model, np.False_),
            self.chain.series,
            self.chain.prior._replace(counts=counts),
        )
        start = refinement.begin(alike, self.capacity)
        return refinement.refine(alike, start, self.capacity, 0, lambda _: None).change_probs > 0
