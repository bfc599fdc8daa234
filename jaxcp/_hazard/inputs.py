"""Checking lifetimes, and whether a hazard shape has a posterior for them."""

from typing import Any

import numpy as np

from jaxcp._errors import InputError, warn
from jaxcp._hazard.risk_set import Lifetimes
from jaxcp._hazard.shapes import Bathtub, BurnIn, Constant, Shape, Step, Weibull
from jaxcp._inputs.arrays import as_array, as_numbers, column_names
from jaxcp._numerics.host import Floats

SMALLEST = 1e-100
HEAVY_TIES = 0.5  # the share of events that repeat an earlier time


def _column(name: str, values: Any, data: Any) -> Floats:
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


def read_lifetimes(
    times: Any, observed: Any, entry: Any, data: Any, shapes: list[Shape]
) -> Lifetimes:
    """The lifetimes without their missing rows, if every one of `shapes` has a posterior."""
    ends = _column("times", times, data)
    flags = np.ones(len(ends)) if observed is None else _column("observed", observed, data)
    starts = None if entry is None else _column("entry", entry, data)
    present = np.ones(len(ends), bool)
    for name, column in {"times": ends, "observed": flags, "entry": starts}.items():
        if column is None:
            continue
        if len(column) != len(ends):
            raise InputError(
                f"{name} has {len(column)} rows and times has {len(ends)}. "
                "Give one for each lifetime."
            )
        present &= ~np.isnan(column)
        if name != "observed":
            _refuse(name, column, column < 0, "which is negative. Give ages, counted from 0.")
            tiny = (column > 0) & (column < SMALLEST)
            _refuse(name, column, tiny, f"which is below {SMALLEST:g}. Use a smaller unit of time.")
    wrong = (flags != 0) & (flags != 1) & ~np.isnan(flags)
    _refuse("observed", flags, wrong, "not a flag. Give 1 for an event and 0 where censored.")
    if starts is not None:
        reason = "which is after that row's time. Give both as ages: entry first, then exit."
        _refuse("entry", starts, starts > ends, reason)
    if not present.any():
        cause = "Every row has a missing value" if len(ends) else "times is empty"
        raise InputError(f"{cause}. Give at least one lifetime.")
    for shape in shapes:
        if isinstance(shape, Weibull | BurnIn | Bathtub):
            reason = (
                f"an event at the very start, where the hazard of {type(shape).__name__} is 0 or "
                "infinite. Record it as half the clock's resolution, or use Step or WearOut."
            )
            _refuse("times", ends, present & (ends == 0) & (flags == 1), reason)
    late = starts[present] + 0.0 if starts is not None and starts[present].any() else None
    lifetimes = Lifetimes(ends[present], flags[present], late, int(np.sum(~present)))
    for shape in shapes:
        _require_posterior(lifetimes, shape)
    return lifetimes


def _require_posterior(data: Lifetimes, shape: Shape) -> None:
    if data.exposure == 0:
        raise InputError(
            "No unit spent any time at risk: every time is 0 or equals its entry. "
            "Give the times at a finer resolution."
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
    several = isinstance(shape, Step) and max(shape._counts()) > 1
    if several and np.count_nonzero(data.events_at) < (1 - HEAVY_TIES) * data.events:
        warn(
            f"The {data.events:,.0f} events fall on only {np.count_nonzero(data.events_at):,} "
            "distinct times, and two steps close around a tie fit it as a spike in the hazard. "
            "Spread rounded times over their rounding interval, or allow one step."
        )
