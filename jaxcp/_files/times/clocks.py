"""The time of each row, from one column or from several: its label, and its place in order."""

from __future__ import annotations

import copy
import datetime
import functools
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._files import cells
from jaxcp._files.cells import as_text
from jaxcp._files.times import dates
from jaxcp._files.times.parts import part_of, words
from jaxcp._inputs.zoned import ZonedTimes
from jaxcp._numerics.host import Floats

if TYPE_CHECKING:
    from jaxcp._files.table import FileTable

_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_SERIAL = re.compile(r"\b(date|datum|datetime|week|month)\b")
_SECONDS_BEFORE_1970 = 62_135_596_800  # from the start of the year 1
_EPOCH_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}


class RowTimes(NamedTuple):
    """The rows' times."""

    labels: NDArray[Any]
    keys: NDArray[Any] | None  # what to sort by; None keeps the file's order
    cyclic: bool = False  # whether the keys may start again, as the weeks of a year do


def epoch_unit(values: Floats, earliest: float = 3e8, latest: float = 4.2e9) -> str | None:
    """The unit in which numbers are times since 1970: by default, between 1979 and 2103."""
    known = values[~np.isnan(values)]
    for unit, size in _EPOCH_UNITS.items() if len(known) else ():
        if earliest * size <= known.min() and known.max() <= latest * size:
            return unit
    return None


def from_epoch(values: Floats, unit: str) -> NDArray[Any]:
    """Times since 1970 as dates in UTC."""
    micros = values / 1e3 if unit == "nanoseconds" else values * (1e6 / _EPOCH_UNITS[unit])
    return np.round(micros).astype(np.int64).astype("datetime64[us]")


def read(table: FileTable, columns: Sequence[int]) -> RowTimes:
    """The time that these columns give together. Every row must have one."""
    if len(columns) > 1:
        return _joined(table, columns)
    (j,) = columns
    table.fill_down(j)
    if table.kinds[j] == "number":
        return _from_numbers(table, j)
    if table.kinds[j] == "date":
        return _from_dates(table, j, table.cells[j])
    _require_all(table, j)
    labels = table.labels(j)
    if table.kinds[j] == "clock":
        known = {text: (dates.split(text) or dates.Stamp("")).clock for text in set(labels)}
        keys = np.array([np.nan if known[t] is None else known[t].total_seconds() for t in labels])  # type: ignore[union-attr]
    else:
        keys = (part_of(table, j) or ("", np.array(np.nan)))[1]
    if not np.isnan(keys).any():
        return RowTimes(labels, keys, cyclic=True)
    if re.search(r"\d", labels[0]):
        table.hints.tell(f"{labels[0][:40]!r} is no known form of time: the file's order is kept.")
    return RowTimes(labels, None)


def leniently(table: FileTable, columns: Sequence[int]) -> RowTimes:
    """The same without a word, and as text if it is ambiguous or flawed."""
    quiet = copy.copy(table)
    quiet.hints = table.hints._replace(tell=lambda _: None)
    try:
        return read(quiet, columns)
    except InputError:
        return RowTimes(_as_written(table, columns), None)


def _as_written(table: FileTable, columns: Sequence[int]) -> NDArray[Any]:
    texts = zip(*(map(as_text, table.cells[j]) for j in columns), strict=True)
    return np.array(list(map(" ".join, texts)), object)


def _require_all(table: FileTable, j: int, gaps: Any = None) -> None:
    if gaps is None:
        gaps = [cells.is_missing(cell, table.hints) for cell in table.cells[j]]
    if np.any(gaps):
        table.refuse(
            j,
            int(np.argmax(gaps)),
            "but each row needs a time. Give it one, delete the row, or give --time none.",
        )


def _from_numbers(table: FileTable, j: int) -> RowTimes:
    values, name = table.numbers(j), table.names[j]
    _require_all(table, j, ~np.isfinite(values))
    if _SERIAL.search(words(name)) and np.all((values > 1e4) & (values < 8e4)):
        table.hints.tell(
            f"Read column {name!r} as a spreadsheet's serial dates, from {table.epoch}."
        )
        stamps = np.datetime64(table.epoch) + np.round(values * 86400).astype("m8[s]")
        return RowTimes(stamps, stamps)
    if (compact := compact_dates(values)) is not None:
        return RowTimes(compact, compact)
    if periods := compact_periods(values, name):
        table.hints.tell(f"Read {values[0]:.0f} in column {name!r} as a year and its {periods}.")
        year, within = np.divmod(values.astype(np.int64), 100)
        return _from_parts(table, {"year": year, periods: within}, {"year": j, periods: j})
    if "tick" in name.lower() and epoch_unit(since := values / 1e7 - _SECONDS_BEFORE_1970):
        table.hints.tell(f"Read column {name!r} as .NET's ticks.")
        return RowTimes(from_epoch(np.round(since, 3), "seconds"), values)
    if unit := epoch_unit(values):
        table.hints.tell(f"Read column {name!r} as {unit} since 1970, in UTC.")
        return RowTimes(from_epoch(values, unit), values)
    whole = np.all(np.abs(values) < 2**62) and np.all(values % 1 == 0)
    labels = values.astype(np.int64) if whole else values
    if part := part_of(table, j):
        return RowTimes(labels, labels, cyclic=part[0] != "year")
    # Under such a name, 20.12 and 12202023 are dates that do not sort as numbers.
    years = np.all((values >= 1000) & (values < 3000)) or np.all((values // 1e4 - 19) // 2 == 0)
    return RowTimes(labels, labels, cyclic=bool(_SERIAL.search(words(name))) and not years)


def _calendar(year: Any, month: Any, day: Any) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Dates from their parts, and which of them exist."""
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    return days.astype("datetime64[us]"), (month >= 1) & (month <= 12) & (
        days.astype("M8[M]") == months
    )


def compact_dates(numbers: Floats) -> NDArray[Any] | None:
    """Dates written as 20210304, with any of the hour, the minute and the second after them."""
    if not (numbers.min() > 1e7 and numbers.max() < 1e14) or np.any(numbers % 1):
        return None
    values = numbers.astype(np.int64)
    extra = len(str(values[0])) - 8
    if extra not in (0, 2, 4, 6):
        return None
    day, clock = np.divmod(values, 10**extra)
    clock = clock * 10 ** (6 - extra)
    hour, minute, second = clock // 10**4, clock // 100 % 100, clock % 100
    if day.min() < 1800_00_00 or day.max() >= 2200_00_00:
        return None
    stamps, exists = _calendar(day // 10**4, day // 100 % 100, day % 100)
    if not np.all(exists & (hour <= 24) & (minute < 60) & (second < 60)):
        return None
    return stamps + (3600 * hour + 60 * minute + second).astype("m8[s]")


def compact_periods(numbers: Floats, name: str) -> str | None:
    """Whether numbers such as 202103 are a year with its "month" or its "week", if either."""
    if not (numbers.min() > 1900_00 and numbers.max() < 2100_00) or np.any(numbers % 1):
        return None
    year, part = np.divmod(np.unique(numbers), 100)
    steps, turns = np.diff(part), np.diff(year) > 0
    follows = np.where(turns, (part[1:] <= 1) & (part[:-1] >= 12), steps == 1)
    named = re.search(r"(?i)month|week|period|y{2,4}(mm|ww)", name)
    if len(part) < 4 or part.max() > 53 or follows.mean() < 0.8 or not (turns.any() or named):
        return None
    weekly = part.max() > 12 or part.min() < 1 or re.search(r"(?i)week|ww", name)
    return "week" if weekly else "month"


def _from_dates(table: FileTable, j: int, column: Any) -> RowTimes:
    if isinstance(column, np.ndarray) and column.dtype.kind == "M":
        _require_all(table, j, np.isnat(column))
        return RowTimes(column.astype("datetime64[us]"), column)
    if hasattr(column, "dates") and (found := column.dates()) is not None:
        return _zoned(*found)
    # A typed date becomes ISO 8601, which has one reading, so that it can stand beside text.
    stamps, starts, ends = dates.factorised(map(as_text, column))
    firsts = [stamps[code] for code in np.unique(starts)]
    days = list(dict.fromkeys(stamp.day for stamp in firsts))
    fits, odd = dates.fitting(days)
    if dates.YEARLESS in fits and any(stamp.clock for stamp in stamps):
        fits = {dates.YEARLESS}
    reading = dates.choose(table.names[j], days, fits, table.hints.date_order) if fits else ""
    bad = [reading not in dates.readings(s.day) if fits else s.day == odd for s in stamps]
    if np.any(rows := np.array(bad)[starts]):
        _require_all(table, j)
        problem = "which is not a date like the others. Correct it, or give --date-order."
        table.refuse(j, int(np.argmax(rows)), problem)
    keys = np.array([dates.readings(stamp.day).get(reading, 0) for stamp in stamps])[starts]
    if reading in (dates.PERIOD, dates.FISCAL):
        return RowTimes(np.array(list(column), object), keys)
    if reading == dates.YEARLESS:
        steps = np.diff(keys)
        backwards = np.sign(steps[np.abs(steps) < 183]).sum() < 0  # the rest turn the year
        table.hints.tell(
            f"The dates in column {table.names[j]!r} have no year: the file's order is kept."
            + " They seem to run backwards: if so, before and after are swapped." * int(backwards)
        )
        return RowTimes(np.array(list(column), object), None)
    last = dates.readings(days[-1])
    if table.hints.date_order is None and len({last.get(o) for o in dates.ORDERS} - {None}) != 1:
        example = datetime.date.fromordinal(last[reading])
        table.hints.tell(f"Read {days[-1]!r} as {example}. If that is wrong, give --date-order.")
    clocks = np.array([stamp.clock or 0 for stamp in stamps], "m8[us]")
    wall = np.datetime64("0000-12-31") + keys.astype("m8[D]") + clocks[starts] + clocks[ends]
    zones = {stamp.zone for stamp in stamps} - {None}
    # Under one name throughout, the wall clock serves.
    east = [
        dates.minutes_east(s.zone) if len(zones) > 1 or isinstance(s.zone, int) else 0
        for s in stamps
    ]
    if None in east:
        row = np.argmax((starts == east.index(None)) | (ends == east.index(None)))
        table.refuse(j, int(row), "whose time zone is not known. Write an offset such as +02:00.")
    offsets = np.array(east, np.int16)[starts] + np.array(east, np.int16)[ends]
    return _zoned(wall - offsets.astype("m8[m]"), offsets)


def _zoned(utc: NDArray[Any], minutes_east: NDArray[Any] | None) -> RowTimes:
    """Dates keep their time zone, unless all are in UTC."""
    if minutes_east is None or not minutes_east.any():
        return RowTimes(utc, utc)
    return RowTimes(ZonedTimes(utc, minutes_east)[:], utc)


def _joined(table: FileTable, columns: Sequence[int]) -> RowTimes:
    """A date with a time of day, or a year with its finer parts. Other columns are mere labels."""
    for j in columns:
        table.fill_down(j)
    found = {j: part_of(table, j) for j in columns}
    parts, places = {}, {}
    for j, part in found.items():
        if part is not None:
            _require_all(table, j, np.isnan(part[1]))
            parts[part[0]], places[part[0]] = part[1].astype(np.int64), j
    whole = [j for j in columns if found[j] is None and table.kinds[j] != "clock"]
    of_day = [j for j in columns if table.kinds[j] == "clock"]
    if "hour and minute" in parts:
        parts["hour"], parts["minute"] = np.divmod(parts.pop("hour and minute"), 100)
    seconds = sum(parts.pop(part) * size for part, size in _SECONDS.items() if part in parts)
    if len(whole) == 1 and not parts:
        clock = read(table, whole)
    elif not whole and "year" in parts:
        clock = _from_parts(table, parts, places)
    else:
        return RowTimes(_as_written(table, columns), None)
    if not of_day and np.ndim(seconds) == 0:
        return clock
    if clock.labels.dtype.kind != "M":
        return RowTimes(_as_written(table, columns), None)
    stamps = clock.labels + np.asarray(seconds).astype("m8[s]")
    if not of_day:
        return RowTimes(stamps, stamps)
    _require_all(table, of_day[0])
    days = np.datetime_as_string(stamps, unit="D").tolist()
    texts_of_day = map(functools.cache(dates.respelled), map(as_text, table.cells[of_day[0]]))
    return _from_dates(
        table, of_day[0], [f"{d} {t}" for d, t in zip(days, texts_of_day, strict=True)]
    )


def _from_parts(table: FileTable, parts: dict[str, Any], places: dict[str, int]) -> RowTimes:
    year, one = parts["year"], np.ones(len(parts["year"]), np.int64)
    if "day of year" in parts:
        stamps = _calendar(year, one, parts["day of year"])[0]
        return RowTimes(stamps, stamps)
    dated = "month" in parts and "day" in parts
    name = next((p for p in ("month",) * dated + ("week", "month", "quarter") if p in parts), None)
    if name is None:
        return RowTimes(year, year)
    part, day = parts[name], parts.get("day", one) if dated else one
    # A fiscal year turns in the middle of the run of months or weeks, and not at its end.
    years, steps = np.diff(year), np.diff(part)
    turns = np.flatnonzero(np.abs(years) == 1)
    within = turns[steps[turns] == years[turns]]
    shifted = 2 * len(within) > len(turns) and np.mean(np.abs(steps) <= 1) > 0.7
    heading = f"{table.names[places['year']]} {as_text(table.cells[places['year']][0])}"
    if shifted or re.search(r"(?i)fiscal|\bfy", heading):
        first = max(part[within[0]], part[within[0] + 1]) if shifted else 0
        columns = [places[p] for p in ("year", name, *["day"] * dated)]
        keys = (100 * year + (part - first) % 100) * 100 + day
        known = name == "quarter" or len(turns)  # else the year may start in any month
        return RowTimes(_as_written(table, columns), keys if known else None)
    if name == "week":
        labels = np.array([f"{y}-W{w:02}" for y, w in zip(year, part, strict=True)], object)
        return RowTimes(labels, 100 * year + part)
    stamps, exists = _calendar(year, part if name == "month" else 3 * part - 2, day)
    if not exists.all():
        table.refuse(
            places["day"], int(np.argmin(exists)), "but that month has no such day. Correct it."
        )
    return RowTimes(stamps, stamps)
