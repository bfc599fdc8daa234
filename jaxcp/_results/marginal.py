"""`Marginal`: the posterior of one quantity, on whole numbers or as a tabulated density."""

import abc
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcp._errors import InputError
from jaxcp._results.solution import Floats, Indices


def checked_level(level: float) -> float:
    """`level`, if it is a probability."""
    if not isinstance(level, int | float | np.floating) or not 0 < level < 1:
        raise InputError(f"level={level!r} is out of range. Give a probability such as 0.9.")
    return float(level)


class Marginal(abc.ABC):
    """The posterior distribution of one quantity."""

    name: str

    @property
    @abc.abstractmethod
    def mean(self) -> Any:
        """The posterior mean."""

    @property
    @abc.abstractmethod
    def std(self) -> Any:
        """The posterior standard deviation."""

    @property
    @abc.abstractmethod
    def mode(self) -> Any:
        """The most probable value."""

    @property
    def median(self) -> Any:
        """The posterior median."""
        return self._quantile(0.5)

    @abc.abstractmethod
    def pdf(self, x: ArrayLike) -> Any:
        """The density at `x`, or for a position its probability."""

    @abc.abstractmethod
    def cdf(self, x: ArrayLike) -> Any:
        """P(the quantity is at most `x`)."""

    @abc.abstractmethod
    def _quantile(self, probability: float) -> Any:
        """The least value whose `cdf` reaches `probability`."""

    def interval(self, level: float = 0.9) -> tuple[Any, Any]:
        """The central interval that holds at least `level`, both ends included."""
        tail = (1 - checked_level(level)) / 2
        return self._quantile(tail), self._quantile(1 - tail)

    @abc.abstractmethod
    def hpd(self, level: float = 0.9) -> list[tuple[Any, Any]]:
        """The smallest set that holds at least `level`, as (low, high) pairs."""

    def __repr__(self) -> str:
        low, high = self.interval(0.9)
        return (
            f"<Marginal of {self.name}: median {self.median:.6g}, 90% in {low:.6g} to {high:.6g}>"
        )


def _runs(inside: Any) -> list[tuple[int, int]]:
    """The first and last index of each run of True."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], inside, [0]])))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))


class Discrete(Marginal):
    """Probabilities in proportion to `weights` on ascending `values`."""

    def __init__(self, name: str, values: Indices | Floats, weights: Floats) -> None:
        self.name, self._values, self._probs = name, values, weights / weights.sum()

    @property
    def mean(self) -> float:
        return float(self._probs @ self._values)

    @property
    def std(self) -> float:
        return float(np.sqrt(self._probs @ (self._values - self.mean) ** 2))

    @property
    def mode(self) -> Any:
        return self._values[np.argmax(self._probs)].item()

    def pdf(self, x: ArrayLike) -> Any:
        nearest = np.minimum(np.searchsorted(self._values, np.asarray(x)), len(self._values) - 1)
        return np.where(self._values[nearest] == x, self._probs[nearest], 0.0)[()]

    def cdf(self, x: ArrayLike) -> Any:
        below = np.minimum(np.concatenate([[0], np.cumsum(self._probs)]), 1)
        return below[np.searchsorted(self._values, np.asarray(x), side="right")]

    def _quantile(self, probability: float) -> Any:
        running = np.cumsum(self._probs)
        return self._values[np.searchsorted(running, probability * running[-1])].item()

    def hpd(self, level: float = 0.9) -> list[tuple[Any, Any]]:
        order = np.argsort(-self._probs, kind="stable")
        needed = np.searchsorted(np.cumsum(self._probs[order]), checked_level(level)) + 1
        inside = np.zeros(len(order), bool)
        inside[order[:needed]] = True
        return [(self._values[a].item(), self._values[b].item()) for a, b in _runs(inside)]


class Tabulated(Marginal):
    """A density in proportion to `heights` at ascending `points`, and linear between them.

    Repeat a point to make a jump.
    """

    def __init__(self, name: str, points: Floats, heights: Floats) -> None:
        self.name, self._points, self._widths = name, points, np.diff(points)
        running = np.cumsum(self._widths * (heights[:-1] + heights[1:]) / 2)
        self._heights = heights / running[-1]
        self._below = np.concatenate([[0], running / running[-1]])

    def _moment(self, centre: float, power: int) -> float:
        """Simpson's rule, which is exact here."""
        x, f = self._points - centre, self._heights
        middle = ((x[:-1] + x[1:]) / 2) ** power * (f[:-1] + f[1:]) * 2
        ends = x**power * f
        return float(self._widths @ (ends[:-1] + middle + ends[1:]) / 6)

    @functools.cached_property
    def mean(self) -> float:
        return self.mode + self._moment(self.mode, 1)

    @property
    def std(self) -> float:
        return float(np.sqrt(self._moment(self.mean, 2)))

    @property
    def mode(self) -> float:
        return float(self._points[np.argmax(self._heights)])

    def pdf(self, x: ArrayLike) -> Any:
        return np.interp(np.asarray(x, float), self._points, self._heights, left=0, right=0)

    def cdf(self, x: ArrayLike) -> Any:
        at = np.clip(np.asarray(x, float), self._points[0], self._points[-1])
        cell = np.searchsorted(self._points, at, side="right") - 1
        within = (at - self._points[cell]) * (self._heights[cell] + self.pdf(at)) / 2
        return np.minimum(self._below[cell] + within, 1)

    def _quantile(self, probability: float) -> float:
        cell = int(np.searchsorted(self._below, probability)) - 1
        rest, (left, right) = probability - self._below[cell], self._heights[cell : cell + 2]
        reached = np.sqrt(max(left**2 + 2 * (right - left) / self._widths[cell] * rest, 0))
        return float(self._points[cell] + 2 * rest / (left + reached))

    def _above(self, height: float) -> list[tuple[float, float]]:
        x, f = self._points, self._heights

        def crossing(inner: int, outer: int) -> float:
            if not 0 <= outer < len(x):
                return float(x[inner])
            share = (f[inner] - height) / (f[inner] - f[outer])
            return float(x[inner] + share * (x[outer] - x[inner]))

        return [(crossing(a, a - 1), crossing(b, b + 1)) for a, b in _runs(f >= height)]

    def hpd(self, level: float = 0.9) -> list[tuple[Any, Any]]:
        level, low, high = checked_level(level), 0.0, float(self._heights.max())
        for _ in range(50):
            height = (low + high) / 2
            held = np.diff(self.cdf(np.array(self._above(height)))).sum()
            low, high = (height, high) if held >= level else (low, height)
        return self._above(low)
