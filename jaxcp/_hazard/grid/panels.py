"""One axis of a grid: Gauss-Legendre panels, which are split where the posterior is rough."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np
from numpy.polynomial import legendre

from jaxcp._hazard.risk_set import RiskSet
from jaxcp._marginals.marginal import Tabulated
from jaxcp._numerics.host import Floats, Indices

ORDER = 4
NEGLIGIBLE = 1e-11  # of the mass
MOST_UNITS = 64  # of rounded time in the window, for each to start with a panel of its own
TABLE_POINTS = 2048  # in a marginal, unless that leaves a panel with few


@functools.cache
def gauss_rule(order: int) -> tuple[Floats, Floats]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def _to_legendre(order: int) -> Floats:
    """Turns the masses at a panel's nodes into coefficients of Legendre polynomials."""
    return legendre.legvander(2 * gauss_rule(order)[0] - 1, order - 1) * (2 * np.arange(order) + 1)


@dataclasses.dataclass(frozen=True)
class PanelAxis:
    """Ascending panels from `low` to `high`, with holes where there is no mass."""

    low: Floats
    high: Floats
    kinks: Floats | None = None  # where the integrand is not smooth, so where to split
    order: int = ORDER

    @classmethod
    def between(cls, edges: Any, kinks: Floats | None = None) -> Self:
        edges = np.unique(edges)
        return cls(edges[:-1], edges[1:], kinks)

    @functools.cached_property
    def nodes(self) -> Floats:
        return (
            self.low[:, None] + np.outer(self.high - self.low, gauss_rule(self.order)[0])
        ).ravel()

    @functools.cached_property
    def weights(self) -> Floats:
        return np.outer(self.high - self.low, gauss_rule(self.order)[1]).ravel()

    def totals(self, masses: Floats) -> Floats:
        """The mass of each panel."""
        return masses.reshape(-1, self.order).sum(1)

    def roughness(self, masses: Floats) -> Floats:
        """How badly each panel resolves `masses` (nodes, another axis), slice by slice.

        It is the mass in the highest polynomials, times their share of the panel's mass. Slices
        are judged apart because a narrow ridge has smooth marginals.
        """
        terms = np.abs(_to_legendre(self.order).T @ masses.reshape(len(self.low), self.order, -1))
        whole = np.maximum(terms[:, 0], 1e-300)
        rough = terms[:, -1] + 0.3 * terms[:, -2] * np.minimum(terms[:, -2] / whole, 1)
        return (rough * np.minimum(rough / whole, 1)).sum(1)

    def only(self, kept: Any) -> Self:
        """Some of the panels."""
        return dataclasses.replace(self, low=self.low[kept], high=self.high[kept])

    def cut(self, points: Floats) -> Self:
        """The same panels, also divided at these points, which lie inside them."""
        low, high = (np.sort(np.concatenate([ends, points])) for ends in (self.low, self.high))
        return dataclasses.replace(self, low=low, high=high)

    def middles(self) -> Floats:
        """Where each panel would split: at a kink if there is one near its middle."""
        middle = (self.low + self.high) / 2
        if self.kinks is None:
            return middle
        kink = nearest(self.kinks, middle)
        return np.where(np.abs(kink - middle) < 0.4 * (self.high - self.low), kink, middle)

    def splittable(self) -> Any:
        """Whether each panel is wide enough for its halves to have distinct nodes."""
        return self.high - self.low > 1e-11 * np.maximum(np.abs(self.low), np.abs(self.high))

    def inner_kinks(self) -> Floats:
        """The kinks that are strictly inside a panel."""
        if self.kinks is None:
            return np.zeros(0)
        panel = np.maximum(np.searchsorted(self.low, self.kinks) - 1, 0)
        return self.kinks[(self.low[panel] < self.kinks) & (self.kinks < self.high[panel])]

    def scatter(self, index: Indices, random: np.random.Generator) -> Floats:
        """Points spread evenly over the share of its panel that each node stands for."""
        panel, node = np.divmod(index, self.order)
        shares = gauss_rule(self.order)[1]
        within = np.cumsum(shares)[node] - shares[node] * random.random(len(index))
        return self.low[panel] + within * (self.high - self.low)[panel]

    def marginal(self, name: str, masses: Floats, logarithmic: bool = False) -> Tabulated:
        """The density through the nodes' values, with each panel's own mass."""
        totals = self.totals(masses)
        kept = totals > NEGLIGIBLE * totals.sum()
        logs = np.log(np.maximum(masses / self.weights, 1e-300)).reshape(-1, self.order)[kept]
        logs = np.maximum(logs - logs.max(1, keepdims=True), -30)
        shares = np.linspace(0, 1, max(TABLE_POINTS // len(logs), 17))
        basis = legendre.legvander(2 * shares - 1, self.order - 1)
        curve = (logs * gauss_rule(self.order)[1]) @ _to_legendre(self.order) @ basis.T
        heights = np.exp(np.minimum(curve, 2))
        low, high = self.low[kept], self.high[kept]
        points = np.outer(low, 1 - shares) + np.outer(high, shares)
        if logarithmic:
            points = np.exp(points)
            heights = heights / points
        heights *= (totals[kept] / np.trapezoid(heights, points))[:, None]
        return piecewise(name, points, heights, low[1:] > high[:-1])


def piecewise(name: str, points: Floats, heights: Floats, holes: Any) -> Tabulated:
    """A density from one row for each panel, and zero after the rows that `holes` marks."""
    after = np.flatnonzero(holes)
    at = np.repeat((after + 1) * points.shape[1], 2)
    ends = np.column_stack([points[after, -1], points[after + 1, 0]]).ravel()
    return Tabulated(name, np.insert(points.ravel(), at, ends), np.insert(heights.ravel(), at, 0))


def nearest(values: Floats, points: Floats) -> Floats:
    """The nearest of the ascending `values` to each point."""
    right = np.minimum(np.searchsorted(values, points), len(values) - 1)
    left = np.maximum(right - 1, 0)
    return np.where(points - values[left] < values[right] - points, values[left], values[right])


def time_axis(data: RiskSet, panels: int) -> PanelAxis:
    """Panels over the window of a change time, none with much of its length or of its events."""
    kinks = events = data.event_times[:-1]
    if (held := data.intervals) is not None:
        units = round(data.span / held.resolution)
        if units > 16 * MOST_UNITS:
            kinks = np.union1d(events, held.low[1:-1])
        else:
            kinks = np.linspace(*data.window, units + 1)
            if units <= MOST_UNITS:
                return PanelAxis.between(kinks, kinks)
    by_events = events[np.linspace(0, len(events) - 1, panels + 1).round().astype(int)]
    by_length = np.linspace(*data.window, panels // 2 + 1)
    return PanelAxis.between(nearest(kinks, np.concatenate([by_events, by_length])), kinks)


def rate_axis(low: float, high: float, width: float, reach: float) -> PanelAxis:
    """Panels of one `width` within `reach` of 0, and ever wider ones from there to the ends."""
    far = reach + width * 2 ** (1.5 * np.arange(1, 24) - 1)
    edges = np.concatenate([-far, np.arange(-reach, reach + width / 2, width), far])
    return PanelAxis.between(np.clip(edges, low, high))


def exponent_axis(low: float, high: float) -> PanelAxis:
    """Panels for a Weibull exponent, with an edge at 1, where its prior has a kink."""
    below = [0, 0.2, 0.4, 0.6, 0.8, 1] if low < 1 else []
    return PanelAxis.between([*below, *(np.geomspace(1, high, 7) if high > 1 else [])])
