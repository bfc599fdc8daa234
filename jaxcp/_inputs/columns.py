"""Columns and frames of any library as NumPy arrays, one column at a time.

A library's own conversion casts a whole frame to one type, which turns dates into numbers, and
may drop a time zone or a null. No library is imported here: one that made a value is loaded.
"""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError


def _is(values: Any, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    if module is None or type(values) is np.ndarray:
        return False
    return any(isinstance(values, getattr(module, name, ())) for name in classes)


def frame_names(values: Any) -> list[Any] | None:
    """The names of a frame's columns; None if `values` is no frame."""
    if _is(values, "pandas", "DataFrame") or _is(values, "polars", "DataFrame"):
        return list(values.columns)
    if _is(values, "pyarrow", "Table", "RecordBatch"):
        return list(values.column_names)
    if _is(values, "xarray", "Dataset"):
        return list(values.data_vars)
    if isinstance(values, np.ndarray) and values.dtype.names:
        return list(values.dtype.names)
    return None


def to_numpy(name: str, values: Any) -> NDArray[Any]:
    """`values` with what is missing as NaN, NaT or None, and dates with a zone as objects."""
    if isinstance(values, list | tuple):
        return _from_list(name, values)
    if _is(values, "polars", "LazyFrame"):
        raise InputError(f"{name} is a LazyFrame, which holds no values yet. Call its collect().")
    if (names := frame_names(values)) is not None:
        return _from_frame(name, values, names)
    if isinstance(values, np.ma.MaskedArray):
        return _from_masked(values)
    if _is(values, "xarray", "DataArray", "Variable"):
        return to_numpy(name, values.data)
    if hasattr(getattr(values, "dtype", None), "pyarrow_dtype"):  # pandas, held by Arrow
        return _from_arrow(getattr(values, "array", values).__arrow_array__())
    if _is(values, "pyarrow", "Array", "ChunkedArray"):
        return _from_arrow(values)
    if _is(values, "pyarrow", "Scalar"):
        return np.asarray(values.as_py())
    if _is(values, "polars", "Series"):
        return _from_polars(name, values)
    return np.asarray(values)


def _objects(entries: Any) -> NDArray[Any]:
    return np.fromiter(entries, object, len(entries))


def _stack(parts: list[NDArray[Any]], axis: int) -> NDArray[Any]:
    """`np.stack`, as objects if the parts are of different kinds."""
    kinds = {"f" if part.dtype.kind in "biu" else part.dtype.kind for part in parts}
    if len(kinds) > 1:
        # `astype(object)` would turn a time in nanoseconds into an integer.
        parts = [
            _objects(p.ravel()).reshape(p.shape) if p.dtype.kind in "Mm" else p.astype(object)
            for p in parts
        ]
    return np.stack(parts, axis)


def _from_list(name: str, values: Any) -> NDArray[Any]:
    kinds = set(map(type, values))
    if any(hasattr(kind, "__array__") and not issubclass(kind, np.generic) for kind in kinds):
        return _stack([to_numpy(name, row) for row in values], 0)
    array = np.asarray(values)
    # NumPy would turn the numbers in a list into text or durations, if any entry is one.
    mixed = array.dtype.kind == "U" or (array.dtype.kind == "m" and len(kinds) > 1)
    return np.array(values, dtype=object) if mixed else array


def _from_frame(name: str, frame: Any, names: list[Any]) -> NDArray[Any]:
    if _is(frame, "pandas", "DataFrame"):
        if all(isinstance(kind, np.dtype) and kind.kind in "iuf" for kind in set(frame.dtypes)):
            return np.asarray(frame)  # a batch may have thousands of columns
        columns = [column for _, column in frame.items()]
    else:
        by_name = not _is(frame, "pyarrow", "Table", "RecordBatch")
        columns = [frame[key] for key in names] if by_name else frame.columns
    parts = [to_numpy(name, column) for column in columns]
    if len(parts) == 1 and parts[0].ndim > 1:
        return parts[0]
    return _stack(parts, -1) if parts else np.zeros((0, 0))


def _from_masked(values: Any) -> NDArray[Any]:
    if not np.ma.is_masked(values):
        return np.asarray(values)
    kind = values.dtype.kind
    gap: Any = np.nan if kind == "f" else np.array("NaT", values.dtype) if kind in "Mm" else None
    return np.where(np.ma.getmaskarray(values), gap, values.data)


def _from_arrow(column: Any) -> NDArray[Any]:
    types = sys.modules["pyarrow"].types
    if types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if getattr(column.type, "tz", None) or types.is_run_end_encoded(column.type):
        return _objects(column.to_pylist())
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _from_polars(name: str, column: Any) -> NDArray[Any]:
    kind = str(column.dtype.base_type())
    if kind == "Struct":
        return to_numpy(name, column.struct.unnest())
    if getattr(column.dtype, "time_zone", None) or kind in ("Int128", "UInt128"):
        return _objects(column.to_list())
    return np.asarray(column.to_numpy())
