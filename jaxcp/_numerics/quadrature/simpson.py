"""Integrating a density that is smooth within each of many pieces, by cutting cells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcp._numerics.host import Floats, Indices

BLOCK = 1 << 13  # entries at once, so that NumPy's temporaries stay in cache
_MOST_ROUNDS, _MOST_PARTS = 16, 32

Density = Callable[[Indices, Floats], Floats]  # of a piece, and offsets from its start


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


def subdivide(
    density: Density, piece: Indices, start: Floats, stop: Floats, tolerance: float = 1e-9
) -> SimpsonCells:
    """The cells given, in their order, cut until none misses more than `tolerance` of the mass.

    A peak is found however narrow it is, provided that it is at the end of a cell given.
    """

    def evaluated(piece: Indices, start: Floats, stop: Floats) -> SimpsonCells:
        heights = density(piece, np.stack([start, (start + stop) / 2, stop]))
        return SimpsonCells(piece, start, stop, *heights)

    cells = evaluated(piece, start, stop)
    for _ in range(_MOST_ROUNDS):
        # Coarse cells overstate the mass of a narrow peak, so what is allowed shrinks.
        errors, allowed = cells.errors, tolerance * cells.masses.sum()
        coarse = np.flatnonzero(errors > allowed)
        if not len(coarse) or not allowed > 0:
            break
        # An error falls as the cube of the width. Aiming below the mark saves a round.
        each = np.ceil(np.cbrt(np.minimum(2 * errors[coarse] / allowed, _MOST_PARTS**3))).astype(
            int
        )
        old, number = cells.take(np.repeat(coarse, each)), np.repeat(each, each)
        rank = np.arange(len(number)) - np.repeat(np.cumsum(each) - each, each)
        low, high = (old.start + (old.stop - old.start) * ((rank + k) / number) for k in (0, 1))
        new = evaluated(old.piece, low, np.where(rank + 1 < number, high, old.stop))
        parts = np.ones(len(errors), np.intp)
        parts[coarse] = each
        fresh = np.flatnonzero(np.repeat(parts > 1, parts))
        cells = SimpsonCells._make(np.repeat(field, parts) for field in cells)
        for field, values in zip(cells, new, strict=True):
            field[fresh] = values
    return cells


def refine(
    density: Density, piece: Indices, start: Floats, stop: Floats, tolerance: float = 1e-9
) -> SimpsonCells:
    """`subdivide`, for cells in any order and a density that takes one offset for each piece."""

    def blocked(piece: Indices, offsets: Floats) -> Floats:
        piece, flat = np.tile(piece, len(offsets)), offsets.ravel()
        parts = [density(piece[part], flat[part]) for part in blocks(len(flat))]
        return np.concatenate(parts).reshape(offsets.shape)

    order = np.lexsort((start, piece))
    return subdivide(blocked, piece[order], start[order], stop[order], tolerance)
