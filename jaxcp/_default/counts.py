"""Whether a column of whole numbers is better explained as counts than as measurements."""

import math

import numpy as np

from jaxcp._default import evidence
from jaxcp._default.explanations import STEPS, Contest
from jaxcp._inputs.series import Data, Explained, time_of
from jaxcp._models.contract import Model, Row
from jaxcp._models.proportions.binomial import NegativeBinomial
from jaxcp._models.rates.poisson import Poisson
from jaxcp._numerics.host import Floats

_SMALL = 30  # the mean above which level counts are as good as normal
_LONGEST_TREND = 4096  # rows; a trend in counts is costly to score
_LOG_PRIORS = {False: math.log(2.0), True: -5.0}  # without and with a trend


def as_counts(data: Data, contest: Contest, dtype: str) -> Data | None:
    """The data under the model of counts that has most evidence, if it beats the contest's."""
    y, rival = data.rows.y, contest.leader()
    if y.ndim > 1 or y.min() < 0 or not np.ptp(y) or np.any(y != np.floor(y)) or y.max() > 1e9:
        return None
    successes, models = _successes(y), list[Model]()
    if (
        successes is None
        and len(y) >= 16
        and (rival.explanation != STEPS or rival.log_change_factor > 2)
    ):
        contest.add_counts(y)
        rival = contest.leader()
    time = time_of(data.timeline.stamps, data.timeline.length, True)
    assert time is not None
    time, best, found = time[data.timeline.present], rival.log_evidence, None
    changes = rival.rate * len(contest.rows)
    # Each family is compiled on first use, so only those are tried that could win.
    if successes is None and (y.mean() <= _SMALL or np.mean(y == 0) >= 0.25):
        models.append(Poisson())
    bends = changes > 1.5 or rival.explanation != STEPS or rival.scale == "logarithms"
    quarters = [part.mean() for part in np.array_split(y, min(8, len(y)))]
    if bends and 16 <= len(y) <= _LONGEST_TREND and max(quarters) > 2 * min(quarters):
        models.append(
            Poisson(trend=True) if successes is None else NegativeBinomial(successes, trend=True)
        )
    for model in models:
        rows = Row(y, time=time if model._timed else None)
        sample = Row(y[contest.rows], time=time[contest.rows] if model._timed else None)
        (total,), _, (count,) = evidence.weigh(
            [evidence.Trial(model, sample)], contest.stretches, dtype
        )
        if (total := total + _LOG_PRIORS[model._timed]) > best:
            rate = float(f"{evidence.rate(count, len(contest.rows), len(y)):.2g}")
            explained = Explained(model, None, rate, np.ones(len(y)), 0.0, {})
            best, found = total, Data(model, rows, data.timeline, explained)
    return found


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
