"""Finding the columns that place the rows in time."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxcp._errors import InputError
from jaxcp._files import cells
from jaxcp._files.times import clocks, dates
from jaxcp._files.times.parts import part_of, words
from jaxcp._numerics.host import Floats

if TYPE_CHECKING:
    from jaxcp._files.table import FileTable

_UNIT = (
    r"( (in|s|sec|secs|seconds?|ms|millis|us|ns|nanos?|min|minutes|h|hours|days|utc|unix|key|id))*"
)
_STAMP = re.compile(
    rf"(ts|unix|unixtime|epoch|created|updated|(.* )?(time ?stamp|datetime|date|at)){_UNIT}"
)
_TIME = re.compile(
    rf"{_STAMP.pattern}|(t|ds|[mbh]?jd|datenum|ticks|elapsed|seconds|secs?|millis|minutes"
    r"|(.* )?(time|day|week|month"
    rf"|quarter|year|yr|period|epoch|jahr|datum|zeit|uhrzeit|temps|fecha|tiempo|hora|heure))"
    + _UNIT
)
DURATION = re.compile(r"duration|elapsed|latency|runtime|pace|lap\b")
_ENOUGH = 100_000  # rows by which to judge a column


def share_in_order(values: Floats) -> float:
    """The share of the steps that go the commoner way."""
    some = values if len(values) <= _ENOUGH else np.append(values[:_ENOUGH], values[-1])
    steps = np.sign(np.diff(some[~np.isnan(some)]))
    return 0.5 + abs(float(steps.sum())) / (2 * int(np.count_nonzero(steps))) if steps.any() else 0


def is_even(values: Floats) -> bool:
    """Whether there is one step throughout, as no measurement has."""
    if len(values) > _ENOUGH and not is_even(values[:_ENOUGH]):
        return False
    if len(values) < 3 or not np.all(np.abs(values) < 1e100):
        return False
    steps = np.diff(values)
    one = abs(steps[0]) == 1 and values[0] % 1 == 0
    return bool((one or len(values) > 5) and np.ptp(steps) < 1e-6 * abs(steps[0]))


def _rank_as_time(table: FileTable, j: int) -> int | None:
    """How evidently a column places the rows rather than measures them: 0 is best."""
    name, kind = words(table.names[j]), table.kinds[j]
    named, part = " per " not in name and _TIME.fullmatch(name), part_of(table, j)
    if kind == "date" and part:
        return 1 if part[0] == "year" else 3
    if kind == "date":
        spread = cells.sample(table.cells[j], table.hints)
        stamp = dates.split(spread[0]) if isinstance(spread[0], str) else None
        if stamp and dates.YEARLESS in dates.readings(stamp.day):
            return 2
        return 0 if len(set(spread)) > 1 else 5
    if kind == "clock":
        named = named or re.fullmatch(r"hour( \w+)?|interval|slot", name)
        return None if DURATION.search(name) and j > 0 else 4 if named or j == 0 else None
    if kind != "number":
        return 4 if kind == "text" and (named or part) else None
    values = table.peek(j)
    # A name such as "response time" marks a time only if the rows are in its order.
    direction = share_in_order(values)
    ordered = direction >= (0.9 if len(values) >= 20 else 1)
    if part:
        return 5 if not direction else 1 if part[0] == "year" else 3
    if named and (ordered or name in ("year", "date", "timestamp")):
        return 1
    if named and direction >= 0.75 and 4 <= len(np.unique(values)) <= len(values) / 2:
        return 1  # it starts again for each group
    if direction >= 0.75 and clocks.compact_periods(values, table.names[j]):
        return 1
    stamped = _STAMP.fullmatch(name) or name in ("time", "t")
    if (stamped and clocks.epoch_unit(values)) or (
        (named or ordered) and clocks.compact_dates(values) is not None
    ):
        return 1
    if len(table.names) == 1 or not ordered or np.any(np.abs(values) > 1e100):
        return None
    first, whole = j == 0, np.all(np.nan_to_num(values) % 1 == 0)
    years = np.nanmin(values) >= 1000 and np.nanmax(values) <= 2200
    if first and whole and years and direction == 1 and np.all(np.diff(values)):
        return 2
    steps = np.diff(values)
    regular = np.mean(steps == np.median(steps)) > 0.5
    if clocks.epoch_unit(values, 9e8, 2.2e9) and (first or regular):
        return 2
    return 4 if first and is_even(values) and 0 < steps[0] != 1 else None


def best_columns(table: FileTable, ranks: dict[int, int]) -> list[int]:
    """The best of the columns that are times, with those that refine it."""
    best = min(ranks, key=lambda j: (ranks[j], j))
    parts: dict[str, int] = {}
    for j in ranks:
        if part := part_of(table, j):
            parts.setdefault(part[0], j)
    best -= parts.get("hour and minute") == best  # its date comes before it
    chain = [best]
    rank = ranks.get(best, 0)
    if "year" in parts and rank > 0 and (rank > 1 or best in parts.values()):
        for names in (["month", "day"], ["day of year"], ["week"], ["month"], ["quarter"]):
            if set(names) <= set(parts):
                chain = [parts[name] for name in ("year", *names)]
                if "day" not in names[-1]:
                    return chain
                break
    elif best in parts.values() and {"month", "day"} <= set(parts):
        chain = [parts["month"], parts["day"]]
    if len(chain) == 1 and not _holds_days(table, best):
        return chain
    if of_day := [j for j in ranks if table.kinds[j] == "clock"]:
        return chain + of_day[:1]
    if "hour and minute" in parts:
        return [*chain, parts["hour and minute"]]
    finer = itertools.takewhile(parts.__contains__, ("hour", "minute", "second"))
    return chain + [parts[name] for name in finer]


def _holds_days(table: FileTable, j: int) -> bool:
    """Whether a column has dates without a time of day."""
    texts = list(map(cells.as_text, cells.sample(table.cells[j], table.hints)))
    if table.kinds[j] == "number":
        serial = r"|[3-5]\d{4}" if "date" in table.names[j].lower() else ""
        return all(re.fullmatch(rf"(19|20)\d{{6}}{serial}", text) for text in texts)
    stamps = map(dates.split, texts)
    return table.kinds[j] == "date" and not any(stamp and stamp.clock for stamp in stamps)


def candidates(table: FileTable, free: Sequence[int], strict: Collection[int]) -> dict[int, int]:
    """The rank of each column that is a time. A flawed column is an error if it is in `strict`."""
    ranks = {}
    for j in free:
        try:
            if (rank := _rank_as_time(table, j)) is not None:
                ranks[j] = rank
        except InputError:
            if j in strict:
                raise
    return ranks


def find_duration(table: FileTable, free: Sequence[int], ranks: dict[int, int]) -> None:
    """With nothing else to measure, `0:25:13` beside a date is a duration and no time of day."""
    others = any(table.kinds[j] in ("number", "text") and j not in ranks for j in free)
    found = [j for j in free if table.kinds[j] == "clock" and (j > 0 or len(free) == 1)]
    if found and not others:
        ranks.pop(found[-1], None)
        table.kinds[found[-1]] = "number"
