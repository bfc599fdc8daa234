"""Seeded series for the benchmarks."""

import numpy as np
from numpy.typing import NDArray


def steps(n: int, every: int, seed: int = 0) -> NDArray[np.float64]:
    """Unit noise around a level that is drawn afresh about `every` rows."""
    random = np.random.default_rng(seed)
    segment = np.cumsum(random.random(n) < 1 / every)
    return random.normal(0, 2, segment[-1] + 1)[segment] + random.normal(size=n)
