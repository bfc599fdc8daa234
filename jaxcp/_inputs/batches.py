"""The series of a batch, read a few at a time from wherever they are held."""

import bisect
import copy
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcp._errors import InputError
from jaxcp._inputs import arrays
from jaxcp._inputs.named import Named, named
from jaxcp._inputs.timeline import Timeline
from jaxcp._numerics.backend import device, outside_mesh, setting
from jaxcp._numerics.host import Indices
from jaxcp._numerics.resident import own_rules


class BatchChunk(NamedTuple):
    """Series `start` to `stop` - 1, and the device to solve them on."""

    start: int
    stop: int
    device: Any


class _Part(NamedTuple):
    first: int  # its position in the user's batch
    series: Any
    device: Any


def _parts(ys: Any) -> list[_Part]:
    """One part, or for an array that is sharded by series one for each shard held here."""
    if isinstance(ys, list | tuple):
        return [_Part(0, ys, None)]
    if not isinstance(ys, jax.Array):
        return [_Part(0, ys if isinstance(ys, np.ndarray) else arrays.as_array("ys", ys), None)]
    shards = ys.addressable_shards
    if ys.ndim < 2 or any(shard.data.shape[1:] != ys.shape[1:] for shard in shards):
        if not ys.is_fully_addressable:
            raise InputError("ys is split between processes along time. Shard it by series.")
        return [_Part(0, ys, None)]
    unique = {shard.index[0].start or 0: shard for shard in shards}
    pinned = len(unique) > 1
    return [_Part(i, s.data, s.device if pinned else None) for i, s in sorted(unique.items())]


def _on_host(series: Any, which: int | slice) -> Any:
    if not isinstance(series, jax.Array):
        return series[which]
    if len(series.devices()) > 1:  # split along time, so that no device holds a whole series
        return np.asarray(series)[which]
    with outside_mesh(), jax.transfer_guard("allow"):
        return np.asarray(series[which])


def _on_one_device(series: Any) -> bool:
    return isinstance(series, jax.Array) and len(series.devices()) == 1


def _entry(name: str, column: Any, row: int) -> Any:
    """What a column holds for one series. Of a JAX array, only that series' shard is read."""
    if not isinstance(column, list) or not isinstance(column[0], _Part):
        return column[row]
    for part in column:
        if 0 <= row - part.first < len(part.series):
            return _on_host(part.series, row - part.first)
    raise InputError(f"Another process holds {name} for series {row}. Shard it as ys is sharded.")


def _length(series: Any) -> int:
    try:
        return len(series)
    except TypeError:
        return 0


class BatchSource:
    """`ys` and its columns. Nothing is copied or gathered beyond the chunk that is asked for."""

    def __init__(self, ys: Any, columns: dict[str, Any], by: Any = None) -> None:
        ys, columns = named(ys, by, columns)
        self.named = ys if isinstance(ys, Named) else None
        ys = self.named.series if self.named else ys
        self._parts = _parts(ys)
        first = self._parts[0].series
        self._listed = isinstance(first, list | tuple) or (first.ndim, first.dtype) == (1, object)
        if not self._listed and first.ndim not in (2, 3):
            raise InputError(
                f"ys has shape {first.shape}. Give (B, n), (B, n, p) or a list of series, or use "
                "detect for one series."
            )
        self._starts = [0, *itertools.accumulate(len(part.series) for part in self._parts)]
        self.rows: Indices = np.concatenate(
            [p.first + np.arange(len(p.series)) for p in self._parts]
        )
        self.lengths = [_length(series) for series in first] if self._listed else [first.shape[1]]
        if not len(self.rows) or not any(self.lengths):
            raise InputError("ys holds no series. Give (B, n), (B, n, p) or a list of series.")
        self.longest = max(self.lengths)
        self.ragged = min(self.lengths) < self.longest
        self._total = len(ys)
        self._columns = {name: self._held(column) for name, column in columns.items()}

    def _held(self, column: Any) -> tuple[Any, bool]:
        """A column as `columns` reads it, and whether it has an entry for each series."""
        if not isinstance(column, jax.Array):
            return column, self._is_per_series(column)
        each = column.shape[:2] == (self._total, self.lengths[0])
        return _parts(column) if each else column, each

    def _is_per_series(self, column: Any) -> bool:
        """Whether a column has an entry for each series, or else is the same for all."""
        if _length(column) != self._total or isinstance(column, str) or hasattr(column, "columns"):
            return False
        entry = next(iter(column))
        return not isinstance(entry, str) and _length(entry) == self.lengths[0]

    def chunks(self, size: int) -> Iterator[BatchChunk]:
        """Chunks of up to `size` series, taking the shards and the local devices by turns."""
        chosen = setting("jax_default_device")
        devices = itertools.cycle(jax.local_devices() if chosen is None else [device()])
        for offset in range(0, max(len(part.series) for part in self._parts), size):
            for part, start, stop in zip(self._parts, self._starts, self._starts[1:], strict=False):
                if start + offset < stop:
                    place = part.device or next(devices)
                    yield BatchChunk(start + offset, min(start + offset + size, stop), place)

    def fetch(self, start: int, stop: int) -> Any:
        """Series `start` to `stop` - 1, which lie in one part, on the host."""
        j = bisect.bisect_right(self._starts, start) - 1
        first = self._starts[j]
        return _on_host(self._parts[j].series, slice(start - first, stop - first))

    def on_device(self, start: int, stop: int) -> tuple[jax.Array, dict[str, Any]] | None:
        """Those series if they are rows of a JAX array, and their columns but for the index."""
        j = bisect.bisect_right(self._starts, start) - 1
        part, first = self._parts[j], int(self.rows[start])
        if not _on_one_device(part.series) or part.series.ndim != 2:
            return None

        def rows_of(column: Any) -> Any:
            if not isinstance(column, list) or not isinstance(column[0], _Part):
                return column[first : first + stop - start] if hasattr(column, "ndim") else column
            for own in column:
                within = 0 <= first - own.first <= len(own.series) - (stop - start)
                if within and _on_one_device(own.series):
                    with own_rules(own.series.dtype.itemsize == 8):
                        return own.series[first - own.first : first - own.first + stop - start]
            return column

        columns = {
            name: rows_of(c) if each else c
            for name, (c, each) in self._columns.items()
            if name != "index"
        }
        return rows_of([part]), columns

    def index(self, i: int) -> Any:
        """The `index=` of series i."""
        column, each = self._columns["index"]
        return _entry("index", column, int(self.rows[i])) if each else column

    def between(self, start: int, stop: int) -> "BatchSource":
        """Series `start` to `stop` - 1 on the host, as a batch that keeps its place in this one."""
        edges = [start, *(edge for edge in self._starts if start < edge < stop), stop]
        blocks = [self.fetch(*span) for span in itertools.pairwise(edges)]
        part, which = copy.copy(self), slice(start, stop)
        series: Any = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        part._parts, part._starts = [_Part(start, series, None)], [0, stop - start]
        part.rows = self.rows[which]
        part.lengths = self.lengths[which] if self._listed else self.lengths
        if self.named:
            names, _, headings, kept = self.named
            part.named = Named(names[which], series, headings and headings[which], kept)
        return part

    def shared_columns(self) -> dict[str, Any]:
        """The columns that are the same for all series."""
        return {name: c for name, (c, each) in self._columns.items() if not each}

    def contents(self) -> list[Any]:
        """All else that was given: the series, their names and their own columns."""
        own = {
            name: [_entry(name, column, row) for row in self.rows.tolist()]
            for name, (column, each) in self._columns.items()
            if each
        }
        names = self.named and list(map(str, self.named.names))
        return [[part.series for part in self._parts], names, own]

    def headed(self, timeline: Timeline, i: int) -> Timeline:
        """The timeline of series i, with the names that its columns had in a frame."""
        headings = self.named and self.named.headings
        return timeline._replace(columns=headings[i]) if headings else timeline

    def labels(self, which: list[int]) -> list[Any]:
        """The labels of some series. Labels that all share are one array."""
        index, each = self._columns["index"]
        if not each and (index is not None or not self._listed):
            return [arrays.as_index(index, None)] * len(which)
        return [arrays.as_index(self.columns(i)["index"], self.fetch(i, i + 1)[0]) for i in which]

    def columns(self, i: int) -> dict[str, Any]:
        """The columns of series i."""
        row = int(self.rows[i])
        return {
            name: _entry(name, c, row) if each else c for name, (c, each) in self._columns.items()
        }
