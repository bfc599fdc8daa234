"""Tables on their side, with a series in each row."""

import re

from jaxcp._files import header, source
from jaxcp._files.cells import Columnar, as_text, folded
from jaxcp._files.hints import Hints, listed
from jaxcp._files.times import dates

_FEWEST_PERIODS = 4
_COUNT = re.compile(r"(?i)(t|time|day|month|period|hour|step)?[ _]?\d{1,3}")
_TIME_NAME = re.compile(r"date|time|year|month|week|day|hour")


def _period(name: str, named_rows: bool) -> str | None:
    """The time that a column's name states, if it does. `Day 3` does only if rows have names."""
    if named_rows and _COUNT.fullmatch(name):
        return name
    if year := header.year_in(name):
        return str(year)
    return name if dates.kind(name) or name.lower() in dates.MONTHS else None


def is_wide(columns: int, rows: int) -> bool:
    """Whether a table has so many columns for its rows that the rows may be the series."""
    return columns >= 8 and columns > 2 * rows


def _calendar(frame: Columnar, hints: Hints) -> Columnar | None:
    """A table of years by months, or of months by years, as one series."""
    if not 1 < len(frame.lines) <= 1000 or len(frame.names) < 3:
        return None
    sides = frame.names, list(map(as_text, frame.columns[0]))
    for across in (True, False):  # whether the months run along the top
        months, years = (
            {i: found for i, text in enumerate(side) if (found := read(text))}
            for side, read in zip(sides[:: 2 * across - 1], (_month, header.year_in), strict=True)
        )
        if sorted(months.values()) == list(range(1, 13)) and len(set(years.values())) > 1:
            break
    else:
        return None
    places = [(i, j) if across else (j, i) for i in years for j in months]
    rest = sorted(set(range(1, len(frame.names))) - {j for _, j in places})
    below = [line for i, line in enumerate(frame.lines) if i not in (years if across else months)]
    if hints.turn == "yes" and (rest or below):
        names = [*(frame.names[j] or j + 1 for j in rest), *(f"line {line}" for line in below)]
        hints.tell(f"Left out {listed(names)}: neither a month nor a year.")
    times = tuple(f"{year}-{month:02}" for year in years.values() for month in months.values())
    columns = [times, tuple(frame.columns[j][i] for i, j in places)]
    return Columnar(
        ["time", "value"], columns, [frame.lines[i] for i, _ in places], frame.delimiter
    )


def _month(name: str) -> int | None:
    return dates.MONTHS.get(name.lower().rstrip("."))


def upright(frame: Columnar, kinds: list[str], hints: Hints) -> Columnar:
    """The table with a series in each column: turned, if it has its times along the top."""
    numeric = [j for j, kind in enumerate(kinds) if kind in ("number", "missing")]
    periods = {j: time for j in numeric if (time := _period(frame.names[j], kinds[0] == "text"))}
    dated = len(periods) >= _FEWEST_PERIODS and 2 * len(periods) > len(numeric)
    # In the corner, "Date" may name the column below it or the row beside it.
    listing = kinds[0] == "text" and not _month(as_text(frame.columns[0][0]))
    timed = "date" in kinds or (_TIME_NAME.fullmatch(folded(frame.names[0])) and not listing)
    if unfolded := _calendar(frame, hints):
        if hints.turn == "yes":
            return unfolded
        if hints.turn is None:
            hints.tell(
                "The table is a calendar. To read it as one monthly series, give --turn yes."
            )
    bare = frame.delimiter and not any(frame.names) and is_wide(len(numeric), len(frame.lines))
    if hints.turn == "no" or not numeric or (hints.turn is None and (timed or not (dated or bare))):
        return frame
    unnamed_index = not frame.names[0] and any(frame.names)
    along = list(periods) if dated else [j for j in numeric if j or not unnamed_index]
    source.limit_shape(len(along), len(frame.lines))
    texts = [j for j, kind in enumerate(kinds) if kind == "text"] or [0] * (0 not in along)
    labels = [list(map(as_text, frame.columns[j])) for j in texts]
    unique = [column for column in labels if len(set(column)) == len(column)]
    telling = unique[:1] or [column for column in labels if len(set(column)) > 1]
    names = [" ".join(parts).strip() for parts in zip(*telling, strict=True)]
    names = names or [""] * len(frame.lines)
    columns = list(zip(*(frame.columns[j] for j in along), strict=True))
    if any(frame.names):
        names = ["time", *names]
        columns = [tuple(periods.get(j, frame.names[j]) for j in along), *columns]
    rest = [
        frame.names[j] or j + 1
        for j in sorted(set(numeric) - {*along, *texts})
        if kinds[j] == "number"
    ]
    if hints.turn is None:
        hints.tell("Turned the table: each row of the file is a series. If not, give --turn no.")
    if rest:
        hints.tell(f"Left out the column(s) {listed(rest)}: not a time.")
    return Columnar(
        names, list(columns), [j + 1 for j in along], frame.delimiter, {}, frame.epoch, True
    )
