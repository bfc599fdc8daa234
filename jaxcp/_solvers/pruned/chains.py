"""The chains of a mixture that are worth solving: over an unknown rate, and a shared number.

Either may have several peaks, such as no change in much noise and many changes in little. So all
values are tried roughly first, and those around each peak are then solved, each beginning from the
cells of its neighbour.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax import Array

from jaxcp._engine import mixture, statistics
from jaxcp._engine.problem import Problem
from jaxcp._engine.pruned.cells import Cells
from jaxcp._engine.pruned.gradient import Searching
from jaxcp._engine.pruned.search import Survey
from jaxcp._models.contract import SegmentModel
from jaxcp._numerics.host import log_sum
from jaxcp._numerics.launch import in_threads, run
from jaxcp._numerics.quadrature import costly
from jaxcp._numerics.quadrature.branch_and_bound import Lattice
from jaxcp._numerics.trees import take
from jaxcp._solvers.exact import converged, diverges
from jaxcp._solvers.pruned import refinement
from jaxcp._solvers.pruned.graph import PrunedGraph

NEGLIGIBLE = 1e-4  # of the posterior, for a chain


def shared_scalars(problem: Problem) -> int:
    """How many scalars are integrated around the recursion."""
    if problem.model._independent:
        return 0
    return 1 if _family(problem, 0.0)[1]._independent else 2


def _lattice(problem: Problem) -> Lattice:
    return problem.model._lattice(statistics.whole(problem.model, problem.series), None)


def _given(model: SegmentModel, u: Array) -> tuple[Array, SegmentModel]:
    return model._given(u)


def _family(problem: Problem, u: float) -> tuple[Any, SegmentModel]:
    """The log density of a node of the lattice, and the family there."""
    dtype = problem.series.float_type
    return run(_given, problem.model, dtype.type(u), dtype=dtype)


class ChainSearch:
    """Solves a problem's chains into `graphs`. `advance` is told of the rows in each round."""

    def __init__(
        self, problem: Problem, capacity: int, most: int, advance: Callable[[int], object]
    ) -> None:
        self.problem, self._capacity, self._most, self._advance = problem, capacity, most, advance
        self.graphs: list[PrunedGraph] = []
        self._on_lattice = problem.fractions is None and shared_scalars(problem) == 1
        # The first cells err by a part of a nat for each change, and most where there are most.
        self._margin = 30 + int(problem.series.size) / 50
        self._rates = range(np.count_nonzero(problem.prior.shift_weights > -np.inf))
        self._cells: dict[tuple[int, int], Cells] = {}  # by rate and node
        self._components: dict[int, mixture.ChainMixture] = {}
        self._begun: tuple[float | None, tuple[Survey, Cells]] | None = None
        self._family = functools.cache(functools.partial(_family, problem))
        self._surveys: dict[int, dict[float, float]] = {}

    def solve(self) -> list[PrunedGraph]:
        """All the chains that matter, and some that do not."""
        if self._on_lattice:
            self._lattice = run(_lattice, self.problem)
            self._surveys = {
                rate: costly.survey(
                    functools.partial(self._guesses, rate), self._lattice, self._margin
                )
                for rate in self._rates
            }
            guesses = {rate: max(values.values()) for rate, values in self._surveys.items()}
        elif len(self._rates) > 1 and self.problem.model._independent:
            self._begin(None)
            found = in_threads(lambda rate: self._guess(rate, None), self._rates)
            guesses = dict(zip(self._rates, found, strict=True))
        else:
            guesses = {}
        seeds = costly.peaks(guesses, self._margin) or [self._rates[len(self._rates) // 2]]
        costly.explore(self._for_rate, self._rates, seeds)
        return self.graphs

    def _mixture(self, rate: int) -> mixture.ChainMixture:
        """The chains at one rate. On a lattice there is one, which stands for every node."""
        if rate not in self._components:
            prior, one = self.problem.prior, slice(rate, rate + 1)
            prior = prior._replace(shifts=prior.shifts[one], shift_weights=prior.shift_weights[one])
            model = self._family(0.0)[1] if self._on_lattice else self.problem.model
            problem = self.problem._replace(model=model, prior=prior)
            found = run(mixture.components, problem, log_totals=Searching(self._capacity))
            self._components[rate] = converged(found)
        return self._components[rate]

    def _chain(self, rate: int, u: float | None, log_weight: float = 0.0) -> Problem:
        found = take(self._mixture(rate), 0)
        if u is not None:
            density, model = self._family(u)
            found = found._replace(model=model, counts=found.counts + density + log_weight)
        return mixture.chain_of(self.problem, found)

    def _begin(self, u: float | None) -> tuple[Survey, Cells]:
        """The survey and the first cells, which serve every rate. The last are kept."""
        begun = self._begun  # which another thread may replace
        if begun is None or begun[0] != u:
            chain = self._chain(self._rates[-1], u)
            begun = self._begun = u, refinement.begin(chain, self._capacity)
        return begun[1]

    def _guesses(self, rate: int, nodes: list[float]) -> Iterable[float]:
        return in_threads(functools.partial(self._guess, rate), nodes)

    def _guess(self, rate: int, u: float | None) -> float:
        value = refinement.guess(self._chain(rate, u), self._begin(u), self._capacity)
        return -np.inf if np.isnan(value) else value

    def _for_rate(self, rate: int) -> float:
        """Solve the chains at one rate, and return their log weight."""
        before = len(self.graphs)
        if self._on_lattice:
            grid = costly.grid_for(self._surveys[rate], self._lattice, self._margin)
            totals = {}

            def at(node: int) -> float:
                u = grid.low + node * grid.spacing
                chain = self._chain(rate, u, float(np.log(grid.spacing)))
                totals[node] = self._solve(chain, self._begin(u), rate, node)
                return totals[node]

            costly.explore(at, grid.indices, grid.seeds)
            if (
                totals.get(grid.indices[-1], -np.inf)
                > max(totals.values(), default=0) - costly.DEPTH
            ):
                raise diverges()
        elif len((found := self._mixture(rate)).shift) == 1:
            self._solve(self._chain(rate, None), self._begin(None), rate, 0)
        else:
            for node in np.flatnonzero(np.any(found.counts > -np.inf, 1)).tolist():
                chain = mixture.chain_of(self.problem, take(found, node))
                self._solve(chain, refinement.begin(chain, self._capacity), rate, 2 * node)
        return log_sum(np.array([graph.log_total for graph in self.graphs[before:]]))

    def _solve(self, chain: Problem, start: tuple[Survey, Cells], rate: int, node: int) -> float:
        beside = ((rate, node - 1), (rate, node + 1), (rate - 1, node), (rate + 1, node))
        cells = next((self._cells[key] for key in beside if key in self._cells), start[1])
        found = refinement.refine(
            chain, (start[0], cells), self._capacity, self._most, self._advance
        )
        graph = PrunedGraph(chain, found)
        self._cells[rate, node] = found.cells
        self.graphs.append(graph)
        least = max(other.log_total for other in self.graphs) + np.log(NEGLIGIBLE)
        for other in self.graphs[:-1]:
            if other.walkable and other.log_total < least:
                self._cells = {
                    key: cells for key, cells in self._cells.items() if cells is not other.cells
                }
                other.release()
        return graph.log_total
