"""Hazards with at most one bend: a grid over (beta, tau), with the rate integrated out."""

import math

import numpy as np

from jaxcp._hazard.grid.densities import atoms, gamma_mixture
from jaxcp._hazard.grid.kernels import RatePrior
from jaxcp._hazard.grid.panels import exponent_axis, time_axis
from jaxcp._hazard.grid.refinement import FINE, Axes, Integral, refine, report
from jaxcp._hazard.risk_set import Lifetimes
from jaxcp._hazard.shapes import Shape, WearOut, Weibull, log_exponent_prior
from jaxcp._hazard.solution import Draws, Given, HazardSolution, certain, log_constant, spread
from jaxcp._marginals.marginal import Marginal
from jaxcp._numerics.host import log_sum, pick


class Flat(HazardSolution):
    """A constant hazard, in closed form."""

    def __init__(self, data: Lifetimes, prior: RatePrior, name: str = "rate") -> None:
        self._name, self._shape = name, prior.concentration + prior.power * data.events
        self._rate = prior.rate + prior.power * data.exposure
        self.log_evidence = (
            log_constant(prior) + math.lgamma(self._shape) - self._shape * math.log(self._rate)
        )
        self.diagnostics, self.count_probs = {"quadrature_error": 0.0}, certain(0)

    def marginal(self, name: str) -> Marginal:
        return gamma_mixture(name, np.ones(1), np.array([self._shape]), np.log([self._rate]))

    def draws(self, count: int, random: np.random.Generator) -> Draws:
        return {self._name: random.gamma(self._shape, size=count) / self._rate}


class Bend(HazardSolution):
    """`BurnIn`, `WearOut`, or a `Weibull`, which is both arms at one fixed time."""

    def __init__(self, data: Lifetimes, shape: Shape, prior: RatePrior, given: Given) -> None:
        self._data, self._family, self._prior, self._given = data, shape, prior, given
        self._shape = prior.concentration + prior.power * data.events
        axes = {"beta": exponent_axis(*shape._exponents()["beta"])}
        if shape._change_times() and given is None:
            axes["tau"] = time_axis(data.event_times, 12)
        refined = refine(self._integrate, axes, self._shape, FINE)
        self._axes, (total, views, self._log_rates) = refined.axes, refined.integral
        self._masses = views["beta"][0]
        self.log_evidence = total + log_constant(prior) + math.lgamma(self._shape)
        self.diagnostics, self.count_probs = report(refined), certain(len(shape._change_times()))

    def _integrate(self, axes: Axes, heat: float, whole: bool) -> Integral:
        data, prior, betas = self._data, self._prior, axes["beta"].nodes
        log_prior = log_exponent_prior(betas, *self._family._exponents()["beta"], log=np.log)
        weights = (np.log(axes["beta"].weights) + log_prior)[:, None]
        if "tau" in axes:
            weights = weights + np.log(axes["tau"].weights / np.ptp(data.window))
        with np.errstate(divide="ignore"):
            if isinstance(self._family, Weibull):
                log_exposure = data.weibull(betas)[:, None]
                gain = np.zeros_like(log_exposure)  # log(t / pivot) sums to 0 over the events
            else:
                late = isinstance(self._family, WearOut)
                taus = axes["tau"].nodes if "tau" in axes else np.array(self._given)
                gain, bent = data.arm(taus, betas, late)
                flat = data.exposures(taus, data.gap(taus))[0 if late else 1]
                log_exposure = np.logaddexp(bent, np.log(flat))
            log_rates = np.logaddexp(np.log(prior.rate), np.log(prior.power) + log_exposure)
        logs = weights + heat * (prior.power * gain - self._shape * log_rates)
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
