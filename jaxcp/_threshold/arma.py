"""Regimes with ARMA errors, whose coefficients are integrated out on a grid.

The grid is over partial autocorrelations, each uniform on (-1, 1), so that every node is
stationary and invertible. At order 1 that is the coefficient itself.

See Pole and Smith (1985), sections 3.1 to 3.3.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcp._errors import InputError, warn
from jaxcp._marginals.marginal import Components, Marginal
from jaxcp._models.normal.coefficients import Coefficients
from jaxcp._numerics.backend import padded_length
from jaxcp._numerics.host import Floats, Indices, log_sums, pad
from jaxcp._numerics.trees import take
from jaxcp._priors.conjugate import NormalInverseGamma
from jaxcp._threshold import kernels
from jaxcp._threshold.arma_filter import FilteredRows, whitened
from jaxcp._threshold.likelihood import (
    Design,
    Likelihood,
    Regime,
    RegimeMixture,
    joined,
    scales_of,
    standardised,
    weighty,
)
from jaxcp._threshold.splits import Splits, StepDensity

POINTS = {1: 64, 2: 32, 3: 14, 4: 10}  # along each axis, by the number of axes
MOST_CASES, MOST_STEPS = 2e7, 1e9
_LANES = 1024
_FINE, _COARSE = 0.25, 0.7  # of the posterior, at one point of an axis
_TAIL = 1e-7


class Dynamics(NamedTuple):
    """The orders, what switches, and the points along each axis of the grid."""

    ar: int
    ma: int
    switch: str
    points: int | None

    @property
    def axes(self) -> int:
        return (self.ar + self.ma) * (1 if self.switch == "level" else 2)

    @property
    def lags(self) -> int:
        return max(self.ar, 1)


def _from_partials(partials: Floats, sign: int) -> Floats:
    """AR coefficients for sign -1 and MA coefficients for +1, up to order 2."""
    if partials.shape[1] < 2:
        return partials
    return np.column_stack([partials[:, 0] * (1 + sign * partials[:, 1]), partials[:, 1]])


class _Nodes:
    """The middles of the boxes between `edges`, whose shape is (axes, points + 1)."""

    def __init__(self, dynamics: Dynamics, edges: Floats) -> None:
        self.edges, self.shape = edges, (edges.shape[1] - 1,) * len(edges)
        self.log_mass = np.log((edges[:, 1] - edges[:, 0]) / 2).sum()
        middles = np.meshgrid(*(edges[:, :-1] + edges[:, 1:]) / 2, indexing="ij")
        partials = np.column_stack([axis.ravel() for axis in middles])
        self.size, order, lags = len(partials), dynamics.ar + dynamics.ma, dynamics.lags
        depth = lags + dynamics.ma
        self.coefficients = np.zeros((self.size, 2, depth))
        for j, own in enumerate((partials[:, :order], partials[:, -order:])):
            self.coefficients[:, j, : dynamics.ar] = _from_partials(own[:, : dynamics.ar], -1)
            self.coefficients[:, j, lags:] = _from_partials(own[:, dynamics.ar :], 1)
        enters = np.isin(np.arange(depth), [0, lags])
        step = np.tile(np.eye(depth, k=-1) * ~enters[:, None], (self.size, 2, 1, 1))
        step[:, :, 0] = self.coefficients
        twice = np.einsum("nrij,nrkl->nrikjl", step, step).reshape(self.size, 2, depth**2, -1)
        noise = np.outer(enters, enters).reshape(1, 1, -1, 1).astype(float)
        self.stationary = np.linalg.solve(np.eye(depth**2) - twice, noise).reshape(step.shape)


class _Standard(NamedTuple):
    """A regime's coefficients are `matrix` @ (those of `columns` in the table) + `offset`."""

    columns: slice
    matrix: Floats
    offset: Floats


def _standardised(design: Design, x: Floats, first: int) -> tuple[Floats, _Standard]:
    table, matrix, offset = standardised(design, x)
    return table, _Standard(slice(first, first + len(offset)), matrix, offset)


class Serial(Likelihood):
    """One regression on the transformed rows, for each cell and each node of the grid."""

    method = "grid"

    def __init__(self, design: Design, cells: Splits, chosen: Indices, dynamics: Dynamics) -> None:
        self._cells, self._dynamics, self._size = cells, dynamics, len(design.y)
        self._run = design.run
        points = dynamics.points or POINTS[dynamics.axes]
        cases = len(chosen) * points**dynamics.axes
        if cases > MOST_CASES or cases * self._size > MOST_STEPS:
            raise InputError(
                f"arma= would filter {self._size:,} rows under {cases:,} pairs of a split and a "
                f"grid point. The limits are {MOST_CASES:.0e} pairs and {MOST_STEPS:.0e} rows in "
                "all. Give fewer points=, or g= with a coarse grid=, or put lags of y in x."
            )
        table, below = _standardised(design, design.x[0], 0)
        above = below
        if dynamics.switch != "dynamics":
            second, above = _standardised(design, design.x[1], table.shape[1])
            table = np.column_stack([table, second])
        self._standards, self._flat = (below, above), Coefficients(table.shape[1], intercept=False)
        table = np.column_stack([table, design.y - design.intercept * design.y.mean()])
        self._table = pad(table, padded_length(self._size))
        self._owners = np.zeros((2, table.shape[1]))
        for owned, standard in zip(self._owners, self._standards, strict=True):
            owned[standard.columns] = owned[-1] = 1
        prior = self._prior(design, chosen)
        self._families = (self._run(kernels.family, self._flat, prior, None, shared=True),)
        self._nodes = self._whole(points)

    def _whole(self, points: int) -> _Nodes:
        edges = np.tile(np.linspace(-1, 1, points + 1), (self._dynamics.axes, 1))
        return _Nodes(self._dynamics, edges)

    def _prior(self, design: Design, chosen: Indices) -> NormalInverseGamma | None:
        """The prior on the coefficients of the table's columns."""
        if design.prior == "reference":
            return None
        mean, precision = np.zeros(self._flat.size), np.eye(self._flat.size)
        if design.prior == "auto":
            self._nodes = self._whole(5 if self._dynamics.axes < 3 else 3)
            fits = self._each(kernels.least_squares, (self._flat,), *self._cases(chosen))[0]
            found = scales_of(design, fits)
            precision, shape, scale = precision * found.precision, np.ones(()), found.noise
        else:
            for prior, (columns, matrix, offset) in zip(design.prior, self._standards, strict=True):
                stated = prior.precision * (np.eye(len(offset)) if prior.precision.ndim < 2 else 1)
                mean[columns] = np.linalg.solve(matrix, prior.mean - offset)
                precision[columns, columns] = matrix.T @ stated @ matrix
                shape, scale = prior.shape, prior.scale
        fields = {"mean": mean, "precision": precision, "shape": shape, "scale": scale}
        return NormalInverseGamma(0, 1, 1, 1)._replace(**fields)

    def _cases(self, chosen: Indices) -> tuple[Indices, Indices]:
        size = self._nodes.size
        return np.repeat(chosen, size), np.tile(np.arange(size), len(chosen))

    def _each(
        self, kernel: Callable[..., Any], models: Any, cells: Indices, nodes: Indices
    ) -> tuple[Any, FilteredRows]:
        """`kernel` on the statistics of each pair of a cell and a node."""
        parts = []
        for i in range(0, len(cells), _LANES):
            own, at = (pad(index[i : i + _LANES], _LANES) for index in (cells, nodes))
            own, which = np.unique(own, return_inverse=True)
            sides = pad(self._cells.regimes(own).T, len(self._table)).take(which, 1)
            arguments = self._table, self._owners, np.int32(self._size), sides
            laws = self._nodes.coefficients[at], self._nodes.stationary[at, sides[0]]
            last = (np.moveaxis(values, 0, -1) for values in laws)
            statistics, rest = self._run(whitened, *arguments, *last, lags=self._dynamics.lags)
            if kernel is not kernels.posteriors:  # forecasts for every pair would fill the memory
                rest = FilteredRows(rest.log_jacobian, None, None)
            parts.append((self._run(kernel, models, statistics), rest))
        return take(joined(parts), slice(len(cells)))

    def scores(self, chosen: Indices) -> Floats:
        values, rest = self._each(kernels.log_marginals, self._families, *self._cases(chosen))
        joint = values.astype(np.float64) + rest.log_jacobian + self._nodes.log_mass
        joint = joint.reshape(len(chosen), -1)
        scores = log_sums(joint, -1)
        valid = np.isfinite(scores)
        # P(node | cell), for the cells that have a posterior.
        self._chosen, self._given = chosen[valid], np.exp(joint[valid] - scores[valid, None])
        return scores

    def _mass(self, probs: Floats) -> Floats:
        """The posterior on the grid."""
        return (probs[self._chosen] @ self._given).reshape(self._nodes.shape)

    def _margins(self, probs: Floats) -> Floats:
        mass = self._mass(probs)
        return np.array(
            [np.moveaxis(mass, j, 0).reshape(len(mass), -1).sum(1) for j in range(mass.ndim)]
        )

    def refine(self, probs: Floats) -> bool:
        edges = self._nodes.edges.copy()
        for axis, margin in zip(edges, self._margins(probs), strict=True):
            held = np.flatnonzero(margin > _TAIL)
            low, high = max(held[0] - 1, 0), min(held[-1] + 2, len(margin))
            if margin.max() > _FINE and high - low <= 0.8 * len(margin):
                axis[:] = np.linspace(axis[low], axis[high], len(axis))
        if np.array_equal(edges, self._nodes.edges):
            return False
        self._nodes = _Nodes(self._dynamics, edges)
        return True

    def follow(self, other: Any) -> None:
        self._nodes = other._nodes

    def diagnostics(self, probs: Floats) -> dict[str, Any]:
        largest = float(self._margins(probs).max())
        if largest > _COARSE:
            warn(
                f"One point of the grid for an ARMA coefficient holds {largest:.0%} of the "
                "posterior, so the grid is too coarse. Give more points=."
            )
        return {"points": self._nodes.shape[0], "largest_point_mass": largest}

    def terms(self, probs: Floats) -> RegimeMixture:
        cases, weights, notes = weighty((probs[self._chosen, None] * self._given).ravel())
        which, nodes = np.divmod(cases, self._nodes.size)
        (fit,), rest = self._each(kernels.posteriors, self._families, self._chosen[which], nodes)
        found = []
        for j, (columns, matrix, offset) in enumerate(self._standards):
            mean, root = fit.mean[:, columns] @ matrix.T + offset, matrix @ fit.root[:, columns]
            lagged, level = rest.forecast[:, j, :-1], rest.forecast[:, j, -1]
            shift = level - np.einsum("tk,tk->t", lagged, fit.mean)
            lean = -np.einsum("tk,tkl->tl", lagged, fit.root)
            found.append(
                Regime(fit._replace(mean=mean, root=root), shift, lean, rest.inflation[:, j])
            )
        return RegimeMixture(self._chosen[which], weights, tuple(found), notes)

    def dynamics(self, regime: int, probs: Floats) -> dict[str, Marginal]:
        ar, ma, switch, _ = self._dynamics
        nodes, mass = self._nodes, self._mass(probs).ravel()
        base = 0 if switch == "level" else regime * (ar + ma)

        def vector(name: str, order: int, slot: int, axis: int) -> Marginal:
            def component(i: int, title: str) -> Marginal:
                values, edges = nodes.coefficients[:, regime, slot + i], nodes.edges[axis + i]
                if i < order - 1:  # a product of two axes, which needs bins of its own
                    edges = np.histogram_bin_edges(values, 2 * len(edges))
                return StepDensity(title, edges, np.histogram(values, edges, weights=mass)[0])

            return Components(name, order, component)

        layout = ("ar", ar, 0, base), ("ma", ma, self._dynamics.lags, base + ar)
        return {entry[0]: vector(*entry) for entry in layout if entry[1]}
