"""The point estimate, and how each of its changes is reported."""

import bisect
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcp._marginals.marginal import Discrete
from jaxcp._numerics.host import Floats, Indices
from jaxcp._priors.changes import SegmentationPrior
from jaxcp._solvers.solution import Solution

LEVEL = 0.9
MARGIN = 5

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


def location(change_probs: Floats, changes: Indices, j: int) -> Discrete:
    """Where change j is: `change_probs` normalised over its territory."""
    start, stop = territory(changes, j, len(change_probs))
    return Discrete(f"change {j}", np.arange(start, stop), change_probs[start:stop])


class Reaches(NamedTuple):
    """Each change's central 90% interval, ends included, and the window for its probability."""

    intervals: Indices
    starts: Indices
    stops: Indices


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

    def around(distance: Indices) -> tuple[Floats, Floats]:
        return held[np.maximum(changes - distance, firsts)], held[
            np.minimum(changes + distance + 1, stops)
        ]

    short = np.full(len(changes), -1)  # the longest distance within which they hold less than one
    for bit in reversed(range(len(held).bit_length())):
        below, above = around(short + (1 << bit))
        short += (above - below < 1) << bit
    below, above = around(short + 1)
    tail = (above - below) * (1 - LEVEL) / 2
    low, high = np.clip(np.searchsorted(held, [below + tail, above - tail]) - 1, firsts, stops - 1)
    starts = np.maximum(firsts, np.minimum(low, changes - MARGIN))
    return Reaches(
        np.stack([low, high], 1), starts, np.minimum(stops, np.maximum(high, changes + MARGIN) + 1)
    )
