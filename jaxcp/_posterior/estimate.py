"""The point estimate, and how each of its changes is reported."""

import bisect
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcp._numerics.host import Floats, Indices
from jaxcp._priors.changes import SegmentationPrior
from jaxcp._solvers.solution import Solution

LEVEL = 0.9
MARGIN = 5
FAINTEST = 0.1  # expected changes, below which a window is not worth showing as a possible change

_SUREST = 0.9  # a change this probable is reported however vague its position
_WHOLE, _CROWDED = 0.99, 1.25  # expected changes: all of one, and clearly part of another too


class _Peak(NamedTuple):
    """A possible change: its position, its window, and the probability that it needs there."""

    change: int
    start: int
    stop: int
    needed: float
    sharp: bool  # whether its one row is probable enough


def point_estimate(solution: Solution) -> Indices:
    """Under a prior on the count, the best of the most probable count. Else each likely change."""
    if solution.problem.prior.by_count:
        return solution.top(1, int(np.argmax(solution.count_probs())))[0]
    return likely_changes(solution.change_probs, solution.problem.prior, solution.windows)


def likely_changes(
    change_probs: Floats, prior: SegmentationPrior, windows: Callable[[Indices, Indices], Floats]
) -> Indices:
    """The changes that are more probable than not, given a function as `Solution.windows`.

    Reporting those minimises the expected number of misses and false alarms. The joint mode would
    drop a sure change whose position is spread over many rows.
    """
    if change_probs.sum() < 0.5:
        return np.zeros(0, np.intp)
    peaks = np.array(sorted(_peaks(change_probs, prior)), np.float64).reshape(
        -1, len(_Peak._fields)
    )
    changes, starts, stops = peaks[:, :3].T.astype(np.intp)
    likely = peaks[:, 4] > 0
    likely[~likely] = windows(starts[~likely], stops[~likely]) > peaks[~likely, 3]
    return changes[likely]


def _peaks(change_probs: Floats, prior: SegmentationPrior) -> Iterator[_Peak]:
    """Disjoint windows that each hold about one expected change, the sharpest first."""
    probs = np.asarray(change_probs, np.float64)
    held, foreseen = _running(probs), _running(_prior_probs(probs, prior))
    apart = max(int(prior.min_size) - 1, 0)
    lows, highs = _cores(held)
    expectations = foreseen[highs] - foreseen[lows]
    kept = (expectations <= 0.5) | (highs - lows == 1)
    taken = bytearray(len(probs))
    taken[0] = 1
    for low, high, expected in zip(
        *(a[kept].tolist() for a in (lows, highs, expectations)), strict=True
    ):
        if taken.find(1, low, high) >= 0:
            continue
        change = low + int(probs[low:high].argmax())
        start, stop = _widened(held, taken, low, high)
        first, last = (
            max(min(start, change - apart), 0),
            min(max(stop, change + apart + 1), len(taken)),
        )
        taken[first:last] = b"\1" * (last - first)
        # A wide window holds a change by chance, so it needs what the prior put there besides.
        needed = min(0.5 + 4 * expected, _SUREST)
        yield _Peak(change, start, stop, needed, probs[change] > (1 + expected) / 2)


def _running(values: Floats) -> Floats:
    sums = np.zeros(len(values) + 1)
    np.cumsum(values, dtype=np.float64, out=sums[1:])
    return sums


def _prior_probs(change_probs: Floats, prior: SegmentationPrior) -> Floats:
    """Each row's rate of changes. An unknown rate is taken at its posterior mean."""
    odds = np.exp(np.asarray(prior.log_odds[: len(change_probs)], np.float64))
    if len(prior.shifts) > 1:
        return odds * change_probs.sum() / max(odds.sum(), 1)
    return odds / (1 + odds)


def _cores(held: Floats) -> tuple[Indices, Indices]:
    """The windows that hold over half a change and cannot shrink, the narrowest first."""
    stops = np.searchsorted(held, held + 0.5, side="right")
    starts = np.flatnonzero(stops[1:] > stops[:-1])
    stops = stops[starts]
    order = np.lexsort((held[starts] - held[stops], stops - starts))
    return starts[order], stops[order]


def _widened(held: Floats, taken: bytearray, low: int, high: int) -> tuple[int, int]:
    """A core grown evenly on both sides until it holds the whole change, but not its neighbour."""
    room = max(MARGIN, 2 * (high - low))
    first = max(taken.rfind(1, max(low - room, 0), low) + 1, low - room)
    last = next(
        end for end in (taken.find(1, high, high + room), min(high + room, len(taken))) if end >= 0
    )

    def grown(step: int) -> tuple[int, int]:
        return max(low - step, first), min(high + step, last)

    def mass(step: int) -> float:
        start, stop = grown(step)
        return float(held[stop] - held[start])

    whole, crowded = (
        bisect.bisect_left(range(room + 1), level, key=mass) for level in (_WHOLE, _CROWDED)
    )
    return grown(max(min(whole, crowded - 1), 0))


def territory(changes: Indices, j: int, length: int) -> tuple[int, int]:
    """The start and stop of the rows that belong to change j: up to the midpoints, or the ends."""
    start = (changes[j - 1] + changes[j]) // 2 + 1 if j else 0
    stop = (changes[j] + changes[j + 1]) // 2 + 1 if j + 1 < len(changes) else length
    return int(start), int(stop)


class Reaches(NamedTuple):
    """Each change's central 90% interval, ends included, and the window for its probability.

    `ranges` has the start and stop of the rows at which it can be. They do not overlap.
    """

    intervals: Indices
    starts: Indices
    stops: Indices
    ranges: Indices


def reaches(change_probs: Floats, changes: Indices) -> Reaches:
    """Each window is the interval, widened to `MARGIN` rows each way within the territory.

    A territory that holds more than one expected change holds another that was not reported, so
    the interval is taken from the rows nearest to this change that hold one.
    """
    held, middles = _running(change_probs), (changes[:-1] + changes[1:]) // 2 + 1
    firsts, stops = (
        np.append(0, middles)[: len(changes)],
        np.append(middles, len(change_probs))[: len(changes)],
    )

    def around(distance: Indices) -> Indices:
        return np.array(
            [np.maximum(changes - distance, firsts), np.minimum(changes + distance + 1, stops)]
        )

    short = np.full(len(changes), -1)  # the longest distance within which they hold less than one
    for bit in reversed(range(len(held).bit_length())):
        below, above = held[around(short + (1 << bit))]
        short += (above - below < 1) << bit
    below, above = held[ranges := around(short + 1)]
    tail = (above - below) * (1 - LEVEL) / 2
    low, high = np.clip(np.searchsorted(held, [below + tail, above - tail]) - 1, firsts, stops - 1)
    starts = np.maximum(firsts, np.minimum(low, changes - MARGIN))
    stops = np.minimum(stops, np.maximum(high, changes + MARGIN) + 1)
    return Reaches(np.stack([low, high], 1), starts, stops, ranges.T)


def possible_changes(change_probs: Floats, taken: Reaches, number: int) -> tuple[Indices, Reaches]:
    """Up to `number` more changes, outside the windows that are `taken`.

    Each is the likeliest row of a window that holds well more than its share of the probability
    that is left. Windows of 12, 24, 48, ... rows compete, so a vague change is found too.
    """
    if number <= 0:
        return _as_reaches([])
    left, free = np.array(change_probs, np.float64), np.ones(len(change_probs), bool)
    for start, stop in zip(taken.starts.tolist(), taken.stops.tolist(), strict=True):
        left[start:stop], free[start:stop] = 0, False
    width, background = 4, max(left.sum(), 1) / len(left)
    cells, windows = np.add.reduceat(left, np.arange(0, len(left), width)), []
    while len(cells) > 1:
        excess = np.convolve(cells, np.ones(3))[1:-1] - 3 * width * background
        best = np.argpartition(-excess, min(4 * number, len(excess) - 1))[: 4 * number]
        windows += [(excess[i], max(i - 1, 0) * width, (i + 2) * width) for i in best.tolist()]
        cells, width = np.add.reduceat(cells, np.arange(0, len(cells), 2)), 2 * width
    found: list[tuple[int, ...]] = []
    for excess, start, stop in sorted(windows, reverse=True):
        if len(found) == number or excess <= 0:
            break
        change = start + int(left[start:stop].argmax())
        blocked = start + np.flatnonzero(~free[start:stop])
        start = blocked[blocked < change].max(initial=start - 1) + 1
        stop = blocked[blocked > change].min(initial=min(stop, len(left)))
        held = np.cumsum(left[start:stop])
        if held[-1] > FAINTEST:
            ends = start + np.searchsorted(held, held[-1] * np.array([1 - LEVEL, 1 + LEVEL]) / 2)
            found.append((change, *ends, start, stop))
            left[start:stop], free[start:stop] = 0, False
    return _as_reaches(found)


def _as_reaches(found: list[tuple[int, ...]]) -> tuple[Indices, Reaches]:
    table = np.array(sorted(found), np.intp).reshape(-1, 5)
    return table[:, 0], Reaches(table[:, 1:3], table[:, 3], table[:, 4], table[:, 3:])
