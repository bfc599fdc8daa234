"""Switchpoints against piecewise-regression, and their cost as the rows grow."""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

import jaxcp
from bench.harness import Row, cost, measure, once, race, speedup

TITLE = "Lines that meet"

Floats = NDArray[np.float64]


def bent(size: int, bend: float = 2.0, ordered: bool = True) -> tuple[Floats, Floats]:
    """y and x, with a change in slope at 0.4."""
    random = np.random.default_rng(0)
    x = np.sort(random.random(size)) if ordered else random.random(size)
    return x + bend * np.maximum(x - 0.4, 0) + 0.3 * random.normal(size=size), x


def posterior(y: Floats, x: Floats) -> object:
    """The probability of a switchpoint, its interval, and the means of the slopes."""
    fit = jaxcp.switchpoint(y, x)
    return fit.prob_change, fit.location.interval(0.9), fit.slopes.mean


def rows(quick: bool) -> Iterator[Row]:
    import piecewise_regression

    size = 300 if quick else 10_000
    y, x = bent(size, ordered=False)
    ours = measure(functools.partial(posterior, y, x))
    work = f"The posterior of the switchpoint and both slopes, n = {size:,}, unsorted"
    for restarts, said, target in ((100, "its default 100 restarts", 20), (0, "no restart", None)):

        def peer(restarts: int = restarts) -> object:
            fit = piecewise_regression.Fit(x, y, start_values=[0.5], n_boot=restarts)
            return fit.get_results()["converged"]

        seconds = once(peer) if restarts else measure(peer, 3).warm
        against = f"piecewise-regression with {said}: a local optimum, with standard errors"
        yield speedup(work, against, ours, seconds, target, size)

    for bend, said in ((2.0, "a switchpoint"), (0.0, "no switchpoint")):
        for size in (1000,) if quick else (10_000, 100_000):
            large, small = (functools.partial(posterior, *bent(n, bend)) for n in (10 * size, size))
            long, short = race(large, small, 1 if quick else 5)
            work = f"{10 * size:,} sorted rows with {said}"
            yield cost(work, f"the same for {size:,} rows", long, short.warm, 12)
