"""A column that stays on its device. Kernels read it there, and host code gets a copy."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcp._numerics.backend import outside_mesh

_WIDE = np.dtype(np.float64)


@contextlib.contextmanager
def own_rules(wide: bool) -> Iterator[None]:
    """A scope for work on a caller's array, in float64 if `wide`, whatever they have set."""
    with (
        jax.enable_x64(wide),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
        jax.numpy_dtype_promotion("standard"),
        outside_mesh(),
    ):
        yield


@functools.partial(jax.jit, static_argnames=("rows", "dtype"))
def _taken(
    table: Array, which: Array, offset: Array, factor: Array, rows: int, dtype: Any
) -> Array:
    return ((table[which, :rows] - offset[..., None]) * factor[..., None]).astype(dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class Resident(np.lib.mixins.NDArrayOperatorsMixin):
    """(table[which, :rows] - offset) x factor, as `dtype`. `which` is one series, or several.

    It behaves as that NumPy array. What is defined here copies nothing to the host, and anything
    else works on a copy.
    """

    table: Array
    which: Any
    rows: int
    centre: Any  # the mean of the series in the table
    step: Any  # about the median distance from one of its rows to the next, or 0 if there is none
    offset: Any = 0.0
    factor: Any = 1.0
    dtype: Any = _WIDE

    @classmethod
    def stack(cls, columns: Sequence["Resident"]) -> Any:
        """`np.stack`. Series of one table stay where they are."""
        if any(own.table is not columns[0].table for own in columns):
            return np.stack([own._copy for own in columns])
        names = "which", "centre", "step", "offset", "factor"
        fields: Any = {name: np.array([getattr(own, name) for own in columns]) for name in names}
        return dataclasses.replace(columns[0], **fields)

    def on_device(self, device: Any = None) -> Array:
        """The values, for a kernel on that device."""
        held, which = self.table.dtype, np.asarray(self.which, np.int32)
        offset, factor = (np.full(which.shape, a, held) for a in (self.offset, self.factor))
        with own_rules(np.float64 in (held, self.dtype)):
            values = _taken(self.table, which, offset, factor, self.rows, self.dtype)
            return jax.device_put(values, device)

    @functools.cached_property
    def _copy(self) -> NDArray[Any]:
        plain = dataclasses.replace(self, offset=0.0, factor=1.0, dtype=self.table.dtype)
        with jax.transfer_guard("allow"):
            values = np.asarray(plain.on_device()).astype(np.float64)
        return ((values.T - self.offset) * self.factor).T.astype(self.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*np.shape(self.which), self.rows)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def __len__(self) -> int:
        return self.shape[0]

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        """As NumPy's."""
        if np.dtype(dtype).kind != "f":
            return self._copy.astype(dtype)
        return dataclasses.replace(self, dtype=np.dtype(dtype))

    def padded(self, rows: int) -> "Resident":
        """With so many rows: the table repeats each series' last."""
        return dataclasses.replace(self, rows=rows)

    def moved(self, offset: Any, factor: float = 1.0) -> "Resident":
        """(self - offset) x factor."""
        offset = self.offset + offset / self.factor
        return dataclasses.replace(self, offset=offset, factor=self.factor * factor)

    def __getitem__(self, index: Any) -> Any:
        leading = isinstance(index, slice) and index.start is None and index.step is None
        if leading and self.ndim == 1:
            return self.padded(index.indices(self.rows)[1])
        return self._copy[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self._copy, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **settings: Any) -> Any:
        inputs = tuple(a._copy if isinstance(a, Resident) else a for a in inputs)
        return getattr(ufunc, method)(*inputs, **settings)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self._copy, name)

    def __reduce__(self) -> Any:
        return self._copy.__reduce__()
