"""The posterior of y = line + bend x max(x - g, 0) + normal noise, with g uniform.

The device computes the density of g, as `kernels` defines it. The host chooses where.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcp._errors import InputError
from jaxcp._numerics.backend import padded_length
from jaxcp._numerics.host import Floats, Indices, pad
from jaxcp._numerics.joined_lines import JoinedLines
from jaxcp._numerics.launch import run
from jaxcp._numerics.quadrature.simpson import SimpsonCells, blocks, subdivide
from jaxcp._numerics.trees import take
from jaxcp._switchpoint import kernels
from jaxcp._switchpoint.least_squares import Gaps

_TRAINING = 4  # rows in a minimal training sample
_NEGLIGIBLE = 80.0  # a gap whose log density stays so far below the peak is left out
_ROUNDING = 1e-12  # of the running statistics, relative to y
# Of two x, relative to their range: the fourth power must not underflow.
_CLOSEST = {"float64": 1e-70, "float32": 1e-8}
_CELLS = 2048  # in one call of the kernel
_CHECKED = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])  # quantiles of g


class Line(NamedTuple):
    """The one straight line through all rows. x is measured from `origin`, in `unit`s."""

    origin: float
    unit: float
    centre: float
    scatter: float
    level: float
    slope: float
    noise: float  # the root mean square around it, which is the unit of y in `BendPosterior`

    def along(self, x: Floats) -> Floats:
        """`x` in the line's units, from its centre."""
        return (x - self.origin) / self.unit - self.centre


class Given(NamedTuple):
    """The posterior given each of some g. Spreads are variances over that of the noise."""

    place: Floats  # g, as `Line.along` has it
    bend: Floats
    spread: Floats
    squares: Floats  # the noise variance is this over a chi-square
    lift: Floats  # the mean of max(x - g, 0)
    after: Floats  # its slope on x
    before: Floats  # one minus that


def straightened(x: Floats, y: Floats) -> tuple[Line, Floats, float]:
    """The line, y around it in units of its `noise`, and the size of rounding in those units."""
    unit = float(x[-1] - x[0])
    u, rest = (x - x[0]) / unit, y - y[0]
    centre, level = float(u.mean()), float(rest.mean())
    u -= centre
    rest -= level
    scatter, slope = float(u @ u), 0.0
    for _ in range(2):  # the second pass takes out the rounding of the first
        step = float(u @ rest) / scatter
        rest -= step * u
        slope += step
    extent = float(max(rest.max(), -rest.min()))
    sizes = max(y.max(), -y.min()) + np.ptp(y) * max(x[-1], -x[0]) / unit
    rounding = float(2 * np.finfo(np.float64).eps * sizes)
    line = Line(float(x[0]), unit, centre, scatter, float(y[0]) + level, slope, rounding)
    if extent <= 2 * rounding:
        return line, np.zeros_like(rest), 1.0
    noise = math.sqrt(float(rest @ rest) / len(rest))
    rest /= noise
    return line._replace(noise=noise), rest, rounding / noise + _ROUNDING


class BendPosterior:
    """The posterior of g as `cells`, and the log Bayes factor for a bend. `x` is ascending."""

    def __init__(self, x: Floats, y: Floats, reference: bool, dtype: str = "float64") -> None:
        self.line, rest, rounding = straightened(x, y)
        self.size, self._reference, self._dtype = len(x), reference, dtype
        self.freedom, unit = self.size - 2 - reference, self.line.unit
        inner = np.searchsorted(x, x[0], "right"), np.searchsorted(x, x[-1]) - 1
        self.range = float(x[inner[0]]), float(x[inner[1]])
        if min(self.range[0] - x[0], x[-1] - self.range[1]) < _CLOSEST[dtype] * unit:
            raise InputError(
                f"The outermost values of x differ by less than {_CLOSEST[dtype]:g} of its range. "
                "Round x, or take its logarithm."
            )
        floor = self.size * max(rounding, 8 * float(np.finfo(dtype).eps)) ** 2
        found, tops = self._surveyed(x, rest, floor)
        ratio, least = float(found.ratio), float(found.least[0])
        if reference and least <= floor:
            raise InputError(
                f'Two lines fit y exactly in {dtype}, so under prior="reference" the posterior '
                'does not exist. Use prior="auto".'
            )
        self._squares = jax.tree.map(float, found.squares(reference))
        self.total = self._squares.total
        # Cells cannot be made smoother than the rounding of the density.
        self._rounding = float(np.finfo(dtype).eps) * (self.size + math.sqrt(self.size * ratio))
        self.gaps, likely, self.cells, self.log_factor = self._integral(found.gaps, tops[0])
        self.lows, self.highs = x[likely], x[likely + 1]
        if reference:  # the fractional Bayes factor at b = 4 / n
            trained = self._integral(found.gaps, tops[1], _TRAINING - 3)[3]
            gammas = math.lgamma(self.freedom / 2) - math.lgamma(self.freedom / 2 + 0.5)
            self.log_factor += gammas - math.lgamma(0.5) - trained
        else:
            width = (self.range[1] - self.range[0]) / unit
            self.log_factor -= math.log1p(ratio) / 2 + math.log(width)
        self.errors = self._errors(x, rest) if dtype == "float32" else None

    def _surveyed(self, x: Floats, rest: Floats, floor: float) -> tuple[kernels.Survey, Floats]:
        x, unit = pad(x, padded_length(self.size)), self.line.unit
        first, last, widths = (
            (part / unit).astype(self._dtype, copy=False)
            for part in (x - x[0], x[-1] - x, np.diff(x))
        )
        response = np.zeros(len(x), self._dtype)
        response[: self.size] = rest
        rows = kernels.Rows(first, last, widths, response, np.int32(self.size), floor)
        freedoms = np.array([self.freedom, _TRAINING - 3.0][: 1 + self._reference])
        return run(kernels.bounded, rows, freedoms, dtype=self._dtype, reference=self._reference)

    def _integral(
        self, gaps: Gaps, tops: Floats, freedom: int | None = None
    ) -> tuple[Gaps, Indices, SimpsonCells, float]:
        """The gaps that matter and their indices, the density in cells, and its log integral."""
        peak, terms = float(tops.max()), np.array([*self._squares, freedom or self.freedom])
        likely = np.flatnonzero(tops > peak - _NEGLIGIBLE)
        fields, structure = jax.tree.flatten(gaps)
        table = np.stack([field[likely] for field in fields], dtype=np.float64)
        gaps = jax.tree.unflatten(structure, table)
        static: dict[str, Any] = {"dtype": self._dtype, "reference": self._reference}

        def density(piece: Indices, offsets: Floats) -> Floats:
            logs = np.empty(offsets.shape)
            for part in blocks(len(piece), _CELLS):
                own, number = pad(piece[part], _CELLS), part.stop - part.start
                at = np.zeros((3, _CELLS))
                at[:, :number] = offsets[:, part]
                found = run(kernels.in_cells, table.take(own, 1), at, terms, **static)
                logs[:, part] = found[:, :number]
            return np.exp(np.minimum(logs - peak, 50))

        # Each gap is cut at its peak.
        crossing = gaps.crossing()
        inside = (crossing > 0) & (crossing < gaps.width)
        piece = np.repeat(np.arange(len(likely)), 1 + inside)
        start, stop = np.zeros(len(piece)), gaps.width[piece]
        second = np.flatnonzero(piece[1:] == piece[:-1]) + 1
        start[second] = stop[second - 1] = crossing[inside]
        cells = subdivide(density, piece, start, stop, np.clip(self._rounding / 1e3, 1e-9, 1e-3))
        mass = float(cells.masses.sum())
        if not mass > 0:
            raise InputError(
                f'The switchpoint is too sharp for {self._dtype}. Use dtype="float64".'
            )
        return gaps, likely, cells, peak + math.log(mass)

    def _errors(self, x: Floats, rest: Floats) -> tuple[float, float]:
        """What rounding did to a probability of the place, and to the log Bayes factor.

        The density in some likely cells is set against that of a refit in float64.
        """
        running = np.cumsum(self.cells.masses)
        cells = self.cells.take(np.searchsorted(running, _CHECKED * running[-1]))
        offset = (cells.start + cells.stop) / 2
        lines = JoinedLines((x - x[0]) / self.line.unit, rest)
        knots = ((self.lows[cells.piece] - x[0]) / self.line.unit + offset)[None]
        found = self._squares.of(take(self.gaps, cells.piece).fit(offset)[0])
        exact = self._squares.of(lines.residuals(knots, lines.edges(knots)))
        logs = self.freedom / 2 * np.log(exact / found * self.total / (lines.total or self.total))
        return float(np.ptp(logs) + self._rounding) / 4, float(np.abs(logs).max() + self._rounding)

    def given(self, probabilities: Floats) -> Given:
        """The other parameters, given that g is at each of these quantiles of its posterior."""
        piece, offset = self.cells.quantiles(probabilities)
        gaps, scatter = take(self.gaps, piece), self.line.scatter
        (residual, determinant), (a, b) = gaps.fit(offset), gaps.arms(offset)
        between = gaps.before.size * gaps.after.size / self.size * (a + b)
        return Given(
            place=self.line.along(self.lows[piece]) + offset,
            bend=self._squares.shrinkage * gaps.bend(offset),
            spread=self._squares.shrinkage * self.size * scatter / determinant,
            squares=self._squares.of(residual),
            lift=gaps.after.size / self.size * b,
            after=(gaps.after.scatter + between * b) / scatter,
            before=(gaps.before.scatter + between * a) / scatter,
        )
