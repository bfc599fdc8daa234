"""What every method returns for one shape."""

import abc
import math
from typing import Any

import numpy as np

from jaxcp._hazard.grid.kernels import RatePrior
from jaxcp._marginals.marginal import Marginal
from jaxcp._numerics.host import Floats

Draws = dict[str, Floats]
Given = tuple[float, ...] | None


class HazardSolution(abc.ABC):
    """The posterior of one shape, at one power of the likelihood."""

    log_evidence: float
    diagnostics: dict[str, Any]
    count_probs: Floats

    @abc.abstractmethod
    def marginal(self, name: str) -> Marginal | None:
        """The marginal of a parameter, or None if it must come from draws."""

    @abc.abstractmethod
    def draws(self, count: int, random: np.random.Generator) -> Draws:
        """Draws of the parameters that fix the hazard, for the most probable number of changes."""

    def mixed_draws(self, count: int, random: np.random.Generator) -> Draws:
        """The same over all numbers of changes, for curves."""
        return self.draws(count, random)

    def joint(self) -> tuple[Floats, Floats] | None:
        """Nodes and the density of two change times on them, or None if it must come from draws."""
        return None


def certain(count: int) -> Floats:
    """`count_probs` where the number of changes is known."""
    return np.eye(count + 1)[count]


def log_constant(prior: RatePrior) -> float:
    """The log of the gamma prior's normalising factor, and 0 for the reference prior."""
    if prior.concentration == 0:
        return 0.0
    return prior.concentration * math.log(prior.rate) - math.lgamma(prior.concentration)


def log_total(values: Floats, axis: int | None = None) -> Any:
    """log sum exp. SciPy's is many times slower on the small arrays that refinement makes."""
    peak = np.max(values, axis, keepdims=True)
    peak = np.where(np.isfinite(peak), peak, 0)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - peak).sum(axis)) + np.squeeze(peak, axis)


def spread(count: int, random: np.random.Generator) -> Floats:
    """Uniform draws in random order, one in each of `count` equal strata."""
    return (random.permutation(count) + random.random(count)) / count


def pick(masses: Floats, uniforms: Floats) -> Any:
    """Indices drawn in proportion to `masses`: one vector, or a row for each uniform."""
    running = np.cumsum(masses, axis=-1)
    if masses.ndim == 1:
        return np.minimum(
            np.searchsorted(running, uniforms * running[-1], "right"), len(masses) - 1
        )
    return (running[:, :-1] <= (uniforms * running[:, -1])[:, None]).sum(1)
