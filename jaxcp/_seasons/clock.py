"""The time in which seasons repeat, and what `season=` means in it."""

from typing import Any, NamedTuple

import numpy as np

from jaxcp._errors import InputError
from jaxcp._inputs import arrays
from jaxcp._inputs.timeline import Timeline
from jaxcp._numerics.host import Floats

DAYS = {"day": 1.0, "week": 7.0, "year": 365.25}
FEWEST_CYCLES = 2  # of a period that is stated, or known from the calendar
_UNEVEN = 0.15  # steps that are this near to whole ones are whole, as months are


class Clock(NamedTuple):
    """The time of each row in usual steps, and with dates the calendar's periods in those."""

    time: Floats
    calendar: dict[str, float]


def clock_of(timeline: Timeline) -> Clock:
    """Rows count the time, unless there are dates. Days of the week that never occur take none."""
    rows = Clock(np.arange(timeline.length, dtype=np.float64), {})
    days = None if timeline.stamps is None else arrays.days(timeline.stamps)
    if days is None or len(days) < 3 or not (step := float(np.median(np.diff(days)))) > 0:
        return rows
    days, lengths = days - days[0], dict(DAYS)
    if abs(step - 1) < _UNEVEN and np.ptp(days) >= 28:
        whole = np.round(days).astype(int)
        open_days = np.bincount(whole % 7, minlength=7) > 0
        days = whole // 7 * open_days.sum() + np.cumsum(open_days)[whole % 7] - 1.0
        lengths = {name: n * open_days.mean() for name, n in DAYS.items() if name != "day"}
    steps = np.diff(days) / step
    whole_steps = np.round(steps)
    if np.all(np.abs(steps - whole_steps) < _UNEVEN * np.maximum(whole_steps, 1)):
        if 27 < step < 190:  # months, quarters and half years differ in length
            step = DAYS["year"] / round(DAYS["year"] / step)
        steps = np.round(np.diff(days) / step)
    periods = {name: round(float(length / step), 6) for name, length in lengths.items()}
    periods = {
        n: float(round(p)) if abs(p / max(round(p), 1) - 1) < 1e-4 else p
        for n, p in periods.items()
    }
    return Clock(np.append(0, np.cumsum(steps)), periods)


def stated_periods(season: Any, clock: Clock) -> list[float]:
    """The periods that `season=` names, each checked against the series."""
    asked = np.ravel(np.array(season, object)).tolist()
    return sorted({_period(one, clock) for one in asked})


def is_automatic(season: Any) -> bool:
    """Whether `season=` is "auto"."""
    return isinstance(season, str) and season == "auto"


def require_season(season: Any) -> None:
    """Refuse a `season=` that no series could have."""
    if season is None or is_automatic(season):
        return
    for one in np.ravel(np.array(season, object)).tolist():
        number = isinstance(one, int | float | np.number) and not isinstance(one, bool)
        if not (2 <= one < np.inf if number else isinstance(one, str) and one in DAYS):
            raise InputError(
                f'season={season!r} is not a season. Give "auto", None, a period of at least 2 '
                'rows, "day", "week" or "year", or a list of periods.'
            )


def _period(one: Any, clock: Clock) -> float:
    if isinstance(one, str) and not clock.calendar:
        raise InputError(f"season={one!r} needs dates. Give index=, or the period in rows.")
    period = clock.calendar.get(one, 0.0) if isinstance(one, str) else float(one)
    if period < 2:
        raise InputError(f"season={one!r} is under 2 rows long in this series. Give a longer one.")
    if FEWEST_CYCLES * period > (span := clock.time[-1] + 1) + 1:
        raise InputError(
            f"season={one!r} lasts {period:g} rows, and the series spans {span:g}. A season must "
            "be seen twice to be told from a change. Give more rows, or leave it out."
        )
    return period
