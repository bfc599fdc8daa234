"""Columns that hold a part of a date, such as the year or the hour."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcp._files import cells
from jaxcp._files.cells import as_text
from jaxcp._files.times import dates
from jaxcp._numerics.host import Floats

if TYPE_CHECKING:
    from jaxcp._files.table import FileTable

# Each part of a date: its names, the abbreviations that could also name a measurement, its range.
_PARTS = {
    "year": ("year|yr|yy|yyyy|jahr|année|annee|año|ano|anno|jaar|fy", "y", 1000, 2999),
    "quarter": ("quarter|qtr|quartal|trimestre", "q", 1, 4),
    "month": ("month|monat|mois|mes|mês|mese|maand", "mon|mo|mm|mth|mnth|m|period", 1, 12),
    "week": ("week|woche|semaine|semana|weekno|weeknum", "wk|kw|cw", 0, 54),
    "weekday": ("weekday|day of week|dayofweek|dow", "wday", 0, 7),
    "day of year": ("day of year|dayofyear|doy|yday|julian day", "jday", 1, 366),
    "day": ("day|day of month|dayofmonth|jour|día|dia|giorno", "dd|dy|da|tag|dag|d", 1, 31),
    "hour": ("hour( (ending|beginning|of day))?|stunde|heure|hora", "hr|hh|h", 0, 24),
    "minute": ("minute", "min|mi|mn|mm", 0, 59),
    "second": ("second", "sec|ss", 0, 60),
}
_WRITTEN = {
    "year": r"fy[- ]?(\d{4}|\d\d)",
    "quarter": r"q0?([1-4])",
    "month": r"m(0?[1-9]|1[0-2])",
    "week": r"(?:w|wk|kw|week) ?(\d\d?)",
}


def words(name: str) -> str:
    """A column's name as plain words, without its unit: `elapsedTime [s]` is "elapsed time"."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"(?<=.)[(\[].*[)\]]", "", name))
    return cells.folded(re.sub(r"[-./@:]", " ", name))


def part_of(table: FileTable, j: int) -> tuple[str, Floats] | None:
    """Which part of a date a column holds, such as "month", and its values as numbers."""
    if table.kinds[j] in ("text", "date"):
        return _written_part(table, j)
    name = re.sub(
        r" (no|nr|num|number)$|(?<!day) of year$|^(calendar|fiscal|iso) ", "", words(table.names[j])
    )
    if re.fullmatch(r"time|hhmm|uhrzeit", name) and _is_hour_and_minute(table, j):
        return "hour and minute", table.peek(j)
    for part, (names, short, low, high) in _PARTS.items() if table.kinds[j] == "number" else ():
        if re.fullmatch(rf"(\w+ )?({names})|{short}", name):
            values = table.peek(j)
            known = values[~np.isnan(values)]
            if not len(known) or known.min() < low or known.max() > high or np.any(known % 1):
                continue
            steps = np.diff(known)
            steps = steps[steps != 0]
            usual = np.unique(steps, return_counts=True)[1].max(initial=0)
            # A name that leaves a doubt needs values that run as a calendar's do.
            runs = usual >= 0.7 * len(steps) if len(steps) > 2 else _has_year(table, j)
            if re.fullmatch(names, name) or runs:
                return part, values
    return None


def _is_hour_and_minute(table: FileTable, j: int) -> bool:
    """Whether numbers such as 0930 follow a date that spans several rows."""
    if table.kinds[j] != "number" or j == 0 or table.kinds[j - 1] != "date":
        return False
    days, values = list(table.cells[j - 1][:12]), table.peek(j)
    valid = np.all((values >= 0) & (values <= 2400) & (values % 100 < 60) & (values % 1 == 0))
    return bool(valid and values.max() >= 100 and 2 * len(set(days)) <= len(days))


def _has_year(table: FileTable, j: int) -> bool:
    """Whether a year that spans several rows comes shortly before a column."""
    for k in range(max(j - 3, 0), j):
        if re.fullmatch(_PARTS["year"][0], words(table.names[k])):
            years = list(table.cells[k][:12])
            return 2 * len(set(years)) <= len(years)
    return False


def _written_part(table: FileTable, j: int) -> tuple[str, Floats] | None:
    """Months by name, or `FY21`, `Q1`, `M01` and `W01`."""

    def number(part: str, cell: Any) -> float:
        text = as_text(cell).lower().rstrip(".")
        if found := re.fullmatch(_WRITTEN[part], text):
            return dates.full_year(found[1]) if part == "year" else int(found[1])
        return dates.MONTHS.get(text, np.nan) if part == "month" else np.nan

    spread = cells.sample(table.cells[j], table.hints)
    for part in _WRITTEN:
        if all(number(part, cell) > 0 for cell in spread):
            known = {cell: number(part, cell) for cell in set(table.cells[j])}
            return part, np.array([known[cell] for cell in table.cells[j]], np.float64)
    return None
