"""Throughput against the size of a batch and the length of its series, on any device."""

import functools
import itertools
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxcp
from bench import report
from bench.harness import Row, Timing, once
from bench.series import steps

TITLE = "Batch size, length and precision"
WORKS = {  # the model, the prior on changes, the lengths, and the most values in a CPU's batch
    "at most one change in the mean": (
        jaxcp.Normal(vary="mean"),
        range(2),
        (256, 4096),
        1 << 24,
    ),
    "any number of changes": (jaxcp.Normal(), jaxcp.Rate(0.01), (128, 1024), 1 << 18),
}
SIZES = (1, 16, 256, 4096, 65_536)
DTYPES = {"float64": "-", "float32": "--"}  # with their lines in the plot
LARGER = 16  # times, for the batches of an accelerator

Curves = dict[tuple[str, int, str], list[tuple[int, float]]]


def _timed(ys: np.ndarray, model: jaxcp.Normal, changes: object) -> Timing:
    """The median of three warm calls, or of as many as a fifth of a second holds."""
    call = functools.partial(jaxcp.detect_batch, ys, model, changes=changes, dtype=ys.dtype)
    start, batch = time.perf_counter(), call(progress=False)
    first, warm = time.perf_counter() - start, []
    assert np.isfinite(batch.log_evidence).all(), "a failed series would flatter the time"
    while len(warm) < 3 or sum(warm) < 0.2:
        warm.append(once(lambda: call(progress=False).change_probs))
    return Timing(first, float(np.median(warm)))


def plot(curves: Curves, path: Path) -> None:
    """A panel for each work, and in it a line for each length and precision."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = dict(zip(WORKS, figure.subplots(1, len(WORKS), sharey=True), strict=True))
    for (work, length, dtype), points in curves.items():
        style = f"C{WORKS[work][2].index(length)}o{DTYPES[dtype]}"
        panels[work].loglog(*zip(*points, strict=True), style, label=f"{length:,} rows, {dtype}")
    for work, panel in panels.items():
        panel.set(title=work, xlabel="series in the batch")
        panel.legend(fontsize=8)
    figure.supylabel("observations a second, warm", fontsize=10)
    figure.suptitle(f"detect_batch on {jax.local_device_count()} x {jax.devices()[0].device_kind}")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def rows(quick: bool) -> Iterator[Row]:
    """Whole calls of `detect_batch`, from NumPy to NumPy, so that transfers count."""
    curves: Curves = {}
    for work, (model, changes, lengths, most) in WORKS.items():
        most *= 1 if jax.default_backend() == "cpu" else LARGER
        for length, dtype in itertools.product(lengths[:1] if quick else lengths, DTYPES):
            for size in SIZES[1:2] if quick else [size for size in SIZES if size * length <= most]:
                ys = steps(size * length, length // 2).reshape(size, length).astype(dtype)
                timing = _timed(ys, model, changes)
                rate = ys.size / timing.warm
                curves.setdefault((work, length, dtype), []).append((size, rate))
                yield Row(
                    f"{size:,} series of {length:,}, {work}, {dtype}",
                    "",
                    rate / 1e6,
                    "million observations a second",
                    seconds=timing.warm,
                    compile_seconds=timing.compiling,
                )
    if not quick:
        plot(curves, report.RESULTS / jax.default_backend() / "scaling.png")
