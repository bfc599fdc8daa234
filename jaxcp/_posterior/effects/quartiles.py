"""The spread on the two sides of a change, for a model that assumes no distribution."""

import numpy as np

from jaxcp._numerics.host import Floats, Indices

_NORMAL = 1.349  # the distance between the quartiles of a standard normal


def spreads(y: Floats, edges: Indices, draws: int, random: np.random.Generator) -> Floats:
    """(draw, side, column): the distance between the quartiles, as a normal's standard deviation.

    `edges` are the start, the change and the stop. The draws are Rubin's (1981) Bayesian bootstrap.
    """
    sides = []
    for rows in np.split(y[edges[0] : edges[2]], [edges[1] - edges[0]]):
        ordered, size = np.sort(rows.reshape(len(rows), -1), 0), len(rows)
        shares = random.dirichlet(np.array([1, 2, 1]) * (size + 1) / 4, draws).cumsum(1)[:, :2]
        ends = np.stack([np.interp(shares * (size - 1), np.arange(size), c) for c in ordered.T], 2)
        sides.append((ends[:, 1] - ends[:, 0]) / _NORMAL)
    return np.stack(sides, 1)
