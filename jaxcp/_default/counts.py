"""Whether a column of whole numbers is better explained as counts than as measurements."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._default import evidence
from jaxcp._default.contest import EVIDENCE, Contest, hold, jittered
from jaxcp._inputs.series import Data, Explained, time_of
from jaxcp._models.contract import Model, Row
from jaxcp._models.proportions.binomial import NegativeBinomial
from jaxcp._models.rates.poisson import Poisson
from jaxcp._numerics.host import Floats
from jaxcp._numerics.trees import take
from jaxcp._seasons import adjust, fit
from jaxcp._seasons.clock import Clock

_SMALL = 30  # the mean above which level counts are as good as normal
_LONGEST_TREND = 4096  # rows; a trend in counts is costly to score
_LOG_PRIORS = {False: math.log(2.0), True: -7.0}  # without and with a trend
_SPIKE = 12  # squared standard errors
_FEW = 2.5  # changes, beyond which a trend may explain them


class _Entry(NamedTuple):
    log_evidence: float
    changes: float
    data: Data | None


def are_counts(y: Floats) -> bool:
    """Whether y is one column of whole numbers from 0 up, which differ."""
    return y.ndim == 1 and y[0] % 1 == 0 and 0 <= y.min() < y.max() <= 1e9 and not np.any(y % 1)


def as_counts(data: Data, contest: Contest, dtype: str) -> Data | None:
    """The data under the model of counts that has most evidence, if it beats the contest's."""
    y, timeline = data.rows.y, data.timeline
    successes = _successes(y)
    means = [part.mean() for part in np.array_split(y, min(8, len(y)))]
    moves = 16 <= len(y) <= _LONGEST_TREND and max(means) > 1.5 * min(means)
    if moves and successes is None:
        contest.add_counts(y)
    rival = contest.leader()
    best = _Entry(rival.log_evidence, rival.rate * len(contest.rows), None)
    # Each family is compiled on first use, so only those are tried that could win.
    if successes is None and _small(y) and not _spiked(y, np.ones(len(y))):
        best = max(best, _entry(Poisson(), Row(y), data, contest, dtype), key=EVIDENCE)
    turns = rival.scale == "logarithms" and rival.log_change_factor > 2
    curved = best.data is None and (rival.explanation.rho >= 0.8 or turns)
    if moves and (curved or best.changes > _FEW):
        model = NegativeBinomial(successes, trend=True) if successes else Poisson(trend=True)
        time = time_of(timeline.stamps if timeline.dated else None, timeline.length, True)
        rows = Row(y, time=np.asarray(time)[timeline.present])
        best = max(best, _entry(model, rows, data, contest, dtype), key=EVIDENCE)
    return best.data


def as_seasonal_counts(
    data: Data, found: fit.SeasonFit, clock: Clock, read: NDArray[np.bool_], dtype: str
) -> Data | None:
    """The data under `Poisson`, with the season in its exposure, if that beats measurements.

    Both are weighed on the rows that are `read`. `data` still hold the season that was `found`.
    """
    y, time = data.rows.y, clock.time[data.timeline.present]
    if not _small(y):
        return None
    own = found if found.cycle.proportional else fit.stated(y, time, found.periods, None, True)
    counted = adjust.adjusted(data, [own], clock, in_exposure=True)
    if _spiked(y, counted.rows.exposure):
        return None
    factor, offset = found.cycle.parts(time)
    (contest,) = hold([((jittered(y) - offset) / factor)[read]])
    rival = contest.leader().log_evidence - np.log(factor[read][contest.rows]).sum()
    entry = _entry(Poisson(), counted.rows, counted, contest, dtype, read)
    return entry.data if entry.log_evidence > rival else None


def _entry(
    model: Model, rows: Row, data: Data, contest: Contest, dtype: str, read: Any = slice(None)
) -> _Entry:
    seen = take(take(rows, read), contest.rows)
    total, _, changes = evidence.weigh_family(model, seen, contest.cells, dtype)
    rate = evidence.rounded(evidence.rate(changes, len(contest.rows), len(rows.y[read])))
    explained = Explained(model, None, rate, np.ones(len(rows.y)), 0.0, {})
    return _Entry(
        total + _LOG_PRIORS[model._timed], changes, Data(model, rows, data.timeline, explained)
    )


def _small(counts: Floats) -> bool:
    return bool(counts.mean() <= _SMALL or np.mean(counts == 0) >= 0.25)


def _spiked(counts: Floats, exposure: Floats) -> bool:
    """Whether a count is far from both neighbours, which `Poisson` would take for two changes."""
    a, b, share = counts[:-1], counts[1:], exposure[:-1] / (exposure[:-1] + exposure[1:])
    ratios = (a - share * (a + b)) ** 2 / np.maximum((a + b) * share * (1 - share), 0.25)
    return bool(np.any(np.minimum(ratios[1:], ratios[:-1]) > _SPIKE))


def _successes(counts: Floats) -> float | None:
    """The negative binomial's, or None if neighbours differ no more than Poisson counts do.

    Three counts a, b and c on a line have E (a - 2b + c)² = a + 4b + c if they are Poisson. With k
    successes it is more by the factor 1 + mean / k.
    """
    a, b, c = counts[:-2], counts[1:-1], counts[2:]
    sums = a + 4 * b + c
    ratios, number = (a - 2 * b + c) ** 2 / np.maximum(sums, 1), np.count_nonzero(sums)
    if ratios.sum() <= number + 3 * math.sqrt(4 * number):
        return None
    grid, few = np.geomspace(0.05, 1e4, 60), slice(None, None, -(-len(sums) // _LONGEST_TREND))
    dispersions = np.sum(ratios[few] / (1 + (a + b + c)[few] / (3 * grid[:, None] + 1)), 1)
    return float(f"{grid[np.argmin(np.abs(dispersions - np.count_nonzero(sums[few])))]:.2g}")
