"""The cost of starting: a whole process, and compiling for new lengths."""

import collections
import functools
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import jaxcp
from bench.harness import Row, Timing, cost, once
from bench.series import steps

TITLE = "Start-up and compilation"
BARE = "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"
ANSWER = """
import jaxcp
from bench.series import steps
post = jaxcp.detect(steps({size}, {every}))
post.changes, post.summary()
"""


def _processes(
    work: str, arguments: list[str], targets: tuple[float, float], repeats: int
) -> Iterator[Row]:
    """A new Python process, with an empty cache and then with the one that it left."""
    times = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"JAXCP_CACHE": cache}
            calls = ["-c", BARE], arguments, arguments
            run = functools.partial(
                subprocess.run, env=environment, capture_output=True, check=True
            )
            times.append([once(functools.partial(run, [sys.executable, *call])) for call in calls])
    bare, first, later = (statistics.median(column) for column in zip(*times, strict=True))
    against = "Python importing jax and running one trivial jitted function"
    yield cost(f"{work}, the first time ever", against, Timing(first, first), bare, targets[0])
    yield cost(f"{work}, in later processes", against, Timing(later, later), bare, targets[1])


def _cold_starts(repeats: int) -> Iterator[Row]:
    for size, targets in (1000, (3, 1.5)), (100_000, (5, 2)):
        code = ANSWER.format(size=size, every=min(size // 5, 1000))
        yield from _processes(
            f"The default's whole answer, n = {size:,}", ["-c", code], targets, repeats
        )
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "series.csv")
        np.savetxt(file, steps(100, 40), header="value", comments="")
        yield from _processes(
            "`jaxcp detect` on 100 rows", ["-m", "jaxcp", "detect", str(file)], (3, 2), repeats
        )


def rows(quick: bool) -> Iterator[Row]:
    yield from _cold_starts(1 if quick else 3)
    compilations: collections.Counter[object] = collections.Counter()

    def count(event: str, duration_secs: float, **details: str | int) -> None:
        if event == "/jax/core/compile/backend_compile_duration":
            compilations[details["fun_name"]] += 1

    jax.monitoring.register_event_duration_secs_listener(count)
    lengths = np.random.default_rng(0).integers(50, 300 if quick else 5001, 20 if quick else 200)
    for n in lengths:
        jaxcp.detect(steps(n, 500), jaxcp.Normal())
    work = f"{len(lengths)} series of 50 to 5,000 rows, one `detect` each"
    yield Row(work, "", max(compilations.values()), "compilations of a kernel", at_most=12)
