"""A posterior held as a mixture of pruned chains, with its estimated errors."""

from collections.abc import Callable
from typing import cast

import numpy as np
from numpy.typing import NDArray

from jaxcp._engine.problem import Problem
from jaxcp._engine.pruned.search import rounding_drift
from jaxcp._engine.pruned.settings import CAPACITY
from jaxcp._errors import InputError, warn
from jaxcp._numerics.host import Floats, Indices
from jaxcp._progress import progress_bar
from jaxcp._solvers.exact import ExactSolution
from jaxcp._solvers.graph import Graph
from jaxcp._solvers.pruned import refinement
from jaxcp._solvers.pruned.chains import NEGLIGIBLE, ChainSearch
from jaxcp._solvers.pruned.graph import PrunedGraph

MAX_BYTES = 8e9
LARGE_ERROR = 0.008  # in a probability
_LARGE_EVIDENCE_ERROR = 0.5  # for each 20,000 rows
_GROWTH = 16  # how many times the capacity may grow, if none was stated


class PrunedSolution(ExactSolution):
    """The posterior by pruning. `advance` is told of the rows in each round."""

    method = "pruned"
    _negligible = NEGLIGIBLE

    def __init__(
        self, problem: Problem, capacity: int | None, advance: Callable[[int], object]
    ) -> None:
        self._capacity, self._advance = capacity or CAPACITY, advance
        self._most = capacity or _GROWTH * CAPACITY
        super().__init__(problem)
        del self._advance
        parts = [(share, cast(PrunedGraph, graph)) for share, graph in self._weighted()]
        errors = sum(
            (share * np.array(graph.errors, np.float64) for share, graph in parts), np.zeros(3)
        )
        self.diagnostics |= {
            "capacity": max((graph.capacity for _, graph in parts), default=self._capacity),
            "probability_error": min(float(errors[0]), 1.0),
            "log_evidence_error": float(errors[1]),
        }

    def _log_totals(self, chain: Problem) -> Floats:
        start = refinement.begin(chain, self._capacity)
        return refinement.layer_totals(
            chain, refinement.refine(chain, start, self._capacity, 0, self._advance).forward
        )

    def _graphs(self) -> list[Graph]:
        return list(ChainSearch(self.problem, self._capacity, self._most, self._advance).solve())

    def _counts_under_a_rate(self) -> Floats:
        # The counts are summed over the cells, not drawn, so they share the cells' error.
        self.diagnostics |= {"count_draws": 0, "count_error": self.diagnostics["probability_error"]}
        return super()._counts_under_a_rate()

    def mode(self) -> Indices:
        """The most probable segmentation of the most probable chain."""
        return self.graphs[np.argmax(self.shares)].mode()

    def reachable(self) -> NDArray[np.bool_]:
        # Chains for the same counts differ in a rate or a node, and so in no segment's validity.
        kinds = {tuple(graph.by_count > -np.inf): graph for graph in self.graphs}
        return np.asarray(np.any([graph.reachable() for graph in kinds.values()], 0))


def _require_room(problem: Problem, capacity: int) -> None:
    size, layers = int(problem.series.size), len(problem.prior.counts)
    # For a family with a few statistics. The second part grows with the number of cells.
    needed = size * (300 + 40 * layers + min(capacity, size) / 2)
    if needed > MAX_BYTES:
        remedy = "Give changes=jaxcp.Rate(...), ask for fewer changes," if layers > 1 else ""
        raise InputError(
            f"Pruning {size:,} rows with capacity {capacity:,}"
            f"{f' and up to {layers - 1} changes' if layers > 1 else ''} needs about "
            f"{needed / 1e9:.1f} GB, and the limit is {MAX_BYTES / 1e9:.0f} GB. "
            f"{remedy or 'Use jaxcp.Monitor,'} lower the capacity, or cut the series."
        )


def solve(problem: Problem, capacity: int | None, progress: bool | None) -> PrunedSolution:
    """The pruned posterior. Without a stated capacity, that grows where a chain needs more."""
    _require_room(problem, capacity or CAPACITY)
    with progress_bar(None, "rows", progress) as advance:
        solution = PrunedSolution(problem, capacity, advance)
    found = solution.diagnostics
    evidence = refinement.in_rows(found["log_evidence_error"], solution.size)
    if found["probability_error"] > LARGE_ERROR or evidence > _LARGE_EVIDENCE_ERROR:
        remedy = f'method=jaxcp.Pruned(capacity={4 * found["capacity"]}), or method="exact"'
        if found["probability_error"] < rounding_drift(problem):
            remedy = 'dtype="float64"'
        warn(
            f"Pruning with capacity {found['capacity']} may have moved a probability by about "
            f"{found['probability_error']:.2g}, and the log evidence by about "
            f"{found['log_evidence_error']:.2g}. Give {remedy}."
        )
    return solution
