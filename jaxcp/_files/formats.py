"""Opening a file, and telling its format from its content."""

import datetime
import gzip
import io
import json
import sys
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxcp._errors import InputError
from jaxcp._files import delimited
from jaxcp._files.delimited import TextGrid
from jaxcp._files.hints import Hints

MAX_BYTES = 256 << 20
MAX_CELLS = 30_000_000


def _limit(size: float, most: int, unit: str) -> None:
    if size > most:
        raise InputError(
            f"The file holds more than the limit of {most:,} {unit}. Keep only the columns that "
            "you need, or load it in Python and call jaxcp.detect."
        )


def _contents(path: str) -> bytes:
    try:
        if path == "-":
            raw = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            _limit(Path(path).stat().st_size, MAX_BYTES, "bytes")
            with Path(path).open("rb") as file:
                raw = file.read(MAX_BYTES + 1)
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. Check the path and the file.") from None
    _limit(len(raw), MAX_BYTES, "bytes")
    return raw


def read_grid(path: str, hints: Hints) -> TextGrid:
    """The cells of the file at `path`, or of standard input if it is "-"."""
    raw = _contents(path)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    for start, kind, reader in _BINARY:
        if raw.startswith(start):
            try:
                return reader(io.BytesIO(raw), hints)
            except InputError:
                raise
            except Exception as error:  # each library has its own errors for a damaged file
                raise InputError(
                    f"{path} cannot be read as {kind} ({error}). Save it again."
                ) from None
    text = delimited.decode(raw, hints)
    if text.lstrip().startswith(("{", "[")) and not path.lower().endswith((".csv", ".tsv")):
        return _json(text)
    return delimited.split(text, hints)


def _text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value).strip()


def _grid(rows: Iterable[Sequence[Any]], names: Sequence[Any] | None, first: int = 1) -> TextGrid:
    cells = [tuple(map(_text, row)) for row in rows]
    if names is None:
        return TextGrid(cells, list(range(first, first + len(cells))))
    lines = list(range(first - 1, first + len(cells)))
    return TextGrid([tuple(map(_text, names)), *cells], lines, named=True)


def _excel(file: io.BytesIO, hints: Hints) -> TextGrid:
    import openpyxl

    _limit(sum(part.file_size for part in zipfile.ZipFile(file).infolist()), 4 * MAX_BYTES, "bytes")
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if hints.sheet is not None and hints.sheet not in sheets:
            raise InputError(
                f"There is no sheet {hints.sheet!r}. Give --sheet one of {list(sheets)}."
            )
        grid = TextGrid([], [])
        for title in sheets if hints.sheet is None else [hints.sheet]:
            sheets[title].reset_dimensions()  # some programs state them wrongly
            grid = _grid(sheets[title].iter_rows(values_only=True), None)
            if sum(map(any, grid.rows)) > 1:
                break
    if len(sheets) > 1 and hints.sheet is None:
        hints.tell(f"Read sheet {title!r} of {list(sheets)}. For another, give --sheet.")
    return grid


def _parquet(file: io.BytesIO, _: Hints) -> TextGrid:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError("Parquet needs pyarrow. Install it with: pip install pyarrow") from None
    opened = parquet.ParquetFile(file)
    _limit(opened.metadata.num_rows * opened.metadata.num_columns, MAX_CELLS, "cells")
    table = opened.read()
    return _grid(zip(*(c.to_pylist() for c in table.columns), strict=True), table.column_names)


def _numpy(file: io.BytesIO, _: Hints) -> TextGrid:
    array = np.load(file, allow_pickle=False)
    _limit(array.size, MAX_CELLS, "cells")
    if array.ndim not in (1, 2):
        raise InputError(f"The array has shape {array.shape}. Save one of shape (n,) or (n, p).")
    names = array.dtype.names
    columns = [array[name] for name in names] if names else list(array.reshape(len(array), -1).T)
    cells = [(c.astype(str) if c.dtype.kind == "M" else c).tolist() for c in columns]
    return _grid(zip(*cells, strict=True), names or [""] * len(columns))


def _json(text: str) -> TextGrid:
    """JSON Lines, or one JSON array of records or object of columns."""
    try:
        records = json.loads(text)
    except ValueError:
        records = []
        for number, line in enumerate(
            text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1
        ):
            try:
                records += [json.loads(line)] if line.strip() else []
            except ValueError as error:
                raise InputError(f"Line {number} is not JSON ({error}). Correct it.") from None
    if isinstance(records, dict) and all(isinstance(c, list) for c in records.values()):
        if len({len(column) for column in records.values()}) != 1:
            raise InputError("The JSON columns differ in length. Give each one value for each row.")
        return _grid(zip(*records.values(), strict=True), list(records))
    records = [records] if isinstance(records, dict) else records
    if not all(isinstance(record, dict) for record in records):
        return _grid((row if isinstance(row, list) else [row] for row in records), None)
    # Records may spell one name with other spaces or letter case.
    names = {key.strip().casefold(): key for record in reversed(records) for key in record}
    folded = ({key.strip().casefold(): value for key, value in r.items()} for r in records)
    return _grid(([record.get(key) for key in names] for record in folded), list(names.values()))


_BINARY = (
    (b"PK\x03\x04", "an Excel workbook", _excel),
    (b"PAR1", "Parquet", _parquet),
    (b"\x93NUMPY", "a NumPy array", _numpy),
)
