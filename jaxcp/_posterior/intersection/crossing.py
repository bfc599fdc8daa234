"""Where the lines on either side of a change cross (Holbert, chapters IV and V)."""

import numbers
from typing import Any

import numpy as np

from jaxcp._errors import InputError, warn
from jaxcp._marginals.marginal import Discrete, HeavyTailed, Marginal, Tabulated
from jaxcp._marginals.mixtures import DRAWS, heaviest, stratified, thinned
from jaxcp._marginals.sampled import Sampled, from_draws
from jaxcp._models.contract import Model
from jaxcp._models.normal.options import Gaussian
from jaxcp._models.normal.regression import Regression
from jaxcp._numerics.host import Floats, Indices
from jaxcp._numerics.quadrature.simpson import SimpsonCells, blocks, refine
from jaxcp._posterior.intersection import density as roots
from jaxcp._posterior.intersection.kernels import has_lines, lines
from jaxcp._posterior.parameters import evaluate
from jaxcp._posterior.parameters.closed_form import pieces
from jaxcp._posterior.parameters.ensembles import Ensemble
from jaxcp._solvers.solution import Solution

_NAME = "intersection"
_MOST_TERMS = 2 * DRAWS
_FEWEST_DRAWS = 100
_DOUBTFUL = 0.01  # a smaller probability of crossing where asked deserves a warning
_TAILS = 2.0 ** np.arange(-2, 32, 0.5)  # in ranges of the peaks; past them lies about 1e-9
_NO_MOMENTS = np.nan, np.inf
_HEAVY = "the lines may be nearly parallel, so on the whole line it has the tails of a Cauchy law"


class _Unbounded(HeavyTailed, Tabulated):  # type: ignore[misc]
    """A tabulated density whose tails fall as 1 / x²."""

    _heavy = _HEAVY

    def _moments(self) -> tuple[float, float]:
        return _NO_MOMENTS


def require_lines(model: Model, solution: Solution) -> None:
    """Refuse a model whose segments are not straight lines that can cross anywhere."""
    rows = solution.source.series.rows
    slopes = model._slopes(rows) if isinstance(model, Gaussian) else 0
    if slopes != 1:
        raise InputError(
            f"intersection needs straight lines, but {model!r} has {slopes} slopes. Use Regression "
            "with one column of x, or Trend(degree=1)."
        )
    if isinstance(model, Regression) and not model.intercept:
        raise InputError("Lines without an intercept all cross at 0. Use intercept=True.")
    if isinstance(model, Gaussian) and model.vary == "variance":
        raise InputError(
            'Under vary="variance" all segments have one line. Use vary="coefficients" or "both".'
        )


def _limits(solution: Solution, changes: Indices, within: Any) -> tuple[Floats, Floats]:
    """The least and the greatest x at which the lines may cross, for a change at each position."""
    rows = solution.source.series.rows
    x = np.asarray(rows.time if rows.x is None else rows.x[:, 0], np.float64)[: solution.size]
    if isinstance(within, str) and within == "gap":
        if np.any(np.diff(x) < 0) and np.any(np.diff(x) > 0):
            raise InputError(
                'within="gap" needs the rows in the order of x. Sort them, or use within="range".'
            )
        return np.minimum(x[changes - 1], x[changes]), np.maximum(x[changes - 1], x[changes])
    named = {"range": (x.min(), x.max()), "line": (-np.inf, np.inf)}
    ends: Any = named.get(within, ()) if isinstance(within, str) else within
    pair = isinstance(ends, tuple | list | np.ndarray) and len(ends) == 2
    if not pair or not all(isinstance(end, numbers.Real) for end in ends) or not ends[0] < ends[1]:
        raise InputError(
            f'within={within!r} is no stretch of x. Give "range" if x varies, "gap", "line", or '
            "(low, high) with low < high."
        )
    return np.full(len(changes), float(ends[0])), np.full(len(changes), float(ends[1]))


def _nowhere(within: Any) -> InputError:
    return InputError(
        f"The lines have next to no probability of crossing within={within!r}: they are parallel, "
        'or cross elsewhere. Try within="line", or switchpoint for lines that must meet.'
    )


def _in_gaps(
    terms: roots.RandomLines, weights: Floats, lows: Floats, highs: Floats
) -> tuple[SimpsonCells, Floats, Floats]:
    """Each case on its own gap. Cases that share a gap differ in another change."""
    edges, gap = np.unique(np.column_stack([lows, highs]), axis=0, return_inverse=True)
    gap = np.repeat(gap.ravel(), weights.shape[1])
    order = np.argsort(gap, kind="stable")
    terms, weights, gap = terms.map(lambda a: a.ravel()[order]), weights.ravel()[order], gap[order]
    (lows, highs), counts = edges.T, np.bincount(gap)
    firsts = np.cumsum(counts) - counts

    def density(piece: Indices, offset: Floats) -> Floats:
        total = np.empty(len(piece))
        for part in blocks(len(piece), max(1, (1 << 16) // counts.max())):
            own = piece[part]
            point = np.repeat(np.arange(len(own)), counts[own])
            term = firsts[own][point] + np.arange(len(point)) - np.searchsorted(point, point)
            chosen = terms.map(lambda field, term=term: field[term])
            heights = chosen.density(lows[own][point], offset[part][point])
            total[part] = np.bincount(point, heights * weights[term])
        return total

    marks = terms.landmarks()
    points = np.union1d(edges, marks[(marks > lows[0]) & (marks < highs[-1])])
    piece = np.searchsorted(lows, points[:-1], side="right") - 1
    inside = points[1:] <= highs[piece]
    start, stop = (points[:-1] - lows[piece])[inside], (points[1:] - lows[piece])[inside]
    return refine(density, piece[inside], start, stop, _tolerance(counts.max())), lows, highs


def _between(
    terms: roots.RandomLines, weights: Floats, low: float, high: float
) -> tuple[SimpsonCells, Floats, Floats]:
    """The whole mixture, from `low` to `high`."""
    marks = terms.landmarks()
    reach = np.max(terms.level_scale / terms.slope_scale) + np.ptp(marks)
    tails = [marks[0] - reach * _TAILS, marks[-1] + reach * _TAILS]
    ends = [end for end in (low, high) if np.isfinite(end)]
    points = np.unique(np.clip(np.concatenate([marks, *tails, ends]), low, high))

    def density(piece: Indices, offset: Floats) -> Floats:
        parts = blocks(len(piece), max(1, (1 << 16) // len(weights)))
        return np.concatenate(
            [terms.density(points[piece[p], None], offset[p, None]) @ weights for p in parts]
        )

    widths = np.diff(points)
    cells = refine(density, np.arange(len(widths)), 0 * widths, widths, _tolerance(len(weights)))
    return cells, points[:-1], points[1:]


def _tolerance(terms: int) -> float:
    return float(np.clip(1e-10 * terms, 1e-9, 1e-6))


def _closed(solution: Solution, ensemble: Ensemble, change: int, within: Any) -> Marginal:
    lows, highs = _limits(solution, ensemble.changes[:, change], within)
    found = [(*solved, *noise) for solved, noise in pieces(lines, solution, ensemble.changes)]
    sides: Any = np.s_[: len(lows), change : change + 2]
    mean, root, shape, scale = (
        None if field[0] is None else np.concatenate(field)[sides]
        for field in zip(*found, strict=True)
    )
    assert mean is not None and root is not None and scale is not None
    if not root.any():  # both lines are known
        intercept, slope = mean[0, 1] - mean[0, 0]
        place = -intercept / slope if slope else np.nan
        if not (held := ensemble.weights @ ((lows <= place) & (place <= highs))):
            raise _nowhere(within)
        point = Discrete(_NAME, np.array([place]), np.ones(1))
        point.diagnostics = {"probability": float(held)}
        return point
    shared = bool(solution.source.model._shared)
    terms, shares = roots.differences(mean, root, shape, scale, shared)
    weights: Floats = ensemble.weights[:, None] * shares
    notes = ensemble.notes
    if isinstance(within, str) and within == "gap":
        if not (wide := lows < highs).any():
            raise _nowhere(within)
        terms = terms.map(lambda field: field[wide])
        cells, starts, stops = _in_gaps(terms, weights[wide], lows[wide], highs[wide])
    else:
        heavy = heaviest(weights.ravel())
        kept, weights, drawn = thinned(weights.ravel()[heavy], _MOST_TERMS)
        terms, notes = terms.map(lambda field: field.ravel()[heavy][kept]), drawn | notes
        cells, starts, stops = _between(terms, weights, lows[0], highs[0])
    # Segmentations that were left out as negligible could outweigh less than this.
    if not (mass := float(cells.masses.sum())) > (1e-8 if len(lows) > 1 else 1e-250):
        raise _nowhere(within)
    bounded = np.isfinite(highs[0] - lows[0])
    marginal = (Tabulated if bounded else _Unbounded)(_NAME, *cells.table(starts, stops))
    marginal.diagnostics = {"probability": min(mass, 1.0), **notes}
    return marginal


def _drawn(solution: Solution, ensemble: Ensemble, change: int, within: Any, seed: int) -> Marginal:
    trace, changes = solution.trace(), ensemble.changes
    if trace and trace.parameters:
        drawn = trace.parameters["coefficients"][ensemble.kept]
    else:
        changes = changes[stratified(ensemble.weights, 4 * DRAWS, np.random.default_rng(seed))]
        drawn = solution.draw_parameters(changes, seed)["coefficients"]
    lows, highs = _limits(solution, changes[:, change], within)
    intercept, slope = (drawn[:, change + 1] - drawn[:, change]).astype(np.float64).T
    places = -intercept / np.where(slope != 0, slope, np.nan)
    inside = places[(lows <= places) & (places <= highs)]
    if len(inside) < _FEWEST_DRAWS:
        raise InputError(
            f"In only {len(inside)} of {len(places):,} draws do the lines cross within={within!r}. "
            'Try within="line", or switchpoint for lines that must meet.'
        )
    marginal = from_draws(_NAME, inside, {"probability": len(inside) / len(places)})
    if isinstance(marginal, Sampled) and not np.isfinite(highs[0] - lows[0]):
        marginal._known, marginal._heavy = _NO_MOMENTS, _HEAVY
    return marginal


def intersection(
    solution: Solution, ensemble: Ensemble, change: int, within: Any, seed: int
) -> Marginal:
    """The posterior of the crossing, given that it lies `within`."""
    if has_lines(solution.source.model) and not evaluate.is_sampled(solution, "coefficients"):
        marginal = _closed(solution, ensemble, change, within)
    else:
        marginal = _drawn(solution, ensemble, change, within, seed)
    # One gap among many is improbable even for lines that do meet.
    in_gap = isinstance(within, str) and within == "gap"
    least = _DOUBTFUL / (solution.size if in_gap else 1)
    if (probability := marginal.diagnostics["probability"]) < least:
        warn(
            f"The lines cross within={within!r} with a probability of only {probability:.1g}, and "
            'the answer assumes that they do. See within="line".'
        )
    return marginal
