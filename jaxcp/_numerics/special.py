"""Special functions for inner loops, and logarithms of sums that stay differentiable."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcp._numerics.backend import traced_once, tuning

LOG_2PI = math.log(2 * math.pi)

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def log(x: ArrayLike) -> Array:
    """The logarithm of a strictly positive, finite `x`. The caller masks everything else."""
    x = jnp.asarray(x)
    if x.dtype == jnp.float64 and tuning().polynomials:
        return _polynomial_log(x)
    return jnp.log(x)


@jax.custom_jvp
@jax.jit
def _polynomial_log(x: Array) -> Array:
    # Faster because it vectorises, where XLA calls libm for each element. With x = 2^e m and m
    # within a factor sqrt(2) of 1, log m = 2 atanh((m - 1) / (m + 1)), whose series is short.
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(tuple(2 / (2 * k + 1) for k in range(10)), ratio * ratio)
    overflow = x - x  # NaN where x is not finite, which the bits alone would hide
    # Through int32, because without AVX-512 an int64 is converted one at a time.
    return exponent.astype(jnp.int32).astype(x.dtype) * math.log(2) + ratio * series + overflow


_polynomial_log.defjvps(lambda tangent, _, x: tangent / x)


def decay(x: Array) -> Array:
    """exp(x) for x <= 0, to all but a digit or two."""
    return _polynomial_exp(x) if tuning().polynomials else jnp.exp(x)


@jax.custom_jvp
@jax.jit
def _polynomial_exp(x: Array) -> Array:
    # Faster than XLA's because it has no division and no case for overflow. Adding a number with
    # no bits to spare leaves the nearest whole number in the low bits, which become the exponent.
    form, wide = jnp.finfo(x.dtype), x.dtype == jnp.float64
    integer, rounder = np.int64 if wide else np.int32, np.array(1.5 * 2**form.nmant, x.dtype)
    whole = lax.bitcast_convert_type(x * (1 / math.log(2)) + rounder, integer) - rounder.view(
        integer
    )
    rest = x - whole.astype(jnp.int32).astype(x.dtype) * math.log(2)
    series = _polynomial(tuple(1 / math.factorial(k) for k in range(12 if wide else 8)), rest)
    scale = lax.bitcast_convert_type((whole + (form.maxexp - 1)) << form.nmant, x.dtype)
    return jnp.where(x < (-700 if wide else -80), 0, series * scale)


_polynomial_exp.defjvps(lambda tangent, value, _: tangent * value)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Even and odd powers apart, which halves the chain of dependent operations."""
    square = x * x
    return _horner(coefficients[::2], square) + x * _horner(coefficients[1::2], square)


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


@jax.custom_jvp
@traced_once
def lgamma(x: ArrayLike) -> Array:
    """log Gamma(x) for x > 0, by Stirling's series: two logarithms, where XLA's takes five."""
    x = jnp.asarray(x) * 1.0
    small = x < 8
    low = jnp.where(small, x, 1)
    pair = low * (low + 7)  # x (x + 1) ... (x + 7), multiplied in pairs from both ends
    rising = jnp.where(small, pair * (pair + 6) * (pair + 10) * (pair + 12), 1)
    z = jnp.where(small, x + 8, x)
    inverse = 1 / z
    tail = inverse * _horner(_STIRLING, inverse * inverse)
    return (z - 0.5) * log(z) - z + LOG_2PI / 2 + tail - log(rising)


lgamma.defjvps(lambda tangent, _, x: tangent * lax.digamma(x))


@traced_once
def lgamma_remainder(x: Array) -> Array:
    """lgamma(x) - x log x + x, without the cancellation."""
    inverse = 1 / jnp.maximum(x, 8)
    series = (LOG_2PI - log(x)) / 2 + inverse * _horner(_STIRLING, inverse * inverse)
    return jnp.where(x < 8, lgamma(x) - x * log(x) + x, series)


def deviance(x: Array, expected: Array) -> Array:
    """x log(x / expected) - (x - expected), without the cancellation. Both are above 0."""
    excess = x - expected
    ratio = jnp.where(2 * x < expected, jnp.log(x / expected), jnp.log1p(excess / expected))
    return x * ratio - excess


@jax.jit
def masked_log(x: ArrayLike) -> Array:
    """The logarithm of `x` >= 0: -inf at zero, with a zero gradient there."""
    positive = jnp.not_equal(x, 0)
    return jnp.where(positive, jnp.log(jnp.where(positive, x, 1)), -jnp.inf)


def finite_or(x: Array, fill: ArrayLike) -> Array:
    """`x` with `fill` in place of infinities and NaN."""
    return jnp.where(jnp.isfinite(x), x, fill)


@functools.partial(jax.jit, static_argnames="axis")
def logsumexp(x: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """log sum exp: -inf where every term is, with a zero gradient there."""
    peak = finite_or(lax.stop_gradient(jnp.max(x, axis, keepdims=True)), 0)
    return masked_log(jnp.sum(jnp.exp(x - peak), axis)) + jnp.squeeze(peak, axis)


@jax.jit
def logaddexp(a: Array, b: Array) -> Array:
    """`logsumexp` of two arrays of one shape."""
    peak = finite_or(lax.stop_gradient(jnp.maximum(a, b)), 0)
    return masked_log(jnp.exp(a - peak) + jnp.exp(b - peak)) + peak


def fold(operation: Callable[[Array, Array], Array], x: Array, axis: int) -> Array:
    """Reduce, by `jnp.add` or `jnp.maximum`, an axis whose length is a power of two.

    Faster on CPU than a reduction because it is element-wise: XLA fuses and vectorises it. A
    maximum may miss a NaN, which a sum of the same terms will show.
    """
    if not tuning().folds:
        return (jnp.sum if operation is jnp.add else jnp.max)(x, axis)
    if operation is not jnp.add:  # `maximum` spends three instructions on passing NaN along
        operation = lambda a, b: jnp.where(a > b, a, b)  # noqa: E731
    while x.shape[axis] > 1:
        x = functools.reduce(operation, jnp.split(x, min(8, x.shape[axis]), axis))
    return jnp.squeeze(x, axis)
