"""Opening a file within the limits of size, and decoding its text."""

import codecs
import contextlib
import gzip
import io
import re
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcp._errors import InputError
from jaxcp._files.hints import Hints

MAX_BYTES = 256 << 20
MAX_ROWS = 10_000_000
MAX_COLUMNS = 100_000
MAX_CELLS = 30_000_000
MAX_OBJECTS = 5_000_000  # cells of JSON or a workbook, each of which becomes a Python object
MAX_LINE = 4 << 20  # characters in a line of delimited text
ABOVE_AND_BELOW = 1000  # lines of titles and notes, which do not count as rows

_BLOCK = 1 << 16  # bytes, which stay in the cache
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def limit(size: float, most: int, unit: str) -> None:
    """Refuse a size that is past its limit."""
    if size > most:
        raise InputError(
            f"The file holds more than the limit of {most:,} {unit}. Keep only the rows and "
            "columns that you need, or load it in Python and call jaxcp.detect."
        )


def limit_shape(rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    limit(rows, MAX_ROWS, "rows")
    limit(columns, MAX_COLUMNS, "columns")
    limit(rows * columns, MAX_CELLS, "cells")


@contextlib.contextmanager
def opened(path: str) -> Iterator[Any]:
    """The bytes at `path`, or on standard input if it is "-", as a seekable file without gzip."""
    try:
        with contextlib.ExitStack() as stack:
            if path == "-" and sys.stdin is None:
                raise OSError("standard input is closed")
            file: Any = (
                sys.stdin.buffer if path == "-" else stack.enter_context(Path(path).open("rb"))
            )
            if path == "-" or not file.seekable():
                file = io.BytesIO(whole(file))
            zipped = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            yield gzip.GzipFile(fileobj=file) if zipped else file
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Check the path and the file.") from None


def whole(file: Any) -> bytes:
    """All that is left of a file."""
    raw = file.read(MAX_BYTES + 1)
    limit(len(raw), MAX_BYTES, "bytes")
    return raw


def evident_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark or many zero bytes show, unless that is UTF-8."""
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if marked is None and head.count(0) > len(head) // 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return marked


def decoder(encoding: str, errors: str = "strict") -> io.IncrementalNewlineDecoder:
    """A decoder for bytes that come in pieces. Every kind of line end becomes a newline."""
    try:
        b"\0\0\0\0".decode(encoding, "replace")  # refuses codecs that are not for text
        return io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), True)
    except (LookupError, ValueError):
        raise InputError(f"--encoding {encoding} is not known. Give one such as cp1252.") from None


def visible(text: str) -> str:
    """Text without byte-order marks and spaces of no width."""
    return text if text.isascii() else text.replace("\ufeff", "").replace("\u200b", "")


def newlines(raw: bytes) -> int:
    """How many there are. NumPy counts them five times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(raw, np.uint8) == ord("\n")))


class TextFile(NamedTuple):
    """A file that has been passed over once, and found to be text within the limits."""

    file: Any
    encoding: str
    size: int
    lines: int
    plain: bool  # whether decoding it as UTF-8 would change nothing

    def pieces(self, size: int = _BLOCK) -> Iterator[str]:
        """The text from its start, in pieces of about `size` bytes."""
        self.file.seek(0)
        decode = decoder(self.encoding, "replace").decode
        while raw := self.file.read(size):
            text = visible(decode(raw))
            yield re.sub("[\0\x1a]", "", text) if "\0" in text or "\x1a" in text else text
        yield decode(b"", True)

    def utf8(self, size: int) -> Iterator[bytes]:
        """The same pieces in UTF-8."""
        if not self.plain:
            return (piece.encode(errors="replace") for piece in self.pieces(size))
        self.file.seek(0)
        return iter(lambda: self.file.read(size), b"")


def survey(file: Any, hints: Hints) -> TextFile:
    """Measure a text file, holding little of it in memory, and settle its encoding."""
    file.seek(0)
    encoding = hints.encoding or evident_encoding(file.read(4096))
    try:
        return _measured(file, encoding or "utf-8", "strict")
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(f"The file is not {encoding} ({error}). Give --encoding.") from None
    text = _measured(file, "cp1252", "replace")
    hints.tell("The file is not UTF-8: read as Windows-1252. If names look wrong, give --encoding.")
    return text


def _measured(file: Any, encoding: str, errors: str) -> TextFile:
    file.seek(0)
    decode, size, lines = decoder(encoding, errors).decode, 0, 0
    plain, padded = encoding == "utf-8", False
    while raw := file.read(_BLOCK):
        plain = plain and raw.isascii() and not any(mark in raw for mark in b"\r\0\x1a")
        text = "" if plain else decode(raw)
        size += len(raw)
        lines += newlines(raw if plain else text.encode(errors="replace"))
        limit(size, MAX_BYTES, "bytes")
        limit(lines - ABOVE_AND_BELOW, MAX_ROWS, "rows")
        content = text.rstrip("\0")  # some loggers fill the end of a file with zeros
        if "\0" in content or (padded and content):
            raise InputError(
                "The file is not a table. Give CSV, TSV, Excel, Parquet, JSON Lines or .npy."
            )
        padded |= content != text
    decode(b"", True)
    return TextFile(file, encoding, size, lines, plain)
