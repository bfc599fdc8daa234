"""Where the rows that inference saw lie in the user's series."""

import datetime
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcp._checks import whole_number
from jaxcp._errors import InputError
from jaxcp._inputs import arrays
from jaxcp._inputs.season import Season
from jaxcp._numerics.host import Floats, Indices


class Timeline(NamedTuple):
    """The length of the user's series, which of its rows are present, and their labels."""

    length: int
    present: Indices
    stamps: NDArray[Any] | None
    columns: tuple[str, ...] | None = None  # the names of y's columns, if it had any
    season: Season | None = None  # what was taken out of y before inference

    def spread(self, values: Floats) -> Floats:
        """One value for each present row, as one for each row, with 0 in the others."""
        full = np.zeros(self.length, values.dtype)
        full[self.present] = values
        return full

    def labels(self, indices: Indices) -> NDArray[Any]:
        """The labels of some rows: the indices themselves if there are none."""
        return np.asarray(indices) if self.stamps is None else self.stamps[indices]

    def naming(self, indices: Indices) -> dict[str, NDArray[Any]]:
        """The columns of a table that name some rows: their indices, and any labels."""
        return {"index": indices} | ({} if self.stamps is None else {"label": self.stamps[indices]})

    def position(self, name: str, where: Any, exact: bool = True) -> int:
        """The index of the row that `where` names. An integer is an index, and all else a label.

        Unless it must be `exact`, a date or a number names the first row that is not before it.
        """
        if np.ndim(where) == 0 and np.asarray(where).dtype.kind in "iu":
            return whole_number(name, int(where))
        index, found = self.search(name, where)
        if exact and not found:
            raise self._unknown(name, where)
        return index

    def candidates(self, given: Any) -> Any:
        """`candidates=` with its labels as indices. Those beyond the series are left out."""
        if not holds_labels(given):
            return given
        rows = {key: self.position("candidates", key, exact=False) for key in given}
        kept = {
            key: row for key, row in rows.items() if not _is_label(key) or 0 < row < self.length
        }
        if isinstance(given, Mapping):
            return {row: given[key] for key, row in kept.items()}
        return list(kept.values())

    def indices(self, name: str, rows: Any) -> Any:
        """One row or an array of them, with any labels as indices."""
        if np.asarray(rows).dtype.kind in "biuf":
            return rows
        return np.reshape([self.position(name, row) for row in np.ravel(rows)], np.shape(rows))

    def search(self, name: str, label: Any) -> tuple[int, bool]:
        """The first row that has `label` and True; or else the first row past it, and False."""
        if self.stamps is None or np.ndim(label) or isinstance(label, bool):
            raise self._unknown(name, label)
        try:
            ahead = self._ahead_of(label)
        except (TypeError, ValueError):
            ahead = None
        same = self.stamps.astype(object) == label if ahead is None else ahead == 0
        if np.any(same):
            return int(np.argmax(same)), True
        if ahead is None or not np.all(np.diff(ahead) >= 0):
            raise self._unknown(name, label)
        return int(np.count_nonzero(ahead < 0)), False

    def _unknown(self, name: str, label: Any) -> InputError:
        if self.stamps is None:
            return InputError(
                f"{name}={label!r} is not an index, and the series has no labels. Give a whole "
                "number, or give the series its labels with index=."
            )
        first, last = map(plain, self.stamps[[0, -1]])
        return InputError(
            f"{name}={label!r} is the label of no row. Give a whole number as an index, or one of "
            f"the labels, which run from {first!r} to {last!r}."
        )

    def _ahead_of(self, label: Any) -> Floats | None:
        """How far each row's label is past this one, if they are dates or numbers."""
        assert self.stamps is not None
        if self.dated:
            days = np.asarray(arrays.days(self.stamps)) - arrays.days_after(self.stamps[0], label)
            return np.where(np.abs(days) < 5e-12, 0, days)  # under half a microsecond
        if self.stamps.dtype.kind not in "iuf":
            return None
        number = float(label)
        return None if np.isnan(number) else self.stamps - number

    @property
    def dated(self) -> bool:
        """Whether the labels are dates or durations."""
        return self.stamps is not None and arrays.is_time(self.stamps[self.present[-1]])

    def usual_step(self, times: Floats) -> float:
        """The median time from one row to the next, given the `times` of the present rows."""
        gaps = np.diff(times) / np.diff(self.present)
        return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0

    def time_until(self, index: Any) -> Floats:
        """The time from the last present row to these labels: in days if they are dates."""
        last = self.labels(self.present[-1:])[0]
        if self.dated:
            return arrays.days_after(last, index)
        return index - (last if isinstance(last, np.integer | np.floating) else self.present[-1])


def _is_label(row: Any) -> bool:
    return isinstance(row, str) or arrays.is_time(row)


def holds_labels(rows: Any) -> bool:
    """Whether a collection of rows names any by text or by a date."""
    if isinstance(rows, range | str) or not isinstance(rows, Collection):
        return False
    numbers = hasattr(rows, "dtype") and np.asarray(rows).dtype.kind in "biuf"
    return not numbers and getattr(rows, "ndim", 1) == 1 and any(map(_is_label, rows))


def plain(label: Any) -> str | int | float | None:
    """A label as JSON can hold it. Dates are ISO 8601, without a time if that is midnight."""
    if isinstance(label, np.datetime64):
        whole_day = label == label.astype("datetime64[D]")
        unit: Any = "D" if whole_day else "s" if label == label.astype("datetime64[s]") else "auto"
        return str(np.datetime_as_string(label, unit=unit))
    if isinstance(label, datetime.date):
        return label.isoformat().removesuffix("T00:00:00")
    if isinstance(label, np.integer | int):
        return int(label)
    if isinstance(label, np.floating | float):
        return float(label) if np.isfinite(label) else None
    return str(label)
