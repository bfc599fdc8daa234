"""How well reported changes agree with marked ones, as in van den Burg and Williams (2020)."""

from collections.abc import Iterable, Sequence

import numpy as np

Changes = Iterable[int]


def covering(marks: Sequence[Changes], reported: Changes, length: int) -> float:
    """Each marked segment's best Jaccard overlap, weighted by length, averaged over annotators.

    >>> round(covering([[], [10], [40]], [10], 45), 6)
    0.795414
    """
    ours = np.unique([0, *reported, length])

    def one(marked: Changes) -> float:
        theirs = np.unique([0, *marked, length])
        shared = np.minimum.outer(theirs[1:], ours[1:]) - np.maximum.outer(theirs[:-1], ours[:-1])
        shared = np.maximum(shared, 0)
        jaccard = shared / (np.add.outer(np.diff(theirs), np.diff(ours)) - shared)
        return float(np.diff(theirs) @ jaccard.max(1)) / length

    return float(np.mean([one(marked) for marked in marks]))


def matches(marked: Changes, reported: Changes, margin: int = 5) -> int:
    """How many marks find an unused reported change within `margin`. Each takes the nearest."""
    unused, found = set(reported), 0
    for mark in sorted(marked):
        near = [(abs(mark - change), change) for change in unused if abs(mark - change) <= margin]
        if near:
            unused.remove(min(near)[1])
            found += 1
    return found


def f1(marks: Sequence[Changes], reported: Changes) -> float:
    """Precision against all marks, recall averaged over annotators, with 0 added to every set.

    >>> round(f1([[], [10], [50]], [10]), 5)
    0.90909
    """
    ours, theirs = {0, *reported}, [{0, *marked} for marked in marks]
    precision = matches(set().union(*theirs), ours) / len(ours)
    recall = float(np.mean([matches(marked, ours) / len(marked) for marked in theirs]))
    return 2 * precision * recall / (precision + recall)
