"""Steps at known times, and mixtures over the number of steps."""

from collections.abc import Callable

import numpy as np

from jaxcp._hazard.grid.densities import gamma_mixture
from jaxcp._hazard.grid.one_bend import Flat
from jaxcp._hazard.grid.one_step import OneStep, ratio_mixture
from jaxcp._hazard.rate_prior import RatePrior
from jaxcp._hazard.risk_set import RiskSet
from jaxcp._hazard.shapes import numbered
from jaxcp._hazard.solution import Draws, HazardSolution, certain, spread
from jaxcp._marginals.marginal import Marginal
from jaxcp._numerics.host import Floats, log_sum, pick


def _gammas(data: RiskSet, prior: RatePrior, taus: Floats) -> tuple[Floats, Floats]:
    """The shapes and inverse scales of the rates, for (changes, draws) change times."""
    gap = data.gap(taus)
    events = np.diff(data.events_by[gap], axis=0, prepend=0, append=data.events)
    exposure = np.diff(data.exposures(taus, gap)[0], axis=0, prepend=0, append=data.exposure)
    return prior.concentration + prior.power * events, prior.rate + prior.power * exposure


def rates_given(
    data: RiskSet, prior: RatePrior, taus: Floats, random: np.random.Generator
) -> Draws:
    """These draws of the change times, each with a draw of the rates."""
    shapes, inverse_scales = _gammas(data, prior, taus)
    names = numbered("tau", len(taus)) + numbered("rate", len(taus) + 1)
    rates = np.maximum(random.gamma(shapes) / inverse_scales, 1e-150)
    return dict(zip(names, [*taus, *rates], strict=True))


def mixed(
    probs: Floats,
    count: int,
    random: np.random.Generator,
    draw: Callable[[int, int, np.random.Generator], Draws],
) -> Draws:
    """Draws over all counts, each filled up to the largest with steps that change nothing."""
    most, blocks = len(probs) - 1, []
    for changes, size in enumerate(np.bincount(pick(probs, spread(count, random)))):
        if size:
            draws, spare = draw(changes, int(size), random), most - changes
            taus = [draws[name] for name in numbered("tau", changes)] + [
                np.full(size, np.inf)
            ] * spare
            rates = [draws[name] for name in numbered("rate", changes + 1)]
            blocks.append(np.array(taus + rates + rates[-1:] * spare))
    names = numbered("tau", most) + numbered("rate", most + 1)
    return dict(zip(names, np.hstack(blocks), strict=True))


class KnownSteps(HazardSolution):
    """The rates, given several change times."""

    def __init__(self, data: RiskSet, prior: RatePrior, given: tuple[float, ...]) -> None:
        self._data, self._prior, self._taus = data, prior, np.array(given)[:, None]
        self.diagnostics, self.count_probs = {"quadrature_error": 0.0}, certain(len(given))

    def marginal(self, name: str) -> Marginal:
        shapes, rates = _gammas(self._data, self._prior, self._taus)
        j = int(name.lstrip("aeiort")) - 1
        if name.startswith("ratio"):
            return ratio_mixture(name, np.ones(1), shapes[j : j + 2], rates[j : j + 2])
        return gamma_mixture(name, np.ones(1), shapes[j], np.log(rates[j]))

    def draws(self, count: int, random: np.random.Generator) -> Draws:
        return rates_given(self._data, self._prior, self._taus * np.ones(count), random)


class StepOrNone(HazardSolution):
    """No step or one, with these prior probabilities."""

    def __init__(self, flat: Flat, step: OneStep, counts: dict[int, float]) -> None:
        self._parts = flat, step
        logs = np.log([counts[0], counts[1]]) + np.array([flat.log_evidence, step.log_evidence])
        self.log_evidence = float(log_sum(logs))
        self.count_probs, self.diagnostics = np.exp(logs - self.log_evidence), step.diagnostics

    def marginal(self, name: str) -> Marginal:
        return self._parts[np.argmax(self.count_probs)].marginal(name)

    def draws(self, count: int, random: np.random.Generator) -> Draws:
        return self._parts[np.argmax(self.count_probs)].draws(count, random)

    def mixed_draws(self, count: int, random: np.random.Generator) -> Draws:
        return mixed(self.count_probs, count, random, lambda j, *rest: self._parts[j].draws(*rest))
