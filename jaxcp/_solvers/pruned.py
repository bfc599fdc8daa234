"""A posterior held as a mixture of pruned chains, of which only those that matter are solved."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcp._engine import mixture, statistics
from jaxcp._engine.problem import Problem
from jaxcp._engine.pruned import recursion
from jaxcp._numerics.host import Floats, Indices, log_sum
from jaxcp._numerics.launch import run
from jaxcp._numerics.quadrature.parabolic import find_summit
from jaxcp._numerics.special import logsumexp
from jaxcp._numerics.trees import take
from jaxcp._solvers.exact import ExactSolution, converged
from jaxcp._solvers.graph import Graph
from jaxcp._solvers.pruned_graph import PrunedGraph

_LONG = 4096  # rows, past which a rate or a shared parameter is taken to have one peak
_DEPTH = 8.0  # nats below the peak at which a search turns back
_FIRST_RATE = 9  # the search for an unknown rate begins at 2^-10
_CHANGES_DRAWN = 4e6  # in all, for the distribution of the count


def shared_scalars(problem: Problem) -> int:
    """How many scalars are integrated around the recursion."""
    if problem.model._independent:
        return 0
    with jax.enable_x64(problem.prior.counts.dtype == np.float64):
        u = problem.prior.counts[0]
        given = jax.eval_shape(lambda model, u: model._given(u)[1], problem.model, u)
    return 1 if given._independent else 2


def _around_summit(problem: Problem, log_totals: mixture.LogTotals) -> mixture.ChainMixture:
    """`mixture.components` for one rate and one shared scalar, in a tenth of the passes."""
    model, zero = problem.model, problem.prior.shifts[0] * 0
    fixed = problem._replace(model=model._given(zero)[1])
    common = take(mixture.components(fixed, log_totals=log_totals), 0)

    def at(u: Array, log_weight: Array) -> mixture.ChainMixture:
        density, given = model._given(u)
        return common._replace(model=given, counts=common.counts + density + log_weight)

    def log_integrand(u: Array) -> Array:
        chain = mixture.chain_of(problem, at(u, zero))
        return logsumexp(log_totals(chain) + chain.prior.counts)

    nodes = find_summit(
        log_integrand, model._lattice(statistics.whole(model, problem.series), None)
    )
    found = jax.vmap(at)(nodes.points, nodes.log_weights)
    return found._replace(converged=found.converged & nodes.converged)


def _outwards(solve: Callable[[int], list[Graph]], items: range, first: int) -> list[Graph]:
    """The graphs of the items on both sides of `first`, as far as their weight matters."""
    graphs: list[Graph] = []
    totals: dict[int, float] = {}
    for side in (range(first, items.stop), range(first, items.start - 1, -1)):
        for item in side:
            if item not in totals:
                found = solve(item)
                totals[item] = log_sum(np.array([graph.log_total for graph in found]))
                graphs += found
            if totals[item] < max(totals.values()) - _DEPTH:
                break
    return graphs


class PrunedSolution(ExactSolution):
    """The posterior by the pruned recursion. `advance` is told of the rows in each pass."""

    method = "pruned"
    _negligible = 1e-4

    def __init__(
        self, problem: Problem, capacity: int, seed: int, advance: Callable[[int], object]
    ) -> None:
        self.capacity, self._seed, self._advance = capacity, seed, advance
        self._solved: list[PrunedGraph] = []
        super().__init__(problem)
        del self._advance, self._solved
        parts = [(s, cast(PrunedGraph, graph).posterior[1]) for s, graph in self._weighted()]
        errors = sum((share * np.array(part, np.float64) for share, part in parts), np.zeros(2))
        self.diagnostics |= {
            "capacity": capacity,
            "probability_error": float(errors[0]),
            "log_evidence_error": float(errors[1]),
        }

    def _log_totals(self, chain: Problem) -> Floats:
        return run(recursion.log_totals, chain, capacity=self.capacity)

    def _graphs(self) -> list[Graph]:
        prior = self.problem.prior
        rates = range(np.count_nonzero(prior.shift_weights > -np.inf))
        if self.size <= _LONG:
            return [graph for rate in rates for graph in self._for_rate(rate)]
        return _outwards(self._for_rate, rates, min(_FIRST_RATE, rates[-1]))

    def _for_rate(self, rate: int) -> list[Graph]:
        prior, one = self.problem.prior, slice(rate, rate + 1)
        prior = prior._replace(shifts=prior.shifts[one], shift_weights=prior.shift_weights[one])
        problem = self.problem._replace(prior=prior)
        peaked = self.size > _LONG and problem.fractions is None and shared_scalars(problem) == 1
        kernel = _around_summit if peaked else mixture.components
        found = run(kernel, problem, log_totals=recursion.with_capacity(self.capacity))
        solve, count = functools.partial(self._solve, converged(found)), len(found.shift)
        if not peaked:
            return [graph for index in range(count) for graph in solve(index)]
        return _outwards(solve, range(count), count // 2)

    def _solve(self, found: mixture.ChainMixture, index: int) -> list[Graph]:
        if np.all(found.counts[index] == -np.inf):
            return []
        graph = PrunedGraph(mixture.chain_of(self.problem, take(found, index)), self.capacity)
        self._advance(self.size)
        self._solved.append(graph)
        least = max(other.log_total for other in self._solved) + np.log(self._negligible)
        for other in self._solved:
            if other.log_total < least:
                other.release()
        return [graph]

    def _counts_under_a_rate(self) -> Floats:
        """From draws: as many as are quick, which is fewer where each has many changes."""
        random = np.random.default_rng(self._seed)
        draws = int(np.clip(_CHANGES_DRAWN / (self.change_probs.sum() + 1), 200, 100_000))
        shares, graphs = zip(*self._weighted(), strict=True)
        counts = []
        for graph, number in zip(graphs, random.multinomial(draws, shares), strict=True):
            counts.append(np.full(number, -1))
            for who, _ in graph.walk(number, random) if number else ():
                counts[-1][who] += 1
        probs = np.bincount(np.concatenate(counts)) / draws
        self.diagnostics["count_draws"] = draws
        self.diagnostics["count_error"] = float(
            np.sqrt(np.max(probs * (1 - probs)) / draws) + 1 / draws
        )
        return probs

    def mode(self) -> Indices:
        """The most probable segmentation of the most probable chain."""
        return self.graphs[np.argmax(self.shares)].mode()

    def reachable(self) -> NDArray[np.bool_]:
        # Chains for the same counts differ in a rate or a node, and so in no segment's validity.
        kinds = {tuple(graph.by_count > -np.inf): graph for graph in self.graphs}
        return np.asarray(np.any([graph.reachable() for graph in kinds.values()], 0))
