"""The log likelihood of lifetimes, and curves at many times for many draws."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp import _checks
from jaxcp._errors import InputError
from jaxcp._hazard.curves import Curve, log_terms
from jaxcp._hazard.shapes import Parameters, Shape, require_shape
from jaxcp._numerics.trees import cast


def log_likelihood(
    times: ArrayLike,
    shape: Shape,
    parameters: Parameters,
    observed: ArrayLike | None = None,
    *,
    entry: ArrayLike | None = None,
) -> Array:
    """The sum over lifetimes of observed log h(time) - H(time) + H(entry).

    Pure: it follows the dtype of `times`, and composes with `jit`, `vmap` and `grad`. Each of
    `parameters` is a scalar or has one value for each lifetime. A NaN time is a missing row.

    >>> from jaxcp import hazard
    >>> float(hazard.log_likelihood([1.0, 2.0], hazard.Constant(), {"rate": 1.0}, [1, 0]))
    -3.0
    """
    require_shape("shape", shape)
    ends = jnp.asarray(times) * 1.0
    flags = jnp.ones_like(ends) if observed is None else jnp.asarray(observed)
    starts = jnp.zeros_like(ends) if entry is None else jnp.asarray(entry, ends.dtype)
    if not ends.shape == flags.shape == starts.shape:
        raise InputError(
            f"times, observed and entry have shapes {ends.shape}, {flags.shape} and "
            f"{starts.shape}. Give one value of each for each lifetime."
        )
    present = ~(jnp.isnan(ends) | jnp.isnan(flags) | jnp.isnan(starts))
    ends, starts = jnp.where(present, ends, 0), jnp.where(present, starts, 0)
    spans = jnp.minimum(starts, ends - starts)
    _checks.numbers("min(entry, times - entry)", spans, lambda a: a >= 0, "0 <= entry <= times")
    curve = cast(shape._curve(shape._checked(parameters)), ends.dtype)
    at_events, exposure = log_terms(
        curve, ends, present & (flags != 0), None if entry is None else starts
    )
    return jnp.sum(at_events - exposure)


def evaluate(curves: Curve, times: Array) -> tuple[Array, Array]:
    """The hazard and the survival at each of `times` (rows) for each of `curves` (columns)."""

    def at(t: Array) -> tuple[Array, Array]:
        return jnp.exp(curves.log_hazard(t)), jnp.exp(-curves.cumulative(t))

    return jax.vmap(at)(times)
