"""The default on simulated series: false alarms and detections."""

from collections.abc import Iterator

import numpy as np

import jaxcp
from bench import scores, simulated
from bench.harness import Row
from jaxcp._numerics.launch import in_threads

TITLE = "The default on simulated series"


def _found(recipe: simulated.Recipe, count: int) -> list[tuple[list[int], list[int]]]:
    """The reported and the true changes of each series."""

    def one(case: simulated.Case) -> tuple[list[int], list[int]]:
        return jaxcp.detect(case[0]).changes.tolist(), case[1]

    first, *rest = simulated.cases(recipe, count)
    return [one(first), *in_threads(one, rest)]  # the first compiles for the rest


def _accuracy(count: int, long_count: int) -> Iterator[Row]:
    for name, recipe in simulated.NO_CHANGE.items():
        alarms = 100 * sum(bool(reported) for reported, _ in _found(recipe, count)) / count
        limit = 10 if recipe is simulated.autoregressive else 5
        work = f"{count} series of 300 with no change: {name}"
        yield Row(work, "", alarms, "% with a change reported", at_most=limit)
    for name, recipe in simulated.ONE_CHANGE.items():
        found = _found(recipe, count)
        right = sum(len(reported) == 1 and abs(reported[0] - k) <= 10 for reported, [k] in found)
        work = f"{count} series of 300 with one change: {name}"
        yield Row(work, "", 100 * right / count, "% with one change, within 10", at_least=90)
    f1 = [
        2 * scores.matches(true, reported) / (len(true) + len(reported))
        for reported, true in _found(simulated.wandering, long_count)
    ]
    work = f"{long_count} series of 5,000 with 25 steps of 2 to 4 sigma"
    yield Row(work, "", float(np.mean(f1)), "F1 at a margin of 5", at_least=0.95)


def rows(quick: bool) -> Iterator[Row]:
    yield from _accuracy(*((3, 1) if quick else (200, 50)))
