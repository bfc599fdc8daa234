"""How the time of threshold switching grows with the rows."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxcp
from bench.harness import Row, cost, race

TITLE = "Threshold switching"


def series(size: int, columns: int, ordered: bool) -> tuple[Any, Any, Any]:
    """Two lines, with the regime set by the sum of the columns of z."""
    random = np.random.default_rng(0)
    x, z = random.normal(size=size), random.normal(size=(size, columns))
    z = np.sort(z, 0) if ordered else z
    return np.where(z.sum(1) > 0, 1 + x, -x) + random.normal(size=size), x, z


def solve(y: Any, x: Any, z: Any) -> object:
    fit = jaxcp.threshold(y, x, z)
    return fit.location.interval(), fit.regime_probs, fit.parameter("coefficients", 1).mean


def rows(quick: bool) -> Iterator[Row]:
    # The target is for the work after sorting, so it applies to rows that come in order.
    for name, columns, ordered, target in (
        ("one z in order", 1, True, 12),
        ("one z in random order", 1, False, None),
        ("two z", 2, False, None),
    ):
        for size in (10**4,) if quick else (10**5, 10**6):
            calls = (
                functools.partial(solve, *series(n, columns, ordered)) for n in (size, size // 10)
            )
            long, short = race(*calls, repeats=3)
            work = f"threshold, {name}, one regressor, n = {size:,}"
            yield cost(work, f"the same at n = {size // 10:,}", long, short.warm, target)
