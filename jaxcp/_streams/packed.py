"""A stream's state as one vector, and the loop over the rows of an update.

A call costs some microseconds for each array that goes in or out, and a state has dozens. As one
vector it makes an update of one row several times faster. Indices are exact up to 2^53.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcp._models.contract import Row
from jaxcp._numerics.fusing import fused
from jaxcp._numerics.host import Floats, Indices
from jaxcp._numerics.launch import repeated, run
from jaxcp._numerics.trees import overwrite
from jaxcp._streams import kernels
from jaxcp._streams.kernels import FilterState, Output

_PIECE = 512  # rows in a call. One shape serves all updates, so their sizes cannot change a bit.

Form = tuple[Any, tuple[tuple[int, ...], ...], str]  # a tree, its shapes, and its kinds of dtype
_TYPES = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}


def _form(tree: Any) -> Form:
    leaves, structure = jax.tree.flatten(tree)
    kinds = "".join(np.asarray(leaf).dtype.kind for leaf in leaves)
    return structure, tuple(map(np.shape, leaves)), kinds


def _written(tree: Any, vector: Array, start: Any) -> Array:
    """`vector` with the leaves of `tree` from `start` on. XLA would concatenate them slowly."""
    for leaf in jax.tree.leaves(tree):
        vector = overwrite(vector, jnp.ravel(leaf).astype(float), start)
        start = start + jnp.size(leaf)
    return vector


def _unflat(vector: Any, form: Form) -> Any:
    structure, shapes, kinds = form
    leaves, start = [], 0
    for shape, kind in zip(shapes, kinds, strict=True):
        stop = start + math.prod(shape)
        leaves.append(vector[start:stop].reshape(shape).astype(_TYPES[kind]))
        start = stop
    return structure.unflatten(leaves)


def _loop(
    vector: Array, table: Array, size_terms: Array, count: Array, *, form: Form, row: Form
) -> Array:
    """`observe` for the first `count` lines of `table`, each a row's index and then its numbers.

    Returns the state's vector, followed by each row's `Output`.
    """
    state = _unflat(vector, form)
    # Counts as floats: without AVX-512, integers are converted and compared one at a time.
    counts = (part.astype(float) for part in (*state.slots[:2], state.seen, state.armed))
    starts, sizes, seen, armed = counts
    slots = state.slots._replace(starts=starts, sizes=sizes)
    settings = state.settings._replace(min_run=state.settings.min_run.astype(float))
    state = state._replace(settings=None, slots=slots, seen=seen, armed=armed)

    def advance(i: Array, carried: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        (state, probs, outputs), line = carried, table[i]
        state = state._replace(settings=settings, seen=line[0])
        known = kernels.LoopCache(probs, size_terms)
        state, output, probs = kernels.observe(state, _unflat(line[1:], row), True, known)
        outputs = _written(output, outputs, len(vector) + i * len(output))
        return state._replace(settings=None), probs, outputs  # type: ignore[arg-type]

    outputs = jnp.zeros(len(vector) + len(table) * len(Output._fields))
    start = state, kernels.probabilities(slots), outputs
    state, _, outputs = lax.fori_loop(jnp.int32(0), count, advance, start)
    return _written(state._replace(settings=settings), outputs, 0)


def _observe_many(*arrays: Array, form: Form, row: Form) -> Array:
    return fused(lambda: _loop(*arrays, form=form, row=row))


@functools.lru_cache(8)
def _kernel(form: Form, row: Form) -> Callable[..., Any]:
    return repeated(_observe_many, form=form, row=row)


class Packed(NamedTuple):
    """A `FilterState`, and what serves all its updates."""

    vector: Floats
    form: Form
    row: Form
    size_terms: Floats

    @classmethod
    def of(cls, state: FilterState) -> "Packed":
        """The packed form of a state."""
        terms = run(kernels.size_terms, state.settings, quick_compile=True)
        row = _form(state.previous._replace(derived=None))
        vector = np.concatenate(jax.tree.leaves(state), axis=None, dtype=np.float64)
        return cls(vector, _form(state), row, terms)

    @property
    def state(self) -> FilterState:
        """The state, as NumPy arrays."""
        return _unflat(self.vector, self.form)

    def holding(self, state: FilterState) -> "Packed":
        """The same stream in another state."""
        return Packed.of(state)

    def after(self, lines: Floats) -> tuple["Packed", Floats]:
        """The state after at most `_PIECE` lines, and a line of `Output` for each."""
        table, size = np.zeros((_PIECE, lines.shape[1])), len(self.vector)
        table[: len(lines)] = lines
        kernel = _kernel(self.form, self.row)
        found = kernel(self.vector, table, self.size_terms, np.int32(len(lines)))
        outputs = found[size:].reshape(_PIECE, -1)[: len(lines)]
        return Packed(found[:size], self.form, self.row, self.size_terms), outputs

    def observe(self, rows: Row, indices: Indices) -> tuple["Packed", Output]:
        """The state after rows that are present and have these indices, and what each told."""
        columns = (column.reshape(len(indices), -1) for column in jax.tree.leaves(rows))
        lines, packed, outputs = np.column_stack([indices, *columns]), self, []
        for first in range(0, len(lines), _PIECE):
            packed, output = packed.after(lines[first : first + _PIECE])
            outputs.append(output)
        return packed, Output._make(np.concatenate(outputs).T)
