"""Small NumPy helpers for code that runs on the host."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]


def log_sum(values: Floats) -> float:
    """log sum exp on the host, and -inf for no terms."""
    peak = float(np.max(values, initial=-np.inf))
    return peak + float(np.log(np.sum(np.exp(values - peak)))) if np.isfinite(peak) else peak


def choose(log_weights: Floats, draws: int, random: np.random.Generator) -> Indices:
    """Indices drawn in proportion to exp(log_weights)."""
    running = np.cumsum(np.exp(log_weights - np.max(log_weights)), dtype=np.float64)
    return np.searchsorted(running, random.random(draws) * running[-1], side="right")
