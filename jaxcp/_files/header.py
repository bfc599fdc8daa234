"""Finding where a table's body begins, and the names above it."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxcp._errors import InputError
from jaxcp._files import cells
from jaxcp._files.cells import TYPED, Grid, Row, as_text, filled, kind_of
from jaxcp._files.delimited import COMMENT
from jaxcp._files.hints import Hints
from jaxcp._files.values import units

_TOP = 100  # rows within which the body must begin, not counting comments
_WIDTH = re.compile(r"\d+[sdn]")  # and type, in the second row of an RDB file
_YEAR = re.compile(r"[XY]?((?:1[6-9]|2[01])\d\d)(?:\.0| \[YR\d{4}\])?")


class Header(NamedTuple):
    """What the top of a table says about the rest."""

    names: list[str]  # empty if there is no header
    aliases: dict[int, list[str]]
    rows: list[int]  # the positions of the rows that gave the names
    first: int  # the position of the first row of the body
    kinds: list[str]


def year_in(name: str) -> int | None:
    """The year that heads a column, as in `1980` or `1980 [YR1980]`."""
    found = _YEAR.fullmatch(name)
    return int(found[1]) if found else None


def misfits(row: Row, kinds: Sequence[str], hints: Hints) -> tuple[int, int]:
    """How many cells in columns of numbers or times are of their column's kind, and are not."""
    found = [
        (kind_of(cell, hints), kind)
        for cell, kind in zip(row, kinds, strict=False)
        if kind in TYPED
    ]
    fitting = sum(one == kind for one, kind in found)
    return fitting, sum(one != "missing" for one, _ in found) - fitting


def _is_hashed(row: Row, hints: Hints) -> bool:
    first = row[0] if row else ""
    marked = isinstance(first, str) and first.startswith(("#", "```"))
    return marked and not cells.is_missing(first, hints)


def is_comment(row: Row, kinds: Sequence[str], hints: Hints) -> bool:
    """Whether a row starts with # and does not fit the table, as `#general,12` may."""
    if not _is_hashed(row, hints):
        return False
    if len(row) < len(kinds) or filled(row[len(kinds) :]):
        return True
    fitting, foreign = misfits(row, kinds, hints)
    if foreign or fitting:
        return foreign > 0
    return any(kind in TYPED for kind in kinds) or bool(COMMENT.match(row[0]))


def _kinds(rows: Sequence[Row], hints: Hints) -> list[str]:
    plain = [row for row in rows if not (_is_hashed(row, hints) and COMMENT.match(row[0]))]
    plain = plain[: 4 * _TOP]
    unhashed = [row for row in plain if not _is_hashed(row, hints)]
    width = max(map(len, unhashed or plain), default=0)
    plain = [row for row in plain if not _is_hashed(row, hints) or len(row) >= width]
    width = max(map(len, plain if 2 * len(unhashed) < len(plain) else unhashed), default=0)
    return [cells.column_kind(column, hints) for column in cells.by_column(plain, width)]


def _is_units(row: Row) -> bool:
    if len(row) > 2 and all(_WIDTH.fullmatch(as_text(cell)) for cell in row):
        return {as_text(cell)[-1] for cell in row} >= {"s", "n"}
    return all(cell == "" or units.is_unit(as_text(cell)) for cell in row)


def _numbers_the_columns(row: Row, below: Row) -> bool:
    """Whether numbers are names: a count, such as pandas writes, or a run of years."""
    texts = list(map(as_text, row))
    if len(texts) > 1 and texts == ["", *map(str, range(len(row) - 1))]:
        return True
    if len(texts) > 8 and texts[0].isalpha() and texts[1:] == list(map(str, range(1, len(row)))):
        return True
    years = [year for text in texts if (year := year_in(text))]
    steps = {b - a for a, b in itertools.pairwise(years)}
    if not steps or not (steps <= {1, 2, 5, 10} or steps <= {-1, -2, -5, -10}):
        return False
    if len(years) < sum(map(units.is_quantity, texts)) - (len(years) > 4):
        return False
    return len(years) > 4 or not any(year_in(as_text(cell)) for cell in below)


def _top(rows: list[Row], lines: list[int], kinds: list[str], hints: Hints) -> tuple[int, int]:
    """The positions at which the header may begin, and at which the body does."""
    if not any(kind in TYPED for kind in kinds):  # the body begins with a row that comes again
        return 0, next((i for i, row in enumerate(rows[:10]) if rows.count(row) > 1), 1)
    counts = [misfits(row, kinds, hints) for row in rows[:_TOP]]

    def wide(i: int) -> bool:
        return filled(rows[i]) >= max(len(kinds) - kinds.count("missing") - 1, min(len(kinds), 2))

    def is_names(i: int) -> bool:
        return (counts[i][1] > 0 and not counts[i][0]) or (i in numbered)

    fits = [i for i, (fitting, foreign) in enumerate(counts) if fitting and not foreign]
    near = {*fits[:1], *(i for i in range(len(counts)) if counts[i][1])}
    numbered = {i for i in near if i < len(rows) - 1 and _numbers_the_columns(rows[i], rows[i + 1])}
    fits = [i for i in fits if i not in numbered]
    # Details of the export may look like data. A blank line, and then names, end them.
    start = 0
    for i in range(1, min(len(counts), 30, len(rows) // 2 + 1)):
        named = is_names(i) and wide(i) and not _is_units(rows[i]) and rows[i] not in rows[:i]
        early = len(kinds) > 1 and 2 * sum(k < i for k in fits) <= i + 1
        if lines[i] > lines[i - 1] + 1 and named and (early or not fits or i < fits[0]):
            start = i
    clean = next((i for i in fits if i >= start), None)
    if clean is None:
        return start, start + 1
    above = [i for i in range(start, clean) if is_names(i)]
    if not any(wide(i) or i in numbered for i in above):
        return start, clean
    first = above[-1] + 1
    while first < clean and _is_units(rows[first]):
        first += 1
    return start, first


def _score(row: Row, kinds: Sequence[str], width: int, hints: Hints) -> tuple[float, bool]:
    """How well a row would name a body of this width, and whether it calls the dates so."""
    texts = list(map(as_text, row[:width]))
    names = {text for text in texts if text and not units.is_unit(text)}
    typed = sum(kind_of(name, hints) in TYPED for name in names)
    calls_dates = any(
        kind == "date" and re.search(r"\b(date|time|timestamp|day|week|month)\b", text.lower())
        for text, kind in zip(texts, kinds, strict=False)
    )
    unnamed_index = texts[0] == "" and all(texts[1:])  # as pandas and R write a header
    score = len(names) - typed / 4 + unnamed_index + calls_dates - (filled(row[width:]) > 0)
    return score + filled(texts) / width / 10, calls_dates


def _main(block: list[Row], kinds: Sequence[str], width: int, hints: Hints) -> int:
    """Which row of a header holds the names. Units follow them, and titles come before them."""
    scores = [_score(row, kinds, width, hints) for row in block]
    if by_pandas := len(block) > 2 and filled(block[-1]) == 1 and block[-1][0] != "":
        scores.pop()  # that row names the index alone
    best = [i for i, score in enumerate(scores) if score == max(scores)]
    # Details of an export come in pairs, so with two columns they look like names.
    return best[0] if width > 2 or by_pandas or max(scores)[1] else best[-1]


def _names(
    block: list[Row], main: int, kinds: list[str]
) -> tuple[list[str], dict[int, list[str]], list[int]]:
    """The names from the rows of a header, their other spellings, and which rows gave them."""
    width = len(block[main])
    levels = [list(map(as_text, (row + ("",) * width)[:width])) for row in block]
    names, used = list(levels[main]), {main}
    for i, level in enumerate(levels):
        if i > main and level[0] and filled(level) == 1 < width and not _is_units(block[i]):
            names[0] = level[0]  # pandas gives the name of the index a row of its own
            used.add(i)
        elif i < main and (filled(level) > 1 or not level[0]):  # merged cells leave blanks
            levels[i] = list(cells.carried_on(level))
    for i in sorted(range(len(block)), key=lambda i: abs(i - main))[1:]:
        if filled(levels[i][1:]) == 0 and (i > main or names[0] or filled(block[i]) > 1):
            continue
        given = [name for name in names if name]
        tells_apart = len({pair for pair in zip(names, levels[i], strict=True) if pair[0]}) > len(
            set(given)
        )
        for j, (name, cell) in enumerate(zip(names, levels[i], strict=True)):
            joins = tells_apart and name and kinds[j : j + 1] != ["date"] and cell != name
            if cell and (joins or (not name and j < len(block[i]) and block[i][j] != "")):
                names[j] = (f"{cell} {name}" if i < main else f"{name} {cell}").strip()
                used.add(i)
    aliases = {}
    for j, parts in enumerate(zip(*levels, strict=True) if len(block) > 1 else ()):
        aliases[j] = [*filter(None, parts), " ".join(filter(None, parts))]
    return names, aliases, sorted(used)


def _uncommented(row: Row, delimiter: str | None) -> Row:
    """A header that is written as a comment, as by `numpy.savetxt`."""
    if row[0].startswith("# of ") or (row[0] == "#" and delimiter != " "):
        return row
    first = row[0].lstrip("# ")
    return (first, *row[1:]) if first else row[1:]


def find(grid: Grid, hints: Hints) -> Header:
    """The header of a grid that has no blank rows."""
    rows = grid.rows
    if hints.header not in (None, "no"):
        return _stated(grid, hints)
    kinds = _kinds(rows, hints)

    # The comments that open a file are no data, even if they would fit.
    opening = next((i for i, row in enumerate(rows) if not COMMENT.match(as_text(row[0]))), 0)

    def is_plain(i: int) -> bool:
        row = rows[i]
        numbering = row[0] == "#" and grid.delimiter != " " and filled(row) > 1
        return numbering or (i >= opening and not is_comment(row, kinds, hints))

    plain = list(itertools.islice(filter(is_plain, range(len(rows))), 4 * _TOP))
    if not plain or hints.header == "no":
        return Header([], {}, [], plain[0] if plain else len(rows), kinds)
    start, stop = _top([rows[i] for i in plain], [grid.lines[i] for i in plain], kinds, hints)
    first = plain[stop] if stop < len(plain) else len(rows)
    width = max((filled(rows[i]) for i in plain[stop : stop + 20]), default=1)
    above = plain[start:stop]
    if width == 1 and len(above) > 1 and len(kinds) == 1:
        if any(map(units.is_quantity, as_text(rows[above[-1]][0]).split())):
            first = above.pop()  # a flawed first value, and not a header under a title
        above = [i for i in above if not _is_units(rows[i])][-1:] or above[:1]
    names_all = [
        i
        for i in above
        if filled(rows[i]) >= max(width - 1, min(width, 2))
        or (len(rows[i]) >= width and rows[i][0] == "")
    ]
    if names_all:
        near = above[max(above.index(names_all[-1]) - 3, 0) :]
        block = [i for i in near if i in names_all or len(rows[i]) >= width - 1 > 0]
        levels = [rows[i] for i in block]
        reach = max(map(len, rows[first : first + 20] or levels))
        names, aliases, used = _names(levels, _main(levels, kinds, reach, hints), kinds)
        return Header(names, aliases, [block[i] for i in used], first, kinds)
    last = list(reversed(range(max(first - 2, 0), first)))
    if last and any(units.is_unit(as_text(cell)) for cell in rows[last[0]][1:]):
        last.reverse()  # it may be a row of units, with the names above it
    for i in last:
        row: Any = _uncommented(rows[i], grid.delimiter) if _is_hashed(rows[i], hints) else ()
        words = all(kind_of(cell, hints) == "text" and re.search(r"\w", cell) for cell in row)
        if len(row) == len(kinds) and words and (len(row) > 1 or " " not in row[0]):
            return Header(list(row), {}, [i], first, kinds)
    return Header([], {}, [], first, kinds)


def _stated(grid: Grid, hints: Hints) -> Header:
    """The header that --header points to."""
    rows, stated = grid.rows, str(hints.header)
    if stated == "yes":
        kinds = _kinds(rows, hints)
        comment = [_is_hashed(row, hints) and len(row) != len(kinds) for row in rows[: 10 * _TOP]]
        at = comment.index(False) if False in comment else 0
        while at + 1 < len(comment) and _is_hashed(rows[at], hints) and COMMENT.match(rows[at][0]):
            if misfits(rows[at + 1], kinds, hints)[0]:
                break
            at += 1
    elif stated.isdecimal() and int(stated) in grid.lines:
        at = grid.lines.index(int(stated))
    else:
        raise InputError(
            f"--header {stated} names no line with text. Give yes, no, or the number of the line "
            "that holds the names."
        )
    row = _uncommented(rows[at], grid.delimiter) if _is_hashed(rows[at], hints) else rows[at]
    kinds = _kinds(rows[at + 1 :], hints)
    of_units = at + 1 < len(rows) and "number" in kinds and _is_units(rows[at + 1])
    of_units = of_units and misfits(rows[at + 1], kinds, hints)[1] > 0
    return Header(list(map(as_text, row)), {}, [at], at + 1 + of_units, kinds)
