"""Three switchpoints against pwlf: the errors in their places, and the time."""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

import jaxcp
from bench.harness import Row, race, speedup

TITLE = "Several lines that meet"

Floats = NDArray[np.float64]
PEER = "pwlf, which is told the count"
MOST_KNOTS = (3, 4)


def _series(random: np.random.Generator, size: int, noise: float) -> tuple[Floats, Floats, Floats]:
    x, knots = random.random(size), np.array([0.25, 0.5, 0.75]) + random.uniform(-0.07, 0.07, 3)
    bends = np.array([1, -1, 1]) * random.uniform(3, 6, 3)
    return np.maximum(x[:, None] - knots, 0) @ bends + noise * random.normal(size=size), x, knots


def _ours(y: Floats, x: Floats, changes: object) -> list[float]:
    return [part.median for part in jaxcp.switchpoint(y, x, changes=changes).locations]


def _peer(y: Floats, x: Floats) -> Floats:
    import pwlf

    return pwlf.PiecewiseLinFit(x, y, seed=0).fit(4)[1:-1]


def _error(found: ArrayLike, knots: Floats) -> float:
    """The mean distance from a true knot to the nearest one found, or to the farther end."""
    if not np.size(found):
        return float(np.maximum(knots, 1 - knots).mean())
    return float(np.abs(np.subtract.outer(knots, found)).min(1).mean())


def accuracy(random: np.random.Generator, size: int, runs: int) -> Iterator[Row]:
    """jaxcp has to find the count, so that a knot which it misses adds to its error."""
    for noise in (0.1, 0.2, 0.4):
        errors, counts = [], []
        for _ in range(runs):
            y, x, knots = _series(random, size, noise)
            found = [*(_ours(y, x, range(most + 1)) for most in MOST_KNOTS), _peer(y, x)]
            errors.append([_error(one, knots) for one in found])
            counts.append(list(map(len, found)))
        *ours, theirs = np.transpose(errors)
        for most, mine, count in zip(MOST_KNOTS, ours, np.transpose(counts), strict=False):
            doubt = np.std(mine - theirs) / np.sqrt(runs)
            yield Row(
                f"Three knots in {size:,} rows, of 0 to {most}, noise {noise}: mean error in a "
                f"knot. The count is right in {np.mean(count == 3):.0%} of the series",
                f"{PEER}; the difference has a standard error of {doubt:.1g}",
                mine.mean(),
                "of the range",
                at_most=theirs.mean(),
            )


def rows(quick: bool) -> Iterator[Row]:
    random, size = np.random.default_rng(0), 200 if quick else 1000
    work = f"Three knots in {size:,} rows"
    yield from accuracy(random, size, 2 if quick else 60)
    y, x, _ = _series(random, size, 0.2)
    asked = (3, "told the count", 10), (range(4), "of 0 to 3", 10), (range(5), "of 0 to 4", None)
    for changes, said, target in asked:
        ours, peer = functools.partial(_ours, y, x, changes), functools.partial(_peer, y, x)
        times = race(ours, peer, 1 if quick else 5)
        yield speedup(f"{work}, {said}", PEER, times[0], times[1].warm, target, size)
