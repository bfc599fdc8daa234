"""The posterior of one chain as a graph of segments, walked a block of ends at a time.

Given that a segment ends at row t, where it started is independent of all that follows. So
counts, draws and the best segmentations all come from the forward table and the scores.
"""

import abc
import functools
import heapq
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._engine import exact, short
from jaxcp._engine.problem import Problem
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.host import Floats, Indices, choose, log_sum
from jaxcp._numerics.launch import in_threads, run, run_linear
from jaxcp._solvers.solution import padded

_THREADED_FROM = 700  # rows; below this, starting a thread costs more than a sweep saves


def scaled(log_weights: Floats) -> Floats:
    """Weights in proportion to exp(log_weights) along the last axis, the largest being 1."""
    peak = np.max(log_weights, -1, keepdims=True)
    relative = log_weights - np.where(np.isfinite(peak), peak, 0)
    # Denormal numbers are slow.
    return np.exp(relative, out=np.zeros(relative.shape), where=relative > -80)


class Graph(abc.ABC):
    """What can be read from a chain's segments, given `by_count`: each layer's log weight."""

    walkable = True  # False once the graph has given up its memory

    def __init__(self, chain: Problem, by_count: Floats) -> None:
        self.chain, self.by_count = chain, by_count
        self.size = int(chain.series.size)
        self.step = int(chain.prior.layered)  # how many layers a change moves up
        self.log_total = log_sum(by_count)
        self.layer_probs = np.exp(by_count - (self.log_total if np.isfinite(self.log_total) else 0))

    @property
    @abc.abstractmethod
    def change_probs(self) -> Floats:
        """P(a change at each row)."""

    @abc.abstractmethod
    def windows(self, starts: Indices, stops: Indices) -> Floats:
        """For each window, the sum over k in it of P(a change at k, and none earlier in it)."""

    @abc.abstractmethod
    def draw(self, draws: int, random: np.random.Generator) -> list[Indices]:
        """Independent draws of the segmentation."""

    @abc.abstractmethod
    def count_probs(self) -> Floats:
        """P(r changes), under a rate."""

    @abc.abstractmethod
    def mode(self) -> Indices:
        """The most probable segmentation."""

    @abc.abstractmethod
    def ranked(self, layer: int) -> Iterator[tuple[float, Indices]]:
        """The segmentations of a layer with their log weights, best first."""

    @abc.abstractmethod
    def reachable(self) -> NDArray[np.bool_]:
        """Which positions are a change in some valid segmentation."""

    def log_weight(self, changes: Indices) -> float:
        """The unnormalised log posterior of one segmentation."""
        return float(run(exact.log_weight, self.chain, padded([changes], self.size)[0]))


class TiledGraph(Graph):
    """A graph whose scores come a stretch of ends at a time. Its tables are (layers, rows)."""

    stretch: int
    closing: Floats
    log_ordinals: Floats  # [k, i]: log P(a change at i, with k changes before it)

    @property
    @abc.abstractmethod
    def best_closing(self) -> Floats:
        """Entry [k, t] is the log weight of the best segmentation that ends at t in layer k."""

    @abc.abstractmethod
    def block(self, end: int) -> tuple[int, Indices, Floats]:
        """For the stretch that holds `end`: its first end, the starts, and scores [end, start]."""

    def reachable(self) -> NDArray[np.bool_]:
        return np.asarray(np.any(self.log_ordinals > -np.inf, 0))

    def _options(self, layers: Indices, ends: Indices) -> Floats:
        """For some ends in one stretch, each in its layer: the log weights of the ways there."""
        first, starts, scores = self.block(int(ends[0]))
        distinct, which = np.unique(layers, return_inverse=True)
        entering = np.stack([self._entering(self.closing, k, starts) for k in distinct])
        return entering[which] + scores[ends - first]

    def _entering(self, closing: Floats, layer: int, starts: Indices) -> Floats:
        origin = 0.0 if layer == 0 else -np.inf
        if layer < self.step:
            return np.where(starts == 0, origin, -np.inf)
        odds = np.asarray(self.chain.prior.log_odds)[starts]
        return np.where(starts == 0, origin, closing[layer - self.step, starts - 1] + odds)

    def _best_options(self, layer: int, stop: int) -> tuple[Indices, Floats]:
        first, starts, scores = self.block(stop - 1)
        return starts, self._entering(self.best_closing, layer, starts) + scores[stop - 1 - first]

    def walk(self, draws: int, random: np.random.Generator) -> Iterator[tuple[Indices, Indices]]:
        """Walk draws back together, scoring each stretch once. Yields who steps, and to where."""
        layers, stops = choose(self.by_count, draws, random), np.full(draws, self.size)
        while (stop := int(stops.max())) > 0:
            first = (stop - 1) // self.stretch * self.stretch
            here = np.flatnonzero(stops > first)
            while len(here):
                ends = stops[here] - 1
                keys, key = np.unique(layers[here] * self.size + ends, return_inverse=True)
                running = np.cumsum(scaled(self._options(*np.divmod(keys, self.size))), 1)
                # With each row scaled to 1 and raised above the last, one search serves them all.
                running = running / running[:, -1:] + np.arange(len(keys))[:, None]
                points = key + random.random(len(key)) * (1 - 1e-9)
                ways = np.searchsorted(running.ravel(), points, "right") % running.shape[1]
                stops[here] = starts = self.block(first)[1][ways]
                layers[here] -= self.step
                yield here, starts
                here = here[starts > first]

    def draw(self, draws: int, random: np.random.Generator) -> list[Indices]:
        steps = list(self.walk(draws, random))[::-1]
        owners, starts = (np.concatenate(column) for column in zip(*steps, strict=True))
        starts = starts[np.argsort(owners, kind="stable")].astype(np.intp)
        return [drawn[1:] for drawn in np.split(starts, np.cumsum(np.bincount(owners))[:-1])]

    def mode(self) -> Indices:
        layer = int(np.argmax(self.best_closing[:, self.size - 1] + self.chain.prior.counts))
        edges = [self.size]
        while edges[-1]:
            starts, weights = self._best_options(layer, edges[-1])
            edges.append(int(starts[np.argmax(weights)]))
            layer -= self.step
        return np.array(edges[-2:0:-1], dtype=np.intp)

    def ranked(self, layer: int) -> Iterator[tuple[float, Indices]]:
        """A best-first search from the end, whose bound on the rest of the series is exact."""
        tie = itertools.count(0, -1)
        heap: list[Any] = []

        def push(bound: float, layer: int, later: tuple[int, ...], choices: Any, rank: int) -> None:
            if rank < len(choices[0]):
                entry = (-(bound + choices[1][rank]), next(tie), bound, layer, later, choices, rank)
                heapq.heappush(heap, entry)

        def expand(bound: float, layer: int, later: tuple[int, ...]) -> None:
            starts, weights = self._best_options(layer, later[0] if later else self.size)
            order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > -np.inf)]
            push(bound, layer, later, (starts[order], weights[order] - weights.max()), 0)

        bound = float(self.best_closing[layer, self.size - 1] + self.chain.prior.counts[layer])
        if bound > -np.inf:
            expand(bound, layer, ())
        while heap:
            cost, _, bound, layer, later, choices, rank = heapq.heappop(heap)
            push(bound, layer, later, choices, rank + 1)
            if start := int(choices[0][rank]):
                expand(-cost, layer - self.step, (start, *later))
            else:
                yield -cost, np.array(later, dtype=np.intp)


def _keeps(chain: Problem) -> bool:
    """Whether a sweep also gives the scores. That saves a kernel, and costs little while they fit
    in the cache or are costly to make."""
    return chain.series.length <= (1024 if chain.model._cost > 1 else 512)


def _swept(chain: Problem, backward: bool, hard: bool) -> tuple[Floats, Any]:
    return run(exact.scored_sweep, chain, backward, hard, keep=_keeps(chain))


@functools.lru_cache(maxsize=4)  # and not in each graph, since a batch may keep thousands
def _all_scores(graph: Graph) -> Floats:
    return _swept(graph.chain, False, False)[1]


class CompleteGraph(TiledGraph):
    """All segments of a chain."""

    def __init__(self, chain: Problem) -> None:
        size = int(chain.series.size)
        each = in_threads if size >= _THREADED_FROM else map
        sweeps = list(each(lambda back: _swept(chain, back, False)[0], (False, True)))
        self.closing, self._combined = sweeps[0], run_linear(exact.combine, chain, *sweeps)
        super().__init__(chain, self.closing[:, size - 1].astype(np.float64) + chain.prior.counts)
        self.log_ordinals = self._combined.log_ordinals[:, :size]
        self.stretch = tuning().tile
        self._held: tuple[int, Indices, Floats] | None = None

    @property
    def change_probs(self) -> Floats:
        return self._combined.marginals.change_probs[: self.size]

    @functools.cached_property
    def best_closing(self) -> Floats:
        return _swept(self.chain, False, True)[0]

    def block(self, end: int) -> tuple[int, Indices, Floats]:
        first, held = end - end % self.stretch, self._held
        if held is None or held[0] != first:
            stop = min(first + self.stretch, self.size)
            held = self._held = first, np.arange(stop), self._scores(first, stop)
        return held

    def _scores(self, first: int, stop: int) -> Floats:
        if not _keeps(self.chain):
            return run(exact.block_scores, self.chain, np.int32(first))[: stop - first, :stop]
        tiles, scores = _all_scores(self), np.full((self.stretch, first + self.stretch), -np.inf)
        for end in range(first, stop, tile := tiles.shape[1]):
            scores[end - first :][:tile, : end + tile] = short.strip(tiles, end // tile)
        return scores[: stop - first, :stop]

    def windows(self, starts: Indices, stops: Indices) -> Floats:
        return np.array(list(map(self._between, starts.tolist(), stops.tolist())))

    def _between(self, start: int, stop: int) -> float:
        total = 0.0
        for first in range((start - 1) // self.stretch * self.stretch, stop - 1, self.stretch):
            low, high = max(start, first + 1), min(stop, first + self.stretch + 1)
            layers, changes = np.nonzero(self.log_ordinals[:, low:high] > -40)
            if len(layers):
                weights = scaled(self._options(layers, low + changes - 1))
                shares = weights[:, :start].sum(1) / weights.sum(1)
                total += float(np.exp(self.log_ordinals[layers, low + changes]) @ shares)
            if total > 1 - 1e-14:
                break
        return total

    def count_probs(self) -> Floats:
        """P(r changes) under a rate. It ends where the rest is below 1e-13."""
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
        for end in range(0, self.size, self.stretch):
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
