"""A sum over one parameter, on the host, when each term is costly but a rough guess is cheap.

The guesses find every peak. The true terms then climb each peak, and spread from those that matter.
"""

import functools
import heapq
import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeVar

from jaxcp._numerics.quadrature.branch_and_bound import Lattice

Point = TypeVar("Point", int, float)

DEPTH = 8.0  # nats below the highest peak at which the terms end
_MOST_GUESSES = 96
_TOGETHER = 2
_SPACING = 1.7  # steps of a lattice: 1.5 standard deviations, and an error of 3e-4, at the most


def peaks(values: Mapping[Point, float], margin: float) -> list[Point]:
    """The local maxima within `margin` of the highest, which comes first."""
    points: list[Point] = sorted(values)
    heights = [-math.inf, *(values[point] for point in points), -math.inf]
    least = max(heights) - margin
    found = [
        point
        for point, left, height, right in zip(
            points, heights, heights[1:], heights[2:], strict=False
        )
        if left < height >= right and height >= least
    ]
    return sorted(found, key=values.__getitem__, reverse=True)


def survey(
    guess: Callable[[list[float]], Iterable[float]], lattice: Lattice, margin: float
) -> dict[float, float]:
    """Guesses wherever a peak within `margin` of the highest could hide, by branch and bound.

    `guess` gets a few points at a time, which it may take in parallel.
    """
    low, high, step, curvature = map(float, lattice)
    values = dict(zip((low, high), guess([low, high]), strict=True))

    def gap(left: float, right: float) -> tuple[float, float, float]:
        return -max(values[left], values[right]) - curvature * (right - left) ** 2 / 2, left, right

    gaps, finest = [gap(low, high)], max(2 * step, math.sqrt(margin / max(curvature, 1e-300)))
    while len(values) < _MOST_GUESSES:
        best = [heapq.heappop(gaps) for _ in range(min(_TOGETHER, len(gaps)))]
        spans = [span for bound, *span in best if -bound > max(values.values()) - margin]
        if not spans:
            break
        middles = [(left + right) / 2 for left, right in spans]
        values.update(zip(middles, guess(middles), strict=True))
        for (left, right), middle in zip(spans, middles, strict=True):
            for half in ((left, middle), (middle, right)) if right - left > 2 * finest else ():
                heapq.heappush(gaps, gap(*half))
    return values


class SurveyGrid(NamedTuple):
    """The nodes `low` + i x `spacing` for i in `indices`, and those that seem to be peaks."""

    low: float
    spacing: float
    indices: range
    seeds: list[int]


def grid_for(values: Mapping[float, float], lattice: Lattice, margin: float) -> SurveyGrid:
    """Nodes for the trapezoid rule, from parabolas through the guesses around each peak."""
    low, high, step, _ = map(float, lattice)
    points, tops, widths = sorted(values), [], []
    for peak in peaks(values, margin):
        at = points.index(peak)
        if not 0 < at < len(points) - 1 or -math.inf in (values[points[at + d]] for d in (-1, 1)):
            tops.append(peak)
            widths.append(0.0)
            continue
        left, right = points[at - 1], points[at + 1]
        rise, fall = ((values[peak] - values[side]) / (peak - side) for side in (left, right))
        bend = (rise - fall) / (right - left)
        tops.append((left + peak + rise / bend) / 2)
        widths.append(min((2 * bend) ** -0.5, (right - left) / 2))
    spacing = max(_SPACING * step, min(widths, default=0.0))
    indices = range(int((high - low) / spacing) + 1)
    return SurveyGrid(
        low, spacing, indices, [min(round((top - low) / spacing), indices[-1]) for top in tops]
    )


def explore(log_term: Callable[[int], float], indices: range, seeds: Iterable[int]) -> None:
    """Call `log_term`, once each, at all the indices that matter around the peaks near `seeds`."""

    @functools.cache
    def height(index: int) -> float:
        return log_term(index) if index in indices else -math.inf

    def climb(index: int) -> int:
        stride = 1
        while stride:
            higher = next(
                (i for i in (index + stride, index - stride) if height(i) > height(index)), None
            )
            index, stride = (
                (index, stride // 2)
                if higher is None
                else (higher, 2 * stride if height(higher) > height(index) + DEPTH else stride)
            )
        return index

    summits = [climb(seed) for seed in seeds]
    highest = max(map(height, summits), default=-math.inf)
    for summit in summits:
        for stride in (1, -1):
            index = summit
            while height(index) > highest - DEPTH:
                highest, index = max(highest, height(index)), index + stride
