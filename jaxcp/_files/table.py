"""`Table`: a file's columns by name, as numbers, dates or labels."""

import contextlib
import datetime
import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._files import dates, formats, layout, numbers
from jaxcp._files.hints import Hints
from jaxcp._numerics.host import Floats, Indices

_CALENDAR = re.compile(r"\b(date|datum|week|month)\b")


def folded(name: str) -> str:
    """A name without its letter case, and with one space for any run of spaces and underscores."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


class Table:
    """The table in a file. Columns are converted when they are asked for, by position."""

    def __init__(self, path: str, hints: Hints) -> None:
        grid = formats.read_grid(path, hints)
        self.names, self.kinds, self._cells, self.lines = layout.lay_out(grid, hints)
        self.hints, self._delimiter = hints, grid.delimiter
        self._unit = "row" if grid.delimiter is None else "line"
        self._numbers: dict[int, Floats] = {}

    def find(self, name: str) -> int:
        """The position of the column with this name, or with this number, counted from 1."""
        matches = [j for j, known in enumerate(self.names) if known == name]
        matches = matches or [
            j for j, known in enumerate(self.names) if folded(known) == folded(name)
        ]
        if len(matches) > 1:
            places = [j + 1 for j in matches]
            raise InputError(f"Columns {places} are all called {name!r}. Give the number of one.")
        if matches or (name.isdecimal() and 1 <= int(name) <= len(self.names)):
            return matches[0] if matches else int(name) - 1
        by_fold = {folded(known): known for known in self.names}
        nearest = by_fold[difflib.get_close_matches(folded(name), by_fold, 1, 0)[0]]
        raise InputError(
            f"There is no column {name!r}. Did you mean {nearest!r}? "
            f"The columns are {self.names[:20]}."
        )

    def _is_missing(self, text: str) -> bool:
        return text.lower() in numbers.MISSING or text in self.hints.missing

    def _refuse(self, j: int, row: int, problem: str) -> NoReturn:
        place = f"Column {self.names[j]!r}, {self._unit} {self.lines[row]},"
        raise InputError(f"{place} holds {self._cells[j][row]!r}, {problem}")

    def _decimal_mark(self, j: int) -> str:
        """By the flag, the column, the other columns of numbers, and last the delimiter."""
        cells = self._cells[j]
        others = (c for c, kind in zip(self._cells, self.kinds, strict=True) if kind == "number")
        mark = self.hints.decimal or numbers.decimal_mark(itertools.chain(cells, *others))
        commas = next((text for text in cells if "," in text and numbers.is_number(text)), None)
        points = next((text for text in cells if "." in text and numbers.is_number(text)), None)
        if mark or not (commas or (points and self._delimiter == ";")):
            return mark or "."
        if self._delimiter == "," or (self._delimiter == ";" and not points):
            mark = "." if self._delimiter == "," else ","
            self.hints.tell(
                f"Read {commas!r} in column {self.names[j]!r} as "
                f"{numbers.parse_number(commas or '', mark):g}. If that is wrong, give --decimal."
            )
            return mark
        problem = "whose mark may be decimal or separate thousands. Give --decimal . or --decimal ,"
        self._refuse(j, cells.index(commas or points), problem)

    def numbers(self, j: int) -> Floats:
        """A column as floats, with NaN for what is missing."""
        if j not in self._numbers:
            self._numbers[j] = self._parsed(j)
        return self._numbers[j]

    def _parsed(self, j: int) -> Floats:
        cells, mark = self._cells[j], self._decimal_mark(j)
        if mark == "." and not self.hints.missing and "_" not in "".join(cells):
            with contextlib.suppress(ValueError):
                return np.array(cells, np.float64)
        values = np.full(len(cells), np.nan)
        for row, text in enumerate(cells):
            if not self._is_missing(text):
                value = numbers.parse_number(text, mark)
                if value is None:
                    remedy = "Correct it, or give --missing with that text, or --decimal."
                    self._refuse(j, row, f"which is not a number. {remedy}")
                values[row] = value
        return values

    def labels(self, j: int) -> NDArray[Any]:
        """A column as text, with None for an empty cell. "NA" may be a country, so it stays."""
        same = {text: unicodedata.normalize("NFKC", text) for text in set(self._cells[j])}
        spellings: dict[str, str] = {}
        for text in sorted(set(same.values())):
            if (other := spellings.setdefault(folded(text).rstrip("."), text)) != text:
                self.hints.tell(
                    f"Column {self.names[j]!r} has both {other!r} and {text!r}, which are kept "
                    "apart. If they are the same, spell them alike."
                )
        absent = {"", *self.hints.missing}
        return np.array([None if text in absent else same[text] for text in self._cells[j]], object)

    def times(self, j: int) -> NDArray[Any]:
        """A column as dates, numbers or else text. Every row must have one."""
        cells = self._cells[j]
        for row in (row for row, text in enumerate(cells) if self._is_missing(text)):
            self._refuse(j, row, "but each row needs a time. Give it one, or delete the row.")
        if self.kinds[j] == "number":
            values = self.numbers(j)
            if _CALENDAR.search(folded(self.names[j])) and np.all((values > 1e4) & (values < 8e4)):
                self.hints.tell(f"Read column {self.names[j]!r} as a spreadsheet's serial dates.")
                return np.datetime64("1899-12-30") + np.round(values * 86400).astype("m8[s]")
            if not all(
                len(text) == 8 and text.isdecimal() and "18" < text < "22" for text in cells
            ):
                whole = np.all(np.abs(values) < 2**62) and np.all(values % 1 == 0)
                return values.astype(np.int64) if whole else values
            cells = tuple(f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in cells)
            if not all(map(dates.is_date, cells)):
                return values.astype(np.int64)
        elif self.kinds[j] != "date":
            return self.labels(j)
        order = self.hints.date_order or dates.date_order(self.names[j], cells)
        stamps = [dates.parse_date(text, order) for text in cells]
        if None in stamps:
            self._refuse(
                j, stamps.index(None), "which is not a date. Correct it, or give --date-order."
            )
        return _date_array([stamp for stamp in stamps if stamp])

    @contextlib.contextmanager
    def locating(
        self, columns: Mapping[str, Sequence[int]], rows: Indices | None = None
    ) -> Iterator[None]:
        """Reword an error about an entry such as `y[3]` with its column and line in the file."""

        def place(found: re.Match[str]) -> str:
            if not columns.get(found[1]):
                return found[0]
            row = int(found[2]) if rows is None else rows[int(found[2])]
            name = self.names[columns[found[1]][int(found[3] or 0)]]
            return f"Column {name!r}, {self._unit} {self.lines[row]},"

        try:
            yield
        except InputError as error:
            raise InputError(re.sub(r"\b(\w+)\[(\d+)(?:, (\d+))?\]", place, str(error))) from None


def _date_array(stamps: list[datetime.datetime]) -> NDArray[Any]:
    """Dates with a time zone keep it, unless all are in UTC."""
    if any(stamp.utcoffset() for stamp in stamps):
        return np.array([s if s.tzinfo else s.replace(tzinfo=datetime.UTC) for s in stamps], object)
    return np.array([s.replace(tzinfo=None) if s.tzinfo else s for s in stamps], "datetime64[us]")
