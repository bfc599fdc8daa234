"""Finding the table among a file's rows. Whatever is left out is told to the user."""

import collections
import math
import re
from collections.abc import Sequence

import numpy as np

from jaxcp._errors import InputError
from jaxcp._files import cells, header, source
from jaxcp._files.cells import TYPED, Cells, Columnar, Grid, Row, filled, kind_of
from jaxcp._files.hints import Hints, listed
from jaxcp._files.values import units
from jaxcp._numerics.host import Floats

_SUMS = (
    r"(grand |sub[- ]?)?(totals?|sum|summe|(ins)?gesamt|mean|average|avg|median|overall|合[計计])"
)
_TOTAL = re.compile(rf"(?i)\b{_SUMS}\b")
_ONLY_TOTAL = re.compile(rf"(?i){_SUMS}:?")
_FOOT = 10  # rows of totals and notes below a table


class Layout:
    """The header of a table, and a sieve for the rows below it, which may come in pieces."""

    def __init__(self, top: Grid, hints: Hints) -> None:
        self.hints, self.delimiter = hints, top.delimiter
        self.unit = "row" if top.delimiter is None else "line"
        self.left_out: dict[str, list[int]] = collections.defaultdict(list)
        self._too_long: list[int] = []
        self._told_of_blanks = False
        kept = [i for i, row in enumerate(top.rows) if filled(row)]
        if not kept:
            raise no_rows()
        rows, lines = [top.rows[i] for i in kept], [top.lines[i] for i in kept]
        source.limit_shape(len(rows), max(map(len, rows)))
        found = header.find(Grid(rows, lines, top.delimiter), hints)
        self.names, self.aliases, self.kinds = found.names, found.aliases, found.kinds
        self._headers = {rows[i] for i in found.rows}
        above = [lines[i] for i in range(found.first) if i not in found.rows]
        if above:
            self.left_out["above the data"] = above
        if len(found.rows) > 1:
            hints.tell(f"The names are from {self.unit}s {listed([lines[i] for i in found.rows])}.")
        start = kept[found.first - 1] + 1 if found.first else 0
        while start < len(top.rows) and not top.rows[start]:
            start += 1
        self.top = Grid(top.rows[start:], top.lines[start:], top.delimiter)
        body = rows[found.first :][:400]
        if self.names and _has_row_names(body, len(self.names)):
            self.names = ["", *self.names]
            self.aliases = {j + 1: names for j, names in self.aliases.items()}
        self.width = max(len(self.names) or len(self.kinds), 1)
        self.kinds = (self.kinds + ["missing"] * self.width)[: self.width]
        typed = [j for j, kind in enumerate(self.kinds) if kind in TYPED]
        # The column in which a row that is not data shows: the dates, if there are any.
        self.anchor = min(typed, key=lambda j: self.kinds[j] != "date", default=0)

    def aside(self, row: Row) -> str | None:
        """Why a row within the body is not data, or None if it is."""
        if not any(row) and not filled(row):
            # In a file of one column, a cell that is there but empty is a missing value.
            return None if row and self.width == 1 else "blank"
        first, mark = row[0], row[self.anchor] if self.anchor < len(row) else ""
        hashed = isinstance(first, str) and first.startswith(("#", "`"))
        if hashed and header.is_comment(row, self.kinds, self.hints):
            return "a comment"
        if row in self._headers and (self.width > 1 or self.kinds[0] in TYPED):
            return "the header again"
        if (
            not isinstance(mark, str)
            or (mark[:1] + mark[-1:]).isdecimal()
            or self.kinds[self.anchor] not in TYPED
        ):
            return None
        if _TOTAL.search(mark):
            return "a total"
        if self.kinds[self.anchor] == "date" and self.width > 1:
            if mark == "" and any(_ONLY_TOTAL.fullmatch(cells.as_text(cell)) for cell in row):
                return "a total"
            if filled(row) == 1 and kind_of(first, self.hints) == "text":
                return "a note"
        return None

    def may_be_total(self, row: Row) -> bool:
        """Whether a row has no date, or is called a total: all that a stream can tell of one."""
        texts = list(map(cells.as_text, row + ("",) * self.width))
        if self.kinds[self.anchor] == "date":
            return not re.search(r"\d", texts[self.anchor])
        return self.width > 1 and any(map(_ONLY_TOTAL.fullmatch, texts))

    def end_of_first_table(self) -> int | None:
        """The position of other names, after a gap, above the rows of another table."""
        rows, gap = self.top.rows, False
        typed = self.width > 1 and self.kinds[self.anchor] in TYPED
        for i, row in enumerate(rows[:-_FOOT] if typed else ()):
            if not any(row) or (gap and (filled(row) == 1 or self.aside(row) == "a comment")):
                gap = i > 2
            elif gap:
                words = all(cell == "" or kind_of(cell, self.hints) == "text" for cell in row)
                if words and row[0] != "" and not self.aside(row):
                    return i
                gap = False
        return None

    def sift(self, grid: Grid) -> tuple[list[Row], list[int]]:
        """The rows that are data, and their lines."""
        rows, lines = [], []
        for row, line in zip(grid.rows, grid.lines, strict=True):
            if reason := self.aside(row):
                self.leave_out(reason, line)
                continue
            if len(row) > self.width and filled(row[self.width :]):
                self._too_long.append(line)
                if len(self._too_long) > _FOOT:
                    raise self._overfull()
            rows.append(row)
            lines.append(line)
        return rows, lines

    def leave_out(self, reason: str, line: int) -> None:
        """Note a line that is not data. A blank one matters only where it could be a value."""
        if reason != "blank" or (self.width == 1 and len(self.left_out[reason]) < 1000):
            self.left_out[reason].append(line)
            source.limit(
                len(self.left_out[reason]), source.MAX_ROWS // 10, "lines that are not data"
            )

    def _overfull(self) -> InputError:
        return InputError(
            f"{self.unit.title()} {self._too_long[0]} has more cells than the header has names "
            f"({self.width}). Put quotation marks around cells that hold the delimiter, or give "
            "--delimiter or --header."
        )

    def frame(self, columns: list[Cells], lines: Sequence[int]) -> Columnar:
        """The table of all the rows that passed the sieve, without its footer."""
        first, stop = 0, len(lines)
        while stop > max(1, len(lines) - _FOOT) and self._is_footer(columns, stop - 1):
            stop -= 1
            self.left_out["below the data"].insert(0, lines[stop])
        if stop > 2 and self.width > 1 and self._is_total([c[:stop] for c in columns], 0):
            self.left_out["a total"].insert(0, lines[0])
            first = 1
        if stop == 0:
            raise no_rows()
        if self._too_long and self._too_long[0] <= lines[stop - 1]:
            raise self._overfull()
        if not any(lines[0] < line < lines[stop - 1] for line in self.left_out["blank"]):
            del self.left_out["blank"]
        self.tell()
        names = self.names + [""] * (self.width - len(self.names))
        columns = [column[first:stop] for column in columns]
        return Columnar(names, columns, lines[first:stop], self.delimiter, self.aliases)

    def tell(self) -> None:
        """Say which lines have been left out since this was last called."""
        if self.left_out.pop("blank", None) and not self._told_of_blanks:
            self._told_of_blanks = True
            self.hints.tell("Left out blank lines. To keep the place of a missing value, write NA.")
        for reason, lines in self.left_out.items():
            why = f" {reason}" if reason.endswith("the data") else f": {reason}"
            self.hints.tell(f"Left out {self.unit}(s) {listed(lines)}{why}.")
        self.left_out.clear()

    def _is_footer(self, columns: list[Cells], at: int) -> bool:
        """Whether the last row so far is a note or a total."""
        row = tuple(column[at] for column in columns)
        j, first = next(((j, cell) for j, cell in enumerate(row) if cell != ""), (0, ""))
        if (
            kind_of(first, self.hints) == "text"
            and not header.misfits(row, self.kinds, self.hints)[0]
        ):
            alone = filled(row) == 1 and (self.width > 1 or " " in first) and self.kinds != ["text"]
            prose = self.width > 1 and self.kinds[j] in TYPED and j == 0
            if (alone or prose) and first not in columns[j][:at]:
                return True
        return self._is_total([column[: at + 1] for column in columns], at)

    def _is_total(self, columns: list[Cells], at: int) -> bool:
        """Whether the first or the last row sums up the others."""
        row = tuple(column[at] for column in columns)
        typed = (cell for cell, kind in zip(row, self.kinds, strict=True) if kind in TYPED)
        if any(_TOTAL.search(cells.as_text(cell)) for cell in typed):
            return True
        if self.kinds[self.anchor] == "date":
            mark, others = row[self.anchor], columns[self.anchor][1 : min(100, max(at - 3, 0))]
            if not isinstance(mark, str) or re.search(r"\d", mark) or "" in others:
                return False
            return at > 0 or self._sums(columns, at, named=True)
        j, label = next(((j, c) for j, c in enumerate(row) if self.kinds[j] == "text"), (0, ""))
        named = isinstance(label, str) and _TOTAL.search(label) and self.kinds != ["text"]
        if not ((named and _ONLY_TOTAL.fullmatch(label)) or self._sums(columns, at, bool(named))):
            return False
        return not label or sum(cell == label for cell in columns[j]) == 1

    def _sums(self, columns: list[Cells], at: int, named: bool = False) -> bool:
        """Whether each number in a row is the sum of its column.

        If the row is `named` as a total, one sum is enough, and so are means throughout.
        """
        sums, means = [], []
        for column, kind in zip(columns, self.kinds, strict=True):
            short = len(column) < (4 if named else 8)
            if kind != "number" or short or cells.is_missing(column[at], self.hints):
                continue
            spread = cells.sample(column[1:-1], self.hints)
            mark = self.hints.decimal or units.decimal_mark(spread) or "."
            own, *some = _values([column[at], *spread], mark).tolist()
            if not named and not (0 <= min(some, default=-1) <= 2.5 * max(some, default=0) < own):
                return False
            others = np.delete(_values(column, mark), at)
            if np.any(others := others[np.abs(others) < 1e100]):
                sums.append(math.isclose(own, others.sum(), rel_tol=2e-3))
                means.append(abs(own - others.mean()) < 0.005 * others.std())
        return bool(sums) and (any(sums) or all(means) if named else all(sums))


def _values(column: Cells, mark: str) -> Floats:
    found = (units.parse_quantity(cells.as_text(cell), mark) for cell in column)
    return np.array([quantity.value if quantity else np.nan for quantity in found])


def no_rows() -> InputError:
    """The error for a file without data."""
    return InputError("The file has no rows of data. Give a table with one row for each value.")


def _has_row_names(body: list[Row], names: int) -> bool:
    """Whether each row starts with a name of its own, above which R writes nothing."""
    longer = bool(body) and all(len(row) == names + 1 and row[-1] != "" for row in body)
    firsts = [cells.as_text(row[0]) for row in body]
    return longer and firsts == [str(i) for i in range(1, len(body) + 1)]


def lay_out(grid: Grid, hints: Hints) -> Columnar:
    """The table in a grid that holds the whole file."""
    layout = Layout(grid, hints)
    top, end = layout.top, layout.end_of_first_table()
    if end is not None:
        names = top.lines[end]
        hints.tell(
            f"Left out another table from {layout.unit} {names} on. For it, give --header {names}."
        )
        top = Grid(top.rows[:end], top.lines[:end], top.delimiter)
    rows, lines = layout.sift(top)
    return layout.frame(list(cells.by_column(rows, layout.width)), lines)
