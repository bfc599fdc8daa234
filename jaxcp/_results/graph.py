"""The posterior of one chain as a graph of segments, walked a block of ends at a time.

Given that a segment ends at row t, where it started is independent of all that follows. So
counts, draws and the best segmentations all come from the forward table and the scores.
"""

import functools
import heapq
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcp._numerics.backend import tuning
from jaxcp._numerics.launch import in_threads, run
from jaxcp._recursions import exact
from jaxcp._recursions.problem import Problem
from jaxcp._results.solution import Floats, Indices, choose, padded

_THREADED_FROM = 700  # rows; below this, starting a thread costs more than a sweep saves


class Graph:
    """All segments of a chain. `closing` and `ordinals` are (layers, rows)."""

    def __init__(self, chain: Problem) -> None:
        self.chain = chain
        self.size = int(chain.series.size)
        self.step = int(chain.prior.layered)  # how many layers a change moves up
        self.tile = tuning().tile
        self._held: tuple[int, Indices, Floats] | None = None
        self.closing, combined = self._solve()
        self.log_total = float(combined.marginals.log_total)
        self.change_probs: Floats = combined.marginals.change_probs[: self.size]
        self.layer_probs: Floats = combined.marginals.count_probs
        self.log_ordinals: Floats = combined.log_ordinals[:, : self.size]

    def _solve(self) -> tuple[Floats, Any]:
        each = in_threads if self.size >= _THREADED_FROM else map
        sweeps = list(each(lambda back: run(exact.sweep, self.chain, back, False), (False, True)))
        return sweeps[0], run(exact.combine, self.chain, *sweeps)

    @functools.cached_property
    def best_closing(self) -> Floats:
        """`closing` with maxima in place of sums."""
        return run(exact.sweep, self.chain, False, True)

    def _block(self, first: int) -> tuple[Indices, Floats]:
        """The starts, ascending, and the scores [end, start] for the ends of one block."""
        stop = min(first + self.tile, self.size)
        scores = run(exact.block_scores, self.chain, np.int32(first))
        return np.arange(stop), scores[: stop - first, :stop]

    def block(self, end: int) -> tuple[int, Indices, Floats]:
        """The first end of the block that holds `end`, and its `_block`. The last is kept."""
        first, held = end - end % self.tile, self._held
        if held is None or held[0] != first:
            held = self._held = (first, *self._block(first))
        return held

    def _entering(self, closing: Floats, layer: int, starts: Indices) -> Floats:
        origin = 0.0 if layer == 0 else -np.inf
        if layer < self.step:
            return np.where(starts == 0, origin, -np.inf)
        opened = (
            closing[layer - self.step, starts - 1] + np.asarray(self.chain.prior.log_odds)[starts]
        )
        return np.where(starts == 0, origin, opened)

    def options(self, closing: Floats, layer: int, end: int) -> tuple[Indices, Floats]:
        """Where the segment that ends at row `end` in `layer` may start, with log weights."""
        first, starts, scores = self.block(end)
        return starts, self._entering(closing, layer, starts) + scores[end - first]

    def log_weight(self, changes: Indices) -> float:
        """The unnormalised log posterior of one segmentation."""
        return float(run(exact.log_weight, self.chain, padded([changes], self.size)[0]))

    def count_probs(self) -> Floats:
        """P(r changes). Under a rate it ends where the rest is below 1e-13."""
        if self.step:
            return self.layer_probs
        expected = float(self.change_probs.sum())
        largest = int(expected + 8 * np.sqrt(expected)) + 24
        while True:
            probs = self._tally(min(largest, self.size) + 1)
            if probs[-1] < 1e-13 or largest >= self.size:
                return probs[:-1] / probs[:-1].sum()
            largest *= 2

    def _tally(self, slots: int) -> Floats:
        """The distribution of the count, with all counts from `slots` - 1 up in the last slot."""
        opened = np.zeros((self.size + 1, slots))  # [i, r]: P(r changes up to i | a start at i)
        opened[0, 0] = 1
        for end in range(0, self.size, self.tile):
            first, starts, scores = self.block(end)
            closing = self.closing[0, first : first + len(scores), None]
            steps = scores + self._entering(self.closing, 0, starts)
            steps -= np.where(np.isfinite(closing), closing, 0)
            np.exp(np.maximum(steps, -300, out=steps), out=steps)  # denormal numbers are slow
            near = int(np.searchsorted(starts, first, side="right"))
            far = steps[:, :near] @ opened[starts[:near]]
            for t, row in enumerate(far):
                closed = row + steps[t, near:] @ opened[starts[near:]]
                opened[first + t + 1, 1:] = closed[:-1]
                opened[first + t + 1, -1] += closed[-1]
        return closed

    def between(self, start: int, stop: int) -> float:
        """The sum over k of P(a change at k, and the one before it is before `start`)."""
        total = 0.0
        for layer, k in np.argwhere(self.log_ordinals[:, start:stop].T > -40)[:, ::-1] + (0, start):
            starts, weights = self.options(self.closing, layer, k - 1)
            weights = np.exp(weights - weights.max())
            share = weights[starts < start].sum() / weights.sum()
            total += float(np.exp(self.log_ordinals[layer, k]) * share)
        return total

    def draw(self, draws: int, random: np.random.Generator) -> list[Indices]:
        """Independent draws, all walked back together so that each block is scored once."""
        layers = choose(self.closing[:, self.size - 1] + self.chain.prior.counts, draws, random)
        stops = np.full(draws, self.size)
        drawn: list[list[int]] = [[] for _ in range(draws)]
        while (stop := int(stops.max())) > 0:
            here = np.flatnonzero(stops == stop)
            layer = layers[here].max()
            here = here[layers[here] == layer]
            starts, weights = self.options(self.closing, layer, stop - 1)
            stops[here] = starts[choose(weights, len(here), random)]
            layers[here] -= self.step
            for i in here:
                drawn[i].append(stops[i])
        return [np.array(starts[-2::-1], dtype=np.intp) for starts in drawn]

    def ranked(self, layer: int) -> Iterator[tuple[float, Indices]]:
        """The segmentations of a layer with their log weights, best first.

        A best-first search from the end, whose bound on the rest of the series is exact.
        """
        best, tie = self.best_closing, itertools.count(0, -1)
        heap: list[Any] = []

        def push(bound: float, layer: int, later: tuple[int, ...], choices: Any, rank: int) -> None:
            if rank < len(choices[0]):
                entry = (-(bound + choices[1][rank]), next(tie), bound, layer, later, choices, rank)
                heapq.heappush(heap, entry)

        def expand(bound: float, layer: int, later: tuple[int, ...]) -> None:
            starts, weights = self.options(best, layer, (later[0] if later else self.size) - 1)
            order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > -np.inf)]
            push(bound, layer, later, (starts[order], weights[order] - weights.max()), 0)

        bound = float(best[layer, self.size - 1] + self.chain.prior.counts[layer])
        if bound > -np.inf:
            expand(bound, layer, ())
        while heap:
            cost, _, bound, layer, later, choices, rank = heapq.heappop(heap)
            push(bound, layer, later, choices, rank + 1)
            if start := int(choices[0][rank]):
                expand(-cost, layer - self.step, (start, *later))
            else:
                yield -cost, np.array(later, dtype=np.intp)
