"""`FileTable`: a file's columns by name, as numbers or labels."""

import collections
import contextlib
import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._files import cells, formats, layout, turning
from jaxcp._files.cells import Columnar, as_text, folded
from jaxcp._files.hints import Hints, listed
from jaxcp._files.times import clocks
from jaxcp._files.values import numbers, units
from jaxcp._files.values.column import NumberColumn, parse
from jaxcp._numerics.host import Floats, Indices

_MOST_NOTES = 3  # of one kind: a wide table would have one for each column


class FileTable:
    """The table in a file. Columns are converted when they are asked for, by position."""

    def __init__(self, file: str | Columnar, hints: Hints) -> None:
        frame = formats.read(file, hints) if isinstance(file, str) else file
        if not len(frame.lines) or not frame.columns:
            raise layout.no_rows()
        kinds = [cells.column_kind(column, hints) for column in frame.columns]
        if (upright := turning.upright(frame, kinds, hints)) is not frame:
            frame, kinds = upright, [cells.column_kind(column, hints) for column in upright.columns]
        elif frame.delimiter is not None and not any(frame.names):
            hints.tell(
                "The file has no header: its columns are called 1, 2, ... (--header yes if it has)."
            )
        # Where in the frame each column is: one with neither a name nor a cell does not count.
        self.places = [
            j
            for j, column in enumerate(frame.columns)
            if frame.names[j] or kinds[j] != "missing" or any(map(as_text, column))
        ]
        if not self.places:
            raise layout.no_rows()
        self.names = [frame.names[j] or str(place) for place, j in enumerate(self.places, 1)]
        self.kinds = [kinds[j] for j in self.places]
        self.cells = [frame.columns[j] for j in self.places]
        self.lines, self.epoch, self.turned = frame.lines, frame.epoch, frame.turned
        self.hints, self.delimiter = hints, frame.delimiter
        self.series = None if frame.series is None else self.places.index(frame.series)
        self._aliases = [frame.aliases.get(j, ()) for j in self.places]
        self._parsed: dict[int, NumberColumn] = {}
        self._told: collections.Counter[str] = collections.Counter()
        self._marks: list[str | None] = []

    def find(self, name: str) -> int:
        """The position of the column with this name, or with this number, counted from 1."""
        wanted, columns = folded(name), range(len(self.names))
        matches = [j for j in columns if self.names[j] == name]
        matches = matches or [j for j in columns if folded(self.names[j]) == wanted]
        if not matches and name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        matches = matches or [j for j in columns if wanted in self._other_names(j)]
        if len(matches) > 1:
            places = [j + 1 for j in matches]
            raise InputError(f"Columns {places} are all called {name!r}. Give the number of one.")
        if matches:
            return matches[0]
        by_fold = {folded(known): known for known in self.names}
        nearest = by_fold[difflib.get_close_matches(wanted, by_fold, 1, 0)[0]]
        raise InputError(
            f"There is no column {name!r}. Did you mean {nearest!r}? "
            f"The columns are {listed(self.names, 20)}."
        )

    def _other_names(self, j: int) -> list[str]:
        """Those in other rows of the header, the end of a dotted name, and one without its unit."""
        name = self.names[j]
        bare = re.sub(r"\s*[(\[].*[)\]]$", "", name)
        return list(map(folded, [*self._aliases[j], name.rpartition(".")[2], bare]))

    def find_several(self, names: str) -> list[int]:
        """The column with this name, or else those that it joins with + or a comma, or none."""
        if names == "none" and names not in self.names:
            return []
        try:
            return [self.find(names)]
        except InputError:
            if not re.search(r"[+,]", names):
                raise
        return [self.find(name.strip()) for name in re.split(r"[+,]", names)]

    def joined(self, columns: Sequence[int]) -> str:
        """The names of some columns, as a flag takes them."""
        return "+".join(self.names[j] for j in columns)

    def place(self, j: int, row: int) -> str:
        """A cell, as a message names it."""
        if self.turned:
            return f"Row {self.names[j]!r}, column {self.lines[row]},"
        unit = "row" if self.delimiter is None else "line"
        return f"Column {self.names[j]!r}, {unit} {self.lines[row]},"

    def refuse(self, j: int, row: int, problem: str) -> NoReturn:
        """Raise the error for one cell."""
        text = as_text(self.cells[j][row])
        if text == cells.UNCOMPUTED:
            raise InputError(
                f"{self.place(j, row)} holds a formula with no stored value. Open the workbook in "
                "a spreadsheet program, let it calculate, and save it."
            )
        raise InputError(f"{self.place(j, row)} holds {text[:80]!r}, {problem}")

    def note(self, kind: str, message: str) -> None:
        """Tell the user, unless enough of this kind has been said."""
        self._told[kind] += 1
        if self._told[kind] <= _MOST_NOTES:
            self.hints.tell(message)
        elif self._told[kind] == _MOST_NOTES + 1:
            self.hints.tell(f"More columns have {kind}, and are read likewise.")

    def numbers(self, j: int) -> Floats:
        """A column as floats, with NaN for what is missing. The user is told how it was read."""
        values, notes = self.peek(j), self._parsed[j].notes
        while notes:
            self.note(*notes.popitem())
        return values

    def numbers_like(self, j: int, other: int) -> Floats:
        """A column in the unit of another, if both have one."""
        values, _ = self.numbers(j), self.peek(other)
        own, wanted = self._parsed[j].unit, self._parsed[other].unit
        if not own or not wanted or own == wanted:
            return values
        if (base := units.common_base([own, wanted])) is None:
            raise InputError(
                f"Column {self.names[j]!r} is in {own}, and {self.names[other]!r} in {wanted}. "
                "Give both in one unit."
            )
        self.hints.tell(f"Converted column {self.names[j]!r} to {wanted}.")
        return values * (units.size_in(own, base) or 1) / (units.size_in(wanted, base) or 1)

    def peek(self, j: int) -> Floats:
        """The same, without a word, for a column that may yet be left out."""
        if j not in self._parsed:
            self._parsed[j] = parse(self, j)
        return self._parsed[j].values

    def holds_numbers(self, j: int, plain: bool = False) -> bool:
        """Whether a column is not one of labels. If `plain`, `3G` and `4G` count as labels."""
        texts = (cell for cell in cells.sample(self.cells[j], self.hints) if isinstance(cell, str))
        return all(map(numbers.is_number, texts)) if plain else self.kinds[j] != "text"

    def lower_bounds(self, j: int) -> Sequence[int]:
        """The rows in which a number is written as `>12` or `12+`."""
        self.peek(j)
        return self._parsed[j].above

    def usual_mark(self) -> str | None:
        """The decimal mark that a spread of all the columns of numbers shows."""
        if not self._marks:
            columns = (
                c for c, kind in zip(self.cells, self.kinds, strict=True) if kind == "number"
            )
            spreads = (cells.sample(column, self.hints) for column in columns)
            self._marks.append(units.decimal_mark(itertools.chain.from_iterable(spreads)))
        return self._marks[0]

    def labels(self, j: int) -> NDArray[Any]:
        """A column as text, with None for an empty cell. "NA" may be a country, so it stays."""
        texts = list(map(as_text, self.cells[j]))
        same: dict[str, Any] = {text: unicodedata.normalize("NFKC", text) for text in set(texts)}
        if cells.UNCOMPUTED in same:
            self.refuse(j, texts.index(cells.UNCOMPUTED), "")
        spellings: dict[str, str] = {}
        for text in sorted(set(same.values())):
            if (other := spellings.setdefault(folded(text).rstrip("."), text)) != text:
                self.note(
                    "labels that are nearly alike",
                    f"Column {self.names[j]!r} has both {other!r} and {text!r}, which are kept "
                    "apart. If they are the same, spell them alike.",
                )
        same |= dict.fromkeys(["", *self.hints.missing])
        return np.array([same[text] for text in texts], object)

    def require_categories(self, j: int) -> None:
        """Refuse text that hardly ever repeats, which is no series of labels."""
        some = [cell for cell in self.cells[j][:1000] if cell != ""]
        if len(some) >= 20 and len(set(some)) > 0.8 * len(some):
            raise InputError(
                f"Column {self.names[j][:40]!r} holds text such as {as_text(some[1])[:60]!r}, "
                "which is no number, and too seldom repeats to be a category. Give --column or "
                "--delimiter, or cut the number out first."
            )

    def fill_down(self, j: int) -> None:
        """Fill a column that is written only where it changes, as merged cells are exported."""
        column = self.cells[j]
        if isinstance(column, np.ndarray) or column[0] == "" or "" not in column[:30]:
            return
        written = [cell for cell in column if cell != ""]
        if 2 * len(written) <= len(column) and all(a != b for a, b in itertools.pairwise(written)):
            self.cells[j] = cells.carried_on(column)
            self._parsed.pop(j, None)
            self.hints.tell(f"An empty cell in column {self.names[j]!r} repeats the one above it.")

    def times(self, *columns: int) -> NDArray[Any]:
        """The labels that one column, or several together, give the rows."""
        return clocks.read(self, columns).labels

    @contextlib.contextmanager
    def locating(
        self, columns: Mapping[str, Sequence[int]], rows: Indices | None = None
    ) -> Iterator[None]:
        """Reword an error about an entry such as `y[3]` with its column and line in the file."""

        def place(found: re.Match[str]) -> str:
            if not columns.get(found[1]):
                return found[0]
            row = int(found[2]) if rows is None else rows[int(found[2])]
            return self.place(columns[found[1]][int(found[3] or 0)], row)

        try:
            yield
        except InputError as error:
            raise InputError(re.sub(r"\b(\w+)\[(\d+)(?:, (\d+))?\]", place, str(error))) from None
