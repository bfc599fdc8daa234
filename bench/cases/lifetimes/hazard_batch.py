"""`hazard.fit_batch` and `hazard.fit` against the `fit` of release 0.1.0, which git provides."""

import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bench.cases.lifetimes.hazard import STEP, TUB, lifetimes
from bench.harness import Row, cost, measure, speedup
from jaxcp import hazard

TITLE = "Many sets of lifetimes"
RELEASE, SIZE = "c5e85e6", 200

LOOP = """
import json, sys, time, numpy as np
from jaxcp import hazard
sets, shape = np.load("sets.npz"), getattr(hazard, sys.argv[1])()
times, observed = sets["times"], sets["observed"]
for _ in range(2):  # the first round compiles
    start = time.perf_counter()
    values = [hazard.fit(t, shape, o).log_evidence for t, o in zip(times, observed)]
print(json.dumps([(time.perf_counter() - start) / len(times), values]))
"""


def _released(folder: str, name: str, times: Any, observed: Any) -> tuple[float, list[float]]:
    """The release's seconds for each set, warm, and its log evidences."""
    np.savez(Path(folder, "sets.npz"), times=times, observed=observed)
    command, environment = [sys.executable, "-c", LOOP, name], os.environ | {"PYTHONPATH": folder}
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


def _loop(times: Any, shape: Any, observed: Any) -> list[float]:
    return [hazard.fit(t, shape, o).log_evidence for t, o in zip(times, observed, strict=True)]


def _shape(folder: str, truth: Any, target: float, sets: int, looped: int) -> Iterator[Row]:
    shape, name = truth[0], type(truth[0]).__name__
    times, observed = (column.reshape(sets, SIZE) for column in lifetimes(sets * SIZE, truth))
    each, expected = _released(folder, name, times[:looped], observed[:looped])
    batch = functools.partial(hazard.fit_batch, times, shape, observed)
    work = f"fit_batch, {name}(): the log evidence of {sets:,} sets of {SIZE} lifetimes"
    against = f"fit of release 0.1.0 in a loop, timed on {looped} of the sets"
    yield speedup(work, against, measure(batch, 3), each * sets, target, sets * SIZE)
    gap = float(np.abs(batch().log_evidence[:looped] - expected).max())
    yield Row(f"fit_batch, {name}(): its largest difference", against, gap, "nats", at_most=0.02)
    alone = measure(functools.partial(_loop, times[:looped], shape, observed[:looped]), 1)
    yield cost(f"fit, {name}(), in the same loop", against, alone, each * looped, at_most=2)


def rows(quick: bool) -> Iterator[Row]:
    """The rows of the report. There are none outside a clone that has the release's commit."""
    command = ["git", "archive", RELEASE, "jaxcp"]
    done = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, check=False)
    if done.returncode:
        print(f"Skipped: git cannot find the release, commit {RELEASE}.", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
            archive.extractall(folder, filter="data")
        for truth, target in ((STEP, 10), (TUB, 5)):
            yield from _shape(folder, truth, target, *((256, 10) if quick else (1000, 100)))
