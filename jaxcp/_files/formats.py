"""Telling a file's format from its content, and reading the formats that hold whole columns."""

import datetime
import io
import re
import warnings
from typing import Any

import numpy as np

from jaxcp._errors import InputError
from jaxcp._files import delimited, layout, nested, source, workbook
from jaxcp._files.cells import Cells, Columnar, as_cell
from jaxcp._files.hints import Hints, listed

LARGE = 1 << 20  # bytes of text, from which Arrow's parser repays the time to import it
_PERIODS = {"Y-DEC": ("Y", 1), "Q-DEC": ("M", 3), "M": ("M", 1), "D": ("D", 1), "h": ("h", 1)}
_MARKUP = re.compile(r"(?i)\s*<(\?xml|!doctype|html|table|meta)\b")


def read(path: str, hints: Hints) -> Columnar:
    """The table in the file at `path`, or on standard input if it is "-"."""
    with source.opened(path) as file:
        start = file.read(8)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
        for mark, kind, reader in _BINARY:
            if start.startswith(mark):
                file.seek(0)
                raw = io.BytesIO(source.whole(file))
                try:
                    return reader(raw, hints)
                except InputError:
                    raise
                except Exception as error:  # each library has its own errors for a damaged file
                    raise InputError(
                        f"{path} cannot be read as {kind} ({error}). Save it again."
                    ) from None
        text = source.survey(file, hints)
        if nested.starts(next(text.pieces())) and not path.lower().endswith((".csv", ".tsv")):
            return nested.read("".join(text.pieces()), hints)
        if _MARKUP.match(next(text.pieces())):
            raise InputError(
                f"{path} is HTML or XML. Open it in a spreadsheet, and save it as CSV."
            )
        if text.size > LARGE:
            from jaxcp._files import bulk

            return bulk.read(text, hints)
        return layout.lay_out(delimited.split("".join(text.pieces()), hints), hints)


def _parquet(file: io.BytesIO, hints: Hints) -> Columnar:
    import pyarrow as pa
    from pyarrow import parquet

    about = parquet.read_metadata(file)
    source.limit_shape(about.num_rows, about.num_columns)
    groups = [about.row_group(i) for i in range(about.num_row_groups)]
    source.limit(sum(group.total_byte_size for group in groups), 2 * source.MAX_BYTES, "bytes")
    leaves = [about.schema.column(j) for j in range(about.num_columns)]
    if lists := [leaf.path.split(".list.")[0] for leaf in leaves if leaf.max_repetition_level]:
        hints.tell(f"Left out {listed(list(dict.fromkeys(lists)))}: each cell is a list.")
    paths = [leaf.path for leaf in leaves if not leaf.max_repetition_level]
    # As a dictionary, a text that repeats is held once.
    table = parquet.ParquetFile(file, read_dictionary=paths).read(paths)
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    columns = [
        _from_periods(column.combine_chunks(), field) or _from_arrow(column.combine_chunks())
        for column, field in zip(table.columns, table.schema, strict=True)
    ]
    return Columnar(
        [name.strip() for name in table.column_names], columns, range(1, len(table) + 1)
    )


def _from_periods(column: Any, field: Any) -> Cells | None:
    """The starts of pandas' periods, which it stores as counts from 1970. None for another type."""
    if getattr(field.type, "extension_name", None) == "pandas.period":  # once pandas has defined it
        about, column = field.type.__arrow_ext_serialize__(), column.storage
    else:
        about = (field.metadata or {}).get(b"ARROW:extension:metadata", b"")
    found = re.fullmatch(rb'\{"freq": "([\w-]+)"\}', about)
    if found is None or found[1].decode() not in _PERIODS or column.null_count:
        return None
    unit, size = _PERIODS[found[1].decode()]
    return list((size * column.to_numpy()).astype(f"M8[{unit}]").astype("M8[s]").tolist())


def _from_arrow(column: Any) -> Cells:
    import pyarrow as pa

    kind = column.type
    if pa.types.is_dictionary(kind):
        values = np.array([*map(as_cell, column.dictionary.to_pylist()), ""], object)
        return values[column.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
    if pa.types.is_timestamp(kind) and kind.tz not in (None, "UTC"):
        stamps = column.cast(pa.timestamp("us", kind.tz), safe=False).to_pylist()
        # Times that share a zone compare by the wall clock, which goes back in autumn.
        return [s.astimezone(datetime.timezone(s.utcoffset())) if s else "" for s in stamps]
    whole = pa.types.is_integer(kind) and not column.null_count
    if (
        whole
        or pa.types.is_floating(kind)
        or (pa.types.is_temporal(kind) and not pa.types.is_time(kind))
    ):
        return column.to_numpy(zero_copy_only=False)
    return list(map(as_cell, column.to_pylist()))


def _numpy(file: io.BytesIO, _: Hints) -> Columnar:
    with warnings.catch_warnings(action="ignore"):  # about files from Python 2
        array = np.load(file, allow_pickle=False)
    names = array.dtype.names
    if array.ndim not in (1, 2) or (names and any(array[name].ndim > 1 for name in names)):
        raise InputError(f"The array has shape {array.shape}. Save one of shape (n,) or (n, p).")
    source.limit_shape(len(array), len(names) if names else array[:1].size)
    columns = [array[name] for name in names] if names else list(array.reshape(len(array), -1).T)
    if any(column.dtype.kind in "cV" for column in columns):
        raise InputError(f"The array holds {array.dtype}. Save real numbers, dates or text.")
    cells = [list(map(as_cell, c.tolist())) if c.dtype.kind in "SU" else c for c in columns]
    return Columnar(list(names or [""] * len(columns)), cells, range(1, len(array) + 1))


_BINARY = (
    (b"PK\x03\x04", "an Excel workbook", workbook.read),
    (b"PAR1", "Parquet", _parquet),
    (b"\x93NUMPY", "a NumPy array", _numpy),
)
