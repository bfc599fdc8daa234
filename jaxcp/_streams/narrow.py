"""A monitor's state in float32, with 32-bit indices. The host keeps what needs more digits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._detect.float32 import LIMITS
from jaxcp._errors import InputError, warn
from jaxcp._models.contract import Row, SegmentModel
from jaxcp._numerics.host import Floats, Indices, pad
from jaxcp._numerics.launch import run
from jaxcp._numerics.trees import repeat, take
from jaxcp._streams import kernels
from jaxcp._streams.kernels import FilterState, Output

_PIECE = 512  # rows in a call. One shape serves all updates, so their sizes cannot change a bit.
_MOST_ROWS = 2**31 - 1
_NUDGES = np.arange(-8, 9, dtype=np.float32) / 2**20
_LARGE_ERROR = 0.1  # in a segment's log score


def shifted(rows: Row, offset: Floats) -> Row:
    """The rows in float32, with `offset` taken from y first."""
    rows, (low, high) = rows._replace(y=rows.y - offset), LIMITS["float32"]
    for name, column in rows._asdict().items():
        size = 0 if column is None else np.abs(column).max()
        if size > high or (len(rows.y) > 1 and 0 < size < low):
            raise InputError(
                f"{name} is outside the range of float32, {low:g} to {high:g} in size. "
                'Rescale it, or use dtype="float64".'
            )
    return jax.tree.map(lambda column: column.astype(np.float32), rows)


def _rounding(state: FilterState) -> Array:
    """The scatter of the likeliest segment's score as its statistics move by a few last digits."""
    family, slots = state.settings.family, state.slots
    if not isinstance(family, SegmentModel):  # the default forgets, so nothing in it grows
        return jnp.zeros((), jnp.float32)
    best = take(slots.statistics, jnp.argmax(slots.log_probs))
    nudged = jax.vmap(lambda nudge: jax.tree.map(lambda leaf: leaf * (1 + nudge), best))(_NUDGES)
    return jnp.std(jnp.diff(jax.vmap(family.log_marginal)(nudged)))


def _observe_many(state: FilterState, rows: Row, indices: Array, count: Array) -> Any:
    def advance(i: Array, carried: tuple[FilterState, Output]) -> tuple[FilterState, Output]:
        state, outputs = carried
        state, output, _ = kernels.observe(state._replace(seen=indices[i]), take(rows, i), True)
        return state, jax.tree.map(lambda each, one: each.at[i].set(one), outputs, output)

    kinds = jnp.float32, bool, jnp.int32, jnp.float32, bool, jnp.int32
    outputs = repeat(Output._make(jnp.zeros((), kind) for kind in kinds), _PIECE)
    state, outputs = lax.fori_loop(jnp.int32(0), count, advance, (state, outputs))
    return state, outputs, _rounding(state)


class Narrow(NamedTuple):
    """A `FilterState` of y - `offset`, whose log evidence alone is in float64."""

    state: FilterState
    offset: Floats

    @classmethod
    def of(cls, state: FilterState, offset: Floats) -> "Narrow":
        """Before any row."""
        evidence: Any = np.zeros(())
        return cls(state._replace(log_evidence=evidence), offset)

    def holding(self, state: FilterState) -> "Narrow":
        """The same stream in another state."""
        return self._replace(state=state)

    def observe(self, rows: Row, indices: Indices) -> tuple["Narrow", Output]:
        """The state after rows that are present and have these indices, and what each told."""
        if indices[-1] >= _MOST_ROWS:
            raise InputError(
                f"In float32 a monitor takes at most {_MOST_ROWS:,} rows. Start a new one, or use "
                'dtype="float64".'
            )
        columns, state, parts = (
            (shifted(rows, self.offset), indices.astype(np.int32)),
            self.state,
            [],
        )
        state, worst = state._replace(log_evidence=np.zeros((), np.float32)), 0.0  # type: ignore[arg-type]
        for first in range(0, len(indices), _PIECE):
            count = min(len(indices) - first, _PIECE)
            piece = jax.tree.map(lambda a: pad(a[first : first + _PIECE], _PIECE), columns)  # noqa: B023
            state, outputs, error = run(
                _observe_many, state, *piece, np.int32(count), dtype="float32"
            )
            parts.append(take(outputs, slice(count)))
            worst = max(worst, float(error))
        if worst > _LARGE_ERROR:
            warn(
                "This segment is too long, or its counts too large, for float32, so alarms may be "
                'false or missed. Use dtype="float64".'
            )
        found = jax.tree.map(lambda *each: np.concatenate(each, dtype=np.float64), *parts)
        gains = np.append(self.state.log_evidence, np.where(found.scored, found.log_predictive, 0))
        return self.holding(state._replace(log_evidence=np.cumsum(gains)[-1])), found
