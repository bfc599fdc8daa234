"""Solving one chunk of a batch: together in tiles where the kernel allows, and else one by one."""

import collections
import functools
from collections.abc import Iterable
from typing import Any, cast

import jax
import numpy as np

from jaxcp._batch import kernels
from jaxcp._batch.job import BatchJob
from jaxcp._batch.result import Batch
from jaxcp._detect import float32, resident
from jaxcp._detect.detect import infer
from jaxcp._detect.request import Request, candidate_weights, posing, problem_of
from jaxcp._engine import short
from jaxcp._engine.problem import Problem
from jaxcp._errors import InputError
from jaxcp._inputs import arrays
from jaxcp._inputs.batches import BatchChunk
from jaxcp._inputs.timeline import holds_labels
from jaxcp._numerics.backend import padded_length, tuning
from jaxcp._numerics.host import Floats, Indices, pad
from jaxcp._numerics.launch import cores, run
from jaxcp._numerics.resident import Resident
from jaxcp._numerics.trees import take
from jaxcp._posterior.estimate import likely_changes
from jaxcp._priors.changes import Counts, Rate

_TILE = 16  # series


class Worker:
    """Fills in a `Batch`. Threads share one, each writing its own series."""

    def __init__(self, job: BatchJob, change_probs: Any) -> None:
        self.job, source, changes = job, job.source, job.changes
        counts = changes.counts[-1] + 1 if isinstance(changes, Counts) else 0
        self.batch = Batch(change_probs, source, counts, job.posterior)
        self._keeps = bool(source.named and source.named.kept)
        self.refusals: list[InputError] = []  # of series whose data were in order
        self._probes: dict[Any, Problem | None] = {}
        self._whole_blocks = not source.ragged and self._is_level_shift()
        fit = tuning().working_set // padded_length(source.longest)
        most = min(fit, 2 * _TILE) if tuning().threads else fit
        # Those blocks are so cheap that a call costs as much as 50 series.
        most = 4 * fit if self._whole_blocks and tuning().threads else most
        share = len(source.rows) // max(cores(), jax.local_device_count())  # so that none is idle
        self.chunk_size = max(1, min(most, 1 << max(share.bit_length() - 1, 0)))

    def _probe(self, request: Request) -> Problem | None:
        """A problem of this kind, if `solve_tile` serves the kind."""
        key = _kind(request)
        if key not in self._probes:
            self._probes[key] = self._tiled_problem(request)
        return self._probes[key]

    def _tiled_problem(self, request: Request) -> Problem | None:
        plain = request.bayes_factor is None and isinstance(request.changes, Rate | Counts | None)
        if self._keeps or not plain or self.job.method not in ("auto", "exact"):
            return None
        try:
            problem, _ = problem_of(request)
        except InputError:
            return None
        return problem if kernels.serves(problem) else None

    def _is_level_shift(self) -> bool:
        job = self.job
        if job.model is None or not isinstance(job.changes, Counts) or job.changes.counts[-1] > 1:
            return False
        if holds_labels(job.candidates):
            return False
        for i in range(min(len(self.job.source.rows), 8)):
            try:
                request = self.job.request(i)
            except InputError:
                continue
            problem = self._probe(request) if len(jax.tree.leaves(request.data.rows)) == 1 else None
            return problem is not None and problem.model._level_shift() is not None
        return False

    def solve(self, chunk: BatchChunk) -> int:
        """Solve a chunk on its device, and return how many series it held."""
        with jax.default_device(chunk.device):
            left: Iterable[int] = range(chunk.start, chunk.stop)
            if held := self.job.inspected(chunk.start, chunk.stop):
                left = self._solve_held(chunk, held) if self._whole_blocks else left
                ys, found = dict.fromkeys(left), self.job.checked_there(held, chunk.start, left)
            else:
                block = self.job.source.fetch(chunk.start, chunk.stop)
                left = self._solve_block(chunk, block) if self._whole_blocks else left
                ys = {i: block[i - chunk.start] for i in left}
                found = self.job.checked_together(ys)
            groups = collections.defaultdict(list)
            for i, y in ys.items():
                try:
                    request = self.job.request(i, y, found.get(i))
                except InputError as error:
                    self._fail(i, error)
                    continue
                groups[_kind(request)].append((i, request))
            for group in groups.values():
                self._solve_group(group)
        return chunk.stop - chunk.start

    def _solve_block(self, chunk: BatchChunk, block: Any) -> Iterable[int]:
        """Solve complete series without looking at them first, and return those that need a look.

        A missing value shows in the evidence, and an extreme scale in the first and last values.
        """
        job, size = self.job, self.job.source.longest
        if not isinstance(block, np.ndarray) and all(np.shape(y) == (size,) for y in block):
            block = arrays.as_array("ys", block)
        plain = isinstance(block, np.ndarray) and not np.ma.isMaskedArray(block)
        if not plain or block.ndim != 2 or block.dtype.kind not in "biuf":
            return range(chunk.start, chunk.stop)
        length = padded_length(size)
        ys = _aligned((self.chunk_size, length), job.dtype)
        ys[len(block) :], ys[:, size:] = 0, 0
        # Under "auto" any offset will do. A stated prior leaves it to the kernel's check.
        movable = job.dtype == "float32" and not jax.tree.leaves(job.model)
        with np.errstate(all="ignore"):
            if movable and block.dtype != np.float32:
                np.subtract(block, block[:, :1], out=ys[: len(block), :size], dtype=np.float64)
            else:
                ys[: len(block), :size] = block
        evidence = self._solve_levels(chunk, ys)
        with np.errstate(all="ignore"):
            step = np.abs(ys[: len(block), size - 1] - ys[: len(block), 0])
        low, high = float32.LIMITS[job.dtype]
        level = np.abs(ys[: len(block), 0])
        ordinary = (
            np.isfinite(evidence)
            & ((step > low) | (level > low) | (step + level == 0))
            & (step < high)
        )
        return (chunk.start + np.flatnonzero(~ordinary)).tolist()

    def _solve_held(self, chunk: BatchChunk, held: resident.Inspected) -> Iterable[int]:
        """`_solve_block`, for series that stay on their device."""
        which = pad(np.arange(chunk.stop - chunk.start), self.chunk_size)
        ys = held.column(held.tables.y, which, padded_length(held.length))
        if self.job.dtype == "float32" and not jax.tree.leaves(self.job.model):
            ys = ys.moved(ys.centre)
        evidence = self._solve_levels(chunk, ys.astype(self.job.dtype))
        ordinary = np.isfinite(evidence) & held.facts.sound & (held.facts.size == held.length)
        return (chunk.start + np.flatnonzero(~ordinary)).tolist()

    def _solve_levels(self, chunk: BatchChunk, ys: Any) -> Floats:
        """Store what `solve_level_tile` finds for a chunk, and return the log evidences."""
        job, size, number = self.job, self.job.source.longest, chunk.stop - chunk.start
        weights = pad(candidate_weights(job.candidates, job.changes, size), ys.shape[1])
        settings = np.int32(size), job.changes, weights.astype(job.dtype), job.min_size
        found = run(kernels.solve_level_tile, job.model, ys, *settings, dtype=job.dtype)
        rows = slice(chunk.start, chunk.stop)
        self.batch.change_probs[rows] = found.change_probs[:number, :size]
        self._store(rows, found.log_total[:number], found.count_probs[:number])
        return found.log_total[:number]

    def _solve_group(self, group: list[tuple[int, Request]]) -> None:
        problem = self._probe(group[0][1])
        if problem is None:
            for i, request in group:
                self._solve_alone(i, request)
            return
        width = min(self.chunk_size, _TILE) if tuning().threads else self.chunk_size
        length = problem.series.length
        if not problem.at_most_one_change:
            length = _in_tiles(len(group[0][1].data.rows.y))
            width = max(min(width, 20 * tuning().working_set // length**2), 1)
            width = 1 << width.bit_length() - 1  # so that a chunk is whole tiles
        for start in range(0, len(group), width):
            part = group[start : start + width]
            solved = _run_tile([request for _, request in part], width, length)
            for slot, (i, request) in enumerate(part):
                self._take(i, request, take(solved, slot))

    def _take(self, i: int, request: Request, solved: kernels.Solved) -> None:
        """Store what the kernel found for series i."""
        evidence, probs, counts = cast(tuple[Any, Any, Any], solved.marginals)
        if not np.isfinite(evidence):
            self._solve_alone(i, request)
            return
        timeline, explained = request.data.timeline, request.data.explained
        probs = probs[: len(timeline.present)]
        self.batch.change_probs[i][:] = timeline.spread(probs)
        self._store(i, evidence + (explained.log_jacobian if explained else 0), counts)
        if solved.prior is not None:
            windows = functools.partial(_windows, solved.segment_probs)
            changes = likely_changes(probs, solved.prior, windows)
            self.batch._solved[i] = timeline.present[changes], _trimmed(counts)
        elif solved.best is not None:
            self.batch._solved[i] = timeline.present[solved.best[solved.best > 0][::-1]], counts

    def _solve_alone(self, i: int, request: Request) -> None:
        try:
            post = infer(request, self.job.method, False)
        except InputError as error:
            self.refusals.append(error.with_traceback(None))
            self._fail(i, error)
            return
        self.batch.change_probs[i][:] = post.change_probs
        self.batch.method[i] = post.method
        if self._keeps:
            self.batch._kept[i] = post
        caveats = post.diagnostics.get("lost_positions") or post.diagnostics.get("rounding_error")
        if post.method != "exact" or caveats:
            self.batch.diagnostics[i] = post.diagnostics
        evidence = np.nan if post.log_evidence is None else post.log_evidence
        self.batch._solved[i] = post.changes, post.count_probs
        self._store(i, evidence, None if self.batch._counts is None else post.count_probs)

    def _store(self, rows: Any, log_evidence: Any, count_probs: Any) -> None:
        self.batch.log_evidence[rows] = log_evidence
        if self.batch._counts is not None:
            self.batch._counts[rows] = count_probs

    def _fail(self, i: int, error: InputError) -> None:
        self.batch.status[i], self.batch.method[i] = str(error), ""
        self.batch.change_probs[i][:] = np.nan
        self._store(i, np.nan, np.nan)


def _windows(segment_probs: Floats, starts: Indices, stops: Indices) -> Floats:
    """`Solution.windows`: a window's first change ends a segment that began before it."""
    tile, found = segment_probs.shape[1], np.zeros(len(starts))
    for j, (start, stop) in enumerate(zip(starts.tolist(), stops.tolist(), strict=True)):
        for first in range((start - 1) // tile * tile, stop - 1, tile):
            ends = slice(max(start - 1 - first, 0), stop - 1 - first)
            found[j] += short.strip(segment_probs, first // tile)[ends, :start].sum()
    return found


def _trimmed(count_probs: Floats) -> Floats:
    """Without the counts whose total is negligible."""
    return count_probs[: np.count_nonzero(np.cumsum(count_probs[::-1]) > 1e-13)].astype(np.float64)


def _in_tiles(size: int) -> int:
    """A length that wastes less than `padded_length`, where the cost is its square."""
    return -(-size // 128) * 128 if size <= 1024 else padded_length(size)


def _kind(request: Request) -> Any:
    """What series must have in common to share a tile."""
    model, rows, *_ = request.data
    shapes = tuple((type(column), column.shape[1:]) for column in jax.tree.leaves(rows))
    return jax.tree.structure((model, rows)), shapes, _in_tiles(len(rows.y))


def _aligned(shape: tuple[int, int], dtype: str) -> Any:
    """An empty array that XLA can read in place: it copies any that is not aligned to 64 bytes."""
    size = shape[0] * shape[1] * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _run_tile(requests: list[Request], width: int, length: int) -> kernels.Solved:
    """Solve up to `width` series of one kind. The spare slots hold one row, which costs nothing."""
    items = []
    for request in requests:
        if request.dtype == "float32":
            request = request._replace(data=float32.centred(request.data))
        model, series, changes, weights = posing(request)
        if isinstance(changes, Rate) and np.ndim(changes.probability):
            changes = Rate(changes.probability[:length])
        rows = take(series.rows, slice(length))
        items.append((model, series._replace(rows=rows), changes, weights[:length]))
    spare = (items[0][0], items[0][1]._replace(size=np.int32(1)), *items[0][2:])
    stacked = jax.tree.map(
        lambda *leaves: _stack(leaves, requests[0].dtype), *items, *[spare] * (width - len(items))
    )
    return run(kernels.solve_tile, *stacked, requests[0].min_size)


def _stack(leaves: tuple[Any, ...], dtype: str) -> Any:
    stacked = (Resident.stack if isinstance(leaves[0], Resident) else np.stack)(leaves)
    return stacked.astype(dtype, copy=False) if stacked.dtype.kind == "f" else stacked
