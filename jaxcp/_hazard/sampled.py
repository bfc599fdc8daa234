"""A posterior from the Gibbs sampler, its diagnostics, and marginal likelihoods from its draws."""

import math
from typing import Any

import jax
import numpy as np

from jaxcp._hazard import gibbs
from jaxcp._hazard.inputs import Lifetimes
from jaxcp._hazard.rate_prior import RatePrior
from jaxcp._hazard.shapes import Shape, Weibull
from jaxcp._hazard.solution import Draws, HazardSolution, certain
from jaxcp._numerics.backend import padded_length
from jaxcp._numerics.host import Floats, log_sum
from jaxcp._numerics.launch import in_threads
from jaxcp._sampling.settings import Gibbs

DRAWS, WARMUP = 5000, 500


def target(data: Lifetimes, shape: Shape, prior: RatePrior) -> gibbs.Target:
    """What the sampler needs. The shape's own prior is left out, so that it compiles once."""

    def padded(values: Any) -> Any:
        return np.pad(values, (0, padded_length(data.size) - data.size))

    return gibbs.Target(
        shape._replace(prior="auto"),
        jax.tree.map(padded, data.rows),
        data.rounding.resolution,
        data.risk.window if shape._change_times() else (0.0, 0.0),
        {"pivot": float(data.risk.pivot)} if isinstance(shape, Weibull) else {},
        prior,
    )


class HazardDraws(HazardSolution):
    """Draws by chain, in `trace`."""

    def __init__(
        self, data: Lifetimes, shape: Shape, prior: RatePrior, settings: Gibbs, seed: int
    ) -> None:
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

        self._events, self._prior = data.risk.events, prior
        warmup = WARMUP if settings.warmup is None else settings.warmup
        length, problem = warmup + (settings.draws or DRAWS), target(data, shape, prior)

        def one(index: int) -> Any:
            keys = np.int64(seed), np.int64(index)
            return data.risk.run(gibbs.chain, problem, *keys, length=length, quick_compile=False)

        states, *sums = zip(*in_threads(one, range(settings.chains)), strict=True)
        self.trace = {name: np.array([z[name][warmup:] for z in states]) for name in states[0]}
        self._gain, self._exposure = (np.array(part)[:, warmup:] for part in sums)
        self.count_probs = certain(len(shape._change_times()))
        scaled = {name: x / np.abs(x).max() for name, x in self.trace.items()}
        ess = {name: float(effective_sample_size(x)) for name, x in scaled.items()}
        self.diagnostics = {
            "draws": self._gain.size,
            "chains": settings.chains,
            "r_hat": {name: float(split_gelman_rubin(x)) for name, x in scaled.items()},
            "ess": ess,
            "mcse": {
                name: float(x.std() / max(ess[name], 1) ** 0.5) for name, x in self.trace.items()
            },
        }

    def marginal(self, name: str) -> None:
        return None

    def draws(self, count: int, random: np.random.Generator) -> Draws:
        size = self._gain.size
        chosen = np.resize(random.permutation(size), count)
        return {name: x.ravel()[chosen] for name, x in self.trace.items()}

    def _log_marginals(self, power: float) -> Floats:
        concentration, rate, *_ = self._prior
        shape = concentration + power * self._events
        inverse_scale = rate + power * self._exposure
        return power * self._gain + math.lgamma(shape) - shape * np.log(inverse_scale)

    def log_remainder(self) -> tuple[float, float]:
        """log m(1) / m(b) and its standard error, from these draws at power b (Schoeman 5.59).

        It is the mean of L^(1 - b), with the rate integrated out of each term.
        """
        from numpyro.diagnostics import effective_sample_size

        logs = self._log_marginals(1.0) - self._log_marginals(self._prior.power)
        estimate = log_sum(logs) - np.log(logs.size)
        terms = np.exp(logs - estimate)
        ess = np.clip(effective_sample_size(terms), 1, terms.size) if terms.std() else 1
        return float(estimate), float(terms.std() / np.sqrt(ess))
