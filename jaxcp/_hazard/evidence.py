"""`log_evidence`: the marginal likelihood of a hazard shape, as a pure function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcp._errors import InputError, warn
from jaxcp._hazard import rounding as units
from jaxcp._hazard.grid.pure import MOST_FOR_STEPS, evidence
from jaxcp._hazard.inputs import column, read_lifetimes, read_rows
from jaxcp._hazard.likelihood import pure_rows
from jaxcp._hazard.risk_set import RiskSet, Rows
from jaxcp._hazard.shapes import Bathtub, BurnIn, Shape, Step, Weibull, require_shape
from jaxcp._priors.fractional import Fractional, fixed_fraction
from jaxcp._tracing import is_traced

DOUBTFUL = 0.05  # a change in the log evidence under a coarser rule that is worth a warning


def log_evidence(
    times: ArrayLike,
    shape: Shape,
    observed: ArrayLike | None = None,
    *,
    entry: ArrayLike | None = None,
    resolution: float = 0.0,
    rounding: str = "up",
    bayes_factor: Fractional | None = None,
) -> Array:
    """log p(lifetimes), with every parameter of `shape` integrated out: `fit(...).log_evidence`.

    Pure: it follows the dtype of `times`, composes with `jit` and `vmap`, and has gradients in the
    times and in the shape's `Gamma` prior. A NaN time is a missing row, which pads a short set.
    Traced lifetimes cannot be checked, and give NaN where `fit` would refuse them.

    Args:
        resolution: The unit that times were rounded to, as a plain number. By default they are
            exact, since a pure function cannot look for ties.
        rounding: Whether they were rounded "up", "down" or to the "nearest" unit.
        bayes_factor: With `jaxcp.Fractional(b)` it gives log m(1) / m(b), where m(b) is the
            evidence at power b of the likelihood. `prior="reference"` needs this.

    >>> from jaxcp import hazard
    >>> round(float(hazard.log_evidence([1.0, 2.0, 3.0], hazard.Constant())), 3)
    -5.833
    """
    require_shape("shape", shape)
    fraction = fixed_fraction(bayes_factor, shape.prior == "reference")
    checked = not is_traced(times, observed, entry)
    if checked:
        times = _array("times", times)
        observed, entry = _array("observed", observed), _array("entry", entry)
    rows = pure_rows(times, observed, entry, resolution, rounding)
    if rows.exit.ndim != 1 or not rows.exit.size:
        raise InputError(
            f"times has shape {rows.exit.shape}. Give one set of lifetimes. For many, use jax.vmap "
            "or jaxcp.hazard.fit_batch."
        )
    knots = len(rows.exit) * (1 if entry is None else 2)
    if not resolution and too_long(shape, knots):
        raise InputError(
            f"Under several steps, log_evidence takes at most {MOST_FOR_STEPS:,} exact times of "
            f"entry and exit, and there are {knots:,}. Use jaxcp.hazard.fit, or give a resolution=."
        )
    if checked:
        _check(times, observed, entry, shape, resolution, rounding)
    value, error = _compiled(rows, shape, jnp.asarray(resolution, rows.exit.dtype), fraction)
    if not is_traced(error) and not error < DOUBTFUL:
        warn(
            f"The log evidence of {type(shape).__name__} changes by {float(error):.2g} on a "
            "coarser grid. Use jaxcp.hazard.fit, whose grid grows until it is accurate."
        )
    return value


def too_long(shape: Shape, knots: int) -> bool:
    """Whether the fixed grid for this many exact times would take too long."""
    return isinstance(shape, Step) and max(shape._counts()) > 1 and knots > MOST_FOR_STEPS


def _array(name: str, values: Any) -> Any:
    """Lists, columns and durations as numbers. A plain array keeps its precision and its shape."""
    plain = type(values) is np.ndarray and values.dtype.kind == "f"
    return values if values is None or plain or isinstance(values, Array) else column(name, values)


def _check(
    times: Any, observed: Any, entry: Any, shape: Shape, resolution: float, rounding: str
) -> None:
    read_lifetimes(times, observed, entry, None, [shape], resolution, rounding)
    rows = read_rows(times, observed, entry, None)[0]
    if (
        not resolution
        and shape._change_times()
        and (unit := units.find_unit(rows.exit[rows.observed]))
    ):
        warn(
            f"The event times are tied at a spacing of {unit:g}, and ties that are taken as exact "
            f"look like changes in the hazard. If times were rounded, give resolution={unit:g}."
        )


@jax.jit
def _compiled(rows: Rows, shape: Shape, resolution: Array, fraction: Any) -> tuple[Array, Array]:
    data = RiskSet.of(rows, resolution)
    with jax.default_matmul_precision("highest"):
        whole = evidence(data, shape, len(rows.exit))
        value, error = whole.relative + whole.offset, whole.error
        if fraction is not None:
            part = evidence(data, shape, len(rows.exit), fraction)
            value, error = value - part.relative - part.offset, error + part.error
    valid = (rows.exit >= (0 if rows.entry is None else rows.entry)).all() & (data.knots[0] == 0)
    valid &= (data.before[-1] > 0) & (data.event_marks[1].sum() >= 3 * bool(shape._change_times()))
    if rows.latest is not None:
        valid &= (~rows.observed | (rows.latest > 0)).all()
    elif isinstance(shape, Weibull | BurnIn | Bathtub):
        valid &= (~rows.observed | (rows.exit > 0)).all()
    return jnp.where(valid, value, jnp.nan), error
