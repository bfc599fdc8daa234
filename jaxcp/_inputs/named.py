"""Series that come with names: a mapping, a pandas groupby, or a frame's groups or columns."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError, warn
from jaxcp._inputs import arrays
from jaxcp._inputs.columns import frame_names
from jaxcp._numerics.host import Indices


class Named(NamedTuple):
    """The series of a batch, each with its name."""

    names: list[Any]
    series: list[Any]
    headings: list[tuple[str, ...]] | None = None  # the names of each one's columns
    kept: bool = False  # whether each is to be solved alone, and its whole posterior kept


def named(ys: Any, by: Any, columns: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """`ys` as `Named` if its series have names, and `columns` as lists where they differ."""
    if frame_names(ys) is not None and by is not None:
        return _from_frame(ys, by, columns)
    if by is not None:
        raise InputError(
            f"by={by!r} needs a frame, but ys is a {type(ys).__name__}. Leave it out, or give a "
            "pandas, Polars or Arrow frame."
        )
    if frame_names(ys) is not None:
        _warn_of_dates(ys)
        return ys, columns
    if isinstance(ys, Mapping):
        return _from_mapping(ys, columns)
    if hasattr(ys, "ngroup"):
        return _from_groupby(ys, columns)
    return ys, columns


def _warn_of_dates(frame: Any) -> None:
    if hasattr(frame, "iloc") and len(frame) and arrays.is_time(frame.index[0]):
        warn(
            f"ys is indexed by dates, but each row of a frame is a series: this is {len(frame):,} "
            f'series of {frame.shape[1]:,} values. Give by="columns" for a series in each column, '
            "or ys.to_numpy() if the rows are meant."
        )


def _from_mapping(ys: Mapping[Any, Any], columns: dict[str, Any]) -> tuple[Named, dict[str, Any]]:
    def listed(key: str, column: Any) -> Any:
        if not isinstance(column, Mapping) or frame_names(column) is not None:
            return column
        for name in ys:
            if name not in column:
                raise InputError(f"{key} has no entry for {name!r}. Give one for each series.")
        return [column[name] for name in ys]

    return Named(list(ys), list(ys.values())), {k: listed(k, c) for k, c in columns.items()}


def _from_groupby(grouped: Any, columns: dict[str, Any]) -> tuple[Named, dict[str, Any]]:
    groups, whole = [(key, part) for key, part in grouped if len(part)], grouped.obj
    if not groups:
        return Named([], []), columns
    rows = _rows_by_number(np.nan_to_num(np.asarray(grouped.ngroup()), nan=-1).astype(np.intp))
    names = [key[0] if isinstance(key, tuple) and len(key) == 1 else key for key, _ in groups]
    if whole.ndim == 1:
        frame, keys = whole.to_frame("y" if whole.name is None else whole.name), []
        values = list(frame.columns)
    else:
        frame, values = whole, list(groups[0][1].columns)
        keys = grouped.keys if isinstance(grouped.keys, list) else [grouped.keys]
    taken = [key for key in keys if np.ndim(key) == 0]
    return _grouped(frame, names, rows, [c for c in values if c not in taken], columns)


def _rows_by_number(numbers: Indices) -> list[Any]:
    """The rows of each group, in their order. Rows with a negative number are in none."""
    order, sizes = np.argsort(numbers, kind="stable"), np.bincount(numbers + 1)
    return [rows for rows in np.split(order, np.cumsum(sizes)[:-1])[1:] if len(rows)]


def _column(frame: Any, name: Any, argument: str) -> NDArray[Any]:
    names = frame_names(frame) or []
    if names.count(name) != 1:
        some = ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)
        raise InputError(
            f"{argument}={name!r} names {names.count(name) or 'none'} of the frame's columns. "
            f"Give one of {some}" + (', or by="columns".' if argument == "by" else ".")
        )
    return arrays.as_array(str(name), frame[name])


def _from_frame(frame: Any, by: Any, columns: dict[str, Any]) -> tuple[Named, dict[str, Any]]:
    names = frame_names(frame) or []
    if isinstance(by, str) and by in ("column", "columns") and by not in names:
        values, beside = _roles(frame, names, columns)
        series = [_column(frame, name, "ys") for name in values]
        # Listed for each, since as many rows as columns would read as one entry for each series.
        each = {k: c if np.ndim(c) == 0 else [c] * len(series) for k, c in beside.items()}
        return Named(values, series, [(str(name),) for name in values]), each
    keys = list(by) if isinstance(by, list | tuple) else [by]
    cells = [[None if arrays.is_missing(c) else c for c in _cells(frame, key)] for key in keys]
    numbers: dict[Any, int] = {}
    labels = cells[0] if len(keys) == 1 else zip(*cells, strict=True)
    found = np.array([numbers.setdefault(label, len(numbers)) for label in labels], np.intp)
    values = [name for name in names if name not in keys]
    return _grouped(frame, list(numbers), _rows_by_number(found), values, columns)


def _cells(frame: Any, key: Any) -> list[Any]:
    column = _column(frame, key, "by")
    return list(column) if column.dtype.kind in "Mm" else column.tolist()


def _roles(frame: Any, names: Sequence[Any], columns: dict[str, Any]) -> tuple[list[Any], Any]:
    """Which of `names` hold values, and the other columns as arrays.

    Those may be given by name. The labels are by default the one column of dates, if there is one.
    """
    beside, taken = dict(columns), []
    if beside.get("index") is None:
        dated = [n for n in names if (frame_names(frame) or []).count(n) == 1 and _dated(frame, n)]
        if len(dated) == 1:
            beside["index"], taken = _column(frame, dated[0], "index"), dated
        elif hasattr(frame, "iloc") and type(frame.index).__name__ != "RangeIndex":
            beside["index"] = frame.index
    for key, column in beside.items():
        several = (
            key == "x" and isinstance(column, list) and all(isinstance(c, str) for c in column)
        )
        if several or isinstance(column, str):
            parts = [_column(frame, name, key) for name in (column if several else [column])]
            beside[key] = np.stack(parts, 1) if several else parts[0]
            taken += column if several else [column]
        elif column is not None and np.ndim(column):
            beside[key] = arrays.as_array(key, column)
    values = [name for name in names if name not in taken]
    if not values:
        raise InputError("The frame has no column left for the values. Give one that holds them.")
    return values, beside


def _dated(frame: Any, name: Any) -> bool:
    column = _column(frame, name, "ys")
    first = next((cell for cell in column if not arrays.is_missing(cell)), None)
    return arrays.is_time(first) and column.dtype.kind != "m"


def _refuse_text(names: Sequence[Any], parts: Sequence[NDArray[Any]]) -> None:
    for name, part in zip(names, parts, strict=True):
        if len(part) and isinstance(part[0], str) and not arrays.is_missing(part[0]):
            raise InputError(
                f"{name}[0] is {str(part[0])!r}, which is text. If that column labels the rows, "
                f"convert it to dates or give index={name!r}. If not, leave it out of the frame."
            )


def _grouped(
    frame: Any, names: list[Any], rows: list[Any], values: list[Any], columns: dict[str, Any]
) -> tuple[Named, dict[str, Any]]:
    """The `values` of each group of rows. Other columns have an entry for each row of the frame."""
    values, beside = _roles(frame, values, columns)
    parts = [_column(frame, name, "ys") for name in values]
    if len(parts) > 1:
        _refuse_text(values, parts)
        parts = [arrays.as_numbers(str(n), part) for n, part in zip(values, parts, strict=True)]
    table = parts[0] if len(parts) == 1 else np.stack(parts, 1)
    for key, column in beside.items():
        if np.ndim(column) and len(column) != len(table):
            raise InputError(
                f"{key} has {len(column):,} rows, but the frame has {len(table):,}. Give one for "
                "each row of the frame, or the name of a column."
            )
    each = {k: [c[part] for part in rows] if np.ndim(c) else c for k, c in beside.items()}
    return Named(names, [table[part] for part in rows], [tuple(map(str, values))] * len(rows)), each
