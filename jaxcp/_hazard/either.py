"""Operations that take NumPy or JAX arrays, so that a formula is written once for both."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxcp._numerics import host, special


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any of `values` is a JAX array, and else `numpy`."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def log(x: Any) -> Any:
    """The logarithm of `x` >= 0, which is -inf at 0."""
    if namespace(x) is jnp:
        return special.masked_log(x)
    with np.errstate(divide="ignore"):
        return np.log(x)


def lgamma(x: Any) -> Any:
    """log Gamma(x) for x > 0."""
    return special.lgamma(x) if namespace(x) is jnp else scipy.special.gammaln(x)


def log_sums(logs: Any, axis: int) -> Any:
    """log sum exp along one axis."""
    return special.logsumexp(logs, axis) if namespace(logs) is jnp else host.log_sums(logs, axis)


def logaddexp(a: Any, b: Any) -> Any:
    """log(exp(a) + exp(b)), for two arrays of one shape."""
    return special.logaddexp(a, b) if namespace(a, b) is jnp else np.logaddexp(a, b)


def running_log_sums(logs: Any) -> Any:
    """Along each row, log sum exp of the entries before each position and before the end."""
    if namespace(logs) is jnp:
        last, earlier = jax.lax.scan(
            lambda total, column: (special.logaddexp(total, column), total),
            jnp.full_like(logs[:, 0], -jnp.inf),
            logs.T,
        )
        return jnp.column_stack([earlier.T, last])
    peak = logs.max(1, keepdims=True)
    running = np.cumsum(np.exp(logs - np.where(np.isfinite(peak), peak, 0)), axis=1)
    result = log(running) + peak
    # Scaling a row by its peak is ten times faster, but loses a start that is far below the peak.
    lost = running[:, 0] < 1e-280
    result[lost] = np.logaddexp.accumulate(logs[lost], axis=1)
    return np.column_stack([np.full(len(logs), -np.inf), result])


def failing(hazard: Any) -> Any:
    """1 - exp(-hazard): the probability of an event while this much hazard is run."""
    if namespace(hazard) is np:
        return -np.expm1(-hazard)
    # Faster than XLA's expm1, because a polynomial vectorises.
    small, series = jnp.minimum(hazard, 0.25), jnp.ones_like(hazard)
    for order in range(11 if hazard.dtype == jnp.float64 else 6, 1, -1):
        series = 1 - small * series * (1 / order)
    return jnp.where(hazard < 0.25, small * series, 1 - special.decay(-jnp.minimum(hazard, 100)))


def floored_log(x: Any) -> Any:
    """The logarithm of `x`, or of a tiny number if `x` underflowed."""
    xp = namespace(x)
    return (special.log if xp is jnp else np.log)(xp.maximum(x, 1e3 * xp.finfo(x.dtype).tiny))


def log_failing(hazard: Any) -> Any:
    """log(1 - exp(-hazard))."""
    return floored_log(failing(hazard))


def capped_exp(x: Any, share: float = 0.8) -> Any:
    """exp(x), but at most the largest float to the power `share`."""
    xp = namespace(x)
    return xp.exp(xp.minimum(x, share * float(np.log(xp.finfo(x.dtype).max))))
