"""`Marginal`: the posterior of one quantity, on whole numbers or as a tabulated density."""

import abc
import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxcp._checks import checked_level
from jaxcp._display import text
from jaxcp._display.result import FORMAT, Result, jsonable
from jaxcp._errors import InputError, warn
from jaxcp._marginals.highest import highest, runs
from jaxcp._marginals.hypotheses import Verdict, ranges_of
from jaxcp._numerics.host import Floats, Indices


def provenance(diagnostics: Mapping[str, Any]) -> str:
    """The words that end a title, if the answer rests on draws."""
    if "draws" not in diagnostics:
        return ""
    drawn = f" of {diagnostics['drawn']}" if "drawn" in diagnostics else ""
    return f", from {diagnostics['draws']:,} draws{drawn}"


class Marginal(Result):
    """The posterior distribution of one quantity.

    `diagnostics` holds "draws" if it rests on draws. A moment that does not exist is infinite or
    NaN, and comes with a `ReliabilityWarning` that says why.
    """

    name: str
    diagnostics: Mapping[str, Any] = MappingProxyType({})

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

    def test(self, hypothesis: Any, level: float = 0.95) -> Verdict:
        """Holbert's three tests that the quantity lies in a set.

        `hypothesis` is a value, a tuple (low, high) with its ends included, or a list of those.
        """
        ranges, region = ranges_of(hypothesis), self.hpd(level)
        meets = any(low <= b and a <= high for low, high in ranges for a, b in region)
        probability = min(sum(self._mass(low, high) for low, high in ranges), 1.0)
        peak = max(self._peak(low, high) for low, high in ranges)
        top = self._peak(-np.inf, np.inf)
        ratio = 1.0 if peak >= top else peak / top
        return Verdict(self.name, float(level), not meets, probability, ratio)

    def _mass(self, low: float, high: float) -> float:
        """P(the quantity is from `low` to `high`)."""
        return float(self.cdf(high) - self.cdf(np.nextafter(low, -np.inf))) if low < high else 0.0

    def _peak(self, low: float, high: float) -> float:
        """The greatest density from `low` to `high`."""
        points = np.concatenate([self._grid(), [self.mode, low, high]])
        points = points[(points >= low) & (points <= high) & np.isfinite(points)]
        return float(self.pdf(points[np.argmax(self._outline(points))]))

    def _grid(self) -> Floats:
        """Points that resolve the shape of the density."""
        return np.linspace(*self.interval(1 - 1e-6), 2001)

    def _outline(self, x: Floats) -> Floats:
        """`pdf`, to the accuracy of a picture."""
        return self.pdf(x)

    def plot(self, ax: Any = None, level: float = 0.9) -> Any:
        """Draw the distribution and its HPD set on matplotlib axes, and return them."""
        from jaxcp._marginals.plot import draw

        return draw(self, ax, level)

    def _moments(self) -> tuple[Any, Any]:
        """The mean and the standard deviation, with no warning if they do not exist."""
        return self.mean, self.std

    def _figures(self) -> dict[str, Any]:
        (mean, std), (low, high) = self._moments(), self.interval(0.9)
        centres = {"mean": mean, "std": std, "median": self.median, "mode": self.mode}
        return {"name": self.name, **centres, "5%": low, "95%": high}

    def _columns(self) -> Mapping[str, Any]:
        return {key: [value] for key, value in self._figures().items()}

    def summary(self) -> str:
        """The moments, the median, the mode and the central 90% interval, as text."""
        lines = text.columns(self._columns())
        if source := provenance(self.diagnostics):
            lines.append(f"Estimated{source[1:]}.")
        return text.Text("\n".join(lines))

    def to_dict(self) -> dict[str, Any]:
        """The figures of `summary` as plain values. A moment that does not exist is None."""
        return jsonable({"format": FORMAT, **self._figures(), "diagnostics": self.diagnostics})

    def _title(self) -> str:
        low, high = self.interval(0.9)
        figures = f"median {_short(self.median)}, 90% in {_short(low)} to {_short(high)}"
        return f"Marginal of {self.name}: {figures}{provenance(self.diagnostics)}"


class HeavyTailed(Marginal):
    """A marginal whose `_moments` may not exist. `_heavy` says why not."""

    _heavy = "its tails are too heavy"

    def _moment(self, which: int) -> float:
        value = float(self._moments()[which])
        if not np.isfinite(value):
            warn(
                f"The {('mean', 'standard deviation')[which]} of {self.name} does not exist: "
                f"{self._heavy}. Use median and interval()."
            )
        return value

    @property
    def mean(self) -> float:
        return self._moment(0)

    @property
    def std(self) -> float:
        return self._moment(1)


def _short(value: float) -> str:
    return str(value) if isinstance(value, int) else f"{value:.6g}"


class Discrete(Marginal):
    """Probabilities in proportion to `weights` on ascending `values`."""

    _stamps: NDArray[Any] | None = None  # each row's label, if the values are rows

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
        return [(self._values[a].item(), self._values[b].item()) for a, b in runs(inside)]

    def _between(self, low: float, high: float) -> Floats:
        return self._probs[(self._values >= low) & (self._values <= high)]

    def _mass(self, low: float, high: float) -> float:
        return float(self._between(low, high).sum())

    def _peak(self, low: float, high: float) -> float:
        return float(self._between(low, high).max(initial=0))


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

    def _grid(self) -> Floats:
        return self._points

    def _above(self, height: float) -> list[tuple[float, float]]:
        x, f = self._points, self._heights

        def crossing(inner: int, outer: int) -> float:
            if not 0 <= outer < len(x):
                return float(x[inner])
            share = (f[inner] - height) / (f[inner] - f[outer])
            return float(x[inner] + share * (x[outer] - x[inner]))

        return [(crossing(a, a - 1), crossing(b, b + 1)) for a, b in runs(f >= height)]

    def hpd(self, level: float = 0.9) -> list[tuple[Any, Any]]:
        return highest(self._above, self._heights, self.cdf, checked_level(level))


class Components(Marginal):
    """The marginals of a vector or a matrix. Index it by position, or by label if it has labels.

    Its properties are arrays, and its methods answer for each component.
    """

    def __init__(
        self,
        name: str,
        length: int,
        build: Callable[[int, str], Marginal],
        labels: Sequence[Any] | None = None,
    ) -> None:
        """`build(i, name)` makes component i, when it is first needed."""
        self.name, self._build = name, build
        self._labels = list(labels if labels and len(labels) == length else range(length))
        self._built: dict[int, Marginal] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Every component, in place of the function that builds them, which need not pickle."""
        return vars(self) | {"_built": dict(enumerate(self)), "_build": None}

    def __len__(self) -> int:
        return len(self._labels)

    def __iter__(self) -> Iterator[Marginal]:
        return (self[i] for i in range(len(self)))

    def _position(self, key: Any) -> int:
        if isinstance(key, int | np.integer) and -len(self) <= key < len(self):
            return int(key) % len(self)
        if isinstance(key, str) and key in self._labels:
            return self._labels.index(key)
        raise InputError(
            f"{self.name} has no component {key!r}. Give a position from 0 to {len(self) - 1}"
            + (f", or one of {self._labels}." if isinstance(self._labels[0], str) else ".")
        )

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, tuple):
            return functools.reduce(operator.getitem, key, self)
        i = self._position(key)
        if i not in self._built:
            self._built[i] = self._build(i, f"{self.name}[{self._labels[i]}]")
        return self._built[i]

    def _flat(self) -> list[Marginal]:
        return [
            p for part in self for p in (part._flat() if isinstance(part, Components) else [part])
        ]

    @property
    def diagnostics(self) -> Mapping[str, Any]:  # type: ignore[override]
        return self[0].diagnostics

    @property
    def mean(self) -> Floats:
        return np.array([part.mean for part in self])

    @property
    def std(self) -> Floats:
        return np.array([part.std for part in self])

    @property
    def mode(self) -> Floats:
        return np.array([part.mode for part in self])

    def pdf(self, x: ArrayLike) -> Floats:
        return np.array([part.pdf(x) for part in self])

    def cdf(self, x: ArrayLike) -> Floats:
        return np.array([part.cdf(x) for part in self])

    def _quantile(self, probability: float) -> Floats:
        return np.array([part._quantile(probability) for part in self])

    def hpd(self, level: float = 0.9) -> list[Any]:
        return [part.hpd(level) for part in self]

    def test(self, hypothesis: Any, level: float = 0.95) -> Verdict:
        raise InputError(f"{self.name} has {len(self)} components. Test one: [0].test(...).")

    def _columns(self) -> Mapping[str, Any]:
        rows = [part._figures() for part in self._flat()]
        return {key: [row[key] for row in rows] for key in rows[0]}

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, "name": self.name, "components": [p.to_dict() for p in self]}

    def _title(self) -> str:
        return f"Marginal of {self.name}: {len(self)} components{provenance(self.diagnostics)}"
