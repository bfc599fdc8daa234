"""The cost of starting: a whole process, and compiling for new lengths."""

import collections
import os
import shutil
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


def _command_line(repeats: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        file, cache = Path(folder, "series.csv"), Path(folder, "cache")
        np.savetxt(file, steps(100, 40), header="value", comments="")
        environment = os.environ | {"XDG_CACHE_HOME": str(cache)}

        def process(*arguments: str) -> float:
            command = [sys.executable, *arguments]
            return once(
                lambda: subprocess.run(command, env=environment, capture_output=True, check=True)
            )

        times = []
        for _ in range(repeats):
            shutil.rmtree(cache, ignore_errors=True)
            detect = ("-m", "jaxcp", "detect", str(file))
            times.append((process("-c", BARE), process(*detect), process(*detect)))
    bare, first, later = (statistics.median(column) for column in zip(*times, strict=True))
    against = "Python importing jax and running one trivial jitted function"
    yield cost("`jaxcp detect` on 100 rows, the first time", against, Timing(first, first), bare, 3)
    yield cost("the same afterwards, with its cache", against, Timing(later, later), bare, 2)


def rows(quick: bool) -> Iterator[Row]:
    yield from _command_line(1 if quick else 5)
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
