"""Checking one series against a model, and packing it for the kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcp._errors import InputError
from jaxcp._inputs import arrays
from jaxcp._inputs.timeline import Timeline
from jaxcp._models.contract import COLUMNS, Model, Row, Series
from jaxcp._numerics.backend import padded_length
from jaxcp._numerics.host import Floats, pad
from jaxcp._numerics.resident import Resident

_SMALLEST_RANGE = 1e-100


class Explained(NamedTuple):
    """What the default settled before inference. Its own model and rows are then the `Data`'s."""

    shown: Model  # what the result names
    # For parameters in y's units, if the data's own are not: a model and rows, or what makes them.
    described: tuple[Model, Row] | Callable[[], tuple[Model, Row]] | None
    rate: float  # of changes, for `changes=None`
    starts: Floats  # each present row's weight as a candidate
    log_jacobian: float  # from the evidence of the data's rows to that of y
    notes: dict[str, Any]  # for `diagnostics`


class Data(NamedTuple):
    """A checked series: the rows that are present, in float64, and the model that reads them."""

    model: Model
    rows: Row
    timeline: Timeline
    explained: Explained | None = None


def require_model(model: Any) -> Model:
    """`model`, if it is one."""
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"model is the class {model.__name__}. Call it: {model.__name__}().")
    if not isinstance(model, Model):
        raise InputError(f"model={model!r} is not a model. Give one such as jaxcp.Normal().")
    return model


def require_columns(model: Model, columns: dict[str, Any]) -> None:
    """Refuse a column that the model would ignore, or the lack of one that it needs."""
    kind = type(model).__name__
    for name in columns.keys() - set(COLUMNS):
        raise InputError(f"There is no argument {name}=. The columns are {', '.join(COLUMNS)}.")
    for name in COLUMNS:
        if columns.get(name) is not None and name not in model._takes:
            raise InputError(f"{kind} does not use {name}. Leave it out, or choose another model.")
        if columns.get(name) is None and name in model._needs:
            raise InputError(f"{kind} needs {name}. Give {name}=, with an entry for each row.")


def read(y: Any, model: Model, index: Any = None, **columns: Any) -> Data:
    """Check `y` and its `COLUMNS`, and drop the rows in which anything is missing."""
    require_columns(require_model(model), columns)
    model, values = _response(y, model)
    length = len(values)
    given = {name: _column(name, c, length) for name, c in columns.items() if c is not None}
    missing = np.zeros(length, bool)
    for column in (values, *given.values()):
        missing |= np.isnan(column).reshape(length, -1).any(1)
    if missing.all():
        raise InputError(
            f"All {length} rows of y are missing: each has NaN in y or in one of its columns. "
            "Give at least one complete row."
        )
    labels = arrays.as_index(index, y)
    present = np.flatnonzero(~missing)
    rows = Row(values, **given, time=time_of(labels, length, model._timed))
    rows = jax.tree.map(lambda column: column[present], rows)
    _check_support(model, rows, present)
    return Data(model, rows, Timeline(length, present, labels, arrays.column_names(y)))


def _response(y: Any, model: Any) -> tuple[Model, Floats]:
    array = arrays.as_array("y", y)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.size == 0:
        raise InputError("y is empty. Give at least one observation.")
    if array.ndim > 2:
        raise InputError(
            f"y has shape {array.shape}. Give (n,) or (n, p), or use detect_batch for many series."
        )
    if array.ndim == 2 and not model._vector:
        raise InputError(
            f"y has {array.shape[1]} columns, but {type(model).__name__} takes one. Choose a "
            "column, or use detect_batch for many series."
        )
    if model._labelled and array.ndim == 1:
        codes, categories = arrays.as_codes("y", array, model.categories)
        return model._replace(categories=categories), codes
    return model, arrays.as_numbers("y", array if array.ndim else y)


def _column(name: str, values: Any, length: int) -> Floats:
    if name != "x" and np.ndim(values) == 0:
        values = np.full(length, values)
    column = arrays.as_numbers(name, values)
    if name == "x" and column.ndim == 1:
        column = column[:, None]
    elif name != "x" and column.shape[1:] == (1,):
        column = column[:, 0]
    if len(column) != length or column.ndim != 1 + (name == "x"):
        raise InputError(
            f"{name} has shape {np.shape(values)}, but y has {length} rows. Give one for each row."
        )
    return column


def time_of(labels: NDArray[Any] | None, length: int, timed: bool) -> Floats | None:
    """The time since the first row, if the model reads it. Dates must be in order regardless."""
    if labels is not None and labels.shape != (length,):
        raise InputError(
            f"index has shape {labels.shape}, but y has {length} rows. Give one label for each row."
        )
    time = None if labels is None else arrays.days(labels)
    if timed and time is None and labels is not None and labels.dtype.kind in "iuf":
        # Integers are subtracted first: float64 cannot hold a time in nanoseconds.
        time = arrays.as_numbers(
            "index", labels if labels.dtype.kind == "f" else labels - labels.min()
        )
    if time is None or labels is None:
        return np.arange(length, dtype=np.float64) if timed else None
    if np.any(unknown := np.isnan(time)):
        raise InputError(f"index[{np.argmax(unknown)}] is missing. Give it, or drop that row.")
    if np.any(earlier := np.diff(time) < 0):
        row = int(np.argmax(earlier)) + 1
        raise InputError(
            f"index is not sorted: index[{row}] is {labels[row]}, which is before "
            f"{labels[row - 1]}. Sort the rows by time, the oldest first."
        )
    return time - time[0] if timed else None


def _check_support(model: Model, rows: Row, present: NDArray[Any]) -> None:
    broken = [
        (np.argwhere(~np.asarray(rule.holds))[0], rule)
        for rule in model._rules(rows)
        if not np.all(rule.holds)
    ]
    if broken:
        (row, *within), rule = min(broken, key=lambda found: found[0][0])
        value = getattr(rows, rule.argument)[(row, *within)]
        shown = np.array2string(np.asarray(value), formatter={"all": "{:.15g}".format})
        where = arrays.place(rule.argument, (present[row], *within))
        raise InputError(f"{where} is {shown}, but {rule.requirement}")
    extent = np.ptp(rows.y, 0)
    if np.any((extent > 0) & (extent < _SMALLEST_RANGE)):
        raise InputError(f"y varies by less than the limit of {_SMALLEST_RANGE:g}. Rescale it.")


def series_of(rows: Row, dtype: Any = np.float64) -> Series:
    """The rows padded to a shape that is compiled once."""
    size = len(rows.y)

    def padded(column: Any) -> Any:
        column, length = column.astype(dtype), padded_length(size)
        return column.padded(length) if isinstance(column, Resident) else pad(column, length)

    return Series(jax.tree.map(padded, rows), np.int32(size))
