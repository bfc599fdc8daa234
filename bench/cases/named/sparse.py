"""A shift in few of many columns, against skchange, and its cost as the columns grow."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

import jaxcp
from bench.harness import Row, cost, race

TITLE = "Many columns, of which few move"

Floats = NDArray[np.float64]
MODEL = jaxcp.Normal(sparse=True)


def _ours(y: Floats) -> tuple[float, int]:
    """The probability of a change, and the median of its position."""
    post = jaxcp.detect(y, MODEL, changes=range(2))
    below = np.cumsum(post.change_probs)
    return post.count_probs[1], int(np.searchsorted(below, below[-1] / 2))


def _peer(y: Floats) -> tuple[float, int]:
    from skchange.detectors import SeededBinarySegmentation
    from skchange.interval_scorers import ESACScore

    found = SeededBinarySegmentation(ESACScore(), max_interval_length=200).fit(y).predict_all(y)
    best = np.argmax(found["interval_max_scores"])
    return found["interval_max_scores"][best], found["interval_argmax_splits"][best]


def _power(score: Callable[[Floats], tuple[float, int]], runs: int) -> tuple[float, float]:
    """How often a shift scores above 95% of unchanged series, and is also placed within 10 rows."""
    random = np.random.default_rng(0)
    at, null = random.integers(40, 160, runs), []
    moved = np.zeros((runs, 2))
    for i in range(runs):
        plain, y = random.normal(size=(2, 200, 100))
        y[at[i] :, :3] += 1.3 / np.sqrt(3)
        null.append(score(plain)[0])
        moved[i] = score(y)
    found = moved[:, 0] > np.quantile(null, 0.95)
    return float(found.mean()), float(np.mean(found & (np.abs(moved[:, 1] - at) <= 10)))


def rows(quick: bool) -> Iterator[Row]:
    runs = 20 if quick else 1000
    work = f"3 of 100 columns shift by a norm of 1.3, in {runs:,} series of 200 rows"
    against = "skchange's ESAC, told the variance; both at 5% false alarms"
    outcomes = "found", "found and placed within 10 rows"
    for said, mine, theirs in zip(outcomes, _power(_ours, runs), _power(_peer, runs), strict=True):
        yield Row(f"{work}: {said}", against, mine, "of the series", at_least=theirs)

    def changes(y: Floats) -> object:
        return jaxcp.detect(y, MODEL).changes

    wide = np.random.default_rng(0).normal(size=(100 if quick else 1000, 400))
    many, few = (functools.partial(changes, wide[:, :p]) for p in (400, 100))
    slow, fast = race(many, few, 1 if quick else 3)
    work = f"Any number of changes in {len(wide):,} x 400"
    yield cost(work, "the same for 100 columns", slow, fast.warm, 5)
