"""The segments between a chain's representatives, as a graph whose positions are runs."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxcp._engine.problem import Problem
from jaxcp._engine.pruned import recursion
from jaxcp._engine.pruned.recursion import Block
from jaxcp._engine.pruned.sweep import Swept
from jaxcp._models.contract import Row, Series
from jaxcp._numerics.backend import SHORT, tuning
from jaxcp._numerics.host import Floats, Indices
from jaxcp._numerics.launch import in_threads, run
from jaxcp._numerics.trees import take
from jaxcp._solvers.graph import TiledGraph, scaled

_BLOCKS = 8  # scored in one call
_MOST_KEPT = 512  # blocks of chances
_FREQUENCIES = 64


def _score_blocks(
    chain: Problem, table: Array, state: Any, blocks: tuple[Array, Block], thorough: Array
) -> Any:
    """The recursion over some more blocks: its new state, and each block's slots and scores."""

    def step(state: Any, item: tuple[Array, Block]) -> tuple[Any, tuple[Array, Array]]:
        state, closed = recursion.step(chain, table, chain.model.merge, state, *item, thorough)
        slots = state[1]
        return state, (
            jnp.where(slots.live.at[slots.own].set(True), slots.blocks, -1),
            closed.scores,
        )

    return lax.scan(step, state, blocks)


class _Tile(NamedTuple):
    """The segments that end in one block."""

    starts: Indices
    scores: Floats  # [end, start]


class RunGraph(TiledGraph):
    """`edges` holds the first row of each run, and then the size of the series."""

    def __init__(
        self, chain: Problem, odds: Any, table: Any, forward: Swept, capacity: int
    ) -> None:
        self.stretch, size = tuning().tile, int(chain.series.size)
        changes = np.flatnonzero(odds > -np.inf)
        self.edges = np.concatenate([[0], changes, [size]]).astype(np.int32)
        last = self.edges[1:] - 1
        self.closing = np.asarray(forward.closing[:, last], np.float64) + forward.offset[last]
        self._runs, self._table, self._capacity = take(forward.heads, last), table, capacity
        self._start_state = forward.start
        self._kept: dict[tuple[int, int], Floats] = {}
        prior = chain.prior._replace(log_odds=odds[self.edges[:-1]])
        super().__init__(
            Problem(chain.model, Series(Row(last), len(last)), prior),
            self.closing[:, -1] + prior.counts,
        )

    def follow(self, backward: Swept) -> None:
        """Find `log_ordinals`, from the backward sweep over the same runs."""
        mirrored = self.edges[-1] - 1 - self.edges[1:-1]
        after = np.asarray(backward.closing[::-1, mirrored], np.float64) + backward.offset[mirrored]
        layers = len(after) - self.step
        self.log_ordinals = np.full(self.closing.shape, -np.inf)
        before = self.closing[:layers, :-1] + self.chain.prior.log_odds[1:]
        if np.isfinite(self.log_total):
            self.log_ordinals[:layers, 1:] = before + after[self.step :] - self.log_total

    def _scored(self) -> Iterator[tuple[int, Any]]:
        """The number of a block, and what `_score_blocks` finds from that one on."""
        tile, prior = self.stretch, self.chain.prior
        odds = np.append(prior.log_odds[1:], prior.log_odds.dtype.type(-np.inf))
        chain = Problem(
            self.chain.model, Series(Row(odds[:1]), None), prior._replace(log_odds=None)
        )
        state, within = self._start_state, np.arange(tile + 1)
        thorough, short = self.size <= self._capacity, self.edges[-1] <= SHORT
        for first in range(0, -(-self.size // tile), _BLOCKS):
            numbers = np.arange(first, first + _BLOCKS, dtype=np.int32)
            wanted = np.minimum(numbers[:, None] * tile + within, self.size)
            runs = np.minimum(wanted[:, :-1], self.size - 1)
            blocks = numbers, Block(take(self._runs, runs), self.edges[wanted], odds[runs])
            state, found = run(
                _score_blocks, chain, self._table, state, blocks, thorough, quick_compile=short
            )
            yield first, found

    def _cut_out(self, scored: tuple[int, Any]) -> list[_Tile]:
        """The tiles of some blocks, without their idle slots."""
        (first, found), tile, tiles = scored, self.stretch, []
        for end, held, scores in zip(range(first * tile, self.size, tile), *found, strict=False):
            slots = np.argsort(held)[np.count_nonzero(held < 0) :]
            starts = (held[slots, None] * tile + np.arange(tile)).ravel()
            starts = starts[starts < self.size]
            scores = scores.reshape(-1, tile, tile)[slots].reshape(-1, tile)
            tiles.append(_Tile(starts, scores[: len(starts), : self.size - end].T.copy()))
        return tiles

    @functools.cached_property
    def _tiles(self) -> list[_Tile]:
        each = in_threads if self.size > _BLOCKS * self.stretch else map
        return [tile for some in each(self._cut_out, self._scored()) for tile in some]

    def block(self, end: int) -> tuple[int, Indices, Floats]:
        return end - end % self.stretch, *self._tiles[end // self.stretch]

    @property
    def change_probs(self) -> Floats:
        return np.exp(self.log_ordinals).sum(0)

    @functools.cached_property
    def best_closing(self) -> Floats:
        best, odds = np.full(self.closing.shape, -np.inf), self.chain.prior.log_odds
        entering = best.copy()
        entering[0, 0] = 0
        for block, (starts, scores) in enumerate(self._tiles):
            for end, row in enumerate(scores, block * self.stretch):
                best[:, end] = closed = np.max(entering[:, starts] + row, 1)
                if end + 1 < self.size:
                    entering[self.step :, end + 1] = (
                        closed[: len(closed) - self.step] + odds[end + 1]
                    )
        return best

    def _chances(self, block: int, layer: int) -> Floats:
        """[end, start]: P(the segment began at this start | it has this end, in this layer)."""
        if (chances := self._kept.get((block, layer))) is None:
            starts, scores = self._tiles[block]
            chances = scaled(self._entering(self.closing, layer, starts) + scores)
            chances /= np.maximum(chances.sum(1, keepdims=True), 1)
            if len(self._kept) < _MOST_KEPT:
                self._kept[block, layer] = chances
        return chances

    def _within(self, block: int, starts: Indices, stops: Indices) -> Floats:
        """The part of `windows` from the changes that follow the runs of one block."""
        earlier, scores = self._tiles[block]
        changes = np.arange(
            block * self.stretch + 1, min(block * self.stretch + len(scores) + 1, self.size)
        )
        inside = (starts[:, None] <= changes) & (changes < stops[:, None])
        ordinals, found = self.log_ordinals[:, changes], np.zeros(len(starts))
        for layer in np.flatnonzero(np.max(ordinals, 1, initial=-np.inf) > -40).tolist():
            by_start = (inside * np.exp(ordinals[layer])) @ self._chances(block, layer)[
                : len(changes)
            ]
            found += np.sum(by_start, 1, where=earlier < starts[:, None])
        return found

    def windows(self, starts: Indices, stops: Indices) -> Floats:
        """`between`, for many windows at once."""
        low, high = (starts - 1) // self.stretch, (stops - 2) // self.stretch
        blocks = np.where(starts < stops, high - low + 1, 0)
        who = np.repeat(np.arange(len(starts)), blocks)
        block = low[who] + np.arange(len(who)) - np.repeat(np.cumsum(blocks) - blocks, blocks)
        order, found = np.argsort(block, kind="stable"), np.zeros(len(starts))
        distinct, firsts = np.unique(block[order], return_index=True)
        for number, asked in zip(distinct.tolist(), np.split(who[order], firsts[1:]), strict=False):
            found[asked] += self._within(number, starts[asked], stops[asked])
        return found

    def characteristic(self, angles: Floats) -> NDArray[np.complex128]:
        """E exp(i angle count) under a rate: each change turns the segmentations that have it."""
        tile, turn = self.stretch, np.exp(1j * angles)
        held: dict[int, NDArray[np.complex128]] = {}
        opened, closed = np.ones_like(turn), np.ones_like(turn)
        for block, (starts, scores) in enumerate(self._tiles):
            chances, own = self._chances(block, 0), np.zeros((tile + 1, len(angles)), complex)
            held = {other: held[other] for other in (starts[::tile] // tile).tolist()[:-1]}
            near, own[0], parts = len(held) * tile, opened, own.view(np.float64)
            earlier = np.concatenate([own[:0], *held.values()]).view(np.float64)
            reached = (chances[:, :near] @ earlier).view(complex)
            for j, row in enumerate(chances[:, near:]):
                closed = reached[j] + (row[: j + 1] @ parts[: j + 1]).view(complex)
                own[j + 1] = closed * turn
            held[block], opened = own[:tile], own[len(scores)]
        return closed

    def count_probs(self, doubles: float = 0.0) -> Floats:
        """P(r changes) under a rate, with a Poisson number of second changes within cells.

        It inverts the characteristic function over a period that holds the distribution. Over a
        long period that function is negligible but near 0 and, if changes come in pairs, near pi.
        """
        mean, period = float(self.change_probs.sum()) + doubles, 2 * _FREQUENCIES
        while True:
            every = np.arange(period // 2 + 1)
            used = np.union1d(every[: _FREQUENCIES - 16], every[-17:])
            angles = 2 * np.pi * used / period
            values = np.zeros(len(every), complex)
            values[used] = self.characteristic(angles) * np.exp(doubles * np.expm1(1j * angles))
            if period > 2 * _FREQUENCIES and abs(values[_FREQUENCIES - 17]) > 1e-4:
                angles = 2 * np.pi * every / period
                values = self.characteristic(angles) * np.exp(doubles * np.expm1(1j * angles))
            least = max(round(mean) - period // 2, 0)
            probs = np.roll(np.fft.irfft(values.conj(), period), -least)
            # Counts beyond the period wrap around, which shows at its ends or in the mean.
            ends = probs[-4:].sum() + (probs[:4].sum() if least else 0)
            if period > 2 * self.size or (
                ends < 1e-7 and abs(probs @ np.arange(period) + least - mean) < 0.05 + 0.002 * mean
            ):
                probs = np.where(probs > 1e-12, probs, 0)
                return np.pad(probs / probs.sum(), (least, 0))
            spread = np.sqrt(-2 * np.log(np.clip(abs(values[1]), 1e-300, 1))) * period / (2 * np.pi)
            period = max(2 * period, 2 * int(7 * spread))
