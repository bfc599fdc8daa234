"""Checking the rows of one update of a stream, against the model and the rows that came before."""

import datetime
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._inputs import arrays, series
from jaxcp._models.contract import Model, Row
from jaxcp._numerics.host import Floats, Indices
from jaxcp._numerics.trees import take
from jaxcp._streams.setup import unlisted


class StreamLayout(NamedTuple):
    """What the rows so far have settled. All of it is plain values."""

    shapes: dict[str, list[int]] | None = None  # of one row of y, and of each column
    clock: str | None = None  # for a model that reads the time: "positions", "numbers" or "dates"
    origin: float | None = None  # the time of the first row
    latest: float = 0.0  # the time since then


class Update(NamedTuple):
    """One update: how many rows it has, which are present, those rows, and all its labels."""

    length: int
    present: Indices
    rows: Row
    labels: NDArray[Any] | None
    layout: StreamLayout


def read(
    model: Any, layout: StreamLayout, seen: int, y: Any, index: Any, columns: dict[str, Any]
) -> Update:
    """Check one row or many, of which the first has the index `seen`."""
    series.require_columns(model, columns)
    values = arrays.as_array("y", y)
    width = layout.shapes["y"] if layout.shapes else []
    single = values.ndim == 0 or (bool(width) and list(values.shape) == width)
    labels = arrays.as_index(index, None if single else y)
    values = values[None] if single else values
    if values.size == 0:
        return Update(0, np.zeros(0, int), Row(np.zeros(0)), None, layout)
    if model._labelled and model.categories is None and values.shape[1:] in ((), (1,)):
        raise unlisted(model)
    given = {"y": series._response(values, model)[1]}
    length = len(values)
    for name, column in columns.items():
        if column is not None:
            column = arrays.as_array(name, column)
            one_row = name == "x" and length == 1 and column.ndim < 2
            given[name] = series._column(name, column.reshape(1, -1) if one_row else column, length)
    shapes = {name: list(column.shape[1:]) for name, column in given.items()}
    missing = np.any([np.isnan(c).reshape(length, -1).any(1) for c in given.values()], 0)
    if not missing.all() and layout.shapes not in (None, shapes):
        raise InputError(
            f"Each row here has {_described(shapes)}, but those before had "
            f"{_described(layout.shapes or {})}. Give the same columns in every update."
        )
    if labels is not None and (labels := np.atleast_1d(labels)).shape != (length,):
        raise InputError(
            f"index has shape {labels.shape}, but y has {length} rows. Give one label for each row."
        )
    if model._timed:
        given["time"], layout = _time(layout, labels, seen + np.arange(length))
    present = np.flatnonzero(~missing)
    rows = take(Row(**given), present)
    if len(present):
        series._check_support(model, rows, present)
        layout = layout._replace(shapes=shapes)
    return Update(length, present, rows, labels, layout)


def _described(shapes: dict[str, list[int]]) -> str:
    return ", ".join(f"{name} of shape {tuple(shape)}" for name, shape in shapes.items())


def _clock(labels: NDArray[Any] | None, positions: Indices) -> tuple[str, NDArray[Any]]:
    """What the labels are, and their times from a zero that does not depend on the update."""
    if labels is None:
        return "positions", positions
    if labels.dtype.kind in "iuf":
        return "numbers", labels
    if arrays.days(labels) is None:
        return "positions", positions
    zero = np.zeros(1, labels.dtype) if labels.dtype.kind in "Mm" else [datetime.date(1970, 1, 1)]
    return "dates", np.asarray(arrays.days(np.concatenate([zero, labels])))[1:]


def _time(
    layout: StreamLayout, labels: NDArray[Any] | None, positions: Indices
) -> tuple[Floats, StreamLayout]:
    clock, stamps = _clock(labels, positions)
    if layout.clock not in (None, clock):
        raise InputError(
            f"The time of these rows is in {clock}, but before it was in {layout.clock}. Give "
            "index= of one kind in every update, or in none."
        )
    origin = stamps[0].item() if layout.origin is None else layout.origin
    # Integers are subtracted first: float64 cannot hold a time in nanoseconds.
    wide = stamps.astype(np.float64 if stamps.dtype.kind == "f" else np.int64)
    time = (wide - origin).astype(np.float64)
    if np.any(bad := ~np.isfinite(time) | (np.diff(time, prepend=layout.latest) < 0)):
        raise InputError(
            f"index[{np.argmax(bad)}] is missing, or earlier than the row before it. Give the rows "
            "in the order of time, the oldest first."
        )
    return time, layout._replace(clock=clock, origin=origin, latest=float(time[-1]))


def stacked(first: Row | None, second: Row) -> Row:
    """Two sets of rows as one."""
    return second if first is None else jax.tree.map(lambda *a: np.concatenate(a), first, second)


def sample_of(model: Model, shapes: dict[str, list[int]]) -> Row:
    """One row of these shapes, for a prior that does not read the data."""
    rows = Row(**{name: np.ones((1, *shape)) for name, shape in shapes.items()})
    return rows._replace(time=np.zeros(1)) if model._timed else rows
