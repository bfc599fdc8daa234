"""Two gamma-distributed rates, of which the first is known to be the lower."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcp._hazard.grid.densities import atoms
from jaxcp._numerics.host import Floats, Indices

SMALLEST = 1e-250
LATTICE = 1 << 15  # points in all


def log_beta_cdf(a: Floats, b: Floats, low_rate: Floats, high_rate: Floats) -> Floats:
    """log P(Gamma(a, low_rate) < Gamma(b, high_rate)), even where the probability underflows."""
    x = low_rate / (low_rate + high_rate)
    probability = special.betainc(a, b, x)
    result = np.log(np.maximum(probability, SMALLEST))
    far = probability < SMALLEST
    a, b, x = a[far], b[far], x[far]
    fraction = np.ones_like(x)
    for m in range(12, -1, -1):  # the continued fraction, which converges at once so far out
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        fraction = 1 + odd / (1 + even / fraction)
    result[far] = a * np.log(x) + b * np.log1p(-x) - special.betaln(a, b) - np.log(a * fraction)
    return result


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
