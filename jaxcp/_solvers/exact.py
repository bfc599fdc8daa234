"""A posterior held as a mixture of chains, each solved by the recursions."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcp._engine import exact, mixture
from jaxcp._engine.problem import Problem
from jaxcp._errors import InputError
from jaxcp._models.adapters.base import Indicator
from jaxcp._numerics.host import Floats, Indices, choose, log_sum
from jaxcp._numerics.launch import run, run_linear
from jaxcp._numerics.trees import take
from jaxcp._solvers.graph import CompleteGraph, Graph
from jaxcp._solvers.refusals import exact_fit, require_numbers
from jaxcp._solvers.solution import Solution

_MAX_RANK = 1000  # how far down each chain's ranking the search for a mixture's best may go


def diverges() -> InputError:
    """The refusal of a quadrature that failed."""
    return InputError(
        "The integral over the shared parameter does not converge: y is fitted almost "
        "exactly, has too few rows for an improper prior, or has a step that dwarfs its noise. "
        'Use prior="auto", and a model whose segments share nothing, such as Normal().'
    )


def converged(found: mixture.ChainMixture) -> mixture.ChainMixture:
    """The components, unless their quadrature failed."""
    if not found.converged.all():
        raise diverges()
    return found


class ExactSolution(Solution):
    """The posterior of a problem whose segments are independent, or are so given one scalar."""

    method = "exact"
    _negligible = 1e-15  # a chain with a smaller share cannot move a probability

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._refuse_exact_fit()
        graphs = self._graphs()
        totals = np.array([graph.log_total for graph in graphs])
        self._total = self.log_total = log_sum(totals)
        require_numbers(self._total)
        self.graphs = [graph for graph in graphs if graph.log_total > -np.inf]
        self.shares = np.exp(totals[totals > -np.inf] - self._total)
        probs = (share * graph.change_probs for share, graph in self._weighted())
        self.change_probs = np.minimum(sum(probs, np.zeros(self.size)), 1)
        self.diagnostics: dict[str, Any] = {}
        if not problem.model._independent:
            self.diagnostics["quadrature_nodes"] = len(self.graphs)

    def _graphs(self) -> list[Graph]:
        model = self.problem.model
        launch = run_linear if model._independent and model._proper else run  # which must sweep
        found = converged(launch(mixture.components, self.problem))
        used = np.flatnonzero(np.any(found.counts != -np.inf, 1))
        return [CompleteGraph(mixture.chain_of(self.problem, take(found, i))) for i in used]

    def _log_totals(self, chain: Problem) -> Floats:
        return run(exact.log_totals, chain)

    def _refuse_exact_fit(self) -> None:
        model, prior = self.problem.model, self.problem.prior
        if not model._proper and model._independent:
            fitted = self.problem._replace(model=Indicator(model, np.True_), fractions=None)
            if np.any(self._log_totals(fitted) + prior.counts > -np.inf):
                raise exact_fit()

    def _weighted(self) -> list[tuple[float, Graph]]:
        """The chains that can move a probability, with their shares among those."""
        kept = np.flatnonzero(self.shares > self._negligible)
        return [(self.shares[i] / self.shares[kept].sum(), self.graphs[i]) for i in kept]

    def count_probs(self) -> Floats:
        if self.problem.prior.layered:
            return self.shares @ np.array([graph.layer_probs for graph in self.graphs], np.float64)
        return self._counts_under_a_rate()

    def _counts_under_a_rate(self) -> Floats:
        parts = [share * g.count_probs() for share, g in self._weighted()]
        probs = np.array([sum(column) for column in itertools.zip_longest(*parts, fillvalue=0.0)])
        return probs[: np.count_nonzero(np.cumsum(probs[::-1]) > 1e-13)]

    def top(self, number: int, count: int) -> list[Indices]:
        """Read down every chain's ranking, until nothing unseen can beat what has been seen."""
        graphs = [g for g in self.graphs if g.walkable and g.chain.prior.counts[count] > -np.inf]
        rankings = [graph.ranked(count) for graph in graphs]
        if len(rankings) == 1:
            return [changes for _, changes in itertools.islice(rankings[0], number)]
        seen: dict[tuple[int, ...], float] = {}
        for level in itertools.islice(zip(*rankings, strict=False), number + _MAX_RANK):
            for _, changes in level:
                if tuple(changes) not in seen:
                    seen[tuple(changes)] = log_sum(
                        np.array([g.log_weight(changes) for g in graphs])
                    )
            bound = log_sum(np.array([log_weight for log_weight, _ in level])) - 1e-9
            if sum(log_weight >= bound for log_weight in seen.values()) >= number:
                break
        order = sorted(seen, key=lambda changes: -seen[changes])
        return [np.array(changes, dtype=np.intp) for changes in order[:number]]

    def _log_weight(self, changes: Indices) -> float:
        return log_sum(np.array([graph.log_weight(changes) for graph in self.graphs]))

    def probability(self, changes: Indices) -> float:
        return min(float(np.exp(self._log_weight(changes) - self._total)), 1.0)

    def between(self, start: int, stop: int) -> float:
        return float(self.windows(np.array([start]), np.array([stop]))[0])

    def windows(self, starts: Indices, stops: Indices) -> Floats:
        parts = (share * graph.windows(starts, stops) for share, graph in self._weighted())
        return np.clip(sum(parts, np.zeros(len(starts))), 0, 1)

    def draw(self, draws: int, random: np.random.Generator) -> list[Indices]:
        shares, graphs = zip(*self._weighted(), strict=True)
        owners = choose(np.log(shares), draws, random)
        drawn = {
            owner: iter(graphs[owner].draw(number, random))
            for owner, number in zip(*np.unique(owners, return_counts=True), strict=True)
        }
        return [next(drawn[owner]) for owner in owners]

    def reachable(self) -> NDArray[np.bool_]:
        return np.asarray(np.any([graph.reachable() for graph in self.graphs], 0))
