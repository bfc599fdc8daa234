"""A column of cells as numbers, with one decimal mark and in one unit."""

from __future__ import annotations

import contextlib
import datetime
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._files import cells
from jaxcp._files.cells import as_text
from jaxcp._files.values import numbers, units
from jaxcp._numerics.host import Floats

if TYPE_CHECKING:
    from jaxcp._files.table import FileTable

_SIGN = re.compile(f"[%{numbers.CURRENCY}]")


class NumberColumn(NamedTuple):
    """The numbers, and what the user is to be told of them."""

    values: Floats
    notes: dict[str, str]  # by kind
    unit: str = ""
    above: Sequence[int] = ()  # the rows that hold a lower bound


def _decimal_mark(table: FileTable, j: int, notes: dict[str, str]) -> str:
    """By the flag, the column, the other columns of numbers, and last the delimiter."""
    column = table.cells[j]
    if mark := table.hints.decimal or units.decimal_mark(column) or table.usual_mark():
        return mark

    for sign in ".,":
        for row, cell in enumerate(column):
            if isinstance(cell, str) and sign in cell and units.is_quantity(cell):
                if (mark := units.assumed_mark(cell, table.delimiter)) is None:
                    problem = "whose mark may be decimal or separate thousands."
                    table.refuse(j, row, f"{problem} Give --decimal . or --decimal ,")
                if sign == "," and (found := units.parse_quantity(cell, mark)):
                    notes["commas"] = (
                        f"Read {cell!r} in column {table.names[j]!r} as {found.value:g}. If "
                        "that is wrong, give --decimal."
                    )
                break
    return mark or "."


def parse(table: FileTable, j: int) -> NumberColumn:
    """Column `j`, or an error that names the first cell that is no number."""
    column, hints = table.cells[j], table.hints
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        parsed = NumberColumn(column.astype(np.float64), {})
    elif (plain := _plain(table, j)) is not None:
        parsed = NumberColumn(plain, {})
    else:
        parsed = _cell_by_cell(table, j)
    for text in hints.missing:  # so that --missing -999 also finds -999.0, and typed cells
        if (value := numbers.parse_number(text, hints.decimal or ".")) is not None:
            parsed.values[parsed.values == value] = np.nan
    return parsed


def _plain(table: FileTable, j: int) -> Floats | None:
    """A column of plain numbers in one pass, if the decimal mark is not in doubt."""
    column = table.cells[j]
    spread = cells.sample(column, table.hints)
    mark = table.hints.decimal or units.decimal_mark(spread) or table.usual_mark()
    if mark is None and table.delimiter == ";":
        return None
    if hasattr(column, "floats"):
        return column.floats(mark or ".")
    if mark != "," and all(type(c) is float or (type(c) is str and "_" not in c) for c in column):
        with contextlib.suppress(ValueError):
            return np.array([c if c != "" else np.nan for c in column], np.float64)
    return None


def _cell_by_cell(table: FileTable, j: int) -> NumberColumn:
    column, name = table.cells[j], table.names[j]
    notes: dict[str, str] = {}
    mark = _decimal_mark(table, j, notes)
    values, codes = np.full(len(column), np.nan), np.zeros(len(column), np.int32)
    firsts: dict[str, tuple[int, int]] = {}  # each unit's code, and its first row
    bounded: dict[int, list[int]] = {-1: [], 1: []}
    signs: dict[str, int] = {}  # the first row with each currency, or with a percentage
    for row, cell in enumerate(column):
        if cells.is_missing(cell, table.hints):
            continue
        found = units.parse_quantity(cell, mark) if isinstance(cell, str) else _typed(cell)
        if found is None:
            remedy = "Correct it, or give --missing with that text, or --decimal."
            if table.kinds[j] == "date":
                remedy = "The column holds dates. Name a column of values or durations."
            table.refuse(j, row, f"which is not a number. {remedy}")
        values[row] = found.value
        if found.value and (found.unit or abs(found.value) < np.inf):  # 0 needs no unit
            codes[row] = firsts.setdefault(found.unit, (len(firsts) + 1, row))[0]
        if found.bound:
            bounded[found.bound].append(row)
        if "remarks" not in notes and isinstance(cell, str) and units.REMARK.search(cell):
            notes["remarks"] = f"Read {cell!r} in column {name!r} as {found.value:g}."
        if isinstance(cell, str) and (sign := _SIGN.search(cell)):
            signs.setdefault(sign[0], row)
    if (row := signs.pop("%", -1)) >= 0:
        notes["percentages"] = f"Read {column[row]!r} in column {name!r} as {values[row]:g}."
    if len(signs) > 1:
        table.refuse(j, max(signs.values()), "but others are in another currency. Convert them.")
    unit = ""
    if any(firsts):
        unit, notes["units"] = _to_one_unit(table, j, values, codes, firsts)
    if rows := bounded[-1] + bounded[1]:
        examples = [f"{column[r[0]]!r} as {values[r[0]]:g}" for r in bounded.values() if r]
        notes["bounds"] = (
            f"Column {name!r} has {len(rows):,} bound(s): read {' and '.join(examples)}. To "
            "leave them out, give --missing with that text."
        )
    return NumberColumn(values, notes, unit, bounded[1])


def _to_one_unit(
    table: FileTable,
    j: int,
    values: Floats,
    codes: NDArray[Any],
    firsts: dict[str, tuple[int, int]],
) -> tuple[str, str]:
    """Convert `values` to their commonest unit. Returns it, and what to tell the user."""
    counts = np.bincount(codes)
    ranked = sorted(firsts, key=lambda unit: -counts[firsts[unit][0]])
    base = units.common_base(ranked)
    if base is None:
        odd = next(u for i, u in enumerate(ranked) if units.common_base(ranked[: i + 1]) is None)
        usual = as_text(table.cells[j][firsts[ranked[0]][1]])
        table.refuse(
            j,
            firsts[odd][1],
            f"which is not in the unit of {usual!r}. Correct it, or give --missing with that text.",
        )
    target = "" if base == "" and len(ranked) > 1 else ranked[0]
    factors = [(units.size_in(u, base) or 1) / (units.size_in(target, base) or 1) for u in firsts]
    with np.errstate(over="ignore"):
        values *= np.array([1.0, *factors])[codes]
    row = firsts[next(unit for unit in reversed(ranked) if unit)][1]
    return target, (
        f"Read column {table.names[j]!r} as numbers{f' in {target}' if target else ''}: "
        f"{as_text(table.cells[j][row])!r} is {values[row]:g}."
    )


def _typed(cell: Any) -> units.WrittenNumber | None:
    """The quantity in a cell that is not text."""
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell, None) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        return units.WrittenNumber(cell.total_seconds(), "s")
    try:
        if isinstance(cell, np.timedelta64):
            return units.WrittenNumber(float(cell / np.timedelta64(1, "s")), "s")
        return None if isinstance(cell, np.datetime64) else units.WrittenNumber(float(cell))
    except (TypeError, OverflowError):
        return None
