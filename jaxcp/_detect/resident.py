"""Checking series on the accelerator that holds them. A few numbers for each come back.

Only what is plainly in order passes. Any other series is left to `series.read`, on the host, which
can say what is wrong with it.
"""

import functools
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcp._detect.float32 import LIMITS
from jaxcp._engine.gaps import without_gaps
from jaxcp._inputs import arrays, series
from jaxcp._inputs.timeline import Timeline
from jaxcp._models.contract import Model, Row
from jaxcp._models.scales import clipped_mean
from jaxcp._numerics.backend import device, tuning
from jaxcp._numerics.resident import Resident, own_rules


class _Facts(NamedTuple):
    size: Any
    sound: Any
    centre: Any
    step: Any


class Inspected(NamedTuple):
    """Some series of one length, with their gaps closed, and what was found of each."""

    model: Model
    tables: Row
    facts: _Facts
    length: int
    missing: Any  # for each row of each series; None if no row is

    def column(self, table: Array, which: Any, rows: int) -> Resident:
        """The first rows of one series or several, in one of the `tables`."""
        centre, step = (np.float64(fact[which]) for fact in self.facts[2:])
        return Resident(table, which, rows, centre, step)

    def data(self, j: int, index: Any) -> series.Data:
        """What `series.read` gives for series j, which is `sound`."""
        labels, size = arrays.as_index(index, None), int(self.facts.size[j])
        present = np.arange(size) if size == self.length else np.flatnonzero(~self.missing[j])
        time = series.time_of(labels, self.length, self.model._timed)
        rows = jax.tree.map(lambda table: self.column(table, j, size), self.tables)
        rows = rows._replace(time=None if time is None else time[present])
        return series.Data(self.model, rows, Timeline(self.length, present, labels))


def is_resident(y: Any, model: Any) -> bool:
    """Whether `y` is on one accelerator, and `model` can take it there.

    Labels are sorted on the host. Regressors are checked there, in float64, for collinearity.
    """
    held = isinstance(y, jax.Array) and _is_numeric(y) and y.size and len(y.devices()) == 1
    plain = isinstance(model, Model) and not model._labelled and "x" not in model._takes
    return bool(held and plain and tuning().resident)


def _is_numeric(values: Any) -> bool:
    plain = isinstance(values, jax.Array | np.ndarray) and not np.ma.isMaskedArray(values)
    return plain and (values.dtype.kind in "biuf" or values.dtype.name == "bfloat16")


def inspected(ys: Array, model: Model, dtype: str, columns: dict[str, Any]) -> Inspected | None:
    """The series in the rows of `ys`, or None if the host must read one of the `columns`."""
    series.require_columns(model, columns)
    wide, given = dtype == "float64" or ys.dtype.itemsize == 8, {"y": ys}
    for name, column in columns.items():
        if column is not None:
            values: Any = np.asarray(column) if isinstance(column, numbers.Real) else column
            if not _is_numeric(values) or values.shape not in ((), ys.shape[1:], ys.shape):
                return None
            wide |= isinstance(values, jax.Array) and values.dtype.itemsize == 8
            given[name] = values if isinstance(values, jax.Array) else values.astype(np.float64)
    with own_rules(wide), np.errstate(over="ignore"):
        model_there, rows = jax.device_put((model, Row(**given)), device())
        tables, facts, missing = _inspect(model_there, rows, LIMITS[dtype])
        facts = jax.tree.map(np.asarray, facts)
        gaps = np.asarray(missing) if facts.size.min() < ys.shape[1] else None
    return Inspected(model, tables, facts, ys.shape[1], gaps)


def read(y: Any, model: Any, dtype: str, index: Any, columns: dict[str, Any]) -> series.Data | None:
    """`series.read` on the device, or None if it must be done on the host."""
    if not is_resident(y, model) or y.ndim != 1:
        return None
    if any(isinstance(c, jax.Array | np.ndarray) and c.ndim > 1 for c in columns.values()):
        return None
    with own_rules(y.dtype.itemsize == 8):
        ys = y[None]
    found = inspected(ys, model, dtype, columns)
    return found.data(0, index) if found and found.facts.sound[0] else None


@functools.partial(jax.jit, static_argnums=2)
def _inspect(model: Model, given: Row, limits: tuple[float, float]) -> tuple[Row, _Facts, Array]:
    dtype, (low, high) = jnp.result_type(float), limits

    def one(rows: Row) -> tuple[Row, _Facts, Array]:
        found, missing, *_ = without_gaps(rows)
        y, size = found.rows.y, jnp.sum(~missing, dtype=jnp.int32)
        sound = (size > 0) & ((jnp.ptp(y) == 0) | (jnp.ptp(y) > low))
        for rule in model._rules(found.rows):
            sound &= jnp.all(rule.holds)
        for own, column, kept in zip(*map(jax.tree.leaves, (given, rows, found.rows)), strict=True):
            # Whole numbers past the digits of the type were rounded on the way here.
            most = high if jnp.issubdtype(own.dtype, jnp.floating) else 1 / jnp.finfo(dtype).eps
            largest = jnp.max(jnp.abs(kept))
            sound &= ~jnp.any(jnp.abs(column) > min(most, high)) & (
                (largest == 0) | (largest > low)
            )
        squares, used = jnp.diff(y) ** 2, jnp.arange(1, len(y)) < size
        step = 0.674 * jnp.sqrt(clipped_mean(squares, used, used & (squares > 0)))
        step = jnp.where(step > 1e-6 * jnp.ptp(y), step, 0)
        return found.rows, _Facts(size, sound, y[0] + found.average(y - y[0]), step), missing

    return jax.vmap(one)(
        jax.tree.map(lambda c: jnp.broadcast_to(c, given.y.shape).astype(dtype), given)
    )
