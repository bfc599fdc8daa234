"""The marginal likelihood of each cell, and the regimes' posteriors given it.

A *cell* is a set of values of pi that split the rows alike. With a variance for each regime, its m
is the product of the two regressions' own. See Pole and Smith (1985), section 2.
"""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcp._marginals.marginal import Marginal
from jaxcp._marginals.mixtures import MOST_TERMS, heaviest, thinned
from jaxcp._models.contract import Row, Series
from jaxcp._models.normal.coefficients import Coefficients
from jaxcp._models.scales import Scales
from jaxcp._numerics import launch, least_squares
from jaxcp._numerics.backend import padded_length
from jaxcp._numerics.host import Floats, Indices, pad
from jaxcp._numerics.trees import take
from jaxcp._threshold import kernels
from jaxcp._threshold.kernels import Conjugates, LeastSquares
from jaxcp._threshold.splits import LANES, Splits, SweptSplits, ThresholdSweep

_BLOCK = 8192  # rows whose statistics are held at once
_ENOUGH = 5  # degrees of freedom that measure a regime's own noise


class Design(NamedTuple):
    """The rows that are present and the model. Tuples have an entry for each regime."""

    y: Floats
    x: tuple[Floats, ...]
    intercept: bool
    shared: bool  # whether there is one variance
    prior: Any  # "auto", "reference" or a tuple of NormalInverseGamma
    dtype: str = "float64"  # in which the kernels compute

    def run(self, kernel: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        """`launch.run` in that precision."""
        return launch.run(kernel, *arguments, dtype=self.dtype, **static)


class Regime(NamedTuple):
    """One regime's posterior in each term. Given the variance v, the next y is normal with

    mean = design @ fit.mean + shift,   variance = v (inflation + |design @ fit.root + lean|^2).
    """

    fit: Conjugates
    shift: Any = 0.0
    lean: Any = 0.0
    inflation: Any = 1.0


class RegimeMixture(NamedTuple):
    """The posterior as a mixture. `notes` says if draws stand for its lightest terms."""

    cells: Indices
    weights: Floats
    regimes: tuple[Regime, ...]
    notes: dict[str, Any]


def weighty(probs: Floats) -> tuple[Indices, Floats, dict[str, Any]]:
    """The ascending indices that a mixture keeps, their weights, and its notes."""
    possible = np.flatnonzero(probs)
    chosen = possible[heaviest(probs[possible])]
    kept, weights, notes = thinned(probs[chosen], MOST_TERMS)
    order = np.argsort(chosen[kept])
    return chosen[kept][order], weights[order] / weights.sum(), notes


def joined(parts: Sequence[Any]) -> Any:
    """Trees of arrays, end to end."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def standardised(design: Design, x: Floats) -> tuple[Floats, Floats, Floats]:
    """A regime's columns, the intercept among them, centred and scaled; a matrix; and an offset.

    The coefficients are matrix @ (those of these columns, for a centred y) + offset.
    """
    centre = x[0] + (x - x[0]).mean(0) if design.intercept else np.zeros(x.shape[1])
    scale = np.sqrt(np.mean((x - centre) ** 2, 0))
    scale = np.where(scale > 0, scale, np.where(centre == 0, 1, np.abs(centre)))
    table, matrix, offset = (x - centre) / scale, np.diag(1 / scale), np.zeros(len(scale))
    if design.intercept:
        table = np.column_stack([np.ones(len(x)), table])
        matrix, offset = np.pad(matrix, ((1, 0), (1, 0))), np.append(design.y.mean(), offset)
        matrix[0] = np.append(1, -centre / scale)
    return table, matrix, offset


def auto_scales(
    centre: Any, spread: Any, size: Any, fits: Sequence[LeastSquares], shared: bool, xp: Any
) -> Scales:
    """The scales of the "auto" prior. The noise is what the best split leaves.

    `spread` is the mean square of y around `centre`, and `xp` is NumPy or `jax.numpy`.
    """
    residual, freedom = (sum(column) for column in zip(*fits, strict=True))
    variances = xp.where(freedom > 0, residual / xp.maximum(freedom, 1), xp.inf)
    noise = xp.minimum(variances.min(), spread)
    noise = xp.where(noise > 0, noise, 1e-6 * spread)
    constant = spread <= (4 * xp.finfo(noise.dtype).eps * centre) ** 2
    square = xp.where(centre**2 > 0, centre**2, 1)
    spread, noise = xp.where(constant, square, spread), xp.where(constant, square, noise)
    if not shared:
        # A scale above the quieter regime's variance would swamp its data. One below does no harm.
        residuals, freedoms = (xp.stack(column) for column in zip(*fits, strict=True))
        both = ((freedoms >= _ENOUGH) & (residuals > 0)).all(0)
        own = xp.where(both[None], residuals / xp.maximum(freedoms, 1), 1)
        best = xp.argmin(xp.where(both, (freedoms * xp.log(own)).sum(0), xp.inf))
        noise = xp.where(both[best], xp.minimum(noise, own[:, best].min()), noise)
    # Under a vague conjugate prior each coefficient counts as a residual of zero, which pulls the
    # variance of a short series down. The scale makes those up, and the precision is unchanged.
    identified = (size - xp.min(freedom)) / (1 if shared else 2)
    factor = 1 + identified / 2
    return Scales(*map(xp.asarray, (centre, factor * spread, factor * noise)))


def scales_of(design: Design, fits: Sequence[LeastSquares]) -> Scales:
    """`auto_scales` on the host."""
    centre = design.y.mean() if design.intercept else np.float64(0)
    spread = np.mean((design.y - centre) ** 2)
    return auto_scales(centre, spread, len(design.y), fits, design.shared, np)


class Likelihood(abc.ABC):
    """`chosen` is always the ascending indices of some cells."""

    method = "exact"

    @abc.abstractmethod
    def scores(self, chosen: Indices) -> Floats:
        """Each cell's log marginal likelihood: +inf for an exact fit, -inf if it is not valid."""

    @abc.abstractmethod
    def terms(self, probs: Floats) -> RegimeMixture:
        """The regimes' posterior, given the probability of every cell."""

    def refine(self, probs: Floats) -> bool:
        """Fit any grid to the posterior, and say whether the cells must be scored again."""
        return False

    def follow(self, other: Any) -> None:  # noqa: B027
        """Take over any grid from a likelihood of this kind."""

    def dynamics(self, regime: int, probs: Floats) -> dict[str, Marginal]:
        """The posteriors of the parameters that are not conjugate."""
        return {}

    def diagnostics(self, probs: Floats) -> dict[str, Any]:
        """How far to trust the scores."""
        return {}


class _Blocks:
    """A sweep's rows in blocks, with the statistics of all that lies on each side of each."""

    def __init__(self, flats: kernels.Flats, design: Design, sweep: ThresholdSweep) -> None:
        size = len(design.y)
        self.length = min(padded_length(size + 1), _BLOCK)
        self._flats, self._run = flats, design.run
        self._blocks: list[tuple[Any, ...]] = []
        for first in range(0, size + 1, self.length):
            span = slice(first, first + self.length)
            order = pad(sweep.order[min(first, size - 1) : span.stop], self.length)
            y, padding = design.y[order], np.full(max(span.stop - size, 0), -1, np.int8)
            rows = tuple(Row(y, x.take(order, 0)) for x in design.x)
            sides = (np.append(side[span], padding) for side in (sweep.start, sweep.end))
            self._blocks.append((rows, *sides))
        zeros = [np.zeros((flat.slopes + 1,) * 2) for flat in flats]
        empty = tuple(least_squares.pack(zero[0, 0], zero[0], zero) for zero in zeros)
        self._before, self._after = [empty], [empty]
        for rows, _, end in self._blocks[:-1]:
            self._before.append(design.run(kernels.extended, flats, rows, end, self._before[-1]))
        for rows, start, _ in self._blocks[:0:-1]:
            self._after.append(design.run(kernels.extended, flats, rows, start, self._after[-1]))

    def statistics(self, moved: Indices) -> Iterator[tuple[kernels.Parts, Indices]]:
        """The statistics of each block that holds any of `moved`, and where those lie in it."""
        bounds = np.searchsorted(moved, np.arange(1, len(self._blocks)) * self.length)
        for i, own in enumerate(np.split(moved, bounds)):
            if len(own):
                around = self._before[i], self._after[-1 - i]
                found = self._run(kernels.swept, self._flats, *self._blocks[i], *around)
                yield found, own - i * self.length


class Independent(Likelihood):
    """Independent errors: each regime is one segment of a linear family."""

    def __init__(self, design: Design, cells: Splits, chosen: Indices) -> None:
        self._design, self._cells = design, cells
        self._flats = tuple(Coefficients(x.shape[1], intercept=design.intercept) for x in design.x)
        sweeps = cells.sweeps if isinstance(cells, SweptSplits) else ()
        self._sweeps = [(sweep.moved, _Blocks(self._flats, design, sweep)) for sweep in sweeps]
        priors = (None, None) if design.prior == "reference" else design.prior
        series: Sequence[Series | None] = (None, None)
        if design.prior == "auto":
            fits = self._each(kernels.least_squares, self._flats, chosen)
            priors = (scales_of(design, fits),) * 2
            series = [Series(rows, np.int32(len(design.y))) for rows in self._rows]
        self._families = tuple(
            design.run(kernels.family, *own, shared=design.shared)
            for own in zip(self._flats, priors, series, strict=True)
        )

    @functools.cached_property
    def _rows(self) -> tuple[Row, ...]:
        length = padded_length(len(self._design.y))
        y = pad(self._design.y, length)
        return tuple(Row(y, pad(x, length)) for x in self._design.x)

    def _statistics(self, chosen: Indices) -> Iterator[tuple[kernels.Parts, Any]]:
        for j, (moved, blocks) in enumerate(self._sweeps):
            first, stop = np.searchsorted(chosen, [j * len(moved), (j + 1) * len(moved)])
            yield from blocks.statistics(moved[chosen[first:stop] - j * len(moved)])
        if self._sweeps:
            return
        size = np.int32(len(self._design.y))
        for own in np.split(chosen, range(LANES, len(chosen), LANES)):
            sides = pad(self._cells.regimes(pad(own, LANES)).T, len(self._rows[0].y))
            found = self._design.run(kernels.grouped, self._flats, self._rows, size, sides)
            yield found, slice(len(own))

    def _each(self, kernel: Callable[..., Any], models: Any, chosen: Indices) -> Any:
        batches = self._statistics(chosen)
        return joined(
            [take(self._design.run(kernel, models, found), own) for found, own in batches]
        )

    def scores(self, chosen: Indices) -> Floats:
        return self._each(kernels.log_marginals, self._families, chosen)

    def terms(self, probs: Floats) -> RegimeMixture:
        chosen, weights, notes = weighty(probs)
        fits = self._each(kernels.posteriors, self._families, chosen)
        return RegimeMixture(chosen, weights, tuple(map(Regime, fits)), notes)
