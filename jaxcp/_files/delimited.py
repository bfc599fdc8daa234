"""From delimited text to rows of cells."""

import collections
import contextlib
import csv
import itertools
import re

from jaxcp._errors import InputError
from jaxcp._files import source
from jaxcp._files.cells import Grid, Row
from jaxcp._files.hints import Hints
from jaxcp._files.times import dates
from jaxcp._files.values.numbers import MISSING, is_number, parse_number
from jaxcp._files.values.units import is_quantity

NONE = "\x1f"  # the delimiter of a file with one column
COMMENT = re.compile(r"```|#(?!\s?\d+($|[,;\t|])|\s*[,;\t|]| of )(\W|$)")  # unlike #general or #101
MOST_LINES = 20  # of one row, whose quoted cells may hold line ends
_LOGGED = re.compile(r"^[^,]*:\d\d,\d{3} [^,]*$")  # the comma is within the time, as Python logs it
_SAMPLE = 400  # lines


def _delimiter(lines: list[str], hints: Hints) -> str:
    """The first of the usual delimiters that cuts most lines into the same several cells."""
    for delimiter in "\t;|, ":
        if delimiter == "," and all(_LOGGED.search(line) for line in lines[-3:]):
            continue
        cut = [line.strip() if delimiter == " " else line for line in lines]
        rows = [_cut(line, delimiter) for line in cut]
        widths = collections.Counter(len(row) for row in rows)
        if len(rows) - widths[1] <= len(rows) / 2 and (delimiter in ", " or len(rows[0]) == 1):
            continue
        if delimiter in ", " and _is_one_column(lines, rows, delimiter, hints):
            return NONE
        keyed = len(widths) == 1 and all(is_number(r[0]) or dates.kind(r[0]) for r in rows[-2:])
        if delimiter != " " or keyed or any(_is_value(row[-1]) for row in rows[-3:]):
            return delimiter * _words_in_stamp(rows) if delimiter == " " else delimiter
    return NONE


def _words_in_stamp(rows: list[list[str]]) -> int:
    """How many words of a log's lines make up their time, unless the header names each."""
    last, named = (
        rows[-1],
        any(len(row) == len(rows[-1]) and not re.search(r"\d", "".join(row)) for row in rows[:10]),
    )
    for count in range(2, min(len(last), 7)) if not named else ():
        stamps = [dates.split(" ".join(row[:count])) for row in rows[-3:]]
        if all(stamp and stamp.clock is not None and dates.readings(stamp.day) for stamp in stamps):
            zoned = count + 1 < len(last) and re.fullmatch(
                r"[-+]\d{4}]?|UTC|GMT|[AP]M", last[count]
            )
            return count + bool(zoned)
    return 1


def _cut(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) or [""]


def _is_value(text: str) -> bool:
    return text.lower() in MISSING or (is_quantity(text) and not dates.kind(text))


def _is_one_column(lines: list[str], rows: list[list[str]], delimiter: str, hints: Hints) -> bool:
    """Whether the commas or spaces lie within numbers, under a header that has none."""
    tenth = lines[-(len(lines) // 10 + 1) :]
    if len(lines) > 100 and not any(_is_value(line.strip()) for line in tenth):
        return False  # as below, but sooner
    values = [_is_value(line.strip()) for line in lines]
    words = [
        i for i, line in enumerate(lines[:10]) if not values[i] and re.search(r"[^\W\d_]", line)
    ]
    first = words[-1] + 1 if words else 0
    body = [row for row, value in zip(rows[first:], values[first:], strict=True) if value]
    if not body or len(body) < 0.9 * (len(rows) - first):
        return False
    if delimiter == " " and not all(is_number(row[-1]) for row in body if len(row) > 1):
        return True  # a unit follows the space
    if words:
        return len(rows[words[-1]]) == 1
    body = [row for row in body if row[0].lower() not in MISSING]
    if len({len(row) for row in body}) > 1:
        return True
    return delimiter == "," and bool(body) and len(body[0]) == 2 and _is_mark(body, hints)


def _is_mark(rows: list[list[str]], hints: Hints) -> bool:
    """Whether the comma in lines such as `1,201`, under no header, lies within one number."""
    firsts = [parse_number(row[0], ".") or 0 for row in rows]
    if hints.decimal != "," and len(rows) > 2 and all(a < b for a, b in itertools.pairwise(firsts)):
        return False  # the first column counts the rows, or is their time
    if hints.decimal is not None:
        return all(parse_number(",".join(row), hints.decimal) is not None for row in rows)
    if all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", ",".join(row)) for row in rows):
        raise InputError(
            f"{','.join(rows[0])!r} may be two columns, or one number. Give --delimiter , for two "
            "columns, --decimal . if the comma separates thousands, or else --decimal ,"
        )
    return any(re.fullmatch(r"0\d+", row[1]) for row in rows)


def split(text: str, hints: Hints) -> Grid:
    """The cells of delimited text that begins at the top of a file."""
    lines = text.split("\n")
    delimiter = {"tab": "\t", "\\t": "\t", "none": NONE}.get(hints.delimiter or "", hints.delimiter)
    if stated := re.fullmatch(r'"?sep=(.)"?', lines[0]):
        delimiter, lines[0] = delimiter or stated[1], ""
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(
            f"--delimiter {delimiter!r} cannot be used. Give one character, tab or none."
        )
    if delimiter is None:
        content = (line for line in lines if line.strip() and not COMMENT.match(line.lstrip()))
        sample = list(itertools.islice(content, _SAMPLE))
        try:
            delimiter = _delimiter(sample, hints) if sample else NONE
        except csv.Error as error:
            raise InputError(f"The file is not a table: {error}. Check what it holds.") from None
    return rows_of(lines, delimiter)


def rows_of(lines: list[str], delimiter: str, first: int = 1) -> Grid:
    """The cells of some lines, of which the first has the number `first`.

    A delimiter of several spaces means one space, with that many words in the first cell.
    """
    words, stated, delimiter = len(delimiter), delimiter, delimiter[0]
    rows: list[Row] = []
    ends = [0]
    reader = csv.reader(map(_prepared, lines), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if reader.line_num - ends[-1] > MOST_LINES:
                raise csv.Error("a quotation mark is not closed")
            source.limit(len(row), source.MAX_COLUMNS, "columns")
            cells = tuple(map(str.strip, row))
            if delimiter == " " and cells[-1:] == ("",):
                cells = cells[:-1]
            if words > 1 and re.search(r"\d:\d", stamp := " ".join(cells[:words])):
                cells = (stamp, *cells[words:])
            rows.append(cells if cells != ("",) or '"' in lines[ends[-1]] else ())
            ends.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"Line {first + ends[-1]} cannot be read: {error}. Correct it.") from None
    return Grid(rows, [first + end for end in ends[:-1]], stated)


def is_open(text: str, delimiter: str) -> bool:
    """Whether the text of a row ends within a quoted cell."""
    if text.count('"') % 2 == 0 or COMMENT.match(text):
        return False
    with contextlib.suppress(csv.Error):
        row = next(csv.reader([text + "\n"], delimiter=delimiter[0], skipinitialspace=True))
        return row[-1].endswith("\n")
    return False


def _prepared(line: str) -> str:
    """A line with its end. A stray quotation mark in a comment must not swallow the next lines."""
    stray = line.startswith("#") and COMMENT.match(line) and line.count('"') % 2
    return (line.replace('"', "") if stray else line) + "\n"
