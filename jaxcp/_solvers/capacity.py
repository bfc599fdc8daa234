"""The capacity to prune with, and what to say of the error."""

from jaxcp._engine.problem import Problem
from jaxcp._engine.pruned.blocks import BLOCK
from jaxcp._engine.pruned.recursion import CAPACITY
from jaxcp._errors import InputError, warn
from jaxcp._progress import progress_bar
from jaxcp._solvers.pruned import PrunedSolution

MAX_BYTES = 4e9
LARGE_ERROR = 0.03  # in a probability
_LARGE_EVIDENCE_ERROR = 0.5  # for each 20,000 rows


def usual_capacity(problem: Problem) -> int:
    """The default, with room for each count, and for the starts that `min_size` keeps waiting."""
    extra = 4 * (len(problem.prior.counts) - 1) + min(int(problem.prior.min_size) // 16 * 16, 512)
    return CAPACITY + -(-extra // BLOCK) * BLOCK


def _bytes(problem: Problem, capacity: int) -> float:
    """About what one chain's graph takes, for a family with a few statistics."""
    size, layers = int(problem.series.size), len(problem.prior.counts)
    return size * (min(capacity, size) / BLOCK * (40 + 16 * layers) + 40 + 48 * layers)


def _is_rough(solution: PrunedSolution) -> bool:
    found, allowed = solution.diagnostics, _LARGE_EVIDENCE_ERROR * max(solution.size / 20_000, 1)
    return found["probability_error"] > LARGE_ERROR or found["log_evidence_error"] > allowed


def solve(
    problem: Problem, capacity: int | None, seed: int, progress: bool | None
) -> PrunedSolution:
    """The pruned posterior. Without a stated capacity, a large error is met by one larger try."""
    size, layers = int(problem.series.size), len(problem.prior.counts)
    first = capacity or usual_capacity(problem)
    if (needed := _bytes(problem, first)) > MAX_BYTES:
        remedy = "Give changes=jaxcp.Rate(...), ask for fewer changes," if layers > 1 else ""
        raise InputError(
            f"Pruning {size:,} rows with capacity {first:,}"
            f"{f' and up to {layers - 1} changes' if layers > 1 else ''} needs about "
            f"{needed / 1e9:.1f} GB, and the limit is {MAX_BYTES / 1e9:.0f} GB. "
            f"{remedy or 'Use jaxcp.Monitor,'} lower the capacity, or cut the series."
        )
    with progress_bar(None, "rows", progress) as advance:
        solution = PrunedSolution(problem, first, seed, advance)
        if capacity is None and _is_rough(solution) and _bytes(problem, 4 * first) < MAX_BYTES / 4:
            del solution
            solution = PrunedSolution(problem, 4 * first, seed, advance)
    if _is_rough(solution):
        found = solution.diagnostics
        warn(
            f"Pruning with capacity {solution.capacity} may have moved a probability by about "
            f"{found['probability_error']:.2g}, and the log evidence by about "
            f"{found['log_evidence_error']:.2g}. Give method=jaxcp.Pruned(capacity="
            f'{4 * solution.capacity}), or method="exact".'
        )
    return solution
