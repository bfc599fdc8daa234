"""Marginals of positive quantities, as tabulated mixtures of closed forms."""

from collections.abc import Callable

import numpy as np
from scipy import special

from jaxcp._marginals.marginal import HeavyTailed, Tabulated
from jaxcp._numerics.host import Floats, Indices, pick

MOST_ATOMS = 2048
TAIL = 1e-9
LOG_RANGE = 340.0  # a float holds the square of anything within this many nats of 1


def atoms(masses: Floats, most: int = MOST_ATOMS) -> tuple[Indices, Floats]:
    """The nodes that matter and their weights.

    If there are too many, each run of light nodes with 1 / `most` of the mass gives it to its
    median node.
    """
    index = np.flatnonzero(masses > 1e-12 * masses.max())
    weights = masses[index] / masses[index].sum()
    if len(index) <= most:
        return index, weights
    below = np.cumsum(weights) - weights / 2
    totals = np.asarray(np.bincount((below * most).astype(int), weights), float)
    totals = totals[totals > 0]
    return index[pick(weights, np.cumsum(totals) - totals / 2)], totals


def mixture(
    name: str,
    weights: Floats,
    centres: Floats,
    widths: Floats,
    log_density: Callable[[Floats], Floats],
    bounds: tuple[float, float] = (-LOG_RANGE, LOG_RANGE),
) -> Tabulated:
    """Tabulate a mixture, given the density of its logarithm for (points, components).

    Each component's logarithm lies around its centre, with tails at most exponential.
    """

    def heights(logs: Floats) -> Floats:
        parts = np.array_split(logs, -(-len(logs) * len(weights) // (1 << 16)))
        return np.concatenate([np.exp(log_density(part[:, None])) @ weights for part in parts])

    reach = widths * (7 + 14 * np.minimum(widths, 1))
    middle = centres[np.argmax(weights)]
    width = widths[np.argmax(weights)]
    ends = np.clip([np.min(centres - reach), np.max(centres + reach)], *bounds)
    start, stop = np.arcsinh((ends - middle) / width)
    logs = middle + width * np.sinh(np.linspace(start, stop, 129))
    logs = np.clip(logs, *ends)
    values = heights(logs)
    for _ in range(10):  # halve each gap until a straight line in the quantity itself fits it
        steps = np.diff(logs)
        slopes = np.diff(values) / steps
        bends = np.abs(np.diff(slopes)) / (steps[1:] + steps[:-1]) * 2
        bends = np.maximum(np.append(bends, 0), np.append(0, bends))
        rough = (bends + 3 * np.abs(slopes) + values[1:] + values[:-1]) * steps**3 > 1e-6
        if not rough.any() or len(logs) > 2048:
            break
        at, new = np.flatnonzero(rough) + 1, (logs[:-1] + steps / 2)[rough]
        logs, values = np.insert(logs, at, new), np.insert(values, at, heights(new))
    running = np.cumsum(np.diff(logs) * (values[1:] + values[:-1]))
    first, last = np.searchsorted(running, running[-1] * np.array([TAIL, 1 - TAIL]))
    points = np.exp(logs[first : last + 2])
    return Tabulated(name, points, values[first : last + 2] / points)


def gamma_mixture(name: str, weights: Floats, shapes: Floats, log_rates: Floats) -> Tabulated:
    """A mixture of gamma laws with these shapes and log inverse scales."""
    centres = np.log(shapes) - log_rates
    peak = shapes * (np.log(shapes) - 1) - special.gammaln(shapes)

    def log_density(logs: Floats) -> Floats:
        offset = np.minimum(logs - centres, 50)
        return peak + shapes * (offset - np.expm1(offset))

    return mixture(name, weights, centres, np.sqrt(special.polygamma(1, shapes)), log_density)


class Ratio(HeavyTailed, Tabulated):  # type: ignore[misc]
    """A tabulated ratio of rates. Only its first `finite` moments exist."""

    _heavy = "the earlier rate may rest on too few events"

    def __init__(self, table: Tabulated, finite: int) -> None:
        super().__init__(table.name, table._points, table._heights)
        self._table, self._finite = table, finite

    def _moments(self) -> tuple[float, float]:
        mean = self._table.mean if self._finite > 0 else np.inf
        return mean, self._table.std if self._finite > 1 else np.inf
