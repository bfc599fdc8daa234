"""Many series at once."""

from collections.abc import Iterator

import numpy as np

import jaxcp
from bench import numpy_peers
from bench.cases.speed.exact import MODEL, PRIOR, RATE
from bench.harness import Row, measure, once, peak_megabytes, race, speedup
from bench.series import steps

TITLE = "Batches"
MEAN = jaxcp.Normal(vary="mean", prior=MODEL.prior)
MEMORY = """
import numpy as np, jaxcp
ys = np.random.default_rng(0).normal(size={shape})
jaxcp.detect_batch(ys, jaxcp.Normal(vary="mean"), changes=range(2)).change_probs
"""


def _binseg(ys: np.ndarray) -> None:
    import ruptures

    for y in ys:
        ruptures.Binseg(model="l2", jump=1).fit(y).predict(n_bkps=1)


def _one_change(ys: np.ndarray, model: jaxcp.Normal, target: float | None) -> Row:
    def ours() -> np.ndarray:
        return jaxcp.detect_batch(ys, model, changes=range(2), dtype=ys.dtype).change_probs

    mine, peer = race(ours, lambda: numpy_peers.one_change_in_mean(ys, PRIOR), 11)
    stated = model is MEAN
    if stated:
        expected = numpy_peers.one_change_in_mean(ys[:64].astype(np.float64), PRIOR)
        np.testing.assert_allclose(ours()[:64], expected, atol=1e4 * np.finfo(ys.dtype).eps)
    work = f"{len(ys):,} series of {ys.shape[1]:,}, no change or one in the mean, {ys.dtype}"
    against = f"NumPy in chunks of 32 series, {ys.dtype}, one thread, a stated prior"
    return speedup(
        work + ("" if stated else ', `"auto"` prior'), against, mine, peer.warm, target, ys.size
    )


def rows(quick: bool) -> Iterator[Row]:
    random = np.random.default_rng(0)
    count = 256 if quick else 10_000
    ys = random.normal(size=(count, 1000))
    ys += random.normal(0, 0.5, (count, 1)) * (
        np.arange(1000) >= random.integers(1, 1000, (count, 1))
    )
    first = _one_change(ys, MEAN, 2)
    yield first
    against = "ruptures `Binseg`, l2, `jump=1`, a point estimate; 20 series timed"
    looped = once(lambda: _binseg(ys[:20])) * count / 20
    yield Row(
        "the same",
        against,
        looped / (first.seconds or 1),
        seconds=first.seconds,
        peer_seconds=looped,
    )
    yield _one_change(ys.astype(np.float32), MEAN, 3)
    yield _one_change(ys, jaxcp.Normal(vary="mean"), None)

    ys = np.array([steps(500, 200, seed) for seed in range(count // 10)])
    ours = measure(lambda: jaxcp.detect_batch(ys, MODEL, changes=jaxcp.Rate(RATE)).change_probs)
    looped = (
        measure(lambda: [numpy_peers.any_changes(y, PRIOR, RATE) for y in ys[::10]], 3).warm * 10
    )
    work = f"{len(ys):,} series of 500, any number of changes"
    yield speedup(
        work, "the NumPy forward-backward in a loop; a tenth timed", ours, looped, 8, ys.size
    )

    shape = (5 * count, 1000)
    extra = peak_megabytes(MEMORY.format(shape=shape)) - 2 * 8 * shape[0] * shape[1] / 2**20
    work = f"peak memory beyond input and output, whole process, {shape[0]:,} series of 1,000"
    yield Row(work, "", extra, "MB", at_most=500)
