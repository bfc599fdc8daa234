"""What any method of inference must offer a `Posterior`.

Positions here count the rows that are present. `Posterior` maps them to the original indices.
"""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._engine.parameters import draw_parameters
from jaxcp._engine.problem import Problem
from jaxcp._numerics.backend import SHORT
from jaxcp._numerics.host import Floats, Indices
from jaxcp._numerics.launch import run


class Trace(NamedTuple):
    """The draws that a sampler kept, one chain after another, all chains of one length."""

    changes: Sequence[Indices]
    parameters: dict[str, Floats]  # (draws, slots, *parameter); empty if they were integrated out
    hyperparameters: dict[str, Floats]  # (draws, *parameter)
    chains: int = 1
    statistics: dict[str, Floats] | None = None  # (draws,), for ArviZ's sample_stats


class Solution(abc.ABC):
    """The posterior over the segmentations of `problem`."""

    problem: Problem
    method: str
    log_total: float | None
    change_probs: Floats
    diagnostics: dict[str, Any]
    # The problem in float64 and the user's units, if `problem` is not. It is made on first use.
    original: Callable[[], Problem] | None = None

    @property
    def source(self) -> Problem:
        """The problem from which parameters and the series are read."""
        return self.problem if self.original is None else self.original()

    @property
    def size(self) -> int:
        """The number of rows that are present."""
        return int(self.problem.series.size)

    @property
    def width(self) -> int:
        """About how many numbers a segment's statistics or parameters hold."""
        rows = self.source.series.rows
        return sum(part.size // len(part) for part in (rows.y, rows.x) if part is not None) ** 2

    @abc.abstractmethod
    def count_probs(self) -> Floats:
        """P(r changes), from r = 0."""

    @abc.abstractmethod
    def top(self, number: int, count: int) -> list[Indices]:
        """Up to `number` valid segmentations with `count` changes, the most probable first."""

    @abc.abstractmethod
    def probability(self, changes: Indices) -> float:
        """The posterior probability of one segmentation."""

    @abc.abstractmethod
    def between(self, start: int, stop: int) -> float:
        """P(at least one change from `start` to `stop` - 1), where 1 <= start < stop."""

    @abc.abstractmethod
    def draw(self, draws: int, random: np.random.Generator) -> list[Indices]:
        """Independent draws of the segmentation."""

    @abc.abstractmethod
    def reachable(self) -> NDArray[np.bool_]:
        """Which positions are a change in some valid segmentation."""

    def windows(self, starts: Indices, stops: Indices) -> Floats:
        """`between`, for many windows."""
        return np.array(list(map(self.between, starts.tolist(), stops.tolist())), np.float64)

    def trace(self) -> Trace | None:
        """A sampler's draws. Parameters that it holds take the place of the family's own."""
        return None

    def draw_parameters(self, changes: Sequence[Indices] | Indices, seed: int) -> dict[str, Floats]:
        """A draw of the parameters given each segmentation: (draws, slots, *parameter)."""
        pieces = list(batches(self, padded(changes, self.size)[: len(changes)]))
        drawn = [
            run(
                draw_parameters,
                self.source.without_prior,
                piece,
                np.uint32(seed + i),
                quick_compile=quick_compile,
            )
            for i, (piece, quick_compile) in enumerate(pieces)
        ]
        return {name: np.concatenate([d[name] for d in drawn])[: len(changes)] for name in drawn[0]}


def batches(solution: Solution, table: Indices) -> Iterator[tuple[Indices, bool]]:
    """Padded segmentations in pieces of a few shapes, and whether to compile in haste for them."""
    length, width = solution.source.series.length, table.shape[1] * solution.width
    rows = 2048 if len(table) > 512 and width <= 1024 else 128
    if rows > 128 and min(len(table), length) > 8192 and width <= 16:
        rows = 16384  # each piece merges the whole series anew
    for first in range(0, len(table), rows):
        piece = table[first : first + rows]
        yield np.pad(piece, ((0, rows - len(piece)), (0, 0)), mode="edge"), length <= SHORT


def padded(segmentations: Sequence[Indices] | Indices, size: int) -> Indices:
    """Segmentations as one array, filled with `size` up to a shape that rarely compiles anew."""
    slots = max(4, 1 << max(len(changes) for changes in segmentations).bit_length()) - 1
    table = np.full((1 << (len(segmentations) - 1).bit_length(), slots), size, np.int32)
    for row, changes in zip(table, segmentations, strict=False):
        row[: len(changes)] = changes
    return table
