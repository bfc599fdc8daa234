"""Whether a column of whole numbers is better explained as counts than as measurements."""

import math
import operator
from typing import NamedTuple

import numpy as np

from jaxcp._default import evidence
from jaxcp._default.explanations import Contest
from jaxcp._inputs.series import Data, Explained, time_of
from jaxcp._models.contract import Model, Row
from jaxcp._models.proportions.binomial import NegativeBinomial
from jaxcp._models.rates.poisson import Poisson
from jaxcp._numerics.host import Floats
from jaxcp._numerics.trees import take

_SMALL = 30  # the mean above which level counts are as good as normal
_LONGEST_TREND = 4096  # rows; a trend in counts is costly to score
_LOG_PRIORS = {False: math.log(2.0), True: -7.0}  # without and with a trend
_SPIKE = 12  # squared standard errors
_FEW = 2.5  # changes, beyond which a trend may explain them
_EVIDENCE = operator.attrgetter("log_evidence")


class _Entry(NamedTuple):
    log_evidence: float
    changes: float
    data: Data | None


def as_counts(data: Data, contest: Contest, dtype: str) -> Data | None:
    """The data under the model of counts that has most evidence, if it beats the contest's."""
    y, timeline = data.rows.y, data.timeline
    if y.ndim > 1 or y.min() < 0 or not np.ptp(y) or np.any(y != np.floor(y)) or y.max() > 1e9:
        return None
    successes = _successes(y)
    means = [part.mean() for part in np.array_split(y, min(8, len(y)))]
    moves = 16 <= len(y) <= _LONGEST_TREND and max(means) > 1.5 * min(means)
    if moves and successes is None:
        contest.add_counts(y)
    rival = contest.leader()
    best = _Entry(rival.log_evidence, rival.rate * len(contest.rows), None)
    # Each family is compiled on first use, so only those are tried that could win.
    if successes is None and (y.mean() <= _SMALL or np.mean(y == 0) >= 0.25) and not _spiked(y):
        best = max(best, _entry(Poisson(), Row(y), data, contest, dtype), key=_EVIDENCE)
    turns = rival.scale == "logarithms" and rival.log_change_factor > 2
    curved = best.data is None and (rival.explanation.rho >= 0.8 or turns)
    if moves and (curved or best.changes > _FEW):
        model = NegativeBinomial(successes, trend=True) if successes else Poisson(trend=True)
        time = time_of(timeline.stamps if timeline.dated else None, timeline.length, True)
        rows = Row(y, time=np.asarray(time)[timeline.present])
        best = max(best, _entry(model, rows, data, contest, dtype), key=_EVIDENCE)
    return best.data


def _entry(model: Model, rows: Row, data: Data, contest: Contest, dtype: str) -> _Entry:
    trial = evidence.Trial(model, take(rows, contest.rows))
    (total,), _, (changes,) = evidence.weigh([trial], contest.stretches, dtype)
    rate = evidence.rate(changes, len(contest.rows), len(rows.y))
    explained = Explained(
        model, None, float(f"{min(rate, 0.5):.2g}"), np.ones(len(rows.y)), 0.0, {}
    )
    return _Entry(
        total + _LOG_PRIORS[model._timed], changes, Data(model, rows, data.timeline, explained)
    )


def _spiked(counts: Floats) -> bool:
    """Whether a count is far from both neighbours, which `Poisson` would take for two changes."""
    ratios = np.diff(counts) ** 2 / np.maximum(counts[1:] + counts[:-1], 1)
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
