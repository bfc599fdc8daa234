"""`Automatic`, the default for measurements: from checked data to the problem that is solved."""

import math
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcp._default import counts, readings
from jaxcp._default.explanations import STAIRS, STEPS, Choice, Contest
from jaxcp._inputs.series import Data, Explained
from jaxcp._models.contract import Row
from jaxcp._models.robust_trend import outliers
from jaxcp._models.robust_trend.arma import ArmaLines, Baseline
from jaxcp._models.robust_trend.family import RobustTrendFamily
from jaxcp._models.robust_trend.model import RobustTrend
from jaxcp._numerics.host import Floats
from jaxcp._seasons import adjust, fit
from jaxcp._seasons.clock import Clock, clock_of, is_automatic, stated_periods

_UNREAD_START = 1e-9  # a segment starts with a reading; a finite weight keeps any request valid
_SEASON_MARGIN = 2.0  # nats: most series have no season
_STEP_CREDIT = 4.0  # nats for each step that a season would explain, and must outweigh
_LONG_STEP, _MOST_STEPS = 30, 20  # of steps that are fewer rows apart, only so many count
_MOST_DESCRIBED_RHO = 0.95


class Automatic(RobustTrend):
    """What `detect` uses for measurements. In the pure functions it is `RobustTrend`."""


def explain(data: Data, season: Any, dtype: str, may_be_counts: bool) -> Data:
    """The data under the explanation that each column's evidence favours."""
    y = data.rows.y
    table = y.reshape(len(y), -1)
    varies = np.flatnonzero(np.ptp(table, 0)).tolist() or [0]
    fresh = ~outliers.stuck_rows(table, np.ones(len(y), bool))
    fits: list[fit.SeasonFit | None] = [None] * table.shape[1]
    contests: dict[int, Contest | None] = {}
    if season is not None:
        clock = clock_of(data.timeline)
        time = clock.time[data.timeline.present]
        for j in varies:
            fits[j], contests[j] = _season(
                table[:, j], fresh, time, clock, season, dtype, len(varies)
            )
        data = adjust.adjusted(data, fits, clock, in_exposure=False)
    table = data.rows.y.reshape(table.shape)
    closed = np.any([np.zeros(len(y), bool), *(one.closed for one in fits if one)], 0)
    if closed.any():
        fresh, contests = np.ones(len(y), bool), {}
    read = fresh & ~closed if closed.mean() < 0.8 else fresh
    if data.rows.weights is not None and np.ptp(data.rows.weights):
        return data._replace(model=RobustTrend())
    held = [contests.get(j) or Contest(table[read, j], dtype) for j in varies]
    plain = may_be_counts and read.all() and not any(fits) and data.rows.weights is None
    if plain and (counted := counts.as_counts(data, held[0], dtype)):
        return counted
    if y.ndim == 1 and data.rows.weights is None and (rho := held[0].changing_correlation()):
        return _changing_correlation(data, held[0], rho, read, closed & ~read)
    choices = [contest.winner(len(held) == 1) for contest in held]
    explained = _explained(data, choices, varies, read, closed & ~read)
    jacobian = explained.log_jacobian + sum(one.log_jacobian for one in fits if one)
    return Data(*_scored(choices, read), data.timeline, explained._replace(log_jacobian=jacobian))


def _changing_correlation(
    data: Data, contest: Contest, rho: float, read: NDArray[np.bool_], closed: NDArray[np.bool_]
) -> Data:
    """The data under the family that describes them, with a choice of noise in each segment."""
    explained = _explained(data, contest.tried[:1], [0], read, closed)
    family: Any
    family, rows = explained.described  # type: ignore[misc]
    family = family._replace(
        correlations=np.array([0, rho]), scales=np.repeat(family.scales, 2), weights=np.full(2, 0.5)
    )
    said = {"explanations": ["levels or lines in noise whose correlation may change"]}
    explained = Explained(
        Automatic(), None, 1 / len(read), explained.starts, 0.0, explained.notes | said
    )
    return Data(family, rows, data.timeline, explained)


def _season(
    y: Floats,
    fresh: NDArray[np.bool_],
    time: Floats,
    clock: Clock,
    season: Any,
    dtype: str,
    columns: int,
) -> tuple[fit.SeasonFit | None, Contest | None]:
    """A column's season, if it is stated or the evidence bears it out, and the contest under it."""
    if not is_automatic(season):
        return adjust.stated(y, time, stated_periods(season, clock), None, None), None
    found = fit.find(y, time, list(clock.calendar.values()))
    if found is None or found.closed.any():
        return found, None
    without, within = Contest(y[fresh], dtype), Contest(found.adjusted[fresh], dtype)
    plain, share = without.leader(), len(within.rows) / len(y)
    gain = within.leader().log_evidence - plain.log_evidence + share * found.log_jacobian
    if plain.explanation in (STEPS, STAIRS) and not set(found.periods) & set(
        clock.calendar.values()
    ):
        # A few steps that happen to be evenly spaced are still steps.
        steps = plain.rate * len(without.rows)
        gain -= _STEP_CREDIT * (steps if plain.rate < 1 / _LONG_STEP else min(steps, _MOST_STEPS))
    return (
        (found, within)
        if gain + found.log_occam > _SEASON_MARGIN + math.log(columns)
        else (None, without)
    )


def _moving(choices: list[Choice]) -> Floats:
    """Each column's probability of having any change, if about one column is expected to."""
    factors = np.array([choice.log_change_factor for choice in choices])
    odds = np.maximum(2 * np.exp(np.minimum(factors, 50)) - 1, 0) / len(choices)
    return np.clip(odds / (1 + odds), 1 / len(choices), 0.99)


def _scored(choices: list[Choice], read: NDArray[np.bool_]) -> tuple[ArmaLines, Row]:
    """The family and the rows from which the changes are inferred."""
    families = [choice.explanation.family(choice.reading) for choice in choices]
    values = np.stack([choice.reading.values for choice in choices], 1)
    time = np.maximum(np.cumsum(read) - 1, 0)
    family = jax.tree.map(lambda *leaves: np.array(leaves), *families)
    if len(choices) == 1:
        family, values = families[0], values[:, 0]
    else:
        u = np.arange(len(values)) - (len(values) - 1) / 2
        slope = u @ values / max(u @ u, 1)
        slope *= slope**2 * (u @ u) > math.log(len(u) + 1) * 3 * family.variance
        family = family._replace(baseline=Baseline(1 - _moving(choices), slope * u[0], slope))
    gapped = not read.all()
    family = family._replace(theta=family.theta if np.any(family.theta) else None, gapped=gapped)
    return family, Row(values[time], time=time * 1.0, weights=read * 1.0 if gapped else None)


def _explained(
    data: Data,
    choices: list[Choice],
    varies: list[int],
    read: NDArray[np.bool_],
    closed: NDArray[np.bool_],
) -> Explained:
    """What the result needs beside the probabilities of changes."""
    y, timeline = data.rows.y, data.timeline
    values, rhos = y.reshape(len(y), -1)[read], np.zeros(y.size // len(y))
    wild = np.zeros(len(values), bool)
    for j, (scale, reading, explanation, *_) in zip(varies, choices, strict=True):
        rhos[j] = min(explanation.rho * (1 - explanation.theta), _MOST_DESCRIBED_RHO)
        wild |= reading.outliers
        if scale != "ranks" and reading.pulled.any():
            column = values[:, j]
            values[:, j] = np.where(
                reading.pulled, outliers.pulled_in(column, len(column))[0], column
            )
    rates = np.array([c.rate * math.exp(c.explanation.bonus(c.reading.noise)) for c in choices])
    rate = max(np.max(rates * _moving(choices)), 0.25 / len(y)) if len(choices) > 1 else rates[0]
    said = dict(zip(varies, choices, strict=True))
    notes = {
        "explanations": [
            said[j].in_words(len(said) == 1) if j in said else None for j in range(len(rhos))
        ],
        "outliers": timeline.present[read][wild].tolist(),
        "stuck_rows": int(np.sum(~read & ~closed)),
        "closed_rows": int(closed.sum()),
    }
    return Explained(
        Automatic(),
        (RobustTrend(), data.rows)
        if data.rows.weights is not None
        else _described(y, values, rhos, read),
        float(f"{min(rate / (1 + rate), 0.5):.2g}"),
        np.where(read, 1, _UNREAD_START),
        sum(choice.reading.log_jacobian for choice in choices),
        notes,
    )


def _described(
    y: Floats, values: Floats, rhos: Floats, read: NDArray[np.bool_]
) -> tuple[RobustTrendFamily, Row]:
    """The family that gives levels, slopes and variances in y's units, given the changes."""
    centre = values.mean(0)
    size = np.abs(values - centre).max(0)
    constant = size <= 4 * np.finfo(float).eps * np.abs(centre)
    unit = np.where(constant, np.abs(centre) + (centre == 0), size)
    unit *= np.where(constant, 1, np.std((values - centre) / unit, 0))
    noise = np.array([readings.noise_of(column) for column in ((values - centre) / unit).T])
    noise = np.where(noise > 1e-20, noise, 1e-6)

    def shaped(array: Any) -> Any:
        return array.reshape(array.shape[:-1] + y.shape[1:])

    scale = noise * (1 + rhos)
    fields = centre, unit, scale / 10, rhos[None], scale[None]
    family = RobustTrendFamily(*map(shaped, fields), np.ones(1))  # type: ignore[call-arg]
    value = shaped(values[np.maximum(np.cumsum(read) - 1, 0)])
    weight = shaped(np.broadcast_to(read[:, None] * 1.0, (len(y), len(rhos))))
    time = np.maximum(np.cumsum(read) - 1.0, 0)
    screened: Any = value, weight, value, time, ~read * 1.0
    return family, Row(y, derived=outliers.Screened(*screened))
