"""One step. Its density is smooth between two lifetimes, and jumps at each event."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcp._hazard.grid import kernels
from jaxcp._hazard.grid.densities import LOG_RANGE, TAIL, Ratio, atoms, gamma_mixture, mixture
from jaxcp._hazard.grid.kernels import RatePrior
from jaxcp._hazard.grid.ordered_rates import Ordered, log_beta_cdf
from jaxcp._hazard.grid.panels import piecewise
from jaxcp._hazard.risk_set import Lifetimes
from jaxcp._hazard.solution import Draws, Given, HazardSolution, certain, log_constant, spread
from jaxcp._marginals.marginal import Marginal
from jaxcp._numerics.host import Floats, Indices, pick
from jaxcp._numerics.launch import run

TILE = 1 << 14
NEGLIGIBLE = 40.0  # nats below the peak
ROUGHNESS = 2e-8  # of the mass, in one panel
MOST_ROUNDS = 60


class Panels(NamedTuple):
    """Stretches within gaps, with the log density at their start, middle and end."""

    gap: Indices
    points: Floats
    logs: Floats


class OneStep(HazardSolution):
    """The posterior of a `Step` with one change."""

    def __init__(
        self, data: Lifetimes, direction: str | None, prior: RatePrior, given: Given
    ) -> None:
        self._data, self._direction, self._prior = data, direction, prior
        self.count_probs = certain(1)
        if given is not None:
            points = np.full((1, 3), given[0])
            self._panels = Panels(data.gap(points[:, 0]), points, np.zeros((1, 3)))
            self._masses, self.diagnostics = np.full((1, 3), 1 / 3), {"quadrature_error": 0.0}
            return
        self._panels = panels = self._refined(self._first_panels())
        peak = panels.logs.max()
        areas = np.exp(panels.logs - peak) * (panels.points[:, 2:] - panels.points[:, :1])
        masses = areas * np.array([1, 4, 1]) / 6
        total = masses.sum()
        self._masses = masses / total
        constant = 2 * log_constant(prior) + np.log(2) * (direction is not None)
        self.log_evidence = float(peak + np.log(total / np.ptp(data.window)) + constant)
        # The marginal joins the points by straight lines, which is coarser than Simpson's rule.
        error = np.abs(areas @ np.array([1, -2, 1])).sum() / (12 * total)
        self.diagnostics = {"quadrature_error": float(error), "nodes": {"tau": masses.size}}

    def _sides(self, t: Floats, gap: Indices) -> tuple[Floats, Floats]:
        """The shapes and inverse scales (2, n) of the two rates' gamma laws."""
        before, (concentration, rate, power) = self._data.events_by[gap], self._prior
        shapes = concentration + power * np.stack([before, self._data.events - before])
        return shapes, rate + power * np.stack(self._data.exposures(t, gap))

    def _log_density(self, t: Floats, gap: Indices) -> Floats:
        data, result = self._data, np.empty(len(t))
        for start in range(0, len(t), TILE):
            rows = slice(start, start + TILE)
            size, before = len(gap[rows]), data.events_by[gap[rows]]
            tile = np.ones((4, TILE))
            tile[:2, :size] = before, data.events - before
            tile[2:, :size] = data.exposures(t[rows], gap[rows])
            result[rows] = run(kernels.one_step, tile[:2], tile[2], tile[3], self._prior)[:size]
        if self._direction is not None:
            ordered = self._ordered(*self._sides(t, gap))
            result += log_beta_cdf(*ordered.shapes, *ordered.rates)
        return result

    def _ordered(self, shapes: Floats, rates: Floats) -> Ordered:
        flip = -1 if self._direction == "down" else 1
        return Ordered(shapes[::flip], rates[::flip])

    def _with_middles(self, gap: Indices, ends: Floats, logs: Floats) -> Panels:
        middle = (ends[0] + ends[1]) / 2
        points = np.column_stack([ends[0], middle, ends[1]])
        return Panels(
            gap, points, np.column_stack([logs[0], self._log_density(middle, gap), logs[1]])
        )

    def _first_panels(self) -> Panels:
        """The gaps that matter. The density is log-convex in a gap, so its ends bound it."""
        first, last = self._data.gap(np.array(self._data.window))
        gap = np.arange(first, last)
        ends = np.stack([self._data.knots[first:last], self._data.knots[first + 1 : last + 1]])
        logs = np.stack([self._log_density(end, gap) for end in ends])
        kept = np.maximum(logs[0], logs[1]) > logs.max() - NEGLIGIBLE
        return self._with_middles(gap[kept], ends[:, kept], logs[:, kept])

    def _refined(self, panels: Panels) -> Panels:
        done, total, peak = [], 0.0, panels.logs.max()
        for round_ in range(MOST_ROUNDS):
            gap, points, logs = panels
            areas = np.exp(logs - peak) * (points[:, 2:] - points[:, :1])
            masses = areas @ np.array([1, 4, 1]) / 6
            rough = np.abs(areas @ np.array([1, -2, 1])) / 12 > ROUGHNESS * (total + masses.sum())
            rough &= (np.diff(points) > 0).all(1) & (round_ < MOST_ROUNDS - 1)
            total += masses[~rough].sum()
            done.append(Panels(gap[~rough], points[~rough], logs[~rough]))
            if not rough.any():
                break
            ends, values = (np.vstack([a[rough, :2], a[rough, 1:]]).T for a in (points, logs))
            panels = self._with_middles(np.tile(gap[rough], 2), ends, values)
        gap, points, logs = (np.concatenate(parts) for parts in zip(*done, strict=True))
        order = np.argsort(points[:, 0] + points[:, 2], kind="stable")
        return Panels(gap[order], points[order], logs[order])

    def _at(self, index: Indices) -> tuple[Floats, Floats]:
        return self._sides(self._panels.points.ravel()[index], self._panels.gap[index // 3])

    def marginal(self, name: str) -> Marginal:
        if name == "tau":
            _, points, logs = self._panels
            return piecewise(
                name, points, np.exp(logs - logs.max()), points[1:, 0] > points[:-1, 2]
            )
        index, weights = atoms(self._masses.ravel())
        shapes, rates = self._at(index)
        if name == "ratio":
            return ratio_mixture(name, weights, shapes, rates, self._direction)
        side = int(name == "rate2")
        if self._direction is None:
            return gamma_mixture(name, weights, shapes[side], np.log(rates[side]))
        # Given their ratio, each rate is a gamma again.
        node, log_odds, shares = self._ordered(shapes, rates).lattice(weights)
        pooled = rates[0, node] + rates[1, node] * np.exp(self._sign * log_odds)
        log_rates = np.log(pooled) - side * self._sign * log_odds
        order = np.argsort(log_rates)
        index, weights = atoms(shares[order])
        return gamma_mixture(
            name, weights, shapes.sum(0)[node[order[index]]], log_rates[order[index]]
        )

    @property
    def _sign(self) -> int:
        """Turns log(lower rate / higher rate) into log(rate2 / rate1)."""
        return 1 if self._direction == "down" else -1

    def draws(self, count: int, random: np.random.Generator) -> Draws:
        panel = pick(self._masses.sum(1), spread(count, random))
        low, _, high = self._panels.points[panel].T
        tau = low + (high - low) * random.random(count)
        shapes, rates = self._sides(tau, self._panels.gap[panel])
        if self._direction is None:
            first, second = random.gamma(shapes) / rates
        else:
            ratio = np.exp(
                self._sign * self._ordered(shapes, rates).quantile(spread(count, random))
            )
            first = random.gamma(shapes.sum(0)) / (rates[0] + ratio * rates[1])
            second = first * ratio
        return {"tau": tau, "rate1": first, "rate2": second}


def ratio_mixture(
    name: str, weights: Floats, shapes: Floats, rates: Floats, direction: str | None = None
) -> Marginal:
    """A mixture of ratios of two gammas, the second over the first, cut at 1 by a direction."""
    shift, total = np.log(rates[1] / rates[0]), shapes.sum(0)
    constant = -special.betaln(*shapes)
    centres, widths = (
        np.log(shapes[1] / shapes[0]) - shift,
        np.sqrt(special.polygamma(1, shapes).sum(0)),
    )
    bounds = (0.0 if direction == "up" else -LOG_RANGE, 0.0 if direction == "down" else LOG_RANGE)
    if direction is not None:
        flip = -1 if direction == "down" else 1
        constant -= log_beta_cdf(*shapes[::flip], *rates[::flip])
        beyond = np.abs(centres - np.clip(centres, *bounds)) / widths
        centres, widths = np.clip(centres, *bounds), widths * np.minimum(3 / (beyond + 1e-9), 1)

    def log_density(logs: Floats) -> Floats:
        odds = logs + shift
        softplus = np.maximum(odds, 0) + np.log1p(np.exp(-np.abs(odds)))
        return constant + shapes[1] * odds - total * softplus

    table = mixture(name, weights, centres, widths, log_density, bounds)
    least = np.inf if direction == "down" else shapes[0, weights > TAIL].min()
    return Ratio(table, int(least > 1) + int(least > 2))
