"""Telling a table's time and groups from its signal."""

import collections
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._files import cells, clocks, dates, turning
from jaxcp._files.clocks import Clock
from jaxcp._files.hints import listed
from jaxcp._files.table import Table
from jaxcp._numerics.host import Floats, Indices

_UNIT = r"( (s|sec|secs|seconds?|ms|millis|us|ns|nanos?|min|minutes|h|hours|days|utc|unix|key|id))*"
_STAMP = re.compile(
    rf"(ts|unix|unixtime|epoch|created|updated|(.* )?(time ?stamp|datetime|date|at)){_UNIT}"
)
_TIME = re.compile(
    rf"{_STAMP.pattern}|(t|ds|elapsed|seconds|secs?|millis|minutes|(.* )?(time|day|week|month"
    rf"|quarter|year|yr|period|epoch|jahr|datum|zeit|uhrzeit|temps|fecha|tiempo|hora|heure))"
    + _UNIT
)
_COUNTER = re.compile(r"#|no|nr|idx|index|obs|row( ?(number|no|id))?|unnamed.*|index level.*")
_IDENTIFIER = re.compile(r"(.* )?(id|pid|uid|uuid)")
_DURATION = re.compile(r"duration|elapsed|latency|runtime|pace|lap\b")
_FEWEST_IN_GROUP = 3  # rows, on average


class Roles(NamedTuple):
    """What the columns are for."""

    values: list[int]
    time: list[int]
    by: list[int]
    clock: Clock | None


def _direction(values: Floats) -> float:
    """The share of the steps that go the commoner way."""
    steps = np.sign(np.diff(values[~np.isnan(values)]))
    return 0.5 + abs(float(steps.sum())) / (2 * int(np.count_nonzero(steps))) if steps.any() else 0


def _is_even(values: Floats) -> bool:
    """Whether there is one step throughout, as no measurement has."""
    if len(values) < 3 or not np.all(np.abs(values) < 1e100):
        return False
    steps = np.diff(values)
    one = abs(steps[0]) == 1 and values[0] % 1 == 0
    return bool((one or len(values) > 5) and np.ptp(steps) < 1e-6 * abs(steps[0]))


def _rank_as_time(table: Table, j: int) -> int | None:
    """How evidently a column places the rows rather than measures them: 0 is best."""
    name, kind = clocks.words(table.names[j]), table.kinds[j]
    named, part = _TIME.fullmatch(name), clocks.part_of(table, j)
    if kind == "date":
        spread = cells.sample(table.cells[j], table.hints)
        stamp = dates.split(spread[0]) if isinstance(spread[0], str) else None
        if stamp and dates.YEARLESS in dates.readings(stamp.day):
            return 2
        return 0 if len(set(spread)) > 1 else 5
    if kind == "clock":
        return None if _DURATION.search(name) and j > 0 else 4 if named or j == 0 else None
    if kind != "number":
        return 4 if kind == "text" and (named or part) else None
    values = table.peek(j)
    # A name such as "response time" marks a time only if the rows are in its order.
    ordered = _direction(values) >= (0.9 if len(values) >= 20 else 1)
    since_1970 = clocks.epoch_unit(values) is not None
    if named and (ordered or name in ("year", "date", "timestamp")):
        return 3 if part and part[0] != "year" else 1
    if since_1970 and (_STAMP.fullmatch(name) or name in ("time", "t")):
        return 1
    if part:
        return 1 if part[0] == "year" else 3
    if len(table.names) == 1 or not ordered or np.any(np.abs(values) > 1e100):
        return None
    first, whole = j == 0, np.all(np.nan_to_num(values) % 1 == 0)
    years = np.nanmin(values) >= 1000 and np.nanmax(values) <= 2200
    if first and whole and years and _direction(values) == 1 and np.all(np.diff(values)):
        return 2
    steps = np.diff(values)
    regular = np.mean(steps == np.median(steps)) > 0.5
    if clocks.epoch_unit(values, 9e8, 2.2e9) and (first or regular):
        return 2
    return 4 if first and _is_even(values) and 0 < steps[0] != 1 else None


def _time_columns(table: Table, ranks: dict[int, int]) -> list[int]:
    """The best of the columns that are times, with those that refine it."""
    best = min(ranks, key=lambda j: (ranks[j], j))
    parts: dict[str, int] = {}
    for j in ranks:
        if part := clocks.part_of(table, j):
            parts.setdefault(part[0], j)
    chain = [best]
    if "year" in parts and ranks[best] > 0 and (ranks[best] > 1 or best in parts.values()):
        for names in (["month", "day"], ["day of year"], ["week"], ["month"], ["quarter"]):
            if set(names) <= set(parts):
                chain = [parts[name] for name in ("year", *names)]
                if "day" not in names[-1]:
                    return chain
                break
    if len(chain) == 1 and not _holds_days(table, best):
        return chain
    if of_day := [j for j in ranks if table.kinds[j] == "clock"]:
        return chain + of_day[:1]
    finer = itertools.takewhile(parts.__contains__, ("hour", "minute", "second"))
    return chain + [parts[name] for name in finer]


def _holds_days(table: Table, j: int) -> bool:
    """Whether a column has dates without a time of day."""
    texts = list(map(cells.as_text, cells.sample(table.cells[j], table.hints)))
    if table.kinds[j] == "number":
        return (
            all(re.fullmatch(r"(19|20)\d{6}|[3-5]\d{4}", text) for text in texts)
            and "date" in table.names[j].lower()
        )
    stamps = map(dates.split, texts)
    return table.kinds[j] == "date" and not any(stamp and stamp.clock for stamp in stamps)


def _codes(keys: Any) -> tuple[Indices, int]:
    """A number for each distinct key, and how many there are."""
    if isinstance(keys, np.ndarray) and keys.dtype != object:
        distinct, codes = np.unique(keys, return_inverse=True)
        return codes, len(distinct)
    known: dict[Any, int] = {}
    return np.array([known.setdefault(key, len(known)) for key in keys]), len(known)


def _grouping(table: Table, clock: Clock, free: Sequence[int]) -> tuple[float, list[int]]:
    """How often each time appears, and the fewest columns that tell its rows apart."""
    keys, rows = clock.labels if clock.keys is None else clock.keys, len(clock.labels)
    if clock.keys is not None and (np.all(keys[1:] > keys[:-1]) or np.all(keys[1:] < keys[:-1])):
        return 1, []
    times, count = _codes(keys)
    if count > 0.8 * rows or count < _FEWEST_IN_GROUP:
        return rows / count, []
    candidates = {}
    for j in sorted(free, key=lambda j: table.kinds[j] != "text")[:20]:
        column = table.cells[j]
        if table.kinds[j] == "text" and column[0] != "" and column[1] == "":  # once for its rows
            column = cells.carried_on(column)
        codes, groups = _codes(column)
        if table.kinds[j] in ("text", "number") and 1 < groups <= rows / _FEWEST_IN_GROUP:
            candidates[j] = codes
    for size in (1, 2, 3):
        for chosen in itertools.combinations(list(candidates)[:8], size):
            group: Indices = np.zeros(rows, np.int64)
            for j in chosen:
                group, groups = _codes(group * rows + candidates[j])
            # The series must share their times, and each may have a few rows twice.
            apart = _codes(group * count + times)[1] >= 0.98 * rows
            if apart and groups <= min(rows / _FEWEST_IN_GROUP, 3 * rows / count):
                return rows / count, list(chosen)
    return rows / count, []


def _why_no_signal(table: Table, j: int) -> str | None:
    kind, name = table.kinds[j], clocks.words(table.names[j])
    if kind != "number":
        return {"missing": "empty", "text": "text"}.get(
            kind, None if _DURATION.search(name) else "a time"
        )
    if _IDENTIFIER.fullmatch(name):
        return "an identifier"
    values = table.peek(j)
    counts = _is_even(values) and abs(values[1] - values[0]) == 1
    if counts or (_COUNTER.fullmatch(name) and (_direction(values) > 0.7 or name != "index")):
        return "a row number"
    if _is_even(values):
        return "evenly spaced"
    return (
        "constant"
        if np.nanmin(values, initial=np.inf) == np.nanmax(values, initial=-np.inf)
        else None
    )


def _signals(table: Table, free: Sequence[int], reasons: dict[int, str]) -> list[int]:
    """The columns that measure something. `reasons` gains why each other one does not."""
    for j in free:
        if j not in reasons and (reason := _why_no_signal(table, j)):
            reasons[j] = reason
    values = [j for j in free if j not in reasons]
    for fallback in ("evenly spaced", "constant", "text"):
        found = [j for j in free if reasons.get(j) == fallback]
        values = values or (found if fallback != "text" or len(found) == 1 else [])
    if not values:
        raise InputError(
            "No column is evidently the signal: a time or a row number is not one. The columns "
            f"are {listed(table.names, 20)}. Name it with --column."
        )
    return values


def choose(
    table: Table,
    values: Sequence[int] = (),
    time: Sequence[int] | None = None,
    by: Sequence[int] | None = None,
    taken: Sequence[int] = (),
    live: bool = False,
) -> Roles:
    """Complete what the user has said, and tell what was chosen and what was left out.

    `time` and `by` are found if they are None, and `values` if it is empty. `taken` are the
    columns with other uses. A `live` table is the start of a stream, whose times are mere labels.
    """
    spoken_for = {*values, *(time or ()), *(by or ()), *taken}
    free = [j for j in range(len(table.names)) if j not in spoken_for]
    ranks = {}
    for j in free:
        try:
            if (rank := _rank_as_time(table, j)) is not None:
                ranks[j] = rank
        except InputError:
            if not values or (j == 0 and time is None):  # else a flaw in a column that is not used
                raise
    if not values and not any(table.kinds[j] == "number" and j not in ranks for j in free):
        # With nothing else to measure, `0:25:13` beside a date is a duration.
        durations = [j for j in free if table.kinds[j] == "clock" and (j > 0 or len(free) == 1)]
        if durations and not any(table.kinds[j] == "text" for j in free):
            ranks.pop(durations[-1], None)
            table.kinds[durations[-1]] = "number"
    said = []
    if time is None:
        time = _time_columns(table, ranks) if ranks else []
        said += [f"time: {_joined(table, time)} (--time)"] * bool(time)
    clock = (
        None if not time else clocks.leniently(table, time) if live else clocks.read(table, time)
    )
    free = [j for j in free if j not in time]
    repeats = 1.0
    if by is None:
        measures = [j for j in free if table.kinds[j] == "number" and j not in ranks]
        names = [j for j in free if j not in ranks and (values or measures not in ([], [j]))]
        repeats, by = _grouping(table, clock, names) if clock else (1, [])
        free = [j for j in free if j not in by]
    if not values:
        reasons = dict.fromkeys(ranks, "a time")
        values = _signals(table, free, reasons)
        if not time and table.hints.turn is None and turning.is_wide(len(values), len(table.lines)):
            raise InputError(
                f"The table has {len(values):,} columns of numbers and only {len(table.lines)} "
                "row(s). If each row is a series, give --turn yes. If not, give --turn no."
            )
        said.insert(0, f"values: {listed([table.names[j] for j in values])} (--column)")
        left_out = collections.defaultdict(list)
        for j in (j for j in free if j in reasons and j not in values):
            left_out[reasons[j]].append(table.names[j])
        why = "; ".join(f"{listed(names, 12)} ({reason})" for reason, names in left_out.items())
        table.hints.tell(f"Using {'; '.join(said)}." + f" Left out: {why}." * bool(why))
    elif said:
        table.hints.tell(f"Using {said[0]}.")
    if (
        repeats >= 1.25
        and not live
        and clock is not None
        and (by or (clock.keys is not None and not clock.cyclic))
    ):
        often = f"Each time appears {'about ' * (repeats % 1 > 0)}{repeats:.3g} times"
        table.hints.tell(
            f"{often}, once for each {_joined(table, by)}: taken as --by {_joined(table, by)}. "
            "For one series of all the rows, give --by none."
            if by
            else f"{often}. If the rows belong to several series, name their column with --by."
        )
    return Roles(list(values), list(time), list(by), clock)


def _joined(table: Table, columns: Sequence[int]) -> str:
    return "+".join(table.names[j] for j in columns)


def groups(table: Table, by: Sequence[int]) -> dict[str, Indices]:
    """The rows of each group, in the order in which the file first names them."""
    columns = []
    for j in by:
        table.fill_down(j)
        columns.append(table.labels(j).tolist())
        if None in columns[-1]:
            table.refuse(j, columns[-1].index(None), "but each row needs its group. Give it one.")
    rows = collections.defaultdict(list)
    for row, labels in enumerate(zip(*columns, strict=True)):
        rows[labels].append(row)
    return {" / ".join(labels): np.array(members) for labels, members in rows.items()}


def in_order(keys: NDArray[Any], rows: Indices) -> Indices:
    """`rows` from the oldest to the newest."""
    stamps = keys[rows]
    if stamps[0] > stamps[-1] and np.all(stamps[1:] <= stamps[:-1]):
        return rows[::-1]
    return rows if np.all(stamps[1:] >= stamps[:-1]) else rows[np.argsort(stamps, kind="stable")]


def arrange(clock: Clock | None, rows: Indices) -> tuple[Indices, NDArray[Any] | None]:
    """`rows` in the order of time, and their labels."""
    if clock is None or clock.keys is None:
        return rows, None if clock is None else clock.labels[rows]
    if clock.cyclic:
        steps = np.diff(clock.keys[rows])
        for way in (1, -1):
            back = steps[way * steps < 0]
            if (
                0 < 2 * len(back) <= np.sum(way * steps > 0)
                and np.abs(back).min() > np.ptp(clock.keys) / 2
            ):
                # As text, since a model would take the numbers for a time that runs backwards.
                return rows[::way], clock.labels[rows[::way]].astype(str).astype(object)
    rows = in_order(clock.keys, rows)
    return rows, clock.labels[rows]
