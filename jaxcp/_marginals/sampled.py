"""A `Marginal` from draws."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxcp._checks import checked_level
from jaxcp._marginals.highest import highest
from jaxcp._marginals.marginal import Components, Discrete, HeavyTailed, Marginal, Tabulated
from jaxcp._numerics.host import Floats

_CELLS = 1024
_FEW = 16  # draws with no more distinct values than this are of a discrete quantity
_ATOM = 0.1  # a value that this share of the draws has is not a sampler's repeat, but a point mass


def from_draws(
    name: str,
    draws: NDArray[Any],
    diagnostics: Mapping[str, Any] | None = None,
    labels: Sequence[Any] | None = None,
) -> Marginal:
    """The marginal of draws of shape (draws, *parameter). Integers give probabilities."""
    if draws.ndim > 1:
        return Components(
            name,
            draws.shape[1],
            lambda i, part: from_draws(part, draws[:, i], diagnostics, labels),
            labels,
        )
    marginal: Marginal
    values, counts = np.unique(draws * 1, return_counts=True)
    if draws.dtype.kind in "biu" or len(values) <= np.clip(len(draws) // 20, 1, _FEW):
        marginal = Discrete(name, values, counts * 1.0)
    else:
        marginal = Sampled(name, draws)
    marginal.diagnostics = {"draws": len(draws), **(diagnostics or {})}
    return marginal


class Sampled(HeavyTailed):
    """Moments and quantiles are those of the draws. The density is a kernel estimate."""

    def __init__(self, name: str, draws: Floats) -> None:
        self.name, self._draws = name, np.sort(np.asarray(draws, np.float64))
        self._known: tuple[float, float] | None = None  # the moments, where theory gives them

    def _moments(self) -> tuple[float, float]:
        return self._known or (float(self._draws.mean()), float(self._draws.std()))

    @functools.cached_property
    def _table(self) -> Tabulated:
        """Smoothed on a scale that draws heavy tails in, and reflected at the extreme draws."""
        low, centre, high = np.quantile(self._draws, [0.1, 0.5, 0.9])
        scale = high - low or self._draws.std()
        scaled = np.arcsinh((self._draws - centre) / scale)
        counts, edges = np.histogram(scaled, _CELLS)
        # Two modes far apart would make the usual rule, from the overall spread, far too wide.
        quarter = max(len(scaled) // 4, 1)
        spread = min(scaled.std(), np.min(scaled[quarter:] - scaled[:-quarter]) / 0.637)
        width = np.clip(spread * len(scaled) ** -0.2 / (edges[1] - edges[0]), 1, _CELLS / 8)
        reach = int(4 * width)
        kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
        smooth = np.convolve(np.pad(counts, reach, mode="symmetric"), kernel, "valid")
        heights = np.interp(edges, (edges[1:] + edges[:-1]) / 2, smooth) / np.cosh(edges)
        points = np.clip(centre + scale * np.sinh(edges), *self._draws[[0, -1]])
        points[[0, -1]] = self._draws[[0, -1]]
        return Tabulated(self.name, points, heights)

    @property
    def mode(self) -> float:
        values, counts = np.unique(self._draws, return_counts=True)
        atom = counts.max() > max(_ATOM * len(self._draws), 1)
        return float(values[np.argmax(counts)]) if atom else self._table.mode

    def pdf(self, x: ArrayLike) -> Any:
        return self._table.pdf(x)

    def cdf(self, x: ArrayLike) -> Any:
        return np.searchsorted(self._draws, np.asarray(x, float), side="right") / len(self._draws)

    def _quantile(self, probability: float) -> float:
        return float(np.quantile(self._draws, probability))

    def _mass(self, low: float, high: float) -> float:
        return float(np.mean((self._draws >= low) & (self._draws <= high)))

    def _grid(self) -> Floats:
        return self._table._grid()

    def hpd(self, level: float = 0.9) -> list[tuple[Any, Any]]:
        # The size comes from the draws, so that smoothing does not widen the set.
        return highest(self._table._above, self._table._heights, self.cdf, checked_level(level))
