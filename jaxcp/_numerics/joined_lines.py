"""Least squares for lines that meet at knots, at a cost that does not depend on the rows.

The unknowns are the heights at the two ends and at the knots. A row between two of them has the
weights 1 - s and s on those, so the normal equations are tridiagonal, and their entries are
differences of running sums.
"""

import functools

import numpy as np

from jaxcp._numerics.host import Floats, Indices

_CELLS = 1 << 15
_MANY = 512  # knots at once, from which a table of cells pays


class JoinedLines:
    """`y` against ascending `u`, which runs from 0 to 1. Knots are (knots, trials), ascending."""

    def __init__(self, u: Floats, y: Floats) -> None:
        ends = np.flatnonzero(np.append(u[1:] > u[:-1], True))
        self.values, self.total = u[ends], float(y @ y)
        terms = np.ones_like(u), u, u * u, y, u * y
        self._sums = np.pad([np.cumsum(term)[ends] for term in terms], ((0, 0), (1, 0)))

    def edges(self, knots: Floats) -> Indices:
        """How many distinct u come before each piece, and last how many there are."""
        edges = np.zeros((len(knots) + 2, knots.shape[1]), np.intp)
        edges[1:-1], edges[-1] = self._below(knots), len(self.values)
        return edges

    @functools.cached_property
    def _table(self) -> Indices:
        """How many values lie below each of equal cells, or -1 if the cell holds one itself."""
        held = np.bincount((self.values * _CELLS).astype(np.intp), minlength=_CELLS + 1)
        return np.where(held > 0, -1, np.cumsum(held))

    def _below(self, knots: Floats) -> Indices:
        # Faster than a binary search for every knot, whose branches the processor cannot predict.
        if knots.size < _MANY or len(self.values) > _CELLS:
            return np.searchsorted(self.values, knots)
        found = self._table.take((knots * _CELLS).astype(np.intp), mode="clip")
        unsure = found < 0
        found[unsure] = np.searchsorted(self.values, knots[unsure])
        return found

    def eliminated(self, knots: Floats, edges: Indices) -> tuple[Floats, Floats, Floats]:
        """The normal equations as L D L': D, the entries below L's diagonal, and inv(L) X'y."""
        nodes = np.empty(edges.shape)
        nodes[0], nodes[1:-1], nodes[-1] = 0, knots, 1
        start, inverse = nodes[:-1], 1 / np.maximum(np.diff(nodes, axis=0), 1e-150)
        size, first, second, level, tilt = np.diff(self._sums.take(edges, 1), axis=1)
        offset = first - start * size
        # Sums over a very narrow piece cancel. The bounds keep its equations positive.
        s = np.minimum(np.maximum(offset * inverse, 0), size)
        squares = (second - start * (first + offset)) * inverse**2
        squares = np.minimum(np.maximum(squares, s * s / np.maximum(size, 1)), s)
        toward = (tilt - start * level) * inverse
        pivots, sides, below = np.zeros(edges.shape), np.zeros(edges.shape), s - squares
        pivots[:-1], sides[:-1] = size - s - below, level - toward
        pivots[1:] += squares + 1e-12
        sides[1:] += toward
        pivots[0] += 1e-12
        for j, product in enumerate(below.copy()):
            below[j] = product / pivots[j]
            pivots[j + 1] = np.maximum(pivots[j + 1] - below[j] * product, 1e-12)
            sides[j + 1] -= below[j] * sides[j]
        return pivots, below, sides

    def residuals(self, knots: Floats, edges: Indices) -> Floats:
        """The residual sum of squares for each trial."""
        pivots, _, sides = self.eliminated(knots, edges)
        return np.maximum(self.total - np.sum(sides * sides / pivots, 0), 0)

    def heights(self, knots: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """The fitted heights, and standard normal `noise` given the covariance inv(X'X)."""
        pivots, below, sides = self.eliminated(knots, self.edges(knots))
        found = np.stack([sides / pivots, noise / np.sqrt(pivots)], 1)
        for j in reversed(range(len(below))):
            found[j] -= below[j] * found[j + 1]
        return found[:, 0], found[:, 1]
