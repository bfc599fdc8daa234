"""Large delimited files. Once the layout is known, Arrow's parser cuts the rest into cells.

A block that Arrow would cut otherwise than `delimited` does goes to `delimited`. The cells stay
text in either case, so that a large file is read by the same rules as a small one.
"""

import contextlib
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import compute, csv

from jaxcp._files import cells, delimited, source
from jaxcp._files.cells import Columnar, Grid
from jaxcp._files.hints import Hints
from jaxcp._files.layout import Layout
from jaxcp._files.values.numbers import MISSING
from jaxcp._numerics.host import Floats

_TOP = 1 << 15  # characters, at the least, from which the layout is found
_BLOCK = 1 << 20
_POOL = pa.system_memory_pool()  # Arrow's own would hold on to twice as much
_Part = tuple[list[Any], NDArray[np.int32]]  # some rows: their columns, and their lines
_STARTS_A_VALUE = np.isin(np.arange(256), list(b"0123456789+-."))


def _strings(texts: Iterable[str]) -> Any:
    """An Arrow array. `pyarrow.array` would import pandas, which takes longer than the reading."""
    encoded = [text.encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    return pa.StringArray.from_buffers(
        len(encoded), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))
    )


def _view(array: Any, dtype: Any) -> NDArray[Any]:
    """The values of an Arrow array without nulls, or for text its offsets."""
    return np.frombuffer(array.buffers()[1], dtype)[array.offset :][
        : len(array) + (array.type == pa.string())
    ]


class TextColumn:
    """A column of text in Arrow's compact form. It reads as a tuple of cells does."""

    def __init__(self, chunks: Any) -> None:
        self._chunks = chunks

    def __len__(self) -> int:
        return len(self._chunks)

    def __iter__(self) -> Iterator[str]:
        for chunk in self._chunks.chunks:
            yield from chunk.to_pylist()

    def __getitem__(self, at: Any) -> Any:
        if not isinstance(at, slice):
            return self._chunks[int(at)].as_py()
        rows = range(len(self))[at]
        if rows.step == 1:
            return TextColumn(self._chunks.slice(rows.start, len(rows)))
        return [self[row] for row in rows]

    def _cast(self, convert: Any, dtype: Any) -> NDArray[Any] | None:
        values, at = np.empty(len(self), dtype), 0
        try:
            for chunk in filter(len, self._chunks.chunks):
                values[at : at + len(chunk)] = _view(convert(chunk), dtype)
                at += len(chunk)
        except pa.ArrowInvalid:
            return None
        return values

    def floats(self, mark: str) -> Floats | None:
        """The numbers, if each cell is a plain one with this decimal mark, or is missing."""
        absent, (nan, empty) = _strings(MISSING), _strings(["nan", ""])

        def convert(chunk: Any) -> Any:
            if mark == ",":  # a point becomes something that is no number
                chunk = compute.replace_substring(
                    compute.replace_substring(chunk, ".", "?"), ",", "."
                )
            if not _first_bytes(chunk).all():  # empty cells, the commonest gaps
                chunk = compute.if_else(compute.equal(chunk, empty), nan, chunk)
            with contextlib.suppress(pa.ArrowInvalid):
                return compute.cast(chunk, pa.float64(), memory_pool=_POOL)
            gaps = compute.is_in(compute.utf8_lower(chunk), absent)
            return compute.cast(compute.if_else(gaps, nan, chunk), pa.float64(), memory_pool=_POOL)

        return self._cast(convert, np.float64)

    def dates(self) -> tuple[NDArray[Any], NDArray[Any] | None] | None:
        """The dates in UTC and their minutes east of it, if all are in one form of ISO 8601."""
        suffix = re.search(r"(?<=:\d\d)(?:\.\d+)?(Z|[-+]\d\d:?\d\d)$", self[0])
        kind = pa.timestamp("us", "UTC" if suffix else None)
        utc = self._cast(lambda chunk: compute.cast(chunk, kind, memory_pool=_POOL), "M8[us]")
        if utc is None or suffix is None:
            return None if utc is None else (utc, None)
        parts = [_minutes_east(chunk, len(suffix[1])) for chunk in filter(len, self._chunks.chunks)]
        known = [part for part in parts if part is not None]
        return (utc, np.concatenate(known)) if len(known) == len(parts) else None


def _minutes_east(stamps: Any, length: int) -> NDArray[np.int16] | None:
    """The offsets that end valid ISO times, or None unless each has this many characters."""
    ends, data = _view(stamps, np.int32)[1:], np.frombuffer(stamps.buffers()[2], np.uint8)
    signs = data[ends - length]
    if length == 1:
        return np.zeros(len(ends), np.int16) if np.all(signs == ord("Z")) else None
    if not np.all((signs == ord("+")) | (signs == ord("-"))):
        return None
    places = {length - 1: 600, length - 2: 60, 2: 10, 1: 1}
    minutes = sum(size * (data[ends - at].astype(np.int16) - 48) for at, size in places.items())
    return np.where(signs == ord("-"), -minutes, minutes)


def _blocks(text: source.TextFile) -> Iterator[bytes]:
    """The text in blocks of whole rows, each without its last newline. The first is short."""
    held, top = b"", True
    for piece in text.utf8(_BLOCK):
        held += piece
        if top and (end := _end_of_top(held)) >= 0:
            yield held[:end]
            held, top = held[end + 1 :], False
        end = held.rfind(b"\n")
        source.limit(len(held) - end, source.MAX_LINE, "characters in a line")
        if end >= 0 and not top and (end := _outside_quotes(held, end)) >= 0:
            yield held[:end]
            held = held[end + 1 :]
    if held:
        yield held.removesuffix(b"\n")


def _end_of_top(text: bytes) -> int:
    """The end of enough lines to find the layout from, or -1 if there are not enough yet."""
    size = _TOP
    while (end := text.find(b"\n", size)) >= 0:
        rows = text.count(b"\n", 0, end) - text.count(b"\n#", 0, end)
        if rows >= 50 or end > source.MAX_LINE:
            return _outside_quotes(text, end)
        size *= 2
    return -1


def _outside_quotes(text: bytes, end: int) -> int:
    """The last line end up to `end` that is not within a cell, or -1 if there is none yet.

    If none is near, a quotation mark stands alone, and `end` serves.
    """
    at, quotes = end, text.count(b'"', 0, end) if b'"' in text else 0
    for _ in range(delimited.MOST_LINES):
        if quotes % 2 == 0 or at < 0:
            break
        earlier = text.rfind(b"\n", 0, at)
        at, quotes = earlier, quotes - text.count(b'"', earlier + 1, at)
    return at if quotes % 2 == 0 or at < 0 else end


def _trimmed(column: Any) -> Any:
    """Cells without surrounding spaces. Most columns have none, which their ends show sooner."""
    offsets, data = _view(column, np.int32), np.frombuffer(column.buffers()[2] or b"0", np.int8)
    ends = (data.take(at, mode="clip") for at in (offsets[:-1], offsets[1:] - 1))
    spaced = any(np.any(end <= ord(" ")) for end in ends)  # bytes past ASCII are negative
    return compute.utf8_trim_whitespace(column, memory_pool=_POOL) if spaced else column


def _first_bytes(column: Any) -> NDArray[np.uint8]:
    """The first byte of each cell, or 0 if it is empty."""
    offsets, data = _view(column, np.int32), np.frombuffer(column.buffers()[2] or b"\0", np.uint8)
    return np.where(np.diff(offsets) > 0, data.take(offsets[:-1], mode="clip"), 0)


def _by_arrow(block: bytes, first: int, count: int, layout: Layout) -> _Part | None:
    """The columns and lines of a block in which each line is a row of the table's width."""
    delimiter, names = str(layout.delimiter), list(map(str, range(layout.width)))
    spaces = (b"  ", b' "', b"\n ", b" \n") if delimiter == " " else (b' "',) * (b'"' in block)
    if len(delimiter.encode()) > 1 or any(odd in block for odd in spaces):
        return None
    try:
        table = csv.read_csv(
            pa.BufferReader(block),
            csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=names),
            csv.ParseOptions(delimiter=delimiter, quote_char=b'"' in block and '"'),
            csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
            memory_pool=_POOL,
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != count or table.column(0).num_chunks != 1:
        return None
    columns = [_trimmed(column.chunk(0)) for column in table.columns]
    lines = np.arange(first, first + count, dtype=np.int32)
    starts = {j: _first_bytes(columns[j]) for j in {0, layout.anchor}}
    odd = ~_STARTS_A_VALUE[starts[layout.anchor]] | (starts[0] == ord("#"))
    if odd.any():
        at = np.flatnonzero(odd)
        chosen = pa.Array.from_buffers(
            pa.int64(), len(at), [None, pa.py_buffer(at.astype(np.int64))]
        )
        rows = zip(*(column.take(chosen).to_pylist() for column in columns), strict=True)
        if any(layout.aside(row) or row == ("",) for row in rows):
            return None
    return columns, lines


def read(text: source.TextFile, hints: Hints) -> Columnar:
    """The table in a large file."""
    blocks = _blocks(text)
    top = next(blocks, b"").decode()
    layout = Layout(delimited.split(top, hints), hints)
    source.limit_shape(max(text.lines - source.ABOVE_AND_BELOW, 0), layout.width)

    def by_python(grid: Grid) -> _Part:
        rows, lines = layout.sift(grid)
        return list(map(_strings, cells.by_column(rows, layout.width))), np.array(lines, np.int32)

    def parts_of(block: bytes, first: int, count: int) -> Iterator[_Part]:
        """A block is halved until the rows that need the slow parser are among few others."""
        if found := _by_arrow(block, first, count, layout):
            yield found
            return
        middle = block.find(b"\n", len(block) // 2)
        if len(block) > _BLOCK // 8 and middle > 0 and block.count(b'"', 0, middle) % 2 == 0:
            above = source.newlines(block[:middle]) + 1
            yield from parts_of(block[:middle], first, above)
            yield from parts_of(block[middle + 1 :], first + above, count - above)
        else:
            lines = block.decode().split("\n")
            yield by_python(delimited.rows_of(lines, str(layout.delimiter), first))

    parts, line = [by_python(layout.top)], top.count("\n") + 2
    for block in blocks:
        count = source.newlines(block) + 1
        parts += parts_of(block, line, count)
        line += count
    columns = [
        TextColumn(pa.chunked_array([part[j] for part, _ in parts], pa.string()))
        for j in range(layout.width)
    ]
    return layout.frame(list(columns), np.concatenate([lines for _, lines in parts]))  # type: ignore[arg-type]
