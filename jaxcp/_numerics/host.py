"""Small NumPy helpers for code that runs on the host."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]


def log_sum(values: Floats) -> float:
    """log sum exp, and -inf for no terms. SciPy's is many times slower on small arrays."""
    peak = float(np.max(values, initial=-np.inf))
    return peak + float(np.log(np.sum(np.exp(values - peak)))) if np.isfinite(peak) else peak


def log_sums(values: Floats, axis: int) -> Floats:
    """`log_sum` along one axis, whose entries may be infinite."""
    peak = np.max(values, axis, keepdims=True)
    peak = np.where(np.isfinite(peak), peak, 0)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.exp(values - peak).sum(axis)) + np.squeeze(peak, axis)


def medians(values: Floats, ordered: bool = False) -> Floats:
    """Along the last axis, which is kept. Sorting is quicker than `np.median`'s selection."""
    values, size = values if ordered else np.sort(values), values.shape[-1]
    return (values[..., (size - 1) // 2, None] + values[..., size // 2, None]) / 2


def pick(masses: Floats, uniforms: Floats) -> Any:
    """Indices drawn in proportion to `masses`: one vector, or a row for each uniform."""
    running = np.cumsum(masses, axis=-1)
    if masses.ndim == 1:
        return np.minimum(
            np.searchsorted(running, uniforms * running[-1], "right"), len(masses) - 1
        )
    return (running[:, :-1] <= (uniforms * running[:, -1])[:, None]).sum(1)


def pad(column: NDArray[Any], length: int) -> NDArray[Any]:
    """`column` with its last row repeated up to `length` rows, which keeps the padding harmless."""
    full = np.empty((length, *column.shape[1:]), column.dtype)
    full[: len(column)], full[len(column) :] = column, column[-1]
    return full


def choose(log_weights: Floats, draws: int, random: np.random.Generator) -> Indices:
    """Indices drawn in proportion to exp(log_weights)."""
    return pick(np.exp(log_weights - np.max(log_weights), dtype=np.float64), random.random(draws))
