"""Lifetimes that were recorded in whole units: finding the unit, and the interval of each time."""

from typing import Any, NamedTuple

import numpy as np

from jaxcp import _checks
from jaxcp._errors import InputError, require_choice
from jaxcp._hazard.either import namespace
from jaxcp._hazard.risk_set import Rows
from jaxcp._numerics.host import Floats

# Where a recorded time's interval starts, in units from that time.
START = {"up": -1.0, "down": 0.0, "nearest": -0.5}
# Taken as exact, d tied events favour a step just before their time by about 0.3 d nats.
TIES_THAT_MATTER = 4
HEAP = 8  # tied events that are suspect if the units on both sides have none
SLACK = 0.15  # of a unit: months that are given in years to two decimals are still whole months
CALENDAR, CALENDAR_SLACK = (365.25, 365.25 / 4, 365.25 / 12), 3.0  # in days
FINEST = 1e-12  # of the longest time


class Rounding(NamedTuple):
    """The unit that times were rounded to, or 0 if they are exact, and the direction."""

    resolution: Any = 0.0
    direction: str = "up"


def require_rounding(resolution: Any, rounding: Any) -> None:
    """Refuse settings that are not a unit and a direction."""
    require_choice("rounding", rounding, ("auto", *START))
    if not (isinstance(resolution, str) and resolution == "auto"):
        _checks.numbers(
            "resolution",
            resolution,
            lambda a: a.ndim == 0 and a >= 0 and not isinstance(resolution, str | bool),
            "the unit that times were rounded to, 0 if they are exact, or 'auto'",
        )


def choose(times: Floats, observed: Any, resolution: Any, rounding: str) -> Rounding:
    """The rounding of these times, with whatever is "auto" found from their ties."""
    unit = find_unit(times[observed]) if isinstance(resolution, str) else float(resolution)
    if unit == 0 or not observed.any():
        return Rounding()
    if unit < FINEST * times.max():
        raise InputError(
            f"resolution={unit:g} is too fine for times up to {times.max():g}. Use resolution=0."
        )
    return Rounding(unit, _direction(times / unit, observed) if rounding == "auto" else rounding)


def _tied(ordered: Floats, count: int) -> bool:
    """Whether any `count` of these ascending times are equal."""
    return bool(np.any(ordered[count - 1 :] == ordered[: 1 - count]))


def find_unit(events: Floats) -> float:
    """The spacing of the event times, if they have ties that matter and an even spacing. Else 0."""
    if not _tied(ordered := np.sort(events), TIES_THAT_MATTER):
        return 0.0
    # Times that differ by the error of a subtraction are one time.
    values = ordered[np.append(True, np.diff(ordered) > 1e-9 * ordered[1:])]
    if len(values) < 3:
        return 0.0
    gaps = np.diff(values)
    units = np.append(0, np.cumsum(np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean())))
    unit = (values[-1] - values[0]) / units[-1]
    if np.abs(values - values[0] - unit * units).max() > SLACK * unit:
        return 0.0
    for days in CALENDAR:  # the days between two dates that are whole months apart
        whole = np.round(values / (days * unit))
        near = np.abs(values / unit - days * whole) <= CALENDAR_SLACK * np.minimum(whole, 1)
        if near.all() and len(np.unique(whole)) >= 3:
            return float(days * unit)
    # The shortest decimal that fits as well, so that float32's 0.1 is reported as 0.1.
    short = float(f"{unit:.5g}")
    return short if abs(short - unit) < 1e-6 * unit else float(unit)


def _direction(units: Floats, observed: Any) -> str:
    """Rounding up leaves no event at 0, and rounding to the nearest halves the first interval."""
    if not np.any(observed & (units < 1e-6)):
        return "up"
    whole = np.floor(units + SLACK)
    events = np.array([np.sum(observed & (whole == k)) for k in range(4)])
    at_risk = np.array([np.sum(whole >= k) for k in range(4)])
    # The next three units say what the hazard is, or the next one alone if it has events enough.
    later = slice(1, 2 if events[1] >= 100 else 4)
    shares = np.array([events[0] / at_risk[0], events[later].sum() / max(at_risk[later].sum(), 1)])
    first, onward = -np.log1p(-np.minimum(shares, 1 - 1e-9))
    return "nearest" if first < onward / np.sqrt(2) else "down"


def heaped(events: Floats, unit: float) -> bool:
    """Whether many events lie in large ties that rounding to `unit` does not explain.

    A heap is one time, or a run of neighbouring units, with more empty time on each side of it.
    """
    if not _tied(ordered := np.sort(events), HEAP):
        return False
    gaps = np.diff(ordered, prepend=-np.inf, append=np.inf)
    edges = np.flatnonzero(gaps > 1.5 * unit)
    counts, widths = np.diff(edges), ordered[edges[1:] - 1] - ordered[edges[:-1]]
    heaps = (counts >= HEAP) & (np.minimum(gaps[edges[:-1]], gaps[edges[1:]]) > widths)
    # One or two runs may be all the data that there are.
    heaps &= (widths == 0) | (heaps.sum() >= 3)
    return bool(counts[heaps].sum() > 0.05 * len(events))


def as_intervals(rows: Rows, rounding: Rounding) -> Rows:
    """Recorded times as what is known of the true ones.

    A censored time stands as it is, or at the middle of its unit if times were rounded down. Two
    units of time can have been watched only in part, and are left out, which is always valid: the
    one in which a unit entered late, and, unless times were rounded up, the one in which the study
    ended.
    """
    xp, (unit, direction) = namespace(rows.exit), rounding
    start = START[direction]

    def lower_end(times: Any, counted: Any) -> Any:
        """The start of each time's interval, in units."""
        units = times / unit
        off = xp.abs(units - xp.round(units))
        whole = xp.all((off < SLACK) | ~counted) | (off < 1e-6)
        return xp.where(whole, xp.round(units) + start, xp.floor(units - start) + start)

    times, observed = rows.exit, rows.observed
    low = lower_end(times, observed)
    exits = xp.where(observed, xp.maximum(low, 0) * unit, times)
    if direction == "down":
        exits = xp.where(observed | (xp.abs(times / unit - low) > SLACK), exits, (low + 0.5) * unit)
    if direction != "up":
        unfinished = (low == low.max()) & xp.any((low == low.max()) & ~observed)
        exits = xp.where(unfinished, xp.maximum(low, 0) * unit, exits)
        observed = observed & ~unfinished
    entry = rows.entry
    if entry is not None:
        entry = xp.where(entry > 0, (lower_end(entry, entry > 0) + 1) * unit, 0)
        seen = exits >= entry
        observed, entry, exits = observed & seen, entry * seen, exits * seen
    return Rows(exits, observed, entry, (low + 1) * unit)
