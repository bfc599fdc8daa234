"""The rounds of `_engine.pruned.search` for one chain, driven from the host."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcp._engine.problem import Problem
from jaxcp._engine.pruned import search
from jaxcp._engine.pruned.cells import Cells
from jaxcp._engine.pruned.search import MOST_ROUNDS, TOLERANCE, Errors, Survey
from jaxcp._engine.pruned.sweep import Swept, sweep
from jaxcp._numerics.host import Floats, log_sum
from jaxcp._numerics.launch import in_threads, run

_THREADED_FROM = 8192  # rows
_EVIDENCE_TOLERANCE = 0.08  # for each 20,000 rows


class Refined(NamedTuple):
    """A chain's cells, the two sweeps over them, and what those give."""

    cells: Cells
    table: Any
    forward: Swept
    backward: Swept
    change_probs: Floats
    errors: Errors
    capacity: int


def layer_totals(chain: Problem, forward: Swept) -> Floats:
    """The log weight of each layer's segmentations, without the prior on the count."""
    last = int(chain.series.size) - 1
    return np.asarray(forward.closing[:, last], np.float64) + np.float64(forward.offset[last])


def in_rows(error: float, size: int) -> float:
    """An error in the log evidence, for each 20,000 rows of a longer series."""
    return error / max(size / 20_000, 1)


def begin(chain: Problem, capacity: int) -> tuple[Survey, Cells]:
    """The survey of a chain, and its first cells."""
    return run(search.begin, chain, capacity=capacity)


def swept(
    chain: Problem, table: Any, odds: Any, backward: bool, every_row: bool, capacity: int
) -> Swept:
    """One sweep over the rows of finite `odds`."""
    return run(sweep, chain, table, odds, backward, every_row, capacity=capacity)


def guess(chain: Problem, start: tuple[Survey, Cells], capacity: int) -> float:
    """A rough log weight of all segmentations, from one sweep over the first cells."""
    odds = chain.prior.log_odds + start[1].log_boost
    forward = swept(chain, start[0].table, odds, False, False, capacity)
    return log_sum(layer_totals(chain, forward) + chain.prior.counts)


def refine(
    chain: Problem,
    start: tuple[Survey, Cells],
    capacity: int,
    most: int,
    advance: Callable[[int], object],
) -> Refined:
    """The best of the rounds. The capacity may grow up to `most`."""
    (survey, cells), size, best = start, int(chain.series.size), None
    each = in_threads if size >= _THREADED_FROM else map
    for done in range(1, 2 * MOST_ROUNDS):
        odds = chain.prior.log_odds + cells.log_boost
        one_way = functools.partial(
            swept, chain, survey.table, odds, every_row=True, capacity=capacity
        )
        both = list(each(one_way, (False, True)))
        probs, errors, better = run(search.refine, chain, survey, cells, *both, capacity=capacity)
        advance(size)
        found = Refined(cells, survey.table, both[0], both[1], probs[:size], errors, capacity)
        least = np.inf if best is None else max(float(best.errors.probability), TOLERANCE)
        hopeless = done == 1 and errors.probability > 1  # so its memory need not be held
        if not (hopeless or min(errors.probability, 1) > least):
            best = found
        del found, both, probs
        rough = in_rows(errors.log_evidence, size) > _EVIDENCE_TOLERANCE and done < 4
        tolerance = max(TOLERANCE, min(float(errors.lost), search.rounding_drift(chain)))
        if not (errors.probability > tolerance or rough):
            break
        if done > 1 and capacity < most and (errors.lost > tolerance or done == MOST_ROUNDS - 2):
            capacity *= 4
        elif done >= MOST_ROUNDS:
            break
        cells = better
    assert best is not None
    return best
