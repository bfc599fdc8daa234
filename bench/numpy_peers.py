"""The same posteriors in NumPy and SciPy, written for speed, under a normal-inverse-gamma prior.

They use raw prefix sums, which are faster than the centred moments that jaxcp merges, and they do
not check their input.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

Floats = NDArray[np.floating]
Prior = tuple[float, float, float, float]  # mean, precision, shape, scale


def _sweep(y: Floats, prior: Prior, log_odds: float) -> Floats:
    """Entry j weighs the segmentations of y[:j], each segment paying `log_odds`."""
    mean, precision, shape, scale = prior
    n = len(y)
    size = np.arange(n, 0, -1.0)  # descending, so that each step reads a contiguous tail
    power = shape + size / 2
    table = gammaln(power) - gammaln(shape) + shape * np.log(scale) + log_odds
    table += np.log(precision / (precision + size)) / 2 - size / 2 * np.log(2 * np.pi)
    shrink = 0.5 / (precision + size)
    sums = np.concatenate([[0], np.cumsum(y - mean)])
    squares = np.concatenate([[0], np.cumsum((y - mean) ** 2)]) / 2
    forward, buffer = np.zeros(n + 1), np.empty(n)
    for j in range(1, n + 1):
        work = np.subtract(sums[j], sums[:j], out=buffer[:j])
        work *= work
        work *= shrink[-j:]
        work += squares[:j]
        np.subtract(squares[j] + scale, work, out=work)
        np.log(work, out=work)
        work *= power[-j:]
        np.subtract(table[-j:], work, out=work)
        work += forward[:j]
        peak = work.max()
        work -= peak
        np.maximum(work, -700, out=work)  # NumPy's exp is slow where it underflows
        forward[j] = peak + np.log(np.exp(work, out=work).sum())
    return forward


def any_changes(y: Floats, prior: Prior, rate: float) -> Floats:
    """`change_probs` for a change in mean and variance, by a forward and a backward pass."""
    log_odds = np.log(rate / (1 - rate))
    forward, backward = _sweep(y, prior, log_odds), _sweep(y[::-1], prior, log_odds)
    probs = np.exp(forward[:-1] + backward[:0:-1] - forward[-1])
    probs[0] = 0
    return probs


def one_change_in_mean(ys: Floats, prior: Prior, chunk: int = 32) -> Floats:
    """`change_probs` for no change or one, at even odds, in chunks that stay in cache."""
    mean, precision, shape, scale = prior
    n = ys.shape[1]
    left = np.arange(1.0, n + 1)  # the last entry stands for no change
    sizes = precision + left, precision + n - left
    table = np.log(precision**2 / (sizes[0] * sizes[1])) / 2 - np.log(n - 1) * (left < n)
    table, first, second = (a.astype(ys.dtype) for a in (table, 0.5 / sizes[0], 0.5 / sizes[1]))
    out = np.empty_like(ys)
    out[:, 0] = 0
    buffers = np.empty((2, chunk, n), ys.dtype)
    for start in range(0, len(ys), chunk):
        block = ys[start : start + chunk]
        work, rest = buffers[:, : len(block)]
        np.subtract(block, mean, out=rest)
        total = scale + np.einsum("ij,ij->i", rest, rest)[:, None] / 2
        np.cumsum(rest, 1, out=work)
        np.subtract(work[:, -1:], work, out=rest)
        work *= work
        work *= first
        rest *= rest
        rest *= second
        work += rest
        np.log(np.subtract(total, work, out=work), out=work)
        work *= -(shape + n / 2)
        work += table
        work -= work.max(1, keepdims=True)
        np.exp(np.maximum(work, -80, out=work), out=work)
        np.multiply(
            work[:, :-1], 1 / work.sum(1, keepdims=True), out=out[start : start + chunk, 1:]
        )
    return out
