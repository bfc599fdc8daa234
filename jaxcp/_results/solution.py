"""What any method of inference must offer a `Posterior`.

Positions here count the rows that are present. `Posterior` maps them to the original indices.
"""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._numerics.launch import run
from jaxcp._recursions.parameters import draw_parameters
from jaxcp._recursions.problem import Problem

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]


class Solution(abc.ABC):
    """The posterior over the segmentations of `problem`."""

    problem: Problem
    method: str
    log_total: float | None
    change_probs: Floats
    diagnostics: dict[str, Any]

    @property
    def size(self) -> int:
        """The number of rows that are present."""
        return int(self.problem.series.size)

    @abc.abstractmethod
    def count_probs(self) -> Floats:
        """P(r changes), from r = 0."""

    @abc.abstractmethod
    def mode(self) -> Indices:
        """The point estimate where the prior is a rate: the most probable segmentation."""

    @abc.abstractmethod
    def top(self, number: int, count: int) -> list[Indices]:
        """Up to `number` valid segmentations with `count` changes, the most probable first."""

    @abc.abstractmethod
    def probability(self, changes: Indices) -> float:
        """The posterior probability of one segmentation."""

    @abc.abstractmethod
    def between(self, start: int, stop: int) -> float:
        """P(at least one change from `start` to `stop` - 1), where 1 <= start < stop."""

    @abc.abstractmethod
    def draw(self, draws: int, random: np.random.Generator) -> list[Indices]:
        """Independent draws of the segmentation."""

    @abc.abstractmethod
    def reachable(self) -> NDArray[np.bool_]:
        """Which positions are a change in some valid segmentation."""

    def draw_parameters(self, changes: Sequence[Indices], seed: int) -> dict[str, Floats]:
        """A draw of the parameters given each segmentation: (draws, slots, *parameter)."""
        drawn = run(draw_parameters, self.problem, padded(changes, self.size), np.uint32(seed))
        return {name: values[: len(changes)] for name, values in drawn.items()}


def padded(segmentations: Sequence[Indices], size: int) -> Indices:
    """Segmentations as one array, filled with `size` up to a shape that rarely compiles anew."""
    slots = max(4, 1 << max(len(changes) for changes in segmentations).bit_length()) - 1
    table = np.full((1 << (len(segmentations) - 1).bit_length(), slots), size, np.int32)
    for row, changes in zip(table, segmentations, strict=False):
        row[: len(changes)] = changes
    return table


def log_sum(values: Floats) -> float:
    """log sum exp on the host, and -inf for no terms."""
    peak = float(np.max(values, initial=-np.inf))
    return peak + float(np.log(np.sum(np.exp(values - peak)))) if np.isfinite(peak) else peak


def choose(log_weights: Floats, draws: int, random: np.random.Generator) -> Indices:
    """Indices drawn in proportion to exp(log_weights)."""
    running = np.cumsum(np.exp(log_weights - np.max(log_weights)), dtype=np.float64)
    return np.searchsorted(running, random.random(draws) * running[-1], side="right")
