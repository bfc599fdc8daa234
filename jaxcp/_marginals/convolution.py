"""The difference or the ratio of two laws with heavy tails, or with a jump or a pole at an edge.

    f(d) = integral of f_A(a) f_B(a + d) da,        f(r) = integral of f_A(a) f_B(r a) a da.

Fixed nodes would move a copy of the edge to each node. So for each d the range of a is cut at the
quantiles of both laws, and each piece is integrated by Gauss's rule in the log of the distance from
the end of the range. The last sliver before that end is taken from the distribution functions.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcp._marginals.mixtures import Laws, Terms
from jaxcp._marginals.outline import NEAREST
from jaxcp._numerics.host import Floats

_SCORES = np.linspace(-6, 6, 17)  # normal scores of the quantiles
_AROUND = 10.0 ** np.array([-4, -2, -1, 0, 1, 2, 4, 8, 16, 32, 64, 128])  # of the other law's edge
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_SMOOTH = 3.5  # an edge is rough if the mass beside it grows as a lower power of the distance
_LIGHT = 3.5  # a tail is heavy if its mass falls as a lower power
_TILE = 1 << 18
_EACH = (2 * len(_SCORES) + len(_AROUND)) * len(_NODES)


class _FromEdge(NamedTuple):
    """Laws, as those of the distance from `edge`, upwards (`side` 1) or downwards (-1)."""

    laws: Laws
    edge: Floats
    side: int

    def __call__(self, method: str, at: Floats) -> Floats:
        """`pdf`, `cdf`, `sf` or `ppf`, with the members on the first axis."""
        spread = (slice(None),) + (None,) * (at.ndim - 1)
        laws, edge = self.laws.take(spread), self.edge[spread]
        if self.side < 0:
            method = {"cdf": "sf", "sf": "cdf", "ppf": "isf"}.get(method, method)
        if method in ("ppf", "isf"):
            return self.side * (laws(method, at) - edge)
        return laws(method, edge + self.side * at)


def _from_edge(laws: Laws, side: int) -> _FromEdge:
    edge = laws("support")[side < 0]
    if side < 0 and laws.name == "beta":  # floats are too coarse near 1
        mirrored = {"a": laws.arguments["b"], "b": laws.arguments["a"], "loc": 0 * edge}
        return _FromEdge(Laws("beta", laws.arguments | mirrored), 0 * edge, 1)
    return _FromEdge(laws, edge, side)


def rough(laws: Laws) -> Any:
    """Which members have an edge at which the density does not fade smoothly."""
    ends = laws("support")
    found = np.zeros(len(ends[0]), bool)
    for side, end in zip((1, -1), ends, strict=True):
        if np.isfinite(end).all():
            near, far = _from_edge(laws, side)("ppf", np.array([[1e-6, 1e-3]])).T
            found |= near <= far * 1e-3 ** (1 / _SMOOTH)
    return found


def heavy(laws: Laws) -> Any:
    """Which members have an upper tail so long that fixed nodes would lie far apart in it."""
    near, far = _from_edge(laws, 1)("ppf", np.array([[1 - 1e-2, 1 - 1e-4]])).T
    return far >= near * 100 ** (1 / _LIGHT)


class _View(NamedTuple):
    """One law as seen from one end of the range."""

    law: _FromEdge
    quantiles: Floats  # (pairs, 1, scores)


def _view(law: _FromEdge) -> _View:
    from scipy.special import ndtr

    return _View(law, np.nan_to_num(law("ppf", ndtr(_SCORES)[None]))[:, None])


class Convolution:
    """Weighted laws of `second` - `first`, or with `ratio` of `second` / `first`.

    Both have a lower edge, which for a ratio is 0.
    """

    def __init__(self, first: Laws, second: Laws, weights: Floats, ratio: bool) -> None:
        self.weights, self._pair, self._ratio = weights, (first, second), ratio
        self._ends = [[end[:, None] for end in laws("support")] for laws in self._pair]
        self._bounded = all(np.isfinite(high).all() for _, high in self._ends)
        self._lower = [_view(_from_edge(laws, 1)) for laws in self._pair]
        if self._bounded:
            self._upper = [_view(_from_edge(laws, -1)) for laws in self._pair]
            self._negated = [_view(_FromEdge(laws, 0 * weights, -1)) for laws in self._pair]
        self.cost = 2 * _EACH * len(weights) * (1 + self._bounded)

    @property
    def support(self) -> tuple[float, float]:
        """The least and the greatest value."""
        (a_low, a_high), (b_low, b_high) = self._ends
        return (0, np.inf) if self._ratio else (np.min(b_low - a_high), np.max(b_high - a_low))

    def draw(self, draws: int) -> Floats:
        """Seeded draws."""
        a, b = (Terms(laws, self.weights).draw(draws, seed) for seed, laws in enumerate(self._pair))
        with np.errstate(all="ignore"):
            return b / a if self._ratio else b - a

    def total(self, method: str, x: Floats) -> Floats:
        """The weighted sum of the `pdf` or the `cdf` at each of `x`."""
        low, high = self.support
        found = np.where(np.isnan(x), np.nan, (x >= high) * (method == "cdf") * self.weights.sum())
        inside, step = (x > low) & (x < high), max(1, 2 * _TILE // self.cost)
        # Under a ratio far from 1, the range ends where one quantity is nearer to 0 than to its
        # upper edge, and floats resolve it only from 0.
        small = np.where(x > 2, 0, np.where(x < 0.5, 1, -1)) if self._ratio else np.full(len(x), -1)
        with np.errstate(all="ignore"):
            for which in (-1, 0, 1):
                chosen = np.flatnonzero(inside & (small == which))
                for tile in np.split(chosen, range(step, len(chosen), step)) if len(chosen) else ():
                    found[tile] = self.weights @ self._each(method, x[tile][None], which)
        return found

    def _each(self, method: str, x: Floats, small: int) -> Floats:
        """Of shape (pairs, values). If the first quantity is a, the second is slope a + shift."""
        (a_low, a_high), (b_low, b_high) = self._ends
        slope, shift = (x, 0 * x) if self._ratio else (np.ones_like(x), x)
        stretched = self._ratio and method == "pdf"
        # A gap is how far inside its range the first quantity is when the second is at its edge.
        gap = (b_low - a_low - shift) / slope
        starts = [np.maximum(gap, 0), np.maximum(-gap, 0) * slope]
        if not self._bounded:
            length = self._lower[0].quantiles[..., -1] + self._lower[1].quantiles[..., -1] / slope
            return _half(
                method, self._lower, starts, slope, length, (0.0, 1) if stretched else None
            )
        top = np.minimum(a_high, (b_high - shift) / slope)
        length = np.maximum(top - a_low - starts[0], 0) / 2
        found = _half(method, self._lower, starts, slope, length, (0.0, 1) if stretched else None)
        gap = (slope * a_high - b_high + shift) / slope
        views, starts = list(self._upper), [np.maximum(gap, 0), np.maximum(-gap, 0) * slope]
        if small >= 0:
            views[small], starts[small] = self._negated[small], -top * (slope if small else 1)
        inner = "pdf" if method == "pdf" else "sf"
        found = found + _half(inner, views, starts, slope, length, (top, -1) if stretched else None)
        return found + (views[0].law("cdf", starts[0]) if method == "cdf" else 0)


def _half(
    method: str,
    views: list[_View],
    starts: list[Floats],
    slope: Floats,
    length: Floats,
    stretch: tuple[Any, int] | None,
) -> Floats:
    """The integral over t from 0 to `length` of first.pdf(a + t) second.method(b + slope t).

    `starts` are a and b. With `stretch` = (c, sign), the integrand is also times c + sign t.
    """
    first, second = (view.law for view in views)
    a, b, slope, length = (part[..., None] for part in np.broadcast_arrays(*starts, slope, length))
    gap = np.abs(a) + np.abs(b) / slope
    marks = views[0].quantiles - a, (views[1].quantiles - b) / slope, gap * _AROUND, length
    cuts = np.concatenate(marks, -1)
    # Within the sliver, the law whose edge is further off is as good as constant.
    nearest = np.min(np.where(cuts > 0, cuts, np.inf), -1, keepdims=True)
    sliver = np.where(gap == 0, nearest, np.minimum(gap, length) * 1e-6)
    sliver = np.minimum(np.maximum(sliver, NEAREST * 1e-6 / np.minimum(slope, 1)), length)
    logs = np.log(np.sort(np.clip(np.concatenate([sliver, cuts], -1), sliver, length), -1))
    halves = np.diff(logs)[..., None] / 2
    t = np.exp(logs[..., :-1, None] + halves * (1 + _NODES)).reshape(*gap.shape[:2], -1)
    weights = t * (halves * _WEIGHTS).reshape(t.shape)
    t = np.where(weights > 0, t, np.nan)  # which SciPy skips

    def factor(t: Floats) -> Any:
        return 1 if stretch is None else np.asarray(stretch[0])[..., None] + stretch[1] * t

    def mass(law: _FromEdge, start: Floats, width: Floats) -> Floats:
        return np.where(start == 0, law("cdf", width), law("pdf", start + width / 2) * width)

    body = first("pdf", a + t) * weights * (second(method, b + slope * t) * factor(t))
    if method == "pdf":
        mean = mass(second, b, slope * sliver) * factor(sliver / 2) / (slope * sliver)
    else:
        mean = (second(method, b) + second(method, b + slope * sliver)) / 2
    return np.nan_to_num(np.concatenate([body, mass(first, a, sliver) * mean], -1)).sum(-1)
