"""Finding the columns that tell several series in one long table apart."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcp._errors import InputError
from jaxcp._files import cells
from jaxcp._files.times import dates
from jaxcp._files.times.clocks import RowTimes
from jaxcp._numerics.host import Indices

if TYPE_CHECKING:
    from jaxcp._files.table import FileTable

_FEWEST_IN_GROUP = 3  # rows, on average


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


def _alternating(table: FileTable, free: Sequence[int]) -> int | None:
    """A column of a few names that take turns, as hosts do whose clocks differ a little."""
    for j in free:
        some = list(table.cells[j][:1000]) if table.kinds[j] == "text" else []
        turns = sum(a != b for a, b in itertools.pairwise(some))
        few = 1 < len(set(some)) <= min(len(some) // 10, 50) and "" not in some
        if few and 3 * turns > len(some) and not dates.is_weekday(cells.as_text(some[0])):
            return j
    return None


def find(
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
            if not doubtful and (j := _alternating(table, free)) is not None:
                name, remedy = (
                    table.names[j],
                    "pipe in one" if live else f"give --by {table.names[j]}",
                )
                return [], f"The rows alternate in {name}. If each is its own series, {remedy}."
            return [], f"{cause}. {advice}" if doubtful else ""
        cause += f", once for each {table.joined(by)}"
    if live:
        raise InputError(f"{cause}. Pipe in the rows of one, or give --time none to take them all.")
    return by, f"{cause}: taken as --by {table.joined(by)}. To pool the rows, give --by none."
