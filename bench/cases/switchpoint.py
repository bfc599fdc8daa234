"""Switchpoints against piecewise-regression and pwlf, and their cost as the rows grow."""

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


def _three_knots(quick: bool) -> Iterator[Row]:
    import pwlf

    def ours(y: Floats, x: Floats, changes: object) -> list[float]:
        return [part.median for part in jaxcp.switchpoint(y, x, changes=changes).locations]

    def peer(y: Floats, x: Floats) -> Floats:
        return pwlf.PiecewiseLinFit(x, y, seed=0).fit(4)[1:-1]

    random, size, errors = np.random.default_rng(0), 200 if quick else 1000, []
    for _ in range(1 if quick else 20):
        x, knots = random.random(size), np.array([0.25, 0.5, 0.75]) + random.uniform(-0.07, 0.07, 3)
        bends = np.array([1, -1, 1]) * random.uniform(3, 6, 3)
        y = np.maximum(x[:, None] - knots, 0) @ bends + 0.2 * random.normal(size=size)
        found = ours(y, x, range(6))
        found = np.abs(np.subtract.outer(found or [0.0], knots)).min(0)
        errors.append([found.mean(), np.abs(peer(y, x) - knots).mean()])
    mine, theirs = np.mean(errors, 0)
    work, against = f"Three knots in {size:,} rows", "pwlf, which is told the count"
    yield Row(f"{work}, of 0 to 5: mean error", against, mine, "of the range", at_most=theirs)
    for changes, said, target in ((3, "told the count", 10), (range(6), "of 0 to 5", None)):
        times = race(
            functools.partial(ours, y, x, changes), functools.partial(peer, y, x), 1 if quick else 3
        )
        yield speedup(f"{work}, {said}", against, times[0], times[1].warm, target, size)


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
    yield from _three_knots(quick)
