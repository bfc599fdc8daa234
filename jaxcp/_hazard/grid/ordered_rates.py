"""Two gamma-distributed rates, of which the first is known to be the lower.

This serves a step of known direction: see Schoeman (5.29-31).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcp._hazard.grid.densities import atoms
from jaxcp._hazard.grid.step_kernels import log_ordered
from jaxcp._numerics.host import Floats, Indices, pad
from jaxcp._numerics.launch import run
from jaxcp._numerics.quadrature.simpson import blocks

TILE = 2048
SMALLEST = 1e-250
LATTICE = 1 << 15  # points in all


def log_beta_cdf(a: Floats, b: Floats, low_rate: Floats, high_rate: Floats) -> Floats:
    """log P(Gamma(a, low_rate) < Gamma(b, high_rate)), even where the probability underflows."""
    parts = [
        run(log_ordered, *(pad(column[part], TILE) for column in (a, b, low_rate, high_rate)))
        for part in blocks(len(a), TILE)
    ]
    return np.concatenate(parts)[: len(a)]


class Ordered(NamedTuple):
    """The shapes and inverse scales (2, n) that the rates would have without their order."""

    shapes: Floats
    rates: Floats

    def quantile(self, probability: Floats) -> Floats:
        """Quantiles of log(lower rate / higher rate)."""
        (a, b), (low, high) = self
        edge = low / (low + high)
        below = special.betainc(a, b, edge) * probability
        x = np.clip(special.betaincinv(a, b, np.maximum(below, SMALLEST)), 1e-300, 1 - 1e-16)
        exact = special.logit(x) - np.log(low / high)
        # So far out that it underflows, the tail is exponential to one part in a thousand.
        tail = np.log(probability) / np.maximum(a - (a + b) * edge, 1e-9)
        return np.minimum(np.where(below < SMALLEST, tail, exact), 0)

    def lattice(self, weights: Floats) -> tuple[Indices, Floats, Floats]:
        """A mixture over the pairs as points: each one's pair, log ratio and weight."""
        index, weights = atoms(weights, 256)
        size = min(LATTICE // len(index), 512)
        scores = np.linspace(-5.5, 5.5, size)  # of a normal law, so that the tails have points
        node, shares = np.repeat(index, size), np.outer(weights, np.exp(-(scores**2) / 2)).ravel()
        chosen = Ordered(self.shapes[:, node], self.rates[:, node])
        return (
            node,
            chosen.quantile(np.tile(special.ndtr(scores), len(index))),
            shares / shares.sum(),
        )
