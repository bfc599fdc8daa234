"""Telling a table's time and groups from its signal."""

import collections
import itertools
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._files import cells, clocks, dates, turning
from jaxcp._files.clocks import RowTimes
from jaxcp._files.hints import listed
from jaxcp._files.table import FileTable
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
_ENOUGH = 100_000  # rows by which to judge a column
_FEWEST_IN_GROUP = 3  # rows, on average


class Roles(NamedTuple):
    """What the columns are for."""

    values: list[int]
    time: list[int]
    by: list[int]
    clock: RowTimes | None


def _direction(values: Floats) -> float:
    """The share of the steps that go the commoner way."""
    some = values if len(values) <= _ENOUGH else np.append(values[:_ENOUGH], values[-1])
    steps = np.sign(np.diff(some[~np.isnan(some)]))
    return 0.5 + abs(float(steps.sum())) / (2 * int(np.count_nonzero(steps))) if steps.any() else 0


def _is_even(values: Floats) -> bool:
    """Whether there is one step throughout, as no measurement has."""
    if len(values) > _ENOUGH and not _is_even(values[:_ENOUGH]):
        return False
    if len(values) < 3 or not np.all(np.abs(values) < 1e100):
        return False
    steps = np.diff(values)
    one = abs(steps[0]) == 1 and values[0] % 1 == 0
    return bool((one or len(values) > 5) and np.ptp(steps) < 1e-6 * abs(steps[0]))


def _rank_as_time(table: FileTable, j: int) -> int | None:
    """How evidently a column places the rows rather than measures them: 0 is best."""
    name, kind = clocks.words(table.names[j]), table.kinds[j]
    named, part = " per " not in name and _TIME.fullmatch(name), clocks.part_of(table, j)
    if kind == "date" and part:
        return 1 if part[0] == "year" else 3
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
    direction = _direction(values)
    ordered = direction >= (0.9 if len(values) >= 20 else 1)
    if part:
        return 5 if not direction else 1 if part[0] == "year" else 3
    if named and (ordered or name in ("year", "date", "timestamp")):
        return 1
    if named and direction >= 0.75 and 4 <= len(np.unique(values)) <= len(values) / 2:
        return 1  # it starts again for each group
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
    return 4 if first and _is_even(values) and 0 < steps[0] != 1 else None


def _time_columns(table: FileTable, ranks: dict[int, int]) -> list[int]:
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
    elif best in parts.values() and {"month", "day"} <= set(parts):
        chain = [parts["month"], parts["day"]]
    if len(chain) == 1 and not _holds_days(table, best):
        return chain
    if of_day := [j for j in ranks if table.kinds[j] == "clock"]:
        return chain + of_day[:1]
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


def _codes(keys: Any) -> tuple[Indices, int]:
    """A number for each distinct key, and how many there are."""
    if isinstance(keys, np.ndarray) and keys.dtype != object:
        distinct, codes = np.unique(keys, return_inverse=True)
        return codes, len(distinct)
    known: dict[Any, int] = {}
    return np.array([known.setdefault(key, len(known)) for key in keys]), len(known)


def _grouping(table: FileTable, clock: RowTimes, free: Sequence[int]) -> tuple[float, list[int]]:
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


def _why_no_signal(table: FileTable, j: int) -> str | None:
    kind, name = table.kinds[j], clocks.words(table.names[j])
    if kind != "number":
        return {"missing": "empty", "text": "text"}.get(
            kind, None if _DURATION.search(name) else "a time"
        )
    if _IDENTIFIER.fullmatch(name):
        return "an identifier"
    values = table.peek(j)
    counts = _is_even(values) and abs(values[1] - values[0]) == 1
    # An index of prices is a measurement.
    measured = name == "index" and (_direction(values) < 0.7 or np.any(values % 1 > 0))
    if counts or (_COUNTER.fullmatch(name) and not measured):
        return "a row number"
    if _is_even(values):
        return "evenly spaced"
    return (
        "constant"
        if np.nanmin(values, initial=np.inf) == np.nanmax(values, initial=-np.inf)
        else None
    )


def _signals(table: FileTable, free: Sequence[int], reasons: dict[int, str]) -> list[int]:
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


def _times(table: FileTable, free: Sequence[int], strict: Collection[int]) -> dict[int, int]:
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


def _find_duration(table: FileTable, free: Sequence[int], ranks: dict[int, int]) -> None:
    """With nothing else to measure, `0:25:13` beside a date is a duration and no time of day."""
    others = any(table.kinds[j] in ("number", "text") and j not in ranks for j in free)
    found = [j for j in free if table.kinds[j] == "clock" and (j > 0 or len(free) == 1)]
    if found and not others:
        ranks.pop(found[-1], None)
        table.kinds[found[-1]] = "number"


def _left_out(table: FileTable, reasons: dict[int, str]) -> str:
    names = collections.defaultdict(list)
    for j, reason in sorted(reasons.items()):
        names[reason].append(table.names[j])
    parts = [f"{listed(columns, 12)} ({reason})" for reason, columns in names.items()]
    return f" Left out: {'; '.join(parts)}." if parts else ""


def _series_column(
    table: FileTable, clock: RowTimes | None, free: Sequence[int], live: bool
) -> tuple[list[int], str]:
    """The columns that tell several series apart, and what to tell the user."""
    if table.series is not None and table.series in free:
        by, cause = [table.series], "The file holds several series"
    elif clock is None:
        return [], ""
    else:
        repeats, by = _grouping(table, clock, free)
        cause = f"Each time appears {'about ' * (repeats % 1 > 0)}{round(repeats, 1):,g} times"
        if not by:
            doubtful = repeats >= 1.25 and clock.keys is not None and not clock.cyclic and not live
            advice = "If the rows belong to several series, name their column with --by."
            return [], f"{cause}. {advice}" if doubtful else ""
        cause += f", once for each {_joined(table, by)}"
    if live:
        raise InputError(f"{cause}. Pipe in the rows of one, or give --time none to take them all.")
    return by, f"{cause}: taken as --by {_joined(table, by)}. To pool the rows, give --by none."


@np.errstate(all="ignore")  # a column may hold infinities, which are refused if it is used
def choose(
    table: FileTable,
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
    ranks = _times(table, free, set(free) if not values else {0} if time is None else ())
    if not values:
        _find_duration(table, free, ranks)
    said, left_out, of_groups = list[str](), "", ""
    if time is None:
        time = _time_columns(table, ranks) if ranks else []
        said = [f"time: {_joined(table, time)} (--time)"] if time else []
    clock = (clocks.leniently if live else clocks.read)(table, time) if time else None
    free = [j for j in free if j not in time]
    if by is None:
        measures = [j for j in free if table.kinds[j] == "number" and j not in ranks]
        names = [j for j in free if j not in ranks and (values or measures not in ([], [j]))]
        by, of_groups = _series_column(table, clock, names, live)
        free = [j for j in free if j not in by]
    if not values:
        reasons = {j: "a time" for j in free if j in ranks}
        values = _signals(table, free, reasons)
        count = table.kinds.count("number")
        if not time and table.hints.turn is None and turning.is_wide(count, len(table.lines)):
            raise InputError(
                f"The table has {count:,} columns of numbers and only {len(table.lines)} "
                "row(s). If each row is a series, give --turn yes. If not, give --turn no."
            )
        said.insert(0, f"values: {listed([table.names[j] for j in values])} (--column)")
        left_out = _left_out(table, {j: reasons[j] for j in reasons.keys() - set(values)})
    if said:
        table.hints.tell(f"Using {'; '.join(said)}.{left_out}")
    if of_groups:
        table.hints.tell(of_groups)
    return Roles(list(values), list(time), list(by), clock)


def _joined(table: FileTable, columns: Sequence[int]) -> str:
    return "+".join(table.names[j] for j in columns)


def groups(table: FileTable, by: Sequence[int]) -> dict[str, Indices]:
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


def arrange(clock: RowTimes | None, rows: Indices) -> tuple[Indices, NDArray[Any] | None]:
    """`rows` in the order of time, and their labels."""
    if clock is None or clock.keys is None:
        return rows, None if clock is None else clock.labels[rows]
    if clock.cyclic:
        steps = np.diff(clock.keys[rows])
        forward, back = np.sum(steps > 0), np.sum(steps < 0)
        if (
            forward
            and back
            and (clock.labels.dtype == object or 2 * min(forward, back) <= max(forward, back))
        ):
            rows = rows[::-1] if back >= 3 * forward else rows
            # As text, since a model would take the numbers for a time that runs backwards.
            return rows, clock.labels[rows].astype(str).astype(object)
    rows = in_order(clock.keys, rows)
    return rows, clock.labels.take(rows)
