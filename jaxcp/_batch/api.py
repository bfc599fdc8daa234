"""`detect_batch`: the posteriors of many series, on all cores and local devices."""

from typing import Any

import jax
import numpy as np

from jaxcp._batch.job import BatchJob
from jaxcp._batch.result import Batch
from jaxcp._batch.worker import Worker
from jaxcp._checks import whole_number
from jaxcp._detect.request import candidate_weights, precision, require_rate_for_each_row
from jaxcp._errors import InputError
from jaxcp._inputs import series
from jaxcp._inputs.batches import BatchSource
from jaxcp._inputs.timeline import holds_labels
from jaxcp._models.contract import Model
from jaxcp._numerics.launch import cores, in_threads
from jaxcp._priors.changes import change_prior
from jaxcp._progress import progress_bar
from jaxcp._seasons.clock import require_season
from jaxcp._tracing import on_host


@on_host("jax.vmap of jaxcp.change_probs or log_evidence")
def detect_batch(
    ys: Any,
    model: Model | None = None,
    *,
    by: Any = None,
    changes: Any = None,
    candidates: Any = None,
    min_size: int | None = None,
    x: Any = None,
    trials: Any = None,
    exposure: Any = None,
    observed: Any = None,
    weights: Any = None,
    index: Any = None,
    season: Any = "auto",
    bayes_factor: Any = None,
    method: Any = "auto",
    dtype: Any = "float64",
    seed: int = 0,
    progress: bool | None = None,
    out: Any = None,
) -> Batch:
    """`detect` for each of many series. A bad series gets a `status`, and spoils no other.

    Args:
        ys: (B, n), (B, n, p), a list of series of any lengths, a mapping from names to series, a
            pandas groupby, or a frame. A memory map is read a chunk at a time, and each shard of
            a JAX array is solved on its own device.
        by: For a frame: the column that names each row's series, or several in a list; or
            "columns" if each column is a series. Without it, each row is a series.
        x: For each series, (B, n) or (B, n, k) or a list, or else the same for all; likewise
            `trials`, `exposure`, `observed`, `weights` and `index`. With `by` or a groupby, each
            may be the name of a column, and `index` is by default the one column of dates.
        out: An array of shape (B, n), such as a memory map, to hold `change_probs`.

    The other arguments are those of `detect`.

    >>> import jaxcp
    >>> ys = [[0.1, -0.1, 0.0, 5.0, 5.1, 4.9], [None] * 3]
    >>> batch = jaxcp.detect_batch(ys, jaxcp.Normal(), changes=1)
    >>> int(batch.change_probs[0].argmax()), batch.status[0], batch.status[1][:27]
    (3, 'ok', 'All 3 rows of y are missing')
    """
    columns = {"x": x, "trials": trials, "exposure": exposure, "observed": observed}
    columns |= {"weights": weights, "index": index}
    job = job_of(
        ys, model, by, changes, candidates, min_size, season, bayes_factor, method, dtype, seed,
        **columns,
    )  # fmt: skip
    if isinstance(ys, np.ndarray) and isinstance(out, np.ndarray) and np.may_share_memory(out, ys):
        raise InputError("out shares memory with ys, which would be lost. Give another array.")
    worker = solved(job, out, progress)
    if refusal := common_refusal(worker):
        raise refusal
    return worker.batch


def job_of(
    ys: Any,
    model: Model | None,
    by: Any,
    changes: Any,
    candidates: Any,
    min_size: int | None,
    season: Any,
    bayes_factor: Any,
    method: Any,
    dtype: Any,
    seed: int,
    index: Any,
    **columns: Any,
) -> BatchJob:
    """The arguments of `detect_batch`, checked."""
    if model is not None:
        series.require_columns(series.require_model(model), columns)
    require_season(season)
    source = BatchSource(ys, columns | {"index": index}, by)
    prior, dtype = change_prior(changes), precision(dtype)
    if not holds_labels(candidates):  # labels are looked up in each series
        candidate_weights(candidates, prior, source.longest)
    require_rate_for_each_row(prior, source.longest)
    least = None if min_size is None else whole_number("min_size", min_size, 1)
    seed = whole_number("seed", seed)
    return BatchJob(
        source, model, prior, candidates, least, bayes_factor, method, dtype, seed, season
    )


def solved(job: BatchJob, out: Any, progress: bool | None) -> Worker:
    """A worker that has solved every series of the job."""
    source = job.source
    worker = Worker(job, _output(source, job.dtype, out))
    # Two for each, so that one prepares the next chunk while the other waits for its kernel.
    threads = 2 * max(cores(), jax.local_device_count())
    with progress_bar(len(source.rows), "series", progress) as advance:
        for done in in_threads(worker.solve, source.chunks(worker.chunk_size), threads):
            advance(done)
    return worker


def common_refusal(worker: Worker) -> InputError | None:
    """The same refusal of every series, which is a fault of the settings and not of the data."""
    refusals = worker.refusals
    alike = len(refusals) == len(worker.batch) and len(set(map(str, refusals))) == 1
    return refusals[0] if alike else None


def _output(source: BatchSource, dtype: str, out: Any) -> Any:
    shape = (len(source.rows), source.longest)
    if out is None:
        return (
            [np.empty(n, dtype) for n in source.lengths]
            if source.ragged
            else np.empty(shape, dtype)
        )
    usable = isinstance(out, np.ndarray) and out.dtype.kind == "f" and out.flags.writeable
    if not usable or source.ragged or out.shape != shape:
        raise InputError(
            f"out must be a writable array of floats with shape {shape}, and the series must be "
            "of one length. Pad them with NaN, or leave out=."
        )
    return out
