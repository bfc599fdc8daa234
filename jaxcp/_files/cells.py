"""Cells and their kinds, and the two shapes in which a file's reader hands them over.

A cell is text without surrounding spaces, "" if it is empty, or a number, date or time that the
file's format has typed. A typed cell is never parsed again.
"""

import collections
import datetime
import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp._files.hints import Hints
from jaxcp._files.times import dates
from jaxcp._files.values import units
from jaxcp._files.values.numbers import MISSING, is_number

Cells = Any  # a column: a tuple of cells, a NumPy array or a `bulk.TextColumn`
Row = tuple[Any, ...]
TYPED = ("number", "date", "clock")
UNCOMPUTED = "=..."  # stands for a formula whose value a workbook does not hold

_SAMPLE = 60
_DOTTED_MONTH = re.compile(r"(0[1-9]|1[0-2])\.(19|20)\d\d")
_DIGITS = re.compile(r"-?\d+(\.\d+)?")


class Grid(NamedTuple):
    """Rows among which the table is still to be found, each with its line number."""

    rows: list[Row]
    lines: list[int]
    delimiter: str | None = None  # None unless the file is delimited text


class Columnar(NamedTuple):
    """A table by columns."""

    names: list[str]  # "" for a column without one
    columns: list[Cells]
    lines: Any  # the number by which a message names each row
    delimiter: str | None = None
    aliases: Mapping[int, Sequence[str]] = {}  # other names, from other rows of the header
    epoch: str = "1899-12-30"  # day 0 of serial dates
    turned: bool = False
    series: int | None = None  # the column that names each row's series, if the format says so


def folded(name: str) -> str:
    """A name without its letter case, and with one space for any run of spaces and underscores."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def as_cell(value: Any) -> Any:
    """A value from a typed format, as a cell."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else value.strip() if isinstance(value, str) else value


def as_text(cell: Any) -> str:
    """A cell as a name or a label."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, np.datetime64):
        cell = as_cell(cell.astype("datetime64[us]").item())
    if isinstance(cell, datetime.date):
        return cell.isoformat().removesuffix("T00:00:00")
    return "" if cell != cell else str(cell)


def is_missing(cell: Any, hints: Hints) -> bool:
    """Whether a cell is empty or holds a mark of a missing value."""
    if isinstance(cell, str):
        return cell.lower() in MISSING or cell in hints.missing
    return bool(cell != cell)


def kind_of(cell: Any, hints: Hints) -> str:
    """One of number, date, clock (a time of day, or a duration written so), text and missing."""
    if is_missing(cell, hints):
        return "missing"
    if not isinstance(cell, str):
        dated = isinstance(cell, datetime.date | np.datetime64)
        return "date" if dated else "clock" if isinstance(cell, datetime.time) else "number"
    if _DIGITS.fullmatch(cell) or is_number(cell) or cell == UNCOMPUTED:
        return "number"
    return dates.kind(cell) or ("number" if units.is_quantity(cell) else "text")


def sample(cells: Cells, hints: Hints) -> list[Any]:
    """A spread of the cells that are not missing, from the last to the first."""
    spread = cells[:: -max(1, len(cells) // _SAMPLE)]
    found = [cell for cell in spread if not is_missing(cell, hints)]
    if len(found) < min(len(cells), _SAMPLE) // 4:
        found = [cell for cell in cells if not is_missing(cell, hints)]
        return found[:: -max(1, len(found) // _SAMPLE)]
    return found


def column_kind(cells: Cells, hints: Hints) -> str:
    """The commonest kind in a spread of the cells. A tie goes to the later ones, not the header."""
    spread = sample(cells, hints)
    kinds = collections.Counter(kind_of(cell, hints) for cell in spread)
    kind = kinds.most_common(1)[0][0] if kinds else "missing"
    if len(spread) > 3 and all(isinstance(c, str) and _DOTTED_MONTH.fullmatch(c) for c in spread):
        return "date"
    return "text" if kind == "number" and _are_codes(spread) else kind


def _are_codes(cells: Sequence[Any]) -> bool:
    """Whether numbers are followed by letters that are no units, as seats and addresses are."""
    found = (units.parse_quantity(cell, ".") for cell in cells if isinstance(cell, str))
    suffixes = [quantity.unit for quantity in found if quantity and quantity.unit]
    unknown = sum(not units.is_unit(suffix) for suffix in suffixes)
    return 4 * unknown > len(cells) and units.common_base(set(suffixes)) is None


def filled(row: Iterable[Any]) -> int:
    """How many cells are not empty."""
    return sum(cell != "" for cell in row)


def carried_on(cells: Iterable[Any]) -> Row:
    """Cells in which each empty one repeats the one before it, as merged cells are exported."""
    return tuple(itertools.accumulate(cells, lambda last, cell: last if cell == "" else cell))


def by_column(rows: Sequence[Row], width: int) -> list[Row]:
    """Rows as `width` columns. Short rows are filled with empty cells, and long ones are cut."""
    even = (row if len(row) == width else (row + ("",) * width)[:width] for row in rows)
    return list(zip(*even, strict=True)) if rows else [()] * width
