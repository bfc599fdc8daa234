"""Sets of highest density: their shape comes from the density, and their size from the `cdf`."""

import bisect
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcp._numerics.host import Floats

Ranges = list[tuple[float, float]]

_SLACK = 1e-7  # a set may hold this much above its level
_SLIVER = 1e-5  # a range that holds a smaller share of the level is left out


def runs(inside: Any) -> list[tuple[int, int]]:
    """The first and last index of each run of True."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], inside, [0]])))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))


def least(holds: Callable[[float], bool], low: float, high: float) -> float:
    """The least float from `low` to `high` at which `holds`, which it does from there on.

    Halving the count of floats between them, and not the distance, serves any range in 64 steps.
    """

    def rank(value: float) -> int:
        return int(np.sign(value)) * int(np.abs(np.float64(value)).view(np.int64))

    def value(rank: int) -> float:
        return float(np.sign(rank) * np.int64(abs(rank)).view(np.float64))

    first, last = rank(low), rank(high)
    while first < last:
        middle = (first + last) // 2
        first, last = (first, middle) if holds(value(middle)) else (middle + 1, last)
    return value(last)


def _grown(inner: Ranges, outer: Ranges, share: float) -> Ranges:
    """`inner`, grown by a share of the way to `outer`. A new range grows from its middle."""
    found: Ranges = []
    for low, high in outer:
        within = [(a, b) for a, b in inner if low <= a and b <= high] or [((low + high) / 2,) * 2]
        starts = [within[0][0] - share * (within[0][0] - low), *(a for a, _ in within[1:])]
        stops = [*starts[1:], high]
        found += [
            (a, b + share * (stop - b))
            for a, (_, b), stop in zip(starts, within, stops, strict=True)
        ]
    return found


def highest(
    above: Callable[[float], Ranges], heights: Floats, cdf: Callable[[Floats], Floats], level: float
) -> Ranges:
    """The smallest of the sets `above(height)` that holds `level`.

    `heights` are those of a table of the density, on any increasing scale, and the lowest must
    give the whole support. Where the density is flat, the set takes only as much as it needs.
    """
    from scipy.optimize import brentq

    def masses(ranges: Ranges) -> Floats:
        lows, highs = np.reshape(ranges, (-1, 2)).T
        found = np.diff(cdf(np.stack([np.nextafter(lows, -np.inf), highs], 1)))[:, 0]
        return np.where(found > _SLIVER * level, found, 0)

    tried: dict[float, float] = {}

    def excess(height: float) -> float:
        if height not in tried:
            tried[height] = float(masses(above(height)).sum()) - level
        return tried[height]

    heights = np.unique(heights)
    short = max(bisect.bisect(heights, False, key=lambda height: excess(height) < 0), 1)
    low, high = heights[short - 1], heights[min(short, len(heights) - 1)]
    # The set jumps at a listed height if the density is flat there.
    if (
        excess(low) >= 0
        and excess(start := np.nextafter(low, np.inf)) > _SLACK
        and excess(high) < 0
    ):
        aim = functools.partial(np.interp, xp=(0, 1), fp=(start, high))
        brentq(lambda share: excess(float(aim(share))) - _SLACK / 2, 0, 1, xtol=1e-9, disp=False)
    excess(np.nextafter(heights[-1], np.inf))
    enough = max((height for height, more in tried.items() if more >= 0), default=low)
    found = outer = above(enough)
    if excess(enough) > _SLACK and np.isfinite(outer).all():
        inner = above(min(height for height, more in tried.items() if more < 0))
        share = least(lambda share: masses(_grown(inner, outer, share)).sum() >= level, 0, 1)
        found = _grown(inner, outer, share) if share < 1 else outer
    return [ends for ends, mass in zip(found, masses(found), strict=True) if mass] or found
