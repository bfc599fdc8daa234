"""The whole answer, which is `detect`, `changes` and `summary()`, beside point estimates."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

import jaxcp
from bench import harness
from bench.harness import Row
from bench.series import steps

TITLE = "The whole answer"
FASTCPD = "`fastcpd.detect_meanvariance`, a point estimate"

Values = NDArray[np.float64]


def answer(y: Values, model: Any = None, changes: Any = None) -> object:
    """What a user runs."""
    post = jaxcp.detect(y, model, changes=changes, progress=False)
    return post.changes, post.summary()


def _against_fastcpd(name: str, y: Values, target: float | None, *settings: Any) -> Row:
    import fastcpd

    calls = functools.partial(answer, y, *settings), lambda: fastcpd.detect_meanvariance(y)
    ours, peer = harness.race(*calls, repeats=3 if len(y) > 10**5 else 9)
    row = harness.cost(f"{name}, n = {len(y):,}", FASTCPD, ours, peer.warm, target)
    row.observations = len(y)
    return row


def _megabytes(n: int) -> float:
    code = f"from bench.cases.speed.whole import *; answer(steps({n}, 1000), jaxcp.Normal())"
    return harness.peak_megabytes(code)


def _batches(count: int) -> Iterator[Row]:
    import ruptures

    ys = np.array([steps(365, 1000, seed) for seed in range(count)])

    def looped() -> object:
        search = ruptures.KernelCPD(kernel="linear")
        return [search.fit(y).predict(pen=2 * np.log(365)) for y in ys]

    against = "ruptures' `KernelCPD` in a loop, linear kernel, penalty 2 log n: point estimates"
    for name, model, target in ("the default", None, 3), ("`Normal()`", jaxcp.Normal(), 1):
        ours, peer = harness.race(
            lambda model=model: jaxcp.detect_batch(ys, model, progress=False).changes, looped, 2
        )
        work = f"The changes of each of {count:,} series of 365 under {name}"
        yield harness.cost(work, against, ours, peer.warm, target)


def rows(quick: bool) -> Iterator[Row]:
    long, short = (20_000, 2_000) if quick else (10**6, 10**4)
    normal = jaxcp.Normal()
    yield (first := _against_fastcpd("`Normal()`", steps(long, 1000), 3, normal))
    yield _against_fastcpd("The default", steps(long, 1000), 15)
    y = steps(short, 1000)
    yield _against_fastcpd("The default", y, 100)
    yield _against_fastcpd('`Normal(vary="mean")`', y, 100, jaxcp.Normal(vary="mean"))
    yield _against_fastcpd("`Normal()` under `Rate()`", y, 100, normal, jaxcp.Rate())
    yield from _batches(20 if quick else 1000)
    tenth = long // 10
    others = {
        "no change": np.random.default_rng(1).normal(size=tenth),
        "a change every 20 rows": steps(tenth, 20),
        "Student-t noise": steps(tenth, 1000) + np.random.default_rng(1).standard_t(3, tenth),
    }
    for name, other in others.items():
        yield _against_fastcpd(f"`Normal()`, {name}", other, None, normal)
    work, y = f"`Normal()`, n = {long:,}", steps(tenth, 1000)
    small = harness.measure(lambda: answer(y, normal), 5)
    yield Row(
        work,
        "a tenth of the length",
        (first.seconds or 0) / small.warm,
        "times as long",
        at_most=12,
    )
    memory = _megabytes(long)
    yield Row(work, "", memory, "MB at the peak, whole process", at_most=1000)
    yield Row(
        work, "a tenth of the length", memory / _megabytes(tenth), "times the memory", at_most=12
    )
