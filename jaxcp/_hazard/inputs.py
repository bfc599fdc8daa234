"""Checking lifetimes, and whether a hazard shape has a posterior for them."""

from typing import Any, NamedTuple

import numpy as np

from jaxcp._errors import InputError, warn
from jaxcp._hazard import rounding as units
from jaxcp._hazard.risk_set import RiskSet, Rows
from jaxcp._hazard.rounding import Rounding
from jaxcp._hazard.shapes import Bathtub, BurnIn, Constant, Shape, Step, Weibull
from jaxcp._inputs.arrays import as_array, as_numbers, column_names
from jaxcp._numerics.host import Floats

SMALLEST = 1e-100
FLOAT32_RANGE = 1e15  # of times, and of their inverses
FLOAT32_UNITS = 1e4  # of rounded time


class Lifetimes(NamedTuple):
    """Checked lifetimes, without their missing rows."""

    rows: Rows
    risk: RiskSet
    rounding: Rounding
    events: int  # as recorded. `risk` has none of those in a unit that was watched only in part
    missing: int

    @property
    def size(self) -> int:
        """The number of lifetimes."""
        return len(self.rows.exit)


def column(name: str, values: Any, data: Any = None) -> Floats:
    """One value for each lifetime, as float64. Durations count in days."""
    if isinstance(values, str):
        if data is None:
            raise InputError(f"{name}={values!r} names a column. Give its frame as data=.")
        known = column_names(data) or tuple(data if isinstance(data, dict) else ())
        if values not in known:
            raise InputError(f"data has no column {values!r} for {name}. It has {list(known)}.")
        values = data[values]
    array = as_array(name, values)
    if array.dtype.kind == "m" and name != "observed":
        array = array / np.timedelta64(1, "D")
    array = as_numbers(name, array if array.ndim else values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(
            f"{name} has shape {array.shape}. Give one value for each lifetime, or name a column: "
            'fit("T", shape, observed="E", data=frame).'
        )
    return array


def _refuse(name: str, values: Floats, wrong: Any, reason: str) -> None:
    if wrong.any():
        row = int(np.argmax(wrong))
        raise InputError(f"{name}[{row}] is {values[row]:g}, {reason}")


def read_rows(times: Any, observed: Any, entry: Any, data: Any) -> tuple[Rows, Any]:
    """The checked rows that have no missing value, and which those are."""
    ends = column("times", times, data)
    flags = np.ones(len(ends)) if observed is None else column("observed", observed, data)
    starts = None if entry is None else column("entry", entry, data)
    present = np.ones(len(ends), bool)
    for name, values in {"times": ends, "observed": flags, "entry": starts}.items():
        if values is None:
            continue
        if len(values) != len(ends):
            raise InputError(
                f"{name} has {len(values)} rows and times has {len(ends)}. "
                "Give one for each lifetime."
            )
        present &= ~np.isnan(values)
        if name != "observed":
            _refuse(name, values, values < 0, "which is negative. Give ages, counted from 0.")
            tiny = (values > 0) & (values < SMALLEST)
            _refuse(name, values, tiny, f"which is below {SMALLEST:g}. Use a smaller unit of time.")
    wrong = (flags != 0) & (flags != 1) & ~np.isnan(flags)
    _refuse("observed", flags, wrong, "not a flag. Give 1 for an event and 0 where censored.")
    if starts is not None:
        reason = "which is after that row's time. Give both as ages: entry first, then exit."
        _refuse("entry", starts, starts > ends, reason)
    if not present.any():
        cause = "Every row has a missing value" if len(ends) else "times is empty"
        raise InputError(f"{cause}. Give at least one lifetime.")
    late = starts[present] + 0.0 if starts is not None and starts[present].any() else None
    return Rows(ends[present], flags[present] != 0, late), present


def read_lifetimes(
    times: Any,
    observed: Any,
    entry: Any,
    data: Any,
    shapes: list[Shape],
    resolution: Any = "auto",
    rounding: str = "auto",
    dtype: str = "float64",
) -> Lifetimes:
    """The lifetimes, if every one of `shapes` has a posterior for them."""
    units.require_rounding(resolution, rounding)
    recorded, present = read_rows(times, observed, entry, data)
    chosen = units.choose(recorded.exit, recorded.observed, resolution, rounding)
    if np.any(instant := recorded.observed & (recorded.exit == 0)):
        _require_time_zero(int(np.flatnonzero(present)[np.argmax(instant)]), chosen, shapes)
    if dtype == "float32":
        _require_float32(recorded.exit, chosen)
    rows = units.as_intervals(recorded, chosen) if chosen.resolution else recorded
    risk = RiskSet.of(rows, chosen.resolution, dtype)
    for shape in shapes:
        _require_posterior(risk, shape)
    # Ties that the caller has called exact mislead only several steps, which can close around one.
    changing = [shape for shape in shapes if shape._change_times()]
    several = any(isinstance(shape, Step) and max(shape._counts()) > 1 for shape in changing)
    if several or (changing and isinstance(resolution, str)):
        _warn_of_heaps(recorded.exit[recorded.observed], chosen)
    return Lifetimes(rows, risk, chosen, int(recorded.observed.sum()), int(np.sum(~present)))


def _require_time_zero(row: int, rounding: Rounding, shapes: list[Shape]) -> None:
    if rounding.resolution and rounding.direction == "up":
        raise InputError(
            f"times[{row}] is 0, which no time rounds up to. Use rounding='down' or 'nearest'."
        )
    for shape in () if rounding.resolution else shapes:
        if isinstance(shape, Weibull | BurnIn | Bathtub):
            raise InputError(
                f"times[{row}] is 0, an event at the very start, where the hazard of "
                f"{type(shape).__name__} is 0 or infinite. Give the clock's unit as resolution=, "
                "or use Step or WearOut."
            )


def _require_float32(times: Floats, rounding: Rounding) -> None:
    positive = times[times > 0]
    if np.any((positive > FLOAT32_RANGE) | (positive < 1 / FLOAT32_RANGE)):
        raise InputError(
            f"dtype='float32' takes times from {1 / FLOAT32_RANGE:g} to {FLOAT32_RANGE:g}. "
            "Use another unit of time, or dtype='float64'."
        )
    if 0 < rounding.resolution * FLOAT32_UNITS < times.max():
        raise InputError(
            f"dtype='float32' takes rounded times of up to {FLOAT32_UNITS:,.0f} units. "
            "Use resolution=0, or dtype='float64'."
        )


def _warn_of_heaps(events: Floats, rounding: Rounding) -> None:
    if units.heaped(events, rounding.resolution):
        warn(
            f"The {len(events):,} events fall on only {len(np.unique(events)):,} distinct times, "
            "and a large tie with no events beside it is fitted as a spike in the hazard. If times "
            "were rounded, or units inspected at intervals, give the longest interval as "
            "resolution=."
        )


def _require_posterior(data: RiskSet, shape: Shape) -> None:
    if data.before[-1] == 0:
        raise InputError(
            "No unit is known to have spent any time at risk: every time is 0, equals its entry or "
            "lies in the first unit of rounding. Give the times at a finer resolution."
        )
    if data.events == 0 and (isinstance(shape.prior, str) or not isinstance(shape, Constant)):
        raise InputError(
            "Every lifetime is censored, so the data only bound the hazard from above. Check that "
            "observed is 1 for an event. For that bound, fit Constant(prior=Gamma(...))."
        )
    if shape._change_times() and len(data.event_times) < 3:
        raise InputError(
            f"{type(shape).__name__} needs events at 3 or more distinct times after the start, and "
            f"there are {len(data.event_times)}: a change lies between the first and the "
            "second-last. Use Constant() or Weibull()."
        )
    fewest = min(shape._counts()) if isinstance(shape, Step) else len(shape._change_times())
    if fewest > 1 and data.span < (fewest - 0.5) * data.resolution:
        raise InputError(
            f"{shape!r} needs {fewest} units of time between the first event and the second-last, "
            f"one for each change, and there are {data.span / data.resolution:.0f}. Allow fewer "
            "changes, or give the times at a finer resolution."
        )
