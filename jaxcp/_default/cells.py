"""The few rows of a column that stand for all its candidate changes while explanations compete.

The column is cut into stretches, of which a long one lends only a few. A stretch is cut into
cells, each of which starts at the likeliest change of a few rows, with odds that stand for them
all. Where there are as many cells as rows, nothing is lost.
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxcp._numerics.host import Floats, Indices, log_sums, medians

COARSE, FINE = 24, 128  # cells in a stretch
LONGEST = 4 * FINE  # rows in a stretch
_STRETCHES = 8
_SUDDEN = 6  # of the coarse cells start at the largest moves, which may lie close together
_NONE = -1e30


class Cells(NamedTuple):
    """With a row for each stretch. Spare cells come last, and are empty."""

    edges: Indices  # where each cell starts, and last where the stretch ends
    log_weights: Floats  # how many rows the start of each cell stands for


def stretches(size: int) -> list[slice]:
    """The rows of each stretch: all rows, or stretches that are evenly spread over them."""
    if size > _STRETCHES * LONGEST:
        firsts = np.linspace(0, size - LONGEST, _STRETCHES).astype(int).tolist()
        return [slice(first, first + LONGEST) for first in firsts]
    count = -(-size // LONGEST)
    return list(
        itertools.starmap(slice, itertools.pairwise(size * i // count for i in range(count + 1)))
    )


def cut(table: Floats, noises: Floats, most: int) -> list[Cells]:
    """At most so many cells in each stretch of each column. All its rows are in a stretch."""
    found = [(part, *_starts(table[:, part], noises, most)) for part in stretches(table.shape[1])]
    count = 1 + max(starts.shape[1] for _, starts, _ in found)
    edges = np.empty((len(table), len(found), count + 1), np.intp)
    weights = np.full((len(table), len(found), count), _NONE)
    for i, (part, starts, own) in enumerate(found):
        edges[:, i], used = part.stop, slice(1, 1 + starts.shape[1])
        edges[:, i, 0], edges[:, i, used] = part.start, part.start + starts
        weights[:, i, 0], weights[:, i, used] = 0, own
    return list(map(Cells, edges, weights))


def _starts(y: Floats, noises: Floats, most: int) -> tuple[Indices, Floats]:
    """A change is likeliest where the means of the few rows on either side differ most."""
    (columns, size), at = y.shape, np.arange(1, y.shape[1])
    if size <= most:
        return np.tile(at, (columns, 1)), np.zeros((columns, size - 1))
    sudden = _SUDDEN if most == COARSE else 0
    width = -(-(size - 1) // (most - 1 - sudden))
    sums, gains = np.zeros((columns, size + 1)), np.zeros((columns, size - 1))
    np.cumsum(y - y[:, :1], 1, out=sums[:, 1:])
    for reach in (1, 3, 8):
        low, high, here = np.maximum(at - reach, 0), np.minimum(at + reach, size), sums[:, 1:-1]
        gaps = (sums.take(high, 1) - here) / (high - at) - (here - sums.take(low, 1)) / (at - low)
        gains += gaps**2 * ((high - at) * (at - low) / (high - low))
    gains /= 6 * noises[:, None]
    each, largest = np.arange(columns)[:, None], np.zeros((columns, 0), np.intp)
    if sudden:
        moves = np.diff(y)
        largest = np.argpartition(-np.abs(moves - medians(moves)), sudden)[:, :sudden]
        gains[each, largest] = _NONE
    groups = np.hstack([gains, np.full((columns, (1 - size) % width), -np.inf)])
    groups = groups.reshape(columns, -1, width)
    peaks = groups.max(2)
    best = np.where(peaks > _NONE, groups.argmax(2) + np.arange(0, size - 1, width), size - 1)
    weights = np.where(peaks > _NONE, log_sums(groups - peaks[..., None], 2), _NONE)
    starts, weights = np.hstack([best, largest]), np.hstack([weights, np.zeros(largest.shape)])
    order = each, np.argsort(starts, stable=True)
    return starts[order] + 1, weights[order]
