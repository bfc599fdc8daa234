"""Integrating a density that is smooth within each of many pieces, by halving cells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcp._numerics.host import Floats, Indices

BLOCK = 1 << 13  # entries at once, so that NumPy's temporaries stay in cache
_MOST_HALVINGS = 64

Density = Callable[[Indices, Floats], Floats]  # of a piece, and an offset from its start


def blocks(size: int, step: int = BLOCK) -> list[slice]:
    """Consecutive slices that cover `size` entries."""
    return [slice(first, min(first + step, size)) for first in range(0, size, step)]


class SimpsonCells(NamedTuple):
    """Stretches of pieces, with the density at the start, the middle and the end of each.

    Offsets within a piece resolve a peak that float64 could not place on the whole axis.
    """

    piece: Indices
    start: Floats
    stop: Floats
    first: Floats
    middle: Floats
    last: Floats

    def take(self, index: Any) -> "SimpsonCells":
        """Some of the cells."""
        return SimpsonCells._make(field[index] for field in self)

    @property
    def masses(self) -> Floats:
        """The integral over each, by Simpson's rule."""
        return (self.stop - self.start) * (self.first + 4 * self.middle + self.last) / 6

    @property
    def errors(self) -> Floats:
        """About the mass that a straight line across each would miss."""
        return (self.stop - self.start) * np.abs(self.middle - (self.first + self.last) / 2)

    def quantiles(self, probabilities: Floats) -> tuple[Indices, Floats]:
        """The piece and the offset below which each share of the mass lies."""
        masses = self.masses
        running = np.cumsum(masses)
        wanted = probabilities * running[-1]
        at = np.searchsorted(running, wanted)
        share = np.clip((running[at] - wanted) / masses[at], 0, 1)
        return self.piece[at], self.stop[at] - share * (self.stop[at] - self.start[at])

    def table(self, lows: Floats, highs: Floats, unit: float = 1.0) -> tuple[Floats, Floats]:
        """Points and heights for `Tabulated`, given the ends of each piece. Between them is 0."""
        ends = np.flatnonzero(np.append(highs[self.piece[:-1]] < lows[self.piece[1:]], True))
        low, high = lows[self.piece], highs[self.piece]
        offsets = np.column_stack([self.start, (self.start + self.stop) / 2, self.stop])
        points = np.minimum(low[:, None] + unit * offsets, high[:, None]).ravel()
        heights = np.column_stack([self.first, self.middle, self.last]).ravel()
        at = np.repeat(3 * ends[:-1] + 3, 2)
        edges = np.column_stack([high[ends[:-1]], low[ends[:-1] + 1]]).ravel()
        return np.insert(points, at, edges), np.insert(heights, at, 0.0)


def _joined(parts: list[SimpsonCells]) -> SimpsonCells:
    return SimpsonCells._make(map(np.concatenate, zip(*parts, strict=True)))


def _halved(density: Density, cells: SimpsonCells) -> SimpsonCells:
    piece, start, stop, first, middle, last = cells
    half = (start + stop) / 2
    left = SimpsonCells(piece, start, half, first, density(piece, (start + half) / 2), middle)
    right = SimpsonCells(piece, half, stop, middle, density(piece, (half + stop) / 2), last)
    return _joined([left, right])


def refine(
    density: Density, piece: Indices, start: Floats, stop: Floats, tolerance: float = 1e-9
) -> SimpsonCells:
    """Cells in order, none of which misses more than `tolerance` of the whole mass.

    A peak is found however narrow it is, provided that it is at the end of a cell given.
    """

    def blocked(piece: Indices, offset: Floats) -> Floats:
        return np.concatenate([density(piece[part], offset[part]) for part in blocks(len(piece))])

    heights = (blocked(piece, offset) for offset in (start, (start + stop) / 2, stop))
    cells, allowed = SimpsonCells(piece, start, stop, *heights), np.inf
    # Coarse cells overstate the mass of a narrow peak, and with it the error that is allowed.
    while (least := tolerance * cells.masses.sum()) < allowed / 2:
        allowed, settled = least, []
        for _ in range(_MOST_HALVINGS):
            coarse = cells.errors > allowed
            if not coarse.any():
                break
            settled.append(cells.take(~coarse))
            cells = _halved(blocked, cells.take(coarse))
        cells = _joined([*settled, cells])
    # Complex numbers sort by both parts, and a stable sort is linear on what is nearly in order.
    return cells.take(np.argsort(cells.piece + 1j * (cells.start + cells.stop), kind="stable"))
