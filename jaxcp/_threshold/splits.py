"""The values of pi, in cells within which every row keeps its regime."""

import abc
import functools
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._marginals.marginal import Components, Discrete, Marginal, Tabulated
from jaxcp._numerics import launch
from jaxcp._numerics.backend import padded_length
from jaxcp._numerics.host import Floats, Indices, pad
from jaxcp._threshold.kernels import sides

Regimes = NDArray[np.int8]
LANES = 256  # cells in one call of a kernel
_CONCURRENT = 8 * np.finfo(float).eps


class StepDensity(Tabulated):
    """A density that is constant between ascending `edges`."""

    def __init__(self, name: str, edges: Floats, probs: Floats) -> None:
        widths = np.diff(edges)
        heights = probs / np.where(widths > 0, widths, np.inf)
        super().__init__(name, np.repeat(edges, 2)[1:-1], np.repeat(heights, 2))

    @property
    def mode(self) -> float:
        """The middle of the highest step."""
        first = int(np.argmax(self._heights))
        return float(self._points[first : first + 2].mean())


class Splits(abc.ABC):
    """`probs` is always a probability for each cell, and "above" is regime 1."""

    weights: Floats  # in proportion to the prior

    @abc.abstractmethod
    def counts(self) -> Indices:
        """How many rows each cell puts above."""

    @abc.abstractmethod
    def regimes(self, cells: Indices) -> Regimes:
        """The regime of each row, as (cells, rows)."""

    @abc.abstractmethod
    def observed(self, probs: Floats) -> Floats:
        """P(above) for each row."""

    @abc.abstractmethod
    def above(self, z: Floats, probs: Floats) -> Floats:
        """P(above) for each row of a new z."""

    @abc.abstractmethod
    def shares(self, z: Floats) -> Floats:
        """The share of each cell that puts one new row above."""

    @abc.abstractmethod
    def marginal(self, probs: Floats) -> Marginal:
        """The posterior of pi."""

    @abc.abstractmethod
    def columns(self, probs: Floats) -> dict[str, Any]:
        """The cells and their probabilities."""


class ThresholdSweep(NamedTuple):
    """As pi grows, the rows in `order` move one by one from `start` to `end`."""

    order: Indices
    start: Regimes
    end: Regimes
    moved: Indices  # how many have done so, in each cell


class SweptSplits(Splits):
    """Intervals of a scalar pi between `edges`, in one or more `sweeps` of as many cells."""

    name: str
    edges: Floats
    sweeps: tuple[ThresholdSweep, ...]

    def counts(self) -> Indices:
        return np.concatenate(
            [s.start.sum() + np.append(0, np.cumsum(s.end - s.start))[s.moved] for s in self.sweeps]
        )

    def regimes(self, cells: Indices) -> Regimes:
        which, within = np.divmod(cells, len(self.sweeps[0].moved))
        found = np.empty((len(cells), len(self.sweeps[0].order)), np.int8)
        for j, (order, start, end, moved) in enumerate(self.sweeps):
            passed = np.arange(len(order)) < moved[within[which == j], None]
            found[np.ix_(which == j, order)] = np.where(passed, end, start)
        return found

    def observed(self, probs: Floats) -> Floats:
        found = np.zeros(len(self.sweeps[0].order))
        for sweep, own in zip(self.sweeps, np.split(probs, len(self.sweeps)), strict=True):
            mass = np.bincount(sweep.moved, own, len(found) + 1)
            waiting, passed = np.cumsum(mass)[:-1], np.cumsum(mass[::-1])[-2::-1]
            found[sweep.order] += sweep.start * waiting + sweep.end * passed
        return found

    def _shown(self, probs: Floats) -> tuple[Floats, Floats]:
        return self.edges, probs

    def marginal(self, probs: Floats) -> Marginal:
        return StepDensity(self.name, *self._shown(probs))

    def columns(self, probs: Floats) -> dict[str, Any]:
        edges, probs = self._shown(probs)
        return {"low": edges[:-1], "high": edges[1:], "probability": probs}


class Cuts(SweptSplits):
    """g = z - pi, with pi uniform over the range of z."""

    name = "threshold"

    def __init__(self, z: Floats) -> None:
        order = np.argsort(z)
        ranked = z[order]
        moved = np.flatnonzero(ranked[1:] > ranked[:-1]) + 1
        self.edges = np.append(ranked[0], ranked[moved])
        self.weights = np.diff(self.edges)
        self.sweeps = (
            ThresholdSweep(order, np.ones(len(z), np.int8), np.zeros(len(z), np.int8), moved),
        )

    def above(self, z: Floats, probs: Floats) -> Floats:
        return np.interp(z[:, 0], self.edges, np.append(0, np.cumsum(probs)))

    def shares(self, z: Floats) -> Floats:
        return np.clip(z[0] - self.edges[:-1], 0, self.weights) / self.weights


class Wedges(SweptSplits):
    """g = z[0] cos(angle) + z[1] sin(angle), with the angle uniform around the circle."""

    name = "angle"

    def __init__(self, z: Floats) -> None:
        first, second = z.T
        with np.errstate(all="ignore"):
            crossing = np.where(second == 0, -np.pi / 2, np.arctan(-first / second))
        origin = ~z.any(1)  # such a row has g = 0 at every angle, and bounds no wedge
        crossing[origin] = crossing[np.argmin(origin)]
        order = np.argsort(crossing)
        bounds = np.append(crossing[order], crossing[order[0]] + np.pi)
        # Rows on one line through the origin move together, though rounding may part their angles.
        moved = np.flatnonzero(np.diff(bounds) > _CONCURRENT * np.abs(bounds[1:])) + 1
        half = np.append(bounds[0], bounds[moved])
        self.edges = np.concatenate([half, half[1:] + np.pi])
        self.weights = np.tile(np.diff(half), 2)
        sign = np.where(second == 0, first, second)[order]
        start, end = (sign < 0).astype(np.int8), (sign > 0).astype(np.int8)
        self.sweeps = (
            ThresholdSweep(order, start, end, moved),
            ThresholdSweep(order, end, start, moved),
        )
        self._first, self._turns, self._length = 0, 0, len(self.weights)

    def orient(self, probs: Floats, fold: bool) -> NDArray[np.bool_]:
        """Settle the range of the angle, and say which cells remain if duals are folded."""
        middles, total = (self.edges[:-1] + self.edges[1:]) / 2, len(probs)
        axis = np.angle(probs @ np.exp(2j * middles)) / 2
        axis += np.pi * (axis < -np.pi / 4)  # the larger component of pi is positive
        near = probs @ (np.cos(middles - axis) > 0)
        # The circle is cut far from the mass: between two opposite modes, or opposite the one.
        if fold or 0.1 < near < 0.9:
            cut = axis - np.pi / 2
        else:
            cut = axis - np.pi if near > 0.5 else axis - 2 * np.pi * (axis > 0)
        self._first = int(np.argmax(np.cos(self.edges[:-1] - cut)))
        self._turns = round((cut - self.edges[self._first]) / (2 * np.pi))
        self._length = total // 2 if fold else total
        return (np.arange(total) - self._first) % total < self._length

    def _shown(self, probs: Floats) -> tuple[Floats, Floats]:
        turns, cells = np.divmod(self._first + np.arange(self._length + 1), len(probs))
        return self.edges[cells] + 2 * np.pi * (turns + self._turns), probs[cells[:-1]]

    def above(self, z: Floats, probs: Floats) -> Floats:
        running = np.append(0, np.cumsum(probs))

        def wound(angle: Floats) -> Floats:
            turns, rest = np.divmod(angle - self.edges[0], 2 * np.pi)
            return turns + np.interp(rest + self.edges[0], self.edges, running)

        direction = np.arctan2(z[:, 1], z[:, 0])
        return (wound(direction + np.pi / 2) - wound(direction - np.pi / 2)) * z.any(1)

    def shares(self, z: Floats) -> Floats:
        low = (self.edges[:-1] - np.arctan2(z[1], z[0]) + np.pi / 2) % (2 * np.pi)
        inside = np.clip(np.pi - low, 0, self.weights) + np.maximum(
            low + self.weights - 2 * np.pi, 0
        )
        return np.minimum(inside / self.weights, 1) * z.any()


class ThresholdGrid(Splits):
    """A user's g, with pi on a grid. `scalar` says that g takes a row of z as one number.

    g is evaluated in float64, since rounding could move a row across; `on_cpu` if the device is
    to see none.
    """

    def __init__(
        self,
        g: Callable[..., Any],
        grid: Floats,
        weights: Floats,
        z: Floats,
        scalar: bool,
        on_cpu: bool,
    ) -> None:
        # A new object is traced afresh, so g may read a variable that has changed since last time.
        self._g: Any = functools.partial(g)
        self.grid, self.weights, self._scalar = grid, weights, scalar
        self._run = launch.run_on_cpu if on_cpu else launch.run
        self._regimes = self._sides(z)

    def __getstate__(self) -> dict[str, Any]:
        """Without g if that cannot be pickled. Only a new z needs it."""
        try:
            pickle.dumps(self._g)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"_g": None}
        return vars(self)

    def _sides(self, z: Floats) -> Regimes:
        if self._g is None:
            raise InputError(
                "This result was pickled without its g, which a new z needs. Define g with def at "
                "the top level of a module, or ask before pickling."
            )
        rows = pad(z[:, 0] if self._scalar else z, padded_length(len(z)))
        found = np.empty((len(self.grid), len(z)), np.int8)
        for i in range(0, len(found), LANES):
            part = self.grid[i : i + LANES]
            try:
                values = self._run(sides, pad(part, LANES), rows, g=self._g)
            except (TypeError, IndexError, ValueError) as error:
                raise InputError(
                    f"g failed on a pi of shape {part.shape[1:]} and a z of shape "
                    f"{rows.shape[1:]}: {str(error).partition(chr(10))[0]} Write g(pi, z) with "
                    "jax.numpy, for one entry of grid and one row of z, and return one number."
                ) from error
            found[i : i + LANES] = values[: len(part), : len(z)]
        if found.min() < 0:
            cell, row = np.unravel_index(np.argmin(found), found.shape)
            raise InputError(
                f"g is NaN at grid[{cell}] and z = {z[row].tolist()}. Keep the grid where g is "
                "defined."
            )
        return found

    def counts(self) -> Indices:
        return self._regimes.sum(1)

    def regimes(self, cells: Indices) -> Regimes:
        return self._regimes[cells]

    def observed(self, probs: Floats) -> Floats:
        return np.einsum("c,cr->r", probs, self._regimes)

    def above(self, z: Floats, probs: Floats) -> Floats:
        blocks = (self._sides(z[i : i + 4096]) for i in range(0, len(z), 4096))
        return np.concatenate([np.einsum("c,cr->r", probs, block) for block in blocks])

    def shares(self, z: Floats) -> Floats:
        return self._sides(z[None])[:, 0].astype(float)

    def marginal(self, probs: Floats) -> Marginal:
        def component(j: int, name: str) -> Marginal:
            values, which = np.unique(self.grid.reshape(len(probs), -1)[:, j], return_inverse=True)
            return Discrete(name, values, np.bincount(which, probs).astype(float))

        if self.grid.ndim == 1:
            return component(0, "pi")
        return Components("pi", self.grid.shape[1], component)

    def columns(self, probs: Floats) -> dict[str, Any]:
        if self.grid.ndim == 1:
            return {"pi": self.grid, "probability": probs}
        return {f"pi[{j}]": column for j, column in enumerate(self.grid.T)} | {"probability": probs}
