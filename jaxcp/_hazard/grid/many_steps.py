"""Several steps in exact lifetimes, or an unknown number: a recursion over cells of time.

With m(s, t) the marginal likelihood of a constant stretch (Schoeman 2000, equation 5.16),

    F_1(t) = m(0, t),   F_c+1(t) = the integral over s < t of F_c(s) m(s, t),

and c steps have the evidence c! / window^c times the integral of F_c(t) m(t, end). Each cell stands
at its midpoint. The change times are the order statistics of uniform draws, so j of them fall in
one cell with weight width^j / j!, and the stretches between those are empty.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxcp._hazard.grid import step_kernels as kernels
from jaxcp._hazard.grid.one_bend import Flat
from jaxcp._hazard.grid.panels import PanelAxis, piecewise, time_axis
from jaxcp._hazard.grid.step_counts import mixed, rates_given
from jaxcp._hazard.grid.step_kernels import Pass, runs, stretch
from jaxcp._hazard.rate_prior import RatePrior
from jaxcp._hazard.risk_set import RiskSet
from jaxcp._hazard.shapes import numbered
from jaxcp._hazard.solution import Draws, HazardSolution, spread
from jaxcp._marginals.marginal import Marginal
from jaxcp._numerics.backend import tuning
from jaxcp._numerics.host import Floats, Indices, log_sum, pad, pick

CELLS = (512, 1024, 2048)  # before the last halving
CAPACITY = 2 * CELLS[-1]
TOLERANCE = 2e-3
MOST_ROUNDS = 60
MOST_TIES = 16


class StepRecursions(NamedTuple):
    """The recursions on one set of cells."""

    axis: PanelAxis
    events: Floats
    exposure: Floats
    forward: Pass
    backward: Pass
    evidence: dict[int, float]
    masses: dict[int, Floats]  # for each count, (changes, cells)


class ManySteps(HazardSolution):
    """The posterior of a `Step` that allows more than one change, under a proper prior."""

    def __init__(self, data: RiskSet, counts: dict[int, float], prior: RatePrior) -> None:
        self._data, self._counts, self._prior = data, counts, prior
        self._flat = Flat(data, prior, "rate1")
        axis = dataclasses.replace(time_axis(data, 128), order=1)
        axis = axis.cut(np.setdiff1d(np.linspace(*data.window, 65)[1:-1], [*axis.low, *axis.high]))
        if len(kinks := axis.inner_kinks()) + len(axis.low) <= CELLS[0]:
            axis = axis.cut(kinks)
        sweep = self._sweep(axis.cut(np.setdiff1d(_around_ties(data, prior), axis.low)))
        for cells in CELLS:
            coarse = self._grown(sweep, cells)
            sweep = self._sweep(coarse.axis.cut(coarse.axis.middles()[coarse.axis.splittable()]))
            if (error := self._change(coarse, sweep)) < TOLERANCE:
                break
            sweep = coarse if cells < CELLS[-1] else sweep
        self._final = sweep
        self.log_evidence, self.count_probs = self._weighed(sweep)
        self._count = int(np.argmax(self.count_probs))
        self.diagnostics = {"quadrature_error": error, "nodes": {"tau": len(sweep.axis.low)}}

    def _pass(self, events: Floats, exposure: Floats, widths: Floats) -> Pass:
        size, totals = len(widths), (pad(events, CAPACITY), pad(exposure, CAPACITY))

        def advance(weights: Floats) -> Floats:
            arguments = pad(weights, CAPACITY), *totals, np.int32(size), self._prior
            return self._data.run(kernels.next_step, *arguments, tile=tuning().tile)[:size]

        first = stretch(events, exposure, self._prior)
        return kernels.forward(first, widths, max(self._counts), advance)

    def _sweep(self, axis: PanelAxis) -> StepRecursions:
        data, widths = self._data, np.log(axis.weights / self._data.span)
        gap = data.gap(axis.nodes)
        events, (before, after) = data.events_by[gap], data.exposures(axis.nodes, gap)
        forward = self._pass(events, before, widths)
        mirrored = self._pass(data.events - events[::-1], after[::-1], widths[::-1])
        backward = Pass(*(rows[:, ::-1] for rows in mirrored))
        evidence = {0: self._flat.log_evidence}
        masses: dict[int, Floats] = {}
        for count in set(self._counts) - {0}:
            total = log_sum(forward.leaving[count] + backward.arriving[0])
            evidence[count], masses[count] = (
                total + math.lgamma(count + 1) + self._prior.offset(data),
                np.zeros((count, len(widths))),
            )
            for last in range(1, count + 1):
                here = runs(forward.arriving, widths, last) + backward.arriving[count - last]
                masses[count][:last] += np.cumsum(np.exp(here - total), axis=0)
        return StepRecursions(axis, events, before, forward, backward, evidence, masses)

    def _weighed(self, sweep: StepRecursions) -> tuple[float, Floats]:
        logs = np.full(max(self._counts) + 1, -np.inf)
        for count, weight in self._counts.items():
            logs[count] = math.log(weight) + sweep.evidence[count]
        total = log_sum(logs)
        return float(total), np.exp(logs - total)

    def _grown(self, sweep: StepRecursions, cells: int) -> StepRecursions:
        """Split the cells of most doubt, a few at a time, so that a narrow peak draws them in."""
        for _ in range(MOST_ROUNDS):
            axis, probs = sweep.axis, self._weighed(sweep)[1]
            mass = np.sum([(probs[r] + 1e-3) * m.sum(0) for r, m in sweep.masses.items()], axis=0)
            logs = np.log(np.maximum(mass / axis.weights, 1e-300))
            near = np.max([np.pad(mass, 1)[i : i + len(mass)] for i in range(3)], axis=0)
            steep = np.pad(np.minimum(np.abs(np.diff(logs)), 1), 1, "edge")
            smooth = mass * (np.minimum(steep[1:], steep[:-1]) ** 2 + 0.01) / 8
            events = self._data.event_times
            jumps = np.searchsorted(events, axis.high) - np.searchsorted(events, axis.low, "right")
            # Across its events the log density is a random walk, which can hide this much.
            hidden = np.expm1(np.sqrt(np.clip(jumps, 0, 1600)) / 3)
            doubt = np.where(jumps > 0, near * hidden, smooth) * axis.splittable()
            room = min(cells - len(mass), cells // 4, np.sum(doubt > doubt.max() / 30))
            if room <= 0:
                break
            sweep = self._sweep(axis.cut(axis.middles()[np.argsort(-doubt)[:room]]))
        return sweep

    def _change(self, coarse: StepRecursions, fine: StepRecursions) -> float:
        """The largest change in the log evidence, in a count's probability or in a reported CDF."""
        (before, first), (after, second) = self._weighed(coarse), self._weighed(fine)
        changes = [abs(after - before), np.abs(first - second).max()]
        if count := int(np.argmax(second)):
            ends = np.searchsorted(fine.axis.high, coarse.axis.high)
            moved = np.cumsum(fine.masses[count], 1)[:, ends] - np.cumsum(coarse.masses[count], 1)
            changes.append(np.abs(moved).max())
        return float(max(changes))

    def marginal(self, name: str) -> Marginal | None:
        if self._count == 0:
            return self._flat.marginal(name)
        if not name.startswith("tau"):
            return None
        axis = self._final.axis
        masses = self._final.masses[self._count][numbered("tau", self._count).index(name)]
        heights = np.outer(masses / axis.weights, [1, 1])
        return piecewise(name, np.column_stack([axis.low, axis.high]), heights, [])

    def _cells(self, changes: int, count: int, random: np.random.Generator) -> Indices:
        """(changes, count): the cells of the change times, drawn from the last to the first."""
        axis, events, exposure, forward, backward, *_ = self._final
        widths, cells = (
            np.log(axis.weights / self._data.span),
            np.zeros((changes, count), int),
        )
        left = np.full(count, changes)  # how many changes each draw has yet to place
        for placed in range(changes, 0, -1):
            rows, uniforms = np.flatnonzero(left == placed), spread(count, random)
            later = cells[placed, rows] if placed < changes else np.full(count, len(widths))
            for cell in np.unique(later):
                if placed == changes:
                    onward = backward.arriving[0]
                else:
                    spent = np.maximum(exposure[cell] - exposure[:cell], 0)
                    onward = stretch(events[cell] - events[:cell], spent, self._prior)
                logs, chosen = forward.leaving[placed, :cell] + onward, rows[later == cell]
                cells[placed - 1, chosen] = pick(np.exp(logs - logs.max()), uniforms[chosen])
            here = cells[placed - 1, rows]
            sizes = runs(forward.arriving, widths, placed)[:, here] - forward.leaving[placed, here]
            left[rows] = pick(np.exp(sizes.T), random.random(len(rows)))
            for shared in range(placed - 1):
                cells[shared, rows] = here  # the earlier runs overwrite theirs
        return cells

    def _draw(self, changes: int, count: int, random: np.random.Generator) -> Draws:
        if changes == 0:
            return self._flat.draws(count, random)
        cells = self._cells(changes, count, random)
        taus = np.sort([self._final.axis.scatter(row, random) for row in cells], axis=0)
        return rates_given(self._data, self._prior, taus, random)

    def draws(self, count: int, random: np.random.Generator) -> Draws:
        return self._draw(self._count, count, random)

    def mixed_draws(self, count: int, random: np.random.Generator) -> Draws:
        return mixed(self.count_probs, count, random, self._draw)


def _around_ties(data: RiskSet, prior: RatePrior) -> Floats:
    """Cuts that close in on the largest ties. Two steps around one make a very narrow peak."""
    tied = np.flatnonzero(data.events_at[1:] >= 3) + 1
    tied = tied[np.argsort(-data.events_at[tied], kind="stable")[:MOST_TIES]]
    finest = prior.rate / (np.maximum(data.at_risk[tied - 1], 1) * data.events_at[tied])
    offsets = np.concatenate([[0], 8.0 ** np.arange(5), -(8.0 ** np.arange(5))])
    cuts, (low, high) = (data.knots[tied, None] + np.outer(finest, offsets)).ravel(), data.window
    return cuts[(cuts > low) & (cuts < high)]
