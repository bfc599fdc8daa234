"""The scalar families against `Normal`, and small exact problems against importing JAX."""

import functools
import statistics
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxcp
from bench import harness

TITLE = "Families"


def _cases(n: int) -> dict[str, tuple[Any, dict[str, Any]]]:
    random = np.random.default_rng(0)
    level = 1.0 + (np.arange(n) * 5 // n) % 2
    trials, times = random.integers(5, 50, n), random.exponential(level)
    return {
        "Normal": (jaxcp.Normal(), {"y": random.normal(level)}),
        "Poisson": (jaxcp.Poisson(), {"y": random.poisson(3 * level)}),
        "Binomial, one trial": (jaxcp.Binomial(), {"y": random.binomial(1, level / 3)}),
        "Binomial": (jaxcp.Binomial(), {"y": random.binomial(trials, level / 3), "trials": trials}),
        "NegativeBinomial": (
            jaxcp.NegativeBinomial(3),
            {"y": random.negative_binomial(3, level / 3)},
        ),
        "Exponential": (jaxcp.Exponential(), {"y": times}),
        "Exponential, censored": (
            jaxcp.Exponential(),
            {"y": np.minimum(times, 3), "observed": times < 3},
        ),
        "Gamma, shape known": (jaxcp.Gamma(2.0), {"y": random.gamma(2, level)}),
        "Gamma, shape estimated": (jaxcp.Gamma("estimate"), {"y": random.gamma(2, level)}),
    }


def _change_probs(model: Any, columns: dict[str, Any]) -> object:
    return jaxcp.detect(model=model, method="exact", **columns).change_probs


def _import_seconds(repeats: int) -> float:
    code = "import time; t = time.perf_counter(); import jax; print(time.perf_counter() - t)"
    command = [sys.executable, "-c", code]
    return statistics.median(float(subprocess.check_output(command)) for _ in range(repeats))


def rows(quick: bool) -> Iterator[harness.Row]:
    """Each family's cost, and then that of the coal counts."""
    n, repeats = (100, 1) if quick else (5000, 5)
    calls = {name: functools.partial(_change_probs, *case) for name, case in _cases(n).items()}
    normal = calls.pop("Normal")
    for name, call in calls.items():
        ours, base = harness.race(call, normal, repeats)
        work = f"{name}: exact change_probs, any number of changes, n = {n:,}"
        yield harness.cost(work, "jaxcp.Normal(), the same call", ours, base.warm, 4)
    counts = jaxcp.datasets.load("coal_counts")["disasters"]

    def coal() -> object:
        post = jaxcp.detect(counts, jaxcp.Poisson("reference"), changes=range(5))
        return post.change_probs, post.count_probs, post.changes

    yield harness.cost(
        "Coal counts: 0 to 4 changes under the fractional Bayes factor, with the point estimate",
        "import jax, in a new process",
        harness.measure(coal, repeats),
        _import_seconds(repeats),
        1,
    )
