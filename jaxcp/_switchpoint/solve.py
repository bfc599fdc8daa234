"""The posterior of y = line + bend x max(x - g, 0) + normal noise, with g uniform.

The line is flat and the variance has the density 1 / variance, with a bend or without. Let q(g) be
the sum of squares of max(x - g, 0) around its own straight line, and R that of y. Then

    reference:  bend flat,                        p(g) ~ q^(-1/2) RSS^(-(n - 3)/2)
    auto:       bend ~ Normal(0, G variance / q), p(g) ~ (RSS + (R - RSS) / (1 + G))^(-(n - 2)/2)

where G is R over the noise variance of the best fit, and at least n. The first is
Schoeman (3.6.7), and its fractional Bayes factor (3.6.12).
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxcp._errors import InputError
from jaxcp._numerics.host import Floats, Indices, log_sum
from jaxcp._numerics.quadrature.simpson import SimpsonCells, blocks, refine
from jaxcp._switchpoint.least_squares import Gaps, GapSweep

_TRAINING = 4  # rows in a minimal training sample
_NEGLIGIBLE = 80.0  # a gap whose log density stays so far below the peak is left out
_ROUNDING = 1e-12  # of the running statistics, relative to y
_CLOSEST = 1e-70  # of two x, relative to their range: the fourth power must not underflow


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

    def __init__(self, x: Floats, y: Floats, reference: bool) -> None:
        self.line, rest, rounding = straightened(x, y)
        self.size, self._reference = len(x), reference
        self.freedom = self.size - 2 - reference
        sweep = GapSweep(x, rest, self.line.unit)
        inner = np.searchsorted(x, x[0], "right"), np.searchsorted(x, x[-1]) - 1
        self.range = float(x[inner[0]]), float(x[inner[1]])
        if min(self.range[0] - x[0], x[-1] - self.range[1]) < _CLOSEST * self.line.unit:
            raise InputError(
                f"The outermost values of x differ by less than {_CLOSEST:g} of its range. Round "
                "x, or take its logarithm."
            )
        bounds = np.array(
            [np.min(sweep.gaps(i).least(), 1, initial=np.inf) for i in range(len(sweep))]
        )
        filled = np.flatnonzero(np.isfinite(bounds[:, 0]))
        total, least, floor = float(rest @ rest), float(bounds[:, 0].min()), self.size * rounding**2
        if reference and least <= floor:
            raise InputError(
                'Two lines fit y exactly, so under prior="reference" the posterior does not '
                'exist. Use prior="auto".'
            )
        ratio = max(self.size, total * max(self.size - 4, 1) / (least + floor))
        self.shrinkage = 1.0 if reference else ratio / (1 + ratio)
        self._added = 0.0 if reference else total / (1 + ratio) + floor
        self.total = total + (not reference) * floor
        tops = self._log_density(bounds[filled, 0], bounds[filled, 1], self.freedom)
        likely = [sweep.gaps(i) for i in filled[tops > tops.max() - _NEGLIGIBLE].tolist()]
        self.gaps: Gaps = jax.tree.map(lambda *parts: np.concatenate(parts), *likely)
        self.cells, self.log_factor = self._integral(self.gaps, self.freedom)
        if reference:  # the fractional Bayes factor at b = 4 / n
            trained = [self._integral(sweep.gaps(i), _TRAINING - 3)[1] for i in filled.tolist()]
            gammas = math.lgamma(self.freedom / 2) - math.lgamma(self.freedom / 2 + 0.5)
            self.log_factor += gammas - math.lgamma(0.5) - log_sum(np.array(trained))
        else:
            width = (self.range[1] - self.range[0]) / self.line.unit
            self.log_factor -= math.log1p(ratio) / 2 + math.log(width)

    def _log_density(self, residual: Floats, determinant: Floats, freedom: int) -> Floats:
        squares = self.shrinkage * residual + self._added
        value = -freedom / 2 * np.log(squares / self.total)
        return value - np.log(determinant) / 2 if self._reference else value

    def _integral(self, gaps: Gaps, freedom: int) -> tuple[SimpsonCells, float]:
        parts = blocks(len(gaps.width))
        tops = np.concatenate([self._log_density(*gaps.take(p).least(), freedom) for p in parts])
        peak = float(tops.max())
        kept = np.flatnonzero(tops > peak - _NEGLIGIBLE)

        def density(piece: Indices, offset: Floats) -> Floats:
            return np.exp(self._log_density(*gaps.take(piece).fit(offset), freedom) - peak)

        width, crossing = gaps.width[kept], gaps.crossing()[kept]
        inside = (crossing > 0) & (crossing < width)
        piece = np.concatenate([kept, kept[inside]])
        start = np.concatenate([np.zeros(len(kept)), crossing[inside]])
        stop = np.concatenate([np.where(inside, crossing, width), width[inside]])
        cells = refine(density, piece, start, stop)
        return cells, peak + math.log(cells.masses.sum())

    def given(self, probabilities: Floats) -> Given:
        """The other parameters, given that g is at each of these quantiles of its posterior."""
        piece, offset = self.cells.quantiles(probabilities)
        gaps, scatter = self.gaps.take(piece), self.line.scatter
        (residual, determinant), (a, b) = gaps.fit(offset), gaps.arms(offset)
        between = gaps.before.size * gaps.after.size / self.size * (a + b)
        return Given(
            place=self.line.along(gaps.low) + offset,
            bend=self.shrinkage * gaps.bend(offset),
            spread=self.shrinkage * self.size * scatter / determinant,
            squares=self.shrinkage * residual + self._added,
            lift=gaps.after.size / self.size * b,
            after=(gaps.after.scatter + between * b) / scatter,
            before=(gaps.before.scatter + between * a) / scatter,
        )
