"""The point estimate, and how each of its changes is reported."""

from typing import NamedTuple

import numpy as np

from jaxcp._results.marginal import Discrete
from jaxcp._results.solution import Floats, Indices, Solution

LEVEL = 0.9
MARGIN = 5


def point_estimate(solution: Solution) -> Indices:
    """Under a prior on the count, the best of the most probable count. Else the joint mode."""
    if solution.problem.prior.by_count:
        return solution.top(1, int(np.argmax(solution.count_probs())))[0]
    return solution.mode()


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
    """The window is the interval, widened to `MARGIN` rows each way within the territory."""
    first, stop = territory(changes, j, len(change_probs))
    low, high = location(change_probs, changes, j).interval(LEVEL)
    change = int(changes[j])
    start = max(first, min(low, change - MARGIN))
    return Reach((low, high), start, min(stop, max(high, change + MARGIN) + 1))
