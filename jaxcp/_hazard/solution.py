"""What every method returns for one shape."""

import abc
from typing import Any

import numpy as np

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


def spread(count: int, random: np.random.Generator) -> Floats:
    """Uniform draws in random order, one in each of `count` equal strata."""
    return (random.permutation(count) + random.random(count)) / count
