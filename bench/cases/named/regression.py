"""A linear model that changes: against dynamic programming, and as the series grows."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxcp
from bench.harness import Row, cost, measure, once, race, speedup

TITLE = "Regression"
MIN_SIZE = 5  # the fewest rows that leave the peers a residual
PATIENCE = 30.0  # seconds, after which a peer is stopped

_STRUCCHANGE = """
suppressMessages(library(strucchange))
d <- read.csv(commandArgs(TRUE)[1], header = FALSE)
cat(system.time(breakpoints(V1 ~ V2 + V3 + V4, data = d, h = 5, breaks = 5))[["elapsed"]])
"""


def _data(size: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    x, lines = random.normal(size=(size, 3)), random.normal(size=(4, 4))
    line = lines[np.arange(size) * 4 // size]
    return line[:, 0] + np.sum(line[:, 1:] * x, 1) + random.normal(size=size), x


def _dynp(y: np.ndarray, x: np.ndarray) -> float:
    """Seconds for ruptures' five best changes, or `PATIENCE` if it has not finished by then."""
    import ruptures

    start = time.perf_counter()

    class Watched(ruptures.costs.CostLinear):
        def error(self, first: int, stop: int) -> float:
            if time.perf_counter() - start > PATIENCE:
                raise TimeoutError
            return float(super().error(first, stop))

    search = ruptures.Dynp(custom_cost=Watched(), min_size=MIN_SIZE, jump=1)
    try:
        return once(lambda: search.fit(np.column_stack([y, np.ones(len(y)), x])).predict(5))
    except TimeoutError:
        return PATIENCE


def _strucchange(y: np.ndarray, x: np.ndarray) -> float | None:
    """Seconds within R, as for `_dynp`. None if R or the package is not installed."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "rows.csv"), Path(folder, "breaks.R")
        np.savetxt(table, np.column_stack([y, x]), delimiter=",")
        script.write_text(_STRUCCHANGE)
        try:
            done = subprocess.run(
                ["Rscript", script, table], capture_output=True, timeout=PATIENCE + 3, check=False
            )
        except subprocess.TimeoutExpired:
            return PATIENCE
    return None if done.returncode else min(float(done.stdout), PATIENCE)


def _stopped(seconds: float) -> str:
    unfinished = f"; stopped unfinished after {PATIENCE:.0f} s, so the ratio is a lower bound"
    return unfinished if seconds >= PATIENCE else ""


def rows(quick: bool) -> Iterator[Row]:
    y, x = _data(100 if quick else 2_000)

    def posterior() -> tuple[np.ndarray, ...]:
        post = jaxcp.detect(y, jaxcp.Regression(), x=x, changes=range(6), min_size=MIN_SIZE)
        return post.change_probs, post.count_probs, post.changes

    ours = measure(posterior, 3)
    work = f"`Regression`, 3 regressors, n = {len(y):,}, 0 to 5 changes: probabilities and estimate"
    seconds = _dynp(y, x)
    against = "ruptures `Dynp`, linear cost, `jump=1`: the best 5 changes" + _stopped(seconds)
    yield speedup(work, against, ours, seconds, 20, len(y))
    if (in_r := _strucchange(y, x)) is not None:
        against = "R strucchange `breakpoints`: the best 1 to 5 changes" + _stopped(in_r)
        yield speedup(work, against, ours, in_r, None, len(y))

    def one_change(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return jaxcp.detect(y, jaxcp.Regression("coefficients"), x=x, changes=1).change_probs

    for size in (100,) if quick else (100_000, 1_000_000):
        long, short = _data(size), _data(size // 10)
        more, fewer = race(lambda a=long: one_change(*a), lambda a=short: one_change(*a), 5)  # type: ignore[misc]
        work = f"one change in the coefficients, 3 regressors, n = {size:,}"
        yield cost(work, "the same with a tenth of the rows", more, fewer.warm, 12)
