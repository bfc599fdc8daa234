"""The point estimate, and how each of its changes is reported."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._marginals.marginal import Discrete
from jaxcp._numerics.host import Floats, Indices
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
    """Under a prior on the count, the best of the most probable count. Else each likely change.

    Reporting what is more probable than not minimises the expected number of misses and false
    alarms. The joint mode would drop a sure change whose position is spread over many rows.
    """
    if solution.problem.prior.by_count:
        return solution.top(1, int(np.argmax(solution.count_probs())))[0]
    peaks = np.array(sorted(_peaks(solution)), np.float64).reshape(-1, len(_Peak._fields))
    changes, starts, stops = peaks[:, :3].T.astype(np.intp)
    likely = peaks[:, 4] > 0
    likely[~likely] = solution.windows(starts[~likely], stops[~likely]) > peaks[~likely, 3]
    return changes[likely]


def _peaks(solution: Solution) -> Iterator[_Peak]:
    """Disjoint windows that each hold about one expected change, the sharpest first."""
    probs = np.asarray(solution.change_probs, np.float64)
    held, foreseen = _running(probs), _running(_prior_probs(solution))
    apart = max(int(solution.problem.prior.min_size) - 1, 0)
    taken = np.zeros(len(probs), bool)
    taken[0] = True
    for low, high in _cores(held):
        expected = foreseen[high] - foreseen[low]
        if taken[low] or taken[low:high].any() or (expected > 0.5 and high - low > 1):
            continue
        change = low + int(np.argmax(probs[low:high]))
        start, stop = _widened(held, taken, low, high)
        taken[max(min(start, change - apart), 0) : max(stop, change + apart + 1)] = True
        # A wide window holds a change by chance, so it needs what the prior put there besides.
        needed = min(0.5 + 4 * expected, _SUREST)
        yield _Peak(change, start, stop, needed, probs[change] > (1 + expected) / 2)


def _running(values: Floats) -> Floats:
    return np.concatenate([[0.0], np.cumsum(values, dtype=np.float64)])


def _prior_probs(solution: Solution) -> Floats:
    """Each row's rate of changes. An unknown rate is taken at its posterior mean."""
    prior = solution.problem.prior
    odds = np.exp(np.asarray(prior.log_odds[: solution.size], np.float64))
    if len(prior.shifts) > 1:
        return odds * solution.change_probs.sum() / max(odds.sum(), 1)
    return odds / (1 + odds)


def _cores(held: Floats) -> Iterator[tuple[int, int]]:
    """The windows that hold over half a change and cannot shrink, the narrowest first."""
    stops = np.searchsorted(held, held + 0.5, side="right")
    starts = np.flatnonzero(np.diff(stops) > 0)
    stops = stops[starts]
    order = np.lexsort((held[starts] - held[stops], stops - starts))
    return zip(starts[order].tolist(), stops[order].tolist(), strict=True)


def _widened(held: Floats, taken: NDArray[np.bool_], low: int, high: int) -> tuple[int, int]:
    """A core grown evenly on both sides until it holds the whole change, but not its neighbour."""
    room = max(MARGIN, 2 * (high - low))
    before, after = taken[max(low - room, 0) : low][::-1], taken[high : high + room]
    starts = low - _running(~np.logical_or.accumulate(before)).astype(int)
    stops = high + _running(~np.logical_or.accumulate(after)).astype(int)
    steps = np.arange(room + 1)
    starts, stops = starts.take(steps, mode="clip"), stops.take(steps, mode="clip")
    mass = held[stops] - held[starts]
    step = min(np.searchsorted(mass, _WHOLE), np.searchsorted(mass, _CROWDED) - 1)
    return int(starts[step]), int(stops[step])


def territory(changes: Indices, j: int, length: int) -> tuple[int, int]:
    """The start and stop of the rows that belong to change j: up to the midpoints, or the ends."""
    start = (changes[j - 1] + changes[j]) // 2 + 1 if j else 0
    stop = (changes[j] + changes[j + 1]) // 2 + 1 if j + 1 < len(changes) else length
    return int(start), int(stop)


def location(change_probs: Floats, changes: Indices, j: int) -> Discrete:
    """Where change j is: `change_probs` normalised over its territory."""
    start, stop = territory(changes, j, len(change_probs))
    return Discrete(f"change {j}", np.arange(start, stop), change_probs[start:stop])


class Reach(NamedTuple):
    """A change's central 90% interval, ends included, and the window for its probability."""

    interval: tuple[int, int]
    start: int
    stop: int


def reach(change_probs: Floats, changes: Indices, j: int) -> Reach:
    """The window is the interval, widened to `MARGIN` rows each way within the territory.

    A territory that holds more than one expected change holds another that was not reported, so
    the interval is taken from the rows nearest to this change that hold one.
    """
    first, stop = territory(changes, j, len(change_probs))
    change, rows, probs = int(changes[j]), np.arange(first, stop), change_probs[first:stop]
    distance = np.abs(rows - change)
    own = distance <= np.searchsorted(np.cumsum(np.bincount(distance, probs)), 1)
    low, high = Discrete(f"change {j}", rows[own], probs[own]).interval(LEVEL)
    start = max(first, min(low, change - MARGIN))
    return Reach((low, high), start, min(stop, max(high, change + MARGIN) + 1))
