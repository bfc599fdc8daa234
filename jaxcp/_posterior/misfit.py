"""Whether a named model is plainly wrong, judged from what its segments leave of the series."""

import itertools

import numpy as np

from jaxcp._inputs.timeline import Timeline
from jaxcp._models.contract import Model, Row
from jaxcp._numerics.host import Floats, Indices
from jaxcp._numerics.trees import take
from jaxcp._seasons.clock import clock_of
from jaxcp._seasons.spectrum import Spectrum

_FEWEST, _MOST = 30, 4096  # rows, and of a longer series only the first are read
_COLUMNS = 5
_SEASON_ODDS = 10.0
_CORRELATED = 0.3
_DISPERSED = 1.5


def remedies(model: Model, rows: Row, changes: Indices, timeline: Timeline) -> list[str]:
    """A sentence for each fault. `changes` counts the rows that are present."""
    size = min(len(timeline.present), _MOST)
    counted = "exposure" in model._takes or rows.trials is not None
    if size < _FEWEST or not (counted or "weights" in model._takes):
        return []
    rows, edges = (
        take(rows._replace(derived=None), slice(size)),
        [0, *changes[changes < size], size],
    )
    sizes = next((s for s in (rows.exposure, rows.trials) if s is not None), np.ones(size))
    y = rows.y.reshape(size, -1)[:, :_COLUMNS] / np.maximum(sizes, 1e-300)[:, None]
    assumed = model._assumptions()
    errors = _left(assumed.degree, rows, y, edges)
    seasonless = timeline.season is None and rows.trials is None
    if seasonless and (period := _period(y[:, 0], errors[:, 0], size / (len(edges) - 1), timeline)):
        return [f"The series repeats every {period:.4g} rows. Give season={period:.4g}."]
    if counted:
        ratio = _dispersion(assumed.successes, rows, sizes)
        if ratio > max(_DISPERSED, 1 + 8 / size**0.5):
            other = "NegativeBinomial" + " with fewer successes" * bool(
                np.isfinite(assumed.successes)
            )
            remedy = f"Use {other}, or" if rows.trials is None else "Give the shares as y, and"
            return [
                f"The counts vary {ratio:.2g} times as much as this model allows, so changes may "
                f"be false. {remedy} leave out the model."
            ]
    if assumed.correlated:
        return []
    squares = np.maximum(np.sum(errors**2, 0), 1e-20 * size * np.var(y, 0) + 1e-300)
    rho = float(np.max(np.sum(errors[1:] * errors[:-1], 0) / squares))
    if rho < max(_CORRELATED, 3.5 / size**0.5):
        return []
    remedy = 'Give errors="ar1-restart", or leave' if assumed.takes_errors else "Leave"
    return [
        f"What the model leaves has an autocorrelation of {rho:.2f}, so changes may be false. "
        f"{remedy} out the model."
    ]


def _left(degree: int, rows: Row, y: Floats, edges: list[int]) -> Floats:
    """The residuals of least squares in each segment."""
    design = np.ones((len(y), 1)) if rows.x is None else np.c_[np.ones(len(y)), rows.x]
    time = np.arange(len(y)) if rows.time is None else rows.time
    errors = y - y.mean(0)
    for part in itertools.starmap(slice, itertools.pairwise(edges)):
        u = (time[part] - time[part][0]) / (np.ptp(time[part]) or 1)
        if degree or rows.x is not None:
            own = np.c_[design[part], u[:, None] ** np.arange(1, degree + 1)]
            errors[part] -= own @ np.linalg.lstsq(own, errors[part])[0]
        else:
            errors[part] -= errors[part].mean(0)
    return errors


def _period(y: Floats, errors: Floats, spacing: float, timeline: Timeline) -> float | None:
    """A period that the residuals show, or that the changes trace with several to a cycle."""
    rows = timeline.present[: len(y)]
    stamps = None if timeline.stamps is None else timeline.stamps[: rows[-1] + 1]
    clock = clock_of(Timeline(rows[-1] + 1, rows, stamps))
    time = clock.time[rows]
    if np.ptp(time) > 8 * len(y) or np.std(errors) <= 1e-9 * np.std(y):
        return None
    calendar = [period for period in clock.calendar.values() if 2 <= period <= np.ptp(time) / 2]
    if period := Spectrum(errors, time).best(calendar, _SEASON_ODDS):
        return Spectrum(y, time).best(calendar, _SEASON_ODDS) or period
    period = Spectrum(y, time).best(calendar, _SEASON_ODDS) if spacing < len(y) / 8 else None
    return period if period and (period > 2.5 * spacing or spacing < 6) else None


def _dispersion(successes: float, rows: Row, sizes: Floats) -> float:
    """How many times the model's variance lies between each count and its two neighbours."""
    (a, b, c), (u, v, w) = (
        (part[:-2], part[1:-1], part[2:]) for part in (rows.y, np.maximum(sizes, 1e-300))
    )
    mean = (a + b + c) / (u + v + w)
    variance = mean * (1 + mean / successes if rows.trials is None else 1 - mean)
    expected = variance * (1 / v + 1 / (u + w))
    used = expected > 0
    ratios = (b / v - (a + c) / (u + w))[used] ** 2 / expected[used]
    return (
        float(np.mean(np.minimum(ratios, 4 * np.quantile(ratios, 0.9) + 1))) if used.any() else 0.0
    )
