"""Change detection in streams as pure functions, to `jit`, `scan` and `vmap`.

They follow the dtype of their input. `jaxcp.Monitor` runs the same recursion on host data.

>>> import jax, jax.numpy as jnp, jaxcp
>>> from jaxcp import streams
>>> state = streams.init(jaxcp.Normal(prior=jaxcp.NormalInverseGamma(0, 0.01, 2, 2)), capacity=32)
>>> state, outputs = jax.lax.scan(streams.step, state, jnp.repeat(jnp.array([0.0, 9.0]), 20))
>>> outputs.start[outputs.alarm].tolist()
[20]
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp._errors import InputError
from jaxcp._inputs.series import require_columns
from jaxcp._models.contract import Model, Row, Series
from jaxcp._numerics.trees import Frozen, cast, repeat, select, take
from jaxcp._priors.changes import Rate
from jaxcp._streams import kernels, setup
from jaxcp._streams.kernels import Output

__all__ = ["Output", "State", "init", "step"]


class State(Frozen):
    """All that a stream keeps of its past: a pytree of fixed shapes."""

    _model: Model
    _filter: kernels.FilterState

    @property
    def run_lengths(self) -> Array:
        """The possible numbers of observed rows in the current segment, the latest included."""
        return self._filter.slots.sizes

    @property
    def run_length_probs(self) -> Array:
        """The probability of each of `run_lengths`."""
        return jnp.exp(self._filter.slots.log_probs)

    @property
    def log_evidence(self) -> Array:
        """The sum of `log_predictive` over the rows that were scored."""
        return self._filter.log_evidence

    @property
    def seen(self) -> Array:
        """How many rows there have been, missing ones included."""
        return self._filter.seen

    def __repr__(self) -> str:
        return f"<State of a stream under {type(self._model).__name__}>"


def _usable(model: Model, rows: Row) -> Array:
    """Which rows are finite throughout, and within the model's support."""
    flags = [jnp.isfinite(column) for column in jax.tree.leaves(rows)]
    flags += [rule.holds for rule in model._rules(rows)]
    by_row = (jnp.all(flag, tuple(range(1, jnp.ndim(flag)))) for flag in flags if jnp.ndim(flag))
    return functools.reduce(jnp.logical_and, by_row)


def init(
    model: Model,
    y: ArrayLike | None = None,
    *,
    changes: Rate = setup.RATE,
    capacity: int = setup.CAPACITY,
    threshold: ArrayLike = setup.THRESHOLD,
    min_run: int = setup.MIN_RUN,
    x: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    time: ArrayLike | None = None,
) -> State:
    """The state of a stream before its first row. The settings are those of `jaxcp.Monitor`.

    `y` and the columns are a sample of rows, (k,) or (k, p), which is not taken in. It sets the
    shapes and the dtype, and scales an "auto" prior. With an explicit prior and one number a row
    it may be left out. Labels are given as their positions among the model's `categories`.
    """
    numbers = setup.checked_settings(model, changes, capacity, threshold, min_run)
    columns: dict[str, Any] = {"x": x, "trials": trials, "exposure": exposure, "observed": observed}
    columns["weights"] = weights
    require_columns(model, columns)
    if setup.reads_data(model) and (y is None or jnp.size(jnp.asarray(y)) < 2):
        raise InputError(
            'prior="auto" is scaled from data. Give init a warm-up sample as y, or give the model '
            "a prior with numbers."
        )
    y = jnp.atleast_1d(jnp.asarray(1.0 if y is None else y))
    dtype = (
        jnp.promote_types(y.dtype, jnp.float32) if y.dtype.kind == "f" else jnp.result_type(float)
    )
    if model._timed:
        columns["time"] = jnp.arange(len(y)) if time is None else time
    for name, column in columns.items():
        if column is not None:
            column = jnp.asarray(column)
            columns[name] = (
                column.reshape(len(y), -1) if name == "x" else jnp.broadcast_to(column, len(y))
            )
    rows = cast(Row(y, **columns), dtype)
    usable = _usable(model, rows)
    size = jnp.sum(usable, dtype=jnp.int32)
    order = jnp.argsort(~usable, stable=True)[jnp.clip(jnp.arange(len(y)), 0, size - 1)]
    sample = Series(take(rows, order), size)
    return State(cast(model, dtype), setup.first_state(model, sample, numbers, capacity))


def step(
    state: State,
    y: ArrayLike,
    *,
    x: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    time: ArrayLike | None = None,
) -> tuple[State, Output]:
    """Take in one row, with the columns that `init` was given. `time` is by default its index.

    A row with NaN, or outside the model's support, is left out, and `Output.scored` says so.
    """
    inner, model = state._filter, state._model
    if model._timed and time is None:
        time = inner.seen
    given, like = (
        Row(y, x, trials, exposure, observed, time, weights),
        inner.previous._replace(derived=None),
    )
    for name, value, old in zip(Row._fields, given, like, strict=True):
        sizes = [0 if part is None else jnp.asarray(part).size for part in (value, old)]
        if sizes[0] != sizes[1]:
            raise InputError(
                f"{name} has {sizes[0]} number(s), but each row given to init had {sizes[1]}. Give "
                "step one row like those, and use jax.lax.scan or jax.vmap for more."
            )
    row = jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype).reshape(old.shape), like, given)
    present = _usable(model, repeat(row, 1))[0]
    inner, output, _ = kernels.observe(inner, select(present, row, like), present)
    return State(model, inner), output
