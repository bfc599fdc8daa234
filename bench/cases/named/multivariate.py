"""Several columns: enumeration against the cost of importing JAX, memory, and the recursions."""

import functools
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxcp
from bench.harness import Row, cost, measure, peak_megabytes

TITLE = "Several columns"

WIDE = """
import numpy as np, jaxcp
y = np.random.default_rng(0).normal(size=({rows}, 50))
y[{rows} // 2:] += 2
assert jaxcp.detect(y, jaxcp.Normal({vary!r}), changes=1).changes[0] == {rows} // 2
"""


def _importing_jax(repeats: int) -> float:
    """Seconds inside a new process, at its quickest."""
    code = "import time; t = time.perf_counter(); import jax; print(time.perf_counter() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(repeats))


def _colorado(y: Any) -> tuple[Any, ...]:
    model, factor = jaxcp.Normal(vary="mean", prior="reference"), jaxcp.Fractional(13 / 53)
    post = jaxcp.detect(y, model, changes=range(4), bayes_factor=factor)
    return post.change_probs, post.count_probs, post.changes


def _any_number(y: Any) -> Any:
    return jaxcp.detect(y, jaxcp.Normal(), method="exact").change_probs


def rows(quick: bool) -> Iterator[Row]:
    repeats = 1 if quick else 5
    core = np.column_stack(list(jaxcp.datasets.load("colorado_core").values()))
    yield cost(
        "Colorado core, 53 x 5: all 23,479 segmentations with 0 to 3 changes",
        "`import jax` in a new process, the quickest of several",
        measure(functools.partial(_colorado, core), repeats),
        _importing_jax(repeats),
        at_most=1,
    )
    size = 120 if quick else 10_000
    for vary in ("mean",) if quick else ("mean", "both"):
        peak = peak_megabytes(WIDE.format(rows=size, vary=vary))
        work = f'Peak memory: {size:,} x 50, one change, vary="{vary}"'
        yield Row(work, "", peak, "MB", at_most=1000)
    size = 100 if quick else 2000
    y = np.random.default_rng(0).normal(size=(size, 5)) + np.repeat([0, 2], size // 2)[:, None]
    single = measure(functools.partial(_any_number, y[:, 0]), repeats)
    for columns in (2,) if quick else (2, 5):
        yield cost(
            f"{size:,} x {columns}, any number of changes in mean and covariance",
            "the same for one column",
            measure(functools.partial(_any_number, y[:, :columns]), repeats),
            single.warm,
            at_most=None,
        )
