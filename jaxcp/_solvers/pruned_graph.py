"""The graph that a pruned recursion leaves. A slot there stands for all the starts it took in."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from jaxcp._engine.problem import Problem
from jaxcp._engine.pruned import blocks, recursion
from jaxcp._engine.pruned.blocks import BLOCK
from jaxcp._engine.pruned.thinning import Errors
from jaxcp._models.adapters.base import Indicator
from jaxcp._numerics.host import Floats, Indices
from jaxcp._numerics.launch import run
from jaxcp._numerics.trees import take
from jaxcp._solvers.graph import Graph, scaled

_STRETCH = 16  # blocks that a long walk scores in one call


class _Merges(NamedTuple):
    """Every merge of one start into another, sorted by the host and then by the block."""

    keys: Indices  # host x blocks + block
    starts: Indices  # the start that was taken in
    hazards: Floats  # [layer, i]: the sum over the merges before i of log(weight after / before)


class PrunedGraph(Graph):
    """The segments of a chain that start at one of the `capacity` starts held for each block."""

    stretch = _STRETCH * BLOCK

    def __init__(self, chain: Problem, capacity: int) -> None:
        self.capacity = capacity
        self._found = found = run(
            recursion.forward, chain, capacity=capacity, best=chain.prior.layered
        )
        super().__init__(
            chain, found.last + found.shifts.sum(dtype=np.float64) + chain.prior.counts
        )
        self._held: tuple[range, Floats, Floats] | None = None

    def release(self) -> None:
        """Give up the memory that walking needs."""
        self._found, self.walkable = None, False

    def _flow(self, layer_probs: Floats) -> tuple[Floats, Errors]:
        cut, tape = self._found.cut, self._found.tape
        layer_probs = layer_probs.astype(cut.odds.dtype)
        begun, errors = run(recursion.backward, cut, tape, layer_probs, layered=bool(self.step))
        return begun[:, : self.size], errors

    @functools.cached_property
    def posterior(self) -> tuple[Floats, Errors]:
        """P(a segment starts at i in layer k) as [k, i], and the estimated errors."""
        return self._flow(self.layer_probs)

    @property
    def change_probs(self) -> Floats:
        return self.posterior[0].sum(0)

    @functools.cached_property
    def best_closing(self) -> Floats:
        found = self._found
        if found.best is None:
            found = run(recursion.forward, self.chain, capacity=self.capacity, best=True)
        before = np.cumsum(found.shifts, dtype=np.float64) - found.shifts
        return np.swapaxes(found.best + before[:, None, None], 0, 1).reshape(len(found.last), -1)

    def reachable(self) -> NDArray[np.bool_]:
        # Small probabilities underflow, so this asks a chain that scores all valid segments alike.
        alike = self.chain._replace(model=Indicator(self.chain.model, np.False_))
        begun, _ = PrunedGraph(alike, self.capacity)._flow(1.0 * (self.by_count > -np.inf))
        return np.asarray(begun.any(0))

    @functools.cached_property
    def _table(self) -> Floats:
        cut = self._found.cut
        return np.where(np.arange(len(cut.table)) >= cut.min_size, cut.table, -np.inf)

    def _scores(self, block: int, many: bool) -> tuple[range, Floats, Floats]:
        """Some blocks that include `block`, with their far and near scores. The last are kept."""
        held, cut, inherited = self._held, self._found.cut, self._found.tape.held
        count = _STRETCH if many else 1
        span = range(block - block % count, block - block % count + count)
        if held is None or span[0] not in held[0] or span[-1] not in held[0]:
            chosen = np.minimum(span, len(cut.odds) - 1)
            ages = BLOCK * chosen[:, None] - inherited.starts[chosen]
            terms = sliding_window_view(self._table, BLOCK)[ages + 1]
            parts = *take((inherited.tails, cut.rows, cut.odds), chosen), terms
            far, near = run(
                blocks.score_blocks, cut.model, self._table[: BLOCK + 1], parts, quick_compile=False
            )
            held = self._held = span, far, near
        return held

    def _ending(self, end: int) -> tuple[Indices, Floats]:
        block, row = divmod(end, BLOCK)
        span, far, near = self._scores(block, False)
        held = self._found.tape.held.starts[block]
        starts = np.concatenate([held, block * BLOCK + np.arange(row + 1)])
        at = block - span[0]
        scores = np.concatenate([far[at, :, row], near[at, : row + 1, row]])
        # Slots that were never filled, and the first row as a change, all repeat start 0.
        starts, distinct = np.unique(starts, return_index=True)
        return starts, scores[distinct]

    def _options(self, layers: Indices, ends: Indices, many: bool = True) -> Floats:
        tape, (block, row) = self._found.tape, np.divmod(ends, BLOCK)
        span, far, near = self._scores(int(block[0]), many)
        gains = far[block - span[0], :, row] - tape.held.base[block]
        own = tape.entering[block, layers] + near[block - span[0], :, row]
        return np.concatenate([tape.held.weights[block, layers] + gains, own], 1)

    def _starts(self, block: Any, columns: Any) -> Indices:
        held = self._found.tape.held.starts
        slots = held.shape[1]
        own = block * BLOCK + columns - slots
        return np.where(columns < slots, held[block, np.minimum(columns, slots - 1)], own)

    @functools.cached_property
    def _merges(self) -> _Merges:
        tape = self._found.tape
        moved = tape.share.any(1)
        np.put_along_axis(moved, tape.kept, False, 1)
        block, column = np.nonzero(moved)
        host = tape.kept[block, tape.into[block, column]]
        keys = self._starts(block, host).astype(np.int64) * len(moved) + block
        order = np.argsort(keys, kind="stable")
        keys, block, column, host = keys[order], block[order], column[order], host[order]
        share = tape.share[block, :, column].T.astype(np.float64)
        # Starts that join one host in the same block are taken as joining one after another.
        earlier = np.cumsum(share, 1) - share
        before = earlier - earlier[:, np.searchsorted(keys, keys)] + tape.share[block, :, host].T
        hazards = np.log1p(share / np.maximum(before, 1e-30))
        hazards = np.cumsum(np.pad(hazards, ((0, 0), (1, 0))), 1)
        return _Merges(keys, self._starts(block, column), hazards)

    def _start(
        self, layers: Indices, ends: Indices, ways: Indices, random: np.random.Generator
    ) -> Indices:
        """A slot's own start, or by their shares one that it took in, and so on down."""
        (keys, joined, hazards), count = self._merges, len(self._found.shifts)
        block = ends // BLOCK
        starts = self._starts(block, ways).astype(np.int64)
        for layer in np.unique(layers) if len(keys) else ():
            who = np.flatnonzero(layers == layer)
            while len(who):
                latest = np.searchsorted(keys, starts[who] * count + block[who])
                level = hazards[layer, latest] - random.standard_exponential(len(who))
                merge = np.minimum(np.searchsorted(hazards[layer], level, "right"), latest) - 1
                taken = (merge >= 0) & (keys[merge] // count == starts[who])
                who, merge = who[taken], merge[taken]
                starts[who], block[who] = joined[merge], keys[merge] % count
        return starts

    def between(self, start: int, stop: int) -> float:
        tape, begun, total = self._found.tape, self.posterior[0][self.step :], 0.0
        early = np.ones(tape.held.weights.shape[1:])  # each slot's share from before `start`
        for block in range((start - 1) // BLOCK, (stop - 2) // BLOCK + 1):
            own = block * BLOCK + np.arange(BLOCK) < start
            early = np.concatenate([early, np.broadcast_to(own, (len(early), BLOCK))], 1)
            low, high = max(start, block * BLOCK + 1), min(stop, (block + 1) * BLOCK + 1)
            layers, changes = np.nonzero(begun[:, low:high] > 1e-17)
            if len(layers):
                ends = low + changes - 1
                weights = scaled(self._options(layers, ends, stop - start > self.stretch))
                shares = np.sum(weights * early[layers], 1) / weights.sum(1)
                total += float(begun[layers, ends + 1] @ shares)
            parts, slots = early * tape.share[block], early.shape[1] - BLOCK
            early = np.stack([np.bincount(tape.into[block], part, slots) for part in parts])
            if total > 1 - 1e-12 or not early.any():
                break
        return total
