"""The scales on which a column may be read, and what each adds to a model's log evidence.

With that term, the evidence is always a density of the user's own values, so scales compare.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._models.robust_trend.outliers import BOUND, pulled_in
from jaxcp._numerics.host import Floats

_ATOM = 6  # a value that is this many times commoner than most is no effect of rounding
_HEAVY = 0.1  # the share of the tail beyond an outlier's bound that is heavy
_MEMORY = 30  # rows, over which a walk's recent volatility is taken
_FAR_MOVE = 8.0  # in its scale, past which the score goes on in a line, so that a crash shows
_FREEDOM = 4  # of Student's t, for a walk's moves
_LEAST_NOISE = {"float64": 1e-20, "float32": 1e-9}  # as a share of the variance
_NO_NOISE = 1e-6
_CANCELLED = 1000 * float(np.finfo(np.float32).eps)  # of the variance that a line explains
_SHIFTS = np.geomspace(1e-3, 3, 8)  # of a logarithm, as shares of the range
_OUTLIER = 2  # bounds past the bound, from which a row is reported


class Reading(NamedTuple):
    """A column with mean 0 and variance 1, unless it is constant."""

    values: Floats
    noise: float  # half the mean square of the differences, less the jumps
    log_jacobian: float
    pulled: NDArray[np.bool_]  # the rows that were pulled in
    outliers: NDArray[np.bool_]  # and those of them that were far out


def oriented(y: Floats) -> Floats:
    """y from its median, with its first move upwards, so that no sign or offset matters."""
    return (y - np.median(y)) * (-1 if y[np.argmax(y != y[0])] < y[0] else 1)


def noise_of(y: Floats) -> float:
    """The variance of white noise with these differences, which steps and outliers barely move."""
    steps = np.diff(y)
    squares = np.square(steps - np.median(steps)) / 2 if len(y) > 4 else np.square(steps) / 2
    squares = squares[squares > 0]
    if not len(squares):
        return 0.0
    return float(np.sum(np.minimum(squares, 36 * np.exp(np.mean(np.log(squares)))))) / len(steps)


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


def _standard(y: Floats, log_jacobian: float, flags: Any, dtype: str) -> Reading:
    centred = y - y.mean()
    size = np.abs(centred).max() or 1.0
    unit = size * (math.sqrt(np.mean(np.square(centred / size))) or 1.0)
    values = centred / unit
    noise = noise_of(values) if len(y) > 4 else 1.0
    if noise < _LEAST_NOISE["float64"]:
        noise = _NO_NOISE
    noise = max(noise, _LEAST_NOISE[dtype])
    if dtype == "float32" and len(y) > 4:
        # The residuals around a steep line are a small difference between large sums of squares.
        drift = np.median(np.diff(values)) ** 2
        if drift > noise:
            noise = max(noise, _CANCELLED * min(drift * len(y) ** 2 / 12, 1))
    return Reading(values, noise, log_jacobian - len(y) * math.log(unit), *flags)


def as_values(y: Floats, dtype: str, log_jacobian: float = 0.0) -> Reading:
    """The values, with outliers pulled in. Beyond its bound the normal tail becomes a heavy one."""
    values, bounds, _ = pulled_in(y, len(y))
    moved = np.flatnonzero(values != y)
    unit = np.maximum(bounds[moved], math.sqrt(_NO_NOISE) * np.std(values) or np.std(y)) / BOUND**2
    excess = np.abs(y - values)[moved] / unit
    heavy = math.log(_HEAVY) - np.log1p(excess) - 2 * np.log1p(np.log1p(excess))
    log_jacobian += np.sum(np.logaddexp(math.log1p(-_HEAVY) - excess, heavy))
    outliers = np.zeros(len(y), bool)
    outliers[moved] = excess > BOUND**2 * (_OUTLIER - 1)
    return _standard(values, log_jacobian, (values != y, outliers), dtype)


def around_line(counts: Floats, dtype: str) -> Reading | None:
    """Pearson's residuals of Poisson counts whose mean is a line, if that stays above 0."""
    u = np.linspace(-1, 1, len(counts))
    means = np.full(len(u), counts.mean())
    for _ in range(3):
        means = np.polyval(np.polyfit(u, counts, 1, w=means**-0.5), u)
        if means.min() < 0.5:
            return None
    occam = 1 + math.log(len(u)) / 2  # for the slope
    return as_values((counts - means) / np.sqrt(means), dtype, -np.log(means).sum() / 2 - occam)


def as_overview(of: Reading, dtype: str, rows: int) -> Reading:
    """The means of so many rows at a time."""
    starts = np.arange(0, len(of.values) - rows // 2, rows)
    means = np.add.reduceat(of.values, starts) / np.diff(starts, append=len(of.values))
    return _standard(means, 0.0, of[3:], dtype)


def as_moves(of: Reading, dtype: str, gain: float, theta: float, heavy: bool) -> Reading:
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
    return _standard(np.append(0, np.cumsum(moves)), log_jacobian, of[3:], dtype)


def without_drift(of: Reading, dtype: str, theta: float) -> Reading:
    """The values less a drift that looks both ways: a running median of the slopes between blocks.

    Holt's drift takes a jump for a slope, and then undoes it slowly, which looks like a new change.
    This one passes a jump whole, but is no change of variables, so it serves only once chosen.
    """
    size, rows = len(of.values), round(1 / (1 - theta))
    starts = np.arange(0, size, rows)
    sizes = np.diff(starts, append=size)
    middles = starts + (sizes - 1) / 2
    slopes = np.diff(np.add.reduceat(of.values, starts) / sizes) / np.diff(middles)
    near = np.lib.stride_tricks.sliding_window_view(np.pad(slopes, 2, "reflect"), 5)
    drift = np.interp(np.arange(size), (middles[1:] + middles[:-1]) / 2, np.median(near, 1))
    return _standard(of.values - np.cumsum(drift), of.log_jacobian, of[3:], dtype)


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


def as_logarithms(y: Floats, dtype: str, least_gain: float) -> Reading | None:
    """The logarithm of the distance from beyond one end of the range, where that evens the noise.

    None unless the differences between neighbours gain `least_gain` in log likelihood by it.
    """
    if len(y) < 16 or not np.ptp(y):
        return None
    ends = np.stack([y - y.min(), y.max() - y]) / np.ptp(y)
    few = np.stack([ends[:, :-1], ends[:, 1:]])[..., :: -(-len(y) // 1024)]
    logs = np.log(few[:, :, None] + _SHIFTS[:, None])  # (neighbours, ends, shifts, rows)

    def laplace(steps: Floats) -> Floats:
        spread = np.mean(np.abs(steps - np.mean(steps, -1, keepdims=True)), -1)
        return -np.log(np.maximum(spread, 1e-300))

    gains = laplace(logs[1] - logs[0]) - logs.mean((0, 3)) - laplace(few[1, 0] - few[0, 0])
    end, shift = np.unravel_index(np.argmax(gains), gains.shape)
    if len(y) * gains[end, shift] < least_gain:
        return None
    found = np.log(ends[end] + _SHIFTS[shift])
    return as_values(found, dtype, -found.sum() - len(y) * math.log(np.ptp(y)))


def as_ranks(y: Floats, dtype: str) -> Reading:
    """Normal scores: what the values would be, were their distribution normal."""
    size, order = len(y), np.argsort(y)
    shares = (np.arange(size) + 0.5) / size
    scores = np.empty(size)
    scores[order] = 4.91 * (shares**0.14 - (1 - shares) ** 0.14)  # Tukey's form of the quantile
    normal = -(float(scores @ scores) + size * math.log(2 * math.pi)) / 2
    return _standard(scores, _log_density(y[order]) - normal, np.zeros((2, size), bool), dtype)


def _log_density(ordered: Floats) -> float:
    """A lower bound for the log density of independent values, whatever their distribution.

    It is minus n times Vasicek's (1976) entropy from the spacings of m values, without the bias
    that it has for a uniform distribution, and less twice its standard error.
    """
    size, best = len(ordered), -np.inf
    harmonic = np.append(0, np.cumsum(1 / np.arange(1, size + 1)))
    position = np.arange(size)
    for reach in (1, 4, 16):
        low, high = np.maximum(position - reach, 0), np.minimum(position + reach, size - 1)
        widths = ordered[high] - ordered[low]
        if widths.all():
            found = np.sum(harmonic[high - low - 1] - harmonic[size] - np.log(widths))
            best = max(best, found - 2 * math.sqrt(size / (6 * reach)))
    return float(best)
