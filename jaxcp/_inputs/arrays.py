"""Turning what users pass into NumPy arrays, without importing the library that it came from."""

import datetime
import decimal
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._numerics.host import Floats

LARGEST = 1e100


def as_array(name: str, values: Any) -> NDArray[Any]:
    """Any array-like, column or frame as an array. It may share memory with the input."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), None, values.data)  # type: ignore[call-overload]
    if hasattr(values, "column_names"):  # an Arrow table
        return np.column_stack([as_array(name, column) for column in values.columns])
    try:
        if type(values).__module__.startswith("pyarrow"):
            return values.to_numpy(zero_copy_only=False)
        array = np.asarray(values)
        # NumPy would turn the numbers and None in a list into text, if any entry is text.
        mixed = array.dtype.kind == "U" and isinstance(values, list | tuple)
        return np.array(values, dtype=object) if mixed else array
    except ValueError:
        raise InputError(
            f"The rows of {name} differ in length. Give a rectangular array."
        ) from None


def column_names(values: Any) -> tuple[str, ...] | None:
    """The names of a frame's columns, or of one named column."""
    names = getattr(values, "column_names", None) or getattr(values, "columns", None)
    if names is not None:
        return tuple(str(name) for name in names)
    name = getattr(values, "name", None)
    return (name,) if isinstance(name, str) and name else None


def is_missing(value: Any) -> bool:
    """Whether one value is None, NaN, or pandas' NA or NaT."""
    return value is None or type(value).__name__ in ("NAType", "NaTType") or bool(value != value)


def place(name: str, position: Any) -> str:
    """An entry, as in `y[3]` or `y[3, 1]`."""
    return f"{name}[{', '.join(str(int(i)) for i in position)}]"


def as_numbers(name: str, values: Any) -> Floats:
    """Float64 with NaN for what is missing. Text, infinities and complex numbers are refused."""
    array = as_array(name, values)
    if array.ndim == 0:
        raise InputError(
            f"{name} is {values!r}, which is not a series. Give one value for each row."
        )
    if array.dtype.kind not in "biuf" and array.dtype.name != "bfloat16":
        converted = np.full(array.shape, np.nan)
        for position, value in np.ndenumerate(array):
            if isinstance(value, numbers.Real | np.bool_ | decimal.Decimal):
                converted[position] = value
            elif not is_missing(value):
                kind = "text" if isinstance(value, str | bytes) else "not a real number"
                shown = value.item() if isinstance(value, np.generic) else value
                raise InputError(
                    f"{place(name, position)} is {shown!r}, which is {kind}. "
                    "Give numbers, with NaN or None for what is missing."
                )
        array = converted
    array = array.astype(np.float64, copy=False)
    if np.any(huge := np.abs(array) > LARGEST):
        position = np.argwhere(huge)[0]
        value = array[tuple(position)]
        kind = "infinite" if np.isinf(value) else f"beyond the limit of {LARGEST:g}"
        raise InputError(
            f"{place(name, position)} is {value:g}, which is {kind}. "
            "Rescale the data, or use NaN for what is missing."
        )
    return array


def as_codes(name: str, values: Any, categories: Any) -> tuple[Floats, tuple[Any, ...]]:
    """Labels as their positions among `categories`, by default the sorted labels."""
    labels = [None if is_missing(value) else value for value in as_array(name, values).tolist()]
    if categories is None:
        try:
            categories = tuple(sorted({label for label in labels if label is not None}))
        except TypeError:
            raise InputError(
                f"The labels in {name} are of kinds that cannot be sorted together. "
                "Make them all text, or list them in categories=."
            ) from None
    codes = {None: np.nan} | {label: float(code) for code, label in enumerate(categories)}
    for row, label in enumerate(labels):
        if label not in codes:
            raise InputError(
                f"{name}[{row}] is {label!r}, which is not among the categories "
                f"{list(categories)}. Add it to them, or mark it as missing."
            )
    return np.array([codes[label] for label in labels], np.float64), tuple(categories)


def as_index(index: Any, y: Any) -> NDArray[Any] | None:
    """The labels: `index`, or else those that a pandas or xarray `y` carries."""
    if index is None and hasattr(y, "iloc"):
        index = y.index
    elif index is None and getattr(y, "dims", None) and y.dims[0] in y.coords:
        index = y.coords[y.dims[0]]
    return None if index is None else np.array(as_array("index", index))


def days(index: NDArray[Any]) -> Floats | None:
    """Dates as days since the first, with NaN for a missing one; None if they are not dates."""
    if index.dtype.kind in "Mm":
        stamps = index.astype("datetime64[D]") if index.dtype.name[-3:] in ("[Y]", "[M]") else index
        known = stamps[~np.isnat(stamps)]
        return (stamps - (known[0] if len(known) else stamps)) / np.timedelta64(1, "D")
    if index.dtype != object:
        return None
    first = next((label for label in index if not is_missing(label)), None)
    if not isinstance(first, datetime.date) and not hasattr(first, "start_time"):
        return None
    seconds = np.array([np.nan if is_missing(label) else _seconds(label) for label in index])
    return (seconds - _seconds(first)) / 86400


def _seconds(label: Any) -> float:
    stamp = getattr(label, "start_time", label)  # a pandas Period
    if not isinstance(stamp, datetime.date):
        raise InputError(f"index mixes dates with {label!r}. Give labels of one kind.")
    if not isinstance(stamp, datetime.datetime):
        stamp = datetime.datetime(stamp.year, stamp.month, stamp.day)
    return (stamp if stamp.tzinfo else stamp.replace(tzinfo=datetime.UTC)).timestamp()
