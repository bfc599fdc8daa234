"""The scales on which a column may be read, and what each adds to a model's log evidence.

With that term, the evidence is always a density of the user's own values, so scales compare.
What every column needs is done for a table of them at once, with a column along the last axis.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._models.robust_trend.outliers import BOUND, pulled_in
from jaxcp._numerics.host import Floats, medians

_ATOM = 6  # a value that is this many times commoner than most is no effect of rounding
_HEAVY = 0.1  # the share of the tail beyond an outlier's bound that is heavy
_MEMORY = 30  # rows, over which a walk's recent volatility is taken
_FAR_MOVE = 8.0  # in its scale, past which the score goes on in a line, so that a crash shows
_FREEDOM = 4  # of Student's t, for a walk's moves
_LEAST_NOISE = 1e-20  # as a share of the variance
NO_NOISE = 1e-6
_SHIFTS = np.geomspace(1e-3, 3, 8)  # of a logarithm, as shares of the range
_OUTLIER = 2  # bounds from its neighbours, from which a row is reported
_PASSING = 3.5  # standard deviations that a gradual step moves beside its largest move
_SLOWEST = 16  # rows of such a step; a slower one is a slope
_ROOT_2PI = math.sqrt(2 * math.pi)
_DOUBT = 10  # rows: a bound from n of them may be too tight by this many in n
_BESIDE = 5  # rows on one side of it


class Reading(NamedTuple):
    """A column with mean 0 and variance 1, unless it is constant."""

    values: Floats
    noise: float  # half the mean square of the differences, less the jumps
    log_jacobian: float
    unit: float  # of the values, in those that they were made from
    extreme: float  # the largest size of a value
    pulls: Floats  # what pulling outliers in added to each row, in the units of the column
    outliers: NDArray[np.bool_]  # the rows that were far out


def oriented(table: Floats) -> tuple[Floats, Floats]:
    """Columns from their medians, with the first move upwards and no ties, and the signs used.

    So no sign or offset matters.
    """
    moved = table[np.arange(len(table)), np.argmax(table != table[:, :1], 1)]
    signs, ordered = np.where(moved < table[:, 0], -1.0, 1.0), np.sort(table)
    found = (table - medians(ordered, True)) * signs[:, None]
    for i in np.flatnonzero(np.any(ordered[:, 1:] == ordered[:, :-1], 1)):
        found[i] = untied(found[i])
    return found, signs


def noise_of(y: Floats) -> Any:
    """The variance of white noise with these differences, which steps and outliers barely move."""
    steps = np.diff(y)
    squares = np.square(steps - medians(steps) if y.shape[-1] > 4 else steps) / 2
    count = np.maximum(np.count_nonzero(squares, -1, keepdims=True), 1)
    usual = np.exp(np.log(squares + (squares == 0)).sum(-1, keepdims=True) / count)
    return np.minimum(squares, 36 * usual).sum(-1) / max(steps.shape[-1], 1)


def untied(y: Floats) -> Floats:
    """Tied values spread evenly over the width that they stand for.

    Otherwise a run of equal values would have no variance, and so any evidence at all.
    """
    ordered = np.sort(y)
    gaps = np.diff(ordered)
    if gaps.all() or not gaps.any():
        return y
    _, which, counts = np.unique(y, return_inverse=True, return_counts=True)
    steps = np.abs(np.diff(y))
    runs = np.diff(np.flatnonzero(np.concatenate([[1], steps, [1]])))
    noiseless = np.mean(runs == 1) < 0.2  # values that stay as they are were not rounded to that
    rounding = gaps[gaps > 0].min() * (0.05 if noiseless else 1)
    shares = np.where(counts >= _ATOM * np.median(counts), 1.5, 0.3)
    widths = np.maximum(rounding, shares * np.median(steps)) * (counts > 1)
    return y + widths[which] * np.random.default_rng(0).uniform(-0.5, 0.5, len(y))


def standardised(table: Floats) -> tuple[Floats, Floats, Floats]:
    """The columns with mean 0 and variance 1, the unit of each, and the variance of its noise."""
    centred = table - table.mean(-1, keepdims=True)
    size = np.abs(centred).max(-1, keepdims=True)
    unit = size * np.sqrt(np.square(centred / (size + (size == 0))).mean(-1, keepdims=True))
    values = centred / (unit := unit + (unit == 0))
    noise = noise_of(values) if table.shape[-1] > 4 else np.ones(len(table))
    return values, unit[:, 0], np.where(noise < _LEAST_NOISE, NO_NOISE, noise)


def _readings(table: Floats, log_jacobians: Any, pulls: Any, outliers: Any) -> list[Reading]:
    values, units, noises = standardised(table)
    numbers = noises, log_jacobians - table.shape[1] * np.log(units), units, np.abs(values).max(1)
    return list(map(Reading, values, *(part.tolist() for part in numbers), pulls, outliers))


def _reread(of: Reading, y: Floats, log_jacobian: float) -> Reading:
    return _readings(y[None], log_jacobian, [of.pulls], [of.outliers])[0]


def as_values(table: Floats, log_jacobian: float = 0.0) -> list[Reading]:
    """The values, with outliers pulled in. Beyond its bound the normal tail becomes a heavy one."""
    values, bounds, drifts = pulled_in(table, table.shape[1])
    pulls, spreads = values - table, values.std(1)
    columns, rows = moved = np.nonzero(pulls)
    least = math.sqrt(NO_NOISE) * spreads
    least[spreads == 0] = table[spreads == 0].std(1)
    bound = np.maximum(bounds[moved], least[columns])
    excess = np.abs(pulls[moved]) / bound * BOUND**2
    heavy = math.log(_HEAVY) - np.log1p(excess) - 2 * np.log1p(np.log1p(excess))
    tails = np.bincount(columns, np.logaddexp(math.log1p(-_HEAVY) - excess, heavy), len(table))
    outliers = np.zeros(table.shape, bool)
    if (far := excess > BOUND**2 * (_OUTLIER - 1)).any():
        at = columns[far], rows[far]
        doubt = 1 + _DOUBT / table.shape[1]
        outliers[at] = _distances(table, drifts, *at) > _OUTLIER * doubt * bound[far]
    return _readings(values, log_jacobian + tails, pulls, outliers)


def _distances(table: Floats, drifts: Floats, columns: Any, rows: Any) -> Floats:
    """How far some values lie from the median of the few rows on the nearer of their two sides.

    Beside a step, a median of both sides is the most extreme row of one, and so no fair measure.
    """
    steps = np.outer([-1, 1], np.arange(1, _BESIDE + 1))[:, None]
    at = rows[:, None] + steps
    near = table[columns[:, None], np.clip(at, 0, table.shape[1] - 1)] - drifts[columns] * steps
    whole = (at[..., -1] >= 0) & (at[..., -1] < table.shape[1])
    return np.where(whole, np.abs(table[columns, rows] - medians(near)[..., 0]), np.inf).min(0)


def as_gradual(of: Reading) -> Reading | None:
    """The values with each step made sudden, if some take a few rows.

    Those rows move one way, and end far from where they began. Each goes to the nearer side, and
    pays for a density that is even between the two.
    """
    y, sigma = of.values, math.sqrt(of.noise)
    moves = np.diff(y)
    moves -= (drift := medians(moves)[0])
    edges = np.flatnonzero(np.diff(moves > 0, prepend=moves[0] <= 0, append=moves[-1] <= 0))
    sizes, firsts = np.abs(moves), edges[:-1]
    rest = np.add.reduceat(sizes, firsts) - np.maximum.reduceat(sizes, firsts)
    kept = (rest > _PASSING * sigma) & (np.diff(edges) <= min(_SLOWEST, len(y) / 10))
    kept &= (firsts >= _BESIDE) & (edges[1:] < len(y) - _BESIDE)
    found, log_jacobian, beside = y.copy(), of.log_jacobian, np.arange(_BESIDE)
    for first, last in zip(firsts[kept].tolist(), edges[1:][kept].tolist(), strict=True):
        rows, near = np.arange(first, last + 1), np.array([first - beside, last + beside])
        sides = medians(y[near] - drift * near) + drift * rows
        gaps, height = np.abs(y[rows] - sides), abs(sides[1, 0] - sides[0, 0])
        passing = gaps.min(0) > BOUND * sigma
        if height > 2 * _PASSING * sigma and gaps.max() < 1.25 * height and passing.any():
            found[rows[passing]] = np.where(gaps[0] < gaps[1], *sides)[passing]
            count, even = np.count_nonzero(passing), math.log(sigma * _ROOT_2PI / height)
            log_jacobian += count * even + math.lgamma(count + 1) - 1
    if log_jacobian == of.log_jacobian:
        return None
    return _reread(of._replace(pulls=of.pulls + of.unit * (found - y)), found, log_jacobian)


def around_line(counts: Floats) -> Reading | None:
    """Pearson's residuals of Poisson counts whose mean is a line, if that stays above 0."""
    u = np.linspace(-1, 1, len(counts))
    means = np.full(len(u), counts.mean())
    for _ in range(3):
        means = np.polyval(np.polyfit(u, counts, 1, w=means**-0.5), u)
        if means.min() < 0.5:
            return None
    occam = 1 + math.log(len(u)) / 2  # for the slope
    (found,) = as_values(
        ((counts - means) / np.sqrt(means))[None], -np.log(means).sum() / 2 - occam
    )
    return found._replace(pulls=found.pulls * np.sqrt(means))


def as_overview(of: Reading, rows: int) -> Reading:
    """The means of so many rows at a time."""
    starts = np.arange(0, len(of.values) - rows // 2, rows)
    means = np.add.reduceat(of.values, starts) / np.diff(starts, append=len(of.values))
    return _reread(of, means, 0.0)


def as_moves(of: Reading, gain: float, theta: float, heavy: bool) -> Reading:
    """The running total of the moves from row to row, less the drift before each.

    The drift is that of Holt's linear smoothing, with this `gain` and 1 - theta for the level.
    If they are `heavy`, each move is replaced by its normal score under Student's t, at a scale
    that follows the recent moves. Only earlier rows enter, so this is a true change of variables.
    """
    moves, log_jacobian = np.diff(of.values), of.log_jacobian
    moves -= np.median(moves)
    if gain:
        bound = 3 * np.quantile(np.abs(moves), 0.9)
        moves -= _recent(np.clip(moves, -bound, bound), _holt(gain, theta))
    if heavy and (usual := np.quantile(np.abs(moves), 0.75)) > 0:
        sizes = np.minimum(np.abs(moves), 4 * usual)
        recent = _recent(sizes - sizes.mean(), np.arange(_MEMORY, 0, -1))
        scale = sizes.mean() + 0.7 * recent  # for t with 4 degrees of freedom, E |t| = 1
        # Wallace's (1959) approximation to the normal score, and its derivative.
        t, factor = moves / scale + 1e-9, (8 * _FREEDOM + 1) / (8 * _FREEDOM + 3)
        inner = np.minimum(np.abs(t), _FAR_MOVE)
        root = np.sqrt(_FREEDOM * np.log1p(inner**2 / _FREEDOM))
        slope = factor * inner / (root * (1 + inner**2 / _FREEDOM))
        moves = np.sign(t) * (factor * root + slope * (np.abs(t) - inner))
        log_jacobian += np.log(slope / scale).sum()
        log_jacobian -= math.log(sizes.mean())  # of the first row
    return _reread(of, np.append(0, np.cumsum(moves)), log_jacobian)


def without_drift(of: Reading, theta: float) -> Reading:
    """The values less a drift that looks both ways.

    Holt's drift takes a jump for a slope, and then undoes it slowly, which looks like a new change.
    This one passes a jump whole, but is no change of variables, so it serves only once chosen.
    """
    return _reread(of, of.values - smooth_course(of.values, theta), of.log_jacobian)


def smooth_course(y: Floats, theta: float) -> Floats:
    """The running total of a drift, which is a running median of the slopes between blocks."""
    size, rows = len(y), round(1 / (1 - theta))
    starts = np.arange(0, size, rows)
    sizes = np.diff(starts, append=size)
    middles = starts + (sizes - 1) / 2
    slopes = np.diff(np.add.reduceat(y, starts) / sizes) / np.diff(middles)
    near = np.lib.stride_tricks.sliding_window_view(np.pad(slopes, 2, "reflect"), 5)
    return np.cumsum(
        np.interp(np.arange(size), (middles[1:] + middles[:-1]) / 2, np.median(near, 1))
    )


@functools.cache
def _holt(gain: float, theta: float) -> Floats:
    """The weights that Holt's drift gives to earlier moves, the last one first."""
    weights = [0.0, gain]
    for _ in range(round(12 / (1 - theta))):
        weights.append((1 + theta - gain) * weights[-1] - theta * weights[-2])
    return np.array(weights[1:])


def _recent(values: Floats, weights: Any) -> Floats:
    """For each row, the weighted mean of those before it. The first weight is the last row's."""
    return np.convolve(values, np.append(0, weights / weights.sum()))[: len(values)]


def as_logarithms(table: Floats, least_gain: float = -np.inf) -> list[Reading | None]:
    """The logarithm of the distance from beyond one end of the range, where that evens the noise.

    None unless the differences between neighbours gain `least_gain` in log likelihood by it.
    """
    found: list[Reading | None] = [None] * len(table)
    if (size := table.shape[1]) < 16:
        return found
    low, high = table.min(1, keepdims=True), table.max(1, keepdims=True)
    ranges, stride = high - low + (high == low), -(-size // 1024)
    pairs = np.stack([table[:, :-1:stride], table[:, 1::stride]], 2).reshape(len(table), -1)
    few, gap = (table, 1) if stride == 1 else (pairs, 2)
    ends = np.stack([few - low, high - few], 1) / ranges[..., None]

    def laplace(y: Floats) -> Floats:
        steps = y[..., 1::gap] - y[..., :-1:gap]
        steps -= steps.mean(-1, keepdims=True)
        return -np.log(np.maximum(np.abs(steps, steps).mean(-1), 1e-300))

    logs = (np.log(ends + shift) for shift in _SHIFTS)
    gains = np.stack([laplace(y) - y.mean(-1) for y in logs], 2) - laplace(ends)[..., None]
    for i in np.flatnonzero((size * gains.max((1, 2)) >= least_gain) & (high > low)[:, 0]):
        end, shift = np.unravel_index(np.argmax(gains[i]), gains[i].shape)
        distances = (high[i] - table[i] if end else table[i] - low[i]) + _SHIFTS[shift] * ranges[i]
        y = np.log(distances)
        (reading,) = as_values(y[None], -y.sum())
        found[i] = reading._replace(pulls=(1 - 2 * end) * distances * np.expm1(reading.pulls))
    return found


def as_ranks(table: Floats) -> list[Reading]:
    """Normal scores: what the values would be, were their distribution normal."""
    size, order = table.shape[1], np.argsort(table)
    shares = (np.arange(size) + 0.5) / size
    quantiles = 4.91 * (shares**0.14 - (1 - shares) ** 0.14)  # Tukey's form
    scores, at = np.empty(table.shape), (np.arange(len(table))[:, None], order)
    scores[at] = quantiles
    normal = -(float(quantiles @ quantiles) + size * math.log(2 * math.pi)) / 2
    none = np.zeros(table.shape), np.zeros(table.shape, bool)
    return _readings(scores, _log_density(table[at]) - normal, *none)


def _log_density(ordered: Floats) -> Floats:
    """A lower bound for the log density of independent values, whatever their distribution.

    It is minus n times Vasicek's (1976) entropy from the spacings of m values, without the bias
    that it has for a uniform distribution, and less twice its standard error. That is what one
    would get who knew the distribution, so it also pays Schwarz's price for a skew and a tail.
    """
    size, best = ordered.shape[1], np.full(len(ordered), -np.inf)
    harmonic = np.append(0, np.cumsum(1 / np.arange(1, size + 1)))
    position = np.arange(size)
    for reach in (1, 4, 16):
        low, high = np.maximum(position - reach, 0), np.minimum(position + reach, size - 1)
        widths = ordered.take(high, 1) - ordered.take(low, 1)
        found = np.sum(harmonic[high - low - 1] - harmonic[size]) - 2 * math.sqrt(
            size / (6 * reach)
        )
        found -= np.log(widths + (widths == 0)).sum(1)
        best = np.where(widths.all(1), np.maximum(best, found), best)
    return best - math.log(size)
