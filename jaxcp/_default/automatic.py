"""`Automatic`, the default for measurements: from checked data to the problem that is solved."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._default import counts, evidence
from jaxcp._default.contest import Contest, alike, hold
from jaxcp._default.description import Description
from jaxcp._default.explanations import STAIRS, STEPS, Choice
from jaxcp._default.readings import Reading
from jaxcp._errors import warn
from jaxcp._inputs.series import Data, Explained
from jaxcp._models.contract import Row
from jaxcp._models.robust_trend import outliers
from jaxcp._models.robust_trend.arma import ArmaLines, Baseline
from jaxcp._models.robust_trend.family import STUCK_START
from jaxcp._models.robust_trend.model import RobustTrend
from jaxcp._numerics.host import Floats, medians
from jaxcp._seasons import adjust, fit
from jaxcp._seasons.clock import clock_of, is_automatic, stated_periods

_SEASON_MARGIN = 2.0  # nats: most series have no season
_STEP_CREDIT = 4.0  # nats for each step that a season would explain, and must outweigh
_LONG_STEP, _MOST_STEPS = 30, 20  # of steps that are fewer rows apart, only so many count
_MOST_DESCRIBED_RHO = 0.95  # past which a column is a walk
_LEAST_NARROW = 1e-9  # the noise that float32 resolves, as a share of the variance
_CANCELLED = 1000 * float(np.finfo(np.float32).eps)  # and of the variance that a line explains


class Automatic(RobustTrend):
    """What `detect` uses for measurements. In the pure functions it is `RobustTrend`."""


def explain(each: Sequence[Data], season: Any, dtype: str, may_be_counts: bool) -> list[Data]:
    """Each series under the explanation that its evidence favours, whatever the others are."""
    cases = [_Case(data) for data in each]
    if is_automatic(season):
        columns = [(case, j) for case in cases for j in case.varies]
        keys = [case.rhythm for case, _ in columns]
        for some in alike(keys, [len(case.time) for case, _ in columns]):
            first, chosen = columns[some[0]][0], [columns[i] for i in some]
            table = np.array([case.table[j] for case, j in chosen])
            for i in np.flatnonzero(fit.suggested(table, first.time, first.calendar)):
                chosen[i][0].weigh_season(chosen[i][1])
    elif season is not None:
        for case in cases:
            periods = stated_periods(season, case.clock)
            for j in case.varies:
                case.fits[j] = adjust.stated(case.table[j], case.time, periods, None, None)
    for case in cases:
        case.take_out_seasons()
    waiting = [(c, j) for c in cases if not c.weighted for j in c.varies if j not in c.contests]
    for (case, j), contest in zip(
        waiting, hold([c.table[j][c.read] for c, j in waiting]), strict=True
    ):
        case.contests[j] = contest
    return [case.explained(dtype, may_be_counts) for case in cases]


def as_given(data: Data) -> Data:
    """The data under the default's model, for a sampler, which reads y as it is given."""
    if counts.are_counts(data.rows.y):
        (found,) = explain([data], None, "float64", may_be_counts=True)
        if found.explained is not None and found.explained.shown is found.model:
            return found._replace(explained=None)
    return data


class _Case:
    """One series, and what has been settled about it so far."""

    def __init__(self, data: Data) -> None:
        y, weights = data.rows.y, data.rows.weights
        self.given = self.data = data
        self.table = table = y.reshape(len(y), -1).T
        self.weighted = weights is not None and bool(np.ptp(weights))
        moves = table[:, 1:] != table[:, :-1]
        self.varies = np.flatnonzero(moves.any(1)).tolist() or [0]
        self.read, self.closed = np.ones(len(y), bool), np.zeros(len(y), bool)
        if outliers.may_stick(len(y) - 1 - np.count_nonzero(moves.any(0)), len(y)):
            self.read = ~outliers.stuck_rows(table.T, self.read)
        self.clock = clock_of(data.timeline)
        self.time = self.clock.time[data.timeline.present]
        self.calendar = list(self.clock.calendar.values())
        self.rhythm = self.time.tobytes(), *self.calendar  # what series share, to share a spectrum
        self.fits: list[fit.SeasonFit | None] = [None] * len(table)
        self.contests: dict[int, Contest] = {}

    def weigh_season(self, j: int) -> None:
        """Fit the season that a column's spectrum suggests. Keep it if the evidence is for it."""
        y = self.table[j]
        self.fits[j] = found = fit.find(y, self.time, self.calendar)
        if found is None or found.closed.any():
            return
        without, within = hold([y[self.read], found.adjusted[self.read]])
        plain, share = without.leader(), len(within.rows) / len(y)
        gain = within.leader().log_evidence - plain.log_evidence + share * found.log_jacobian
        if plain.explanation in (STEPS, STAIRS) and not set(found.periods) & set(self.calendar):
            # A few steps that happen to be evenly spaced are still steps.
            steps, long = plain.rate * len(without.rows), plain.rate < 1 / _LONG_STEP
            gain -= _STEP_CREDIT * (steps if long else min(steps, _MOST_STEPS))
        kept = gain + found.log_occam > _SEASON_MARGIN + math.log(len(self.varies))
        self.fits[j], self.contests[j] = (found, within) if kept else (None, without)

    def take_out_seasons(self) -> None:
        """Leave the columns without their seasons, and unread in the closed times."""
        if not any(self.fits):
            return
        self.data = adjust.adjusted(self.data, self.fits, self.clock, in_exposure=False)
        self.table = self.data.rows.y.reshape(len(self.time), -1).T
        closed = np.any([one.closed for one in self.fits if one], 0)
        if closed.any():
            self.closed, self.contests = closed & (closed.mean() < 0.8), {}
            self.read = ~self.closed

    def explained(self, dtype: str, may_be_counts: bool) -> Data:
        """The family and the rows from which the changes are inferred, and what was assumed."""
        (_, rows, timeline, _), read = self.data, self.read
        if self.weighted:
            return self.data._replace(model=RobustTrend())
        held, plain = [self.contests[j] for j in self.varies], rows.weights is None
        if may_be_counts and plain and (counted := self._as_counts(dtype)):
            return counted
        jacobian = sum(one.log_jacobian for one in self.fits if one)
        starts = np.where(read, 1, STUCK_START)
        if rows.y.ndim == 1 and plain and (rho := held[0].changing_correlation(dtype)):
            choices = [held[0].tried["values", STEPS]]
            family, rows = self._description(choices)()
            either = np.array([0, rho]), np.repeat(family.scales, 2), np.full(2, 0.5)
            family = family._replace(correlations=either[0], scales=either[1], weights=either[2])
            notes = self._notes(choices)
            notes["explanations"] = ["levels or lines in noise whose correlation may change"]
            explained = Explained(Automatic(), None, 1 / len(read), starts, jacobian, notes)
            return Data(family, rows, timeline, explained)
        choices = [contest.winner(len(held) == 1) for contest in held]
        if dtype == "float32":
            choices = [c._replace(reading=_narrowed(c.reading)) for c in choices]
        jacobian += sum(choice.reading.log_jacobian for choice in choices)
        described: Any = self._description(choices) if plain else (RobustTrend(), rows)
        rate, notes = _rate(choices, len(read)), self._notes(choices)
        explained = Explained(Automatic(), described, rate, starts, jacobian, notes)
        return Data(*_scored(choices, read), timeline, explained)

    def _as_counts(self, dtype: str) -> Data | None:
        if not counts.are_counts(self.given.rows.y) or not np.all(self.read | self.closed):
            return None
        if found := self.fits[0]:
            return counts.as_seasonal_counts(self.given, found, self.clock, self.read, dtype)
        return counts.as_counts(self.data, self.contests[0], dtype)

    def _description(self, choices: list[Choice]) -> Description:
        values, rhos = self.table.compress(self.read, 1), np.zeros(len(self.table))
        for j, choice in zip(self.varies, choices, strict=True):
            values[j] += self.contests[j].sign * choice.reading.pulls
            rhos[j] = min(choice.explanation.rho, _MOST_DESCRIBED_RHO)
        each = zip(self.varies, (choice.explanation for choice in choices), strict=True)
        walks = tuple((j, e.theta, e.drift > 0) for j, e in each if e.rho > _MOST_DESCRIBED_RHO)
        return Description(self.data.rows.y, values, rhos, self.read, walks)

    def _notes(self, choices: list[Choice]) -> dict[str, Any]:
        said: list[str | None] = [None] * len(self.table)
        wild, unread = choices[0].reading.outliers, len(self.read) - np.count_nonzero(self.read)
        for j, choice in zip(self.varies, choices, strict=True):
            said[j], wild = choice.in_words(len(choices) == 1), wild | choice.reading.outliers
        closed = int(np.count_nonzero(self.closed))
        return {
            "explanations": said,
            "outliers": self.data.timeline.present[self.read][wild].tolist(),
            "stuck_rows": int(unread) - closed,
            "closed_rows": closed,
        }


def _narrowed(reading: Reading) -> Reading:
    """With no less noise than float32 can resolve.

    The residuals around a steep line are a small difference between large sums of squares.
    """
    size, least = len(reading.values), _LEAST_NARROW
    if size > 4 and (drift := medians(np.diff(reading.values))[0] ** 2) > reading.noise:
        least = max(least, _CANCELLED * min(drift * size**2 / 12, 1))
    if reading.noise >= least:
        return reading
    warn(
        "The noise of y is too small beside its range for float32 to resolve, so small changes "
        'may be missed. Use dtype="float64".'
    )
    return reading._replace(noise=least)


def _moving(choices: list[Choice]) -> Floats:
    """Each column's probability of having any change, if about one column is expected to."""
    factors = np.array([choice.log_change_factor for choice in choices])
    odds = np.maximum(2 * np.exp(np.minimum(factors, 50)) - 1, 0) / len(choices)
    return np.clip(odds / (1 + odds), 1 / len(choices), 0.99)


def _rate(choices: list[Choice], size: int) -> float:
    """The prior probability of a change at a row."""
    each = [c.rate * math.exp(c.explanation.bonus(c.reading.noise)) for c in choices]
    odds = max(np.max(each * _moving(choices)), 0.25 / size) if len(each) > 1 else each[0]
    return evidence.rounded(odds / (1 + odds))


def _scored(choices: list[Choice], read: NDArray[np.bool_]) -> tuple[ArmaLines, Row]:
    """The family in its quickest form, and its rows."""
    priors = [choice.explanation.prior(choice.reading) for choice in choices]
    fields: Any = priors[0]
    values, baseline = choices[0].reading.values, None
    if len(choices) > 1:
        fields, values = np.array(priors).T, np.stack([c.reading.values for c in choices], 1)
        u = np.arange(len(values)) - (len(values) - 1) / 2
        slope = u @ values / max(u @ u, 1)
        slope *= slope**2 * (u @ u) > math.log(len(u) + 1) * 3 * ArmaLines(*fields).variance
        baseline = Baseline(1 - _moving(choices), slope * u[0], slope)
    rho, theta = (fields[i] if any(prior[i] for prior in priors) else None for i in (0, 1))
    family = ArmaLines(rho, theta, *fields[2:], baseline=baseline, gapped=len(values) < len(read))  # type: ignore[misc]
    if not family.gapped:
        return family, Row(values, time=np.arange(len(read), dtype=np.float64))
    time = np.maximum(np.cumsum(read) - 1, 0)
    return family, Row(values[time], time=time * 1.0, weights=read * 1.0)
