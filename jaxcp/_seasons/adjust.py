"""Taking a season out of checked data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcp._errors import InputError
from jaxcp._inputs.season import NO_CYCLE, Season
from jaxcp._inputs.series import Data
from jaxcp._numerics.host import Floats
from jaxcp._seasons import fit
from jaxcp._seasons.clock import Clock, clock_of, stated_periods

_FEWEST_ROWS = 8
_LEAST_DIVISOR = 0.1


def stated(
    y: Floats, time: Floats, periods: Sequence[float], x: Floats | None, proportional: bool | None
) -> fit.SeasonFit | None:
    """One column's season with these periods. A constant column has none."""
    if not periods or not np.ptp(y):
        return None
    if len(y) < _FEWEST_ROWS or np.ptp(time) > 1000 * len(y):
        raise InputError(
            f"y has {len(y)} rows that are present, too few for a season. Give season=None."
        )
    return fit.stated(y, time, periods, x, proportional)


def with_season(data: Data, season: Any) -> Data:
    """The data of a named model, with a stated season taken out or made a part of the exposure."""
    model, rows, timeline = data.model, data.rows, data.timeline
    counted = "exposure" in model._takes
    if not counted and "weights" not in model._takes and model._moved(0.0) is None:
        raise InputError(
            f"{type(model).__name__} cannot take a season. Use the default, a normal model, "
            "Poisson or NegativeBinomial, or leave out season=."
        )
    clock = clock_of(timeline)
    time, periods = clock.time[timeline.present], stated_periods(season, clock)
    fits = []
    for y in (rows.y if rows.exposure is None else rows.y / rows.exposure).reshape(len(time), -1).T:
        found = stated(y, time, periods, rows.x, True if counted else None)
        if not counted and found and found.cycle.parts(time)[0].min() < _LEAST_DIVISOR:
            found = stated(y, time, periods, rows.x, False)
        fits.append(found)
    return adjusted(data, fits, clock, counted)


def adjusted(
    data: Data, fits: Sequence[fit.SeasonFit | None], clock: Clock, in_exposure: bool
) -> Data:
    """The data without each column's season, which their timeline then holds."""
    if not any(fits):
        return data
    rows, timeline = data.rows, data.timeline
    periods: list[float] = []
    for period in sorted(period for one in fits if one for period in one.periods):
        if not periods or period > 1.01 * periods[-1]:  # columns' estimates differ a little
            periods.append(int(period) if period % 1 == 0 else round(period, 2))
    cycles = tuple(one.cycle if one else NO_CYCLE for one in fits)
    season = Season(tuple(periods), cycles, clock.time, rows.y, in_exposure)
    if in_exposure:
        factor = season.parts(clock.time[timeline.present])[0]
        rows = rows._replace(exposure=factor if rows.exposure is None else factor * rows.exposure)
    else:
        columns = rows.y.reshape(len(rows.y), -1).T
        left = [one.adjusted if one else y for one, y in zip(fits, columns, strict=True)]
        rows = rows._replace(y=np.stack(left, 1).reshape(rows.y.shape))
    return data._replace(rows=rows, timeline=timeline._replace(season=season))
