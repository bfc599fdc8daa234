"""A million points by the pruned recursion, and how far pruning is from exact."""

import time
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

import jaxcp
from bench import harness
from bench.cases.speed.whole import answer
from bench.harness import Row

TITLE = "Long series"


def series(n: int, every: float = 1000, step: float | None = None) -> NDArray[np.float64]:
    """Unit noise around a level that changes every `every` rows on average."""
    random = np.random.default_rng(0)
    segment = np.cumsum(random.random(n) < 1 / every)
    count = segment[-1] + 1
    levels = 2 * random.normal(size=count) if step is None else step * (np.arange(count) % 2)
    return levels[segment] + random.normal(size=n)


def solve(y: NDArray[np.float64]) -> object:
    """The whole answer."""
    return answer(y, jaxcp.Normal())


def _accuracy(n: int) -> Iterator[Row]:
    for name, every, step, rate in [
        ("frequent changes", 50, 1.0, 0.02),
        ("rare weak changes", n / 5, 0.2, 1 / n),
        ("no change", np.inf, 0.0, 1e-3),
    ]:
        y, changes = series(n, every, step), jaxcp.Rate(rate)
        exact, pruned = (
            jaxcp.detect(y, jaxcp.Normal(), changes=changes, method=m) for m in ("exact", "pruned")
        )
        work, against = f"Pruned, n = {n:,}, {name}", "the exact recursion"
        error = float(np.abs(pruned.change_probs - exact.change_probs).max())
        yield Row(work, against, error, "largest error in change_probs", at_most=0.01)
        error = abs(pruned.log_evidence - exact.log_evidence)
        yield Row(work, against, error, "error in log evidence", at_most=0.1)


def _other_peers(y: NDArray[np.float64]) -> Iterator[tuple[str, int, Callable[[int], object]]]:
    """What each does, the rows it is given, and the call. Slow ones get the start of the series."""
    import fastcpd
    import Rbeast
    from skchange.detectors import FPOP

    def beast(n: int) -> object:
        return Rbeast.beast(
            y[:n], season="none", tcp_minmax=[0, n // 500], torder_minmax=[0, 0], quiet=True
        )

    yield "fastcpd.detect_mean, a point estimate", len(y), lambda n: fastcpd.detect_mean(y[:n])
    yield "skchange's FPOP, a point estimate", len(y), lambda n: FPOP().fit_predict(y[:n, None])
    yield "Rbeast with flat segments, a posterior by MCMC", min(len(y), 20_000), beast


def rows(quick: bool) -> Iterator[Row]:
    """Speed against the peers, and accuracy."""
    import ruptures

    n = 20_000 if quick else 1_000_000
    y, work = series(n), "The whole answer under `Normal()`, n = {:,}"

    def kernel() -> object:
        return ruptures.KernelCPD(kernel="linear").fit(y).predict(pen=2 * np.log(n))

    ours, peer = harness.race(lambda: solve(y), kernel, 1)
    against = "ruptures' KernelCPD(kernel='linear'), penalty 2 log n, a point estimate"
    yield harness.speedup(work.format(n), against, ours, peer.warm, 1.0, n)
    for against, size, call in _other_peers(y):
        call(2000)  # skchange compiles on its first call
        start = time.perf_counter()
        call(size)
        seconds = time.perf_counter() - start
        mine = ours if size == n else harness.measure(lambda size=size: solve(y[:size]), 3)
        yield harness.speedup(work.format(size), against, mine, seconds, observations=size)
    yield from _accuracy(20_000)
