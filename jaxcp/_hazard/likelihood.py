"""The log likelihood of lifetimes, and curves at many times for many draws.

With h the hazard and H its integral, an exact lifetime t that was watched from age e adds

    observed x log h(t) - H(t) + H(e).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcp import _checks
from jaxcp._errors import InputError, require_choice
from jaxcp._hazard.curves import Curve, log_terms
from jaxcp._hazard.risk_set import Rows
from jaxcp._hazard.rounding import START, Rounding, as_intervals, require_rounding
from jaxcp._hazard.shapes import Parameters, Shape, require_shape
from jaxcp._numerics.trees import cast
from jaxcp._tracing import is_traced


def pure_rows(
    times: ArrayLike,
    observed: ArrayLike | None,
    entry: ArrayLike | None,
    resolution: Any,
    rounding: str,
) -> Rows:
    """The arguments of a pure function as rows of the times' dtype. A missing row says nothing."""
    require_choice("rounding", rounding, tuple(START))
    if isinstance(resolution, str) or is_traced(resolution):
        raise InputError(
            "A pure function needs resolution= as a plain number, not 'auto' or traced. "
            "jaxcp.hazard.fit finds it, and reports it in diagnostics."
        )
    require_rounding(resolution, rounding)
    ends = jnp.asarray(times) * 1.0
    ends = ends.astype(jnp.promote_types(ends.dtype, jnp.float32))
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
    rows = Rows(ends, present & (flags != 0), None if entry is None else starts)
    if resolution:
        rows = as_intervals(rows, Rounding(float(resolution), rounding))
    return rows._replace(exit=jnp.where(present, rows.exit, 0))


def log_likelihood(
    times: ArrayLike,
    shape: Shape,
    parameters: Parameters,
    observed: ArrayLike | None = None,
    *,
    entry: ArrayLike | None = None,
    resolution: float = 0.0,
    rounding: str = "up",
) -> Array:
    """The sum over lifetimes of observed log h(time) - H(time) + H(entry).

    Pure: it follows the dtype of `times`, and composes with `jit`, `vmap` and `grad`. Each of
    `parameters` is a scalar or has one value for each lifetime. A NaN time is a missing row. With
    a `resolution`, each event counts by the probability of its interval, as in `fit`.

    >>> from jaxcp import hazard
    >>> float(hazard.log_likelihood([1.0, 2.0], hazard.Constant(), {"rate": 1.0}, [1, 0]))
    -3.0
    """
    require_shape("shape", shape)
    rows = pure_rows(times, observed, entry, resolution, rounding)
    curve = cast(shape._curve(shape._checked(parameters)), rows.exit.dtype)
    at_events, exposure = log_terms(curve, rows)
    return jnp.sum(at_events - exposure)


def evaluate(curves: Curve, times: Array) -> tuple[Array, Array]:
    """The hazard and the survival at each of `times` (rows) for each of `curves` (columns)."""

    def at(t: Array) -> tuple[Array, Array]:
        return jnp.exp(curves.log_hazard(t)), jnp.exp(-curves.cumulative(t))

    return jax.vmap(at)(times)
