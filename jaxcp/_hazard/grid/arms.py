"""The grid with the rate as an axis: for a bathtub, and for any bend in rounded lifetimes.

The bathtub's posterior (Schoeman 2000, equation 5.58) is, before the rate is integrated out,

    p(rate) L(rate) early(rate, beta1, tau1) late(rate, beta2, tau2),  for tau1 < tau2,

where L is the likelihood of a constant hazard. So for each rate the four-dimensional sum is two
(beta, tau) tables and a running sum over tau. The other shapes have one table, or none.
"""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcp._hazard import either
from jaxcp._hazard.grid import arm_kernels as kernels
from jaxcp._hazard.grid.panels import PanelAxis, exponent_axis, rate_axis, time_axis
from jaxcp._hazard.grid.refinement import COARSE, FINE, Axes, Integral, first_heat, refine, report
from jaxcp._hazard.rate_prior import RatePrior
from jaxcp._hazard.risk_set import RiskSet
from jaxcp._hazard.shapes import Shape, WearOut, log_exponent_prior
from jaxcp._hazard.solution import Draws, Given, HazardSolution, certain, spread
from jaxcp._marginals.marginal import Marginal
from jaxcp._numerics.host import Floats, Indices, log_sum, pad, pick
from jaxcp._numerics.quadrature.simpson import blocks


class Tile(NamedTuple):
    """How many nodes of each axis go in one call of a kernel."""

    rates: int
    betas: int
    taus: int


def tile_for(data: RiskSet, side: str) -> Tile:
    """Each tile reads all the data, so long data have wide ones. Rounding makes nodes costly."""
    if side == "whole":
        return Tile(32, 128 if len(data.knots) <= 1024 and data.intervals is None else 32, 1)
    if len(data.knots) > 4096:
        return Tile(32, 32, 256)
    return Tile(32, 32, 128) if data.intervals is None else Tile(16, 16, 48)


def tiles(values: Floats, size: int) -> list[tuple[slice, Floats]]:
    """Each run of `size` values with its place. The last run is filled up."""
    return [(part, pad(values[part], size)) for part in blocks(len(values), size)]


def _filled(values: Floats, shape: tuple[int, int]) -> Floats:
    whole = np.full(shape, -np.inf)
    whole[: values.shape[0], : values.shape[1]] = values
    return whole


class TiledArm:
    """An arm's table, in tiles of one size so that its kernels compile once."""

    def __init__(
        self,
        data: RiskSet,
        side: str,
        betas: Floats,
        taus: Floats,
        weights: Floats,
        prior: RatePrior,
    ) -> None:
        self._data, self._size, self._tiles = data, weights.shape, []
        tile = tile_for(data, side)
        self._rates = tile.rates
        # A rounded table is slow to compile, and little work beside the sums over it.
        quick = data.intervals is not None and len(data.knots) <= 256
        for (b, some), (t, times) in itertools.product(
            tiles(betas, tile.betas), tiles(taus, tile.taus)
        ):
            own = _filled(weights[b, t], (tile.betas, tile.taus))
            arguments = data.padded, some, times, own, prior
            self._tiles.append(
                (b, t, data.run(kernels.arm_table, *arguments, side=side, quick_compile=quick))
            )

    def totals(self, log_rates: Floats) -> Floats:
        """(rates, taus): the log sum over beta."""
        result = np.empty((len(log_rates), self._size[1]))
        for (r, rates), (b, t, table) in itertools.product(
            tiles(log_rates, self._rates), self._tiles
        ):
            part = self._data.run(kernels.arm_totals, rates, table, quick_compile=False)
            part = part[: r.stop - r.start, : t.stop - t.start]
            result[r, t] = np.logaddexp(result[r, t], part) if b.start else part
        return result

    def masses(self, log_rates: Floats, rest: Floats, present: Floats) -> tuple[Floats, Floats]:
        """The mass on (betas, taus) and on (rates, betas), given that on (rates, taus)."""
        by_tau, by_rate = np.zeros(self._size), np.zeros((len(log_rates), self._size[0]))
        for (r, rates), (b, t, table) in itertools.product(
            tiles(log_rates, self._rates), self._tiles
        ):
            if present[r, t].sum() > 1e-14:
                outside = _filled(rest[r, t], (self._rates, table.gain.shape[1]))
                parts = self._data.run(
                    kernels.arm_masses, rates, table, outside, quick_compile=False
                )
                for total, part in zip((by_tau[b, t], by_rate[r, b]), parts, strict=True):
                    total += part[: total.shape[0], : total.shape[1]]
        return by_tau, by_rate

    def exponents(
        self, log_rates: Floats, rate: Indices, tau: Indices, uniforms: Floats
    ) -> Indices:
        """For each pair of a rate's node and a change time's, a node of beta."""
        pairs, which = np.unique(tau * len(log_rates) + rate, return_inverse=True)
        taus, rates = np.divmod(pairs, len(log_rates))
        logs = np.empty((len(pairs), self._size[0]))
        for b, t, table in self._tiles:
            rows = np.flatnonzero((taus >= t.start) & (taus < t.stop))
            for part in (rows[block] for block in blocks(len(rows), 512)):
                columns = taus[part] - t.start
                chosen = jax.tree.map(lambda leaf, at=columns: leaf[..., at], table)
                logs[part, b] = chosen.at(log_rates[rates[part]]).T[:, : b.stop - b.start]
        masses = np.exp(logs - logs.max(1, keepdims=True))
        return np.concatenate([pick(masses[which[p]], uniforms[p]) for p in blocks(len(which))])


class ArmDetail(NamedTuple):
    """What draws and the joint density need."""

    base: Floats  # the normalised log weight of each rate, apart from the arms
    arms: list[TiledArm]
    totals: list[Floats]  # of each arm, on (rates, taus)
    unit: Any  # these two order the change times: see `kernels.earlier`
    share: Floats


class ArmsGrid(HazardSolution):
    """The posterior of a shape with one rate, and up to two arms."""

    def __init__(
        self, data: RiskSet, shape: Shape, prior: RatePrior, given: Given, rate_name: str = "rate"
    ) -> None:
        self._data, self._family, self._prior, self._given = data, shape, prior, given
        self._bounds, self._rate_name = shape._exponents(), rate_name
        events, changes = (
            prior.concentration + prior.power * data.events,
            len(shape._change_times()),
        )
        axes = {name: exponent_axis(*bounds) for name, bounds in self._bounds.items()}
        heated = events * first_heat(events)
        width = min(2 / np.sqrt(heated), 2.0)
        axes["rate"] = rate_axis(*kernels.rate_range(data, prior, shape, heated), width, 6 * width)
        if changes and given is None:
            axes["tau"] = time_axis(data, 16)
            # Where both times share a panel the rule is of second order, so no panel may be wide.
            while len(axes["tau"].low) <= 16 and (wide := axes["tau"].splittable()).any():
                axes["tau"] = axes["tau"].cut(axes["tau"].middles()[wide])
        refined = refine(self._integrate, axes, first_heat(events), COARSE if changes else FINE)
        self._axes, (total, self._views, self._detail) = refined.axes, refined.integral
        self.log_evidence = total + prior.offset(data)
        self.diagnostics, self.count_probs = report(refined), certain(changes)

    def _times(self, axes: Axes) -> tuple[Floats, list[Floats], Floats]:
        """The nodes of the change times, each arm's log prior masses on them, and their widths."""
        arms = len(self._bounds)
        if "tau" in axes:
            widths = axes["tau"].weights
            return axes["tau"].nodes, [kernels.time_prior(self._data, widths, arms)] * arms, widths
        taus = np.array(self._given or [self._data.pivot if arms else 0.0])
        return taus, list(np.where(np.eye(arms), 0, -np.inf)), np.zeros(len(taus))

    def _integrate(self, axes: Axes, heat: float, whole: bool) -> Integral:
        data, logs, sides = self._data, axes["rate"].nodes, self._family._sides()
        prior, (taus, weights, widths) = self._prior.tempered(heat), self._times(axes)
        base = np.log(axes["rate"].weights) + kernels.base_weights(data, logs, prior, sides)
        arms = []
        for side, (name, bounds), weight in zip(sides, self._bounds.items(), weights, strict=True):
            betas = axes[name].nodes
            own = np.log(axes[name].weights) + log_exponent_prior(betas, *bounds, log=np.log)
            arms.append(TiledArm(data, side, betas, taus, np.add.outer(own, weight), prior))
        totals = [arm.totals(logs) for arm in arms] or [np.zeros((len(logs), 1))]
        unit, share = data.unit_of(taus), kernels.own_share(data, widths)
        others = [0.0]
        if len(arms) == 2:
            later = kernels.earlier(totals[1][:, ::-1], -unit[::-1], share[::-1])[:, ::-1]
            others = [later, kernels.earlier(totals[0], unit, share)]
        total = log_sum(base[:, None] + totals[0] + others[0])
        base = base - total
        rests = [base[:, None] + other + np.zeros(len(taus)) for other in others]
        masses = [np.exp(rest + own) for rest, own in zip(rests, totals, strict=True)]
        views = {"rate": list(masses), "tau": [mass.T for mass in masses]}
        for name, arm, rest, mass in zip(self._bounds, arms, rests, masses, strict=False):
            if whole or len(arms) == 1:
                by_tau, by_rate = arm.masses(logs, rest, mass)
                views[name] = [by_tau, by_rate.T]
                views["rate"].append(by_rate)
                views["tau"].append(by_tau.T)
        views = {name: view for name, view in views.items() if name in axes}
        return Integral(float(total), views, ArmDetail(base, arms, totals, unit, share))

    def marginal(self, name: str) -> Marginal | None:
        if name.startswith("tau"):
            return self._axes["tau"].marginal(name, self._views["tau"][name == "tau2"].sum(1))
        if name in self._bounds:
            return self._axes[name].marginal(name, self._views[name][0].sum(1))
        if name == "scale" and not isinstance(self._family, WearOut):
            return None
        return rate_marginal(name, self._axes["rate"], self._views["rate"][0].sum(1), self._prior)

    def _second_times(self, rate: Indices, first: Indices, log_uniforms: Floats) -> Indices:
        """Invert the running sum from the last change time back to the first."""
        _, _, (_, late), unit, share = self._detail
        allowed = kernels.earlier(late[:, ::-1], -unit[::-1], share[::-1])[:, ::-1]
        running, second = either.running_log_sums(late[:, ::-1])[:, 1:], np.empty_like(first)
        others = len(unit) - np.searchsorted(unit, unit, side="right")
        for node in np.unique(rate):
            rows = np.flatnonzero(rate == node)
            back = np.searchsorted(running[node], allowed[node, first[rows]] + log_uniforms[rows])
            second[rows] = np.where(back < others[first[rows]], len(unit) - 1 - back, first[rows])
        return second

    def draws(self, count: int, random: np.random.Generator) -> Draws:
        masses, axis = self._views["rate"][0], self._axes["rate"]
        rate, first = np.divmod(pick(masses.ravel(), spread(count, random)), masses.shape[1])
        nodes = [first]
        if len(self._bounds) == 2:
            nodes.append(self._second_times(rate, first, np.log1p(-spread(count, random))))
        draws: Draws = {self._rate_name: self._prior.pooled * np.exp(axis.scatter(rate, random))}
        for name, arm, tau in zip(self._bounds, self._detail.arms, nodes, strict=False):
            beta = arm.exponents(axis.nodes, rate, tau, spread(count, random))
            draws[name] = self._axes[name].scatter(beta, random)
        if "tau" in self._axes:
            taus = np.sort([self._axes["tau"].scatter(tau, random) for tau in nodes], 0)
        else:
            taus = np.outer(self._given or (), np.ones(count))
        return draws | dict(zip(self._family._change_times(), taus, strict=True))

    def joint(self) -> tuple[Floats, Floats]:
        axis, (base, _, (early, late), unit, share) = self._axes["tau"], self._detail
        first, second = (view.T for view in self._views["tau"][:2])
        masses = np.zeros((len(axis.nodes),) * 2)
        for node in np.flatnonzero(first.sum(1) > 1e-10):
            rows, columns = (np.flatnonzero(mass[node] > 1e-14) for mass in (first, second))
            logs = base[node] + np.add.outer(early[node, rows], late[node, columns])
            ordered = np.less.outer(unit[rows], unit[columns])
            ordered |= np.equal.outer(rows, columns) & (share[columns] > 0)
            masses[np.ix_(rows, columns)] += np.exp(np.where(ordered, logs, -np.inf))
        return axis.nodes, masses / np.outer(axis.weights, axis.weights)


def rate_marginal(name: str, axis: PanelAxis, masses: Floats, prior: RatePrior) -> Marginal:
    """A rate's marginal, from its masses on an axis of log(rate / pooled)."""
    shift = np.log(prior.pooled)
    kept = np.repeat(axis.low + shift > -600, axis.order)  # a float holds no lower rate
    axis = axis.only(kept[:: axis.order])
    moved = PanelAxis(axis.low + shift, axis.high + shift, order=axis.order)
    return moved.marginal(name, masses[kept], logarithmic=True)
