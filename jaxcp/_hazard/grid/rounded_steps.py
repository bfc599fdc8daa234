"""Any number of steps in rounded lifetimes: the forward and backward recursions of `advance`."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxcp._hazard.grid import rounded_kernels as kernels
from jaxcp._hazard.grid.arm_kernels import log_failing_in, rate_range
from jaxcp._hazard.grid.arms import rate_marginal
from jaxcp._hazard.grid.panels import rate_axis, time_axis
from jaxcp._hazard.grid.refinement import COARSE, Axes, Integral, first_heat, refine, report
from jaxcp._hazard.grid.rounded_kernels import StepNodes
from jaxcp._hazard.grid.step_counts import mixed
from jaxcp._hazard.rate_prior import RatePrior
from jaxcp._hazard.risk_set import RiskSet
from jaxcp._hazard.shapes import Step, numbered
from jaxcp._hazard.solution import Draws, Given, HazardSolution, spread
from jaxcp._marginals.marginal import Discrete, Marginal
from jaxcp._numerics.host import Floats, Indices, log_sum, log_sums, pad, pick
from jaxcp._numerics.quadrature.simpson import blocks

TILE = 16  # nodes of time, in one call of the kernel
LENGTHS = (128, 256, 512)  # to which the rate's nodes are padded
EASY = 30.0  # events: the rates' peaks may be anywhere, so refinement starts from wide ones
TOLERANCE = 3e-3


class Sweep(NamedTuple):
    """One direction's log weights on (nodes, steps, rates), as `kernels.advance` gives them."""

    nodes: StepNodes
    arriving: Floats  # with one more node, after all the data
    moved: Floats


class BothSweeps(NamedTuple):
    """Both directions, each with its nodes in ascending order of time."""

    taus: Floats
    masses: Floats  # the log prior mass of each rate
    onward: Sweep
    back: Sweep
    evidence: Floats  # for each count, times its prior probability


class RoundedSteps(HazardSolution):
    """The posterior of a `Step`, with or without `given` times, from rounded lifetimes."""

    def __init__(self, data: RiskSet, shape: Step, prior: RatePrior, given: Given) -> None:
        self._data, self._prior, self._given = data, prior, given
        counts = shape._counts() if given is None else {len(given): 1.0}
        self._most, self._sign = max(counts), shape._sign()
        self._fixed = np.array(given) if given else None
        if given is None and shape.at == "events":
            self._fixed = data.event_times[:-1]
        self._log_priors = kernels.count_priors(data, counts, self._fixed is None)
        events = prior.concentration + prior.power * data.events
        axes = {"rate": rate_axis(*rate_range(data, prior, shape, events), 1.5, 6.0)}
        if self._fixed is None:
            axes["tau"] = time_axis(data, 16)
        refined = refine(
            self._integrate,
            axes,
            first_heat(events, EASY),
            COARSE,
            TOLERANCE,
            () if self._sign else ("rate",),
        )
        self._axes, (self.log_evidence, _, self._detail) = refined.axes, refined.integral
        self.count_probs = np.exp(self._detail.evidence - self.log_evidence)
        self.diagnostics, self._count = report(refined), int(np.argmax(self.count_probs))

    def _sweep(
        self,
        nodes: StepNodes,
        logs: Floats,
        masses: Floats,
        first: Floats,
        prior: RatePrior,
        sign: int,
    ) -> Sweep:
        size, length = len(logs), next(n for n in LENGTHS if n >= len(logs))
        masses, first = (
            np.pad(a, (0, length - size), constant_values=-np.inf) for a in (masses, first)
        )
        state, parts = kernels.start(first, self._most), []
        for part in blocks(len(nodes.unit), TILE):
            tile = StepNodes(*(pad(column[part], TILE) for column in nodes))
            arguments = state, tile, pad(logs, length), masses, prior, self._data.resolution
            state, found = self._data.run(
                kernels.advance, *arguments, sign=sign, quick_compile=False
            )
            parts.append(found)
        arriving, moved = (
            np.concatenate(a)[: len(nodes.unit), :, :size] for a in zip(*parts, strict=True)
        )
        return Sweep(nodes, arriving, moved[:-1])

    def _integrate(self, axes: Axes, heat: float, whole: bool) -> Integral:
        data, prior, logs = self._data, self._prior.tempered(heat), axes["rate"].nodes
        if self._fixed is None:
            taus = axes["tau"].nodes
            weights = kernels.log_volumes(data, axes["tau"].weights, self._most)
        else:
            taus, weights = self._fixed, np.full((len(self._fixed), self._most), -np.inf)
            weights[:, 0] = 0 if self._given else -math.log(len(taus))
        masses = np.log(axes["rate"].weights) + prior.log_density(logs)
        forwards, backwards = kernels.step_nodes(data, taus, weights)
        first = masses + kernels.first_interval(data, logs, prior)
        onward = self._sweep(forwards, logs, masses, first, prior, self._sign)
        back = self._sweep(backwards, logs, masses, masses, prior, -self._sign)
        back = Sweep(back.nodes, back.arriving[-2::-1], back.moved[::-1])
        evidence = self._log_priors + log_sums(onward.arriving[-1], 1)
        total, detail = log_sum(evidence), BothSweeps(taus, masses, onward, back, evidence)

        # The mass of a step at each node with the rate after it, and of a first step with the
        # rate before it. Any count may hold the mass at another heat, so each view is normalised.
        coefficients = [
            log_sums(weights[:, : self._most - others] + self._log_priors[others + 1 :], 1) - total
            for others in range(self._most)
        ]
        after = _total(
            onward.moved[:, c] + back.arriving[:, others - c] + coefficient[:, None]
            for others, coefficient in enumerate(coefficients)
            for c in range(others + 1)
        )
        before = _total(
            back.moved[:, c] + onward.arriving[:-1, 0] + coefficient[:, None]
            for c, coefficient in enumerate(coefficients)
        )
        flat = np.exp(self._log_priors[0] + onward.arriving[-1, 0] - total)[:, None]
        views = {"rate": [after.T, before.T, flat], "tau": [after, before]}
        return Integral(total, {name: views[name] for name in axes}, detail)

    def _at_node(self, count: int, earlier: int, last: int) -> Floats:
        """(nodes, rates): the mass that steps `earlier` + 1 to `last` are at a node."""
        _, _, onward, back, evidence = self._detail
        weights = onward.nodes.weights[:-1, last - earlier - 1, None]
        logs = onward.moved[:, earlier] + weights + back.arriving[:, count - last]
        return np.exp(logs + self._log_priors[count] - evidence[count])

    def marginal(self, name: str) -> Marginal | None:
        count, (taus, _, onward, back, _) = self._count, self._detail
        masses: Any
        if name.startswith("ratio"):
            return None
        if name.startswith("tau"):
            step = numbered("tau", count).index(name) + 1
            masses = sum(
                self._at_node(count, earlier, last).sum(1)
                for earlier in range(step)
                for last in range(step, count + 1)
            )
            if self._fixed is not None:
                return Discrete(name, taus, masses)
            return self._axes["tau"].marginal(name, masses)
        if step := int(name.removeprefix("rate")) - 1:
            masses = sum(self._at_node(count, earlier, step).sum(0) for earlier in range(step))
        elif count == 0:
            masses = _total([onward.arriving[-1, 0]])
        else:
            weights = onward.nodes.weights[:-1]
            masses = _total(
                onward.arriving[:-1, 0] + weights[:, j, None] + back.moved[:, count - 1 - j]
                for j in range(count)
            ).sum(0)
        return rate_marginal(name, self._axes["rate"], masses, self._prior)

    def _latest_steps(
        self, steps: int, node: Indices, rate: Indices, random: np.random.Generator
    ) -> tuple[Indices, Indices]:
        """Given the rate on arriving at `node` after `steps` steps: the node of the latest of them,
        and how many came before that node."""
        _, _, (nodes, _, moved), *_ = self._detail
        logs, prior = self._axes["rate"].nodes, self._prior
        entering = moved[:, :steps] + nodes.weights[:-1, steps - 1 :: -1, None]
        # Take back the likelihood up to each node, so that one running sum serves every end.
        passed = np.outer(
            nodes.earlier + nodes.events, log_failing_in(self._data.resolution, logs, prior)
        )
        passed -= np.outer(nodes.exposure, prior.pooled * np.exp(logs))
        running = np.logaddexp.accumulate(log_sums(entering, 1) - prior.power * passed[:-1], axis=0)
        ends = np.searchsorted(nodes.unit, nodes.unit[node]) - 1
        levels, found = running[ends, rate] + np.log1p(-spread(len(node), random)), node.copy()
        for value in np.unique(rate):
            rows = rate == value
            found[rows] = np.searchsorted(running[:, value], levels[rows])
        return found, _drawn(entering[found, :, rate], random)

    def _rates_before(
        self, node: Indices, earlier: Indices, rate: Indices, random: np.random.Generator
    ) -> Indices:
        """The rate before a step at `node`, given the rate after it."""
        (nodes, arriving, _), logs = self._detail.onward, self._axes["rate"].nodes
        sizes = len(nodes.unit), self._most, len(logs)
        keys, which = np.unique(
            np.ravel_multi_index((node, earlier, rate), sizes), return_inverse=True
        )
        result, uniforms = np.empty_like(node), spread(len(node), random)
        for part in blocks(len(keys), 1024):
            at, steps, after = np.unravel_index(keys[part], sizes)
            here = StepNodes(*(column[at, None] for column in nodes))
            table = kernels.transition(here, logs[None], logs[after, None], self._prior, self._sign)
            table += arriving[at, steps]
            rows = np.flatnonzero((which >= part.start) & (which < part.stop))
            masses = np.exp(table - table.max(1, keepdims=True))
            result[rows] = pick(masses[which[rows] - part.start], uniforms[rows])
        return result

    def _draw(self, changes: int, count: int, random: np.random.Generator) -> Draws:
        """Sample backwards, from the last rate to the first."""
        taus, masses, onward, *_ = self._detail
        # A rate between two steps at one node has no data, and keeps its draw from the prior.
        rates = pick(_total([masses]), random.random((changes + 1) * count)).reshape(-1, count)
        rates[changes] = pick(_total([onward.arriving[-1, changes]]), spread(count, random))
        nodes, left = np.full((changes + 1, count), len(taus)), np.full(count, changes)
        for steps in range(changes, 0, -1):
            if len(rows := np.flatnonzero(left == steps)):
                rate = rates[steps, rows]
                node, left[rows] = self._latest_steps(steps, nodes[steps, rows], rate, random)
                nodes[:steps, rows] = node
                rates[left[rows], rows] = self._rates_before(node, left[rows], rate, random)
        if self._fixed is None:
            times = np.sort([self._axes["tau"].scatter(row, random) for row in nodes[:-1]], axis=0)
        else:
            times = taus[nodes[:-1]]
        logs = np.array([self._axes["rate"].scatter(row, random) for row in rates])
        logs = self._sign * np.sort(self._sign * logs, axis=0) if self._sign else logs
        values = np.maximum(self._prior.pooled * np.exp(logs), 1e-150)
        names = numbered("tau", changes) + numbered("rate", changes + 1)
        return dict(zip(names, [*times, *values], strict=True))

    def draws(self, count: int, random: np.random.Generator) -> Draws:
        return self._draw(self._count, count, random)

    def mixed_draws(self, count: int, random: np.random.Generator) -> Draws:
        return mixed(self.count_probs, count, random, self._draw)


def _total(terms: Iterable[Floats]) -> Floats:
    """The sum of exp(terms), normalised."""
    logs = list(terms)
    peak = max(term.max() for term in logs)
    total = sum(np.exp(term - peak) for term in logs)
    return total / np.sum(total)


def _drawn(logs: Floats, random: np.random.Generator) -> Indices:
    return pick(np.exp(logs - logs.max(1, keepdims=True)), random.random(len(logs)))
