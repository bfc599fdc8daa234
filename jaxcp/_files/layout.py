"""Finding the table among a file's rows: its title, header, body and footer."""

import collections
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxcp._errors import InputError
from jaxcp._files.dates import is_date
from jaxcp._files.delimited import TextGrid
from jaxcp._files.hints import Hints
from jaxcp._files.numbers import MISSING, is_number

_TOTAL = re.compile(r"(?i)((grand|sub) ?)?(totals?|sum|mean|average)\b.*")
_UNIT = re.compile(r"[(\[].*[)\]]|-*")
_TOP = 100  # rows within which the body must begin


class TableLayout(NamedTuple):
    """A table by columns."""

    names: list[str]
    kinds: list[str]  # "number", "date", "text", or "missing" if there is nothing else
    columns: list[tuple[str, ...]]
    lines: list[int]


def _kind(text: str, hints: Hints) -> str:
    if text.lower() in MISSING or text in hints.missing:
        return "missing"
    return "number" if is_number(text) else "date" if is_date(text) else "text"


def _column_kind(cells: Sequence[str], hints: Hints) -> str:
    """The commonest kind in a spread of the cells. A tie goes to the later ones, not the header."""
    filled = [text for text in cells if text]
    spread = filled[:: -max(1, len(filled) // 60)]
    kinds = collections.Counter(_kind(text, hints) for text in spread)
    del kinds["missing"]
    return kinds.most_common(1)[0][0] if kinds else "missing"


def _by_column(rows: Sequence[tuple[str, ...]]) -> list[tuple[str, ...]]:
    width = max(map(len, rows), default=0)
    return [tuple([row[j] if j < len(row) else "" for row in rows]) for j in range(width)]


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _first_of_body(rows: list[tuple[str, ...]], hints: Hints) -> int:
    """The first row that holds a number or a date where the columns below it do."""
    kinds = [_column_kind(cells, hints) for cells in _by_column(rows[: 4 * _TOP])]
    typed = [j for j, kind in enumerate(kinds) if kind in ("number", "date")]
    if not typed:  # labels only: the body begins with the first that comes again
        counts = collections.Counter(rows)
        return next((i for i, row in enumerate(rows[:10]) if counts[row] > 1), 1)
    seen_header = False
    for i, row in enumerate(rows[:_TOP]):
        found = [_kind(row[j], hints) if j < len(row) else "missing" for j in typed]
        fitting = sum(kind == kinds[j] for kind, j in zip(found, typed, strict=True))
        foreign = len(typed) - fitting - found.count("missing")
        counted = row[:1] == ("",) and row[1:] == tuple(map(str, range(len(row) - 1)))  # by pandas
        if fitting and not counted and (seen_header or not foreign):
            return i
        if seen_header and not foreign and _filled(row) and not all(map(_UNIT.fullmatch, row)):
            return i
        seen_header |= not fitting and foreign == len(typed) and _filled(row) >= len(kinds) - 1
    return 1


def _split_off_header(
    rows: list[tuple[str, ...]], grid: TextGrid, hints: Hints
) -> tuple[int | None, int]:
    """The position of the header, if there is one, and of the first row of the body."""
    if grid.named or hints.header == "yes":
        return 0, 1
    if hints.header == "no":
        return None, 0
    first = _first_of_body(rows, hints)
    width = max(map(_filled, rows[first : first + 20]), default=1)
    above = [i for i in range(first) if _filled(rows[i]) >= max(width - 1, min(width, 2))]
    above = above or [i for i in range(first) if len(rows[i]) == width and not rows[i][0]]
    named = [i for i in above if not all(map(_UNIT.fullmatch, rows[i]))]
    if width == 1 and len(named) > 1 and any(map(is_number, rows[named[-1]][0].split())):
        return named[-2], named[-1]  # a flawed first value, and not a header under a title
    return (named[-1] if named else None), first


def _footer(rows: list[tuple[str, ...]], kinds: list[str], hints: Hints) -> int:
    """How many of the last rows are totals or notes."""

    def is_footer(row: tuple[str, ...]) -> bool:
        j, text = next(((j, text) for j, text in enumerate(row) if text), (0, ""))
        if _kind(text, hints) != "text":
            return False
        alone = _filled(row) == 1 and (len(kinds) > 1 or " " in text) and kinds != ["text"]
        return alone or (
            bool(_TOTAL.fullmatch(text)) and (kinds[j] != "text" or row not in rows[:-1])
        )

    return sum(1 for _ in itertools.takewhile(is_footer, reversed(rows[1:][-10:])))


def lay_out(grid: TextGrid, hints: Hints) -> TableLayout:
    """The table in `grid`. What is left out is told to the user."""
    # In a file of one column, a cell that is there but empty is a missing value.
    one_column = max(map(len, grid.rows), default=0) == 1
    kept = [i for i, row in enumerate(grid.rows) if any(row) or grid.named or (row and one_column)]
    rows, lines = [grid.rows[i] for i in kept], [grid.lines[i] for i in kept]
    header, first = _split_off_header(rows, grid, hints) if rows else (None, 0)
    if first >= len(rows):
        raise InputError("The file has no rows of data. Give a table with one row for each value.")
    if skipped := [lines[i] for i in range(first) if i != header]:
        hints.tell(f"Left out line(s) {', '.join(map(str, skipped))} above the data.")
    names = () if header is None else rows[header]
    body = [i for i in range(first, len(rows)) if grid.named or rows[i] != names]
    rows, lines = [rows[i] for i in body], [lines[i] for i in body]
    if one_column and kept[-1] - kept[first] >= len(kept) - first:
        hints.tell("Left out blank lines. To keep the place of a missing value, write NA.")
    columns = _by_column(rows)
    kinds = [_column_kind(cells, hints) for cells in columns]
    if count := 0 if grid.named else _footer(rows, kinds, hints):
        hints.tell(f"Left out line(s) {', '.join(map(str, lines[-count:]))} below the data.")
        columns, lines = [cells[:-count] for cells in columns], lines[:-count]
    if names and len(names) == len(columns) - 1 and all(columns[-1]) and _counts_rows(columns[0]):
        names = ("", *names)  # R writes no name above its row names
    for cells in columns[len(names) if names else len(columns) :]:
        if any(cells):
            line = next(line for line, text in zip(lines, cells, strict=True) if text)
            raise InputError(
                f"Line {line} has more cells than the header has names ({len(names)}). Put "
                "quotation marks around cells that hold the delimiter, or give --delimiter."
            )
    if header is None:
        hints.tell(
            "The file has no header: its columns are called 1, 2, ... (--header yes if it has)."
        )
    names += ("",) * (len(columns) - len(names))
    used = [j for j, cells in enumerate(columns) if names[j] or any(cells)]
    return TableLayout(
        [names[j] or str(place) for place, j in enumerate(used, 1)],
        [kinds[j] for j in used],
        [columns[j] for j in used],
        lines,
    )


def _counts_rows(cells: Sequence[str]) -> bool:
    return all(text == str(i) for i, text in enumerate(cells, 1))
