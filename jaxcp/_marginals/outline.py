"""The shape of a density that may have poles, and tails over hundreds of powers of ten.

The log density is tabulated, and is linear between the points in the log of the distance from the
nearest anchor: a place where it may have a pole. That is exact for a power law.
"""

from collections.abc import Callable

import numpy as np

from jaxcp._marginals.highest import Ranges, runs
from jaxcp._numerics.host import Floats, Indices

NEAREST, FARTHEST = 1e-300, 1e300
_LOG_ZERO = -750.0
_FAINT = 2e-3  # a pole that holds under half of this is not taken for the mode
_MOST_POINTS = 20_000


class Outline:
    """The density `pdf` on cells that are halved until each misses less mass than `tolerance`."""

    def __init__(
        self,
        pdf: Callable[[Floats], Floats],
        points: Floats,
        anchors: Floats,
        support: tuple[float, float],
        tolerance: float,
    ) -> None:
        """`points` must reach into the tails. Those that approach the anchors are added here."""
        self._pdf, self._anchors, self._support = pdf, anchors, support
        self._nearest = np.maximum(2 * np.spacing(np.abs(anchors)), NEAREST)
        steps = np.ptp(points) * 0.5 ** np.append(2 ** np.arange(11), np.inf)
        offsets = np.maximum(steps[None], self._nearest[:, None])
        x = np.concatenate([points, *(anchors[:, None] + offsets), *(anchors[:, None] - offsets)])
        apart = np.all(np.abs(x[:, None] - anchors[None]) >= self._nearest[None], 1)
        inside = (x > support[0]) & (x < support[1]) & (x >= points.min()) & (x <= points.max())
        self.points = np.unique(x[apart & inside])
        self.logs = self._log_pdf(self.points)
        self._refine(tolerance)

    def _log_pdf(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            logs = np.clip(np.log(np.nan_to_num(self._pdf(x))), _LOG_ZERO, None)
        return np.round(logs, 10)  # or rounding errors would make peaks where it is flat

    def _cells(self, cells: Indices) -> tuple[Floats, Floats, Floats]:
        """The lower end, its offset from the anchor, and the log of the upper end's over that.

        The cell across an anchor has no width on this scale.
        """
        low, high = self.points[cells], self.points[cells + 1]
        distances = np.abs((low / 2 + high / 2)[:, None] - self._anchors[None])
        near = low - self._anchors[np.argmin(distances, 1)]
        with np.errstate(over="ignore"):
            growth = (high - low) / near
        return low, near, np.log1p(np.where(growth > -1, np.minimum(growth, FARTHEST), 0))

    def _at(self, cells: Indices, shares: Floats | float) -> Floats:
        low, near, width = self._cells(cells)
        return np.clip(low + near * np.expm1(shares * width), low, self.points[cells + 1])

    def _refine(self, tolerance: float) -> None:
        coarse = np.arange(len(self.points) - 1)
        while len(coarse) and len(self.points) < _MOST_POINTS:
            middles = self._at(coarse, 0.5)
            room = (middles > self.points[coarse]) & (middles < self.points[coarse + 1])
            coarse, middles = coarse[room], middles[room]
            _, near, width = self._cells(coarse)
            logs = np.stack([self.logs[coarse], self._log_pdf(middles), self.logs[coarse + 1]])
            spans = np.log(np.abs(near)) + np.array([[0], [0.5], [1]]) * width
            mass = np.exp(np.minimum(np.max(logs + spans, 0), 700)) * np.abs(width)
            missed = np.minimum(np.abs(logs[1] - logs[::2].mean(0)), 1) * mass > tolerance
            self.points = np.insert(self.points, coarse + 1, middles)
            self.logs = np.insert(self.logs, coarse + 1, logs[1])
            lefts = (coarse + np.arange(len(coarse)))[missed]
            coarse = np.column_stack([lefts, lefts + 1]).ravel()

    def pdf(self, x: Floats) -> Floats:
        """The density, to the accuracy of a picture."""
        return np.exp(np.interp(x, self.points, self.logs, left=-np.inf, right=-np.inf))

    def peak(self) -> int:
        """The highest point, leaving aside poles that hold next to nothing."""
        _, near, width = self._cells(np.arange(len(self.points) - 1))
        heights = (self.logs[:-1] + self.logs[1:]) / 2
        masses = np.exp(np.minimum(heights + np.log(np.abs(near)) + width / 2, 700)) * np.abs(width)
        order = np.argsort(-heights)
        enough = min(int(np.searchsorted(np.cumsum(masses[order]), _FAINT)), len(order) - 1)
        found = runs(heights >= heights[order[enough]])
        first, last = max(found, key=lambda run: masses[run[0] : run[1] + 1].sum())
        return first + int(np.argmax(self.logs[first : last + 2]))

    def snapped(self, x: float) -> float:
        """The anchor that `x` stands for, if it is as near to one as any point, and else `x`."""
        close = np.abs(x - self._anchors) <= self._nearest
        return float(self._anchors[np.argmax(close)] if close.any() else x)

    def above(self, log_height: float) -> Ranges:
        """Where the density is at least this high. What lies beyond the table counts as its end."""

        def crossing(cell: int) -> float:
            if not 0 <= cell < len(self.points) - 1:
                return self._support[cell >= 0]
            share = (log_height - self.logs[cell]) / (self.logs[cell + 1] - self.logs[cell])
            return float(self._at(np.array([cell]), share)[0])

        return [(crossing(a - 1), crossing(b)) for a, b in runs(self.logs >= log_height)]
