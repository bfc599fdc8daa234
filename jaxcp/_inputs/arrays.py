"""What users pass, as numbers, codes of labels, or an index; and the arithmetic of dates."""

import datetime
import decimal
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._inputs import columns
from jaxcp._inputs.zoned import ZonedTimes
from jaxcp._numerics.host import Floats

LARGEST = 1e100
_CALENDAR = ("datetime64[Y]", "datetime64[M]")
_DAY = np.timedelta64(1, "D")


def as_array(name: str, values: Any) -> NDArray[Any]:
    """Any array-like, column or frame as an array. It may share memory with the input."""
    try:
        return columns.to_numpy(name, values)
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f"The rows of {name} differ in length. Give a rectangular array."
        ) from None


def column_names(values: Any) -> tuple[str, ...] | None:
    """The names of a frame's columns, or of one named column."""
    if (names := columns.frame_names(values)) is not None:
        return tuple(str(name) for name in names)
    name = getattr(values, "name", None)
    return (name,) if isinstance(name, str) and name else None


def is_missing(value: Any) -> bool:
    """Whether one value is None, NaN, NaT, masked, or pandas' NA."""
    if value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return True
    return isinstance(value, numbers.Number | np.generic) and bool(value != value)


def place(name: str, position: Any) -> str:
    """An entry, as in `y[3]` or `y[3, 1]`."""
    return f"{name}[{', '.join(str(int(i)) for i in position)}]"


def _in_days(durations: Any) -> Any:
    if not isinstance(durations, np.ndarray | np.timedelta64):
        return durations / datetime.timedelta(days=1)
    calendar = np.datetime_data(durations.dtype)[0] in ("Y", "M")
    return (durations.astype("m8[s]") if calendar else durations) / _DAY


def _number(name: str, position: tuple[int, ...], value: Any) -> Any:
    if is_missing(value):
        return np.nan
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return _in_days(value)
    if isinstance(value, numbers.Real | np.bool_ | decimal.Decimal):
        return value
    if isinstance(value, np.datetime64 | datetime.date):
        raise InputError(
            f"{place(name, position)} is {value}, which is a date. Give numbers: leave that "
            "column out or give it as the index, or subtract a date to count days."
        )
    kind = "text" if isinstance(value, str | bytes) else "not a real number"
    shown = value.item() if isinstance(value, np.generic) else value
    raise InputError(
        f"{place(name, position)} is {shown!r}, which is {kind}. "
        "Give numbers, with NaN or None for what is missing."
    )


def as_numbers(name: str, values: Any) -> Floats:
    """Float64 with NaN for what is missing, and durations in days.

    Text, dates, infinities and complex numbers are refused.
    """
    array = as_array(name, values)
    if array.ndim == 0:
        raise InputError(
            f"{name} is {values!r}, which is not a series. Give one value for each row."
        )
    if array.dtype.kind == "m":
        array = _in_days(array)
    elif array.dtype.kind not in "biuf" and array.dtype.name != "bfloat16":
        converted = np.empty(array.shape)
        for position, value in np.ndenumerate(array):
            converted[position] = _number(name, position, value)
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
    if index is None or isinstance(index, ZonedTimes):
        return index  # type: ignore[return-value]
    return np.array(as_array("index", index))


def is_time(label: Any) -> bool:
    """Whether a label is a date, a pandas Period or a duration."""
    kinds = np.datetime64 | np.timedelta64 | datetime.date | datetime.timedelta
    return isinstance(getattr(label, "start_time", label), kinds)


def days(index: NDArray[Any]) -> Floats | None:
    """Dates or durations as days since the first, with NaN for a missing one; else None."""
    index = index.utc if isinstance(index, ZonedTimes) else index
    if index.dtype.kind in "Mm":
        stamps = index.astype("M8[D]") if index.dtype.name in _CALENDAR else index
        known = stamps[~np.isnat(stamps)]
        return np.asarray(_in_days(stamps - (known[0] if len(known) else stamps)))
    if index.dtype != object:
        return None
    first = next((label for label in index if not is_missing(label)), None)
    if not is_time(first):
        return None
    for label in index:
        if not is_missing(label) and not is_time(label):
            raise InputError(f"index mixes dates with {label!r}. Give labels of one kind.")
    seconds = np.array([np.nan if is_missing(label) else _seconds(label) for label in index])
    return (seconds - _seconds(first)) / 86400


def days_after(last: Any, index: Any) -> Floats:
    """Days from the label `last` to each of `index`. A date with no zone takes that of `last`."""
    labels, zone = as_array("index", index), getattr(last, "tzinfo", None) or datetime.UTC
    durations = np.timedelta64 | datetime.timedelta
    found = []
    for label in labels.ravel():
        try:
            stamp = _parsed(label) if isinstance(label, str) else label
        except ValueError:
            stamp = None
        alike = is_time(stamp) and isinstance(stamp, durations) == isinstance(last, durations)
        found.append(_seconds(stamp, zone) if alike and not is_missing(stamp) else np.nan)
    if not found or np.isnan(found).any():
        kind = "duration" if isinstance(last, durations) else "date"
        raise InputError(
            f"index={index!r} is not a {kind}, but the series has {kind}s. Give {kind}s."
        )
    return (np.reshape(found, labels.shape) - _seconds(last)) / 86400


def _parsed(text: str) -> Any:
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        return np.datetime64(text)  # a year or a month


def _seconds(label: Any, zone: datetime.tzinfo = datetime.UTC) -> float:
    """A duration, or the time since 1970. A date with no zone of its own is read in `zone`."""
    stamp = getattr(label, "start_time", label)  # a pandas Period
    if isinstance(stamp, np.timedelta64 | datetime.timedelta):
        return float(_in_days(stamp) * 86400)
    if isinstance(stamp, np.datetime64):
        stamp = stamp.astype("M8[us]")
        if zone is datetime.UTC:
            return float(stamp.astype(np.int64) / 1e6)
        stamp = stamp.item()
    if not isinstance(stamp, datetime.datetime):
        stamp = datetime.datetime(stamp.year, stamp.month, stamp.day)
    return float((stamp if stamp.tzinfo else stamp.replace(tzinfo=zone)).timestamp())
