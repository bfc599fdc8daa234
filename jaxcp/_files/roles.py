"""Telling a table's time and groups from its signal."""

import collections
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._files import grouping, turning
from jaxcp._files.hints import listed
from jaxcp._files.table import FileTable
from jaxcp._files.times import clocks, finding
from jaxcp._files.times.clocks import RowTimes
from jaxcp._files.times.parts import words
from jaxcp._numerics.host import Indices

_COUNTER = re.compile(r"#|no|nr|idx|index|obs|row( ?(number|no|id))?|unnamed.*|index level.*")
_COUNTED = re.compile(
    r"(global |train )?(step|iter(ation)?|sample|frame|cycle|tick|generation|round|trial|run|build"
    r"|seq(uence)?|record|episode|batch)( (no|nr|num|number|index))?"
)
_FRACTION = re.compile(r"(.* )?secs?,(.* )?(n|u|nano)secs?")  # two columns that make one time stamp
_IDENTIFIER = re.compile(r"(.* )?(id|pid|uid|uuid)")


class Roles(NamedTuple):
    """What the columns are for."""

    values: list[int]
    time: list[int]
    by: list[int]
    clock: RowTimes | None


def _why_no_signal(table: FileTable, j: int) -> str | None:
    kind, name = table.kinds[j], words(table.names[j])
    if kind != "number":
        return {"missing": "empty", "text": "text"}.get(
            kind, None if finding.DURATION.search(name) else "a time"
        )
    if j and _FRACTION.fullmatch(f"{words(table.names[j - 1])},{name}"):
        return "a time"
    if _IDENTIFIER.fullmatch(name):
        return "an identifier"
    values = table.peek(j)
    counts = finding.is_even(values) and abs(values[1] - values[0]) == 1
    # An index of prices is a measurement.
    measured = name == "index" and (finding.share_in_order(values) < 0.7 or np.any(values % 1 > 0))
    counts = counts or bool(_COUNTED.fullmatch(name) and finding.share_in_order(values) == 1)
    if counts or (_COUNTER.fullmatch(name) and not measured):
        return "a row number"
    if finding.is_even(values):
        return "evenly spaced"
    return (
        "constant"
        if np.nanmin(values, initial=np.inf) == np.nanmax(values, initial=-np.inf)
        else None
    )


def _signals(
    table: FileTable, free: Sequence[int], reasons: dict[int, str], apart: bool
) -> list[int]:
    """The columns that measure something. `reasons` gains why each other one does not."""
    for j in free:
        if j not in reasons and (reason := _why_no_signal(table, j)):
            reasons[j] = reason
    values = [j for j in free if j not in reasons]
    if len(values) > 1 and not apart:  # together, a gap in one column would hide the whole row
        known = {j: np.count_nonzero(~np.isnan(table.peek(j))) for j in values}
        reasons |= {j: "mostly empty" for j in values if 4 * known[j] < max(known.values())}
        values = [j for j in values if j not in reasons]
    for fallback in ("evenly spaced", "constant", "text"):
        found = [j for j in free if reasons.get(j) == fallback]
        values = values or (found if fallback != "text" or len(found) == 1 else [])
    if values and table.kinds[values[0]] == "text":
        table.require_categories(values[0])
    if not values:
        raise InputError(
            "No column is evidently the signal: a time or a row number is not one. The columns "
            f"are {listed(table.names, 20)}.{_left_out(table, reasons)} Name it with --column."
        )
    return values


def _left_out(table: FileTable, reasons: dict[int, str]) -> str:
    names = collections.defaultdict(list)
    for j, reason in sorted(reasons.items()):
        names[reason].append(table.names[j])
    parts = [f"{listed(columns, 12)} ({reason})" for reason, columns in names.items()]
    return f" Left out: {'; '.join(parts)}." if parts else ""


@np.errstate(all="ignore")  # a column may hold infinities, which are refused if it is used
def choose(
    table: FileTable,
    values: Sequence[int] = (),
    time: Sequence[int] | None = None,
    by: Sequence[int] | None = None,
    taken: Sequence[int] = (),
    live: bool = False,
    apart: bool = False,
) -> Roles:
    """Complete what the user has said, and tell what was chosen and what was left out.

    `time` and `by` are found if they are None, and `values` if it is empty. `taken` are the
    columns with other uses. A `live` table is the start of a stream, whose times are mere labels.
    `apart` says that each column is to be analysed by itself.
    """
    spoken_for = {*values, *(time or ()), *(by or ()), *taken}
    free = [j for j in range(len(table.names)) if j not in spoken_for]
    ranks = finding.candidates(
        table, free, set(free) if not values else {0} if time is None else ()
    )
    if not values:
        finding.find_duration(table, free, ranks)
    said, left_out, of_groups = list[str](), "", ""
    if time is None:
        time = finding.best_columns(table, ranks) if ranks else []
        said = [f"time: {table.joined(time)} (--time)"] if time else []
    clock = (clocks.leniently if live else clocks.read)(table, time) if time else None
    free = [j for j in free if j not in time]
    if by is None:
        measures = [j for j in free if table.kinds[j] == "number" and j not in ranks]
        names = [j for j in free if j not in ranks and (values or measures not in ([], [j]))]
        by, of_groups = grouping.find(table, clock, names, live)
        free = [j for j in free if j not in by]
    if not values:
        reasons = {j: "a time" for j in free if j in ranks}
        values = _signals(table, free, reasons, apart or live or table.turned)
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
