"""The bathtub's grid over two change times and two exponents.

Integrating the rate out in closed form ties all four together. Given the rate, though, the two
arms meet only in tau1 < tau2. So the rate is one more axis, and for each of its nodes the
four-dimensional sum is two (beta, tau) tables and a running sum over tau. The tables go in tiles.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcp._hazard.grid import kernels
from jaxcp._hazard.grid.kernels import RatePrior
from jaxcp._hazard.grid.panels import PanelAxis, exponent_axis, time_axis
from jaxcp._hazard.grid.refinement import COARSE, Axes, Integral, first_heat, refine, report
from jaxcp._hazard.risk_set import Lifetimes
from jaxcp._hazard.shapes import Shape, log_exponent_prior
from jaxcp._hazard.solution import Draws, Given, HazardSolution, certain, log_constant, spread
from jaxcp._marginals.marginal import Marginal
from jaxcp._numerics.host import Floats, log_sum, pick
from jaxcp._numerics.launch import run

RATES, BETAS, TAUS = 32, 32, 128  # one tile
LOG_LARGEST = 600.0


def _padded(array: Floats, sizes: tuple[int, ...], fill: float) -> Floats:
    whole = np.full(
        [-(-n // size) * size for n, size in zip(array.shape, sizes, strict=True)], float(fill)
    )
    whole[tuple(slice(n) for n in array.shape)] = array
    return whole


class ArmTable(NamedTuple):
    """One arm: its log weight on (betas, taus) is gain - rate * excess."""

    gain: Floats
    excess: Floats

    def _tiles(self, rates: Floats) -> Iterator[tuple[tuple[slice, ...], tuple[Floats, ...]]]:
        rates = _padded(rates, (RATES,), 0)
        gain = _padded(self.gain, (BETAS, TAUS), -np.inf)
        excess = _padded(self.excess, (BETAS, TAUS), 0)
        lengths = zip((len(rates), *gain.shape), (RATES, BETAS, TAUS), strict=True)
        for r, b, t in itertools.product(
            *([slice(i, i + size) for i in range(0, n, size)] for n, size in lengths)
        ):
            yield (r, b, t), (rates[r], gain[b, t], excess[b, t])

    def totals(self, rates: Floats) -> Floats:
        """(rates, taus): the log sum over beta."""
        size = len(rates), self.gain.shape[1]
        result = _padded(np.full(size, -np.inf), (RATES, TAUS), -np.inf)
        for (r, b, t), tile in self._tiles(rates):
            part = run(kernels.arm_totals, *tile, quick_compile=False)
            result[r, t] = np.logaddexp(result[r, t], part) if b.start else part
        return result[: size[0], : size[1]]

    def masses(self, rates: Floats, rest: Floats, present: Floats) -> tuple[Floats, Floats]:
        """The mass on (betas, taus) and on (rates, betas), given that on (rates, taus)."""
        betas, taus = self.gain.shape
        by_tau = _padded(np.zeros((betas, taus)), (BETAS, TAUS), 0)
        by_rate = _padded(np.zeros((len(rates), betas)), (RATES, BETAS), 0)
        rest = _padded(rest, (RATES, TAUS), -np.inf)
        for (r, b, t), tile in self._tiles(rates):
            if present[r, t].sum() > 1e-14:
                first, second = run(kernels.arm_masses, *tile, rest[r, t], quick_compile=False)
                by_tau[b, t] += first
                by_rate[r, b] += second
        return by_tau[:betas, :taus], by_rate[: len(rates), :betas]


class Detail(NamedTuple):
    """What draws and the joint density need."""

    rates: Floats
    base: Floats  # the normalised log weight of each rate, apart from the arms
    tables: list[ArmTable]
    totals: list[Floats]  # of each arm, on (rates, taus)


def _earlier(logs: Floats) -> Floats:
    """Along each row, the log sum of the earlier entries and half of the entry itself."""
    peak = logs.max(1, keepdims=True)
    terms = np.exp(logs - np.where(np.isfinite(peak), peak, 0))
    running = np.cumsum(terms, axis=1) - terms / 2
    with np.errstate(divide="ignore"):
        result = np.log(running) + peak
    # Scaling a row by its peak is ten times faster, but loses a start that is far below the peak.
    lost = running[:, 0] < 1e-280
    result[lost] = np.logaddexp.accumulate(logs[lost], axis=1)
    result[lost, 1:] = np.logaddexp(result[lost, 1:], result[lost, :-1])
    result[lost] -= np.log(2)
    return result


def _rate_axis(shape: float) -> PanelAxis:
    """Panels for log(rate / the pooled rate). The arms only add exposure, which lowers it."""
    width, top = min(2 / np.sqrt(shape), 2.0), np.log1p((7 * np.sqrt(shape) + 25) / shape)
    near = np.arange(top, -6 * width, -width)
    doublings = np.ceil(np.log2((200 + 40 / shape) / width) / 1.5)
    return PanelAxis.between(
        [*near, *(near[-1] - width * 2 ** (1.5 * np.arange(1, doublings + 1) - 1))]
    )


class BathtubGrid(HazardSolution):
    """The posterior of a `Bathtub`."""

    def __init__(self, data: Lifetimes, shape: Shape, prior: RatePrior, given: Given) -> None:
        self._data, self._bounds, self._prior, self._given = data, shape._exponents(), prior, given
        self._shape = prior.concentration + prior.power * data.events
        self._pooled = self._shape / (prior.rate + prior.power * data.exposure)
        axes = {name: exponent_axis(*bounds) for name, bounds in self._bounds.items()}
        axes["rate"] = _rate_axis(self._shape * first_heat(self._shape))
        if given is None:
            axes["tau"] = time_axis(data.event_times, 16)
            # Where both times share a panel the rule is of second order, so no panel may be wide.
            while len(axes["tau"].low) <= 16 and (wide := axes["tau"].splittable()).any():
                axes["tau"] = axes["tau"].cut(axes["tau"].middles()[wide])
        refined = refine(self._integrate, axes, self._shape, COARSE)
        self._axes, (total, self._views, self._detail) = refined.axes, refined.integral
        self.log_evidence = total + log_constant(prior) + self._shape * (np.log(self._pooled) - 1)
        self.diagnostics, self.count_probs = report(refined), certain(2)

    def _tables(self, axes: Axes, power: float) -> list[ArmTable]:
        if self._given is None:
            taus = axes["tau"].nodes
            weights = [np.log(axes["tau"].weights * np.sqrt(2) / np.ptp(self._data.window))] * 2
        else:
            taus, weights = np.array(self._given), list(np.where(np.eye(2), 0, -np.inf))
        plain, tables = self._data.exposures(taus, self._data.gap(taus)), []
        for side, (name, bounds) in enumerate(self._bounds.items()):
            betas = axes[name].nodes
            gain, bent = self._data.arm(taus, betas, late=bool(side))
            prior = np.log(axes[name].weights) + log_exponent_prior(betas, *bounds, log=np.log)
            scaled = np.minimum(bent + np.log(self._pooled), LOG_LARGEST)
            excess = np.exp(scaled) - self._pooled * plain[side]
            gain = np.where(scaled < LOG_LARGEST, power * gain, -np.inf)
            tables.append(ArmTable(gain + prior[:, None] + weights[side], power * excess))
        return tables

    def _integrate(self, axes: Axes, heat: float, whole: bool) -> Integral:
        logs = axes["rate"].nodes
        rates, tables = np.exp(logs), self._tables(axes, heat * self._prior.power)
        base = np.log(axes["rate"].weights) + heat * self._shape * (logs - np.expm1(logs))
        early, late = totals = [table.totals(rates) for table in tables]
        others = _earlier(late[:, ::-1])[:, ::-1], _earlier(early)
        total = log_sum(base[:, None] + early + others[0])
        base = base - total
        rests = [base[:, None] + other for other in others]
        masses = [np.exp(rest + own) for rest, own in zip(rests, totals, strict=True)]
        views = {"rate": list(masses), "tau": [mass.T for mass in masses]}
        for name, table, rest, mass in zip(self._bounds, tables, rests, masses, strict=True):
            if whole:
                by_tau, by_rate = table.masses(rates, rest, mass)
                views[name] = [by_tau, by_rate.T]
                views["rate"].append(by_rate)
                views["tau"].append(by_tau.T)
        views = {name: view for name, view in views.items() if name in axes}
        return Integral(float(total), views, Detail(rates, base, tables, totals))

    def marginal(self, name: str) -> Marginal | None:
        if name == "scale":
            return None
        if name.startswith("tau"):
            return self._axes["tau"].marginal(name, self._views["tau"][name == "tau2"].sum(1))
        axis, masses = self._axes[name], self._views[name][0].sum(1)
        if name == "rate":
            axis = PanelAxis(axis.low + np.log(self._pooled), axis.high + np.log(self._pooled))
        return axis.marginal(name, masses, logarithmic=name == "rate")

    def draws(self, count: int, random: np.random.Generator) -> Draws:
        rates, _, tables, (_, late) = self._detail
        masses = self._views["rate"][0]
        rate, first = np.divmod(pick(masses.ravel(), spread(count, random)), masses.shape[1])
        second, log_uniforms = np.empty_like(first), np.log1p(-spread(count, random))
        for node in np.unique(rate):  # invert the running sum from the last tau back to tau1
            rows = np.flatnonzero(rate == node)
            running = np.logaddexp.accumulate(late[node, ::-1])
            allowed = _earlier(late[node, None, ::-1])[0, ::-1][first[rows]]
            back = np.searchsorted(running, allowed + log_uniforms[rows])
            second[rows] = np.maximum(len(running) - 1 - back, first[rows])
        draws: Draws = {"rate": self._pooled * np.exp(self._axes["rate"].scatter(rate, random))}
        for name, table, tau in zip(self._bounds, tables, (first, second), strict=True):
            beta, uniforms = np.empty_like(tau), spread(count, random)
            for rows in np.array_split(np.arange(count), -(-count // 2048)):
                logs = table.gain.T[tau[rows]] - rates[rate[rows], None] * table.excess.T[tau[rows]]
                beta[rows] = pick(np.exp(logs - logs.max(1, keepdims=True)), uniforms[rows])
            draws[name] = self._axes[name].scatter(beta, random)
        if self._given is None:
            taus = np.sort([self._axes["tau"].scatter(tau, random) for tau in (first, second)], 0)
        else:
            taus = np.outer(self._given, np.ones(count))
        return draws | {"tau1": taus[0], "tau2": taus[1]}

    def joint(self) -> tuple[Floats, Floats]:
        axis, (_, base, _, (early, late)) = self._axes["tau"], self._detail
        first, second = (view.T for view in self._views["tau"][:2])
        masses = np.zeros((len(axis.nodes),) * 2)
        for node in np.flatnonzero(first.sum(1) > 1e-10):
            rows, columns = (np.flatnonzero(mass[node] > 1e-14) for mass in (first, second))
            logs = base[node] + np.add.outer(early[node, rows], late[node, columns])
            ordered = np.less_equal.outer(rows, columns)
            masses[np.ix_(rows, columns)] += np.exp(np.where(ordered, logs, -np.inf))
        return axis.nodes, masses / np.outer(axis.weights, axis.weights)
