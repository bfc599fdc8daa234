"""A table that arrives line by line. Its first lines settle how the rest is read."""

import contextlib
import itertools
import json
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcp._errors import InputError
from jaxcp._files import cells, delimited, header, nested, roles, turning
from jaxcp._files.cells import Columnar, Row, as_text
from jaxcp._files.hints import Hints, listed
from jaxcp._files.layout import Layout
from jaxcp._files.table import FileTable
from jaxcp._files.times import clocks
from jaxcp._files.values import units
from jaxcp._files.values.numbers import is_number
from jaxcp._files.values.streamed import StreamedNumbers
from jaxcp._inputs.timeline import plain

_MOST_ABOVE = 10  # lines of titles and names before the first value of a lone column
_TOP = 400  # lines, at the most, that are held back to find the layout


class Entry(NamedTuple):
    """One row: its values, with None for one that is missing, or else what is wrong with it."""

    line: int
    text: str
    values: Sequence[Any] = ()
    label: str | None = None
    flaw: str | None = None


def _lone(line: str) -> str:
    """A line without what a spreadsheet puts around its one cell."""
    return line.strip().rstrip(",;").strip('"').strip()


class Reader:
    """Turns lines into entries. `categories` are the labels, if the values are not numbers."""

    def __init__(
        self,
        hints: Hints,
        columns: Sequence[str] = (),
        time: str | None = None,
        categories: Collection[str] | None = None,
    ) -> None:
        self.hints, self._asked, self._time, self._categories = hints, columns, time, categories
        self._layout: Layout | None = None
        self._keys: list[str] = []  # of JSON Lines
        self._values, self._times = [0], list[int]()
        self._epoch: str | None = None
        self._alone = False  # whether there is one value a line, and nothing else
        self._has_totals = False  # whether rows that look like totals are rare enough to be so
        self._numbers: list[StreamedNumbers] = []

    @property
    def unit(self) -> str:
        """The unit that the values are given in, or "" if they have none."""
        return next((numbers.base for numbers in self._numbers if numbers.base), "")

    def entries(self, batches: Iterator[list[str]], patience: int) -> Iterator[list[Entry]]:
        """The entries of each batch of lines.

        Lines with one plain value pass at once. Others are held until there are `patience` rows.
        """
        top: list[str] = []
        start = None
        for lines in batches:
            top += lines
            start = self._start_of_lone_column(top)
            rows = sum(bool(re.search(r"\d", line)) and not line.startswith("#") for line in top)
            if start is not None or rows > patience or len(top) >= _TOP:
                break
        if not any(map(str.strip, top)):
            rest = next((lines for lines in batches if any(map(str.strip, lines))), None)
            if rest is not None:
                yield from self.entries(itertools.chain([top + rest], batches), patience)
            return
        line = self._settle(top[:_TOP]) if start is None else self._settle_alone(top, start)
        held: list[str] = []
        for lines in itertools.chain([top[line - 1 :]], batches):
            whole, held = self._whole_rows(held + lines)
            yield self._entries(whole, line)
            line += sum(text.count("\n") + 1 for text in whole)
        yield self._entries(held, line)

    def _whole_rows(self, lines: list[str]) -> tuple[list[str], list[str]]:
        """The text of each complete row, and the lines of one whose quoted cell is still open."""
        if self._layout is None or self._alone:
            return lines, []
        rows, held = [], []
        for line in lines:
            held.append(line)
            if not delimited.is_open(text := "\n".join(held), str(self._layout.delimiter)):
                rows.append(text)
                held = []
            elif len(held) > delimited.MOST_LINES:
                rows, held = rows + held, []
        return rows, held

    def _is_plain(self, text: str) -> bool:
        if self._categories is not None:
            return text in self._categories
        return is_number(text) and not re.search(
            r"\s" if self.hints.decimal == "," else r"[,\s]", text
        )

    def _start_of_lone_column(self, lines: list[str]) -> int | None:
        """The position of the first value, if the lines hold one plain value each."""
        hints = self.hints
        if self._asked or self._time or hints.delimiter or hints.header:
            return None
        texts = [_lone(line) for line in lines[:_TOP]]
        found = [i for i, text in enumerate(texts[: _MOST_ABOVE + 1]) if self._is_plain(text)]
        if not found or 2 * sum(map(self._is_cut, texts[found[0] :])) > len(texts) - found[0]:
            return None
        start = found[0]
        while start and lines[start - 1].strip() and self._is_value(texts[start - 1], start > 1):
            start -= 1
        return start

    def _is_cut(self, text: str) -> bool:
        """Whether a line has several cells."""
        return bool(re.search(r"[,;|\t]|\d \d", text)) and not (
            self._is_plain(text) or units.is_quantity(text)
        )

    def _is_value(self, text: str, under_title: bool) -> bool:
        """Whether a line just above the first plain value is a value too, if missing or flawed."""
        if cells.is_missing(text, self.hints):
            return not (under_title and text == "-")  # which stands for the unit
        numeric = units.is_quantity(text) or re.fullmatch(r"\d\S*", text)
        flawed = under_title and any(map(is_number, text.split())) and not text.startswith("#")
        return self._categories is None and bool(numeric or flawed)

    def _settle_alone(self, lines: list[str], start: int) -> int:
        self._alone = True
        for number, line in enumerate(lines[:start], 1):
            if line.strip():
                self.hints.tell(f"Taking line {number}, {_lone(line)[:40]!r}, as a header.")
        first = "label" if self._categories else "1"
        self._layout = Layout(
            cells.Grid([(first,)], [1], delimited.NONE), self.hints._replace(header="no")
        )
        self._numbers = [StreamedNumbers(self.hints, delimited.NONE)]
        return start + 1

    def _settle(self, lines: list[str]) -> int:
        """Find the layout and the columns, and return the number of the first line of data."""
        hints, first = self.hints._replace(turn="no"), 1
        if nested.starts("\n".join(lines)):
            records = [record for line in lines if (record := _record(line))]
            whole = len(records) == 1 and nested.holds_table(records[0])
            if not records or whole or len(records) < len(list(filter(str.strip, lines))) / 4:
                raise InputError(
                    "Standard input is JSON, but not one object on each line. Give JSON Lines, or "
                    "use jaxcp detect."
                )
            self._keys = list(dict.fromkeys(key for record in records for key in record))
            rows = [tuple(record.get(key, "") for key in self._keys) for record in records]
            frame = Columnar(self._keys, [], [])
        else:
            grid = delimited.split("\n".join(lines), hints)
            self._layout = layout = Layout(grid, hints)
            layout.tell()
            first = layout.top.lines[0] if layout.top.lines else len(lines) + 1
            rows = [
                row
                for row in layout.top.rows
                if not layout.aside(row) and not header.misfits(row, layout.kinds, hints)[1]
            ]
            self._has_totals = not any(map(layout.may_be_total, rows[1:-3]))
            rows = [row for row in rows if not (self._has_totals and layout.may_be_total(row))]
            names = layout.names + [""] * (layout.width - len(layout.names))
            frame = Columnar(names, [], [], grid.delimiter, layout.aliases)
        if not rows:
            raise InputError(
                f"The first lines of standard input, from {lines[0][:40]!r} on, hold no values. "
                "Give one number a line, a table, or one JSON object a line."
            )
        columns = cells.by_column(rows, len(frame.names))
        table = FileTable(
            frame._replace(columns=list(columns), lines=range(first, first + len(rows))), hints
        )
        self._choose(table)
        self._numbers = [StreamedNumbers(hints, frame.delimiter) for _ in self._values]
        return first

    def _choose(self, table: FileTable) -> None:
        named = [table.find(name) for name in self._asked]
        time = None if self._time is None else table.find_several(self._time)
        if not named and len(table.names) == 1:
            named = [0]
        elif not named and self._categories is not None:
            named = [
                j for j, column in enumerate(table.cells) if as_text(column[-1]) in self._categories
            ][:1]
        if not named and turning.is_wide(table.kinds.count("number"), len(table.lines)):
            raise InputError(
                f"The rows have {len(table.names):,} cells. Name the one to watch with --column, "
                "or if each row is a series, use jaxcp detect."
            )
        found = roles.choose(table, named, time, live=True)
        if len(found.values) > 1 and not named:
            raise InputError(
                f"Several columns hold values: {listed([table.names[j] for j in found.values])}. "
                "Name one with --column, or repeat it to watch several together."
                + " If the comma is a decimal mark, give --decimal ,."
                * (table.names == ["1", "2"])
            )
        self._values = [table.places[j] for j in found.values]
        self._times = [table.places[j] for j in found.time]
        if len(found.time) == 1 and table.kinds[found.time[0]] == "number":
            self._epoch = clocks.epoch_unit(table.peek(found.time[0]))
        keys = found.clock and found.clock.keys
        if keys is not None and np.sum(keys[1:] < keys[:-1]) > np.sum(keys[1:] > keys[:-1]):
            self.hints.tell(
                "warning: The newest row comes first, but rows are watched as they come."
            )

    def _row(self, line: str, number: int) -> Row | None:
        if self._layout is None:
            if (record := _record(line)) is None:
                if nested.COMMENT.match(line):
                    self.hints.tell(f"Left out line {number}: a comment.")
                    return ()
                return None if line.strip() else ()
            return tuple(record.get(key, "") for key in self._keys)
        if self._alone:
            return (_lone(line),) if line.strip() else ()
        with contextlib.suppress(InputError):
            if not delimited.is_open(line, delimiter := str(self._layout.delimiter)):
                return delimited.rows_of([line], delimiter, number).rows[0]
        return None

    def _entries(self, lines: list[str], first: int) -> list[Entry]:
        rows, layout = [], self._layout
        starts = itertools.accumulate((line.count("\n") + 1 for line in lines), initial=first)
        for number, line in zip(starts, lines, strict=False):
            row = self._row(line, number)
            if layout and row is not None and (reason := layout.aside(row)):
                layout.leave_out(reason, number)
            elif layout and row and self._has_totals and layout.may_be_total(row):
                layout.leave_out("a total, or a row without its time", number)
            elif row != ():
                rows.append((number, line.strip(), row))
        if layout:
            layout.tell()
        for j, numbers in zip(self._values, self._numbers, strict=True):
            if self._categories is None and (numbers.mark is None or numbers.base is None):
                numbers.settle([row[j] for _, _, row in rows if row and j < len(row)])
        return [self._entry(*row) for row in rows]

    def _entry(self, line: int, text: str, row: Row | None) -> Entry:
        width = self._layout.width if self._layout else len(self._keys)
        gap = Entry(line, text, [None] * len(self._values), "" if self._times else None)
        if row is None or cells.filled(row[width:]):
            return gap._replace(flaw="it does not fit the table. Correct it.")
        row += ("",) * (width - len(row))
        label = " ".join(as_text(row[j]) for j in self._times) if self._times else None
        if self._epoch and label and re.fullmatch(r"[\d.]{9,19}", label):
            with contextlib.suppress(ValueError):
                label = str(plain(clocks.from_epoch(np.array([float(label)]), self._epoch)[0]))
        try:
            values = [
                self._value(row[j], n) for j, n in zip(self._values, self._numbers, strict=True)
            ]
        except ValueError as error:
            return gap._replace(label=label, flaw=str(error))
        return Entry(line, text, values, label)

    def _value(self, cell: Any, numbers: StreamedNumbers) -> Any:
        if self._categories is not None and as_text(cell) in self._categories:
            return as_text(cell)
        if cells.is_missing(cell, self.hints) or as_text(cell) in self.hints.missing:
            return None
        if self._categories is not None:
            raise ValueError("it is not among the categories.")
        return numbers.read(cell)


def _record(line: str) -> dict[str, Any] | None:
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(record := json.loads(line), dict):
            return nested.flatten(record)
    return None
