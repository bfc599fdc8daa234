"""Exact lifetimes under at most one bend: a grid over (beta, tau), with the rate integrated out.

For n events, p(beta, tau) = prior * exp(sum of log g) / (b + the integral of g)^(a + n), under a
Gamma(a, b) prior on the rate (Schoeman 2000, equations 5.39, 5.43 and 5.50).
"""

import itertools

import numpy as np

from jaxcp._hazard.grid.arm_kernels import one_bend, time_prior
from jaxcp._hazard.grid.arms import tile_for, tiles
from jaxcp._hazard.grid.densities import atoms, gamma_mixture
from jaxcp._hazard.grid.panels import exponent_axis, time_axis
from jaxcp._hazard.grid.refinement import FINE, Axes, Integral, first_heat, refine, report
from jaxcp._hazard.grid.step_kernels import stretch
from jaxcp._hazard.rate_prior import RatePrior
from jaxcp._hazard.risk_set import RiskSet
from jaxcp._hazard.shapes import Shape, WearOut, log_exponent_prior
from jaxcp._hazard.solution import Draws, Given, HazardSolution, certain, spread
from jaxcp._marginals.marginal import Marginal
from jaxcp._numerics.host import log_sum, pick


class Flat(HazardSolution):
    """A constant hazard, whose posterior is a gamma (equation 5.26)."""

    def __init__(self, data: RiskSet, prior: RatePrior, name: str = "rate") -> None:
        self._name, self._shape = name, prior.concentration + prior.power * data.events
        self._rate = prior.rate + prior.power * data.exposure
        self.log_evidence = float(stretch(data.events, data.exposure, prior) + prior.offset(data))
        self.diagnostics, self.count_probs = {"quadrature_error": 0.0}, certain(0)

    def marginal(self, name: str) -> Marginal:
        return gamma_mixture(name, np.ones(1), np.array([self._shape]), np.log([self._rate]))

    def draws(self, count: int, random: np.random.Generator) -> Draws:
        return {self._name: random.gamma(self._shape, size=count) / self._rate}


class Bend(HazardSolution):
    """`BurnIn`, `WearOut`, or a `Weibull`, which is both arms at one fixed time."""

    def __init__(self, data: RiskSet, shape: Shape, prior: RatePrior, given: Given) -> None:
        self._data, self._family, self._prior, self._given = data, shape, prior, given
        self._shape = prior.concentration + prior.power * data.events
        axes = {"beta": exponent_axis(*shape._exponents()["beta"])}
        if shape._change_times() and given is None:
            axes["tau"] = time_axis(data, 12)
        refined = refine(self._integrate, axes, first_heat(self._shape), FINE)
        self._axes, (total, views, self._log_rates) = refined.axes, refined.integral
        self._masses = views["beta"][0]
        self.log_evidence = total + prior.offset(data)
        self.diagnostics, self.count_probs = report(refined), certain(len(shape._change_times()))

    def _integrate(self, axes: Axes, heat: float, whole: bool) -> Integral:
        data, betas, (side,) = self._data, axes["beta"].nodes, self._family._sides()
        taus = axes["tau"].nodes if "tau" in axes else np.array(self._given or [data.pivot])
        logs, log_rates = np.empty((2, len(betas), len(taus)))
        tile = tile_for(data, side)
        times_in_tile = 1 if side == "whole" else 256
        for (b, some), (t, times) in itertools.product(
            tiles(betas, tile.betas), tiles(taus, times_in_tile)
        ):
            parts = data.run(
                one_bend, data.padded, some, times, self._prior, side=side, quick_compile=False
            )
            logs[b, t], log_rates[b, t] = (a[: b.stop - b.start, : t.stop - t.start] for a in parts)
        log_prior = log_exponent_prior(betas, *self._family._exponents()["beta"], log=np.log)
        logs = heat * logs + (np.log(axes["beta"].weights) + log_prior)[:, None]
        if "tau" in axes:
            logs += time_prior(data, axes["tau"].weights, 1)
        log_rates -= np.log(self._prior.pooled)
        total = log_sum(logs)
        masses = np.exp(logs - total)
        views = {"beta": [masses], "tau": [masses.T]}
        return Integral(float(total), {name: views[name] for name in axes}, log_rates)

    def marginal(self, name: str) -> Marginal | None:
        if name in self._axes:
            return self._axes[name].marginal(name, self._masses.sum(int(name == "beta")))
        if name == "scale" and not isinstance(self._family, WearOut):
            return None
        order = np.argsort(self._log_rates, axis=None)
        index, weights = atoms(self._masses.ravel()[order], 1024)
        shapes = np.full(len(index), self._shape)
        return gamma_mixture(name, weights, shapes, self._log_rates.ravel()[order[index]])

    def draws(self, count: int, random: np.random.Generator) -> Draws:
        flat = pick(self._masses.ravel(), spread(count, random))
        index = dict(zip(("beta", "tau"), np.divmod(flat, self._masses.shape[1]), strict=True))
        draws = {name: axis.scatter(index[name], random) for name, axis in self._axes.items()}
        if self._given is not None:
            draws["tau"] = np.full(count, self._given[0])
        gammas = random.gamma(self._shape, size=count)
        return draws | {"rate": gammas * np.exp(-self._log_rates.ravel()[flat])}
