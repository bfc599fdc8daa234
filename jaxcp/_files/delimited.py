"""From the bytes of a text file to rows of cells."""

import codecs
import collections
import csv
import io
import re
from typing import NamedTuple

from jaxcp._errors import InputError
from jaxcp._files.hints import Hints
from jaxcp._files.numbers import MISSING, is_number

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NONE = "\x1f"  # the delimiter of a file with one column
_COMMENT = re.compile(r"```|\s*#(?!N/?A|DIV/|VALUE!|NUM!|NULL!|\s*[,;\t])", re.IGNORECASE)


class TextGrid(NamedTuple):
    """Rows of text without surrounding spaces, each with its line number in the file."""

    rows: list[tuple[str, ...]]
    lines: list[int]
    delimiter: str | None = None  # None if the file's own format gives the numbers
    named: bool = False  # whether the format says that the first row holds the names


def marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark states, unless that is UTF-8."""
    return next((name for mark, name in _MARKS if raw.startswith(mark)), None)


def decode(raw: bytes, hints: Hints) -> str:
    """The text, by the user's encoding, a byte-order mark, UTF-8, or else Windows-1252."""
    encoding = hints.encoding or marked_encoding(raw)
    head = raw[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding} is not known. Give one such as cp1252.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(f"The file is not {encoding} ({error}). Give --encoding.") from None
        text = raw.decode("cp1252", errors="replace")
        hints.tell(
            "The file is not UTF-8: read as Windows-1252. If names look wrong, give --encoding."
        )
    if "\0" in text.rstrip("\0"):
        raise InputError(
            "The file is not a table. Give CSV, TSV, Excel, Parquet, JSON Lines or .npy."
        )
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\0\x1a")


def _delimiter(lines: list[str]) -> str:
    """The first of the usual delimiters that cuts most lines into the same several cells."""
    for delimiter in "\t;|, ":
        cut = [line.strip() if delimiter == " " else line for line in lines]
        rows = list(csv.reader(cut, delimiter=delimiter, skipinitialspace=True))
        widths = collections.Counter(len(row) for row in rows)
        if len(rows) - widths[1] <= len(rows) / 2 and (delimiter in ", " or len(rows[0]) == 1):
            continue
        if delimiter in ", " and _is_one_column(lines, rows):
            return _NONE
        if delimiter != " " or all(
            is_number(row[-1]) or row[-1].lower() in MISSING for row in rows[-2:]
        ):
            return delimiter
    return _NONE


def _is_one_column(lines: list[str], rows: list[list[str]]) -> bool:
    """Whether the commas or spaces lie within numbers, under a header that has none."""
    words = [i for i, line in enumerate(lines[:10]) if re.search(r"[^\W\d_]{2}|^[^\W\d_]$", line)]
    words = [i for i in words if lines[i].strip().lower() not in MISSING]
    body = [line.strip() for line in lines[words[-1] + 1 if words else 0 :]]
    if not all(is_number(line) or line.lower() in MISSING for line in body):
        return False
    return len(rows[words[-1]]) == 1 if words else len({len(row) for row in rows}) > 1


def split(text: str, hints: Hints) -> TextGrid:
    """The cells of delimited text, without comment lines."""
    lines = io.StringIO(text, newline=None).readlines()
    delimiter = {"tab": "\t", "\\t": "\t", "none": _NONE}.get(
        hints.delimiter or "", hints.delimiter
    )
    if lines and (stated := re.fullmatch(r'"?sep=(.)"?\n', lines[0])):
        delimiter, lines[0] = delimiter or stated[1], "\n"
    if "#" in text or "```" in text:
        lines = ["\n" if _COMMENT.match(line) else line for line in lines]
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f"--delimiter {delimiter!r} is not one character. Give one, tab or none.")
    rows, numbers = [], [0]
    try:
        sample = [line.rstrip("\n") for line in lines[:400] if line.strip()]
        delimiter = delimiter or (_delimiter(sample) if sample else _NONE)
        lines = [line.strip() for line in lines] if delimiter == " " else lines
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        for row in reader:
            if reader.line_num - numbers[-1] > 20:
                raise csv.Error("a quotation mark is not closed")
            rows.append(
                tuple(map(str.strip, row)) if row != [""] or '"' in lines[numbers[-1]] else ()
            )
            numbers.append(reader.line_num)
    except csv.Error as error:
        raise InputError(f"Line {numbers[-1] + 1} cannot be read: {error}. Correct it.") from None
    return TextGrid(rows, [number + 1 for number in numbers[:-1]], delimiter)
