"""`run_batch`: a batch that is written to a folder by chunks, by any number of processes."""

import importlib
import inspect
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcp._batch.api import common_refusal, detect_batch, job_of, solved
from jaxcp._batch.folder import FORMAT, KIND, DamagedChunkError, RunFolder, digest
from jaxcp._batch.job import BatchJob
from jaxcp._checks import is_count, whole_number
from jaxcp._errors import InputError
from jaxcp._inputs.batches import BatchSource
from jaxcp._models.contract import Model
from jaxcp._posterior.archive import UnstorableError
from jaxcp._progress import progress_bar
from jaxcp._tracing import on_host

_CHUNK_VALUES = 1 << 22
_SAMPLE = 32  # series, which stand for the whole batch
_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(detect_batch).parameters.items()
    if name not in ("ys", "model", "progress", "out")
}


@on_host("jax.vmap of jaxcp.change_probs or log_evidence")
def run_batch(
    ys: Any,
    model: Model | None = None,
    *,
    folder: str | os.PathLike[str],
    chunk_size: int | None = None,
    share: tuple[int, int] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> int:
    """`detect_batch` into a folder, a chunk at a time. Called again, it skips what is done.

    Any number of processes may make the same call on one folder. Each solves its own share and
    then whatever the others have left, so the results are complete when any of them returns.
    `read_batch` reads them.

    Args:
        ys: The whole batch, in every process, as in `detect_batch`; likewise the `settings`.
        folder: It is refused if it holds a run on other data or with other settings.
        chunk_size: The series in each file. By default at most some four million values.
        share: (i, n) in process i of n, from 0. By default as `jax.distributed` numbers them.

    Returns:
        How many series this call solved.
    """
    if unknown := sorted(settings.keys() - _DEFAULTS.keys()):
        raise InputError(f"run_batch takes no {unknown[0]}=. It takes {', '.join(_DEFAULTS)}.")
    if isinstance(ys, jax.Array) and not ys.is_fully_addressable:
        raise InputError("ys is split between processes. Give each all of it, as a memory map.")
    process, processes = _place(share)
    job = job_of(ys, model, **_DEFAULTS | settings)
    source = job.source
    run = RunFolder(Path(folder), _manifest(job, chunk_size))
    run.prepare()
    own = range(process, len(run.starts), processes)
    left = [chunk for chunk in own if not _is_done(run, chunk, source)]
    others = set(range(len(run.starts))) - set(own) - run.done()
    count = 0
    with progress_bar(len(left) + len(others), "chunks", progress) as advance:
        for chunk in _in_turn(left, others, process):
            if not run.file(chunk).exists():
                part = source.between(*run.span(chunk))
                worker = solved(job._replace(source=part), None, False)
                if (refusal := common_refusal(worker)) and _refuses_others(job, refusal):
                    raise refusal
                run.write(chunk, _digest("ys", part.contents()), worker.batch)
                count += len(part.rows)
            advance(1)
    return count


def _place(share: Any) -> tuple[int, int]:
    if share is None:
        return jax.process_index(), jax.process_count()
    pair = isinstance(share, tuple | list) and len(share) == 2 and all(map(is_count, share))
    if not pair or share[0] >= share[1]:
        raise InputError(f"share={share!r} is not known. Give (i, n), with i from 0 to n - 1.")
    return int(share[0]), int(share[1])


def _in_turn(own: list[int], others: set[int], process: int) -> Iterator[int]:
    """Each process takes the others' chunks in an order of its own, so that they seldom meet."""
    yield from own
    yield from np.random.default_rng(process).permutation(sorted(others)).tolist()


def _sample(source: BatchSource) -> Iterator[BatchSource]:
    for i in np.unique(np.linspace(0, len(source.rows) - 1, _SAMPLE).astype(int)).tolist():
        yield source.between(i, i + 1)


def _refuses_others(job: BatchJob, refusal: InputError) -> bool:
    """Whether a whole chunk's refusal holds throughout the batch, and so is of the settings."""
    workers = (solved(job._replace(source=one), None, False) for one in _sample(job.source))
    return all(worker.batch.status[0] == str(refusal) for worker in workers)


def _digest(name: str, value: Any) -> str:
    try:
        return digest(value)
    except UnstorableError as error:
        raise InputError(
            f"{name} holds {error}, which run_batch could not recognise in a later call. Give "
            "numbers, labels or jaxcp's own settings in its place."
        ) from None


def _manifest(job: BatchJob, chunk_size: int | None) -> dict[str, Any]:
    """What must be the same for two calls to be one run."""
    source, total = job.source, len(job.source.rows)
    if chunk_size is None:
        chunk_size = max(1, min(_CHUNK_VALUES // source.longest, max(64, total // 256)))
    given = job._asdict() | source.shared_columns()
    del given["source"]
    given["ys"] = [one.contents() for one in _sample(source)]
    return {
        "format": FORMAT,
        "kind": KIND,
        "version": importlib.import_module("jaxcp").__version__,  # defaults may improve
        "series": total,
        "length": source.longest,
        "ragged": source.ragged,
        "chunk_size": whole_number("chunk_size", chunk_size, 1),
        "digests": {name: _digest(name, value) for name, value in given.items()},
    }


def _is_done(run: RunFolder, chunk: int, source: BatchSource) -> bool:
    """Whether a chunk has its results. A damaged file goes, and one from other data is refused."""
    if not run.file(chunk).exists():
        return False
    try:
        with run.opened(chunk) as held:
            data = str(held["data"])
    except DamagedChunkError:
        run.file(chunk).unlink(missing_ok=True)
        return False
    start, stop = run.span(chunk)
    if data != _digest("ys", source.between(start, stop).contents()):
        raise InputError(
            f"{run.path} holds another run: series {start:,} to {stop - 1:,} have changed since "
            "they were solved. Give the same data to go on with it, or name another folder."
        )
    return True
