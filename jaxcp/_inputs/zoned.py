"""A long column of times with offsets from UTC, which NumPy has no type for."""

import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

MOST_OBJECTS = 10_000  # times that are quick enough to make one by one
_START = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_RANGE = np.datetime64("0001-01-03"), np.datetime64("9999-12-29")  # that `datetime` can hold


class ZonedTimes:
    """It reads as an array of aware `datetime`s, and makes only those that are asked for."""

    dtype, ndim = np.dtype(object), 1

    def __init__(self, utc: NDArray[Any], minutes_east: NDArray[Any]) -> None:
        self.utc, self.minutes_east, self.shape = utc, minutes_east, utc.shape

    def __len__(self) -> int:
        return len(self.utc)

    def __getitem__(self, at: Any) -> Any:
        return self.take(at) if isinstance(at, slice) else np.asarray(self.take(at))[()]

    def take(self, at: Any) -> Any:
        """Some of the times: as an array if they are few, and else in this form."""
        part = ZonedTimes(np.asarray(self.utc[at]), np.asarray(self.minutes_east[at]))
        return part if part.utc.size > MOST_OBJECTS else np.asarray(part)

    def __iter__(self) -> Iterator[datetime.datetime]:
        return iter(np.asarray(self))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        since = np.ravel(np.clip(self.utc, *_RANGE) - np.datetime64(0, "us"))
        labels = np.empty(len(since), object)
        for minutes in np.unique(self.minutes_east).tolist():
            zero = _START.astimezone(datetime.timezone(datetime.timedelta(minutes=minutes)))
            rows = np.flatnonzero(self.minutes_east == minutes)
            for some in np.array_split(rows, len(rows) // MOST_OBJECTS + 1):
                labels[some] = since[some].astype(object) + zero
        return labels.reshape(self.shape).astype(dtype or object, copy=False)

    def astype(self, dtype: Any) -> NDArray[Any]:
        """All the times, as an array."""
        return np.asarray(self, dtype)
