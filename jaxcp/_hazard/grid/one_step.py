"""One step in exact lifetimes, by Simpson's rule on the density of its time,

    p(tau) = const * the product over both sides of Gamma(k + alpha) / (z + beta)^(k + alpha),

for a side with k events in a time at risk z (Schoeman 2000, equation 5.17). It is smooth between
two lifetimes, and jumps at each event. Given tau the rates are gammas (5.18), and their ratio is a
beta of the second kind (5.22).
"""

import numpy as np
from scipy import special

from jaxcp._hazard.grid import step_kernels as kernels
from jaxcp._hazard.grid.densities import LOG_RANGE, TAIL, Ratio, atoms, gamma_mixture, mixture
from jaxcp._hazard.grid.ordered_rates import Ordered, log_beta_cdf
from jaxcp._hazard.rate_prior import RatePrior
from jaxcp._hazard.risk_set import RiskSet
from jaxcp._hazard.shapes import Step
from jaxcp._hazard.solution import Draws, Given, HazardSolution, certain, spread
from jaxcp._marginals.marginal import Discrete, Marginal, Tabulated
from jaxcp._numerics.host import Floats, Indices, log_sum, pad, pick
from jaxcp._numerics.quadrature import simpson

NEGLIGIBLE = 40.0  # nats below the peak
ROUGHNESS = 1.2e-7  # of the mass, in one cell


class OneStep(HazardSolution):
    """The posterior of a `Step` with one change, as masses at offsets into gaps."""

    def __init__(self, data: RiskSet, shape: Step, prior: RatePrior, given: Given) -> None:
        self._data, self._direction, self._prior = data, shape.direction, prior
        self.count_probs, self.diagnostics = certain(1), {"quadrature_error": 0.0}
        self._cells: simpson.SimpsonCells | None = None
        if given is None and shape.at == "any":
            total = self._integrate()
        else:
            taus = data.event_times[:-1] if given is None else np.array(given)
            self._gaps = data.gap(taus)
            self._offsets = taus - data.knots[self._gaps]
            logs = self._log_density(self._gaps, self._offsets) - np.log(len(taus))
            total = log_sum(logs)
            self._masses = np.exp(logs - total)
        self.log_evidence = total + prior.offset(data)

    def _integrate(self) -> float:
        data = self._data
        gaps = np.arange(*data.gap(np.array(data.window)))
        widths = data.knots[gaps + 1] - data.knots[gaps]
        # The density is log-convex in a gap, so its ends bound it.
        ends = np.maximum(self._log_density(gaps, 0 * widths), self._log_density(gaps, widths))
        peak = ends.max()
        kept = ends > peak - NEGLIGIBLE

        def density(gap: Indices, offset: Floats) -> Floats:
            return np.exp(self._log_density(gap, offset) - peak)

        cells = simpson.refine(density, gaps[kept], 0 * widths[kept], widths[kept], ROUGHNESS)
        total, self._cells, self._gaps = cells.masses.sum(), cells, np.repeat(cells.piece, 3)
        self._offsets = np.column_stack(
            [cells.start, (cells.start + cells.stop) / 2, cells.stop]
        ).ravel()
        heights = np.column_stack([cells.first, 4 * cells.middle, cells.last])
        self._masses = (heights * (cells.stop - cells.start)[:, None]).ravel() / (6 * total)
        # The marginal joins the points by straight lines, which is coarser than Simpson's rule.
        error = float(cells.errors.sum() / (6 * total))
        self.diagnostics = {"quadrature_error": error, "nodes": {"tau": self._masses.size}}
        return float(peak + np.log(total / data.span))

    def _statistics(self, gap: Indices, offset: Floats) -> tuple[Floats, Floats]:
        """The events and the time at risk (2, n) on each side."""
        data, before = self._data, self._data.events_by[gap]
        times = np.minimum(data.knots[gap] + offset, data.knots[gap + 1])
        return np.stack([before, data.events - before]), np.stack(data.exposures(times, gap))

    def _sides(self, gap: Indices, offset: Floats) -> tuple[Floats, Floats]:
        """The shapes and inverse scales (2, n) of the two rates' gamma laws."""
        (events, exposures), prior = self._statistics(gap, offset), self._prior
        return prior.concentration + prior.power * events, prior.rate + prior.power * exposures

    def _log_density(self, gap: Indices, offset: Floats) -> Floats:
        result, tile = np.empty(len(gap)), 512 if len(self._data.knots) <= 1024 else 8192
        for part in simpson.blocks(len(gap), tile):
            events, exposures = (
                tuple(pad(side, tile) for side in both)
                for both in self._statistics(gap[part], offset[part])
            )
            result[part] = self._data.run(
                kernels.one_step, events, exposures, self._prior, direction=self._direction
            )[: part.stop - part.start]
        return result

    def _ordered(self, shapes: Floats, rates: Floats) -> Ordered:
        flip = -1 if self._direction == "down" else 1
        return Ordered(shapes[::flip], rates[::flip])

    def marginal(self, name: str) -> Marginal:
        knots = self._data.knots
        if name == "tau" and self._cells is None:
            return Discrete(name, knots[self._gaps], self._masses)
        if name == "tau" and self._cells is not None:
            return Tabulated(name, *self._cells.table(knots[:-1], knots[1:]))
        index, weights = atoms(self._masses)
        shapes, rates = self._sides(self._gaps[index], self._offsets[index])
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
        if (cells := self._cells) is None:
            index = pick(self._masses, spread(count, random))
            gap, offset = self._gaps[index], self._offsets[index]
        else:
            gap, offset = cells.quantiles(spread(count, random))
        tau, (shapes, rates) = self._data.knots[gap] + offset, self._sides(gap, offset)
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
