"""The logarithm of the beta function, for inner loops."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcp._numerics.backend import traced_once
from jaxcp._numerics.special import LOG_2PI, lgamma, log

_STIRLING = (1 / 156, -691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def log_beta(a: Array, b: Array) -> Array:
    """log B(a, b), for a and b above 0 and below 1e38."""
    a, b = jnp.broadcast_arrays(a, b)
    if a.dtype == jnp.float64:
        return _stirling_beta(a, b)
    return lgamma(a) + lgamma(b) - lgamma(a + b)  # the products below would overflow


def _rising(x: Array, wanted: Array) -> Array:
    """x (x + 1) ... (x + 7) where it is wanted, and else 1."""
    pair = x * (x + 7)
    return jnp.where(wanted, pair * (pair + 6) * (pair + 10) * (pair + 12), 1)


def _tail(inverse: Array) -> Array:
    square, total = inverse * inverse, _STIRLING[0]
    for coefficient in _STIRLING[1:]:
        total = total * square + coefficient  # type: ignore[assignment]
    return total * inverse


@jax.custom_jvp
@traced_once
def _stirling_beta(a: Array, b: Array) -> Array:
    # Faster than three lgammas because it takes three logarithms for their six, and two divisions.
    # A small argument is raised by 8, and the sum with it, so that the large terms pair off.
    first, second = a < 8, b < 8
    x, y = jnp.where(first, a + 8, a), jnp.where(second, b + 8, b)
    z = x + y
    raised = _rising(a + b, first | second) * _rising(a + b + 8, first & second)
    factor = raised / (_rising(a, first) * _rising(b, second) * jnp.sqrt(z))
    inverse = 1 / (x * y * z)
    share = inverse * x * y
    tails = _tail(inverse * y * z) + _tail(inverse * x * z) - _tail(share)
    entropy = (x - 0.5) * log(x * share) + (y - 0.5) * log(y * share)
    return entropy + log(factor) + tails + LOG_2PI / 2


_stirling_beta.defjvps(
    lambda tangent, _, a, b: tangent * (lax.digamma(a) - lax.digamma(a + b)),
    lambda tangent, _, a, b: tangent * (lax.digamma(b) - lax.digamma(a + b)),
)
